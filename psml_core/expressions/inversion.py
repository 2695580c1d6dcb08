"""The density of formulas that hold draws, by a change of variables.

If y = f(d) for a draw d, given the other draws, then p(y) = p(d) |dd/dy| at d = f⁻¹(y); for a count
there is no slope, and d must be whole. So a path can be made to meet an exact value, with that
density as its weight, while its other draws come from their own laws. f must be a chain of sums,
products, exponentials and logarithms, with d on one side of each.
"""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple

from psml_core.codegen.derivative import jacobian
from psml_core.codegen.expr import (
    ONE,
    ZERO,
    Expr,
    apply,
    exp,
    is_finite,
    log,
    maximum,
    nodes,
    substitute,
    symbol,
    symbols,
    where,
)
from psml_core.codegen.matrix import Vector
from psml_core.expressions.draws import Draw, draws_in, variate, with_draws_as
from psml_core.expressions.laws import Binomial

# Values that differ by less than this share, or this much near zero, are equal but for rounding.
_SAME = 1e-8
_VALUE = "the exact value"


class Solution(NamedTuple):
    """The value of `draw` that gives a formula the symbol `_VALUE`, and the slope of that."""

    draw: Draw
    value: Expr
    slope: Expr


class Exactly(NamedTuple):
    """Where it `holds`, a formula must have this `value`."""

    holds: Expr
    value: Expr


class Inversion:
    """How the formulas at the places `wanted` can be given exact values.

    Those in `tied` have no draw of their own, and follow from the others or from the past.
    """

    def __init__(self, formulas: Vector, wanted: Sequence[int]) -> None:
        self._arguments: dict[Draw, Vector] = {}
        self._formulas = with_draws_as(formulas, self._stand_in)
        self.solutions: dict[int, Solution] = {}
        self.tied: list[int] = []
        left = list(wanted)
        # A draw must not move the formulas that were met before its own, so the last comes first.
        while left:
            choices = (
                (i, solution)
                for i in left
                for solution in self._solutions(i)
                if not any(solution.draw in draws_in([formulas[j]]) for j in left if j != i)
            )
            if choice := next(choices, None):
                left.remove(choice[0])
                self.solutions[choice[0]] = choice[1]
            else:
                self.tied.append(last := min(left, key=lambda i: len(list(self._solutions(i)))))
                left.remove(last)

    def _stand_in(self, each: Draw, arguments: Vector) -> Expr:
        self._arguments[each] = arguments
        return symbol(each)

    def _needs(self, formulas: Vector) -> set[Draw]:
        found = {key for key in symbols(formulas) if isinstance(key, Draw)}
        for each in reversed(self._arguments):
            if each in found:
                found |= {key for key in symbols(self._arguments[each]) if isinstance(key, Draw)}
        return found

    def _solutions(self, i: int) -> Iterator[Solution]:
        """Yield those for continuous draws. Only where there is none can a count serve."""
        formula = self._formulas[i]
        own = [each for each in reversed(self._arguments) if each in symbols([formula])]
        inner = self._needs([x for each in own for x in self._arguments[each]])
        continuous = [each for each in own if not each.law.is_count]
        # A binomial draw is bounded, so it could not make up for what the others happen to be.
        for each in continuous or sorted(own, key=lambda each: isinstance(each.law, Binomial)):
            solved = None if each in inner else _solve(formula, each, symbol(_VALUE))
            # Where a draw happens to make no difference, another might have met the value.
            if solved and not (continuous[1:] and _may_switch_off(solved[1])):
                yield Solution(each, *solved)

    def met(
        self, aims: Mapping[int, Exactly], normals: Iterator[Expr], bind: Callable[[Vector], Vector]
    ) -> tuple[Vector, Expr]:
        """Return the formulas with their draws made to meet the aims, and the log weight.

        `bind` puts values in place of the formulas' own symbols.
        """
        values: dict[Draw, Expr] = {}
        forced, log_weights = {x.draw: i for i, x in self.solutions.items()}, list[Expr]()

        def known(formulas: Vector, **others: Expr) -> Vector:
            for each in self._arguments:
                if each not in values and each in symbols(formulas):
                    values[each] = value_of(each)
            return substitute(bind(formulas), {**values, **others})

        def value_of(each: Draw) -> Expr:
            arguments = known(self._arguments[each])
            free = variate(each, arguments, normals)
            if each not in forced:
                return free
            aim, solution = aims[forced[each]], self.solutions[forced[each]]
            needed, slope = known([solution.value, solution.slope], **{_VALUE: aim.value})
            is_free, needed, log_density = _density(each, arguments, needed, slope)
            log_weights.append(where(aim.holds, where(is_free, 0, log_density), 0))
            return where(aim.holds, where(is_free, free, needed), free)

        found, log_weight = known(self._formulas), ZERO
        for i, aim in aims.items():
            is_met = abs(found[i] - aim.value) < _SAME * maximum(abs(aim.value), 1)
            log_weight += where(aim.holds, where(is_met, 0, -math.inf), 0)
            found[i] = where(aim.holds, aim.value, found[i])
        return found, sum(log_weights, log_weight)


