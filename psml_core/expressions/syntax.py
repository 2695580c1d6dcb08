"""The form of users' expressions. The grammar is the whitelist; no text is ever evaluated.

either   = both {"|" both}
both     = compared {"&" compared}
compared = sum [("<" | "<=" | ">" | ">=" | "==" | "!=") sum]
sum      = product {("+" | "-") product}
product  = signed {("*" | "/") signed}
signed   = ("+" | "-") signed | "!" compared | atom [("^" | "**") signed]
atom     = number | name | function "(" argument {"," argument} ")" | "(" either ")"
argument = [name "="] either

A name may have subscripts, as in S[a] or mu[high]; all of that is one word.

In an expression of a table's columns, an atom may also be `any name` in backquotes, or "text" in
double or single quotes. Within any of those, the quote itself is written twice.
"""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Literal, NamedTuple, NoReturn

from psml_core import limits
from psml_core.errors import InputError, quote

if TYPE_CHECKING:
    from psml_core.codegen.expr import Weights

NAME = re.compile(r"[^\W\d]\w*")
_PLAIN_TOKEN = re.compile(
    rf"(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?)|(?P<name>{NAME.pattern})"
    r"|(?P<sign>\*\*|[<>=!]=|&&|\|\||[-+*/^(),<>!&|])|(?P<other>\S)"
)
TOKEN = re.compile(rf"(?P<labelled>{NAME.pattern}\[[^\]]*\])|{_PLAIN_TOKEN.pattern}")
_QUOTED = re.compile(r"""(?P<column>`(?:[^`]|``)*+`)|(?P<text>"(?:[^"]|"")*+"|'(?:[^']|'')*+')""")
_DATA_TOKEN = re.compile(rf"{_QUOTED.pattern}|{_PLAIN_TOKEN.pattern}")
# Dates that nobody would write as arithmetic: 2020-10-23, 2020-03, 23/10/2020, and > 2020-10.
_YEAR = r"(?:1[89]|20)\d\d"
_DATE = re.compile(
    rf"(?:(?<![\w.\[])(?:{_YEAR}-(?:\d\d-\d\d|0[1-9])|\d\d?/\d\d?/{_YEAR})"
    rf"|(?<=[<>=]) *{_YEAR}-1[0-2])(?![\w.])"
)
_SUBSCRIPTS = re.compile(r"\[[^\]]*\]")
_COMPARISONS = ("<", ">", "<=", ">=", "==", "!=")
_SPELLINGS = {"**": "^", "&&": "&", "||": "|"}

# The last two are made from a sum over an index.
Kind = Literal[
    "number", "name", "call", "brackets", "prefix", "chain", "column", "text", "vector", "weighted"
]


@dataclass(frozen=True)
class Term:
    """A chain has a sign between each two of its parts, and is read from the left.

    `text` is a number, a name, a function's name, a prefix, or what stood in quotes. It was
    written at `span`. A call has a keyword for each of its parts, which is empty where the argument
    was not named.
    """

    kind: Kind
    span: slice
    text: str = ""
    parts: tuple["Term", ...] = ()
    signs: tuple[str, ...] = ()
    keywords: tuple[str, ...] = ()
    weights: "Weights | None" = None


class Written(str):
    """An expression as the user wrote it, with the `term` that it is for certain labels.

    Its `field` is the one that the user wrote, whatever labels it now stands under.
    """

    term: Term
    field: str | None

    def __new__(cls, text: str, term: Term, field: str | None = None) -> "Written":
        found = super().__new__(cls, text)
        found.term, found.field = term, field
        return found

    def __getnewargs__(self) -> tuple[str, Term]:  # type: ignore[override]
        return str(self), self.term

    def __eq__(self, other: object) -> bool:
        """Two labels share their text, and no cache may take one for the other."""
        is_alike = not isinstance(other, Written) or self.term == other.term
        return super().__eq__(other) is True and is_alike

    def __ne__(self, other: object) -> bool:
        return not self == other

    __hash__ = str.__hash__

    @cached_property
    def names(self) -> list[str]:
        found, waiting = dict[str, None](), [self.term]
        while waiting:
            if (term := waiting.pop()).kind == "name":
                found[term.text] = None
            waiting += reversed(term.parts)
        return list(found)


def summed_formulas(formulas: Sequence[str | float]) -> str | float:
    texts = [x for x in formulas if isinstance(x, str)]
    if len(formulas) == 1 or not texts:
        return formulas[0] if texts else sum(map(float, formulas))
    parts = tuple(read_term(x if isinstance(x, str) else repr(x), "") for x in formulas)
    total = Term("chain", parts[0].span, "", parts, ("+",) * (len(parts) - 1))
    return Written(texts[0], total, getattr(texts[0], "field", None))


class _Token(NamedTuple):
    kind: str
    text: str
    position: int


def read_term(formula: str, field: str) -> Term:
    if isinstance(formula, Written):
        return formula.term
    _check_length(formula, field)
    return _Reader(formula, field, TOKEN).whole()


def read_data_term(formula: str, field: str) -> Term:
    """Read an expression of a table's columns, which alone may hold quotes."""
    _check_length(formula, field)
    return _Reader(formula, field, _DATA_TOKEN).whole()


def _check_length(formula: str, field: str) -> None:
    if len(formula) > limits.EXPRESSION_LENGTH:
        raise InputError(
            f"the expression has {len(formula):,} characters; the limit is "
            f"{limits.EXPRESSION_LENGTH:,}.",
            field,
        )


