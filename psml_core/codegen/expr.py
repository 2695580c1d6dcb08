"""Formulas as graphs.

Arithmetic on an `Expr` records the operation instead of doing it. Users' expressions and the
samplers' algebra are both written this way, so one graph can be differentiated, evaluated with
NumPy or compiled. Constants fold and zeros drop out as the graph is built, which is what makes
sparse models cheap.
"""

from __future__ import annotations

from collections.abc import Callable, Container, Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from psml_core.arrays import Floats, Integers


def cubic_bump(x: Any, period: Any, floor: Callable[[Any], Any] = np.floor) -> Any:
    """The cubic B-spline on whole-number knots that peaks at 0, and again after each `period`."""
    distance = abs(x - period * floor(x / period + 0.5))
    outer, inner = ((reach - distance + abs(reach - distance)) / 2 for reach in (2, 1))
    return (outer * outer * outer - 4 * inner * inner * inner) / 6


def _log_gamma(x: Any) -> Any:
    from scipy.special import gammaln  # Late, since reading a number such as "1/12" needs none.

    return gammaln(x)


@dataclass(frozen=True, eq=False)
class Weights:
    """The numbers of a weighted sum, and the places in its vector that they multiply."""

    places: Integers
    values: Floats

    def times(self, vector: Floats) -> Any:
        return np.tensordot(self.values, vector[self.places], 1)[()]


NUMPY_OPERATIONS: dict[str, Callable[..., Any]] = {
    "add": np.add,
    "sub": np.subtract,
    "change": np.subtract,
    "mul": np.multiply,
    "div": np.divide,
    "neg": np.negative,
    "pow": np.power,
    "sqrt": np.sqrt,
    "abs": np.abs,
    "floor": np.floor,
    "round": np.rint,
    "bump": cubic_bump,
    "exp": np.exp,
    "expm1": np.expm1,
    "log1p": np.log1p,
    "log": np.log,
    "sin": np.sin,
    "cos": np.cos,
    "tanh": np.tanh,
    "less": np.less,
    "equal": np.equal,
    "where": np.where,
    "lgamma": _log_gamma,
    # Of a function that is `held`. No kernel can do this.
    "call": lambda function, *arguments: function(*arguments),
    "vector": lambda *entries: np.array(np.broadcast_arrays(*entries), dtype=float),
    "weighted": Weights.times,
}


class Expr:
    """A constant, a symbol, or an operation on other nodes. `value` is the number or the key."""

    __slots__ = ("args", "op", "value")

    def __init__(self, op: str, args: tuple[Expr, ...] = (), value: Any = None) -> None:
        self.op, self.args, self.value = op, args, value

    def equals(self, number: float) -> bool:
        return self.op == "constant" and bool(self.value == number)

    def __add__(self, other: Operand) -> Expr:
        return apply("add", self, other)

    def __radd__(self, other: float) -> Expr:
        return apply("add", other, self)

    def __sub__(self, other: Operand) -> Expr:
        return apply("sub", self, other)

    def __rsub__(self, other: float) -> Expr:
        return apply("sub", other, self)

    def __mul__(self, other: Operand) -> Expr:
        return apply("mul", self, other)

    def __rmul__(self, other: float) -> Expr:
        return apply("mul", other, self)

    def __truediv__(self, other: Operand) -> Expr:
        return apply("div", self, other)

    def __rtruediv__(self, other: float) -> Expr:
        return apply("div", other, self)

    def __neg__(self) -> Expr:
        return apply("neg", self)

    def __abs__(self) -> Expr:
        return apply("abs", self)

    def __lt__(self, other: Operand) -> Expr:
        return apply("less", self, other)

    def __gt__(self, other: Operand) -> Expr:
        return apply("less", other, self)

    def __bool__(self) -> bool:
        raise TypeError("a formula has no truth value; use where()")


Operand = Expr | float


def lift(value: Operand) -> Expr:
    """There is only one zero, so that a sparse matrix is quickly searched."""
    if isinstance(value, Expr):
        return value
    return Expr("constant", value=float(value)) if value else ZERO


def symbol(key: Hashable) -> Expr:
    return Expr("symbol", value=key)


def held(value: object) -> Expr:
    """A leaf that carries any object to the operation that it is an argument of."""
    return Expr("held", value=value)


ZERO, ONE = Expr("constant", value=0.0), Expr("constant", value=1.0)