def _may_switch_off(slope: Expr) -> bool:
    return any(
        (node.op == "where" and any(branch.equals(0) for branch in node.args[1:]))
        or (isinstance(node.value, Draw) and node.value.law.is_count)
        or node.op in ("floor", "round")
        for node in nodes([slope])
    )


def _density(each: Draw, arguments: Vector, needed: Expr, slope: Expr) -> tuple[Expr, Expr, Expr]:
    """Return whether the draw makes no difference, its value, and the log density of the formula.

    It makes none once a population has died out, say, and the value then has a probability of 1.
    """
    law = each.law
    _, spread = law.moments(*arguments)
    if law.is_count:
        is_free, needed = where(is_finite(needed), 0, 1) > 0, apply("round", needed)
        log_density = where(needed < 0, -math.inf, law.log_density(maximum(needed, 0), *arguments))
    else:
        is_free = where(is_finite(needed + slope / spread), 0, 1) > 0
        log_density = law.log_density(needed, *arguments) + log(abs(slope))
    return is_free, needed, where(law.allows(*arguments) > 0, log_density, math.nan)


def log_density_of(formula: Expr, value: Expr) -> Expr | None:
    """Return the log density of a formula that holds one draw, or None if it cannot be found."""
    inversion = Inversion([formula], [0])
    if len(draws_in([formula])) != 1 or inversion.tied:
        return None
    each, *solved = inversion.solutions[0]
    needed, slope = substitute(solved, {_VALUE: value})
    _, rounded, found = _density(each, inversion._arguments[each], needed, slope)
    return where(abs(rounded - needed) > _SAME, -math.inf, found)


def _solve(formula: Expr, key: Draw, value: Expr) -> tuple[Expr, Expr] | None:
    """Return the symbol `key` for which the formula has this value, and its slope by the value."""
    slope = ONE
    while True:
        if (coefficient := _coefficient(formula, key)) is not None:
            [offset] = substitute([formula], {key: ZERO})
            return (value - offset) / coefficient, slope / coefficient
        sides = [i for i, arg in enumerate(formula.args) if key in symbols([arg])]
        if len(sides) != 1 or (undone := _undone(formula, sides[0], value)) is None:
            return None
        formula, value, slope = formula.args[sides[0]], undone[0], slope * undone[1]


def _coefficient(formula: Expr, key: Draw) -> Expr | None:
    """Return the formula's slope by the symbol, if it is linear in that."""
    switches = [x.args[0] for x in nodes([formula]) if x.op in ("where", "floor", "round")]
    [[slope]] = jacobian([formula], [key])
    return None if key in symbols([slope, *switches]) or slope.equals(0) else slope


def _undone(node: Expr, side: int, y: Expr) -> tuple[Expr, Expr] | None:
    """Return the argument on this side that gives the node the value y, and its slope by y."""
    other = node.args[-1 - side]
    match node.op, side:
        case "add", _:
            return y - other, ONE
        case "sub", 0:
            return y + other, ONE
        case "sub", 1:
            return other - y, ONE
        case "neg", _:
            return -y, ONE
        case "mul", _:
            return y / other, 1 / other
        case "div", 0:
            return y * other, other
        case "div", 1:
            return other / y, other / (y * y)
        case "exp", _:
            return log(y), 1 / y
        case "log", _:
            return exp(y), exp(y)
        case "expm1", _:
            return apply("log1p", y), 1 / (1 + y)
        case "log1p", _:
            return apply("expm1", y), exp(y)
        case "pow", 1:
            return log(y) / log(other), 1 / (y * log(other))
    return None
