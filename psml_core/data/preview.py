"""A first look at a table, before there is a job: its first rows, and what its columns may be."""

import re
from collections.abc import Container
from dataclasses import replace
from itertools import takewhile

import numpy as np
from pydantic import BaseModel

from psml_core.arrays import Floats
from psml_core.data.clock import read_clock
from psml_core.data.dates import as_text, could_be_date
from psml_core.data.numbers import read_limited
from psml_core.data.table import Table, folded
from psml_core.errors import InputError, quote
from psml_core.job.data import DataSpec, TimeUnit

_TIME = re.compile(r"t|times?|date|datetime|(bi)?weeks?|years?|months?|days?|hours?|quarter")
_SERIES = re.compile(r"series|id|herd|subject|site|group|community|population|plot|unit")
_ROW_NAMES = re.compile(r"|rownames|row\.names|index|unnamed: 0")
_ROWS_SHOWN = 5


class Preview(BaseModel):
    """`time` and `series` are guesses, from the columns' names. The next two are about `time`."""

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


def preview(table: Table, spec: DataSpec) -> Preview:
    """Numbers are shown as they were understood, not as they were written."""
    numeric, shown = numeric_columns(table, spec), []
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
        series=next((c for c in table.columns if _SERIES.fullmatch(folded(c))), None),
        notes=table.notes + [warning.message for warning in table.warnings],
    )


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
