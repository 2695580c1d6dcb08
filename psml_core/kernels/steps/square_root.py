"""A state whose variance vanishes in proportion to it has no Gaussian step near zero.

Its step is the noncentral χ² of a CIR process, drawn as a quantile of the step's normal. No scheme
that only matches moments would do: within a step's reach of zero it is wrong by the same factor
however short the steps are. Onto a row the step is Andersen's truncated Gaussian, which has
the right mean and variance, and its weight then corrects it to the χ².

In units of twice the scale, the law is a gamma whose shape is `shape` plus a Poisson of mean `u`.
"""

import math
from functools import cache

import numpy as np
from scipy.special import ndtr

from psml_core.arrays import Floats
from psml_core.codegen.elementary import polynomial
from psml_core.codegen.expr import ONE, ZERO, Expr, exp, log, maximum, minimum, sqrt, where
from psml_core.expressions.laws import LOG_ROOT_TWO_PI
from psml_core.model.measurement.truncated import upper_tail

# The uncut normal's mean, in sds, between which the cut is allowed for.
_LOWEST_SHIFT, _HIGHEST_SHIFT = -6.0, 6.0
# Debye's expansion is good to about 1e-7 from this order up.
_DEBYE_ORDER = 10
# Means, in those units, between which the quantile passes from exact to approximate.
_EXACT_BELOW, _APPROXIMATE_ABOVE = 4.0, 5.0
# These reach the quantiles up to this normal score; beyond it, their root grows linearly.
_TERMS, _NEWTON_STEPS, _HIGHEST_SCORE = 52, 6, 3.3
_LOG_OF_ZERO = -600


def _cut_moments(shift: Floats) -> tuple[Floats, Floats]:
    mean = np.exp(-shift * shift / 2 - LOG_ROOT_TWO_PI) + shift * ndtr(shift)
    return mean, (ndtr(shift) + shift * mean) / mean**2 - 1


@cache
def _shift_correction() -> tuple[float, float, list[float]]:
    """The shift less 1/√ψ as a polynomial in log log(1 + ψ), with ψ = variance / mean²."""
    shifts = np.linspace(_HIGHEST_SHIFT, _LOWEST_SHIFT, 400)
    ratios = _cut_moments(shifts)[1]
    fit = np.polynomial.Polynomial.fit(np.log(np.log1p(ratios)), shifts - ratios**-0.5, 15)
    return float(fit.domain[0]), float(fit.domain[1]), fit.coef.tolist()


def before_the_cut(mean: Expr, variance: Expr) -> tuple[Expr, Expr]:
    """Return the mean that the Gaussian needs, and the factor for its sd."""
    low, high, coefficients = _shift_correction()
    sd = sqrt(variance)
    place = minimum(maximum(log(log(1 + variance / (mean * mean))), low), high)
    shift = mean / sd + polynomial((2 * place - (low + high)) / (high - low), coefficients)
    wider = mean / (exp(-0.5 * shift * shift - LOG_ROOT_TWO_PI) + shift * upper_tail(-shift))
    is_random = minimum(mean, variance) > 0
    return where(is_random, shift * wider, mean), where(is_random, wider / sd, ONE)


def quantile(normal: Expr, mean: Expr, scale: Expr, kept: Expr, near_zero: bool) -> Expr:
    """Return the law's quantile.

    Without `near_zero`, it holds only for a mean a few sds above zero.
    """
    unit = 2 * scale
    shape, u = maximum(mean - kept, 0) / unit, kept / unit
    found = _sankaran(normal, shape, u)
    if near_zero:
        share = maximum((shape + u - _EXACT_BELOW) / (_APPROXIMATE_ABOVE - _EXACT_BELOW), 0)
        exact = _inverted(normal, shape, u)
        found = where(share < 1, exact + where(share > 0, share * (found - exact), 0), found)
    return where(minimum(mean, scale) > 0, unit * found, maximum(mean, 0))


