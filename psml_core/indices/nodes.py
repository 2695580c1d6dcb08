"""One expression, with what can be known of each of its parts before any label is chosen."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, NoReturn

import numpy as np

from psml_core.arrays import Floats, Integers
from psml_core.codegen.expr import Expr, evaluate
from psml_core.errors import quote, suggest
from psml_core.expressions.functions import COMPARISONS
from psml_core.expressions.laws import LAWS
from psml_core.expressions.names import as_label, split_name
from psml_core.expressions.parser import SUM, meaning, names_in
from psml_core.expressions.syntax import Term, fault_in, read_term
from psml_core.indices.constants import Constant
from psml_core.indices.labels import Indices

# A number that NumPy computes costs about this share of a term that is written out.
NUMBER_COST = 0.01
# A sum over fewer labels is written afresh wherever it stands.
FEWEST_SHARED = 8
_SAMPLE = 4096


class Lookup(NamedTuple):
    """An array and, for each axis, a place; or an index and the place of each of its labels."""

    values: Floats
    places: list[int | tuple[str, Integers]]

    def at(self, positions: Mapping[str, Any]) -> Any:
        own = (x if isinstance(x, int) else x[1][positions[x[0]]] for x in self.places)
        return self.values[tuple(own)]


class Split(NamedTuple):
    """What a sum adds, as a number for each label, a formula for each, and a factor for all."""

    weight: "Node"
    entry: "Node"
    outside: "Node"
    # About what share of the weights are not zero.
    density: float

    @property
    def has_vector(self) -> bool:
        """Whether several rows of weights multiply the same entries."""
        return not (self.entry.is_number or set(self.weight.free) <= set(self.entry.free))


@dataclass(frozen=True, eq=False)
class Node:
    term: Term
    parts: tuple["Node", ...] = ()
    free: tuple[str, ...] = ()
    # Whether it holds only numbers, indices and constants.
    is_number: bool = False
    # If NumPy can compute it for all labels at once: where to find each name's values.
    lookups: Mapping[str, Lookup] | None = None
    has_draw: bool = False
    # For a name. A subscript is a label, or else an expression of indices and constants.
    base: str = ""
    subscripts: tuple["Node | str", ...] = ()
    # For a sum.
    index: str | None = None
    split: Split | None = None

    def is_shared(self, indices: Indices) -> bool:
        """Whether it is a sum that is written once, for all the labels that it does not read."""
        is_long = self.index is not None and indices.count([self.index]) >= FEWEST_SHARED
        return is_long and not self.has_draw

    def cost(self, times: float, indices: Indices, may_share: bool = True) -> float:
        """Return how many terms it is, if it is written so many times.

        A sum that may have a vector is charged later, when its row's weights are known.
        """
        if self.index is None:
            return times + sum(part.cost(times, indices, may_share) for part in self.parts)
        rows, length, inner = times, indices.count([self.index]), self.parts[0]
        if self.is_number or (may_share and self.is_shared(indices)):
            rows = min(times, indices.count(self.free))
        if (split := self.split) is None:
            return times + inner.cost(rows * length, indices, may_share)
        is_one_node = split.entry.term.kind == "number" or (may_share and split.has_vector)
        terms = rows if is_one_node else rows * length * split.density
        weights = NUMBER_COST * split.weight.cost(rows * length, indices)
        return times + weights + inner.cost(terms, indices, may_share)

    @cached_property
    def _graph(self) -> Expr:
        return meaning("", self.term, self.lookups or (), "")

    def values(self, positions: Mapping[str, Any]) -> Any:
        """Compute one that has `lookups`. The positions may be arrays."""
        known = {name: lookup.at(positions) for name, lookup in (self.lookups or {}).items()}
        return evaluate([self._graph], known)[0]

    def on_grid(self, names: Sequence[str], indices: Indices) -> Floats:
        """The same, for all labels of these indices, with an axis for each."""
        shape = [indices.count([name]) for name in names]
        positions = dict(zip(names, np.ix_(*map(range, shape)), strict=True))
        return np.broadcast_to(self.values(positions), shape)

    def factors(self) -> Iterator[tuple[str, "Node"]]:
        """Yield each with its sign, which is * or /."""
        if self.term.signs[:1] not in (("*",), ("/",)):
            yield "*", self
            return
        for sign, part in zip(("*", *self.term.signs), self.parts, strict=True):
            yield from part.factors() if sign == "*" else [(sign, part)]

    def sides(self) -> list[tuple["Node", "Node"]]:
        """Return a comparison's two parts, in both orders; nothing, for any other node."""
        if self.term.signs and self.term.signs[0] in COMPARISONS:
            return [(self.parts[0], self.parts[1]), (self.parts[1], self.parts[0])]
        return []


def number(value: float, span: slice) -> Term:
    return Term("number", span, repr(float(value)))


