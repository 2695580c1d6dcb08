"""From users' expressions to graphs of known names and functions."""

import math
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from functools import lru_cache, partial
from itertools import filterfalse
from typing import NoReturn

from psml_core import limits
from psml_core.codegen.expr import Expr, apply, lift, symbol, symbols, vector, weighted
from psml_core.errors import InputError, quote, suggest
from psml_core.expressions.draws import DRAW, draw, draws_in
from psml_core.expressions.functions import (
    COMPARISONS,
    FUNCTIONS,
    Function,
    conjunction,
    disjunction,
    negation,
)
from psml_core.expressions.laws import LAWS, Law
from psml_core.expressions.names import split_name
from psml_core.expressions.syntax import NAME, TOKEN, Term, Written, fault_in, read_term

TIME = "t"
# A function, and the operation of a state and a lag that it becomes.
DELAY = "delay"
# Over an index. It is written out before an expression gets its meaning.
SUM = "sum"
_WHERE_DRAWS_STAND = (
    "A draw may stand in `next`, in `initial`, and in the `set` or `change` of an event or a jump. "
    "In continuous time, noise belongs in `diffusion`; to vary a parameter between series, make it "
    "`random`."
)

_ARITHMETIC = {"+": "add", "-": "sub", "*": "mul", "/": "div", "^": "pow"}
_OPERATORS: dict[str, Callable[[Expr, Expr], Expr]] = {
    **{sign: partial(apply, op) for sign, op in _ARITHMETIC.items()},
    **COMPARISONS,
    "&": conjunction,
    "|": disjunction,
}

_CALLABLE = [*FUNCTIONS, *LAWS, DELAY]
# What other tools and papers call them.
_ELSEWHERE = {
    SUM: "sum(b, expression), where b is one of the model's `indices`",
    "lag": "delay(X, lag)",
    "past": "delay(X, lag)",
    "n": "normal(mean, sd)",
    "rnorm": "normal(mean, sd)",
    "rpois": "poisson(mean)",
    "rbinom": "binomial(size, prob)",
    "bernoulli": "binomial(1, prob)",
}

Summaries = Mapping[str, Callable[[Expr], Expr]]


def parse(
    formula: str | float,
    names: Collection[str],
    field: str,
    defined: Mapping[str, Expr] | None = None,
    summaries: Summaries | None = None,
    *,
    may_draw: bool = False,
    states: Collection[str] = (),
) -> Expr:
    """The graph of `formula`, whose symbols are keyed by name and must be among `names`.

    A name in `defined` stands for that graph, which is shared rather than copied. `summaries`
    are further functions, of one argument. Only the `states` can be delayed.
    """
    if not isinstance(formula, str):
        return lift(formula)
    field = getattr(formula, "field", None) or field
    reader = _Meaning(formula, names, field, defined or {}, summaries or {}, may_draw, states)
    return reader.of(read_term(formula, field))


def meaning(text: str, term: Term, names: Collection[str], field: str) -> Expr:
    """The graph of a part of `text`."""
    return parse(Written(text, term), names, field)


@lru_cache(maxsize=2**13)
def _ingredients(definition: Expr) -> tuple[frozenset[str], bool]:
    """Return the names that it reads, and whether it holds a draw."""
    if definition.op == "weighted":
        return _ingredients(definition.args[1])
    found, waiting, names, has_draw = {definition}, [definition], set[str](), False
    while waiting:
        node = waiting.pop()
        if node.op == "weighted":  # Many rows share its vector.
            names |= _ingredients(node)[0]
            has_draw |= _ingredients(node)[1]
            continue
        names.update([node.value] * (node.op == "symbol"))
        has_draw |= node.op == DRAW
        waiting += (new := set(node.args) - found)
        found |= new
    return frozenset(names), has_draw