def _sankaran(normal: Expr, shape: Expr, u: Expr) -> Expr:
    """Return the quantile by Sankaran's approximation: a power of the variable is nearly normal."""
    mean = shape + u
    share = u / mean
    h, p = 1 - 2 / 3 * (1 + 2 * share) / ((1 + share) * (1 + share)), (1 + share) / (2 * mean)
    bend = (h - 1) * (1 - 3 * h) * p / 2
    power = 1 + h * p * (h - 1 - (2 - h) * bend) + h * sqrt(2 * p) * (1 + bend) * normal
    return mean * exp(log(maximum(power, 0)) / h)


def _inverted(normal: Expr, shape: Expr, u: Expr) -> Expr:
    """Find the quantile by Newton's method on the log odds, which are convex in log v, from above.

    The distribution function is v^shape e^(-v - u) / Γ(shape + 1) times a series in v.
    """
    poisson = reached = ratio = ONE
    series = [ONE]
    for k in range(1, _TERMS):
        poisson, ratio = poisson * u * (1 / k), ratio / (shape + k)
        reached = reached + poisson
        series.append(reached * ratio)
    slopes = [k * term for k, term in enumerate(series)]
    constant = _log_bessel_series(shape + 1, ZERO) - u
    z = minimum(maximum(normal, -30), _HIGHEST_SCORE)
    odds = upper_tail(z) / upper_tail(-z)
    log_v = 2 * log(maximum(sqrt(shape + u) + z / math.sqrt(2), 0) + 0.2)
    for _ in range(_NEWTON_STEPS):
        v = exp(log_v)
        total = polynomial(v, series)
        below = exp(constant + shape * log_v - v) * total
        above = maximum(1 - below, 1e-9)
        slope = maximum(shape - v + polynomial(v, slopes) / total, 1e-300) / above
        log_v = maximum(log_v - maximum(log(odds * below / above) / slope, -1), _LOG_OF_ZERO)
    is_above_zero = log(upper_tail(-z)) > constant + shape * _LOG_OF_ZERO
    v = where(is_above_zero, exp(log_v), 0)
    beyond = maximum(normal - z, 0) / math.sqrt(2) * minimum(v, 1)
    return v + beyond * (2 * sqrt(v) + beyond)


def log_density(y: Expr, mean: Expr, scale: Expr, kept: Expr) -> Expr:
    unit = 2 * scale
    shape, u, v = maximum(mean - kept, 0) / unit, kept / unit, y / unit
    return (shape - 1) * log(v) - log(unit) - u - v + _log_bessel_series(shape, u * v)


def log_mass_below(y: Expr, mean: Expr, scale: Expr, kept: Expr) -> Expr:
    """Return the log probability of a value below y, for a y that is small beside the scale."""
    unit = 2 * scale
    shape, u, v = maximum(mean - kept, 0) / unit, kept / unit, y / unit
    return shape * log(v) - u - v * shape / (shape + 1) + _log_bessel_series(shape + 1, u * v)


def _log_bessel_series(shape: Expr, w: Expr) -> Expr:
    """Return log F(shape), with F(b) = Σ wᵏ / (k! Γ(b + k)) = b F(b + 1) + w F(b + 2)."""
    log_higher = _debye(shape + _DEBYE_ORDER, w)
    this, higher = ONE, exp(_debye(shape + _DEBYE_ORDER + 1, w) - log_higher)
    for k in reversed(range(_DEBYE_ORDER + 1)):
        this, higher = (shape + k) * this + w * higher, this
    return log_higher + log(this)


def _debye(order: Expr, w: Expr) -> Expr:
    """Return log F(order + 1), by the uniform expansion of Bessel's I (DLMF 10.41.3)."""
    root = sqrt(order * order + 4 * w)
    p2 = order * order / (root * root)
    terms = [
        ONE,
        polynomial(p2, (3, -5)) / 24,
        polynomial(p2, (81, -462, 385)) / 1152,
        polynomial(p2, (30375, -369603, 765765, -425425)) / 414720,
    ]
    series = terms[0] + (terms[1] + (terms[2] + terms[3] / root) / root) / root
    return root - order * log((order + root) / 2) + log(series / sqrt(2 * math.pi * root))
