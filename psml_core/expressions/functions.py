"""What the operators and functions of users' expressions mean.

A condition is the number 1 or 0. As in R, one that rests on a NaN is NaN, unless the rest settles
it: the false half of an `and` does, and so does the choice that `ifelse` makes.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from psml_core.codegen.expr import (
    ONE,
    Expr,
    apply,
    equal,
    exp,
    floor,
    log,
    maximum,
    minimum,
    total,
    where,
)

_MAY_GIVE_NAN = frozenset(["div", "pow", "sqrt", "log", "log1p"])
_MOST_NODES_SEARCHED = 100


class Function(NamedTuple):
    """It takes `arguments`, or at least so many if it `is_open`."""

    write: Callable[..., Expr]
    arguments: int = 1
    is_open: bool = False


def _may_be_nan(x: Expr) -> bool:
    """Most conditions cannot be, and are cheaper without the guard."""
    found = [x]
    for node in found:  # The list grows as it is read.
        is_safe = node.op not in _MAY_GIVE_NAN or (
            node.op == "div" and node.args[1].op == "constant"
        )
        if not is_safe or node.value != node.value or len(found) > _MOST_NODES_SEARCHED:
            return True
        found += [arg for arg in node.args if arg not in found]
    return False


def _unless_nan(value: Expr, *sources: Expr) -> Expr:
    for source in filter(_may_be_nan, sources):
        value = where(equal(source, source), value, math.nan)
    return value


def _choose(condition: Expr, if_true: Expr | float, if_false: Expr | float) -> Expr:
    """NaN counts as true."""
    if condition.op == "where" and condition.args[1].equals(1) and condition.args[2].equals(0):
        return where(condition.args[0], if_true, if_false)
    if condition.op == "where" and condition.args[1].equals(0) and condition.args[2].equals(1):
        return where(condition.args[0], if_false, if_true)
    return where(equal(condition, 0), if_false, if_true)


def _ifelse(condition: Expr, if_true: Expr | float, if_false: Expr | float) -> Expr:
    return _unless_nan(_choose(condition, if_true, if_false), condition)


def negation(x: Expr) -> Expr:
    return _ifelse(x, 0, 1)


def conjunction(a: Expr, b: Expr) -> Expr:
    both = _unless_nan(ONE, a, b)
    return _choose(a, _choose(b, both, 0), 0)


def disjunction(a: Expr, b: Expr) -> Expr:
    return negation(conjunction(negation(a), negation(b)))


def _comparison(op: str, holds: bool, swapped: bool, a: Expr, b: Expr) -> Expr:
    test = apply(op, b, a) if swapped else apply(op, a, b)
    return _unless_nan(where(test, holds, not holds), a, b)


COMPARISONS = {
    "<": partial(_comparison, "less", True, False),
    ">": partial(_comparison, "less", True, True),
    "<=": partial(_comparison, "less", False, True),
    ">=": partial(_comparison, "less", False, False),
    "==": partial(_comparison, "equal", True, False),
    "!=": partial(_comparison, "equal", False, False),
}


def _keeping_nan(choose: Callable[[Expr, Expr], Expr], a: Expr, b: Expr) -> Expr:
    return where(equal(b, b), choose(a, b), b)


def _periodic_spline(x: Expr, period: Expr, *coefficients: Expr) -> Expr:
    count = len(coefficients)
    place = x * (count / period)
    return total(c * apply("bump", place - k, count) for k, c in enumerate(coefficients))


_OPERATIONS = (
    "exp",
    "log",
    "sqrt",
    "abs",
    "sin",
    "cos",
    "tanh",
    "floor",
    "round",
    "log1p",
    "expm1",
)
FUNCTIONS = {
    **{op: Function(partial(apply, op)) for op in _OPERATIONS},
    "ln": Function(log),
    "log10": Function(lambda x: log(x) / math.log(10)),
    "tan": Function(lambda x: apply("sin", x) / apply("cos", x)),
    "ceil": Function(lambda x: 0 - floor(-x)),
    "expit": Function(lambda x: 1 / (1 + exp(-x))),
    "logit": Function(lambda x: log(x / (1 - x))),
    "min": Function(partial(_keeping_nan, minimum), 2),
    "max": Function(partial(_keeping_nan, maximum), 2),
    "mod": Function(lambda a, b: a - b * floor(a / b), 2),
    "ifelse": Function(_ifelse, 3),
    "periodic_spline": Function(_periodic_spline, 6, is_open=True),
}
