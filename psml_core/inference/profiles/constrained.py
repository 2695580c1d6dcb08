"""Maximise the likelihood with one quantity held.

A parameter is simply fixed. A derived quantity is held by a quadratic cost: wherever the
maximum then lands, it is the best fit with that value, so it lies on the profile.
"""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from psml_core.arrays import Floats
from psml_core.engines.choose import engine_of
from psml_core.inference.coordinates import Coordinates
from psml_core.inference.estimate import ZeroLikelihoodError
from psml_core.inference.information import gradients
from psml_core.inference.maximum import refit
from psml_core.inference.profiles.points import Point
from psml_core.inference.profiles.scales import Scale
from psml_core.kernels.noise import Seed, child
from psml_core.kernels.workspace import Sampling, Workspace
from psml_core.problem.problem import Problem

# The cost's curvature, beside the profile's.
_STIFFNESS = 25.0
# A profile is followed to about a thousand times the estimate or the start, either way.
_FARTHEST = 7.0
# In the optimiser's coordinates.
_LONGEST_MOVE = 2.0


class ConstrainedFit:
    """The profile of `name`. `step` is about one standard error on its `scale`.

    `persistence` is as for `refit`.
    """

    def __init__(
        self,
        problem: Problem,
        space: Coordinates,
        name: str,
        theta: Floats,
        curvature: Floats,
        persistence: float = 1.0,
    ) -> None:
        self._problem, self.name, self._theta, self.curvature = problem, name, theta, curvature
        self._space, self.persistence = space, persistence
        row = problem.uncertain_names.index(name)
        self._column = row if row < len(problem.free) else None
        self.parameter = None if self._column is None else problem.parameters[problem.free[row]]
        slope = gradients(problem, space, theta)[row]
        along = np.linalg.solve(curvature + 0.1 * np.eye(len(slope)), slope)
        value, error = self._value(theta), math.sqrt(abs(slope @ along))
        self.is_usable = math.isfinite(value) and 0 < error < math.inf
        if not self.is_usable:
            return
        is_log = (
            self.parameter.is_positive and value > 0
            if self.parameter
            else self._keeps_its_sign(value)
        )
        self.scale = Scale(value, True) if is_log else Scale(max(abs(value), error))
        self.centre = self.scale.of(value)
        per_place = abs(value) if is_log else math.hypot(value, self.scale.unit)
        self.step, self._slope = min(error / per_place, 1.0), slope / per_place
        self._tangent = along / (self._slope @ along)

    def limit(self, side: int) -> float:
        """Return the farthest place to try, below (-1) or above (1)."""
        if (p := self.parameter) is None:
            return self.centre + side * _FARTHEST
        farthest = max(side * self.centre, side * self.scale.of(p.start)) + _FARTHEST
        return side * min(farthest, side * self.scale.of(p.upper if side > 0 else p.lower))

    def point(
        self,
        workspace: Workspace,
        sampling: Sampling,
        place: float,
        known: list[Point],
        seed: Seed,
        max_evaluations: int | None,
        step: float = math.inf,
    ) -> Point:
        """Return the best fit at `place`, climbing from what the `known` points suggest.

        `step` stiffens the constraint, where the profile is steeper than at its top.
        """
        engine = engine_of(workspace, sampling, child(seed, 0))
        theta = max(self.guesses(place, known), key=engine.at)
        return self.climb(workspace, sampling, place, theta, seed, max_evaluations, step)

    def climb(
        self,
        workspace: Workspace,
        sampling: Sampling,
        place: float,
        theta: Floats,
        seed: Seed,
        max_evaluations: int | None,
        step: float = math.inf,
    ) -> Point:
        """Return the best fit from `theta`, in which a held parameter has its value already."""
        converged, unclimbed, cost, curvature = True, None, None, self.curvature
        if self._column is None:
            stiffness = _STIFFNESS / min(step, self.step) ** 2
            curvature = curvature + stiffness * np.outer(self._slope, self._slope)
            cost = partial(self._cost, place, stiffness)
        else:
            held = [
                replace(p, fixed=p.fixed or p is self.parameter) for p in self._problem.parameters
            ]
            workspace = replace(workspace, data=replace(workspace.data, parameters=held))
            curvature = np.delete(np.delete(curvature, self._column, 0), self._column, 1)
        try:
            if workspace.data.free:
                best = refit(
                    workspace,
                    sampling,
                    theta,
                    curvature,
                    seed,
                    max_evaluations,
                    cost,
                    persistence=self.persistence,
                )
                theta, converged, unclimbed = best.theta, best.converged, best.unclimbed
        except ZeroLikelihoodError:
            converged = False
        value = self._value(theta)
        value = value if math.isfinite(value) else self.scale.back(place)
        return Point(
            asked=place, value=value, theta=theta.tolist(), converged=converged, unclimbed=unclimbed
        )

    def shortfall(self, point: Point) -> float:
        """Return how much lower the profile is where `point` was asked for than where it landed.

        There the profile's slope balances the cost's.
        """
        stiffness = _STIFFNESS / self.step**2 * (self._column is None)
        return 2 * self._cost(point.asked, stiffness, np.array(point.theta)) if stiffness else 0.0

    def guesses(self, place: float, known: list[Point]) -> list[Floats]:
        space, sound = self._space, [point for point in known if point.loglik is not None]
        nearest = sorted(sound, key=lambda point: abs(point.asked - place))[:2]
        places = [point.asked for point in nearest] + [self.centre]
        points = [space.of(np.array(point.theta)) for point in nearest] + [space.of(self._theta)]
        found = [*points[:2], points[0] + (place - places[0]) * self._tangent]
        if len(points) > 1 and places[0] != places[1]:
            share = (place - places[0]) / (places[1] - places[0])
            found.append(points[0] + share * (points[1] - points[0]))
        guesses = [space.moved(self._theta, space.clipped(x)) for x in found]
        if (p := self.parameter) is not None:
            for guess in guesses:
                guess[self._problem.parameters.index(p)] = min(
                    max(self.scale.back(place), p.lower), p.upper
                )
        return guesses

    def along_the_ridge(self, theta: Floats, errors: float) -> list[Floats]:
        """Return points so many standard errors either way in the least certain direction."""
        space, (sizes, axes) = self._space, np.linalg.eigh(self.curvature)
        move = axes[:, 0] * min(errors / math.sqrt(max(sizes[0], 1e-12)), _LONGEST_MOVE)
        points = (space.clipped(space.of(theta) + x) for x in (move, -move))
        return [space.moved(theta, point) for point in points]

    def _keeps_its_sign(self, value: float) -> bool:
        space, point = self._space, self._space.of(self._theta)
        moves = np.random.default_rng(0).normal(0, 2, (50, len(point)))
        thetas = (space.moved(self._theta, space.clipped(point + m)) for m in moves)
        return value != 0 and not any(self._value(theta) * np.sign(value) < 0 for theta in thetas)

    def _value(self, theta: Floats) -> float:
        value = self._problem.estimates(theta)[self.name]
        return math.nan if value is None else value

    def _cost(self, place: float, stiffness: float, theta: Floats) -> float:
        miss = self.scale.of(self._value(theta)) - place
        return stiffness * miss * miss / 2 if math.isfinite(miss) else math.inf
