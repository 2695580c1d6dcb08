"""A job's constants: numbers, and arrays of them with a label for each place."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from psml_core import limits
from psml_core.arrays import Floats
from psml_core.data.labelled_tables import read_labelled
from psml_core.errors import InputError, quote, suggest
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


def read_constants(
    groups: Mapping[str, Mapping[str, ConstantSpec]], indices: Indices
) -> dict[str, Constant]:
    """`groups` has each `constants` under its field's path. A later group overrides an earlier.

    A key with a label, or with one index twice, changes a part of the whole array.
    """
    wholes: dict[str, tuple[tuple[str, ...], ConstantSpec, str]] = {}
    parts: dict[str, list[tuple[str, ConstantSpec, str]]] = {}
    for group, specs in groups.items():
        own = set()
        for key in sorted(specs, key=lambda key: -len(indices.in_key(key))):
            (base, subscripts), field = split_name(key), f"{group}.{quote(key)[1:-1]}"
            check_name(base, field)
            if len(axes := indices.in_key(key)) < len(subscripts):
                parts.setdefault(base, []).append((key, specs[key], field))
                continue
            if base in own:
                raise InputError(f"{quote(base)} is given twice.", field)
            own.add(base)
            wholes[base], parts[base] = (tuple(axes), specs[key], field), []
    found, size = {}, 0
    for base, (names, spec, field) in wholes.items():
        if (size := size + indices.count(names)) > limits.CONSTANTS:
            raise InputError(
                f"the constants hold {size:,} numbers; the limit is {limits.CONSTANTS:,}.", field
            )
        places = [{x: i for i, x in enumerate(indices.labels[name])} for name in names]
        found[base] = Constant(_values(base, spec, names, indices, field), places, field)
    for base, changes in parts.items():
        for key, spec, field in changes:
            _change(found.get(base), key, spec, indices, field)
    return found


def _change(
    constant: Constant | None, key: str, spec: ConstantSpec, indices: Indices, field: str
) -> None:
    (base, subscripts), axes = split_name(key), indices.in_key(key)
    if constant is None:
        unknown = next((x.strip() for x in subscripts if x.strip() not in indices), "")
        raise InputError(
            f"give all of {quote(base)} too, with an index for each subscript. "
            + suggest(unknown, indices.labels),
            field,
        )
    values = _values(base, spec, axes, indices, field)
    for name, at in indices.spread(key, field):
        if constant.at(labels := split_name(name)[1]) is None:
            raise InputError(f"there is no {quote(name)}.", field)
        place = tuple(places[x] for places, x in zip(constant.places, labels, strict=True))
        constant.values[place] = values[tuple(at.values())]


def _values(
    base: str, spec: ConstantSpec, axes: Sequence[str], indices: Indices, field: str
) -> Floats:
    labels = [indices.labels[name] for name in axes]
    if isinstance(spec, LabelledTable):
        return read_labelled(spec, base, labels, field)
    if isinstance(spec, list):
        _check_shape(spec, axes, indices, field)
        return np.array(spec, dtype=float)
    return np.full([len(own) for own in labels], spec, dtype=float)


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
