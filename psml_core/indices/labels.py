"""A job's indices, and the names that a subscripted name stands for."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import cache
from itertools import product

from psml_core import limits
from psml_core.errors import InputError, quote, suggest
from psml_core.expressions.names import as_label, labelled, split_name
from psml_core.expressions.parser import check_name
from psml_core.job.model import IndexSpec, listed_in

# The position of each bound index, from 0.
Positions = dict[str, int]
# A key that stands for a name, and the positions at which it does.
Claim = tuple[str, Positions]


class Indices:
    """`groups` has each `indices` under its field's path. A later group overrides an earlier."""

    def __init__(self, groups: Mapping[str, Mapping[str, IndexSpec]]) -> None:
        given = {
            name: (spec, f"{group}.{quote(name)[1:-1]}")
            for group, specs in groups.items()
            for name, spec in specs.items()
        }
        self.fields = {name: field for name, (_, field) in given.items()}
        self.labels: dict[str, tuple[str, ...]] = {}
        # For each index, the one that lists its labels.
        self.origins: dict[str, str] = {}
        for name, (spec, field) in given.items():
            check_name(name, field)
            seen = [name]
            while isinstance(spec, str):
                if spec not in given or spec in seen:
                    others = [x for x, (own, _) in given.items() if not isinstance(own, str)]
                    raise InputError(
                        f"{quote(spec)} is no index with labels. Give a list of labels, a count "
                        f"or another index's name. {suggest(spec, others)}",
                        field,
                    )
                seen.append(spec)
                spec, field = given[spec]
            self.labels[name], self.origins[name] = _labels_of(spec, field), seen[-1]
        self.every_label = dict.fromkeys(x for labels in self.labels.values() for x in labels)
        for name in (name for name in self.labels if name in self.every_label):
            raise InputError(
                f"{quote(name)} is also a label, so a subscript could mean either. Rename it.",
                self.fields[name],
            )
        # The first label of each index that counts up in whole numbers.
        self._firsts = {
            name: int(x[0])
            for name, x in self.labels.items()
            if x[0].isdecimal() and x == tuple(map(str, range(int(x[0]), int(x[0]) + len(x))))
        }
        # The labels as the first group gave them, which a later one may have changed.
        earlier = next(iter(groups.values()), {})
        self.first_labels = self.labels | {
            name: _labels_of(own, self.fields[name])
            for name in earlier
            if not isinstance(own := listed_in(earlier, name), str)
        }

    def __contains__(self, name: str) -> bool:
        return name in self.labels

    def count(self, names: Iterable[str]) -> int:
        return math.prod(len(self.labels[name]) for name in names)

    def combinations(self, names: Sequence[str]) -> Iterator[Positions]:
        for places in product(*(range(len(self.labels[name])) for name in names)):
            yield dict(zip(names, places, strict=True))

    def label_at(self, name: str, position: float) -> str | None:
        """The position counts from 1. An index that counts up goes on, as another may be longer."""
        labels = self.labels[name]
        if not position.is_integer():
            return None
        if name in self._firsts:
            return str(self._firsts[name] + int(position) - 1)
        return labels[int(position) - 1] if 1 <= position <= len(labels) else None

    def described(self, at: Positions) -> str:
        return ", ".join(f"{name} = {self.labels[name][place]}" for name, place in at.items())

    def in_key(self, key: str) -> list[str]:
        """Return the indices among a name's subscripts."""
        return list(dict.fromkeys(x.strip() for x in split_name(key)[1] if x.strip() in self))

    def is_general(self, key: str) -> bool:
        """Whether it has subscripts, and all are indices."""
        return bool(parts := split_name(key)[1]) and all(x.strip() in self for x in parts)

    def check_labels(self, key: str, parts: Iterable[str], field: str) -> None:
        """A misspelt index would pass for a label. A number may be new, as a boundary's is."""
        for part in map(as_label, parts if self.labels else ()):
            if not (part in self or part in self.every_label or part.isdecimal()):
                raise InputError(
                    f"{quote(part)} in {quote(key)} is neither an index nor a label. "
                    + suggest(part, [*self.labels, *self.every_label]),
                    field,
                )

    def spread(self, key: str, field: str) -> Iterator[tuple[str, Positions]]:
        """Yield each name that a key stands for. Its subscripts are indices or labels."""
        base, subscripts = split_name(key)
        parts = list(map(as_label, subscripts))
        if (count := self.count(free := self.in_key(key))) > limits.NAMES:
            raise InputError(
                f"{quote(key)} stands for {count:,} names; the limit is {limits.NAMES:,}.", field
            )
        # A label of `by` may hold spaces and commas, so a key with no index of ours is left alone.
        if not free and self.every_label.keys().isdisjoint(parts):
            yield key, {}
            return
        for at in self.combinations(free):
            yield labelled(base, (self.labels[x][at[x]] if x in at else x for x in parts)), at

    def names(self, keys: Iterable[str], field: str) -> list[str]:
        found: list[str] = []
        for key in keys:
            found += (name for name, _ in self.spread(key, field))
            _check_count(len(found), field)
        return found

    def claims(self, keys: Iterable[str], field: str) -> dict[str, list[Claim]]:
        """Return for each name the keys that stand for it. The first overrules the others."""
        found: dict[str, list[Claim]] = {}
        spans: dict[str, set[str]] = {}
        for key in keys:
            for name, at in self.spread(key, field):
                found.setdefault(name, []).append((key, at))
                spans.setdefault(key, set()).add(name)
            _check_count(len(found), field)

        @cache
        def overrules(key: str, other: str) -> bool:
            return len(self.in_key(key)) < len(self.in_key(other)) or spans[key] < spans[other]

        for name, claims in found.items():
            claims.sort(key=lambda claim: (len(claim[1]), len(spans[claim[0]])))
            for other, _ in claims[1:]:
                if not overrules(claims[0][0], other):
                    raise InputError(
                        f"{quote(claims[0][0])} and {quote(other)} both give {quote(name)}. "
                        "Remove one, or give that name an entry of its own.",
                        field,
                    )
        return found

    def entries(self, keys: Iterable[str], field: str) -> dict[str, Claim]:
        return {name: claims[0] for name, claims in self.claims(keys, field).items()}


def _check_count(count: int, field: str) -> None:
    if count > limits.NAMES:
        raise InputError(f"these stand for more than the limit of {limits.NAMES:,} names.", field)


def _labels_of(spec: int | list[str | float], field: str) -> tuple[str, ...]:
    if isinstance(spec, int):
        return tuple(map(str, range(1, spec + 1)))
    labels = tuple(map(as_label, spec))
    for label in labels:
        # Its round brackets must close, or a comma after it would not end it.
        is_broken = label.count("(") != label.count(")") or not set("[],").isdisjoint(label)
        if is_broken or not 0 < len(label) <= limits.NAME_LENGTH:
            raise InputError(
                f"{quote(label)} cannot be a label. Use 1 to {limits.NAME_LENGTH} characters, "
                "with no comma, square bracket or unmatched round one.",
                field,
            )
    if len(set(labels)) < len(labels):
        twice = next(label for label in labels if labels.count(label) > 1)
        raise InputError(f"the label {quote(twice)} is listed twice.", field)
    return labels
