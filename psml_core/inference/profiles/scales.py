"""Scales on which a profile is nearer to a parabola than it is in the quantity itself."""

from dataclasses import dataclass, replace

import numpy as np

# The bend may stretch the shorter side's end at most this many times.
_MOST_STRETCH = 200.0


@dataclass(frozen=True)
class Scale:
    """The asinh of value / unit, which is linear within the unit; or its log, if `logarithmic`.

    A negative unit is for the log of a negative quantity. With a `bend`, places are then measured
    from `centre`, and a positive bend draws in those above it.
    """

    unit: float
    logarithmic: bool = False
    centre: float = 0.0
    bend: float = 0.0

    def of(self, value: float) -> float:
        ratio = np.float64(value) / self.unit
        place = np.sign(self.unit) * np.log(ratio) if self.logarithmic else np.arcsinh(ratio)
        return float(
            np.log1p(self.bend * (place - self.centre)) / self.bend if self.bend else place
        )

    def back(self, place: float) -> float:
        if self.bend:
            place = self.centre + np.expm1(self.bend * place) / self.bend
        ratio = np.exp(np.sign(self.unit) * place) if self.logarithmic else np.sinh(place)
        return float(self.unit * ratio)

    def balanced(self, low: float, top: float, high: float, ratio: float) -> "Scale":
        """Return a scale on which `high` is `ratio` times as far from `top` as `low` is."""
        centre = self.of(top)
        below, above = centre - self.of(low), self.of(high) - centre
        if not (0 < below < np.inf and 0 < above < np.inf):
            return self
        least, most = (1 / _MOST_STRETCH - 1) / above, (1 - 1 / _MOST_STRETCH) / below
        for _ in range(30):
            bend = (least + most) / 2 or most / 1e6
            is_enough = np.log1p(bend * above) / -np.log1p(-bend * below) < ratio
            least, most = (least, bend) if is_enough else (bend, most)
        return replace(self, centre=centre, bend=bend)
