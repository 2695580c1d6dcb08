"""For a first job with indices: which of a table's columns hold their labels."""

import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from psml_core.arrays import Floats
from psml_core.data.panel import Panel
from psml_core.data.pivot import pivot_of
from psml_core.data.preview import numeric_columns
from psml_core.data.table import Table, folded
from psml_core.errors import InputError
from psml_core.expressions.names import split_name
from psml_core.indices.constants import read_constants
from psml_core.indices.labels import Indices
from psml_core.job.data import DataSpec
from psml_core.job.model import ModelSpec

_MOST_NEW_LABELS = 30


def _label_columns(table: Table, spec: DataSpec) -> Iterator[tuple[str, list[str]]]:
    """Yield each column that could be a pivot, with its labels in the order of the rows."""
    for column in [spec.pivot] if spec.pivot else filter(None, table.columns):
        with suppress(InputError):
            found = pivot_of(table, DataSpec(time=spec.time, pivot=column), None)
            if found and 1 < len(found.labels) < table.rows:
                order = dict.fromkeys(found.of_rows[found.of_rows >= 0].tolist())
                yield column, [found.labels[place] for place in order]


def guess_pivot(table: Table, spec: DataSpec, indices: Indices) -> str | None:
    """Return the column whose labels are an index's. Numbers must be all of its labels."""
    for column, labels in _label_columns(table, spec):
        for own in indices.labels.values():
            found, known = set(map(folded, labels)), set(map(folded, own))
            if found == known or (found < known and not own[0].isdigit()):
                return column
    return None


def relabelled(table: Table, spec: DataSpec, model: ModelSpec) -> dict[str, Any]:
    """For a model whose labels are only an example: a column's, with made-up constants for them."""
    numeric, index = numeric_columns(table, spec), next(iter(model.indices))
    for column, labels in _label_columns(table, spec):
        # Sites and herds are series, but a column called "group" may as well hold ages.
        is_series = column == spec.series and folded(column) != "group"
        is_free = not (is_series or column in numeric) or column == spec.pivot
        if is_free and len(labels) <= _MOST_NEW_LABELS:
            with suppress(InputError):
                Indices({"indices": model.indices | {index: list(labels)}})
                old = read_constants({"": model.constants}, Indices({"": model.indices}))
                means = {
                    key: _typical(old[split_name(key)[0]].values, len(labels))
                    for key in model.constants
                    if "[" in key
                }
                return {"pivot": column, "indices": {index: labels}, "constants": means}
    return {}


def _typical(values: Floats, labels: int) -> float:
    """A matrix keeps the sums of its rows, so that the model is about as fast as it was."""
    return float(f"{values.mean() * (len(values) / labels) ** (values.ndim - 1):.1g}")


def gathered(
    columns: Mapping[str, Floats], panel: Panel, states: list[str], indices: Indices
) -> dict[str, Floats]:
    """Return the columns, with one such as cases[a] in place of those for each label.

    It has the values of the label with the most, which stand for all in a guess.
    """
    found, families = dict(columns), {}
    shapes = [indices.in_key(state) for state in states] + [[x] for x in indices.labels]
    for axes in sorted(filter(None, shapes), key=len, reverse=True):
        if indices.count(axes) > len(found):
            continue
        first = [re.escape(indices.labels[index][0]) for index in axes]
        ending = re.compile(rf"(.+)(?:\[{', ?'.join(first)}\]|_{'_'.join(first)})", re.IGNORECASE)
        for match in filter(None, map(ending.fullmatch, list(found))):
            key = f"{match[1]}[{', '.join(axes)}]"
            members = [panel.find(name) or "" for name, _ in indices.spread(key, "observe")]
            if all(member in found for member in members):
                families[key] = max(map(found.pop, members), key=np.nansum)
    return families | found


def measured_by(column: str, state: str, indices: Indices) -> str:
    """Return the state, added up over the indices that the column lacks."""
    for index in indices.in_key(state)[::-1]:
        if index not in indices.in_key(column):
            state = f"sum({index}, {state})"
    return state
