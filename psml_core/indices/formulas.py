"""One expression, written out for given labels.

Subscripts become labels, constants become numbers, and whatever is then a number is computed. So a
term that a zero multiplies is dropped, and so is the branch that an `ifelse` does not take.

A sum such as Σ_b C[a, b] I[b] / N[b] is a matrix times a vector. Its vector is written once, as a
definition, and each row then adds one node to the model and not one for each term.
"""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from functools import cache
from typing import Any, NamedTuple, NoReturn

import numpy as np

from psml_core import limits
from psml_core.arrays import Floats
from psml_core.codegen.expr import Expr, Weights, evaluate
from psml_core.errors import InputError, listed, quote, suggest
from psml_core.expressions.laws import LAWS
from psml_core.expressions.names import labelled, split_name
from psml_core.expressions.parser import SUM, meaning, names_in
from psml_core.expressions.syntax import Term, Written, fault_in, read_term
from psml_core.indices.constants import Constant
from psml_core.indices.labels import Indices, Positions

# A row shares the vector if it has so many weights, and this share of them, that are not zero.
_FEWEST_WEIGHTS, _LEAST_DENSITY = 8, 0.25
# A weight costs about this share of a term that is written out.
_WEIGHT_COST = 0.02
_NOWHERE = slice(0, 0)

# The labels of each name that is declared with subscripts.
Shapes = Mapping[str, Mapping[tuple[str, ...], object]]
_Factors = list[tuple[str, Term]]


class _Facts(NamedTuple):
    """A term's free indices, and how many terms it is when written out.

    It `is_number` if it holds only numbers, indices and constants.
    """

    free: tuple[str, ...]
    size: float
    is_number: bool
    has_draw: bool = False


class Formulas:
    """`plain` are the names that are declared with no subscript."""

    def __init__(
        self,
        indices: Indices,
        constants: Mapping[str, Constant],
        shapes: Shapes,
        plain: Iterable[str],
    ) -> None:
        self.indices, self.constants, self.shapes, self.plain = indices, constants, shapes, {*plain}
        # The vectors that sums share, as definitions.
        self.vectors: dict[str, Written] = {}
        self._expressions: dict[str, _Expression] = {}
        self._left = float(limits.EXPANDED_TERMS)

    def free_in(self, formula: str | float | None, field: str) -> tuple[str, ...]:
        found = self._expression(formula, field)
        return found.facts(found.term).free if found else ()

    def size_of(self, formula: str | float | None, field: str) -> float:
        found = self._expression(formula, field)
        return found.facts(found.term).size if found else 1

    def spend(self, terms: float, field: str) -> None:
        """Count terms before they are written, so that too many are refused at once."""
        if terms > self._left:
            raise InputError(
                f"written out, the job would have {limits.EXPANDED_TERMS - self._left + terms:,.0f}"
                f" terms or more; the limit is {limits.EXPANDED_TERMS:,}. Give an inner sum a "
                "definition of its own, so that it is written once.",
                field,
            )
        self._left -= terms

    def written(
        self, formula: str | float, at: Positions, field: str, may_share: bool = True
    ) -> str | float:
        """Return the formula for these labels. The caller has spent its size."""
        if (expression := self._expression(formula, field)) is None:
            return formula
        expression.field, expression.may_share = field, may_share
        if unbound := [name for name in expression.facts(expression.term).free if name not in at]:
            expression.fail(
                f"nothing says which label of {quote(unbound[0])} is meant. Name a label, or add "
                f"them up with sum({unbound[0]}, …)."
            )
        term = expression.written(expression.term, at)
        if term.kind == "number":
            return float(term.text)
        return term.text if term.kind == "name" else Written(expression.text, term)

    def _expression(self, formula: str | float | None, field: str) -> "_Expression | None":
        """Return None for what needs no writing out, which may be a date or a duration."""
        if not isinstance(formula, str):
            return None
        if formula not in self._expressions:
            tables = (self.indices, self.constants, self.shapes, [SUM])
            if "[" not in formula and not any(x in t for x in names_in(formula) for t in tables):
                return None
            self._expressions[formula] = _Expression(self, formula, field)
        return self._expressions[formula]


