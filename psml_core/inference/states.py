"""The states, the one-step predictions and the fitted curve, at the estimates.

In a population they are averaged over draws of each series' own values, given its data.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from psml_core.arrays import Floats
from psml_core.engines.choose import states_of
from psml_core.engines.particles.smoothing import smoothed_samples
from psml_core.engines.states import WeightedSample
from psml_core.inference.curves import fitted_curve
from psml_core.inference.filtering import TAILS, band_of, filter_and_smooth, thin_warnings
from psml_core.inference.residuals import predict
from psml_core.inference.steps.control import step_warnings, steps_for, with_paths
from psml_core.inference.workload import state_paths
from psml_core.job.spec import MethodSpec
from psml_core.kernels.layout.error import STATES, Purpose
from psml_core.kernels.noise import Seed, child, generator
from psml_core.kernels.simulation import draws_by_series, initial_states
from psml_core.kernels.workspace import Sampling, Workspace
from psml_core.problem.grid import Stepping
from psml_core.problem.problem import Problem
from psml_core.results.catalogue import Notice
from psml_core.results.records import Fitted

# For each series of a population: draws of its own values, those of them that a filter runs for,
# and the fewest paths.
DRAWS, _FILTERED_DRAWS, _PATHS = 100, 34, 500


class SeriesStates(NamedTuple):
    """What is known of some series. The arrays have a row for each of theirs, as in `Filtered`."""

    filtered: Floats
    smoothed: Floats
    gaps: Floats
    predictions: Floats
    fitted: Fitted
    paths: int
    warnings: list[Notice]


def laid_for(
    workspace: Workspace, method: MethodSpec, fitted: Sampling, theta: Floats, purpose: Purpose
) -> tuple[Sampling, list[Notice]]:
    """Return settings for paths with the steps that `purpose` needs, and any warnings of those."""
    sampling = with_paths(workspace.data, fitted)
    if not method.lays_steps or workspace.design.needs_no_cuts(sampling.stepping):
        return sampling, []
    sampling, error = steps_for(workspace, method, sampling, theta, purpose)
    return sampling, list(step_warnings(method, purpose, error))


def pooled_states(
    workspace: Workspace, method: MethodSpec, fitted: Sampling, theta: Floats, seed: Seed
) -> SeriesStates:
    """Return them for series that all have the parameters `theta`."""
    sampling, warnings = laid_for(workspace, method, fitted, theta, STATES)
    sampling = replace(sampling, paths=state_paths(workspace.design, workspace.data, sampling))
    found = _by_filter(workspace, sampling, fitted, theta[None], seed)
    return found._replace(warnings=warnings + found.warnings)


def population_states(
    workspace: Workspace, method: MethodSpec, fitted: Sampling, thetas: Floats, seed: Seed
) -> list[SeriesStates]:
    """Return them for runs of series. `thetas` has the shape (series, draws, parameters).

    Residuals are for each series' first draw: at a draw, unlike the mean, they are not shrunk.
    """
    problem, found = workspace.data, []
    if problem.is_deterministic and workspace.design.needs_no_cuts(fitted.stepping):
        return [_of_odes(workspace.pooled, fitted.stepping, thetas, seed)]
    parts = list(workspace.each_series(fitted))
    laid = [
        laid_for(part, method, own, draws[0], STATES)
        for (part, own), draws in zip(parts, thetas, strict=True)
    ]
    if problem.is_deterministic:
        finest = max((sampling.stepping for sampling, _ in laid), key=lambda x: x.substeps)
        found.append(_of_odes(workspace.pooled, finest, thetas, seed))
    else:
        for k, number in enumerate(problem.timeline.numbering):
            (part, own), (sampling, _) = parts[k], laid[k]
            sampling = replace(sampling, paths=max(sampling.paths, _PATHS))
            found.append(_by_filter(part, sampling, own, thetas[k], child(seed, number)))
    found[0].warnings.extend(warning for _, warnings in laid for warning in warnings)
    return found


def _of_odes(workspace: Workspace, stepping: Stepping, thetas: Floats, seed: Seed) -> SeriesStates:
    """Solve for all series and draws at once, since nothing is left to filter."""
    problem, rng = workspace.data, generator(child(seed, 1))
    ends = np.flatnonzero(workspace.design.is_end)
    bands, predictions = _at_starts(problem, thetas), np.full((*problem.values.shape, 2), np.nan)
    draws = draws_by_series(workspace, stepping, thetas, 1, child(seed, 0))
    bands[ends] = _bands(problem.state_totals.appended(problem.model.as_seen(draws.states)))
    seen = draws_by_series(workspace, stepping, thetas[:, :1], _PATHS, child(seed, 2)).observations
    for gap, c in np.argwhere(problem.scored[ends]):
        value = problem.values[ends[gap], c]
        predictions[ends[gap], c] = predict(problem.observations[c], seen[:, gap, c], value, rng)
    curve = fitted_curve(workspace, stepping, _mean(thetas), None, child(seed, 6))
    gaps = np.full((len(bands), 2), np.nan)
    return SeriesStates(bands, bands, gaps, predictions, curve, _PATHS, [])


def _by_filter(
    workspace: Workspace, sampling: Sampling, fitted: Sampling, thetas: Floats, seed: Seed
) -> SeriesStates:
    """`thetas` has the shape (draws, parameters). The curve is at their mean."""
    centre, seeds = _mean(thetas), (child(seed, 0), child(seed, 1))
    past, both = anchors = filter_and_smooth(workspace, fitted, sampling, thetas[0], seeds)
    filtered, smoothed = past.bands, both.bands
    if np.ptp(thetas, axis=0).any():
        anchors = filter_and_smooth(workspace, fitted, sampling, centre, seeds)
        if not workspace.design.pinned.all():
            filtered, smoothed = _over_draws(workspace, sampling, fitted, thetas, seed)
    curve = fitted_curve(workspace, sampling.stepping, centre, anchors, child(seed, 3))
    warnings = thin_warnings(workspace.data, both.sizes, sampling.paths)
    return SeriesStates(
        filtered, smoothed, past.gaps, past.predictions, curve, sampling.paths, warnings
    )


def _over_draws(
    workspace: Workspace, sampling: Sampling, fitted: Sampling, thetas: Floats, seed: Seed
) -> tuple[Floats, Floats]:
    """Return the filtered and the smoothed bands, from a small filter for each of some draws."""
    few, problem = replace(sampling, paths=sampling.paths // 8), workspace.data
    source = states_of(workspace, fitted, few, thetas[0], child(seed, 4), every_gap=True)
    past, both = [], []
    for number, theta in enumerate(thetas[:_FILTERED_DRAWS]):
        source.reseed(child(seed, 5, number))
        past.append([gap.sample if gap else None for gap in source.arrivals(theta, False)])
        both.append(list(smoothed_samples(source.arrivals(theta, smoothing=True))))

    def mixed(samples: list[list[WeightedSample | None]]) -> Floats:
        bands = _at_starts(problem, thetas[None])
        for row, of_row in zip(source.grid.ends, zip(*samples, strict=True), strict=True):
            if alive := [sample for sample in of_row if sample is not None]:
                weights = np.concatenate([sample.weights for sample in alive]) / len(alive)
                states = np.concatenate([sample.states for sample in alive])
                bands[row] = band_of(problem, WeightedSample(states, weights))
        return bands

    return mixed(past), mixed(both)


def _at_starts(problem: Problem, thetas: Floats) -> Floats:
    """Return bands for every row, known so far only where each series starts."""
    starts = _bands(problem.state_totals.appended(initial_states(problem, thetas)))
    bands = np.full((len(problem.values), *starts.shape[1:]), np.nan)
    bands[problem.timeline.firsts] = starts
    return bands


def _mean(thetas: Floats) -> Floats:
    """Return the mean of the draws. It is exact for a parameter that they all share."""
    return np.asarray(thetas[..., 0, :] + (thetas - thetas[..., :1, :]).mean(axis=-2))


def _bands(values: Floats) -> Floats:
    """Return bands of shape (rows, 3, quantities), from the shape (draws, rows, quantities)."""
    ends = np.quantile(values, TAILS, axis=0, method="hazen")
    return np.stack([values[0] + (values - values[0]).mean(axis=0), *ends], axis=1)
