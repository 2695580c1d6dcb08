"""The coordinates in which every fit starts, climbs and measures its errors.

A positive parameter moves on the log scale. Any other, and a random parameter's sd, moves on the
asinh scale, which is linear within a unit and logarithmic beyond. So 0 is the start, 1 is a large
move, a fixed ratio between parameters is a straight line, and the units of the data do not matter.
Bounds stay boxes, so that an estimate can reach one.

A noisy climb is partly a random walk. On a log scale that lets a weakly informed parameter drift
towards zero, where the surface is flat and nothing brings it back. So for such a climb every
parameter has the asinh scale, centred on its bound.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from psml_core.arrays import Flags, Floats, Integers
from psml_core.codegen.call import bound, compiled
from psml_core.codegen.expr import exp, maximum, minimum
from psml_core.codegen.matrix import Vector
from psml_core.model.parameters import Parameter

# e^±50 times the start counts as having reached zero or infinity.
_REACH = 50.0
# For a walk: the linear part beside a bound, as a share of the way to the far end of the range.
_LINEAR_SHARE = 1 / 30
# Without a range, its far end is taken to be this many times as far from the bound as the start.
_SPREAD = 3.0


class Coordinates(NamedTuple):
    """Argument `places[i]` is unit exp(x), or else origin + unit sinh(offset + x).

    `lower` and `upper` bound x, and `lowest_value` and `highest_value` the argument itself.
    """

    places: Integers
    logarithmic: Flags
    origin: Floats
    unit: Floats
    offset: Floats
    lower: Floats
    upper: Floats
    lowest_value: Floats
    highest_value: Floats

    def of(self, arguments: Floats) -> Floats:
        """Return the point at which the likelihood has these arguments."""
        ratios = (arguments[self.places] - self.origin) / self.unit
        with np.errstate(all="ignore"):
            point = np.where(self.logarithmic, np.log(ratios), np.arcsinh(ratios) - self.offset)
        return self.clipped(point)

    def clipped(self, points: Floats) -> Floats:
        return np.asarray(np.minimum(np.maximum(points, self.lower), self.upper))

    def values(self, columns: Integers | slice, points: Floats) -> Floats:
        """Return the arguments that the coordinates number `columns` stand for at `points`."""
        ratios = np.where(
            self.logarithmic[columns], np.exp(points), np.sinh(self.offset[columns] + points)
        )
        found = self.origin[columns] + self.unit[columns] * ratios
        return np.asarray(
            np.minimum(np.maximum(found, self.lowest_value[columns]), self.highest_value[columns])
        )

    def thetas(self, theta: Floats, points: Floats) -> Floats:
        """Return a copy of `theta` for each row of `points`, moved to that point."""
        found = theta[None].repeat(len(points), axis=0)
        found[:, self.places] = self.values(slice(None), points)
        return found

    def in_kernel(self, point: Vector) -> tuple[Vector, Vector]:
        """Return formulas for the point reflected into its box, and for the arguments there."""
        inside, values = [], []
        for x, (_, is_log, origin, unit, offset, low, high, least, most) in zip(
            point, zip(*self, strict=True), strict=True
        ):
            inside.append(x := abs(float(high) - abs(x - high) - low) + low)
            ratio = exp(x) if is_log else (exp(x + offset) - 1 / exp(x + offset)) / 2
            values.append(minimum(maximum(ratio * unit + origin, least), most))
        return inside, values

    def moved(self, arguments: Floats, point: Floats) -> Floats:
        """Return a copy of `arguments` with the coordinates set to `point`."""
        found = arguments.copy()
        bound(write_arguments, self, found, found)(self, np.ascontiguousarray(point), found)
        return found


def make_coordinates(
    parameters: Sequence[Parameter], rho: Parameter | None = None, walks: bool = False
) -> Coordinates:
    axis = _walking_axis if walks else _axis
    rows = [(i, *axis(p)) for i, p in enumerate(parameters) if not p.fixed]
    if rho is not None and not rho.fixed:
        rows.append((len(parameters), *_signed_axis(rho, 0.5)))
    places, logarithmic, *numbers = zip(*rows, strict=True)
    return Coordinates(
        np.array(places, dtype=np.int64),
        np.array(logarithmic, dtype=bool),
        *(np.array(column, dtype=float) for column in numbers),
    )


def _axis(p: Parameter) -> tuple[float, ...]:
    if not p.is_positive:
        return _signed_axis(p, abs(p.start) or min(1.0, p.upper - p.lower))
    lower = math.log(max(p.lower / p.start, math.exp(-_REACH)))
    upper = math.log(min(p.upper / p.start, math.exp(_REACH)))
    return True, 0.0, p.start, 0.0, lower, upper, p.lower, p.upper


def _walking_axis(p: Parameter) -> tuple[float, ...]:
    size = abs(p.start) or 1.0
    if math.isfinite(p.lower):
        far = p.range[1] if p.range else p.lower + _SPREAD * (p.start - p.lower or size)
        return _signed_axis(p, _LINEAR_SHARE * (min(far, p.upper) - p.lower), p.lower)
    if math.isfinite(p.upper):
        far = p.range[0] if p.range else p.upper - _SPREAD * (p.upper - p.start or size)
        return _signed_axis(p, _LINEAR_SHARE * (p.upper - far), p.upper)
    return _signed_axis(p, (p.range[1] - p.range[0]) / 4 if p.range else size / 2, p.start)


def _signed_axis(p: Parameter, unit: float, origin: float = 0.0) -> tuple[float, ...]:
    offset = math.asinh((p.start - origin) / unit)
    lower, upper = (math.asinh((edge - origin) / unit) - offset for edge in (p.lower, p.upper))
    return False, origin, unit, offset, max(lower, -_REACH), min(upper, _REACH), p.lower, p.upper


@compiled
def write_arguments(coordinates: Coordinates, point: Floats, arguments: Floats) -> None:
    _, logarithmic, origin, unit, offset, lower, upper, lowest, highest = coordinates
    for i in range(len(point)):
        x = point[i]
        value = origin[i] + unit[i] * (math.exp(x) if logarithmic[i] else math.sinh(offset[i] + x))
        if x >= upper[i] and upper[i] < _REACH:
            value = highest[i]
        elif x <= lower[i] and lower[i] > 1 - _REACH:
            value = lowest[i]
        arguments[coordinates.places[i]] = min(max(value, lowest[i]), highest[i])
