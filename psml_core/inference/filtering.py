"""A filter's pass through every row: the states' bands, and each value beside its prediction."""

from collections.abc import Iterator, Sequence
from functools import partial
from itertools import tee
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from psml_core.arrays import Floats, Integers, nullable
from psml_core.engines.choose import states_of
from psml_core.engines.particles.smoothing import smoothed_samples
from psml_core.engines.states import StateSource, WeightedSample
from psml_core.inference.bands import band, named_bands, named_totals
from psml_core.inference.residuals import misfits, predict
from psml_core.kernels.noise import Seed, child, generator
from psml_core.kernels.simulation import Stepper
from psml_core.kernels.workspace import Sampling, Workspace
from psml_core.problem.problem import Problem
from psml_core.results import catalogue
from psml_core.results.catalogue import Notice
from psml_core.results.records import Prediction, Residuals, States

LEVEL = 0.95
TAILS = (1 - LEVEL) / 2, (1 + LEVEL) / 2
_FEWEST_EFFECTIVE = 20
_MOST_DRAWS, _FEWEST_DRAWS, _DRAWN_VALUES = 1000, 100, 4_000_000
_FULL_BULK = 3


class Filtered(NamedTuple):
    """What a filter found at each row.

    `bands` has the shape (rows, 3, states and then their totals), and `draws` (rows, draws,
    states). `gaps` holds each row's log-likelihood and effective size, and `predictions` each
    column's median and quantile.
    """

    bands: Floats
    gaps: Floats
    predictions: Floats
    draws: Floats


class Smoothed(NamedTuple):
    """What a smoother found at each row, as in `Filtered`. `sizes` are the effective ones.

    `begun` has where each draw was in the row before, which only an increment needs.
    """

    bands: Floats
    sizes: Floats
    draws: Floats
    begun: Floats


