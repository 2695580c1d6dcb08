"""Take out of a model's formulas the terms that depend on time but on no state.

A step then sees each such *forcing term* as its average over the step, so that no pulse or cycle
can fall between two points of the grid. A product's time factors make one term, since the average
of a product is not the product of the averages. Parameters are left outside where they can be, so
that most terms are integrated once and not at every evaluation.
"""

from collections.abc import Collection, Hashable
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

from psml_core.codegen.expr import ONE, Expr, apply, equal, nodes, symbol, symbols, total, where

# A product of sums is multiplied out only up to this many terms.
_MOST_PRODUCTS = 16
# Nor is a sum kept apart beyond this many: definitions that nest can double it at every level.
_MOST_TERMS = 256


@dataclass(frozen=True)
class Forcing:
    """The key of the symbol that stands for a forcing term."""

    number: int


class _Product(NamedTuple):
    timed: Expr
    constant: Expr
    of_states: Expr
    # Whether it is a branch of a condition on time. Off that branch its other factors may be NaN.
    is_branch: bool = False


def separate_forcing(
    formulas: list[Expr], timed: Collection[str], states: Collection[str]
) -> tuple[list[Expr], list[Expr]]:
    """The formulas in terms of `Forcing` symbols, and the term that each of those stands for."""
    if symbols(formulas).isdisjoint(timed):
        return formulas, []
    separator = _Separator(timed, states)
    for node in nodes(formulas):
        separator.visit(node)
    separated = {formula: separator.joined(formula) for formula in dict.fromkeys(formulas)}
    return list(map(separated.__getitem__, formulas)), list(separator.terms.values())


class _Separator:
    def __init__(self, timed: Collection[str], states: Collection[str]) -> None:
        self._roles = dict.fromkeys(timed, "time") | dict.fromkeys(states, "state")
        self._reads: dict[Expr, frozenset[str]] = {}
        self._sums: dict[Expr, list[_Product]] = {}
        self._shapes: dict[Expr, int] = {}
        self._numbers: dict[Hashable, int] = {}
        self.terms: dict[int, Expr] = {}
        # Equal products are then one node, by which they can be collected.
        self._times = cache(lambda a, b: a * b)
        self.joined = cache(self._joined)

    def visit(self, node: Expr) -> None:
        own = [self._roles.get(node.value, "constant")] if node.op == "symbol" else []
        reads = self._reads[node] = frozenset(own).union(*(self._reads[x] for x in node.args))
        self._sums[node] = self._expand(node, reads)

    def _expand(self, node: Expr, reads: frozenset[str]) -> list[_Product]:
        if "time" not in reads:
            return [_Product(ONE, ONE, node) if "state" in reads else _Product(ONE, node, ONE)]
        products = self._multiplied_out(node) if reads != {"time"} else None
        if products and len(products) <= _MOST_TERMS:
            return products
        if "state" not in reads:
            return [_Product(node, ONE, ONE)]
        return [_Product(ONE, ONE, apply(node.op, *map(self.joined, node.args)))]

    def _multiplied_out(self, node: Expr) -> list[_Product] | None:
        first, last = (self._sums[node.args[i]] for i in (0, -1))
        if node.op in ("neg", "sub"):
            last = [product._replace(constant=-product.constant) for product in last]
            return last if node.op == "neg" else first + last
        if node.op == "add":
            return first + last
        if node.op == "where":
            return self._branches(node)
        if node.op == "div":
            last = self._reciprocal(node.args[1])
        elif node.op != "mul":
            return None
        if all("time" in self._reads[arg] for arg in node.args):
            # Multiplying out (t - t0)² would lose its digits.
            first, last = _collected(first), _collected(last)
        if len(first) * len(last) > _MOST_PRODUCTS and min(len(first), len(last)) > 1:
            return None
        return [
            _Product._make([*map(self._times, a[:3], b[:3]), a.is_branch or b.is_branch])
            for a in first
            for b in last
        ]

    def _branches(self, node: Expr) -> list[_Product] | None:
        condition, *branches = node.args
        # Only a condition on time: any other picks one branch for the whole step.
        if "state" in self._reads[condition] or "time" not in self._reads[condition]:
            return None
        if (
            "state" not in self._reads[node]
            and "time" in self._reads[branches[0]] & self._reads[branches[1]]
        ):
            return None  # Such as max(t - a, t - b), which is better as one term.
        on, off = ([p for p in self._sums[b] if not p.constant.equals(0)] for b in branches)
        return [p._replace(timed=where(condition, p.timed, 0), is_branch=True) for p in on] + [
            p._replace(timed=where(condition, 0, p.timed), is_branch=True) for p in off
        ]

    def _reciprocal(self, node: Expr) -> list[_Product]:
        if "state" in self._reads[node]:
            return [_Product(ONE, ONE, 1 / self.joined(node))]
        is_timed = "time" in self._reads[node]
        return [_Product(1 / node, ONE, ONE) if is_timed else _Product(ONE, 1 / node, ONE)]

    def _joined(self, node: Expr) -> Expr:
        if "time" not in self._reads[node]:
            return node
        if node.op in ("less", "equal") and "state" not in self._reads[node]:
            return self._stand_in(where(node, 1, 0)) > 0.5
        return total(self._sum(*group) for group in _by_states(self._sums[node]).items())

    def _sum(self, of_states: Expr, products: list[_Product]) -> Expr:
        factor = total(_times_constant(p, self._stand_in(p.timed)) for p in products)
        is_branch = of_states is not ONE and any(p.is_branch for p in products)
        return _unless_zero(factor, of_states) if is_branch else factor * of_states

    def _stand_in(self, term: Expr) -> Expr:
        if term.op == "constant":
            return term
        for node in nodes([term]):  # Terms that are written alike share a number.
            shape = node.op, node.value, *(self._shapes[arg] for arg in node.args)
            self._shapes[node] = self._numbers.setdefault(shape, len(self._numbers))
        self.terms.setdefault(self._shapes[term], term)
        return symbol(Forcing(list(self.terms).index(self._shapes[term])))


def _unless_zero(weight: Expr, factor: Expr) -> Expr:
    return where(equal(weight, 0), 0, weight * factor)


def _times_constant(product: _Product, timed: Expr) -> Expr:
    is_guarded = product.is_branch and product.constant is not ONE
    return _unless_zero(timed, product.constant) if is_guarded else product.constant * timed


def _by_states(products: list[_Product]) -> dict[Expr, list[_Product]]:
    groups: dict[Expr, list[_Product]] = {}
    for product in products:
        groups.setdefault(product.of_states, []).append(product)
    return groups


def _collected(products: list[_Product]) -> list[_Product]:
    return [
        _Product(
            total(_times_constant(p, p.timed) for p in group),
            ONE,
            of_states,
            any(p.is_branch for p in group),
        )
        if group[1:]
        else group[0]
        for of_states, group in _by_states(products).items()
    ]
