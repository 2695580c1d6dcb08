"""The states, the one-step residuals and some simulations, all at the estimates."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from psml_core.arrays import Floats, nullable
from psml_core.hidden.bands import as_seen, band, named_bands
from psml_core.hidden.residuals import misfits, normal_scores, predict
from psml_core.hidden.smoothing import smoothed_clouds
from psml_core.inference.workload import tracking_paths
from psml_core.inference.workspace import Workspace
from psml_core.likelihood.filter import Sampling
from psml_core.likelihood.noise import child, generator
from psml_core.likelihood.route import Route
from psml_core.likelihood.simulation import Stepper
from psml_core.likelihood.tracking import Cloud
from psml_core.result import Notice
from psml_core.stage import Output
from psml_core.stages.base import Findings, Step
from psml_core.stages.simulate import simulation_table

_LEVEL = 0.95
_TRAJECTORIES, _TRAJECTORY_ROWS = 30, 20_000
_FEWEST_EFFECTIVE = 20


class HiddenStates(Step):
    name = "states"
    tolerates_failures = True

    def units(self) -> int:
        return 1

    @cached_property
    def _every_row(self) -> Route:
        return self.route.through_every_row()

    def run(self, findings: Findings, index: int, workspace: Workspace) -> Output:
        workspace, theta = (
            replace(workspace, route=self._every_row),
            np.array(findings.estimate.theta),
        )
        paths = tracking_paths(self._every_row, self.problem, findings.sampling)
        sampling, problem = replace(findings.sampling, paths=paths), self.problem
        filtered, gaps, predictions = self._filter(workspace, sampling, theta)
        smoothed, sizes = filtered, gaps[:, 1]
        if self._every_row.has_hidden_states:
            smoothed, sizes = self._smooth(workspace, sampling, theta)
        shown, columns = ~problem.timeline.added, {}
        warnings = self._thin(np.minimum(sizes, gaps[:, 1]), paths)
        for c, observation in enumerate(problem.observations):
            predicted, quantiles = predictions[shown, c].T
            warnings += misfits(observation.column, quantiles, problem.timeline.series[shown])
            columns[observation.column] = {
                "observed": nullable(problem.values[shown, c]),
                "predicted": nullable(predicted),
                "quantile": nullable(quantiles),
                "residual": nullable(normal_scores(quantiles)),
            }
        labels, names = problem.timeline.labels(shown), problem.model.states
        states = {
            "level": _LEVEL,
            "filtered": named_bands(names, filtered[shown]),
            "smoothed": named_bands(names, smoothed[shown]),
        }
        residuals = {
            "paths": paths,
            "loglik": nullable(gaps[shown, 0]),
            "effective_sample_size": nullable(gaps[shown, 1]),
            "observations": columns,
        }
        repeats = min(_TRAJECTORIES, max(_TRAJECTORY_ROWS // len(shown), 1))
        result = {
            "states": labels | states,
            "residuals": labels | residuals,
            "simulations": simulation_table(workspace, sampling, theta, repeats, self.seed(2))[0],
        }
        return {"result": result, "warnings": [warning.model_dump() for warning in warnings]}

    def collect(self, findings: Findings, outputs: list[Output]) -> None:
        if failure := outputs[0].get("failure"):
            message = f"The states and residuals could not be found: {failure}"
            findings.warnings.append(Notice(code="no_states", message=message))
            return
        findings.result |= outputs[0]["result"]
        findings.warnings += [Notice(**warning) for warning in outputs[0]["warnings"]]

    def _filter(
        self, workspace: Workspace, sampling: Sampling, theta: Floats
    ) -> tuple[Floats, Floats, Floats]:
        """By row: bands; log-likelihood and effective size; each column's median and quantile."""
        problem, rng = self.problem, generator(self.seed(0))
        tracker = workspace.tracker(sampling, child(self.seed(0), 0), every_gap=True)
        stepper = Stepper(workspace.route, problem, sampling.stepping, sampling.paths)
        bands, grid = self._at_starts(theta), tracker.grid
        gaps = np.full((len(bands), 2), np.nan)
        predictions = np.full((*problem.values.shape, 2), np.nan)
        starts, opens = problem.initial.states(problem.named(theta)), grid.opens_series
        before: Floats | None = None
        for gap, arrival in enumerate(tracker.arrivals(theta, smoothing=False)):
            row = grid.ends[gap]
            if opens[gap]:
                before = np.tile(starts[grid.series[gap]], (sampling.paths, 1))
            if before is not None and problem.scored[row].any():
                simulated = stepper.cross(theta, gap, before, rng).observations[:, 0]
                for c in np.flatnonzero(problem.scored[row]):
                    observation, value = problem.observations[c], problem.values[row, c]
                    predictions[row, c] = predict(observation, simulated[:, c], value, rng)
            if arrival is None:
                before, gaps[row, 1] = None, 0
                continue
            before, bands[row] = arrival.cloud.states[arrival.parents], self._band(arrival.cloud)
            loglik = arrival.loglik if problem.scored[row].any() else np.nan
            gaps[row] = loglik, arrival.cloud.effective_size
        return bands, gaps, predictions

    def _smooth(
        self, workspace: Workspace, sampling: Sampling, theta: Floats
    ) -> tuple[Floats, Floats]:
        tracker = workspace.tracker(sampling, self.seed(1), every_gap=True)
        bands = self._at_starts(theta)
        sizes = np.full(len(bands), np.nan)
        clouds = smoothed_clouds(tracker.arrivals(theta, smoothing=True))
        for row, cloud in zip(tracker.grid.ends, clouds, strict=True):
            sizes[row] = 0 if cloud is None else cloud.effective_size
            if cloud is not None:
                bands[row] = self._band(cloud)
        return bands, sizes

    def _at_starts(self, theta: Floats) -> Floats:
        """Bands for every row, known so far only at each series' start."""
        problem = self.problem
        bands = np.full((len(problem.values), 3, len(problem.model.states)), np.nan)
        bands[problem.timeline.firsts] = problem.initial.states(problem.named(theta))[:, None]
        return bands

    def _band(self, cloud: Cloud) -> Floats:
        return band(as_seen(self.problem.model, cloud.states), _LEVEL, cloud.weights)

    def _thin(self, sizes: Floats, paths: int) -> list[Notice]:
        row, timeline = int(np.nanargmin(sizes)), self.problem.timeline
        if sizes[row] >= _FEWEST_EFFECTIVE:
            return []
        return [
            Notice(
                code="rough_states",
                message=f"The states and residuals rest on about {sizes[row]:.0f} of {paths:,} "
                f"paths at {timeline.when(row)}{timeline.within(row)}, so bands near there are too "
                "narrow or missing. Use more paths than that, and check the row for an outlier.",
            )
        ]