class _Draws:
    """Equally likely states at each row, as many as memory allows."""

    def __init__(self, problem: Problem, theta: Floats, seed: Seed) -> None:
        rows, size = len(problem.values), len(problem.model.states)
        # The fitted curve carries each draw through a dozen or more times between two rows.
        most = min(_DRAWN_VALUES // (rows * size), int(_MOST_DRAWS / problem.bulk * _FULL_BULK))
        self._count = min(max(most, _FEWEST_DRAWS), _MOST_DRAWS)
        self._rng = generator(seed)
        self.values = np.full((rows, self._count, size), np.nan)
        starts = problem.initial.draws(problem.named(theta), self._count, self._rng)
        self.values[problem.timeline.firsts] = starts

    def take(self, row: int, sample: WeightedSample) -> Integers:
        chosen = sample.choose(self._count, self._rng)
        self.values[row] = sample.states[chosen]
        return chosen


def filter_rows(
    workspace: Workspace,
    state_filter: StateSource,
    sampling: Sampling,
    theta: Floats,
    seed: Seed,
) -> Filtered:
    problem, rng = workspace.data, generator(seed)
    draws = _Draws(problem, theta, child(seed, 1))
    stepper = Stepper(workspace, sampling.stepping, sampling.paths)
    bands, grid = _at_starts(problem, theta), state_filter.grid
    gaps = np.full((len(bands), 2), np.nan)
    predictions = np.full((*problem.values.shape, 2), np.nan)
    starts = problem.initial.draws(problem.named(theta), sampling.paths, rng)
    opens = grid.opens_series
    before: Floats | None = None
    for gap, arrival in enumerate(state_filter.arrivals(theta, smoothing=False)):
        row = grid.ends[gap]
        if opens[gap]:
            before = starts[grid.series[gap]]
        if before is not None and problem.scored[row].any():
            simulated = stepper.cross(theta, gap, before, rng).observations[:, 0]
            for c in np.flatnonzero(problem.scored[row]):
                observation, value = problem.observations[c], problem.values[row, c]
                predictions[row, c] = predict(observation, simulated[:, c], value, rng)
        if arrival is None:
            before, gaps[row, 1] = None, 0
            continue
        before = arrival.sample.states[arrival.parents]
        bands[row] = band_of(problem, arrival.sample)
        draws.take(row, arrival.sample)
        loglik = arrival.loglik if problem.scored[row].any() else np.nan
        gaps[row] = loglik, arrival.sample.effective_size
    return Filtered(bands, gaps, predictions, draws.values)


def smooth_rows(problem: Problem, state_filter: StateSource, theta: Floats, seed: Seed) -> Smoothed:
    bands, draws = _at_starts(problem, theta), _Draws(problem, theta, seed)
    sizes = np.full(len(bands), np.nan)
    ours, theirs = tee(state_filter.arrivals(theta, smoothing=True))
    begun, earlier = np.full_like(draws.values, np.nan), None
    for row, sample, arrival in zip(
        state_filter.grid.ends, smoothed_samples(theirs), ours, strict=True
    ):
        sizes[row] = 0 if sample is None else sample.effective_size
        if sample is not None and arrival is not None:
            bands[row], chosen = band_of(problem, sample), draws.take(row, sample)
            begun[row] = draws.values[row - 1]
            if earlier is not None and not arrival.is_fresh:
                ancestors = chosen if earlier.parents is None else earlier.parents[chosen]
                begun[row] = earlier.sample.states[ancestors]
        earlier = arrival
    return Smoothed(bands, sizes, draws.values, begun)


def filter_and_smooth(
    workspace: Workspace, fitted: Sampling, sampling: Sampling, theta: Floats, seeds: Sequence[Seed]
) -> tuple[Filtered, Smoothed]:
    """Filter and smooth, with a seed for each.

    The smoothed `sizes` are the lesser of the two passes'.
    """
    filters = partial(states_of, workspace, fitted, sampling, theta, every_gap=True)
    past = filter_rows(workspace, filters(child(seeds[0], 0)), sampling, theta, seeds[0])
    if not workspace.design.has_hidden_states:
        return past, Smoothed(
            past.bands, past.gaps[:, 1], past.draws, np.roll(past.draws, 1, axis=0)
        )
    both = smooth_rows(workspace.data, filters(seeds[1]), theta, child(seeds[0], 2))
    return past, both._replace(sizes=np.minimum(both.sizes, past.gaps[:, 1]))


def _at_starts(problem: Problem, theta: Floats) -> Floats:
    """Return bands for every row, known so far only at each series' start."""
    starts = problem.state_totals.appended(problem.initial.states(problem.named(theta)))
    bands = np.full((len(problem.values), 3, starts.shape[1]), np.nan)
    bands[problem.timeline.firsts] = starts[:, None]
    return bands


def band_of(problem: Problem, sample: WeightedSample) -> Floats:
    if sample.normal is not None:
        means, sds = sample.normal
        found, size = means + np.outer(ndtri([0.5, *TAILS]), sds), len(problem.model.states)
        found[:, :size] = problem.model.as_seen(found[:, :size])
        return found
    seen = problem.state_totals.appended(problem.model.as_seen(sample.states))
    return band(seen, LEVEL, sample.weights)


def states_table(problem: Problem, filtered: Floats, smoothed: Floats) -> States:
    shown = ~problem.timeline.added
    past, both = (named_bands(problem.model.own_states, x[shown]) for x in (filtered, smoothed))
    own = problem.state_totals
    totals = named_totals(filtered=(own, filtered[shown]), smoothed=(own, smoothed[shown]))
    labels = problem.timeline.labels(shown)
    return States(**labels, level=LEVEL, filtered=past, smoothed=both, totals=totals)


def residuals_table(problem: Problem, paths: int, gaps: Floats, predictions: Floats) -> Residuals:
    shown, columns = ~problem.timeline.added, {}
    for c, observation in enumerate(problem.observations):
        predicted, quantiles = predictions[shown, c].T
        columns[observation.column] = Prediction(
            observed=nullable(problem.values[shown, c]),
            predicted=nullable(predicted),
            quantile=nullable(quantiles),
            residual=nullable(ndtri(quantiles)),
        )
    logliks, sizes = map(nullable, gaps[shown].T)
    return Residuals(
        **problem.timeline.labels(shown),
        paths=paths,
        loglik=logliks,
        effective_sample_size=sizes,
        observations=columns,
    )


def misfit_warnings(problem: Problem, residuals: Residuals) -> Iterator[Notice]:
    series = problem.timeline.series[~problem.timeline.added]
    for column, prediction in residuals.observations.items():
        quantiles, levels = np.array([prediction.quantile, prediction.predicted], dtype=float)
        yield from misfits(column, quantiles, levels, series, len(residuals.observations))


def thin_warnings(problem: Problem, sizes: Floats, paths: int) -> list[Notice]:
    sizes = np.where(np.isnan(sizes), np.inf, sizes)
    row, timeline = int(np.argmin(sizes)), problem.timeline
    if sizes[row] >= _FEWEST_EFFECTIVE:
        return []
    when = timeline.when(row) + timeline.within(row)
    return [catalogue.ROUGH_STATES(effective=sizes[row], paths=paths, when=when)]
