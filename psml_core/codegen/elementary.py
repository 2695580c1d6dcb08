"""exp, log, pow and their kin, in terms of arithmetic and bit operations.

The C library's versions take one number at a time and differ between systems in the last digit.
These run on whole vectors and give the same bits on every processor that has fused multiply-add.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial

from psml_core.codegen.expr import (
    Expr,
    Operand,
    apply,
    cubic_bump,
    either,
    equal,
    floor,
    lift,
    maximum,
    minimum,
    where,
)

# log 2 in two parts; the first has so few digits that its product with an exponent is exact.
_LOG2_HIGH = math.floor(math.log(2) * 2**32) / 2**32
_LOG2_LOW = 1.9082149292705877e-10


def polynomial(x: Expr, coefficients: Sequence[Operand]) -> Expr:
    """Estrin's scheme, lowest power first: unlike Horner's, its terms do not wait on each other."""
    terms = [lift(c) for c in coefficients]
    while len(terms) > 1:
        odd_one = terms[-1:] if len(terms) % 2 else []
        terms = [a + b * x for a, b in zip(terms[::2], terms[1::2], strict=False)] + odd_one
        x = x * x
    return terms[0]


def _exp(x: Expr) -> Expr:
    bounded = minimum(maximum(x, -746), 710)
    doublings = apply("floor", bounded * (1 / math.log(2)) + 0.5)
    rest = bounded - doublings * _LOG2_HIGH - doublings * _LOG2_LOW
    series = 1 + rest * polynomial(rest, [1 / math.factorial(n) for n in range(1, 14)])
    # Two factors, because 2^doublings itself can be out of range when the result is not.
    half = apply("floor", doublings * 0.5)
    return series * apply("two_to", half) * apply("two_to", doublings - half)


def quick_exp(x: Expr) -> Expr:
    """To nine digits, for an x within ±700."""
    doublings = apply("round", x * (1 / math.log(2)))
    rest = x - doublings * math.log(2)
    return polynomial(rest, [1 / math.factorial(n) for n in range(9)]) * apply("two_to", doublings)


def _log(x: Expr) -> Expr:
    subnormal = x < 2.0**-1022
    normal = where(subnormal, x * 2.0**54, x)
    value = log_of_normal(normal, where(subnormal, 54, 0))
    return where(x > 0, where(x < math.inf, value, x), where(equal(x, 0), -math.inf, math.nan))


def log_of_normal(x: Expr, halvings: Operand = 0, terms: int = 11) -> Expr:
    """Return log(x / 2^halvings), for an x that is positive, finite and not subnormal."""
    mantissa = apply("mantissa", x)
    high = mantissa > math.sqrt(2)
    doublings = apply("exponent", x) + where(high, 1, 0) - halvings
    mantissa = where(high, mantissa * 0.5, mantissa)
    s = (mantissa - 1) / (mantissa + 1)
    series = s * polynomial(s * s, [2 / n for n in range(1, 2 * terms, 2)])
    return doublings * _LOG2_HIGH + (series + doublings * _LOG2_LOW)


def _pow(base: Expr, exponent: Expr) -> Expr:
    parity = exponent - 2 * apply("floor", exponent * 0.5)
    sign = where(equal(parity, 0), 1, where(equal(parity, 1), -1, math.nan))
    size = _exp(exponent * _log(abs(base)))
    return where(equal(exponent, 0), 1, where(base < 0, sign * size, size))


def _log1p(x: Expr) -> Expr:
    """Kahan's: the rounding of 1 + x cancels in the ratio."""
    rounded = 1 + x
    ratio = where(abs(x) < 1, x / (rounded - 1), 1)
    return where(equal(rounded, 1), x, _log(rounded) * ratio)


def _expm1(x: Expr) -> Expr:
    series = x * polynomial(x, [1 / math.factorial(n) for n in range(1, 15)])
    return either(abs(x) < 0.4, series, _exp(x) - 1)


EXPANSIONS: dict[str, Callable[..., Expr]] = {
    "exp": _exp,
    "log": _log,
    "pow": _pow,
    "log1p": _log1p,
    "expm1": _expm1,
    "bump": partial(cubic_bump, floor=floor),
}
