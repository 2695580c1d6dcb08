"""Expressions, read by Python's own parser and computed by NumPy."""

import ast
import re
from functools import cache, reduce

import numpy as np

from tests.reference.laws import LAWS

# A formula that draws reads its `Laws` by the first name, and one with a delay calls the second.
DRAW, PAST = "_draw", "_past"
_SAME_NAME = (
    "exp",
    "log",
    "sqrt",
    "abs",
    "sin",
    "cos",
    "tanh",
    "floor",
    "ceil",
    "mod",
    "pi",
    "round",
)
_FUNCTIONS = {name: getattr(np, name) for name in _SAME_NAME} | {
    "min": np.minimum,
    "max": np.maximum,
    "ifelse": np.where,
    "And": lambda *parts: reduce(np.logical_and, parts),
    "Or": lambda *parts: reduce(np.logical_or, parts),
}


class _ByElement(ast.NodeTransformer):
    def visit_BoolOp(self, node):
        function = ast.Name(type(node.op).__name__, ast.Load())
        return ast.Call(function, [self.visit(part) for part in node.values], [])

    def visit_Call(self, node):
        """A word is a function only before a bracket, so a parameter may be called `delay`."""
        self.generic_visit(node)
        if node.func.id in LAWS:
            node.func = ast.Attribute(ast.Name(DRAW, ast.Load()), node.func.id, ast.Load())
        elif node.func.id == "delay":
            node.func.id, node.args[0] = PAST, ast.Constant(node.args[0].id)
        return node


@cache
def _compiled(text):
    # Python's `and` and `or` bind as loosely as the manual's & and | do.
    tree = ast.parse(
        text.replace("^", "**").replace("&", " and ").replace("|", " or "), mode="eval"
    )
    return compile(ast.fix_missing_locations(_ByElement().visit(tree)), text, "eval")


def value(formula, names=None):
    return (
        eval(_compiled(formula), _FUNCTIONS, names or {}) if isinstance(formula, str) else formula
    )


def formulas_in(part):
    """All the text in a part of a job."""
    if isinstance(part, dict | list):
        inner = part.values() if isinstance(part, dict) else part
        return [formula for x in inner for formula in formulas_in(x)]
    return [part] if isinstance(part, str) else []


def lags_in(formula, names):
    pattern = r"\bdelay\(\w+, ([^(),]+)\)"
    return [value(lag, names) for lag in re.findall(pattern, formula)]


def has_draw(formula):
    return bool(re.search(rf"\b({'|'.join(LAWS)})\(", formula))


def names_in(formula):
    return set(_compiled(formula).co_names) - set(_FUNCTIONS) if isinstance(formula, str) else set()
