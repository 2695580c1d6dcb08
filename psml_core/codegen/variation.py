"""How much a formula can vary within an interval of one symbol, by interval arithmetic.

Sampling can miss a pulse or alias a cycle; a bound on the whole interval cannot. The measure adds
up radians and e-foldings, so that a polynomial of about that degree follows the formula.
"""

from collections.abc import Hashable, Iterable
from typing import NamedTuple

from psml_core.codegen.expr import (
    ONE,
    ZERO,
    Expr,
    apply,
    equal,
    lift,
    maximum,
    minimum,
    nodes,
    unrolled,
    where,
)

# A kink or a jump inside the interval, which no polynomial follows.
BROKEN = 1e6
# Across a spline's knot only the third derivative jumps, so short panels follow it.
_PER_KNOT = 32
# Beyond these, tanh and exp are constant to the last digit or negligible.
_TANH_FLAT, _EXP_NEGLIGIBLE, _EXP_INFINITE = 20, -40, 710


class _Range(NamedTuple):
    low: Expr
    high: Expr
    variation: Expr = ZERO

    @property
    def width(self) -> Expr:
        return _or_zero(self.high - self.low)


def variation(formulas: Iterable[Expr], key: Hashable, low: Expr, high: Expr) -> Expr:
    """The largest among `formulas`, while the symbol `key` runs from `low` to `high`."""
    formulas, largest = unrolled(formulas), ZERO
    ranges: dict[Expr, _Range] = {}
    for node in nodes(formulas):
        if node.op == "symbol" and node.value == key:
            ranges[node] = _Range(low, high, lift(0.5))
        elif any(arg in ranges for arg in node.args):
            ranges[node] = _range(node, [ranges.get(arg) or _point(arg) for arg in node.args])
    for formula in formulas:
        largest = maximum(largest, ranges.get(formula, _point(formula)).variation)
    return largest


def _point(node: Expr) -> _Range:
    value = where(node, 1, 0) if node.op in ("less", "equal") else node
    return _Range(value, value)


def _range(node: Expr, args: list[_Range]) -> _Range:
    a, b = args[0], args[-1]
    either = maximum(a.variation, b.variation)
    match node.op:
        case "add":
            return _Range(a.low + b.low, a.high + b.high, either)
        case "sub":
            return _Range(a.low - b.high, a.high - b.low, either)
        case "neg":
            return _Range(-a.high, -a.low, a.variation)
        case "mul" if a is b:
            return _product(_size(a), _size(a))
        case "mul":
            return _product(a, b)
        case "div":
            spans_zero = b.low * b.high < 0
            ends = where(spans_zero, -1e300, 1 / b.high), where(spans_zero, 1e300, 1 / b.low)
            return _product(a, _Range(*ends, _near_zero(b)))
        case "abs":
            return _size(a)._replace(variation=where(a.low * a.high < 0, BROKEN, a.variation))
        case "sqrt" | "log":
            return _increasing(node.op, a, _near_zero(a))
        case "pow":
            power = _exp(_product(b, _increasing("log", _size(a), _near_zero(a))))
            return power._replace(low=where(a.low < 0, -power.high, power.low))
        case "exp":
            return _exp(a)
        case "expm1":
            return _increasing("expm1", a, _exp(a).variation)
        case "log1p":
            return _increasing("log1p", a, _near_zero(_Range(1 + a.low, 1 + a.high, a.variation)))
        case "bump":
            value, reach = apply("bump", (a.low + a.high) / 2, b.low), a.width / 3
            varies = a.variation + _PER_KNOT * a.width
            return _Range(maximum(value - reach, 0), minimum(value + reach, 1), varies)
        case "tanh":
            is_flat = _size(a).low > _TANH_FLAT
            return _increasing("tanh", a, where(is_flat, 0, 4 * a.width + a.variation))
        case "sin" | "cos":
            middle, radius = (a.low + a.high) / 2, a.width / 2
            slope = abs(apply("cos" if node.op == "sin" else "sin", middle))
            value, reach = apply(node.op, middle), radius * (slope + radius / 2)
            return _Range(
                maximum(value - reach, -1), minimum(value + reach, 1), a.width + a.variation
            )
        case "floor" | "round":
            whole = _increasing(node.op, a, ZERO)
            return whole._replace(variation=where(whole.width > 0, BROKEN, 0))
        case "less":  # As 1 or 0. A tie changes no integral, unless it lasts, as a staircase's may.
            is_tied = where(either < BROKEN, 0, where(equal(a.high, b.low), 1, 0))
            possible = where(a.low < b.high, 1, 0)
            return _Range(where(b.low < a.high, 0, possible) * (1 - is_tied), possible)
        case "equal" if a is b:
            return _point(ONE)
        case "equal":
            meet = where(a.high < b.low, 0, where(b.high < a.low, 0, 1))
            always = where(a.width + b.width > 0, 0, meet)
            return _Range(always, where(either < BROKEN, always, meet))
        case "where":
            on, off = args[1:]
            both = minimum(on.low, off.low), maximum(on.high, off.high), lift(BROKEN)
            cases = zip(on, both, off, strict=True)
            return _Range(*(where(a.low > 0, x, where(a.high > 0, y, z)) for x, y, z in cases))
    raise NotImplementedError(node.op)


def _or_zero(x: Expr) -> Expr:
    return where(x > 0, x, 0)


def _increasing(op: str, a: _Range, varies: Expr) -> _Range:
    return _Range(apply(op, a.low), apply(op, a.high), varies)


def _size(a: _Range) -> _Range:
    return _Range(_or_zero(maximum(a.low, -a.high)), maximum(-a.low, a.high), a.variation)


def _product(a: _Range, b: _Range) -> _Range:
    low = high = a.low * b.low
    for corner in (a.low * b.high, a.high * b.low, a.high * b.high):
        low, high = minimum(low, corner), maximum(high, corner)
    return _Range(low, high, a.variation + b.variation)


def _near_zero(a: _Range) -> Expr:
    """Bound the variation of a function that is singular at zero."""
    return a.variation + _or_zero(4 * a.width / _size(a).low)


def _exp(a: _Range) -> _Range:
    varies = where(a.low > _EXP_INFINITE, 0, a.width + a.variation)
    return _increasing("exp", a, where(a.high < _EXP_NEGLIGIBLE, 0, varies))
