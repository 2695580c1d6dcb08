"""A first look at a table, before there is a job: its first rows, and what its columns may be."""

import re
from itertools import takewhile

import numpy as np
from pydantic import BaseModel

from psml_core.arrays import Floats
from psml_core.data.dates import as_text, could_be_date
from psml_core.data.numbers import read_limited
from psml_core.data.table import Table, folded
from psml_core.errors import InputError, quote
from psml_core.job.data import DataSpec

_TIME = re.compile(r"t|times?|date|datetime|(bi)?weeks?|years?|months?|days?|hours?|quarter")
_SERIES = re.compile(r"series|id|herd|subject|site|group|community|population|plot|unit")
_ROW_NAMES = re.compile(r"|rownames|row\.names|index|unnamed: 0")
_ROWS_SHOWN = 5


class Preview(BaseModel):
    """`time` and `series` are guesses, from the columns' names. `dated` is about `time`."""

    name: str
    columns: list[str]
    rows: int
    first_rows: list[list[str]]
    numeric: list[str]
    time: str | None
    dated: bool
    series: str | None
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
            shown.append([quote(as_text(cell))[1:-1] for cell in table.cells(index)[:_ROWS_SHOWN]])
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
        series=next((c for c in table.columns if _SERIES.fullmatch(folded(c))), None),
        notes=table.notes + [warning.message for warning in table.warnings],
    )


def numeric_columns(table: Table, spec: DataSpec) -> dict[str, Floats]:
    found = {}
    for index, column in enumerate(table.columns):
        try:
            values, _ = read_limited(table, index, spec, "data")
        except InputError:
            continue
        is_named = table.columns.count(column) == 1 and not _ROW_NAMES.fullmatch(folded(column))
        if is_named and not np.isnan(values).all():
            found[column] = values
    return found
