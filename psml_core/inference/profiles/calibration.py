"""A profile's cutoffs from simulation, for data too few for χ² to hold.

A value belongs in the interval if data simulated at the best fit with that value often have as
large a likelihood ratio as the real data do. That law changes slowly with the value, so it is
found once for each end, where χ² puts that end.
"""

import math

import numpy as np

from psml_core.arrays import Floats
from psml_core.results.records import Profile

# A side that never falls by this share of χ²'s cutoff is open by any calibration.
_HOPELESS = 0.25
_NEARLY_LEVEL = 0.95


def fewest_replicates(level: float) -> int:
    return math.ceil(level / (1 - level) - 1e-9)


def value_to_test(profile: Profile, side: int) -> float | None:
    """Return the plain interval's end or, on an open side, where the profile levels off."""
    if profile.maximum is None or profile.cutoff is None:
        return None
    table = np.array([profile.value, profile.smoothed], dtype=float)
    values, heights = table[:, ~np.isnan(table[1])][:, ::side]
    top = int(heights.argmax())
    falls = np.maximum.accumulate(profile.maximum - heights[top:]).clip(0)
    if falls[-1] < _HOPELESS * profile.cutoff:
        return None
    fall = min(profile.cutoff, _NEARLY_LEVEL * falls[-1])
    return float(np.interp(math.sqrt(fall), np.sqrt(falls), values[top:]))


def cutoff_of(ratios: Floats, level: float) -> tuple[float, float]:
    """Return the cutoff and its Monte Carlo error.

    The real data's ratio is equally likely to take any rank.
    """
    spread = math.sqrt(level * (1 - level) / len(ratios))
    levels = np.clip([level - spread, level, level + spread], 0, 1)
    low, cutoff, high = np.quantile(ratios, levels, method="weibull")
    # The largest ratio caps `high`, so each side's error stands in for the other's.
    return float(cutoff), float(max(cutoff - low, high - cutoff))
