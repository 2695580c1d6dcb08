"""Counts and gamma variables as functions of standard normals.

A count rises with its normal and with its mean, so the same normals give near paths at near
parameters. Below a mean of 16 it is exact. Above, it is Giles and Beentjes' expansion of the
quantile, whose distribution function is within 0.0002 of the true one.
"""

from functools import cache

import numpy as np
from scipy.special import log_ndtr

from psml_core.codegen.elementary import polynomial, quick_exp
from psml_core.codegen.expr import (
    ONE,
    ZERO,
    Expr,
    apply,
    either,
    floor,
    maximum,
    minimum,
    sqrt,
    subroutine,
    where,
)
from psml_core.codegen.matrix import Vector

_EXACT_BELOW = 16
# In standard deviations. One normal in 500 million lies beyond.
_FARTHEST = 6.0
NORMALS_FOR_A_GAMMA = 5


def poisson(mean: Expr, normal: Expr) -> Expr:
    return subroutine(_poisson, mean, normal)


def binomial(size: Expr, probability: Expr, normal: Expr) -> Expr:
    return subroutine(_binomial, size, probability, normal)


def _poisson(mean: Expr, normal: Expr) -> Expr:
    return _count(mean, ZERO, normal)


def _binomial(size: Expr, probability: Expr, normal: Expr) -> Expr:
    is_likely = probability > 0.5
    p = where(is_likely, 1 - probability, probability)
    rarer = _count(size * p, p, where(is_likely, -1, 1) * normal)
    rarer = minimum(rarer, size)
    return where(is_likely, size - rarer, rarer)


def _count(mean: Expr, p: Expr, z: Expr) -> Expr:
    """Return the count that a normal stands for, where p is at most a half."""
    q, square, is_small = ONE - p, z * z, mean < _EXACT_BELOW
    sd = sqrt(mean * q)
    skew = (1 + p) * (1 / 3) + (0.5 - p) * (1 / 3) * square
    kurtosis = z * ((14 * p * q - 2) * (1 / 72) - (1 + 2 * p * q) * (1 / 72) * square) / sd
    # The chance of none is q to the power of mean / p.
    ratio = p / (2 - p)
    per_mean = -2 / (2 - p) * polynomial(ratio * ratio, [1 / n for n in range(1, 19, 2)])
    # Most draws of a rare event are plainly 0, and a pack of those needs no sum.
    may_fire = where(is_small, mean, 0) > _below_tail(z)
    small, odds = where(may_fire, mean, 0), where(may_fire, 1 / q, 0)
    summed = apply("count", normal_cdf(z), quick_exp(small * per_mean), small * odds, p * odds)
    exact = apply("guarded", may_fire, summed)
    return either(is_small, exact, maximum(floor(mean + sd * z + skew + kurtosis), 0))


def _below_tail(z: Expr) -> Expr:
    """Return a little less than the normal's upper tail."""
    share = minimum(maximum(1 - z * (1 / 4.2), 0), 1)
    square = share * share
    return 0.5 * square * square * share


@cache
def _log_odds() -> list[float]:
    """Those of the normal distribution function, over z, as a polynomial in z²."""
    z = _FARTHEST * np.sin(np.linspace(0.01, np.pi / 2, 200))
    values = (log_ndtr(z) - log_ndtr(-z)) / z
    return list(np.polynomial.Polynomial.fit(z * z, values, 11, w=np.exp(-z)).convert().coef)


def normal_cdf(z: Expr) -> Expr:
    """Return the normal distribution function, to 1e-7 and to a thousandth of either tail."""
    z = minimum(maximum(z, -_FARTHEST), _FARTHEST)
    return 1 / (1 + quick_exp(-z * polynomial(z * z, _log_odds())))


def gamma(shape: Expr, normals: Vector) -> Expr:
    """Return a gamma variable of mean 1.

    Two more are added to the shape, where the cube root is nearly normal. Powers of two uniforms
    take them off again, and the logarithm of each is a χ² of two normals.
    """
    z, a, b, c, d = normals
    size, square = shape + 5 / 3, z * z
    share = 1 / sqrt(9 * size)
    # Marsaglia and Tsang's density of z, as a correction to the quantile.
    bend = share * (1 - 0.25 / size) * (square * (square + 4) + 8) / 15 - z * (square + 3) / 12
    root = maximum(1 + share * (z + share * share * bend), 0)
    shrink = quick_exp(
        maximum((a * a + b * b) * (-0.5 / shape) + (c * c + d * d) * (-0.5 / (shape + 1)), -700)
    )
    return root * root * root * shrink * (size / shape)
