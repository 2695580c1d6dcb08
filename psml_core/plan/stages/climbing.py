"""Climb to the maximum. Usually one unit does it all.

A population of several shards takes one round of Newton's method at a time, with a unit for each
shard. A long series is climbed twice, and the estimate is the mean of the two ends.
"""

import math
from collections.abc import Iterable

import numpy as np

from psml_core.arrays import Floats
from psml_core.engines.choose import engine_of
from psml_core.inference.estimate import Estimate
from psml_core.inference.long_series.climb import climb
from psml_core.inference.maximum import refit, with_whole_numbers
from psml_core.inference.optimize.newton import Ascent, Newton, Precision
from psml_core.inference.optimize.objective import Objective
from psml_core.inference.starts import LocalOptimum
from psml_core.inference.zero import refuse_zero
from psml_core.kernels.workspace import Workspace
from psml_core.plan.stages.base import AtEstimate, Findings, Matrix
from psml_core.plan.stages.preparing import InRounds, Rounds
from psml_core.plan.stages.shards import Sharded, SharedQuadratic, added
from psml_core.plan.units import Unit


class Climb(Unit):
    theta: list[float]
    converged: bool
    curvature: Matrix
    # How many standard errors the last differences spanned.
    reach: float = 0.0

    @classmethod
    def at(cls, theta: Floats, converged: bool, curvature: Floats) -> "Climb":
        return cls(theta=theta.tolist(), converged=converged, curvature=curvature.tolist())


class OnTheWay(InRounds):
    ascent: Ascent | None = None
    optima: list[LocalOptimum] = []


class Climbed(Findings):
    estimate: Estimate
    curvature: Matrix
    progress: Rounds
    ascent: Ascent | None = None
    climbs: list[Climb] = []


class Climbing(Sharded[OnTheWay, Climb | SharedQuadratic, Climbed]):
    name = "climbing"

    def units_at(self, given: AtEstimate) -> int:
        return given.effort.units(3) if given.effort else super().units_at(given)

    def work(self, given: AtEstimate) -> float:
        return given.effort.by_stage()[3] if given.effort else 0

    def fits(self) -> float:
        return 1

    def run(self, given: OnTheWay, index: int, workspace: Workspace) -> Climb | SharedQuadratic:
        method, sampling, theta = self.job.method, given.sampling, given.theta
        if given.effort is not None:
            known, work = np.array(given.optima[0].information), given.effort.climbs[-1]
            end = climb(
                workspace, sampling, theta, known, work, True, self.seed(index), method.paths
            )
            return Climb.at(end.theta, end.converged, end.information).but(reach=end.reach)
        if len(self.shards(given)) > 1:
            return self._measure_shard(given, index, workspace)
        guess, most = given.curvature_guess, method.max_evaluations
        is_close = guess is not None and given.estimate.converged
        best = refit(workspace, sampling, theta, guess, self.seed(), most, is_close=is_close)
        return Climb.at(
            with_whole_numbers(self.problem, best.theta), best.converged, best.curvature
        )

    def _measure_shard(self, given: OnTheWay, index: int, workspace: Workspace) -> SharedQuadratic:
        newton, ascent = self._newton(given)
        engine = engine_of(*self.part(given, index, workspace), self.seed())
        objective = Objective(engine, self.space(given), given.theta)
        found = newton.precision.measure(objective, ascent.trial, ascent.curvature)
        if found.value == -math.inf and ascent.point is None:
            refuse_zero(engine, given.theta)
        return SharedQuadratic.of(found)

    def _newton(self, given: OnTheWay) -> tuple[Newton, Ascent]:
        precision, space = Precision.of(self.traits(given), self.problem), self.space(given)
        newton = Newton(self.problem, space, precision, self.job.method.max_evaluations)
        return newton, given.ascent or newton.begin(space.of(given.theta), given.curvature_guess)

    def collect(self, given: OnTheWay, units: Iterable[Climb | SharedQuadratic]) -> Climbed:
        units, space, progress = list(units), self.space(given), given.begun(self)
        if ends := [unit for unit in units if isinstance(unit, Climb)]:
            point = np.mean([space.of(np.array(end.theta)) for end in ends], axis=0)
            theta = space.moved(given.theta, point).tolist() if ends[1:] else ends[0].theta
            estimate = Estimate(theta=theta, converged=any(end.converged for end in ends))
            curvature = np.mean([end.curvature for end in ends], axis=0).tolist()
            return Climbed(estimate=estimate, curvature=curvature, progress=progress, climbs=ends)
        newton, ascent = self._newton(given)
        shards = [unit for unit in units if isinstance(unit, SharedQuadratic)]
        newton.advance(ascent, added(shards, len(space.places)))
        theta = space.moved(given.theta, ascent.trial).tolist()
        estimate = Estimate(theta=theta, converged=ascent.converged)
        found = Climbed(estimate=estimate, curvature=ascent.curvature.tolist(), progress=progress)
        return found if ascent.is_over else found.but(ascent=ascent, back_to=self.name)
