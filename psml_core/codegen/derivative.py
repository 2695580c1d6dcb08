"""Derivatives of formulas, as formulas."""

from collections.abc import Hashable, Sequence

from psml_core.codegen.expr import ONE, ZERO, Expr, apply, floor, log, maximum, nodes, where


def jacobian(roots: Sequence[Expr], keys: Sequence[Hashable]) -> list[list[Expr]]:
    """One row for each root, one column for each symbol in `keys`."""
    columns = []
    for key in keys:
        slopes: dict[Expr, Expr] = {}
        for node in nodes(roots):
            inner = [slopes[arg] for arg in node.args]
            if all(slope.equals(0) for slope in inner):
                slopes[node] = ONE if node.op == "symbol" and node.value == key else ZERO
            else:
                slopes[node] = _chain(node, inner)
        columns.append([slopes[root] for root in roots])
    return [[column[i] for column in columns] for i in range(len(roots))]


def _chain(node: Expr, inner: list[Expr]) -> Expr:
    a, b = node.args[0], node.args[-1]
    da, db = inner[0], inner[-1]
    match node.op:
        case "add" | "sub" | "neg":
            return apply(node.op, *inner)
        case "change":
            return da - db
        case "mul":
            return da * b + a * db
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
