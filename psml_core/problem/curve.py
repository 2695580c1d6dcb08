"""A column as a function of time."""

from dataclasses import dataclass

import numpy as np

from psml_core.arrays import Floats, Instants, Integers
from psml_core.problem.timeline import instants

# Times are written with limited digits, so a table that stops this near an end still covers it.
_SLACK = 1e-6


@dataclass(frozen=True)
class Curve:
    """`knots` are in order. The data's series i is their series `series[i]`."""

    knots: Instants
    values: Floats
    series: Integers
    is_linear: bool
    # The value after a series' last knot.
    beyond: float = np.nan

    def at(self, series: Integers, time: Floats) -> Floats:
        """NaN outside the knots."""
        if not len(self.knots):
            return np.full(len(time), self.beyond)
        own, times = self.series[series], self.knots.imag
        first = np.searchsorted(self.knots.real, own)
        last = np.searchsorted(self.knots.real, own, "right") - 1
        is_absent, first, last = last < first, first.clip(max=len(times) - 1), last.clip(0)
        slack = _SLACK * (times[last] - times[first]) / np.maximum(last - first, 1)
        before = (np.searchsorted(self.knots, instants(own, time + slack), "right") - 1).clip(
            first, last
        )
        after, found = np.minimum(before + 1, last), self.values[before]
        if self.is_linear:
            width = np.where(after > before, times[after] - times[before], np.inf)
            found = found + (time - times[before]) / width * (self.values[after] - found)
        found = np.where(time < times[first] - slack, np.nan, found)
        return np.where(is_absent | (time > times[last] + slack), self.beyond, found)

    def breaks(self) -> "Curve":
        """With only the knots at which it jumps or bends."""
        kept = (np.diff(self.values, prepend=np.nan) != 0) | self.is_linear
        kept |= np.diff(self.knots.real, append=-1) != 0
        return Curve(self.knots[kept], self.values[kept], self.series, self.is_linear)

    def ranges(self, starts: Floats, ends: Floats) -> tuple[Integers, Integers]:
        """By the data's series: the first knot after `starts`, and how many precede `ends`."""
        first = np.searchsorted(self.knots, instants(self.series, starts), "right")
        stop = np.searchsorted(self.knots, instants(self.series, ends))
        return first, np.maximum(stop - first, 0)


def spread_out(firsts: Integers, counts: Integers) -> tuple[Integers, Integers]:
    """For runs of `counts` numbers from `firsts`: each number's run, and the number."""
    runs = np.repeat(np.arange(len(counts)), counts)
    return runs, np.arange(len(runs)) + (firsts - np.cumsum(counts) + counts)[runs]
