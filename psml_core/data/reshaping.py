"""A table after its `where` and its `columns`. Its rows keep the names that the file gives them."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from psml_core.arrays import Flags
from psml_core.data.calculation import Calculation
from psml_core.data.layout import rows_phrase
from psml_core.data.table import Cell, Table, check_size
from psml_core.errors import InputError, quote
from psml_core.expressions.syntax import read_data_term
from psml_core.job.data import DataSpec
from psml_core.results import catalogue

_WHERE = "data.where"


def reshaped(table: Table, spec: DataSpec) -> Table:
    with np.errstate(all="ignore"):
        if spec.where is not None:
            table = _selected(table, spec, spec.where)
        for name, formula in spec.columns.items():
            table = _with_column(table, spec, name, formula)
    return table


def _selected(table: Table, spec: DataSpec, condition: str) -> Table:
    calculation = Calculation(table, spec, condition, _WHERE, selects=True)
    values = calculation.numbers(read_data_term(condition, _WHERE), np.arange(table.rows))
    if (wrong := np.flatnonzero(~np.isin(values, (0, 1)) & ~np.isnan(values))).size:
        row, value = table.where(int(wrong[0])), values[wrong[0]]
        found = f"{value:.10g}" if np.isfinite(value) else "no finite number"
        raise InputError(
            f"this must be a condition, such as x > 0, but gives {found} in {row}.", _WHERE
        )
    kept = values == 1
    if not kept.any():
        hints = [w.message for w in table.warnings if w.code == catalogue.TEXT_NOT_FOUND.code]
        raise InputError(
            " ".join([f"none of the {table.rows:,} rows of {table.name} meets this.", *hints]),
            _WHERE,
        )
    table.notes.append(
        f"Kept {kept.sum():,} of {table.rows:,} rows, where {quote(condition, 200)[1:-1]}."
    )
    for entry, rows in (
        (catalogue.WHERE_UNDECIDED, np.isnan(values)),
        (catalogue.WHERE_CLOSES_GAPS, _closed_gaps(table, spec, kept)),
    ):
        if rows.any():
            names = table.among(np.flatnonzero(rows)).row_names
            table.warn(entry(file=table.name, rows=rows_phrase(names)))
    return table.among(np.flatnonzero(kept))


def _closed_gaps(table: Table, spec: DataSpec, kept: Flags) -> Flags:
    """With `dt`: the rows that were left out between two rows of their own series."""
    if spec.dt is None:
        return np.zeros_like(kept)
    rows, series = np.arange(table.rows), np.zeros(table.rows, dtype=np.int64)
    if spec.series is not None and (index := table.find(spec.series)) is not None:
        series = np.unique(list(map(str, table.cells(index))), return_inverse=True)[1]
    first, last = np.full(table.rows, table.rows), np.full(table.rows, -1)
    np.minimum.at(first, series[kept], rows[kept])
    np.maximum.at(last, series[kept], rows[kept])
    return np.asarray(~kept & (first[series] < rows) & (rows < last[series]))


def _with_column(table: Table, spec: DataSpec, name: str, formula: str | float) -> Table:
    field = f"data.columns.{quote(name)[1:-1]}"
    if not name or name != name.strip():
        raise InputError("a column needs a name, with no space at either end.", field)
    made: Sequence[Cell] = [formula] * table.rows
    if isinstance(formula, str):
        term = read_data_term(formula, field)
        made = Calculation(table, spec, formula, field).cells(term, np.arange(table.rows))
    is_new = name not in table.columns
    columns = table.columns + [name] * is_new
    check_size(table.name, table.rows, len(columns))
    index, earlier, empty = columns.index(name), table.cells, made.count("")
    table.notes.append(
        f"{'Made' if is_new else 'Replaced'} the column {quote(name)} as "
        + quote(formula, 200)[1:-1]
        + f", which is empty in {empty:,} row(s)" * bool(empty)
        + "."
    )
    return replace(
        table,
        columns=columns,
        cells=lambda i: made if i == index else earlier(i),
        doubts={i: doubt for i, doubt in table.doubts.items() if i != index},
        made=table.made | {index},
        original=table.original or table,
    )
