"""One expression, written out for given labels.

Subscripts become labels, constants become numbers, and whatever is then a number is computed. So a
term that a zero multiplies is dropped, and so is the branch that an `ifelse` does not take.

A sum such as Σ_b C[a, b] I[b] / N[b] is a matrix times a vector. Its vector is written once, as a
definition, and each row then adds one node to the model and not one for each term.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import NoReturn

import numpy as np

from psml_core import limits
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
from psml_core.indices.nodes import Node, Reader, Split, number
from psml_core.results.catalogue import Notice

# A row shares the vector if it has so many weights, and this share of them, that are not zero.
_FEWEST_WEIGHTS, _LEAST_DENSITY = 8, 0.25
_INNER_SUM = "Give an inner sum a definition of its own, so that it is written once."

Formula = str | float


@dataclass(frozen=True)
class _Vector:
    """An entry that no row weighs stays zero, since it may divide by an empty group's size."""

    name: str
    text: str
    field: str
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
        self._nodes: dict[str, Node | None] = {}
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
                self.warnings += slips.doubtful_comparisons(found, self.indices, field)
            self._nodes[formula] = found
        return self._nodes[formula]

    def free_in(self, formulas: Iterable[Formula | None], field: str) -> list[str]:
        nodes = filter(None, (self.node(formula, field) for formula in formulas))
        free = {name for node in nodes for name in node.free}
        return [name for name in self.indices.labels if name in free]

    def size_of(self, formulas: Iterable[Formula | None], field: str) -> float:
        nodes = (self.node(formula, field) for formula in formulas if formula is not None)
        return sum(node.size if node else 1 for node in nodes)

    def spend(self, terms: float, field: str, advice: str = _INNER_SUM) -> None:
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
        return self.node(labelled("_", split_name(key)[1]), field) if key.endswith("]") else None

    def name(self, key: str, at: Positions, field: str) -> str:
        """Return a state's, a column's or a noise's name for these labels."""
        if (node := self.key_node(key, field)) is None or not node.subscripts:
            return key
        whole = replace(node, term=replace(node.term, text=key), base=split_name(key)[0])
        writer = _Writer(self, key, field, False)
        return labelled(whole.base, writer.labels(whole, at))

    def definitions(self) -> dict[str, Written]:
        """Return the vectors that sums share."""
        return {
            x.name: Written(x.text, Term("vector", slice(0, 0), parts=tuple(x.entries)), x.field)
            for x in self.vectors.values()
        }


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
        key, terms = (node, self.may_share, *map(at.__getitem__, node.free)), self.job.terms
        if key not in terms:
            if node.term.kind == "name":
                terms[key] = self._name(node, at)
            elif node.index is not None:
                terms[key] = self._sum(node, node.index, at)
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
        position = float(self.written(subscript, at).text)
        if not subscript.free:
            return f"{position:.15g}"
        if (label := indices.label_at(subscript.free[0], position)) is None:
            fault = f"is outside the labels of {quote(subscript.free[0])}"
            self.fail(slips.out_of_range(name, fault, indices, at))
        return label

    def _sum(self, node: Node, index: str, at: Positions) -> Term:
        inner, count = node.parts[0], len(self.job.indices.labels[index])
        places = np.arange(count)
        if (split := node.split) is not None:
            weights = np.broadcast_to(split.weight.values({**at, index: places}), count)
            places = np.flatnonzero(weights)
            is_dense = len(places) >= max(_FEWEST_WEIGHTS, _LEAST_DENSITY * count)
            if is_dense and np.isfinite(weights).all():
                row = self._row(split, index, Weights(places, weights[places]), at)
                if row is not None:
                    parts = self.written(split.outside, at), row
                    return self._folded(Term("chain", node.term.span, "", parts, ("*",)), node, at)
            self.job.spend(len(places) * inner.size, self.field)
        terms = (self.written(inner, at | {index: i}) for i in places.tolist())
        kept = tuple(term for term in terms if not _is_zero(term))
        if len(kept) < 2:
            return kept[0] if kept else number(0, node.term.span)
        total = Term("chain", node.term.span, "", kept, ("+",) * (len(kept) - 1))
        return self._folded(total, node, at)

    def _row(self, split: Split, index: str, weights: Weights, at: Positions) -> Term | None:
        """Return the weighted sum of the entries, unless it must be written term by term."""
        entry, span, vectors = split.entry, split.entry.term.span, self.job.vectors
        is_shared = not {index, *entry.free}.issuperset(split.weight.free)
        if not (entry.is_number or (is_shared and self.may_share)):
            return None
        key = (entry, *(at[name] for name in entry.free if name != index))
        if entry.is_number:  # So that the sum is a number too, which a condition may read.
            if entry.lookups is None:
                return None
            values = entry.values({**at, index: weights.places})
            total = (weights.values * values).sum()
            return number(total, span) if np.isfinite(total) else None
        if key not in vectors:
            count = len(self.job.indices.labels[index])
            self.job.spend(count * entry.size, self.field)
            name, zeros = f"sum number {len(vectors) + 1}", [number(0, span)] * count
            vectors[key] = _Vector(name, self.text, self.field, zeros, [False] * count)
        vector = vectors[key]
        for i in () if all(vector.is_written) else weights.places.tolist():
            if not vector.is_written[i]:
                vector.entries[i], vector.is_written[i] = self.written(entry, at | {index: i}), True
        return Term("weighted", span, parts=(Term("name", span, vector.name),), weights=weights)


def _is_zero(term: Term) -> bool:
    return term.kind == "number" and not float(term.text)