@dataclass(frozen=True)
class _Meaning:
    text: str
    names: Collection[str]
    field: str
    defined: Mapping[str, Expr]
    summaries: Summaries
    may_draw: bool
    states: Collection[str]

    def of(self, term: Term) -> Expr:
        match term.kind:
            case "number":
                return self._finite(lift(float(term.text)), term.span)
            case "name":
                return self._finite(self._name(term.text), term.span)
            case "call":
                return self._finite(self._call(term), term.span)
            case "chain":
                return self._chain(term)
            case "vector":
                return vector(list(map(self.of, term.parts)))
            case "weighted" if term.weights is not None:
                return weighted(term.weights, self.of(term.parts[0]))
        inner = self.of(term.parts[0])
        return -inner if term.text == "-" else negation(inner) if term.text == "!" else inner

    def _chain(self, term: Term) -> Expr:
        value = self.of(term.parts[0])
        for sign, part in zip(term.signs, term.parts[1:], strict=True):
            operand = self.of(part)
            if sign == "/" and operand.equals(0):
                self._fail("division by zero.")
            so_far = slice(term.span.start, part.span.stop)
            value = self._finite(_OPERATORS[sign](value, operand), so_far)
        return value

    def _name(self, name: str) -> Expr:
        if name in self.defined:
            read, has_draw = _ingredients(self.defined[name])
            # A sum that labels share has a name that the user never saw.
            what = "the sum" if " " in split_name(name)[0] else quote(name)
            if missing := sorted(filterfalse(self.names.__contains__, read)):
                self._fail(f"{what} is made from {quote(missing[0])}, which cannot be used here.")
            if has_draw and not self.may_draw:
                self._fail(f"{what} holds a draw. {_WHERE_DRAWS_STAND}")
            return self.defined[name]
        if name in self.names:
            return symbol(name)
        if name == "pi":
            return lift(math.pi)
        if name in FUNCTIONS:
            self._fail(f"{quote(name)} is a function: write {name}(…).")
        known = [x for x in (*self.names, *self.defined) if " " not in split_name(x)[0]]
        if "[" in name and not any("[" in x for x in known):
            self._fail(
                f"{quote(name)} has a subscript, but nothing that may stand here has `indices`."
            )
        self._fail(f"unknown name {quote(name)}. {suggest(name, known)}")

    def _call(self, term: Term) -> Expr:
        name, functions = term.text, dict.fromkeys([*_CALLABLE, *self.summaries])
        if (name in self.names or name in self.defined) and name not in functions:
            earlier = f" For an earlier value, write delay({name}, lag)." * (name in self.states)
            self._fail(f"{quote(name)} is not a function. To multiply, write {name}*(…).{earlier}")
        if name not in functions:
            meant = _ELSEWHERE.get(name.lower())
            advice = f"Write {meant}." if meant else suggest(name, functions)
            self._fail(f"unknown function {quote(name)}. {advice}")
        if name in LAWS:
            return self._draw(LAWS[name], term)
        if any(term.keywords):
            self._fail(f"the arguments of {name} have no names. To compare, write ==.")
        arguments = [self.of(part) for part in term.parts]
        if name == DELAY:
            return self._delay(arguments)
        if name in self.summaries and (len(arguments) == 1 or name not in FUNCTIONS):
            write, wanted, is_open = Function(self.summaries[name], 1)
        else:
            write, wanted, is_open = FUNCTIONS[name]
        if len(arguments) < wanted or (len(arguments) > wanted and not is_open):
            count = f"{'at least ' * is_open}{wanted} argument{'s' * (wanted > 1)}"
            self._fail(f"{name} takes {count}, not {len(arguments)}.")
        if name in ("mod", "periodic_spline") and arguments[1].equals(0):
            self._fail(f"the second argument of {name} cannot be 0.")
        return write(*arguments)

    def _draw(self, law: Law, term: Term) -> Expr:
        if not self.may_draw:
            product = f" To multiply, write {law.name}*(…)." * (law.name in self.names)
            self._fail(f"{law.name}(…) is a draw. {_WHERE_DRAWS_STAND}{product}")
        keywords, forms = list(term.keywords), law.named_forms
        if not forms:  # As in R, unnamed arguments take the places that the named ones leave.
            spare = (name for name in law.arguments if name not in term.keywords)
            keywords = [keyword or next(spare, "") for keyword in keywords]
            forms = {law.arguments: lambda *arguments: list(arguments)}
        form = next((names for names in forms if sorted(names) == sorted(keywords)), None)
        if form is None:
            mark = "=…" * bool(law.named_forms)
            ways = (f"{law.name}({', '.join(name + mark for name in names)})" for names in forms)
            why = " The names are needed, since fields differ in the order." * (
                bool(mark) and not all(keywords)
            )
            product = f" To multiply, write {law.name}*(…)." * (law.name in self.names)
            self._fail(f"write {' or '.join(ways)}.{why}{product}")
        given = dict(zip(keywords, map(self.of, term.parts), strict=True))
        arguments = forms[form](*(given[name] for name in form))
        if law.allows(*arguments).equals(0) or any(x.value == math.inf for x in arguments[1:]):
            self._fail(f"{quote(self.text[term.span].strip())} has an impossible argument.")
        return draw(law, arguments)

    def _delay(self, arguments: list[Expr]) -> Expr:
        if not self.states:
            self._fail(
                "a delay may stand only in the dynamics, an event's effect or a column's mean."
            )
        if len(arguments) != 2 or arguments[0].value not in self.states:
            self._fail(
                "write delay(X, lag), where X is a state. An expression of delays is allowed."
            )
        lag = arguments[1]
        if draws_in([lag]) or not symbols([lag]).isdisjoint([*self.states, TIME]):
            self._fail("a delay's lag may depend on parameters alone.")
        return apply(DELAY, *arguments)

    def _finite(self, value: Expr, span: slice) -> Expr:
        if value.op == "constant" and not math.isfinite(value.value):
            self._fail(f"{quote(self.text[span].strip())} is not a finite number.")
        return value

    def _fail(self, reason: str) -> NoReturn:
        raise fault_in(self.text, reason, self.field)


def check_name(name: str, field: str, may_have_labels: bool = False) -> None:
    """Refuse a name that an expression could not refer to."""
    if may_have_labels and name.count("]") == 1:
        name = split_name(name)[0]
    if name == TIME:
        raise InputError('"t" is the time; choose another name.', field)
    if not NAME.fullmatch(name) or len(name) > limits.NAME_LENGTH:
        raise InputError(
            f"{quote(name)} cannot be a name. Use up to {limits.NAME_LENGTH} letters, digits and "
            "underscores, beginning with a letter.",
            field,
        )


def names_in(formula: str | float | None) -> list[str]:
    """The words of a formula other than its functions, for finding which of them are columns."""
    if not isinstance(formula, str):
        return []
    if isinstance(formula, Written):
        return formula.names
    tokens = list(TOKEN.finditer(formula[: limits.EXPRESSION_LENGTH]))
    followers = [*(token[0] for token in tokens[1:]), ""]
    return [
        token[0]
        for token, following in zip(tokens, followers, strict=False)
        if token.lastgroup in ("name", "labelled") and following != "="
        if not (token[0] in _CALLABLE and following == "(")
    ]
