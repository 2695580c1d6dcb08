"""Read users' expressions. The grammar is the whitelist; no text is ever evaluated.

sum     = product {("+" | "-") product}
product = signed {("*" | "/") signed}
signed  = ("+" | "-") signed | atom [("^" | "**") signed]
atom    = number | name | function "(" sum {"," sum} ")" | "(" sum ")"
"""

import math
import re
from collections.abc import Callable, Collection
from dataclasses import dataclass
from functools import partial
from typing import NoReturn

from psml_core import limits
from psml_core.codegen.expr import Expr, apply, equal, lift, log, maximum, minimum, symbol, where
from psml_core.errors import InputError, quote, suggest

TIME = "t"
NAME = re.compile(r"[^\W\d]\w*")

_TOKEN = re.compile(
    rf"(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?)|(?P<name>{NAME.pattern})"
    r"|(?P<sign>\*\*|[-+*/^(),])|(?P<other>\S)"
)
_OPERATORS = {"+": "add", "-": "sub", "*": "mul", "/": "div", "^": "pow", "**": "pow"}


def _keeping_nan(choose: Callable[[Expr, Expr], Expr], a: Expr, b: Expr) -> Expr:
    return where(equal(b, b), choose(a, b), b)


_UNARY: dict[str, Callable[..., Expr]] = {
    **{op: partial(apply, op) for op in ("exp", "log", "sqrt", "abs", "sin", "cos", "tanh")},
    "log10": lambda x: log(x) / math.log(10),
    "tan": lambda x: apply("sin", x) / apply("cos", x),
}
_BINARY: dict[str, Callable[..., Expr]] = {
    "min": partial(_keeping_nan, minimum),
    "max": partial(_keeping_nan, maximum),
}
FUNCTIONS = _UNARY | _BINARY


@dataclass(frozen=True)
class _Token:
    kind: str
    text: str
    position: int


def parse(formula: str | float, names: Collection[str], field: str) -> Expr:
    """The graph of `formula`, whose symbols are keyed by name and must be among `names`."""
    if not isinstance(formula, str):
        return lift(formula)
    if len(formula) > limits.EXPRESSION_LENGTH:
        raise InputError(
            f"the expression has {len(formula):,} characters; the limit is "
            f"{limits.EXPRESSION_LENGTH:,}.",
            field,
        )
    return _Parser(formula, names, field).whole()


class _Parser:
    def __init__(self, text: str, names: Collection[str], field: str) -> None:
        self.text, self.names, self.field = text, names, field
        self.tokens = [_Token(m.lastgroup or "", m[0], m.start()) for m in _TOKEN.finditer(text)]
        self.tokens.append(_Token("end", "", len(text)))
        self.index = 0
        self.depth = 0

    def whole(self) -> Expr:
        value = self._sum()
        if self._next.kind != "end":
            self._unexpected("an operator")
        return value

    @property
    def _next(self) -> _Token:
        return self.tokens[self.index]

    def _take(self, *signs: str) -> str | None:
        token = self._next
        if token.text not in signs:
            return None
        self.index += 1
        return token.text

    def _sum(self) -> Expr:
        start, value = self._next, self._product()
        while sign := self._take("+", "-"):
            value = self._finite(apply(_OPERATORS[sign], value, self._product()), start)
        return value

    def _product(self) -> Expr:
        start, value = self._next, self._signed()
        while sign := self._take("*", "/"):
            factor = self._signed()
            if sign == "/" and factor.equals(0):
                self._fail("division by zero.")
            value = self._finite(apply(_OPERATORS[sign], value, factor), start)
        return value

    def _signed(self) -> Expr:
        self.depth += 1
        if self.depth > limits.EXPRESSION_DEPTH:
            self._fail(f"nested deeper than the limit of {limits.EXPRESSION_DEPTH} levels.")
        start = self._next
        if sign := self._take("+", "-"):
            value = self._signed() if sign == "+" else -self._signed()
        else:
            value = self._finite(self._atom(), start)
            if self._take("^", "**"):
                value = self._finite(apply("pow", value, self._signed()), start)
        self.depth -= 1
        return value

    def _atom(self) -> Expr:
        token = self._next
        if self._take("("):
            value = self._sum()
            self._close()
            return value
        if token.kind not in ("number", "name"):
            self._unexpected("a number, a name or a bracket")
        self.index += 1
        if token.kind == "number":
            return lift(float(token.text))
        return self._call(token.text) if self._take("(") else self._name(token.text)

    def _name(self, name: str) -> Expr:
        if name in self.names:
            return symbol(name)
        if name == "pi":
            return lift(math.pi)
        if name in FUNCTIONS:
            self._fail(f"{quote(name)} is a function: write {name}(…).")
        self._fail(f"unknown name {quote(name)}. {suggest(name, self.names)}")

    def _call(self, name: str) -> Expr:
        if name in self.names and name not in FUNCTIONS:
            self._fail(f"{quote(name)} is not a function. To multiply, write {name}*(…).")
        if name not in FUNCTIONS:
            self._fail(f"unknown function {quote(name)}. {suggest(name, FUNCTIONS)}")
        arguments = [self._sum()]
        while self._take(","):
            arguments.append(self._sum())
        self._close()
        wanted = 1 if name in _UNARY else 2
        if len(arguments) != wanted:
            self._fail(f"{name} takes {wanted} argument{'s' * (wanted > 1)}, not {len(arguments)}.")
        return FUNCTIONS[name](*arguments)

    def _close(self) -> None:
        if not self._take(")"):
            self._unexpected("an operator or a closing bracket")

    def _finite(self, value: Expr, start: _Token) -> Expr:
        if value.op == "constant" and not math.isfinite(value.value):
            part = self.text[start.position : self._next.position].strip()
            self._fail(f"{quote(part)} is not a finite number.")
        return value

    def _unexpected(self, wanted: str) -> NoReturn:
        token = self._next
        if token.kind == "end":
            self._fail(f"it ends where {wanted} should follow.")
        place = f"{quote(token.text)} at character {token.position + 1}"
        if token.kind == "other":
            self._fail(
                f"{place} is not allowed. Use numbers, names, + - * / ^, round brackets and the "
                f"functions {', '.join(FUNCTIONS)}."
            )
        self._fail(f"expected {wanted}, but found {place}.")

    def _fail(self, reason: str) -> NoReturn:
        raise InputError(f"in {quote(self.text)}: {reason}", self.field)


def check_name(name: str, field: str) -> None:
    """Refuse a name that an expression could not refer to."""
    if name == TIME:
        raise InputError('"t" is the time; choose another name.', field)
    if not NAME.fullmatch(name) or len(name) > limits.NAME_LENGTH:
        raise InputError(
            f"{quote(name)} cannot be a name. Use up to {limits.NAME_LENGTH} letters, digits and "
            "underscores, beginning with a letter.",
            field,
        )


def names_in(formula: str | float | None) -> list[str]:
    """The words of a formula, for finding which of them are columns."""
    if not isinstance(formula, str):
        return []
    tokens = _TOKEN.finditer(formula[: limits.EXPRESSION_LENGTH])
    return [token[0] for token in tokens if token.lastgroup == "name"]
