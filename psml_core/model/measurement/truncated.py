"""The standard normal on an interval, as formulas that stay accurate far out in its tails."""

import math

from psml_core.codegen.elementary import polynomial
from psml_core.codegen.expr import Expr, exp, log, maximum, minimum, sqrt, where
from psml_core.expressions.laws import LOG_ROOT_TWO_PI

# With t = 5 / (5 + x) and Q the upper tail, Q(x) exp(x²/2) / t as a polynomial in 2t - 1:
# the Chebyshev interpolant of degree 19 of scipy.special.erfcx, good to 1e-14 for all x ≥ 0.
_SCALED_TAIL = (
    0.15383860995001056,
    0.13307650057801182,
    0.09906112319440709,
    0.0627066313341905,
    0.033004073220348214,
    0.013823727743125546,
    0.00415901353738941,
    0.0005986753319984216,
    -0.00015957504587618126,
    -0.00010897966814127359,
    -1.187072426347413e-05,
    9.951989147793941e-06,
    3.3259685494613223e-06,
    -7.947428457555364e-07,
    -5.389268380895374e-07,
    6.501286407001316e-08,
    7.332309905905281e-08,
    -6.124901119619605e-09,
    -6.456684786826372e-09,
    5.064066499471664e-10,
)


def _scaled_tail(x: Expr) -> Expr:
    t = 5 / (5 + x)
    return t * polynomial(2 * t - 1, _SCALED_TAIL)


def upper_tail(x: Expr) -> Expr:
    smaller = _scaled_tail(abs(x)) * exp(-0.5 * x * x)
    return where(x < 0, 1 - smaller, smaller)


def log_upper_tail(x: Expr) -> Expr:
    return where(x < 0, log(upper_tail(x)), log(_scaled_tail(abs(x))) - 0.5 * x * x)


def _tail_inverse(log_tail: Expr) -> Expr:
    """The x ≥ 0 with log Q(x) = log_tail: Abramowitz & Stegun 26.2.23, then a step of Halley's."""
    s = sqrt(-2 * log_tail)
    x = s - polynomial(s, (2.515517, 0.802853, 0.010328)) / polynomial(
        s, (1, 1.432788, 0.189269, 0.001308)
    )
    scaled = _scaled_tail(x)
    hazard = (1 / math.sqrt(2 * math.pi)) / scaled
    newton = (log(scaled) - 0.5 * x * x - log_tail) / hazard
    return x + newton / (1 + 0.5 * newton * (hazard - x))


def truncated_normal(low: Expr, high: Expr, normal: Expr) -> tuple[Expr, Expr]:
    """The log of the mass between low and high, and the point there at `normal`'s quantile."""
    # Mirror the interval into the upper half, where Q has no cancellation.
    mirrored = low + high < 0
    a, b = where(mirrored, -high, low), where(mirrored, -low, high)
    # Q(a) = exp(-shift) tail_a, and likewise for b.
    shift = where(a > 0, 0.5 * a * a, 0)
    tail_a = where(a > 0, _scaled_tail(abs(a)), upper_tail(a))
    tail_b = _scaled_tail(b) * exp(where(a > 0, -0.5 * (b - a) * (b + a), -0.5 * b * b))
    mass = tail_a - tail_b
    above = tail_b + mass * upper_tail(where(mirrored, -normal, normal))
    negative = where(a > 0, 0, above) > 0.5
    size = _tail_inverse(log(maximum(where(negative, 1 - above, above), 1e-300)) - shift)
    point = minimum(maximum(where(negative, -size, size), a), b)
    # In a very narrow cell the difference of tails has few digits left, and the density is flat.
    narrow, middle = (b - a) * (1 + b) < 1e-5, 0.5 * (a + b)
    offset = where(narrow, 0.5 * middle * middle + LOG_ROOT_TWO_PI, shift)
    return log(where(narrow, b - a, mass)) - offset, where(mirrored, -point, point)