def fault_in(formula: str, reason: str, field: str) -> InputError:
    return InputError(f"in {quote(formula)}: {reason}", field)


class _Reader:
    def __init__(self, text: str, field: str, pattern: re.Pattern[str]) -> None:
        self.text, self.field, self.has_quotes = text, field, pattern is _DATA_TOKEN
        self.tokens = [_Token(m.lastgroup or "", m[0], m.start()) for m in pattern.finditer(text)]
        self.tokens.append(_Token("end", "", len(text)))
        self.index = self.depth = 0

    def whole(self) -> Term:
        if date := _DATE.search((_QUOTED if self.has_quotes else _SUBSCRIPTS).sub("?", self.text)):
            advice = (
                "Write its time as a number, or let a covariate or an event change on that date."
            )
            self._fail(
                f"{quote(date[0].strip())} is a date, and an expression would take it for "
                f"arithmetic. {'Put it in quotes.' if self.has_quotes else advice}"
            )
        term = self._either()
        if self._next.kind != "end":
            self._unexpected("an operator")
        return term

    @property
    def _next(self) -> _Token:
        return self.tokens[self.index]

    def _since(self, start: _Token) -> slice:
        return slice(start.position, self._next.position)

    def _take(self, *signs: str) -> str | None:
        if (sign := _SPELLINGS.get(self._next.text, self._next.text)) not in signs:
            return None
        self.index += 1
        return sign

    def _chain(self, part: Callable[[], Term], *allowed: str) -> Term:
        start, parts, signs = self._next, [part()], []
        while sign := self._take(*allowed):
            signs.append(sign)
            parts.append(part())
        if not signs:
            return parts[0]
        return Term("chain", self._since(start), "", tuple(parts), tuple(signs))

    def _either(self) -> Term:
        return self._chain(self._both, "|")

    def _both(self) -> Term:
        return self._chain(self._compared, "&")

    def _compared(self) -> Term:
        start, term = self._next, self._sum()
        if sign := self._take(*_COMPARISONS):
            parts = term, self._sum()
            term = Term("chain", self._since(start), "", parts, (sign,))
        if self._next.text in _COMPARISONS:
            self._fail("comparisons cannot be chained. Write a < b & b < c.")
        return term

    def _sum(self) -> Term:
        return self._chain(self._product, "+", "-")

    def _product(self) -> Term:
        return self._chain(self._signed, "*", "/")

    def _signed(self) -> Term:
        self.depth += 1
        if self.depth > limits.EXPRESSION_DEPTH:
            self._fail(f"nested deeper than the limit of {limits.EXPRESSION_DEPTH} levels.")
        start = self._next
        if sign := self._take("+", "-", "!"):
            inner = self._compared() if sign == "!" else self._signed()
            term = Term("prefix", self._since(start), sign, (inner,))
        else:
            term = self._atom()
            if self._take("^"):
                parts = term, self._signed()
                term = Term("chain", self._since(start), "", parts, ("^",))
        self.depth -= 1
        return term

    def _atom(self) -> Term:
        token = self._next
        if self._take("("):
            inner = self._either()
            self._close()
            return Term("brackets", self._since(token), "", (inner,))
        if token.kind in ("column", "text"):
            self.index, mark = self.index + 1, token.text[0]
            kind: Kind = "column" if token.kind == "column" else "text"
            return Term(kind, self._since(token), token.text[1:-1].replace(2 * mark, mark))
        if token.kind not in ("number", "name", "labelled"):
            self._unexpected("a number, a name or a bracket")
        self.index += 1
        if token.kind == "number":
            return Term("number", self._since(token), token.text)
        if not self._take("("):
            return Term("name", self._since(token), token.text)
        arguments = [self._argument()]
        while self._take(","):
            arguments.append(self._argument())
        self._close()
        keywords, parts = zip(*arguments, strict=True)
        return Term("call", self._since(token), token.text, parts, keywords=keywords)

    def _argument(self) -> tuple[str, Term]:
        keyword = ""
        if self._next.kind == "name" and self.tokens[self.index + 1].text == "=":
            keyword, self.index = self._next.text, self.index + 2
        return keyword, self._either()

    def _close(self) -> None:
        if not self._take(")"):
            self._unexpected("an operator or a closing bracket")

    def _unexpected(self, wanted: str) -> NoReturn:
        token = self._next
        if token.kind == "end":
            self._fail(f"it ends where {wanted} should follow.")
        place = f"{quote(token.text)} at character {token.position + 1}"
        if token.text == "=":
            self._fail(f"{place} is not allowed. To compare, write ==.")
        if self.has_quotes and token.text in "`\"'":
            self._fail(f"the quote at character {token.position + 1} is never closed.")
        if self.has_quotes and token.kind in ("other", "name"):
            self._fail(
                f"expected {wanted}, but found {place}. Join conditions with & and |. Put text in "
                "straight quotes, and a name with spaces or signs in backquotes."
            )
        if token.text == "]" and any(x.text.count("[") > 1 for x in self.tokens[: self.index]):
            self._fail("a subscript cannot hold another. Pick the label with a sum and an ifelse.")
        if token.kind == "other":
            self._fail(
                f"{place} is not allowed. Use numbers, names, + - * / ^, comparisons, & | !, round "
                "brackets, and functions such as exp, log, sqrt and ifelse."
            )
        self._fail(f"expected {wanted}, but found {place}.")

    def _fail(self, reason: str) -> NoReturn:
        raise fault_in(self.text, reason, self.field)
