"""What would be observed at and between the rows: by the model alone, or given all the data.

Given the data, paths leave each row's filtered law unsteered, and a regression on where they end
then moves them to the next row's smoothed law. That is the Rauch-Tung-Striebel smoother on an
ensemble: exact for a linear model, and for others an approximation between the rows only.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import ndtri

from psml_core.arrays import Flags, Floats
from psml_core.codegen.expr import evaluate
from psml_core.expressions.parser import TIME
from psml_core.inference.bands import named_bands, named_totals
from psml_core.inference.filtering import LEVEL, TAILS, Filtered, Smoothed
from psml_core.kernels.noise import Seed, child, generator
from psml_core.kernels.simulation import Simulator, Stepper, draws_by_series
from psml_core.kernels.workspace import Workspace
from psml_core.model.measurement.continuous import Normal
from psml_core.model.observation import ANEW, BASELINE, Observation
from psml_core.problem.dense import Dense, densified
from psml_core.problem.grid import Stepping
from psml_core.results.records import Fitted

_FEWEST_ERRORS = 600
# With fewer, a regression on all the states would mostly fit noise.
_PATHS_PER_STATE = 8


@dataclass(frozen=True)
class Ensemble:
    """`states` are rows by paths by states, and `begun` those where each row's gap began.

    A parameter has one value, or one for each path.
    """

    dense: Dense
    states: Floats
    begun: Floats
    parameters: Mapping[str, float | Floats]

    def formulas(self, column: int) -> Floats:
        """Return a column's expected value and error settings, each of shape (rows, paths)."""
        problem = self.dense.problem
        observation, known = problem.observations[column], dict(self._known[0])
        # A total's memory is renewed as its period begins, so it is read at the end.
        start = known if observation.accumulates else self._known[1]
        [known[BASELINE]] = evaluate([observation.baseline(problem.model.states)], start)
        found = np.broadcast_arrays(self.states[:, :, 0], *evaluate(observation.formulas, known))
        return np.where(self.dense.defined[:, column, None], found[1:], np.nan)

    def every(self, stride: int) -> "Ensemble":
        """Return one row in `stride`. It must hold a single series."""
        dense = self.dense.every(stride)
        return replace(self, dense=dense, states=self.states[::stride], begun=self.begun[::stride])

    def table(self, seed: Seed) -> Fitted:
        problem = self.dense.problem
        count, totals = len(problem.observations), problem.column_totals
        bands = np.empty((len(self.states), 3, count + len(totals.places)))
        for c, observation in enumerate(problem.observations):
            bands[:, :, c] = _band(observation, self.formulas(c), child(seed, c))
        for place, members in enumerate(totals.places.values(), count):
            bands[:, :, place] = self._total(members, seed)
        shown = np.asarray(self.dense.defined.any(axis=1))
        columns = named_bands((o.column for o in problem.observations), bands[shown])
        labels = problem.timeline.labels(shown, to_days=False)
        sums = named_totals(observations=(totals, bands[shown]))
        return Fitted(**labels, level=LEVEL, observations=columns, totals=sums)

    def _total(self, columns: list[int], seed: Seed) -> Floats:
        """Add up path by path. Each column is drawn again, so that none has to be kept."""
        means = drawn = np.zeros(())
        for c in columns:
            formulas, observation = self.formulas(c), self.dense.problem.observations[c]
            means, drawn = (
                means + formulas[0],
                drawn + _draws(observation, formulas, child(seed, c)),
            )
        return _band_of_draws(means, drawn)

    @cached_property
    def _known(self) -> tuple[dict[str, Any], dict[str, Any]]:
        """At the rows, and where their gaps began. Each copies the states, so all columns share."""
        return self._symbols(self.states), self._symbols(self.begun)

    def _symbols(self, states: Floats) -> dict[str, Any]:
        problem = self.dense.problem
        seen = np.moveaxis(problem.model.as_seen(states), 2, 0)
        return {
            **self.parameters,
            **dict(zip(problem.model.states, seen, strict=True)),
            **dict(
                zip(problem.covariates.names, problem.covariates.values.T[:, :, None], strict=True)
            ),
            TIME: problem.timeline.time[:, None],
            ANEW: 0.0,
        }


def _band(observation: Observation, formulas: Floats, seed: Seed) -> Floats:
    """Return (mean, low, high) for each row."""
    if formulas.shape[2] == 1 and isinstance(observation.error, Normal):
        ends = observation.error.at_scores(ndtri(TAILS), formulas[0], list(formulas[1:]))
        band = np.hstack([formulas[0], ends])
        return np.where(np.isfinite(band).all(axis=1, keepdims=True), band, np.nan)
    return _band_of_draws(formulas[0], _draws(observation, formulas, seed))


