"""A job's constants: numbers, and arrays of them with a label for each place."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from psml_core import limits
from psml_core.arrays import Floats
from psml_core.data.labelled_tables import read_labelled
from psml_core.errors import InputError, listed, quote
from psml_core.expressions.names import split_name
from psml_core.expressions.parser import check_name
from psml_core.indices.labels import Indices
from psml_core.job.model import ConstantSpec, LabelledTable


@dataclass(frozen=True)
class Constant:
    """`places` has, for each axis of `values`, the place of each label."""

    values: Floats
    places: list[dict[str, int]]
    field: str

    def at(self, labels: Sequence[str]) -> float | None:
        if len(labels) != len(self.places):
            return None
        found = [places.get(label, -1) for places, label in zip(self.places, labels, strict=True)]
        return None if -1 in found else float(self.values[tuple(found)])


class _Given(NamedTuple):
    key: str
    axes: list[str]
    spec: ConstantSpec
    field: str

    @property
    def is_whole(self) -> bool:
        return len(self.axes) == len(split_name(self.key)[1])


def read_constants(
    groups: Mapping[str, Mapping[str, ConstantSpec]], indices: Indices
) -> dict[str, Constant]:
    """`groups` has each `constants` under its field's path. A later group overrides an earlier.

    A key with a label, or with one index twice, changes a part of the whole array.
    """
    wholes: dict[str, _Given] = {}
    # For each constant, the changes that each group makes to it.
    changes: dict[str, list[list[_Given]]] = {}
    for group, specs in groups.items():
        own: dict[str, list[_Given]] = {}
        for key, spec in specs.items():
            given = _Given(key, indices.in_key(key), spec, f"{group}.{quote(key)[1:-1]}")
            check_name(base := split_name(key)[0], given.field)
            if base in indices:
                raise InputError(f"{quote(base)} is an index already.", given.field)
            indices.check_labels(key, split_name(key)[1], group)
            own.setdefault(base, []).append(given)
        for base, entries in own.items():
            for number, whole in enumerate(x for x in entries if x.is_whole):
                if number:
                    raise InputError(f"{quote(base)} is given twice.", whole.field)
                wholes[base], changes[base] = whole, []
            if base not in wholes:
                raise InputError(
                    f"give all of {quote(base)} too, with an index for each subscript."
                    + " The job has no `indices`." * (not indices.labels),
                    entries[0].field,
                )
            changes[base].append([x for x in entries if not x.is_whole])
    found, size = {}, 0
    for base, (_, axes, spec, field) in wholes.items():
        if (size := size + indices.count(axes)) > limits.CONSTANTS:
            raise InputError(
                f"the constants hold {size:,} numbers; the limit is {limits.CONSTANTS:,}.", field
            )
        places = [{x: i for i, x in enumerate(indices.labels[name])} for name in axes]
        found[base] = Constant(_values(base, spec, axes, indices, field), places, field)
        for parts in changes[base]:
            _change(found[base], parts, indices)
    return found


def _change(constant: Constant, parts: Sequence[_Given], indices: Indices) -> None:
    """An entry with fewer indices overrules. A row and a column must agree where they cross."""
    claims: dict[str, tuple[_Given, float]] = {}
    for part in sorted(parts, key=lambda part: len(part.axes)):
        names = list(indices.spread(part.key, part.field))
        values = _values(split_name(part.key)[0], part.spec, part.axes, indices, part.field)
        for name, at in names:
            if constant.at(labels := split_name(name)[1]) is None:
                raise InputError(f"there is no {quote(name)}.", part.field)
            value = float(values[tuple(at.values())])
            first, held = claims.setdefault(name, (part, value))
            if held != value and len(first.axes) == len(part.axes):
                raise InputError(
                    f"this makes {quote(name)} {value:g}, and {quote(first.key)} makes it "
                    f"{held:g}. Give it an entry of its own.",
                    part.field,
                )
            place = tuple(places[x] for places, x in zip(constant.places, labels, strict=True))
            constant.values[place] = held


def _values(
    base: str, spec: ConstantSpec, axes: Sequence[str], indices: Indices, field: str
) -> Floats:
    labels = [indices.labels[name] for name in axes]
    if isinstance(spec, LabelledTable):
        return read_labelled(spec, base, labels, axes[0] if axes else "", field)
    if isinstance(spec, list):
        orders = [_order_of(name, base, indices, field) for name in axes]
        _check_shape(spec, axes, indices, field)
        return np.array(spec, dtype=float)[np.ix_(*orders)]
    return np.full([len(own) for own in labels], spec, dtype=float)


def _order_of(index: str, base: str, indices: Indices, field: str) -> list[int]:
    """A model's list goes by the model's own labels, which a job may have changed."""
    labels = indices.labels[index]
    listed_as = indices.first_labels[index] if field.startswith("model.") else labels
    if set(listed_as) != set(labels):
        raise InputError(
            f"the model's {quote(base)} is for the labels {listed(listed_as, 5)}, and the job "
            f"gives {quote(index)} others. Give it in the job's `constants` too.",
            field,
        )
    places = {label: place for place, label in enumerate(listed_as)}
    return [places[label] for label in labels]


def _check_shape(value: Any, axes: Sequence[str], indices: Indices, field: str) -> None:
    if not axes:
        if isinstance(value, list):
            raise InputError(
                "must be a number. A list needs an index in its name, as in N[a], and a list of "
                "rows needs two.",
                field,
            )
        return
    count = len(indices.labels[axes[0]])
    if not isinstance(value, list) or len(value) != count:
        found = f"has {len(value)}" if isinstance(value, list) else "is one number"
        raise InputError(
            f"needs {count} {'rows' if axes[1:] else 'numbers'}, one for each label of "
            f"{quote(axes[0])}, but {found}.",
            field,
        )
    for i, part in enumerate(value):
        if axes[1:] or isinstance(part, list):
            _check_shape(part, axes[1:], indices, f"{field}[{i}]")
