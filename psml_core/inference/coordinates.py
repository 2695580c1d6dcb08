"""The space that optimisers move in.

A positive parameter moves on the log scale, any other in units of its starting size; so 0 is the
start, 1 is a large move, and the units of the data do not matter. Bounds stay boxes, so that an
estimate can reach one.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from psml_core.arrays import Flags, Floats, Integers
from psml_core.codegen.call import compiled
from psml_core.model.parameters import Parameter

# e^±50 times the start counts as having reached zero or infinity.
_LOG_REACH = 50.0


class Coordinates(NamedTuple):
    """Coordinate i is the likelihood's argument `places[i]`."""

    places: Integers
    logarithmic: Flags
    origin: Floats
    unit: Floats
    lower: Floats
    upper: Floats
    lowest_value: Floats
    highest_value: Floats

    def of(self, arguments: Floats) -> Floats:
        values = arguments[self.places]
        with np.errstate(all="ignore"):
            logs = np.log(values / self.origin)
        point = np.where(self.logarithmic, logs, (values - self.origin) / self.unit)
        return np.asarray(np.clip(point, self.lower, self.upper))

    def slopes(self, arguments: Floats) -> Floats:
        """The change of each parameter for a unit change of its coordinate."""
        return np.where(self.logarithmic, arguments[self.places], self.unit)


def make_coordinates(parameters: Sequence[Parameter], rho: Parameter | None = None) -> Coordinates:
    rows = [_axis(i, p) for i, p in enumerate(parameters) if not p.fixed]
    if rho is not None and not rho.fixed:
        rows.append(_linear_axis(len(parameters), rho, 0.5))
    places, logarithmic, *numbers = zip(*rows, strict=True)
    return Coordinates(
        np.array(places, dtype=np.int64),
        np.array(logarithmic, dtype=bool),
        *(np.array(column, dtype=float) for column in numbers),
    )


def _axis(place: int, p: Parameter) -> tuple[float, ...]:
    if p.lower < 0 or p.start == 0:
        return _linear_axis(place, p, min(abs(p.start) or 1.0, p.upper - p.lower))
    lower = max(math.log(p.lower / p.start), -_LOG_REACH) if p.lower else -_LOG_REACH
    upper = min(math.log(p.upper / p.start), _LOG_REACH)
    return place, True, p.start, 1.0, lower, upper, p.lower, p.upper


def _linear_axis(place: int, p: Parameter, unit: float) -> tuple[float, ...]:
    lower, upper = (p.lower - p.start) / unit, (p.upper - p.start) / unit
    return place, False, p.start, unit, lower, upper, p.lower, p.upper


@compiled
def write_arguments(coordinates: Coordinates, point: Floats, arguments: Floats) -> None:
    for i in range(len(point)):
        if coordinates.logarithmic[i]:
            value = coordinates.origin[i] * math.exp(point[i])
        else:
            value = coordinates.origin[i] + coordinates.unit[i] * point[i]
        value = min(max(value, coordinates.lowest_value[i]), coordinates.highest_value[i])
        arguments[coordinates.places[i]] = value
