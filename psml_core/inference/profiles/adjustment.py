"""An interval from noisy profile points: Ionides, Breto, Park, Smith & King (2017).

The points are smoothed by local quadratic regression. A quadratic -a x² + b x at the top gives the
Monte Carlo variance of the maximum's place, and the cutoff grows from χ²/2 to χ² (a var + 1/2).

The paper takes a fixed span, and the noise from the quadratic's residuals, which also counts a
profile's skew as noise. Here each point's error is measured, and the span is the widest that fits
within those errors. So without noise the interval is the exact profile's.
"""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.special import chdtri

from psml_core.arrays import Floats

FEWEST_POINTS = 6
# What the optimiser may leave on the table.
_LEAST_ERROR = 0.005
_GRID = 501

# How far the profile has fallen at the lower end of the interval, and at the upper one.
Cutoffs = tuple[float, float]


def plain_cutoff(level: float) -> float:
    return float(chdtri(1, 1 - level)) / 2


@dataclass(frozen=True)
class Adjusted:
    """An end is None if the points stay above the cutoff on that side."""

    smoothed: Floats
    maximum: float
    # What Monte Carlo error multiplies a cutoff by.
    widening: float
    low: float | None
    high: float | None


def adjusted_interval(
    places: Floats, logliks: Floats, errors: Floats, cutoffs: Cutoffs
) -> Adjusted:
    """`places` are distinct and in order."""
    # Each error comes from few repeats, so it is pooled with its neighbours'; by their median, as
    # one heavy path can throw a single point far off.
    around = sliding_window_view(np.pad(errors**2, 2, mode="reflect"), 5)
    variances = (errors**2 + np.median(around, axis=1)) / 2 + _LEAST_ERROR**2
    for span in range(len(places), FEWEST_POINTS - 2, -1):
        leftover = np.eye(len(places)) - _local_quadratics(places, variances, places, span)[:, 0]
        misfit = ((leftover @ logliks) ** 2 / variances).sum()
        expected = (leftover**2 @ variances / variances).sum()
        if misfit < expected + 3 * np.sqrt(2 * expected):  # As for a χ².
            break
    grid = np.interp(np.linspace(0, len(places) - 1, _GRID), np.arange(len(places)), places)
    fits = _local_quadratics(places, variances, grid, span)
    curve = fits[:, 0] @ logliks
    smoothed = np.interp(places, grid, curve)
    if errors.max() < _LEAST_ERROR:  # Exact points are better than any curve near them.
        curve = curve + np.interp(grid, places, logliks - smoothed)
    top = int(curve.argmax())
    bend, slope_variance = -fits[top, 2] @ logliks, fits[top, 1] ** 2 @ variances
    # Centred on the maximum b is 0, and the paper's variance is var(b) / 4a². A top with no
    # measurable bend is flat or at a bound, and has no such place; its height's noise stands in.
    is_peak = bend > 2 * np.sqrt(fits[top, 2] ** 2 @ variances) and 0 < top < _GRID - 1
    extra = slope_variance / (2 * bend) if is_peak else fits[top, 0] ** 2 @ variances
    widening, falls = float(1 + extra), curve[top] - curve

    def crossing(cutoff: float, side: int) -> float | None:
        inside = np.flatnonzero(falls <= cutoff * widening)[-(side > 0)]
        if not 0 <= inside + side < _GRID:
            return None
        pair = [inside, inside + side]
        return float(np.interp(cutoff * widening, falls[pair], grid[pair]))

    low, high = map(crossing, cutoffs, (-1, 1))
    return Adjusted(smoothed, float(curve[top]), widening, low, high)


def _local_quadratics(places: Floats, variances: Floats, centres: Floats, span: int) -> Floats:
    """Return weights on the points, shape (centres, 3, points).

    They give the height, the slope and half the second derivative.
    """
    offsets = places - centres[:, None]
    widths = 1.05 * np.sort(np.abs(offsets), axis=1)[:, span - 1, None]
    roots = np.sqrt(np.clip(1 - np.abs(offsets / widths) ** 3, 0, None) ** 3 / variances)
    design = (offsets / widths)[:, :, None] ** np.arange(3) * roots[:, :, None]
    return np.asarray(
        np.linalg.pinv(design) * roots[:, None] / (widths ** np.arange(3))[:, :, None]
    )
