"""One expression, written out for given labels.

Subscripts become labels, constants become numbers, and whatever is then a number is computed. So a
term that a zero multiplies is dropped, and so is the branch that an `ifelse` does not take.

A sum such as Σ_b C[a, b] I[b] / N[b] is a matrix times a vector. Its vector is written once, as a
definition, and each row then adds one node to the model and not one for each term. A long sum that
many labels share, such as a total, is a definition too.
"""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import NoReturn

import numpy as np

from psml_core import limits
from psml_core.arrays import Floats
from psml_core.codegen.expr import Weights
from psml_core.errors import InputError, quote
from psml_core.expressions.laws import LAWS
from psml_core.expressions.names import labelled, split_name
from psml_core.expressions.parser import SUM, meaning, names_in
from psml_core.expressions.syntax import Term, Written, fault_in
from psml_core.indices import slips
from psml_core.indices.constants import Constant
from psml_core.indices.declarations import Shapes
from psml_core.indices.labels import Indices, Positions
from psml_core.indices.nodes import FEWEST_SHARED, Node, Reader, number
from psml_core.results.catalogue import Notice

# A row shares the vector if this share of its weights are not zero.
_LEAST_DENSITY = 0.25
_CHEAPER = (
    "A sum is cheap if it is a constant times a formula of its own index, as in "
    "sum(b, C[a, b]*X[b]), or if that constant is mostly zero."
)

Formula = str | float


@dataclass(frozen=True)
class _Vector:
    """An entry that no row weighs stays zero, since it may divide by an empty group's size."""

    name: str
    entries: list[Term]
    is_written: list[bool]


class Formulas:
    def __init__(self, indices: Indices, constants: Mapping[str, Constant], shapes: Shapes) -> None:
        self.indices, self.constants, self.shapes = indices, constants, shapes
        self.warnings: list[Notice] = []
        # The names with subscripts that some formula reads.
        self.read: set[str] = set()
        # Each node is written once for each set of its own labels.
        self.terms: dict[tuple[object, ...], Term] = {}
        self.vectors: dict[tuple[object, ...], _Vector] = {}
        self.positions: dict[Node, Floats] = {}
        self._shared: dict[str, tuple[str, Term | list[Term], str]] = {}
        self._nodes: dict[str, Node | None] = {}
        self._keys: dict[str, Node | None] = {}
        self._spent = 0.0

    def node(self, formula: Formula | None, field: str) -> Node | None:
        """Return None for what needs no writing out, which may be a date or a duration."""
        if not isinstance(formula, str):
            return None
        if formula not in self._nodes:
            known = (self.indices, self.constants, self.shapes, [SUM])
            found = None
            if "[" in formula or any(x in names for x in names_in(formula) for names in known):
                found = Reader(self.indices, self.constants, formula, field).whole()
                self.warnings += slips.doubtful_positions(found, self.indices, field)
            self._nodes[formula] = found
        return self._nodes[formula]

    def free_in(self, formulas: Iterable[Formula | None], field: str) -> list[str]:
        nodes = filter(None, (self.node(formula, field) for formula in formulas))
        free = {name for node in nodes for name in node.free}
        return [name for name in self.indices.labels if name in free]

    def cost_of(
        self, formulas: Iterable[Formula | None], times: float, field: str, may_share: bool = True
    ) -> float:
        nodes = (self.node(formula, field) for formula in formulas if formula is not None)
        return sum(x.cost(times, self.indices, may_share) if x else times for x in nodes)

    def spend(self, terms: float, field: str, advice: str = _CHEAPER) -> None:
        """Count terms before they are written, so that too many are refused at once."""
        self._spent += terms
        if self._spent > limits.EXPANDED_TERMS:
            raise InputError(
                f"written out, the job would have {self._spent:,.0f} terms or more; the limit is "
                f"{limits.EXPANDED_TERMS:,}. {advice}",
                field,
            )

    def written(
        self, formula: Formula, at: Positions, field: str, may_share: bool = True
    ) -> Formula:
        """Return the formula for these labels. The caller has spent its size."""
        if (node := self.node(formula, field)) is None:
            return formula
        writer = _Writer(self, str(formula), field, may_share)
        if unbound := [name for name in node.free if name not in at]:
            writer.fail(
                f"nothing says which label of {quote(unbound[0])} is meant. Name a label, or add "
                f"them up with sum({unbound[0]}, …)."
            )
        term = writer.written(node, at)
        if term.kind == "number":
            return float(term.text)
        if term.kind == "name":  # It may be a column's, or a word such as "stationary".
            return Written(term.text, Term("name", slice(0, len(term.text)), term.text), field)
        return Written(str(formula), term, field)

    def key_node(self, key: str, field: str) -> Node | None:
        """Read a name's subscripts alone. The rest may be any text, as a column's or a noise's."""
        if key not in self._keys:
            base, subscripts = split_name(key)
            node = self.node(labelled("_", subscripts), field) if subscripts else None
            self._keys[key] = node and replace(node, term=replace(node.term, text=key), base=base)
        return self._keys[key]

    def name(self, key: str, at: Positions, field: str) -> str:
        """Return a state's, a column's or a noise's name for these labels."""
        if (node := self.key_node(key, field)) is None:
            return key
        return labelled(node.base, _Writer(self, key, field, False).labels(node, at))

    def define(self, text: str, value: Term | list[Term], field: str) -> str:
        """Return a name for a sum or a vector, which no user could have given."""
        self._shared[name := f"sum number {len(self._shared) + 1}"] = text, value, field
        return name

    def definitions(self) -> dict[str, Written]:
        found = {}
        for name, (text, value, field) in self._shared.items():
            term = (
                Term("vector", slice(0), parts=tuple(value)) if isinstance(value, list) else value
            )
            found[name] = Written(text, term, field)
        return found