def apply(op: str, *operands: Operand) -> Expr:
    args = tuple(map(lift, operands))
    for arg in args:
        if arg.op == "constant":
            break
    else:  # Most operations have no constant, and little can be simplified in those.
        if op not in ("weighted", "sqrt") and "neg" not in (args[0].op, args[-1].op):
            return Expr(op, args)
    if op in NUMPY_OPERATIONS and op != "vector" and all(arg.op == "constant" for arg in args):
        with np.errstate(all="ignore"):
            return lift(float(NUMPY_OPERATIONS[op](*(arg.value for arg in args))))
    simpler = _simplify(op, args)
    return Expr(op, args) if simpler is None else simpler


def _simplify(op: str, args: tuple[Expr, ...]) -> Expr | None:
    first, last = args[0], args[-1]
    if op == "mul" and (first.equals(0) or last.equals(0)):
        return ZERO
    if (op == "add" and first.equals(0)) or (op == "mul" and first.equals(1)):
        return last
    if (op in ("add", "sub") and last.equals(0)) or (op in ("mul", "div") and last.equals(1)):
        return first
    if (op == "sub" and first.equals(0)) or (op == "mul" and first.equals(-1)):
        return -last
    if op in ("add", "sub") and last.op == "neg":
        return apply("sub" if op == "add" else "add", first, last.args[0])
    if op == "add" and first.op == "neg":
        return last - first.args[0]
    if op == "div" and first.equals(0):
        return ZERO
    if op == "sqrt" and first.op == "mul" and first.args[0] is first.args[1]:
        return abs(first.args[0])
    if op == "pow" and last.op == "constant":
        return _constant_power(first, last.value)
    if op == "guarded" and first.op == "constant":
        return last
    if op == "where" and first.op == "constant":
        return args[1] if first.value else last
    if op == "where" and args[1].equals(0) and last.equals(0):
        return ZERO
    if op == "weighted" and all(entry.op == "constant" for entry in last.args):
        return lift(first.value.times(np.array([entry.value for entry in last.args])))
    return None


def _constant_power(base: Expr, exponent: float) -> Expr | None:
    if exponent == 0.5:
        return sqrt(base)
    if not exponent.is_integer() or abs(exponent) > 16:
        return None
    product = ONE
    for _ in range(int(abs(exponent))):
        product = product * base
    return product if exponent >= 0 else 1 / product


def sqrt(x: Operand) -> Expr:
    return apply("sqrt", x)


def exp(x: Operand) -> Expr:
    return apply("exp", x)


def log(x: Operand) -> Expr:
    return apply("log", x)


def floor(x: Operand) -> Expr:
    return apply("floor", x)


def change(later: Expr, earlier: Expr) -> Expr:
    """A difference that is never fused with a product, so that equal values give exactly zero."""
    return later if earlier.equals(0) else apply("change", later, earlier)


def equal(a: Operand, b: Operand) -> Expr:
    return apply("equal", a, b)


def where(condition: Expr, if_true: Operand, if_false: Operand) -> Expr:
    """A comparison with NaN is false."""
    return apply("where", condition, if_true, if_false)


def either(condition: Expr, if_true: Operand, if_false: Operand) -> Expr:
    """As `where`, but a pack of paths skips a side that none of them takes. Only for kernels."""
    opposite = where(condition, 0, 1) > 0
    return where(
        condition, apply("guarded", condition, if_true), apply("guarded", opposite, if_false)
    )


def maximum(a: Operand, b: Operand) -> Expr:
    """NaN in `a` is kept; NaN in `b` is not."""
    return where(lift(a) < b, b, a)


def minimum(a: Operand, b: Operand) -> Expr:
    """NaN in `a` is kept; NaN in `b` is not."""
    return where(lift(a) > b, b, a)


def is_finite(x: Expr) -> Expr:
    return abs(x) < np.inf


def finite_or_zero(x: Expr) -> Expr:
    return x if x is ZERO else where(is_finite(x), x, 0)


def total(terms: Iterable[Operand]) -> Expr:
    return sum((x for x in map(lift, terms) if x is not ZERO), ZERO)


def subroutine(write: Callable[..., Expr], *arguments: Expr) -> Expr:
    """Return one node for a long formula of up to three arguments. Only for kernels."""
    return apply("subroutine", held(write), *arguments)


