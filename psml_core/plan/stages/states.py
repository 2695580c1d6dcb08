"""The states, the one-step residuals and some simulations, all at the estimates."""

from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property, partial

import numpy as np
from scipy.special import ndtri

from psml_core.arrays import Floats, nullable
from psml_core.inference.bands import as_seen, band, named_bands
from psml_core.inference.residuals import misfits, predict
from psml_core.inference.steps.control import STATE_RUNS, step_warnings, steps_for
from psml_core.inference.steps.error import SIMULATION, STATES
from psml_core.inference.workload import check_output, state_paths
from psml_core.likelihood.design import Design
from psml_core.likelihood.noise import child, generator
from psml_core.likelihood.simulation import Stepper
from psml_core.likelihood.smoothing import smoothed_samples
from psml_core.likelihood.state_filter import StateFilter, WeightedSample
from psml_core.likelihood.summed_states import SummedStates, state_filter_of
from psml_core.likelihood.workspace import Sampling, Workspace
from psml_core.plan.stages.base import AtEstimate, Findings, Stage
from psml_core.plan.stages.simulate import simulation_table
from psml_core.plan.units import Failure, Unit
from psml_core.results import catalogue
from psml_core.results.catalogue import Notice
from psml_core.results.records import Prediction, Residuals, Simulations, States

_LEVEL = 0.95
_TRAJECTORIES, _TRAJECTORY_ROWS = 30, 20_000
_FEWEST_EFFECTIVE = 20


class Hidden(Unit, Findings):
    states: States
    residuals: Residuals
    simulations: Simulations


class HiddenStates(Stage[AtEstimate, Hidden | Failure, Findings]):
    name = "states"

    def check(self) -> None:
        columns = 7 * len(self.problem.model.states) + 5 * len(self.problem.observations)
        check_output(len(self.problem.values) * columns, "states", "fewer rows, or no states")

    @cached_property
    def _every_row(self) -> Design:
        return self.design.through_every_row()

    def run(self, given: AtEstimate, index: int, workspace: Workspace) -> Hidden:
        workspace, theta = replace(workspace, design=self._every_row), given.theta
        sampling, problem = given.sampling, self.problem
        warnings: list[Notice] = []
        if (method := self.job.method).lays_steps:
            sampling, error = steps_for(workspace, method, sampling, theta, STATES, STATE_RUNS)
            warnings += step_warnings(method, STATES, error)
        paths = state_paths(self._every_row, problem, sampling)
        sampling = replace(sampling, paths=paths)
        filters = partial(
            state_filter_of, workspace, given.sampling, sampling, theta, every_gap=True
        )
        filtered, gaps, predictions = self._filter(
            workspace, filters(child(self.seed(0), 0)), sampling, theta
        )
        smoothed, sizes = filtered, gaps[:, 1]
        if self._every_row.has_hidden_states:
            smoothed, sizes = self._smooth(filters(self.seed(1)), theta)
        shown, columns = ~problem.timeline.added, {}
        warnings += self._thin(np.minimum(sizes, gaps[:, 1]), paths)
        for c, observation in enumerate(problem.observations):
            predicted, quantiles = predictions[shown, c].T
            warnings += misfits(observation.column, quantiles, problem.timeline.series[shown])
            columns[observation.column] = Prediction(
                observed=nullable(problem.values[shown, c]),
                predicted=nullable(predicted),
                quantile=nullable(quantiles),
                residual=nullable(ndtri(quantiles)),
            )
        labels, names = problem.timeline.labels(shown), problem.model.own_states
        past, both = (named_bands(names, bands[shown]) for bands in (filtered, smoothed))
        states = States(**labels, level=_LEVEL, filtered=past, smoothed=both)
        logliks, ess = map(nullable, gaps[shown].T)
        residuals = Residuals(
            **labels, paths=paths, loglik=logliks, effective_sample_size=ess, observations=columns
        )
        repeats = min(_TRAJECTORIES, max(_TRAJECTORY_ROWS // len(shown), 1))
        if method.lays_steps:  # These only illustrate, so their error is not reported.
            sampling, _ = steps_for(workspace, method, sampling, theta, SIMULATION, STATE_RUNS)
        simulated, _ = simulation_table(workspace, sampling, theta, repeats, self.seed(2))
        return Hidden(states=states, residuals=residuals, simulations=simulated, warnings=warnings)

    def collect(self, given: AtEstimate, units: Iterable[Hidden | Failure]) -> Findings:
        [unit] = units
        if isinstance(unit, Failure):
            return Findings(warnings=[catalogue.NO_STATES(cause=unit.failure)])
        return unit

    def _filter(
        self,
        workspace: Workspace,
        state_filter: StateFilter | SummedStates,
        sampling: Sampling,
        theta: Floats,
    ) -> tuple[Floats, Floats, Floats]:
        """By row: bands; log-likelihood and effective size; each column's median and quantile."""
        problem, rng = self.problem, generator(self.seed(0))
        stepper = Stepper(workspace.design, problem, sampling.stepping, sampling.paths)
        bands, grid = self._at_starts(theta), state_filter.grid
        gaps = np.full((len(bands), 2), np.nan)
        predictions = np.full((*problem.values.shape, 2), np.nan)
        starts, opens = (
            problem.initial.draws(problem.named(theta), sampling.paths, rng),
            grid.opens_series,
        )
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
            before, bands[row] = arrival.sample.states[arrival.parents], self._band(arrival.sample)
            loglik = arrival.loglik if problem.scored[row].any() else np.nan
            gaps[row] = loglik, arrival.sample.effective_size
        return bands, gaps, predictions

    def _smooth(
        self, state_filter: StateFilter | SummedStates, theta: Floats
    ) -> tuple[Floats, Floats]:
        bands = self._at_starts(theta)
        sizes = np.full(len(bands), np.nan)
        samples = smoothed_samples(state_filter.arrivals(theta, smoothing=True))
        for row, sample in zip(state_filter.grid.ends, samples, strict=True):
            sizes[row] = 0 if sample is None else sample.effective_size
            if sample is not None:
                bands[row] = self._band(sample)
        return bands, sizes

    def _at_starts(self, theta: Floats) -> Floats:
        """Bands for every row, known so far only at each series' start."""
        problem = self.problem
        bands = np.full((len(problem.values), 3, len(problem.model.states)), np.nan)
        bands[problem.timeline.firsts] = problem.initial.states(problem.named(theta))[:, None]
        return bands

    def _band(self, sample: WeightedSample) -> Floats:
        return band(as_seen(self.problem.model, sample.states), _LEVEL, sample.weights)

    def _thin(self, sizes: Floats, paths: int) -> list[Notice]:
        sizes = np.where(np.isnan(sizes), np.inf, sizes)
        row, timeline = int(np.argmin(sizes)), self.problem.timeline
        if sizes[row] >= _FEWEST_EFFECTIVE or (self.problem.is_deterministic and sizes[row]):
            return []
        when = timeline.when(row) + timeline.within(row)
        return [catalogue.ROUGH_STATES(effective=sizes[row], paths=paths, when=when)]
