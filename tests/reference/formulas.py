"""Expressions, read by Python's own parser and computed by NumPy."""

import ast
from functools import cache, reduce

import numpy as np

_SAME_NAME = ("exp", "log", "sqrt", "abs", "sin", "cos", "tanh", "floor", "ceil", "mod", "pi")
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


def names_in(formula):
    return set(_compiled(formula).co_names) - set(_FUNCTIONS) if isinstance(formula, str) else set()