class _Expression:
    """Terms are known by their `id`, and each is written once for each set of its own labels."""

    def __init__(self, job: Formulas, text: str, field: str) -> None:
        self.job, self.indices, self.text, self.field = job, job.indices, text, field
        self.term, self.may_share = read_term(text, field), True
        self._facts: dict[int, _Facts] = {}
        self._written: dict[tuple[Any, ...], Term] = {}
        self._graphs: dict[int, tuple[Expr, list[str]]] = {}
        self._factors: dict[int, tuple[Term, Term, Term] | None] = {}
        self._subscripts = cache(self._read_subscripts)

    def fail(self, reason: str) -> NoReturn:
        raise fault_in(self.text, reason, self.field)

    def facts(self, term: Term) -> _Facts:
        if id(term) not in self._facts:
            self._facts[id(term)] = self._find_facts(term)
        return self._facts[id(term)]

    def _find_facts(self, term: Term) -> _Facts:
        if term.kind == "name":
            base, subscripts = self._subscripts(term.text)
            free = [x for s in subscripts if isinstance(s, Term) for x in self.facts(s).free]
            is_number = base in self.job.constants or term.text in self.indices
            return _Facts(
                tuple(dict.fromkeys(free + [base] * (base in self.indices))), 1, is_number
            )
        if (index := self._summed(term)) is not None:
            inner, count = self.facts(term.parts[1]), len(self.indices.labels[index])
            each = _WEIGHT_COST if self._factorised(term, index) else inner.size
            free = [name for name in inner.free if name != index]
            return inner._replace(free=tuple(free), size=inner.size + count * each)
        parts = list(map(self.facts, term.parts))
        has_draw = (term.kind == "call" and term.text in LAWS) or any(x.has_draw for x in parts)
        return _Facts(
            tuple(dict.fromkeys(name for part in parts for name in part.free)),
            1 + sum(part.size for part in parts),
            all(part.is_number for part in parts) and not has_draw,
            has_draw,
        )

    def _summed(self, term: Term) -> str | None:
        """Return the index, if this is a sum over one. A `condition` has a sum of one argument."""
        if term.kind != "call" or term.text != SUM or len(term.parts) == 1:
            return None
        index = term.parts[0].text
        if len(term.parts) > 2 or any(term.keywords):
            self.fail("write sum(b, expression). For two indices, put one sum inside another.")
        if term.parts[0].kind != "name" or index not in self.indices:
            written = self.text[term.parts[0].span].strip()
            self.fail(f"{quote(written)} is not an index. {suggest(written, self.indices.labels)}")
        return index

    def _read_subscripts(self, name: str) -> tuple[str, list[Term | str]]:
        """Each is a label, or else an expression of indices and constants."""
        base, parts = split_name(name)
        found: list[Term | str] = []
        for part in map(str.strip, parts):
            words = [] if part in self.indices.every_label else names_in(part)
            is_computed = any(x in self.indices or x in self.job.constants for x in words)
            found.append(term := read_term(part, self.field) if is_computed else part)
            if isinstance(term, Term) and not self.facts(term).is_number:
                self.fail(f"the subscript {quote(part)} may hold only indices and constants.")
        return base, found

    def written(self, term: Term, at: Positions) -> Term:
        if term.kind == "number":
            return term
        key = id(term), self.may_share, *(at[name] for name in self.facts(term).free)
        if key not in self._written:
            self._written[key] = self._write(term, at)
        return self._written[key]

    def _write(self, term: Term, at: Positions) -> Term:
        if term.kind == "name":
            return self._name(term, at)
        if (index := self._summed(term)) is not None:
            return self._sum(term, index, at)
        if term.kind == "call" and term.text == "ifelse" and len(term.parts) == 3:
            condition = self.written(term.parts[0], at)
            if condition.kind == "number" and not any(term.keywords):
                return self.written(term.parts[1 if float(condition.text) else 2], at)
        parts = []
        for part in term.parts:
            parts.append(last := self.written(part, at))
            # As in R, `k > 1 & E[k - 1] > 0` stops at its first half.
            if last.kind == "number" and term.signs[:1] == ("|" if float(last.text) else "&",):
                return _number(float(last.text) != 0, term.span)
        return self._folded(replace(term, parts=tuple(parts)))

    def _folded(self, term: Term) -> Term:
        if term.kind == "brackets":
            return term.parts[0]
        are_numbers = [part.kind == "number" for part in term.parts]
        if all(are_numbers) and not (term.kind == "call" and term.text in (*LAWS, SUM)):
            return _number(meaning(self.text, term, (), self.field).value, term.span)
        if term.kind == "chain" and term.signs[0] in "*/" and any(are_numbers):
            factors = zip(("*", *term.signs), term.parts, are_numbers, strict=True)
            if any(sign == "*" and known and not float(x.text) for sign, x, known in factors):
                return _number(0, term.span)
        return term

    def _name(self, term: Term, at: Positions) -> Term:
        if term.text in self.indices:
            return _number(at[term.text] + 1, term.span)
        (base, subscripts), job = self._subscripts(term.text), self.job
        if not subscripts and base in job.plain:
            return term
        labels = tuple(self._label(x, term, at) if isinstance(x, Term) else x for x in subscripts)
        if (constant := job.constants.get(base)) is not None:
            if (value := constant.at(labels)) is None:
                self._refuse(term, labels, [list(axis) for axis in constant.places], at)
            return _number(value, term.span)
        if (known := job.shapes.get(base)) is not None and labels not in known:
            if labels[:-1] not in known:  # A parameter may have one more, of its `by`.
                axes = [list(dict.fromkeys(axis)) for axis in zip(*known, strict=False)]
                self._refuse(term, labels, axes, at)
        elif known is None and not any(isinstance(x, Term) for x in subscripts):
            return term
        return replace(term, text=labelled(base, labels))

    def _label(self, subscript: Term, name: Term, at: Positions) -> str:
        if subscript.kind == "name" and subscript.text in self.indices:
            return self.indices.labels[subscript.text][at[subscript.text]]
        position, free = float(self.written(subscript, at).text), self.facts(subscript).free
        label: str | None = f"{position:.15g}"
        if free and position.is_integer():
            label = self.indices.label_at(free[0], int(position))
        if label is None:
            self._out_of_range(name, f"is outside the labels of {quote(free[0])}", at)
        return label

    def _refuse(
        self, name: Term, labels: tuple[str, ...], axes: list[list[str]], at: Positions
    ) -> NoReturn:
        base, subscripts = self._subscripts(name.text)
        if len(labels) != len(axes):
            count = f"{len(axes) or 'no'} subscript{'s' * (len(axes) > 1)}"
            advice = " Give an index or a label, or add them up with sum." * (not labels)
            self.fail(
                f"{quote(base)} has {count}, and {quote(name.text)} has {len(labels)}.{advice}"
            )
        for written, label, axis in zip(subscripts, labels, axes, strict=True):
            if isinstance(written, str) and label not in axis:
                self.fail(
                    f"{quote(label)} in {quote(name.text)} is neither an index nor one of its "
                    f"labels. {suggest(label, [*self.indices.labels, *axis])}"
                )
        sides = [axis for label, axis in zip(labels, axes, strict=True) if label not in axis]
        among = f", as the labels are {listed(sides[0], 6)}" if sides else ""
        self._out_of_range(
            name, f"is {quote(labelled(base, labels))}, which does not exist{among}", at
        )

    def _out_of_range(self, name: Term, fault: str, at: Positions) -> NoReturn:
        own = {index: at[index] for index in self.facts(name).free}
        self.fail(
            f"{f'for {self.indices.described(own)}, ' * bool(own)}{quote(name.text)} {fault}. "
            "Guard it with an ifelse on the index or a reaction's `where`, or give that label an "
            "entry of its own."
        )

    def _sum(self, term: Term, index: str, at: Positions) -> Term:
        inner, count = term.parts[1], len(self.indices.labels[index])
        if (factors := self._factorised(term, index)) is None:
            return self._total([self.written(inner, at | {index: i}) for i in range(count)], term)
        weight, entry, outside = factors
        weights = self._weights(weight, index, at)
        places = np.flatnonzero(weights)
        is_shared = not set(self.facts(weight).free) <= {index, *self.facts(entry).free}
        is_dense = len(places) >= max(_FEWEST_WEIGHTS, _LEAST_DENSITY * count)
        if not (is_shared and is_dense and self.may_share and np.isfinite(weights).all()):
            self.job.spend(len(places) * self.facts(inner).size, self.field)
            return self._total(
                [self.written(inner, at | {index: i}) for i in places.tolist()], term
            )
        vector = Term("name", term.span, self._vector(entry, index, at))
        row = Term("weighted", term.span, parts=(vector,), weights=Weights(places, weights[places]))
        return self._folded(_product([("*", self.written(outside, at)), ("*", row)]))

    def _total(self, terms: list[Term], whole: Term) -> Term:
        terms = [x for x in terms if x.kind != "number" or float(x.text)]
        if len(terms) < 2:
            return terms[0] if terms else _number(0, whole.span)
        return self._folded(Term("chain", whole.span, "", tuple(terms), ("+",) * (len(terms) - 1)))

    def _factorised(self, term: Term, index: str) -> tuple[Term, Term, Term] | None:
        """Split what is summed into a weight that is a number, an entry, and a factor for all."""
        if id(term) not in self._factors:
            groups: tuple[_Factors, ...] = [], [], []
            factors = list(_factors_of("*", term.parts[1]))
            others = [x for _, x in factors if not self.facts(x).is_number]
            own = {
                name for x in others if index in self.facts(x).free for name in self.facts(x).free
            }
            for sign, factor in factors:
                free = self.facts(factor).free
                is_weight = self._is_plain_number(factor) and not own.issuperset(free)
                groups[2 if index not in free else 0 if is_weight else 1].append((sign, factor))
            weight, entry, outside = map(_product, groups)
            serves = groups[0] and own and not self.facts(term.parts[1]).has_draw
            self._factors[id(term)] = (weight, entry, outside) if serves else None
        return self._factors[id(term)]

    def _is_plain_number(self, term: Term) -> bool:
        """Whether NumPy can compute it for all labels at once: no subscript can be out of range."""
        if term.kind != "name":
            is_sum = term.kind == "call" and term.text == SUM
            return (
                self.facts(term).is_number
                and not is_sum
                and all(map(self._is_plain_number, term.parts))
            )
        (base, subscripts), labels = self._subscripts(term.text), self.indices.labels
        if (constant := self.job.constants.get(base)) is None:
            return term.text in self.indices
        return len(subscripts) == len(constant.places) and all(
            isinstance(x, Term) and x.kind == "name" and labels.get(x.text) == tuple(places)
            for x, places in zip(subscripts, constant.places, strict=True)
        )

    def _weights(self, term: Term, index: str, at: Positions) -> Floats:
        if id(term) not in self._graphs:
            names = names_in(Written(self.text, term))
            self._graphs[id(term)] = meaning(self.text, term, names, self.field), names
        (graph, names), count = self._graphs[id(term)], len(self.indices.labels[index])
        places: dict[str, Any] = {**at, index: np.arange(count)}
        values = {}
        for name in names:
            base, subscripts = self._subscripts(name)
            own = tuple(places[x.text] for x in subscripts if isinstance(x, Term))
            is_index = name in self.indices
            values[name] = places[name] + 1.0 if is_index else self.job.constants[base].values[own]
        return np.broadcast_to(evaluate([graph], values)[0], count)

    def _vector(self, entry: Term, index: str, at: Positions) -> str:
        """Return the name of the definition that holds the entry for each label."""
        own = {name: at[name] for name in self.facts(entry).free if name != index}
        if (key := ("vector", id(entry), *own.values())) not in self._written:
            count, name = len(self.indices.labels[index]), f"sum number {len(self.job.vectors) + 1}"
            self.job.spend(count * self.facts(entry).size, self.field)
            self.job.vectors[name] = Written(self.text, entry)  # An inner sum needs another name.
            entries = tuple(self.written(entry, own | {index: i}) for i in range(count))
            whole = Term("vector", entry.span, parts=entries)
            self.job.vectors[name] = Written(self.text, whole, self.field)
            self._written[key] = Term("name", entry.span, name)
        return self._written[key].text


def _number(value: float, span: slice) -> Term:
    return Term("number", span, repr(float(value)))


def _factors_of(sign: str, term: Term) -> Iterator[tuple[str, Term]]:
    if term.kind == "brackets":
        yield from _factors_of(sign, term.parts[0])
    elif term.kind == "chain" and term.signs[0] in "*/" and sign == "*":
        for inner, part in zip(("*", *term.signs), term.parts, strict=True):
            yield from _factors_of(inner, part)
    else:
        yield sign, term


def _product(factors: _Factors) -> Term:
    if not factors:
        return _number(1, _NOWHERE)
    signs, parts = zip(*factors, strict=True)
    span = slice(min(x.span.start for x in parts), max(x.span.stop for x in parts))
    return Term("chain", span, "", (_number(1, span), *parts), signs)
