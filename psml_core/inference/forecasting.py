"""Run on from the filtered state, with each of some sets of parameters."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri

from psml_core import limits
from psml_core.arrays import Floats
from psml_core.engines.choose import states_of
from psml_core.engines.particles.samplers.plain import Plain
from psml_core.engines.states import StateSource, WeightedSample
from psml_core.errors import FitError, InputError
from psml_core.inference.bands import band, named_bands, named_totals
from psml_core.inference.settings import first_laid_stepping
from psml_core.inference.steps.control import simulation_steps, steps_for
from psml_core.inference.workload import state_paths
from psml_core.job.spec import Job
from psml_core.kernels.design import Design
from psml_core.kernels.layout.error import FORECAST, STATES, StepError, worst
from psml_core.kernels.noise import Seed, child, generator
from psml_core.kernels.simulation import Stepper
from psml_core.kernels.workspace import Sampling, Workspace
from psml_core.problem.grid import Stepping
from psml_core.problem.totals import reported
from psml_core.results.records import Forecast

# Paths into the future, in all; and the fewest that filter the data for one replicate.
_PATHS, _PATHS_FOR_A_REPLICATE = 4000, 256
# At most this share of sound replicates may be screened out.
_RAREST = 0.0062


class Forecasted(NamedTuple):
    """`lost` is the largest share of paths that blew up."""

    forecast: Forecast
    error: StepError
    lost: float


@dataclass(frozen=True)
class Forecaster:
    """`ahead` is the future's workspace, and `sampling` is that of the fit."""

    job: Job
    past: Workspace
    ahead: Workspace
    sampling: Sampling
    seed: Seed

    def run(self, estimate: Floats, draws: list[list[float]], screening: bool) -> Forecasted:
        """Mix the forecasts of `draws` of the parameters, or take the `estimate` if there are none.

        `screening` leaves out the draws that the data rule out.
        """
        past, thetas = self.past, np.array(draws or [estimate.tolist()])
        each = -(-_PATHS // len(thetas))
        sampling, inherited = steps_for(past, self.job.method, self.sampling, estimate, STATES)
        paths = state_paths(past.design, past.data, sampling)
        if len(thetas) > 1:
            paths = min(paths, max(sampling.paths, _PATHS_FOR_A_REPLICATE))
        sampling = replace(sampling, paths=paths)
        source = states_of(past, self.sampling, sampling, estimate, self.seed, every_gap=False)
        stepping, error = self._steps(source, estimate, draws)
        error = replace(worst([error, inherited]), size=error.size + inherited.size)
        stepper, futures = Stepper(self.ahead, stepping, each), []
        lowest = self._least_plausible(source, estimate) if screening else -np.inf
        for number, theta in enumerate(thetas):
            source.reseed(child(self.seed, 0, number))
            loglik, samples = source.last_samples(theta)
            if loglik > lowest:
                rng = generator(child(self.seed, 1, number))
                futures.append(np.stack(list(self._onward(stepper, theta, samples, each, rng))))
            past.checkpoint()
        if not futures:
            raise FitError(
                "no path reached the last observation, so there is no state to forecast from. "
                "Use more paths."
            )
        forecast, lost = self._summary(futures)
        return Forecasted(forecast, error, lost)

    def _least_plausible(self, source: StateSource, estimate: Floats) -> float:
        """A sound replicate falls short of the maximum by χ²/2, so hardly any is below this."""
        logliks, size = [], len(self.past.data.free)
        for repeat in range(4):
            source.reseed(child(self.seed, 2, repeat))
            logliks.append(source.last_samples(estimate)[0])
        noise = max(logliks) - min(logliks) if min(logliks) > -np.inf else np.inf
        # For a tenth of what the band leaves out.
        quantile = chdtri(size, min((1 - self.job.forecast.level) / 10, _RAREST))
        return float(min(logliks) - noise - quantile / 2)

    def _steps(
        self, source: StateSource, estimate: Floats, draws: list[list[float]]
    ) -> tuple[Stepping, StepError]:
        """Lay steps from the filtered means, for the estimates and the most extreme replicates."""
        problem, future = self.past.data, self.ahead.data
        starts = problem.initial.states(problem.named(estimate))
        for series, sample in source.last_samples(estimate)[1].items():
            starts[series] = band(problem.model.as_seen(sample.states), 0.5, sample.weights)[0]
        initial = replace(future.initial, observed=starts, laws=())
        ahead = replace(self.ahead, data=replace(future, initial=initial))
        first = first_laid_stepping(future, ahead.design.has_exact_law(simulating=True))
        thetas = [estimate]
        if self.sampling.stepping.is_euler:
            first = self._euler_steps(self.sampling, ahead.design)
        elif draws:
            order = np.argsort(draws, axis=0)[:, problem.free]
            tail = round(len(order) * (1 - self.job.forecast.level) / 2)
            thetas += [np.array(draws[i]) for i in np.unique(order[[tail, -1 - tail]])]
        sampling = replace(self.sampling, name=Plain.name, paths=_PATHS, stepping=first)
        return simulation_steps(
            ahead, self.job.method, sampling, thetas, FORECAST, child(self.seed, 3)
        )

    def _euler_steps(self, sampling: Sampling, future: Design) -> Stepping:
        """Return steps no longer than those of the fit, however long the forecast's stride."""
        stepping, timeline = sampling.stepping, self.past.data.timeline
        elapsed, found = timeline.elapsed[timeline.elapsed > 0], stepping
        if not stepping.is_model:
            found = Stepping(stepping.substeps, float((elapsed / stepping.counts(elapsed)).max()))
        _, longest = future.step_counts(found)
        if 8 * longest * _PATHS * future.all_columns.size > limits.MEMORY_BYTES:
            raise InputError("this is too many Euler steps long. Shorten it.", "forecast.step")
        return found

    def _onward(
        self,
        stepper: Stepper,
        theta: Floats,
        samples: dict[int, WeightedSample],
        paths: int,
        rng: np.random.Generator,
    ) -> Iterator[Floats]:
        """Yield for each row an array of shape (paths, states + observations)."""
        problem, grid = self.past.data, stepper.grid
        starts = problem.initial.draws(problem.named(theta), paths, rng)
        for gap, (series, opens) in enumerate(zip(grid.series, grid.opens_series, strict=True)):
            if opens:
                sample = samples.get(series)
                states = sample.states[sample.choose(paths, rng)] if sample else starts[series]
            draws = stepper.cross(theta, gap, states, rng)
            states = draws.states[:, 0]
            yield np.hstack([problem.model.as_seen(states), draws.observations[:, 0]])

    def _summary(self, draws: list[Floats]) -> tuple[Forecast, float]:
        """Return the forecast, and the largest share of paths that blew up."""
        problem, level, timeline = self.past.data, self.job.forecast.level, self.ahead.data.timeline
        size, own, seen = len(problem.model.states), problem.state_totals, problem.column_totals
        width = draws[0].shape[2] + len(own.places) + len(seen.places)
        bands, lost = np.full((len(draws[0]), 3, width), np.nan), 0.0
        for row in range(len(bands)):
            values = np.concatenate([one[row] for one in draws])
            sound = np.isfinite(values).all(axis=1)
            lost = max(lost, 1 - float(sound.mean()))
            # The paths that blew up belong in a tail; once they fill it, no band is left.
            if 1 - sound.mean() < (1 - level) / 2:
                parts = own.appended(values[sound, :size]), seen.appended(values[sound, size:])
                bands[row] = band(np.hstack(parts), level)
        states, observations = np.split(bands, [size + len(own.places)], axis=2)
        is_shown = reported(self.ahead.data)[timeline.after_start, None]
        lacking = seen.appended((~is_shown).astype(float))
        observations = np.where(lacking, np.nan, observations)
        table = Forecast(
            **timeline.labels(timeline.after_start),
            level=level,
            parameter_sets=len(draws),
            states=named_bands(problem.model.own_states, states),
            observations=named_bands((o.column for o in problem.observations), observations),
            totals=named_totals(states=(own, states), observations=(seen, observations)),
        )
        return table, lost