@dataclass(frozen=True)
class _Writer:
    job: Formulas
    text: str
    field: str
    may_share: bool

    def fail(self, reason: str) -> NoReturn:
        raise fault_in(self.text, reason, self.field)

    def written(self, node: Node, at: Positions) -> Term:
        if node.term.kind == "number":
            return node.term
        terms = self.job.terms
        key = node, self.may_share, len(at), *map(at.__getitem__, node.free)
        if key not in terms:
            if node.term.kind == "name":
                terms[key] = self._name(node, at)
            elif node.index is not None:
                terms[key] = self._shared(self._sum(node, node.index, at), node, at)
            else:
                terms[key] = self._operation(node, at)
        return terms[key]

    def _operation(self, node: Node, at: Positions) -> Term:
        term, parts = node.term, []
        if term.text == "ifelse" and term.keywords == ("", "", ""):
            condition = self.written(node.parts[0], at)
            if condition.kind == "number":
                return self.written(node.parts[1 if float(condition.text) else 2], at)
        for part in node.parts:
            parts.append(last := self.written(part, at))
            # As in R, `k > 1 & E[k - 1] > 0` stops at its first half.
            if last.kind == "number" and term.signs[:1] == ("|" if float(last.text) else "&",):
                return number(float(last.text) != 0, term.span)
        whole = Term(term.kind, term.span, term.text, tuple(parts), term.signs, term.keywords)
        return self._folded(whole, node, at)

    def _folded(self, term: Term, node: Node, at: Positions) -> Term:
        are_numbers = all(part.kind == "number" for part in term.parts)
        if are_numbers and not (term.kind == "call" and term.text in LAWS):
            try:
                return number(meaning(self.text, term, (), self.field).value, term.span)
            except InputError as error:
                labels = self.job.indices.described({name: at[name] for name in node.free})
                advice = f" That is for {labels}." * bool(labels)
                raise InputError(error.message + advice, self.field) from None
        if term.signs[:1] in (("*",), ("/",)):
            for sign, part in zip(("*", *term.signs), term.parts, strict=True):
                if sign == "*" and _is_zero(part):
                    return part
            if node.free and any(map(_is_zero, term.parts)):
                labels = self.job.indices.described({name: at[name] for name in node.free})
                self.fail(f"for {labels}, this divides by zero. Guard it with an ifelse.")
        return term

    def _name(self, node: Node, at: Positions) -> Term:
        job, span = self.job, node.term.span
        if node.base in job.indices:
            return number(at[node.base] + 1, span)
        if (constant := job.constants.get(node.base)) is not None:
            labels = self._subscripts(node, at)
            if (value := constant.at(labels)) is None:
                self.fail(slips.no_such_name(node, labels, constant.places, job.indices, at))
            return number(value, span)
        is_known = node.base in job.shapes or any(
            isinstance(x, Node) or x in job.indices.every_label for x in node.subscripts
        )
        if not is_known:  # A label of `by` may hold spaces and commas.
            return node.term
        job.read.add(name := labelled(node.base, self.labels(node, at)))
        return Term("name", span, name)

    def labels(self, node: Node, at: Positions) -> tuple[str, ...]:
        labels, known = self._subscripts(node, at), self.job.shapes.get(node.base)
        # A parameter may have one more, of its `by`.
        if known is not None and labels not in known and labels[:-1] not in known:
            alike = [x for x in known if len(x) == len(labels)] or known
            axes = [dict.fromkeys(axis) for axis in zip(*alike, strict=False)]
            self.fail(slips.no_such_name(node, labels, axes, self.job.indices, at))
        return labels

    def _subscripts(self, name: Node, at: Positions) -> tuple[str, ...]:
        return tuple(x if isinstance(x, str) else self._label(x, name, at) for x in name.subscripts)

    def _label(self, subscript: Node, name: Node, at: Positions) -> str:
        indices = self.job.indices
        if subscript.base in indices:
            return indices.labels[subscript.base][at[subscript.base]]
        position = self._position(subscript, at)
        if not subscript.free:
            return f"{position:.15g}"
        if (label := indices.label_at(subscript.free[0], position)) is None:
            fault = f"is outside the labels of {quote(subscript.free[0])}"
            self.fail(slips.out_of_range(name, fault, indices, at))
        return label

    def _position(self, subscript: Node, at: Positions) -> float:
        """A large network has many, so NumPy computes them all at once."""
        job, free = self.job, subscript.free
        if subscript.lookups is not None and job.indices.count(free) <= limits.NAMES:
            if subscript not in job.positions:
                job.positions[subscript] = subscript.on_grid(free, job.indices)
            found = float(job.positions[subscript][tuple(map(at.__getitem__, free))])
            if math.isfinite(found):
                return found
        return float(self.written(subscript, at).text)

    def _shared(self, total: Term, node: Node, at: Positions) -> Term:
        is_reused = self.may_share and len(at) > len(node.free) and node.is_shared(self.job.indices)
        if not is_reused or total.kind in ("number", "name"):
            return total
        return Term("name", total.span, self.job.define(self.text, total, self.field))

    def _sum(self, node: Node, index: str, at: Positions) -> Term:
        indices, inner, span = self.job.indices, node.parts[0], node.term.span
        places = np.arange(count := indices.count([index]))
        if (split := node.split) is not None:
            weights = np.broadcast_to(split.weight.values({**at, index: places}), count)
            places, row = np.flatnonzero(weights), None
            is_finite, is_plain = np.isfinite(weights).all(), split.entry.term.kind == "number"
            has_vector = self.may_share and split.has_vector
            if is_finite and is_plain:
                row = number(weights.sum(), span)
            elif is_finite and has_vector and len(places) >= _fewest_weights(count):
                row = self._row(split.entry, index, Weights(places, weights[places]), at)
            if row is not None and places.size:
                parts = self.written(split.outside, at), row
                return self._folded(Term("chain", span, "", parts, ("*",)), node, at)
            if is_plain or has_vector:
                self.job.spend(inner.cost(len(places), indices, self.may_share), self.field)
        terms = (self.written(inner, at | {index: i}) for i in places.tolist())
        kept = tuple(term for term in terms if not _is_zero(term))
        if len(kept) < 2:
            return kept[0] if kept else number(0, span)
        return self._folded(Term("chain", span, "", kept, ("+",) * (len(kept) - 1)), node, at)

    def _row(self, entry: Node, index: str, weights: Weights, at: Positions) -> Term:
        job, span = self.job, entry.term.span
        if (key := (entry, *(at[x] for x in entry.free if x != index))) not in job.vectors:
            count = job.indices.count([index])
            job.spend(entry.cost(count, job.indices), self.field)
            zeros = [number(0, span)] * count
            name = job.define(self.text, zeros, self.field)
            job.vectors[key] = _Vector(name, zeros, [False] * count)
        vector = job.vectors[key]
        own = {name: at[name] for name in entry.free if name != index}
        for i in () if all(vector.is_written) else weights.places.tolist():
            if not vector.is_written[i]:
                vector.entries[i] = self.written(entry, own | {index: i})
                vector.is_written[i] = True
        return Term("weighted", span, parts=(Term("name", span, vector.name),), weights=weights)


def _fewest_weights(count: int) -> float:
    return max(FEWEST_SHARED, _LEAST_DENSITY * count)


def _is_zero(term: Term) -> bool:
    return term.kind == "number" and not float(term.text)