@dataclass(frozen=True)
class Reader:
    indices: Indices
    constants: Mapping[str, Constant]
    text: str
    field: str

    def whole(self) -> Node:
        return self._node(read_term(self.text, self.field))

    def _fail(self, reason: str) -> NoReturn:
        raise fault_in(self.text, reason, self.field)

    def _node(self, term: Term) -> Node:
        if term.kind == "brackets":
            return self._node(term.parts[0])
        if term.kind == "name":
            return self._name(term)
        # A `condition` has a sum of one argument.
        if term.kind == "call" and term.text == SUM and len(term.parts) > 1:
            return self._sum(term)
        node = _joined(term, list(map(self._node, term.parts)))
        for index, other in node.sides():
            if other.term.text in self.indices.labels.get(index.base, ()) and not other.is_number:
                self._fail(
                    f"{quote(index.base)} by itself is its position, from 1, and not a label. "
                    f"Compare it with a number, or give {quote(other.base)} an entry of its own."
                )
        if node.lookups is not None and not self._is_sound(node):
            return replace(node, lookups=None)
        return node

    def _is_sound(self, node: Node) -> bool:
        """A fault such as 1/0 is told only if its branch is taken, so that goes label by label."""
        if node.term.kind == "number":
            return bool(np.isfinite(float(node.term.text)))
        try:
            meaning(self.text, node.term, node.lookups or (), self.field)
        except ValueError:
            return False
        return True

    def _name(self, term: Term) -> Node:
        base, written = split_name(term.text)
        if base in self.indices:
            if written:
                self._fail(f"{quote(base)} is an index, so it takes no subscript.")
            places = np.arange(len(self.indices.labels[base]))
            lookups = {base: Lookup(np.array(places + 1, dtype=float), [(base, places)])}
            return Node(term, free=(base,), is_number=True, lookups=lookups, base=base)
        subscripts = tuple(map(self._subscript, written))
        free = _free_in(x for x in subscripts if isinstance(x, Node))
        node = Node(term, free=free, base=base, subscripts=subscripts)
        if (constant := self.constants.get(base)) is None:
            return node
        lookup = self._lookup(constant, subscripts)
        return replace(node, is_number=True, lookups=lookup and {term.text: lookup})

    def _subscript(self, written: str) -> Node | str:
        label, known = as_label(written), (self.indices, self.constants)
        words = [] if label in self.indices.every_label else names_in(written)
        if not any(word in names for word in words for names in known):
            return label
        node = replace(self, text=written.strip()).whole()
        if not node.is_number:
            self._fail(f"the subscript {quote(label)} may hold only indices and constants.")
        return node

    def _lookup(self, constant: Constant, subscripts: Sequence[Node | str]) -> Lookup | None:
        """Return None unless every subscript is surely in range."""
        if len(subscripts) != len(constant.places):
            return None
        found: list[int | tuple[str, Integers]] = []
        for x, places in zip(subscripts, constant.places, strict=True):
            labels = (x,) if isinstance(x, str) else self.indices.labels.get(x.base)
            if labels is None or not all(label in places for label in labels):
                return None
            own = np.array([places[label] for label in labels])
            found.append(places[x] if isinstance(x, str) else (x.base, own))
        return Lookup(constant.values, found)

    def _sum(self, term: Term) -> Node:
        if len(term.parts) > 2 or any(term.keywords):
            self._fail("write sum(b, expression). For two indices, put one sum inside another.")
        index = term.parts[0].text
        if term.parts[0].kind != "name" or index not in self.indices:
            written = self.text[term.parts[0].span].strip()
            self._fail(f"{quote(written)} is not an index. {suggest(written, self.indices.labels)}")
        inner = self._node(term.parts[1])
        return Node(
            term,
            (inner,),
            free=tuple(name for name in inner.free if name != index),
            is_number=inner.is_number,
            has_draw=inner.has_draw,
            index=index,
            split=None if inner.has_draw else self._split(inner, index),
        )

    def _split(self, inner: Node, index: str) -> Split | None:
        groups: dict[str, list[tuple[str, Node]]] = {"weight": [], "entry": [], "outside": []}
        for sign, factor in inner.factors():
            kind = "entry" if factor.lookups is None else "weight"
            groups[kind if index in factor.free else "outside"].append((sign, factor))
        if not groups["weight"]:
            return None
        weight, entry, outside = (_product(x, inner.term.span) for x in groups.values())
        rng = np.random.default_rng(0)
        sample = {x: rng.integers(self.indices.count([x]), size=_SAMPLE) for x in weight.free}
        return Split(weight, entry, outside, float(np.mean(weight.values(sample) != 0)))


def _free_in(parts: Iterable[Node]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(name for part in parts for name in part.free))


def _joined(term: Term, parts: Sequence[Node]) -> Node:
    has_draw = (term.kind == "call" and term.text in LAWS) or any(x.has_draw for x in parts)
    lookups = {name: x for part in parts for name, x in (part.lookups or {}).items()}
    is_at_once = not has_draw and all(part.lookups is not None for part in parts)
    return Node(
        term,
        tuple(parts),
        free=_free_in(parts),
        is_number=not has_draw and all(part.is_number for part in parts),
        lookups=lookups if is_at_once else None,
        has_draw=has_draw,
    )


def _product(factors: Sequence[tuple[str, Node]], span: slice) -> Node:
    one = _joined(number(1, span), ())
    if not factors:
        return one
    signs, parts = zip(*factors, strict=True)
    term = Term("chain", span, "", (one.term, *(part.term for part in parts)), signs)
    return _joined(term, (one, *parts))
