"""The states and curves of a population, over draws of each series' own values given its data."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from psml_core.arrays import Floats
from psml_core.engines.choose import states_of
from psml_core.engines.particles.smoothing import smoothed_samples
from psml_core.engines.states import WeightedSample
from psml_core.inference.curves import fitted_curve
from psml_core.inference.filtering import LEVEL, band_of, filter_and_smooth, thin_warnings
from psml_core.inference.residuals import predict
from psml_core.inference.steps.control import STATE_RUNS, step_warnings, steps_for, with_paths
from psml_core.job.spec import MethodSpec
from psml_core.kernels.layout.error import STATES
from psml_core.kernels.noise import Seed, child, generator
from psml_core.kernels.simulation import draws_by_series, initial_states
from psml_core.kernels.workspace import Sampling, Workspace
from psml_core.problem.grid import Stepping
from psml_core.problem.problem import Problem
from psml_core.results.catalogue import Notice
from psml_core.results.records import Fitted

DRAWS, PATHS = 100, 500
# A filter runs for each of this many of the draws.
_FILTERED_DRAWS = 34


class SeriesStates(NamedTuple):
    """By row, as in `Filtered`. `fitted` is at the mean of the draws."""

    filtered: Floats
    smoothed: Floats
    gaps: Floats
    predictions: Floats
    fitted: Fitted
    warnings: list[Notice]


def population_states(
    workspace: Workspace, method: MethodSpec, fitted: Sampling, thetas: Floats, seed: Seed
) -> list[SeriesStates]:
    """Return them for runs of series. `thetas` has the shape (series, draws, parameters).

    Residuals are for each series' first draw: at a draw, unlike the mean, they are not shrunk.
    """
    problem, sampling = workspace.data, with_paths(workspace.data.pooled, fitted)
    parts, warnings = list[tuple[Workspace, Sampling]](), list[Notice]()
    needs_steps = method.lays_steps and not workspace.design.needs_no_cuts(sampling.stepping)
    if needs_steps or not problem.is_deterministic:
        for (part, own), draws in zip(workspace.each_series(sampling), thetas, strict=True):
            laid, error = (
                steps_for(part, method, own, draws[0], STATES, STATE_RUNS)
                if needs_steps
                else (own, None)
            )
            warnings += step_warnings(method, STATES, error) if error else ()
            parts.append((part, replace(laid, paths=max(laid.paths, PATHS))))
    if problem.is_deterministic:
        stepping = max(
            (own.stepping for _, own in parts), key=lambda x: x.substeps, default=sampling.stepping
        )
        found = [_of_odes(workspace.pooled, stepping, thetas, seed)]
    else:
        each = zip(
            parts, workspace.each_series(fitted), thetas, problem.timeline.numbering, strict=True
        )
        found = [
            _of_series(*part, own, draws, child(seed, number))
            for part, (_, own), draws, number in each
        ]
    found[0].warnings.extend(warnings)
    return found


def _at_starts(problem: Problem, thetas: Floats) -> Floats:
    """Return bands for every row, known so far only where each series starts."""
    bands = np.full((len(problem.values), 3, len(problem.model.states)), np.nan)
    bands[problem.timeline.firsts] = _bands(initial_states(problem, thetas))
    return bands


def _mean(thetas: Floats) -> Floats:
    """Return the mean of the draws. It is exact for a parameter that they all share."""
    return np.asarray(thetas[..., 0, :] + (thetas - thetas[..., :1, :]).mean(axis=-2))


def _of_odes(workspace: Workspace, stepping: Stepping, thetas: Floats, seed: Seed) -> SeriesStates:
    problem = workspace.data
    ends = np.flatnonzero(workspace.design.is_end)
    rng = generator(child(seed, 1))
    bands, predictions = _at_starts(problem, thetas), np.full((*problem.values.shape, 2), np.nan)
    draws = draws_by_series(workspace, stepping, thetas, 1, child(seed, 0))
    bands[ends] = _bands(problem.model.as_seen(draws.states))
    seen = draws_by_series(workspace, stepping, thetas[:, :1], PATHS, child(seed, 2)).observations
    for gap, c in np.argwhere(problem.scored[ends]):
        value = problem.values[ends[gap], c]
        predictions[ends[gap], c] = predict(problem.observations[c], seen[:, gap, c], value, rng)
    curve = fitted_curve(workspace, stepping, _mean(thetas), None, child(seed, 6))
    return SeriesStates(bands, bands, np.full((len(bands), 2), np.nan), predictions, curve, [])


def _of_series(
    workspace: Workspace, sampling: Sampling, fitted: Sampling, thetas: Floats, seed: Seed
) -> SeriesStates:
    problem, design, centre = workspace.data, workspace.design, _mean(thetas)
    starts, ends = _at_starts(problem, thetas[None]), design.is_end
    seeds = child(seed, 3), child(seed, 7)
    one, other = filter_and_smooth(workspace, fitted, sampling, thetas[0], seeds)
    (filtered, gaps, predictions, _), smoothed = one, other.bands
    warnings = thin_warnings(problem, other.sizes, sampling.paths)
    if np.ptp(thetas, axis=0).any():
        one, other = filter_and_smooth(workspace, fitted, sampling, centre, seeds)
    curve = fitted_curve(workspace, sampling.stepping, centre, (one, other), child(seed, 6))
    if np.ptp(thetas, axis=0).any() and not design.pinned.all():
        few = replace(sampling, paths=sampling.paths // 8)
        state_filter = states_of(workspace, fitted, few, thetas[0], child(seed, 4), True)
        past, both = [], []
        for number, theta in enumerate(thetas[:_FILTERED_DRAWS]):
            state_filter.reseed(child(seed, 5, number))
            past.append(
                [gap and gap.sample for gap in state_filter.arrivals(theta, smoothing=False)]
            )
            both.append(list(smoothed_samples(state_filter.arrivals(theta, smoothing=True))))
        filtered, smoothed = starts.copy(), starts.copy()
        for bands, samples in ((filtered, past), (smoothed, both)):
            for row, of_row in zip(np.flatnonzero(ends), zip(*samples, strict=True), strict=True):
                if alive := [sample for sample in of_row if sample is not None]:
                    bands[row] = band_of(problem, _pooled(alive))
    return SeriesStates(filtered, smoothed, gaps, predictions, curve, warnings)


def _pooled(samples: list[WeightedSample]) -> WeightedSample:
    weights = np.concatenate([sample.weights for sample in samples])
    return WeightedSample(
        np.concatenate([sample.states for sample in samples]), weights / len(samples)
    )


def _bands(values: Floats) -> Floats:
    """Return bands of shape (rows, 3, quantities), from the shape (draws, rows, quantities)."""
    ends = np.quantile(values, [(1 - LEVEL) / 2, (1 + LEVEL) / 2], axis=0, method="hazen")
    return np.stack([values[0] + (values - values[0]).mean(axis=0), *ends], axis=1)
