"""Labels that spread columns: rows of `age` and `cases` give `cases[child]` and `cases[adult]`.

The table itself stays as it is, so a message can name the very row that holds a cell.
"""

import re
from dataclasses import dataclass

import numpy as np

from psml_core import limits
from psml_core.arrays import Flags, Floats, Integers
from psml_core.data.dates import as_text
from psml_core.data.nonmem import ITEMS, OBSERVATION, Records, find_item
from psml_core.data.series import numbered
from psml_core.data.table import Cell, Table, folded, label_form
from psml_core.errors import InputError, listed, quote
from psml_core.job.data import DataSpec

FIELD = "data.pivot"
# As R, pandas, SAS and NONMEM write a cell with no label.
_NO_LABEL = ("", ".", "NA", "NaN", "nan", "<NA>", "#N/A")
_WHOLE = re.compile(r"(-?\d+)[.,]0*")


@dataclass(frozen=True)
class Pivot:
    """`of_rows` has the label of each of the table's rows, or -1."""

    column: str
    labels: list[str]
    of_rows: Integers

    def split(self, name: str, table: Table) -> tuple[int, int] | None:
        """Return the column and the label that `cases[child]`, or `cases_child`, stands for."""
        if name.endswith("]"):
            cuts = [(name[:i], name[i + 1 : -1]) for i, c in enumerate(name) if c == "["]
        else:
            cuts = [(name[:i], name[i + 1 :]) for i, c in enumerate(name) if c == "_"]
        for column, written in cuts:
            found = [i for i, label in enumerate(self.labels) if label == written]
            found = found or [i for i, x in enumerate(self.labels) if folded(x) == folded(written)]
            form = label_form(written)
            found = found or [i for i, x in enumerate(self.labels) if label_form(x) == form]
            if len(found) == 1 and column and (index := table.find(column)) is not None:
                return index, found[0]
        return None

    def names(self, column: str) -> list[str]:
        return [f"{column}[{label}]" for label in self.labels]

    def spread(self, table: Table, spec: DataSpec) -> list[str]:
        """Return the names that it makes of all columns but those that order or label the rows."""
        keys = [spec.time, spec.series, self.column, *(ITEMS if spec.nonmem else ())]
        fixed = {folded(key or "") for key in keys} | {""}
        return [name for c in table.columns if folded(c) not in fixed for name in self.names(c)]

    @property
    def note(self) -> str:
        return (
            f"{quote(self.column)} spreads the columns over {len(self.labels)} label(s): "
            f"{listed(self.labels)}."
        )


def pivot_of(table: Table, spec: DataSpec, records: Records | None) -> Pivot | None:
    """A NONMEM data set has one by its DVID, and only its observation rows have labels."""
    counted = None if records is None else records.evid == OBSERVATION
    if spec.pivot is None:
        index = None if records is None else find_item(table, "DVID")
        found = None if index is None else _read_pivot(table, index, counted)
        return found if found and found.labels else None
    index = table.require(spec.pivot, FIELD)
    if index in (table.find(key) for key in (spec.time, spec.series) if key):
        raise InputError("this is the time or the series, so it cannot spread columns too.", FIELD)
    if not (found := _read_pivot(table, index, counted)).labels:
        raise InputError(f"{quote(found.column)} has no label in any row.", FIELD)
    return found


def _read_pivot(table: Table, index: int, counted: Flags | None) -> Pivot:
    column, names = table.columns[index], list(map(_label, table.cells(index)))
    if counted is not None:
        names = [
            name if is_counted else "" for name, is_counted in zip(names, counted, strict=True)
        ]
    if (count := len(set(names) - {""})) > limits.PIVOT_LABELS:
        raise InputError(
            f"{quote(column)} has {count:,} labels; the limit is {limits.PIVOT_LABELS}.", FIELD
        )
    return Pivot(column, *numbered(table, column, names))


def _label(cell: Cell) -> str:
    text = as_text(cell)
    whole = _WHOLE.fullmatch(text)
    return "" if text in _NO_LABEL else whole[1] if whole else text


def _repeat_numbers(*keys: Integers | Floats) -> Integers:
    """Return for each row how many rows above it have the same keys."""
    order, rows = np.lexsort(keys), np.arange(len(keys[0]))
    is_new = np.append(True, np.any([np.diff(key[order]) != 0 for key in keys], axis=0))
    found = np.empty_like(rows)
    found[order] = rows - np.maximum.accumulate(np.where(is_new, rows, 0))
    return found


def even_steps(table: Table, series: Integers, pivot: Pivot | None) -> Integers:
    """With `dt`: return each row's step. The rows of each label are counted apart."""
    if pivot is None:
        return _repeat_numbers(series)
    counts = np.zeros((series.max() + 1, len(pivot.labels) + 1), dtype=np.int64)
    np.add.at(counts, (series, pivot.of_rows), 1)
    if counts[:, -1].any() or np.ptp(counts[:, :-1], axis=1).any():
        raise InputError(
            f"with dt, every row of {table.name} needs a label, and every label as many rows as "
            "the others. Add the absent rows with NA, or name a column in data.time.",
            FIELD,
        )
    return _repeat_numbers(series, pivot.of_rows)


def joined_rows(pivot: Pivot, series: Integers, time: Floats) -> Integers:
    """Return for each row the first of those that become one row with it.

    Those have one series, one time and different labels. A repeat of a label goes to a further
    row, and a row with no label stays alone.
    """
    labels = pivot.of_rows
    repeats = _repeat_numbers(series, time, labels)
    keys = np.column_stack([series, time, repeats, labels < 0])
    _, firsts, groups = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    return np.asarray(firsts[groups.ravel()])
