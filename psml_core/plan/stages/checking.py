"""Measure what the paths, the steps and the rule cost in accuracy.

Where psml may choose them and they fall short, this sends the job back to climb with more.
"""

import operator
from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property, partial, reduce

import numpy as np

from psml_core import limits
from psml_core.engines.choose import engine_of
from psml_core.engines.particles.pilot import trial_of
from psml_core.inference.accuracy import (
    Accuracy,
    MeasuredErrors,
    Repeated,
    accuracy_of,
    repeat,
    slopes_at,
    value_at,
)
from psml_core.inference.estimate import Estimate
from psml_core.inference.long_series.effort import FEWEST_SCORING_PATHS, UNIT_PATHS
from psml_core.inference.optimize.curvature import axes_of, covariance_of, measured_curvature
from psml_core.inference.optimize.objective import Objective
from psml_core.inference.rough_fit import sample_of
from psml_core.inference.steps.control import amount, grid_for_fit, stated, step_warnings
from psml_core.inference.tuning import (
    MOST_ROUNDS,
    RULE_AIM,
    SECOND_PILOT,
    Goal,
    goal_of,
    improved,
    shortfalls,
)
from psml_core.inference.zero import require_positive
from psml_core.kernels.layout.error import HUGE, StepError, worst
from psml_core.kernels.memory import fits_in_memory
from psml_core.kernels.noise import Seed, child
from psml_core.kernels.workspace import Sampling, Workspace
from psml_core.plan.stages.base import AtEstimate, Findings, Matrix
from psml_core.plan.stages.climbing import Climbing
from psml_core.plan.stages.preparing import InRounds, Preparing, Rounds
from psml_core.plan.stages.shards import Sharded
from psml_core.plan.units import Unit
from psml_core.results import catalogue
from psml_core.results.catalogue import Notice

# In standard errors. A bias of this size takes a 95% interval's coverage to 94%.
_MATTERS = 0.3
# For a long series: the variance of one reported repeat that is aimed for, and how many trials
# with what share of the most paths find it.
_REPEAT_VARIANCE, _TRIALS, _TRIAL_SHARE = 0.04, 6, 1 / 24


class Check(Unit):
    """What one shard measured. `sampling` has any cuts that the estimates call for."""

    sampling: Sampling
    step_error: StepError
    repeated: Repeated | None = None
    curvature: Matrix | None = None
    axes: Matrix = []


class Checked(Findings):
    sampling: Sampling
    estimate: Estimate
    progress: Rounds
    curvature: Matrix | None
    errors: MeasuredErrors = MeasuredErrors()
    # The Monte Carlo covariance of the estimate, in coordinates.
    scatter: Matrix | None = None


