"""From the job's starts to a rough fit, and to the steps and the sampler that suit it."""

import math
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from psml_core.inference.auto.pilot import choose_sampler
from psml_core.inference.auto.tuning import FEWEST_PATHS
from psml_core.inference.population.fitting import refuse_zero
from psml_core.inference.population.starts import first_sampling, rough_ascent, sample_of
from psml_core.inference.settings import affordable_steps, is_fitted
from psml_core.inference.steps.error import ESTIMATES, LOGLIK, StepError, worst
from psml_core.inference.steps.euler import euler_error
from psml_core.inference.steps.layout import lay_steps
from psml_core.likelihood.population.marginal import Marginal
from psml_core.likelihood.population.rules import finer
from psml_core.likelihood.workspace import Sampling, Workspace
from psml_core.plan.stages.base import AtEstimate, Findings, Stage
from psml_core.plan.stages.population.shards import shards_of
from psml_core.plan.stages.starts import Started, Starts
from psml_core.plan.units import Unit
from psml_core.problem.grid import Stepping

_STARTS, _SLOW_STARTS = 4, 2
# Evaluations that a series' steps must leave room for.
_RUNS = 1000
# Much of a series' error only shifts its own values, and a later check measures the rest.
_SLACK = 2


class Routed(Unit, Findings):
    sampling: Sampling


class PopulationRouting(Stage[AtEstimate, Routed, Routed]):
    name = "routing"

    def run(self, given: AtEstimate, index: int, workspace: Workspace) -> Routed:
        return Routed(
            sampling=first_sampling(workspace, self.job.method, given.sampling, self.seed())
        )

    def check_start(self, given: AtEstimate, workspace: Workspace) -> None:
        if self.job.method.is_auto and is_fitted(self.job, self.problem):
            return  # Another start may serve.
        part = workspace.of_series(sample_of(self.problem), self.run(given, 0, workspace).sampling)
        if (marginal := Marginal(*part, self.seed())).at(given.theta) == -math.inf:
            refuse_zero(marginal, given.theta, self.seed())


class PopulationStarts(Starts):
    def units(self) -> int:
        return self.job.method.starts or _STARTS

    def units_at(self, given: AtEstimate) -> int:
        return self.job.method.starts or (_SLOW_STARTS if self.problem.model.jumps else _STARTS)

    def run(self, given: AtEstimate, index: int, workspace: Workspace) -> Started:
        return Started(optimum=rough_ascent(workspace, given.sampling, index > 0, self.seed(index)))


class LaidShard(Unit):
    """For each series: its steps, cut at places of the whole timeline, and their error."""

    steppings: list[Stepping]
    errors: list[StepError]
    # The best for its longest series.
    sampling: Sampling


class Laid(Findings):
    sampling: Sampling
    # Of the series that the steps follow worst.
    step_error: StepError


class Laying(Stage[AtEstimate, LaidShard, Laid]):
    """Each series gets the steps that its own values need."""

    name = "laying"

    def units_at(self, given: AtEstimate) -> int:
        return len(shards_of(self.problem, given.sampling))

    def run(self, given: AtEstimate, index: int, workspace: Workspace) -> LaidShard:
        method, sampling, timeline = self.job.method, given.sampling, self.problem.timeline
        found = LaidShard(steppings=[], errors=[], sampling=sampling)
        needs_steps = not (
            sampling.sampler.is_summed or self.design.needs_no_cuts(sampling.stepping)
        )
        needs_pilot = index == 0 and method.is_auto and not sampling.is_noiseless(self.problem)
        if not (needs_steps or needs_pilot):
            return found
        shard = shards_of(self.problem, sampling)[index]
        workspace, sampling = workspace.of_series(shard, sampling)
        centres = Marginal(workspace, sampling, self.seed(0)).centres(given.theta)
        purpose = ESTIMATES if is_fitted(self.job, self.problem) else LOGLIK
        most = affordable_steps(method, self.problem, _RUNS)
        uncut = replace(sampling, stepping=replace(sampling.stepping, cuts=()))
        longest = shard[np.diff(timeline.offsets)[shard].argmax()]
        for series, theta, (part, own) in zip(
            shard, centres, workspace.each_series(uncut), strict=True
        ):
            stepping = own.stepping
            if needs_steps:
                if stepping.is_euler:
                    error = euler_error(part, own, theta, purpose, most)
                else:
                    stepping, error = lay_steps(part, own, theta, purpose, most, _SLACK)
                cuts = tuple(cut + timeline.firsts[series] for cut in stepping.cuts)
                found.steppings.append(replace(stepping, cuts=cuts))
                found.errors.append(replace(error, size=min(error.size, 1e100)))
            if needs_pilot and series == longest:
                best = choose_sampler(part, replace(own, stepping=stepping), theta, self.seed(1))
                found = found.model_copy(update={"sampling": best})
        return found

    def collect(self, given: AtEstimate, units: Iterable[LaidShard]) -> Laid:
        units, method, stepping = list(units), self.job.method, given.sampling.stepping
        errors = [error for unit in units for error in unit.errors] or [
            StepError(0, "the dynamics")
        ]
        if not stepping.is_euler and (each := [s for unit in units for s in unit.steppings]):
            stepping = replace(
                stepping,
                cuts=tuple(cut for own in each for cut in own.cuts),
                doublings=max(own.doublings or 0 for own in each),
                near_zero=any(own.near_zero for own in each),
            )
        sampling = replace(units[0].sampling, stepping=stepping, order=finer(given.sampling.order))
        if method.is_auto and not sampling.is_noiseless(self.problem):
            fewest = sampling.paths if self.problem.model.jumps else FEWEST_PATHS
            sampling = replace(sampling, paths=method.paths or fewest)
        return Laid(sampling=sampling, step_error=worst(errors))
