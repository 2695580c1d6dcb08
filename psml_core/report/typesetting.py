"""Users' expressions as MathML, which browsers set with no script. Their text stays text."""

import re
import unicodedata
from collections.abc import Container, Iterable, Sequence
from contextlib import suppress
from string import Formatter
from xml.etree.ElementTree import Element, tostring

from psml_core.errors import InputError, printable
from psml_core.expressions.names import split_name
from psml_core.expressions.parser import SUM, names_in
from psml_core.expressions.syntax import Term, read_term

_GREEK = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma tau "
    "upsilon phi chi psi omega"
)
_LETTERS = {
    spelling: unicodedata.lookup(f"GREEK {case} LETTER {name.replace('lambda', 'lamda')}")
    for name in _GREEK.split()
    for case, spelling in (("SMALL", name), ("CAPITAL", name.capitalize()))
}
_SUBSCRIPTED = re.compile(rf"({'|'.join(_LETTERS)}|[^\W\d_])(?:_(\w+)|(\d+))")
_SIGNS = {"-": "−", "<=": "≤", ">=": "≥", "==": "=", "!=": "≠", "&": "∧", "|": "∨", "!": "¬"}
_FENCES = {"abs": "||", "floor": "⌊⌋", "ceil": "⌈⌉"}
# Laws have capitals, as in print. That also tells a draw from a parameter such as gamma.
_LAWS = {
    law.lower(): law
    for law in (
        *("Normal", "Student", "Cauchy", "Lognormal", "Uniform", "Beta", "Gamma", "Exponential"),
        *("Poisson", "Binomial", "NegBin"),
    )
}

# A string stands for an operator.
Piece = Element | str
# Words, and formulas. A browser breaks lines only in the words and between formulas.
Line = list[tuple[bool, str]]


def node(tag: str, *children: Piece, **attributes: str) -> Element:
    element = Element(tag, attributes)
    element.extend(_leaf("mo", child) if isinstance(child, str) else child for child in children)
    return element


def _leaf(tag: str, text: str, **attributes: str) -> Element:
    element = Element(tag, attributes)
    element.text = printable(text).replace(" ", "\N{NO-BREAK SPACE}")
    return element


def row(*pieces: Piece) -> Element:
    return node("mrow", *pieces)


def words(text: str) -> Element:
    return _leaf("mtext", text)


def thin_space() -> Element:
    return node("mspace", width="0.2em")


def bracketed(*pieces: Piece, fences: str = "()") -> Element:
    inner = row(*pieces)
    is_tall = any(part.tag in ("mfrac", "mtable", "munder") for part in inner.iter())
    opening, closing = (_leaf("mo", fence, stretchy=str(is_tall).lower()) for fence in fences)
    return row(opening, *inner, closing)


def loosely_bracketed(*pieces: Piece) -> list[Piece]:
    """A line may break inside these."""
    opening, closing = (
        _leaf("mo", fence, stretchy="false", lspace="0", rspace="0") for fence in "()"
    )
    return [opening, *pieces, closing]


def separated(pieces: Iterable[Piece]) -> list[Piece]:
    return [part for piece in pieces for part in (",", piece)][1:]


def subscripted(base: Element, index: object, labels: Sequence[str] = ()) -> Element:
    first = _leaf("mn", str(index)) if str(index).isdigit() else name(str(index))
    return _with_labels(node("msub", base, first), labels)


def _with_labels(base: Element, labels: Sequence[str]) -> Element:
    """They follow any subscript that it has."""
    if not labels:
        return base
    base, *own = base if base.tag == "msub" else [base]
    return node("msub", base, row(*separated([*own, *(_subscript(x.strip()) for x in labels)])))


def _subscript(text: str) -> Element:
    """k + 1 is a formula. A label such as 5-17 or north-east stays as it was written."""
    with suppress(InputError):
        term = term_of(text)
        if term.parts and any(len(word) == 1 for word in names_in(text)):
            return _whole(term)
        if term.kind == "name":
            return _leaf("mi", text)
    return words(text)


def summed(index: str, pieces: Iterable[Piece]) -> Element:
    return row(node("munder", _leaf("mo", "∑"), _subscript(index)), *pieces)


def is_word(quantity: Element) -> bool:
    """Whether it is a name of several letters, which could be read as a product."""
    return len((quantity[0] if quantity.tag == "msub" else quantity).text or "") > 1


def name(text: str) -> Element:
    """beta is β, S0 is S₀, and sigma_prey and S[a] have subscripts."""
    base, labels = split_name(text)
    if labels:
        return _with_labels(name(base), labels)
    if found := _SUBSCRIPTED.fullmatch(text):
        return subscripted(name(found[1]), found[2] or found[3])
    return _leaf("mi", _LETTERS.get(text, text))


def term_of(formula: str | float, field: str = "") -> Term:
    text = formula if isinstance(formula, str) else f"{formula:.15g}"
    return read_term(text, field)


def expression(formula: str | float | None, as_factor: bool = False) -> list[Piece]:
    """One that cannot be read is shown as it was written."""
    with suppress(InputError):
        term = _bare(term_of("" if formula is None else formula))
        pieces = _pieces(term)
        return loosely_bracketed(*pieces) if as_factor and _is_loose(term) else pieces
    return [words(str(formula))]


def _is_loose(term: Term) -> bool:
    """Whether it needs brackets as a factor, or after a minus."""
    is_signed = "prefix" in (term.kind, term.signs and term.parts[0].kind)
    return is_signed or any(sign not in "*/^" for sign in term.signs)


