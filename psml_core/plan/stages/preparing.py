"""Ready the engine where the starts ended: lay its steps afresh, and pick the best sampler."""

import math
from collections.abc import Iterable
from dataclasses import replace

from psml_core import limits
from psml_core.arrays import Floats
from psml_core.engines.choose import engine_of, marginal_of
from psml_core.engines.particles.pilot import choose_sampler, trial_of
from psml_core.inference.rough_fit import feasible_start
from psml_core.inference.settings import budget_of
from psml_core.inference.steps.control import grid_for_fit
from psml_core.inference.surrogate import is_a_fair_guide
from psml_core.inference.tuning import FEWEST_PATHS, goal_of
from psml_core.kernels.memory import fits_in_memory
from psml_core.kernels.noise import Seed
from psml_core.kernels.workspace import Sampling, Workspace
from psml_core.plan.stages.base import AnyStage, AtEstimate, Findings
from psml_core.plan.stages.shards import Sharded
from psml_core.plan.units import Message, Unit, Usage
from psml_core.problem.singularity import collapsed_column

# A budget serves this many series of a population, and more series get more.
_SERIES_PER_BUDGET = 10
# For many states: the trials that measure the log-likelihood's variance, the variance that a first
# round aims for, and the passes for each parameter that the budget must then allow.
_TRIALS, _TRIAL_PATHS, _FIRST_VARIANCE, _PASSES = 16, 256, 0.04, 60


class Rounds(Message):
    """How far climbing and checking have come. Work is counted from the job's beginning."""

    number: int = 0
    round_began: float
    work_limit: float


class InRounds(AtEstimate):
    progress: Rounds | None = None
    usage: Usage

    def begun(self, stage: AnyStage) -> Rounds:
        """Return the progress so far, or that of a first round which begins now."""
        problem, spent = stage.problem, self.usage.work
        budget = budget_of(stage.job.method) * max(problem.individuals / _SERIES_PER_BUDGET, 1)
        if stage.is_fit and collapsed_column(problem, self.estimate.theta):
            budget = 0  # No more paths or steps make an estimate of that point.
        limit = max(budget, spent + budget / 2)
        return self.progress or Rounds(round_began=spent, work_limit=limit)


class Ready(Unit):
    sampling: Sampling


class Prepared(Findings):
    sampling: Sampling
    progress: Rounds


class Preparing(Sharded[InRounds, Ready, Prepared]):
    """A later round comes back for a second pilot alone, since paths have become costly."""

    name = "preparing"

    def units_at(self, given: AtEstimate) -> int:
        return super().units_at(given) * (given.effort is None)

    def run(self, given: InRounds, index: int, workspace: Workspace) -> Ready:
        workspace, sampling = self.part(given, index, workspace)
        method, traits = self.job.method, self.traits(given)
        paths, theta = sampling.paths, given.theta
        if given.progress is None:
            if not (self.is_fit or traits.is_separable):
                _, engine = feasible_start(workspace, sampling, method, [theta], self.seed(0))
                sampling = engine.sampling
            if method.lays_steps and traits.needs_grid:  # Afresh: its cuts suited the way here.
                purpose = goal_of(self.problem, self.is_fit).purpose
                stepping, _ = grid_for_fit(workspace, method, sampling.uncut, theta, purpose, True)
                sampling = replace(sampling, stepping=stepping)
            is_kept = traits.is_separable and not self.problem.model.has_gaussian_steps
            paths = 1 if traits.is_exact else method.paths or (paths if is_kept else FEWEST_PATHS)
        sampling = replace(sampling, paths=paths, is_rough=False)
        if not (traits.is_exact or index):
            sampling = self._piloted(workspace, sampling, theta, self.seed(1, paths))
            sampling = replace(sampling, paths=method.paths or sampling.paths)
            if self.problem.has_many_states and not (traits.is_separable or given.progress):
                sampling = self._sized(workspace, sampling, theta)
        return Ready(sampling=sampling)

    def _sized(self, workspace: Workspace, sampling: Sampling, theta: Floats) -> Sampling:
        """With many states, a climb on too few paths would only wander from a good start."""
        method, seed = self.job.method, self.seed(2)
        few = replace(sampling, paths=method.paths or _TRIAL_PATHS)
        trial = trial_of(engine_of(workspace, few, seed, reused=False), theta, _TRIALS, seed)
        affordable = budget_of(method) / (
            _PASSES * max(len(self.problem.free) * self.is_fit, 1) * trial.work
        )
        factor = max(min(trial.variance / _FIRST_VARIANCE, affordable, limits.PATHS / few.paths), 1)
        sized = replace(few, paths=method.paths or few.paths << int(math.log2(factor)))
        while sized.paths > few.paths and not fits_in_memory(self.design, self.problem, sized):
            sized = replace(sized, paths=sized.paths // 2)
        noise = math.sqrt(trial.variance * few.paths / sized.paths)
        is_fair = self.is_fit and (
            self.problem.has_many_parameters
            or is_a_fair_guide(engine_of(workspace, sized, seed), theta, noise)
        )
        return replace(sized, has_stand_in=is_fair)

    def _piloted(
        self, workspace: Workspace, sampling: Sampling, theta: Floats, seed: Seed
    ) -> Sampling:
        """A population's sampler is the one that suits its longest series."""
        if self.problem.population is None:
            return choose_sampler(workspace, sampling, theta, seed)
        longest = workspace.data.timeline.longest
        [own] = marginal_of(*workspace.of_series(longest, sampling), seed).centres(theta)
        best = choose_sampler(*workspace.pooled.of_series(longest, sampling), own, seed)
        return replace(best, stepping=sampling.stepping)

    def collect(self, given: InRounds, units: Iterable[Ready]) -> Prepared:
        units = list(units)
        stepping = self.joined(given, [unit.sampling.stepping for unit in units])
        began = given.usage.work + sum(unit.usage.work for unit in units)
        progress = given.begun(self).but(round_began=began)
        return Prepared(sampling=replace(units[0].sampling, stepping=stepping), progress=progress)
