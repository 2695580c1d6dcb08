"""A first look at a table, before there is a job: its first rows, and what its columns may be."""

import re
from collections.abc import Container, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import takewhile

import numpy as np
from pydantic import BaseModel

from psml_core.arrays import Floats
from psml_core.data.clock import read_clock
from psml_core.data.dates import as_text, could_be_date
from psml_core.data.nonmem import find_item, is_nonmem, read_records, with_item_names
from psml_core.data.numbers import read_limited
from psml_core.data.panel import Panel
from psml_core.data.pivot import pivot_of
from psml_core.data.reshaping import reshaped
from psml_core.data.table import Table, folded
from psml_core.errors import InputError, quote
from psml_core.job.data import DataSpec, TimeUnit

_TIME = re.compile(r"t|times?|date|datetime|(bi)?weeks?|years?|months?|days?|hours?|quarter")
_SERIES = re.compile(r"series|id|herd|subject|site|group|community|population|plot|unit")
_ROW_NAMES = re.compile(r"|rownames|row\.names|index|unnamed: 0")
_ROWS_SHOWN, _MOST_SPREAD = 5, 200


class Preview(BaseModel):
    """`time` and `series` are guesses, from the columns' names. The next two are about `time`.

    `spread` has the first names that a pivot makes. `nonmem` says that it has those items.
    """

    name: str
    columns: list[str]
    rows: int
    first_rows: list[list[str]]
    numeric: list[str]
    time: str | None
    series: str | None
    dated: bool
    time_unit: TimeUnit | None = None
    notes: list[str]
    spread: list[str] = []
    nonmem: bool = False


def preview(table: Table, spec: DataSpec) -> Preview:
    """Numbers are shown as they were understood, not as they were written."""
    table = reshaped(table, spec)
    numeric, shown, spread = numeric_columns(table, spec), [], _spread(table, spec)
    for index, column in enumerate(table.columns):
        if column in numeric:
            values = numeric[column]
            signs = ("".join(takewhile("<>=≤≥".__contains__, str(c))) for c in table.cells(index))
            pairs = zip(values[:_ROWS_SHOWN], signs, strict=False)
            shown.append(["" if np.isnan(x) else f"{sign}{x:.12g}" for x, sign in pairs])
        else:
            texts = map(as_text, table.cells(index)[:_ROWS_SHOWN])
            shown.append([quote(text.removesuffix(" 00:00:00"))[1:-1] for text in texts])
    dated = [c for i, c in enumerate(table.columns) if c and could_be_date(table.cells(i)[0])]
    time = next((c for c in table.columns if _TIME.fullmatch(folded(c))), None)
    series = next((c for c in table.columns if _SERIES.fullmatch(folded(c))), None)
    if is_nonmem(table):
        named = with_item_names(table, DataSpec())
        time, series = named.time, named.series
    time = time or next((c for c in dated if c not in numeric), None)
    return Preview(
        name=table.name,
        columns=table.columns,
        rows=table.rows,
        first_rows=[list(row) for row in zip(*shown, strict=True)],
        numeric=list(numeric),
        time=time,
        dated=time in dated,
        time_unit=_unit_of(table, time, spec) if time in dated else None,
        series=series,
        notes=table.notes + [warning.message for warning in table.warnings],
        spread=spread,
        nonmem=is_nonmem(table),
    )


def _spread(table: Table, spec: DataSpec) -> list[str]:
    records = None
    if spec.nonmem is not None:
        spec = with_item_names(table, spec)
        with suppress(InputError):  # The job's check names the fault, beside the table's rows.
            records = read_records(table, spec)
    if (pivot := pivot_of(table, spec, records)) is None:
        return []
    table.notes.append(pivot.note)
    return pivot.spread(table, spec)[:_MOST_SPREAD]


def _unit_of(table: Table, column: str | None, spec: DataSpec) -> TimeUnit | None:
    """One in which the dates span some units, but not thousands."""
    try:
        in_days = spec.model_copy(update={"time_unit": "days"})
        days = np.ptp(
            read_clock(
                replace(table, notes=[], warnings=[]),
                table.require(column or "", "data.time"),
                in_days,
            ).time
        )
    except InputError:
        return None
    return "years" if days > 700 else "days" if days > 2 else "hours"


def observable_columns(panel: Panel, among: Sequence[str] | None = None) -> dict[str, Floats]:
    """Return the columns that hold numbers, as a job would observe them in the panel's rows."""
    if panel.pivot is None and panel.dosing is None:
        numeric = numeric_columns(panel.table, panel.spec, among)
        return {name: values[panel.order] for name, values in numeric.items()}
    found = {}
    for name in _likely_columns(panel) if among is None else among:
        with suppress(InputError):
            if not np.isnan(values := panel.limited(name, "data")[0]).all():
                found[name] = values
    return found


def _likely_columns(panel: Panel) -> list[str]:
    table, pivot = panel.table, panel.pivot
    if panel.dosing is not None and (index := find_item(table, "DV")) is not None:
        name = table.columns[index]
        return pivot.names(name) if pivot and len(pivot.labels) > 1 else [name]
    return pivot.spread(table, panel.spec)[:_MOST_SPREAD] if pivot else table.columns


def numeric_columns(
    table: Table, spec: DataSpec, among: Container[str] | None = None
) -> dict[str, Floats]:
    found = {}
    for index, column in enumerate(table.columns):
        if among is not None and column not in among:
            continue
        try:
            values, _ = read_limited(table, index, spec, "data")
        except InputError:
            continue
        is_named = table.columns.count(column) == 1 and not _ROW_NAMES.fullmatch(folded(column))
        if is_named and not np.isnan(values).all():
            found[column] = values
    return found