def calls(formula: str | float, functions: Container[str]) -> bool:
    """Whether one of these is called in it."""

    def search(term: Term) -> bool:
        return (term.kind == "call" and term.text in functions) or any(map(search, term.parts))

    with suppress(InputError):
        return search(term_of(formula))
    return False


def has_draw(formula: str | float) -> bool:
    return calls(formula, _LAWS)


def markup(pieces: Iterable[Piece]) -> str:
    """MathML does not break lines, so each term is a formula of its own."""
    terms: list[list[Piece]] = [[]]
    for piece in pieces:
        if piece in ("=", "+", "−", "⋅", ",") and terms[-1] and not isinstance(terms[-1][-1], str):
            terms[-1].append(_leaf("mo", str(piece), form="infix"))
            terms.append([])
        else:
            terms[-1].append(piece)
    return "".join(
        tostring(node("math", *term, displaystyle="true"), "unicode", short_empty_elements=False)
        for term in terms
    )


def line(template: str, **formulas: Sequence[Piece]) -> Line:
    """Each part is marked as a formula or not."""
    parts = []
    for text, key, _, _ in Formatter().parse(template):
        parts += [(False, text)] * bool(text)
        parts += [(True, markup(formulas[key]))] if key else []
    return parts


def _is_sum(term: Term) -> bool:
    is_call = term.kind == "call" and term.text == SUM and len(term.parts) == 2
    return is_call and term.parts[0].kind == "name" and not any(term.keywords)


def _bare(term: Term) -> Term:
    while term.kind == "brackets":
        [term] = term.parts
    return term


def _whole(term: Term) -> Element:
    return row(*_pieces(_bare(term)))


def _pieces(term: Term) -> list[Piece]:
    match term.kind:
        case "number":
            return [_number(term.text)]
        case "name":
            return [name(term.text)]
        case "brackets":
            return [bracketed(*_pieces(_bare(term)))]
        case "prefix":
            mark = _leaf("mo", _SIGNS.get(term.text, term.text), form="prefix")
            [inner] = term.parts
            is_loose = term.text == "!" and inner.kind == "chain"
            return [mark, *([bracketed(_whole(inner))] if is_loose else _pieces(inner))]
        case "call":
            return [_call(term)]
    if term.signs == ("^",):
        base, power = term.parts
        is_tall = _is_sum(base) or (base.kind == "number" and "e" in base.text.lower())
        return [node("msup", (bracketed if is_tall else row)(*_pieces(base)), _whole(power))]
    if term.signs[0] in "*/":
        return _product(term)
    pieces = _pieces(term.parts[0])
    for sign, part in zip(term.signs, term.parts[1:], strict=True):
        pieces += [_SIGNS.get(sign, sign), *_pieces(part)]
    return pieces


def _product(term: Term) -> list[Piece]:
    """Everything up to the last divisor is one fraction."""
    factors = list(zip(("*", *term.signs), term.parts, strict=True))
    cut = max((i + 1 for i, (sign, _) in enumerate(factors) if sign == "/"), default=0)
    over, under = ([part for sign, part in factors[:cut] if sign == side] for side in "*/")
    sides = [
        _whole(side[0]) if len(side) == 1 else row(*_times([], side)) for side in (over, under)
    ]
    return _times([node("mfrac", *sides)] if cut else [], [part for _, part in factors[cut:]])


def _times(pieces: list[Piece], factors: list[Term]) -> list[Piece]:
    """Side by side, unless that could be read as one number, one name or a function."""
    after_word = False
    for factor in factors:
        first = factor
        while first.kind == "chain":
            first = first.parts[0]
        is_long = first.kind == "name" and is_word(name(first.text))
        # X(t − lag) would be read as a product, if it stood among factors with no dots.
        is_long |= first.kind == "call" and first.text == "delay"
        if pieces:
            pieces.append("⋅" if first.kind == "number" or is_long or after_word else thin_space())
        # A sum would seem to take in the factors after it.
        is_open = (factor.kind == "prefix" and pieces) or (
            _is_sum(factor) and factor is not factors[-1]
        )
        pieces += [bracketed(*_pieces(factor))] if is_open else _pieces(factor)
        after_word = is_long
    return pieces


def _number(text: str) -> Element:
    digits, _, power = text.lower().partition("e")
    if not power:
        return _leaf("mn", digits)
    exponent = _leaf("mn", str(int(power)).replace("-", "−"))
    return row(_leaf("mn", digits), "×", node("msup", _leaf("mn", "10"), exponent))


def _call(term: Term) -> Element:
    arguments = [_whole(part) for part in term.parts]
    for i, keyword in enumerate(term.keywords):
        if keyword:
            arguments[i] = row(words(keyword), "=", arguments[i])
    match "" if any(term.keywords) else term.text, arguments:
        case "delay", [state, _] if term.parts[0].kind == "name":
            lag = _bare(term.parts[1])
            earlier = bracketed(*_pieces(lag)) if _is_loose(lag) else _whole(lag)
            return row(state, bracketed(name("t"), "−", earlier))
        case _, [_, inner] if _is_sum(term):
            is_loose = _is_loose(_bare(term.parts[1]))
            return summed(term.parts[0].text, [bracketed(inner) if is_loose else inner])
        case "sqrt", [inner]:
            return node("msqrt", inner)
        case function, [inner] if function in _FENCES:
            return bracketed(inner, fences=_FENCES[function])
        case "ifelse", [condition, first, second]:
            cases = [(first, row(words("if "), condition)), (second, words("otherwise"))]
            rows = [node("mtr", *(node("mtd", cell) for cell in case)) for case in cases]
            return row("{", node("mtable", *rows))
    return row(_leaf("mi", _LAWS.get(term.text, term.text)), bracketed(*separated(arguments)))
