"""One series' states, over draws of its own parameters given all its data; and its curve."""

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
from psml_core.kernels.simulation import Simulator, initial_states
from psml_core.kernels.workspace import Sampling, Workspace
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


def series_states(
    workspace: Workspace, method: MethodSpec, fitted: Sampling, thetas: Floats, seed: Seed
) -> SeriesStates:
    """Residuals are for the first of `thetas`: at a draw, unlike the mean, they are not shrunk."""
    problem, design, warnings = workspace.data, workspace.design, list[Notice]()
    sampling = with_paths(problem, fitted)
    if method.lays_steps and not design.needs_no_cuts(sampling.stepping):
        sampling, error = steps_for(workspace, method, sampling, thetas[0], STATES, STATE_RUNS)
        warnings += step_warnings(method, STATES, error)
    sampling, rows, ends = (
        replace(sampling, paths=max(sampling.paths, PATHS)),
        len(problem.values),
        design.is_end,
    )
    starts = np.full((rows, 3, len(problem.model.states)), np.nan)
    starts[:1] = _bands(initial_states(problem, thetas[None]))
    rng, centre = generator(child(seed, 1)), thetas[0] + (thetas - thetas[0]).mean(axis=0)
    if problem.is_deterministic:
        curve = fitted_curve(workspace, sampling.stepping, centre, None, child(seed, 6))
        draws = Simulator(workspace, sampling.stepping, 1, child(seed, 0)).draw_each(thetas)
        starts[ends] = _bands(problem.model.as_seen(draws.states))
        predictions = np.full((*problem.values.shape, 2), np.nan)
        seen = (
            Simulator(workspace, sampling.stepping, PATHS, child(seed, 2))
            .draw(thetas[0])
            .observations
        )
        for gap, c in np.argwhere(problem.scored[ends]):
            row = np.flatnonzero(ends)[gap]
            predictions[row, c] = predict(
                problem.observations[c], seen[:, gap, c], problem.values[row, c], rng
            )
        return SeriesStates(
            starts, starts, np.full((rows, 2), np.nan), predictions, curve, warnings
        )
    seeds = child(seed, 3), child(seed, 7)
    one, other = filter_and_smooth(workspace, fitted, sampling, thetas[0], seeds)
    (filtered, gaps, predictions, _), smoothed = one, other.bands
    warnings += thin_warnings(problem, other.sizes, sampling.paths)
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
    """From draws by rows by quantities to rows by (mean, low, high) by quantities."""
    ends = np.quantile(values, [(1 - LEVEL) / 2, (1 + LEVEL) / 2], axis=0, method="hazen")
    return np.stack([values[0] + (values - values[0]).mean(axis=0), *ends], axis=1)
