"""The kind `forecast`: run on from the filtered state, with each of some sets of parameters."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from statistics import NormalDist

import numpy as np

from psml_core import limits
from psml_core.arrays import Floats
from psml_core.errors import FitError, InputError
from psml_core.hidden.bands import as_seen, band, named_bands
from psml_core.inference.workload import tracking_paths
from psml_core.inference.workspace import Workspace
from psml_core.likelihood.filter import Sampling
from psml_core.likelihood.grid import Stepping
from psml_core.likelihood.noise import generator
from psml_core.likelihood.route import Route
from psml_core.likelihood.simulation import Stepper
from psml_core.likelihood.tracking import Cloud, Tracker
from psml_core.problem.future import future_of
from psml_core.problem.problem import Problem
from psml_core.result import Notice
from psml_core.stage import Output
from psml_core.stages.base import Findings, Step

_PATHS = 4000
_PATHS_FOR_A_REPLICATE = 256
_LONGEST_STRIDE = 1000
_MANY_RULED_OUT = 0.02


class Forecasting(Step):
    name = "forecast"

    @cached_property
    def _future(self) -> Problem:
        return future_of(self.problem, self.route.is_end, self.job.forecast)

    def check(self) -> None:
        past, future = self.problem.timeline, self._future.timeline
        if future.elapsed.max() > _LONGEST_STRIDE * past.elapsed.max():
            raise InputError(
                f"may be at most {_LONGEST_STRIDE:,} times the longest gap between observations.",
                "forecast.step",
            )

    def units(self) -> int:
        return 1

    def run(self, findings: Findings, index: int, workspace: Workspace) -> Output:
        future, thetas = self._future, np.array(findings.replicates or [findings.estimate.theta])
        sampling, each = findings.sampling, -(-_PATHS // len(thetas))
        paths = tracking_paths(self.route, self.problem, sampling)
        if len(thetas) > 1:
            paths = min(paths, max(sampling.paths, _PATHS_FOR_A_REPLICATE))
        tracker = workspace.tracker(replace(sampling, paths=paths), self.seed(), every_gap=False)
        route = Route(future, future.timeline.after_start)
        stepper, draws = Stepper(route, future, self._stepping(sampling, route), each), []
        lowest = self._least_plausible(tracker, findings)
        for number, theta in enumerate(thetas):
            tracker.reseed(self.seed(0, number))
            (loglik, clouds), rng = tracker.last_clouds(theta), generator(self.seed(1, number))
            if loglik > lowest:
                draws.append(np.stack(list(self._onward(stepper, theta, clouds, each, rng))))
            workspace.checkpoint()
        if not draws:
            raise FitError(
                "no path reached the last observation, so there is no state to forecast from. "
                'Use more paths, or the method "auto".'
            )
        return self._summary(draws) | {"ruled_out": len(thetas) - len(draws)}

    def _least_plausible(self, tracker: Tracker, findings: Findings) -> float:
        """A sound replicate falls short of the maximum by χ²/2, so hardly any is below this."""
        if not findings.replicates:
            return -np.inf
        logliks, size = [], len(self.problem.free)
        for repeat in range(4):
            tracker.reseed(self.seed(2, repeat))
            logliks.append(tracker.last_clouds(np.array(findings.estimate.theta))[0])
        noise = max(logliks) - min(logliks) if min(logliks) > -np.inf else np.inf
        # Wilson and Hilferty's quantile, for a tenth of what the band leaves out.
        score, variance = -NormalDist().inv_cdf((1 - self.job.forecast.level) / 10), 2 / (9 * size)
        quantile = size * (1 - variance + max(score, 2.5) * variance**0.5) ** 3
        return float(min(logliks) - noise - quantile / 2)

    def _stepping(self, sampling: Sampling, future: Route) -> Stepping:
        """Steps no longer than those of the fit, which a longer stride would otherwise give."""
        stepping, timeline = sampling.stepping, self.problem.timeline
        elapsed = timeline.elapsed[timeline.elapsed > 0]
        found = Stepping(stepping.substeps, float((elapsed / stepping.counts(elapsed)).max()))
        if (
            future.step_counts(found)[1] * _PATHS * future.all_columns.size * 8
            > limits.MEMORY_BYTES
        ):
            raise InputError("this is too many Euler steps long. Shorten it.", "forecast.step")
        return found

    def _onward(
        self,
        stepper: Stepper,
        theta: Floats,
        clouds: dict[int, Cloud],
        paths: int,
        rng: np.random.Generator,
    ) -> Iterator[Floats]:
        """For each row, paths by states and then observations."""
        problem, grid = self.problem, stepper.grid
        starts = problem.initial.states(problem.named(theta))
        for gap, (series, opens) in enumerate(zip(grid.series, grid.opens_series, strict=True)):
            if opens:
                cloud = clouds.get(series) or Cloud(starts[series, None], np.ones(1))
                states = cloud.states[cloud.choose(paths, rng)]
            draws = stepper.cross(theta, gap, states, rng)
            states = draws.states[:, 0]
            yield np.hstack([as_seen(problem.model, states), draws.observations[:, 0]])

    def _summary(self, draws: list[Floats]) -> Output:
        problem, level, timeline = self.problem, self.job.forecast.level, self._future.timeline
        bands, lost = np.full((len(draws[0]), 3, draws[0].shape[2]), np.nan), 0.0
        for row in range(len(bands)):
            values = np.concatenate([one[row] for one in draws])
            sound = np.isfinite(values).all(axis=1)
            lost = max(lost, 1 - float(sound.mean()))
            # The paths that blew up belong in a tail; once they fill it, no band is left.
            if 1 - sound.mean() < (1 - level) / 2:
                bands[row] = band(values[sound], level)
        states, observations = np.split(bands, [len(problem.model.states)], axis=2)
        table = timeline.labels(timeline.after_start) | {
            "level": level,
            "parameter_sets": len(draws),
            "states": named_bands(problem.model.states, states),
            "observations": named_bands((o.column for o in problem.observations), observations),
        }
        return {"forecast": table, "lost": lost}

    def collect(self, findings: Findings, outputs: list[Output]) -> None:
        [output] = outputs
        findings.result["forecast"] = output["forecast"]
        if self.problem.free and not findings.replicates:
            findings.warnings.append(
                Notice(
                    code="parameters_taken_as_known",
                    message="The forecast takes the estimates as the truth, so its bands are too "
                    "narrow. Add a bootstrap to include their uncertainty.",
                )
            )
        if output["lost"]:
            findings.warnings.append(
                Notice(
                    code="forecast_paths_lost",
                    message=f"{100 * output['lost']:.2g}% of the forecast's paths blew up. The "
                    "bands describe only the others, and are empty where too many are gone. Use a "
                    "shorter horizon, or more substeps.",
                )
            )
        if output["ruled_out"] > _MANY_RULED_OUT * len(findings.replicates):
            findings.warnings.append(
                Notice(
                    code="replicates_ruled_out",
                    message=f"The forecast leaves out {output['ruled_out']} of "
                    f"{len(findings.replicates)} replicates, whose parameters the real data rule "
                    "out; an outbreak that died at once gives such a one. The bootstrap's own "
                    'intervals include them, so prefer the kind "profile" for parameters.',
                )
            )