def vector(entries: Sequence[Expr]) -> Expr:
    """Only `weighted` takes this. Many sums share it, so a matrix adds just a node for each row."""
    return apply("vector", *entries)


def weighted(weights: Weights, entries: Expr) -> Expr:
    return apply("weighted", held(weights), entries)


def unrolled(roots: Iterable[Expr]) -> list[Expr]:
    """Return the formulas with each weighted sum written term by term."""

    def replacement(node: Expr, args: list[Expr]) -> Expr | None:
        if node.op != "weighted":
            return None
        pairs = zip(args[0].value.places.tolist(), args[0].value.values.tolist(), strict=True)
        return total(weight * args[1].args[place] for place, weight in pairs)

    return rewrite(roots, replacement)


def nodes(
    roots: Iterable[Expr], into_guards: bool = True, known: set[Expr] | None = None
) -> Iterator[Expr]:
    """Every node once, each after its arguments. Not recursive: graphs can be deep.

    Those that are `known` are passed over, and the others are added to them.
    """
    seen = set() if known is None else known
    stack: list[tuple[Expr, Iterator[Expr]]] = []
    for root in dict.fromkeys(roots):
        pending: Iterator[Expr] = iter((root,))
        while True:
            for node in pending:
                if node in seen:
                    continue
                seen.add(node)
                if not (args := node.args):
                    yield node
                    continue
                stack.append((node, pending))
                pending = iter(args if into_guards or node.op != "guarded" else args[:1])
                break
            else:
                if not stack:
                    break
                node, pending = stack.pop()
                yield node


def symbols(roots: Iterable[Expr]) -> set[Any]:
    return {node.value for node in nodes(roots) if node.op == "symbol"}


def symbols_by_node(roots: Iterable[Expr]) -> dict[Expr, frozenset[Any]]:
    """Return what each node reads. Many roots that share much then cost one pass."""
    found: dict[Expr, frozenset[Any]] = {}
    for node in nodes(roots):
        own = frozenset([node.value] if node.op == "symbol" else ())
        largest = max(map(found.__getitem__, node.args), key=len, default=own)
        others = [found[arg] for arg in node.args if not found[arg] <= largest]
        found[node] = largest.union(*others) if others else largest
    return found


def depending(roots: Iterable[Expr], keys: Container[Any]) -> list[Expr]:
    """Return the nodes that read any of these symbols, each after its arguments."""
    found: dict[Expr, None] = {}
    for node in nodes(roots):
        if node.value in keys if node.op == "symbol" else any(x in found for x in node.args):
            found[node] = None
    return list(found)


def substitute(roots: Iterable[Expr], bindings: Mapping[Any, Expr]) -> list[Expr]:
    roots = list(roots)
    copies: dict[Expr, Expr] = {}
    for node in nodes(roots):
        if node.args:
            copies[node] = apply(node.op, *map(copies.__getitem__, node.args))
        else:
            copies[node] = bindings.get(node.value, node) if node.op == "symbol" else node
    return list(map(copies.__getitem__, roots))


def rewrite(
    roots: Iterable[Expr], replacement: Callable[[Expr, list[Expr]], Expr | None]
) -> list[Expr]:
    """Offer each operation, with its rewritten arguments, to `replacement`, which may decline."""
    roots = list(roots)
    copies: dict[Expr, Expr] = {}
    for node in nodes(roots):
        args = [copies[arg] for arg in node.args]
        found = replacement(node, args) if args else None
        if found is None:
            found = node if args == list(node.args) else apply(node.op, *args)
        copies[node] = found
    return list(map(copies.__getitem__, roots))


@lru_cache(maxsize=64)
def _in_order(roots: tuple[Expr, ...]) -> list[Expr]:
    """A fit evaluates the same few formulas thousands of times."""
    return list(nodes(roots))


def evaluate(roots: Iterable[Expr], values: Mapping[Any, Any]) -> list[Any]:
    """Compute with NumPy; `values` holds a number or an array for each symbol."""
    roots = tuple(roots)
    found: dict[Expr, Any] = {}
    with np.errstate(all="ignore"):
        for node in _in_order(roots):
            if node.args:
                found[node] = NUMPY_OPERATIONS[node.op](*(found[arg] for arg in node.args))
            else:
                found[node] = values[node.value] if node.op == "symbol" else node.value
    return list(map(found.__getitem__, roots))
