"""Draws within formulas, and the plain formulas that stand for them.

A draw is a node whose first argument is a `Draw`, and whose others are its law's arguments. So a
definition that is used twice is one draw, and a law that is written twice is two.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from psml_core.arrays import Floats
from psml_core.codegen.derivative import jacobian
from psml_core.codegen.expr import (
    ZERO,
    Expr,
    apply,
    held,
    nodes,
    rewrite,
    sqrt,
    substitute,
    symbol,
    where,
)
from psml_core.codegen.matrix import Matrix, Vector
from psml_core.expressions.laws import Law

DRAW = "draw"
# Many quantiles of one law are read from a table, which has so many cells out to so many sds.
_CELLS, _REACH = 2048, 8.0


@dataclass(frozen=True, eq=False)
class Draw:
    law: Law


def draw(law: Law, arguments: Vector) -> Expr:
    return apply(DRAW, held(Draw(law)), *arguments)


def draws_in(formulas: Iterable[Expr]) -> list[Draw]:
    """Return each draw once, after any that its arguments hold."""
    return list(dict.fromkeys(node.args[0].value for node in nodes(formulas) if node.op == DRAW))


def count_normals(formulas: Iterable[Expr]) -> int:
    return sum(each.law.normals for each in draws_in(formulas))


def with_draws_as(formulas: Iterable[Expr], write: Callable[[Draw, Vector], Expr]) -> Vector:
    """Replace each draw with what `write` makes of it and its arguments."""
    written: dict[Draw, Expr] = {}

    def replacement(node: Expr, args: Vector) -> Expr | None:
        if node.op != DRAW:
            return None
        if (each := args[0].value) not in written:
            written[each] = write(each, args[1:])
        return written[each]

    return rewrite(formulas, replacement)


def afresh(formulas: Iterable[Expr]) -> Vector:
    """Return the same formulas, with draws that are independent of the original's."""
    return with_draws_as(formulas, lambda each, arguments: draw(each.law, arguments))


def at_means(formulas: Iterable[Expr]) -> Vector:
    return with_draws_as(formulas, lambda each, arguments: each.law.moments(*arguments)[0])


def as_normals(formulas: Iterable[Expr]) -> Vector:
    """Make each draw a normal one of the same mean and sd, whose symbol is keyed by the `Draw`."""

    def write(each: Draw, arguments: Vector) -> Expr:
        mean, sd = each.law.moments(*arguments)
        return mean + sd * symbol(each)

    return with_draws_as(formulas, write)


def loadings_of(formulas: Vector) -> Matrix:
    """Return how far each formula moves for one sd of each draw, to first order."""
    draws = draws_in(formulas)
    means = dict.fromkeys(draws, ZERO)
    return [substitute(row, means) for row in jacobian(as_normals(formulas), draws)]


def summed(formula: Expr, count: Expr) -> Expr:
    """Return the sum of `count` independent values of a formula, right in mean and variance."""
    if not draws_in([formula]):
        return count * formula
    [mean] = at_means([formula])
    return count * mean + sqrt(count) * (formula - mean)


def variate(each: Draw, arguments: Vector, normals: Iterator[Expr]) -> Expr:
    """Return a draw's value in a kernel. It takes its own share of the `normals`."""
    value = each.law.variate([next(normals) for _ in range(each.law.normals)], *arguments)
    return where(each.law.allows(*arguments) > 0, value, math.nan)


def drawn(formulas: Iterable[Expr], normals: Iterator[Expr]) -> Vector:
    return with_draws_as(formulas, partial(variate, normals=normals))


def by_quantiles(formulas: Iterable[Expr]) -> Vector:
    """Return formulas for NumPy, with a standard normal for each draw, keyed by the `Draw`."""

    def write(each: Draw, arguments: Vector) -> Expr:
        value = apply("call", held(partial(_quantiles, each.law)), symbol(each), *arguments)
        return where(each.law.allows(*arguments) > 0, value, math.nan)

    return with_draws_as(formulas, write)


def _quantiles(law: Law, z: Floats, *arguments: Any) -> Floats:
    """SciPy takes microseconds for each, and a filter's starts may need millions."""
    if np.size(z) < 4 * _CELLS or any(np.ptp(x) != 0 for x in arguments):
        return law.quantile(z, *arguments)
    own = [np.ravel(x)[0] for x in arguments]
    table = law.quantile(np.linspace(-_REACH, _REACH, _CELLS + 1), *own)
    place = ((z + _REACH) * (_CELLS / (2 * _REACH))).clip(0, _CELLS - 1e-9)
    cell = place.astype(np.int64)
    found, rises = table[cell], np.diff(table)[cell]
    if not law.is_count:
        return np.asarray(found + (place - cell) * rises)
    found[rises > 0] = law.quantile(z[rises > 0], *own)
    return np.asarray(found)
