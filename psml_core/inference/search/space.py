"""The space that a search moves in.

Far from its bounds a parameter is on the log or logit scale. Near one it is linear, and a walk is
reflected there: on a plain log scale a weakly informed parameter drifts towards zero, where the
surface is flat and nothing brings it back.
"""

import math
from copy import copy

import numpy as np

from psml_core.arrays import Floats
from psml_core.codegen.expr import Expr, evaluate, exp, maximum, minimum, symbol
from psml_core.codegen.matrix import Vector
from psml_core.inference.optimize.coordinates import make_coordinates
from psml_core.model.parameters import Parameter
from psml_core.problem.problem import Problem

# The linear part, as a share of the way from a bound to the far end of the range.
_LINEAR_SHARE = 1 / 30
# Without a range, that of a start is taken to be this many times as far.
_SPREAD = 3.0
_FARTHEST = 40.0


class SearchSpace:
    """Its coordinates are those of the problem's estimated parameters."""

    def __init__(self, problem: Problem, theta: Floats) -> None:
        self._free, self._theta = problem.free, theta
        self._coordinates = make_coordinates(problem.parameters)
        self._ranges = [problem.parameters[i].range for i in problem.free]
        self._axes = [_Axis(problem.parameters[i]) for i in problem.free]
        self.lower, self.upper = np.array([axis.box for axis in self._axes]).T
        self._formulas = [axis.value(symbol(i)) for i, axis in enumerate(self._axes)]

    def near_ranges(self, margin: float) -> "SearchSpace":
        """With a box that goes only this far beyond each parameter's range."""
        found, ends = copy(self), np.array([self.lower, self.upper])
        for i, (axis, given) in enumerate(zip(self._axes, self._ranges, strict=True)):
            if given is not None:
                ends[:, i] = axis.place(given[0]) - margin, axis.place(given[1]) + margin
        found.lower, found.upper = ends.clip(self.lower, self.upper)
        return found

    def of(self, theta: Floats) -> Floats:
        return np.array(
            [axis.place(theta[i]) for axis, i in zip(self._axes, self._free, strict=True)]
        )

    def thetas(self, points: Floats) -> Floats:
        """All the parameters, at one point or at each of several."""
        found = np.tile(self._theta, (*points.shape[:-1], 1))
        values = evaluate(self._formulas, dict(enumerate(points.clip(self.lower, self.upper).T)))
        found[..., self._free] = np.transpose(values)
        return found

    def to_coordinates(self, point: Floats) -> Floats:
        """The slope of each of the optimisers' coordinates by this space's own."""
        sides = np.clip([point + 1e-6, point - 1e-6], self.lower + 1e-7, self.upper - 1e-7)
        high, low = (self._coordinates.of(theta) for theta in self.thetas(sides))
        return np.asarray(np.maximum((high - low) / (sides[0] - sides[1]), 1e-12))

    def placed(self, coordinates: Vector) -> tuple[Vector, Vector]:
        """For a kernel: those reflected into their box, and the parameters there."""
        pairs = zip(coordinates, self.lower.tolist(), self.upper.tolist(), strict=True)
        inside = [_reflected(-_reflected(-x, -high), low) for x, low, high in pairs]
        return inside, [axis.value(x) for axis, x in zip(self._axes, inside, strict=True)]


def _reflected(x: Expr, low: float) -> Expr:
    return low + abs(x - low) if low > -_FARTHEST else x


class _Axis:
    def __init__(self, p: Parameter) -> None:
        self._lower, self._upper = p.lower, p.upper
        size = abs(p.start) or 1
        low, high = p.range or (
            p.upper - _SPREAD * (p.upper - p.start or size)
            if p.upper < math.inf
            else p.start - size,
            p.lower + _SPREAD * (p.start - p.lower or size)
            if p.lower > -math.inf
            else p.start + size,
        )
        # The poles of the log or the logit, a little outside the bounds.
        self._below = p.lower - _LINEAR_SHARE * (min(high, p.upper) - p.lower)
        self._above = p.upper + _LINEAR_SHARE * (p.upper - max(low, p.lower))
        self._centre, self._unit = p.start, (high - low) / 4
        is_unbounded = (p.lower, p.upper) == (-math.inf, math.inf)
        self.box = (
            (-math.inf, math.inf)
            if is_unbounded
            else (self._edge(p.lower, -1), self._edge(p.upper, 1))
        )

    def _edge(self, bound: float, side: int) -> float:
        return self.place(bound) if math.isfinite(bound) else side * _FARTHEST

    def place(self, value: float) -> float:
        logs = [
            math.log(distance / self._unit) if distance < math.inf else None
            for distance in (value - self._below, self._above - value)
        ]
        if logs == [None, None]:
            return (value - self._centre) / self._unit
        return (logs[0] or 0) - (logs[1] or 0)

    def value(self, x: Expr) -> Expr:
        below, above = self._below, self._above
        if math.isfinite(below) and math.isfinite(above):
            found = below + (above - below) / (1 + exp(-x))
        elif math.isfinite(below):
            found = below + self._unit * exp(x)
        elif math.isfinite(above):
            found = above - self._unit * exp(-x)
        else:
            return self._centre + self._unit * x
        return minimum(maximum(found, self._lower), self._upper)