class Checking(Sharded[InRounds, Check, Checked]):
    name = "review"

    @cached_property
    def _goal(self) -> Goal:
        return goal_of(self.problem, self.is_fit)

    def run(self, given: InRounds, index: int, workspace: Workspace) -> Check:
        workspace, sampling = self.part(given, index, workspace)
        theta, seed, purpose = given.theta, self._seed(given), self._goal.purpose
        _, error = grid_for_fit(workspace, self.job.method, sampling, theta, purpose, False)
        found = Check(sampling=sampling, step_error=replace(error, size=min(error.size, HUGE)))
        if given.effort is not None:
            return found.but(sampling=self._sized(workspace, given))
        if not self._needs_repeats(sampling):
            return found
        if not self.is_fit:
            return found.but(repeated=repeat(workspace, sampling, value_at(theta), seed))
        space, curvature = self.space(given), given.curvature_guess
        if curvature is None:
            objective = Objective(engine_of(workspace, sampling, child(seed, 2)), space, theta)
            axes, curvature = measured_curvature(objective, space.of(theta), None)
        else:
            axes = axes_of(space, space.of(theta), curvature)
        found = found.but(
            sampling=self._cut_again(workspace, given, sampling, error),
            repeated=repeat(workspace, sampling, slopes_at(space, theta, axes, curvature), seed),
        )
        return found if index else found.but(curvature=curvature.tolist(), axes=axes.tolist())

    def check_start(self, given: InRounds, workspace: Workspace) -> None:
        part = workspace.of_series(sample_of(self.problem), given.sampling)
        require_positive(engine_of(*part, self.seed(), reused=False), given.theta)

    def _seed(self, given: InRounds) -> Seed:
        return self.seed(given.progress.number) if given.progress else self.seed()

    def _needs_repeats(self, sampling: Sampling) -> bool:
        """A named sampler's log-likelihood has repeats of its own."""
        if self.job.method.is_auto or self.problem.population is not None:
            return True
        finest = sampling.refined(4)
        return self.is_fit and fits_in_memory(self.design, self.problem, finest)

    def _cut_again(
        self, workspace: Workspace, given: InRounds, sampling: Sampling, error: StepError
    ) -> Sampling:
        """Cut for the maximum, and for two standard errors either way in what moves a pulse."""
        method, goal, traits = self.job.method, self._goal, self.traits(given)
        if (
            not (method.lays_steps and traits.needs_grid)
            or traits.is_separable
            or sampling.stepping.is_euler
        ):
            return sampling
        space = self.space(given)
        quadrature = self.design.tabulation(sampling.stepping.doublings or 0).quadrature
        errors = np.sqrt(np.abs(np.diag(covariance_of(space, np.array(given.curvature)))))
        is_moving = np.isin(space.places, quadrature.moved_by + self.problem.moves_events)
        moves = np.diag(np.minimum(2 * errors, 0.5))[is_moving]
        points = space.clipped(space.of(given.theta) + np.vstack([-moves, moves]))
        around = list(space.thetas(given.theta, points))
        for theta in [given.theta, *around] if error.size > goal.euler_bias else around:
            lay = partial(grid_for_fit, workspace, method, sampling, theta, goal.purpose)
            if lay(False)[1].size > goal.euler_bias:
                sampling = replace(sampling, stepping=lay(True)[0])
        return sampling

    def _sized(self, workspace: Workspace, given: AtEstimate) -> Sampling:
        """Return a long series' sampling with the paths that its reported repeats need."""
        effort, sampling = given.planned, given.sampling
        if self.job.method.paths:
            return replace(sampling, paths=self.job.method.paths)
        most = np.clip(UNIT_PATHS * effort.repeat / effort.unit, FEWEST_SCORING_PATHS, limits.PATHS)
        few = replace(sampling, paths=max(int(most * _TRIAL_SHARE), 8))
        engine = engine_of(workspace, few, self.seed(), reused=False)
        variance = trial_of(engine, given.theta, _TRIALS, self.seed()).variance
        paths = np.clip(variance * few.paths / _REPEAT_VARIANCE, min(most, UNIT_PATHS), most)
        sampling = replace(sampling, paths=int(paths))
        while not fits_in_memory(self.design, self.problem, sampling):
            sampling = replace(sampling, paths=sampling.paths // 2)
        return sampling

    def collect(self, given: InRounds, units: Iterable[Check]) -> Checked:
        units, method, purpose = list(units), self.job.method, self._goal.purpose
        first, steps = units[0], worst([unit.step_error for unit in units])
        found = Checked(
            sampling=given.sampling,
            estimate=given.estimate,
            progress=given.begun(self),
            curvature=first.curvature or given.curvature,
        )
        if first.repeated is None:
            errors = MeasuredErrors(euler_bias=stated(steps))
            warnings = list(step_warnings(method, purpose, steps))
            return found.but(sampling=first.sampling, errors=errors, warnings=warnings)
        repeated = reduce(operator.add, (unit.repeated for unit in units if unit.repeated))
        accuracy = accuracy_of(self.problem, given.sampling.stepping, repeated, self.is_fit)
        axes = np.array(first.axes)
        if not (method.is_auto or self.problem.population):
            # A penalty moves the estimate too, but that is no Monte Carlo error.
            if self.design.has_hidden_states and not given.estimate.penalty:
                accuracy = accuracy.from_a_bump()
        elif self.is_fit and (averaged := accuracy.averaged()):
            space, accuracy = self.space(given), averaged
            theta = space.moved(given.theta, space.of(given.theta) + axes @ accuracy.mean)
            found = found.but(estimate=given.estimate.model_copy(update={"theta": theta.tolist()}))
        if again := self._another_round(given, units, found, accuracy):
            return again
        judge = self._short_of_aims if method.is_auto else self._of_named_sampler
        errors, warnings = judge(accuracy, steps)
        if accuracy.rule_error > max(5 * RULE_AIM, self._goal.euler_bias):
            size = amount(accuracy.rule_error, purpose.unit)
            entry = (
                catalogue.ROUGH_GRID if self.traits(given).has_nodes else catalogue.ROUGH_INTEGRAL
            )
            warnings.append(entry(subject=purpose.subject, size=size))
        scatter = accuracy.scatter(axes) if self.is_fit else None
        return found.but(errors=errors, scatter=scatter, warnings=warnings)

    def _another_round(
        self, given: InRounds, units: list[Check], found: Checked, accuracy: Accuracy
    ) -> Checked | None:
        """Send the job back with more of what falls short, if the budget allows."""
        progress, sampling = found.progress, given.sampling
        spent = given.usage.work + sum(unit.usage.work for unit in units)
        affordable = (progress.work_limit - spent) / max(spent - progress.round_began, 1)
        laid = self.joined(given, [unit.sampling.stepping for unit in units])
        whole = Workspace(self.design, self.problem)
        wanted = improved(whole, self.job.method, sampling, laid, accuracy, self._goal, affordable)
        if wanted == sampling or progress.number + 1 >= MOST_ROUNDS:
            return None
        back_to = Climbing.name if self.is_fit else self.name
        back_to = Preparing.name if sampling.paths < SECOND_PILOT <= wanted.paths else back_to
        progress = progress.but(number=progress.number + 1, round_began=spent)
        return found.but(sampling=wanted, progress=progress, back_to=back_to)

    def _short_of_aims(
        self, accuracy: Accuracy, steps: StepError
    ) -> tuple[MeasuredErrors, list[Notice]]:
        method, goal = self.job.method, self._goal
        if method.lays_steps or steps.size > goal.purpose.serious_for_euler:
            accuracy = replace(accuracy, euler_bias=max(accuracy.euler_bias, steps.size))
        steps, errors = replace(steps, size=accuracy.euler_bias), accuracy.reported()
        warnings = list(shortfalls(method, accuracy.monte_carlo_error, goal, steps))
        return replace(errors, euler_bias=errors.euler_bias and stated(steps)), warnings

    def _of_named_sampler(
        self, accuracy: Accuracy, steps: StepError
    ) -> tuple[MeasuredErrors, list[Notice]]:
        """Refining the chain measures its bias. The moments' error bounds it, if that is fooled."""
        errors = accuracy.reported()
        warnings = list(step_warnings(self.job.method, self._goal.purpose, steps))
        bias = errors.euler_bias or 0
        is_fooled = bias <= _MATTERS < steps.size
        if warnings or is_fooled:
            errors = replace(errors, euler_bias=stated(replace(steps, size=max(bias, steps.size))))
        if self.is_fit and (bias > _MATTERS or (is_fooled and not warnings)):
            warnings.insert(0, catalogue.EULER_BIAS(error=steps.size if is_fooled else bias))
        if self.is_fit and (errors.monte_carlo_error or 0) > _MATTERS:
            warnings.insert(0, catalogue.MONTE_CARLO_ERROR(error=errors.monte_carlo_error))
        return errors, warnings