def _draws(observation: Observation, formulas: Floats, seed: Seed) -> Floats:
    """Every row has the same random numbers, so a band is smooth."""
    rng, (_, rows, paths) = generator(seed), formulas.shape
    first, copies = rng.bit_generator.state, -(-_FEWEST_ERRORS // paths)
    drawn = np.full((rows, copies * paths), np.nan)
    for row in np.flatnonzero(np.isfinite(formulas[0]).any(axis=1)):
        rng.bit_generator.state = first
        mean, *settings = formulas[:, row].repeat(copies, axis=1)
        drawn[row] = observation.error.draw(rng, mean, settings)
    return drawn


def _band_of_draws(means: Floats, drawn: Floats) -> Floats:
    drawn[~np.isfinite(drawn)] = np.nan
    drawn.sort(axis=1)
    counts, alive = np.isfinite(drawn).sum(axis=1), np.isfinite(means)
    places = np.outer(counts, TAILS).astype(np.int64)
    mean = np.where(alive, means, 0).sum(axis=1) / alive.sum(axis=1)
    band = np.column_stack([mean, np.take_along_axis(drawn, places, axis=1)])
    # Paths that blew up belong in a tail; once they fill it, no band is left.
    return np.where(counts[:, None] > (1 + LEVEL) / 2 * drawn.shape[1], band, np.nan)


def simulated(
    workspace: Workspace, stepping: Stepping, thetas: Floats, paths: int, kept: Flags, seed: Seed
) -> Ensemble:
    """Simulate the `kept` rows: so many `paths` for one of `thetas`, or one for each of several.

    With the shape (series, sets, parameters), each series has sets of its own.
    """
    dense = densified(workspace.data, kept)
    problem, stepping = dense.problem, dense.stepping(stepping)
    workspace = replace(workspace, design=workspace.design.at_rows_of(problem), data=problem)
    values = thetas.T
    if thetas.ndim == 3:
        draws = draws_by_series(workspace, stepping, thetas, 1, seed)
        values = thetas[problem.timeline.series].transpose(2, 0, 1)
    elif len(thetas) > 1:
        draws = Simulator(workspace, stepping, 1, seed).draw_each(thetas)
    else:
        paths = 1 if problem.is_deterministic else paths
        draws = Simulator(workspace, stepping, paths, seed).draw(thetas[0])
    states, own = draws.states.swapaxes(0, 1), dense.own_rows
    before = np.arange(len(states))
    before[own[1:]] = own[:-1]
    named = dict(zip((p.name for p in problem.parameters), values, strict=True))
    return Ensemble(dense, states, states[before], named)


def fitted_curve(
    workspace: Workspace,
    stepping: Stepping,
    theta: Floats,
    anchors: tuple[Filtered, Smoothed] | None,
    seed: Seed,
) -> Fitted:
    """An ODE needs no `anchors`, and may have a row of `theta` for each series."""
    problem = workspace.data
    kept = problem.timeline.up_to_last(np.asarray(problem.scored.any(axis=1)))
    if anchors is None or problem.is_deterministic:
        return simulated(workspace, stepping, theta[..., None, :], 1, kept, seed).table(
            child(seed, 3)
        )
    dense, (past, both), rng = densified(problem, kept), anchors, generator(seed)
    design, (_, paths, size) = workspace.design.at_rows_of(dense.problem), past.draws.shape
    stepper = Stepper(
        replace(workspace, design=design, data=dense.problem), dense.stepping(stepping), paths
    )
    states, begun = np.full((2, len(dense.defined), paths, size), np.nan)
    rows, own = np.flatnonzero(dense.pieces), dense.own_rows
    states[own], begun[own] = both.draws[rows], both.begun[rows]
    for row, last in zip(rows, own, strict=True):
        workspace.checkpoint()
        if len(gaps := range(last + 1 - dense.pieces[row], last + 1)) > 1:
            free = stepper.through(theta, gaps, rng.permutation(past.draws[row - 1]), rng)
            states[gaps.start : last] = _moved_to(free.swapaxes(0, 1), states[last])
    return Ensemble(dense, states, begun, problem.named(theta)).table(child(seed, 3))


def _moved_to(free: Floats, ends: Floats) -> Floats:
    """Return states of shape (times, paths, states), for all times but the last."""
    # Paths that blew up have no weight, so others take their place.
    alive = np.flatnonzero(np.isfinite(free).all(axis=(0, 2)))
    if not alive.size or not np.isfinite(ends).all():
        return np.full_like(free[1:], np.nan)
    free = free[:, np.resize(alive, len(ends))]
    centred = free - free.mean(axis=1, keepdims=True)
    spread = centred[-1].std(axis=0)
    # What differs only by rounding explains nothing.
    scale = np.where(spread > 1e-10 * np.abs(free[-1]).max(axis=0), spread, np.inf)
    last, misses = np.nan_to_num(centred[-1] / scale), (ends - free[-1]) / scale
    if len(ends) < _PATHS_PER_STATE * len(scale):  # Each state goes by its own end alone.
        return np.asarray(free + misses * (last * centred).mean(axis=1, keepdims=True))[:-1]
    return np.asarray(free + misses @ (np.linalg.pinv(last, 1e-6) @ centred))[:-1]
