"""Derivatives of formulas, as formulas. One forward pass finds all that are not zero."""

from collections.abc import Collection, Hashable, Mapping, Sequence
from typing import Any

from psml_core.codegen.expr import (
    ONE,
    ZERO,
    Expr,
    apply,
    floor,
    log,
    maximum,
    nodes,
    symbols,
    where,
)

# By the symbol's key.
Slopes = dict[Any, Expr]

_LINEAR = ("add", "sub", "neg", "change", "vector", "weighted")


def jacobian(roots: Sequence[Expr], keys: Sequence[Hashable]) -> list[list[Expr]]:
    """One row for each root, one column for each symbol in `keys`."""
    places, rows = {key: j for j, key in enumerate(keys)}, []
    for slopes in gradients(roots, places):
        rows.append(row := [ZERO] * len(keys))
        for key, slope in slopes.items():
            row[places[key]] = slope
    return rows


def gradients(roots: Sequence[Expr], keys: Collection[Hashable]) -> list[Slopes]:
    """Return each root's slopes by those of the `keys` that it depends on."""
    order = list(nodes(roots))
    found = _forward(order, dict.fromkeys(order, frozenset(keys)))
    return [found[root] for root in roots]


def own_slopes(roots: Sequence[Expr], keys: Sequence[Hashable]) -> list[Expr]:
    """Return the Jacobian's diagonal, without the cost of the rest."""
    order = list(nodes(roots))
    wanted: dict[Expr, set[Any]] = {node: set() for node in order}
    for root, key in zip(roots, keys, strict=True):
        wanted[root].add(key)
    for node in reversed(order):
        for arg in node.args:
            wanted[arg] |= wanted[node]
    found = _forward(order, wanted)
    return [found[root].get(key, ZERO) for root, key in zip(roots, keys, strict=True)]


def is_linear(formulas: Sequence[Expr], keys: Collection[Any]) -> bool:
    """Whether their form shows them to be linear in these symbols, but for a constant."""
    varying, keys = set[Expr](), frozenset(keys)
    for node in nodes(formulas):
        reads = [arg in varying for arg in node.args]
        if node.op == "delay" or not (any(reads) or (node.op == "symbol" and node.value in keys)):
            continue
        varying.add(node)
        if not (
            node.op in ("symbol", *_LINEAR)
            or (node.op == "mul" and not all(reads))
            or (node.op == "div" and not reads[1])
            or (node.op == "where" and symbols(node.args[:1]).isdisjoint(keys))
        ):
            return False
    return True


def _forward(order: list[Expr], wanted: Mapping[Expr, Collection[Any]]) -> dict[Expr, Slopes]:
    found: dict[Expr, Slopes] = {}
    for node in order:
        keys, slopes = wanted[node], {}
        if node.op == "symbol" and node.value in keys:
            slopes[node.value] = ONE
        elif node.op == "weighted":
            weights, entries = node.args[0].value, node.args[1].args
            for place, weight in zip(weights.places.tolist(), weights.values.tolist(), strict=True):
                for key, slope in found[entries[place]].items():
                    if key in keys:
                        slopes[key] = slopes.get(key, ZERO) + weight * slope
        elif node.args and node.op != "vector":
            inner = [found[arg] for arg in node.args]
            for key in {key: None for part in inner for key in part if key in keys}:
                slope = _chain(node, [part.get(key, ZERO) for part in inner])
                if slope is not ZERO:
                    slopes[key] = slope
        found[node] = slopes
    return found


def _chain(node: Expr, inner: list[Expr]) -> Expr:
    a, b = node.args[0], node.args[-1]
    da, db = inner[0], inner[-1]
    match node.op:
        case "add" | "sub" if db is ZERO:
            return da
        case "add" | "sub" | "neg":
            return apply(node.op, *inner)
        case "change":
            return da - db
        case "mul":
            return da * b if db is ZERO else a * db if da is ZERO else da * b + a * db
        case "div":
            return (da - node * db) / b
        case "pow":
            return da * b * apply("pow", a, b - 1) + db * node * log(a)
        case "sqrt":
            return da / (2 * node)
        case "abs":
            return where(a < 0, -da, da)
        case "exp":
            return da * node
        case "expm1":
            return da * (node + 1)
        case "log1p":
            return da / (1 + a)
        case "bump":
            offset = a - b * floor(a / b + 0.5)
            far, near = (maximum(reach - abs(offset), 0) for reach in (2, 1))
            return da * where(offset < 0, 1, -1) * (far * far / 2 - 2 * near * near)
        case "log":
            return da / a
        case "sin":
            return da * apply("cos", a)
        case "cos":
            return -da * apply("sin", a)
        case "tanh":
            return da * (1 - node * node)
        case "where":
            return where(a, inner[1], db)
        case "less" | "equal" | "floor" | "round" | "delay":
            return ZERO
    raise NotImplementedError(node.op)
