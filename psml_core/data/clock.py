"""The time column as numbers, and a job's other dates on the same scale."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from datetime import datetime
from itertools import islice

import numpy as np

from psml_core.arrays import Floats
from psml_core.data.calendar import Scale, scale_of
from psml_core.data.dates import as_text, could_be_date, read_date, read_dates
from psml_core.data.numbers import read_numbers
from psml_core.data.table import Cell, Table, is_missing
from psml_core.errors import InputError, quote
from psml_core.job.data import DataSpec
from psml_core.results import catalogue
from psml_core.results.catalogue import Notice


@dataclass(frozen=True)
class Clock:
    """Where the column holds dates, it has their `scale`, and the `form` they are written in."""

    time: Floats
    scale: Scale | None = None
    form: str | None = None

    def of_date(self, cell: Cell, field: str, warnings: list[Notice]) -> float | None:
        """The time of a further date; None if `cell` is not one, or the column holds numbers."""
        if self.scale is None:
            return None
        try:
            moment = cell if isinstance(cell, datetime) else read_date(as_text(cell), self.form)
        except InputError as error:
            reason = error.message.removeprefix("the date: ").partition(", and no other")[0]
            raise InputError(f"{reason}. Write it as 1990-12-31.", field) from None
        if moment is None:
            return None
        doubts = _zone_doubts([moment], self.scale, lambda _: field)
        warnings += [doubt for doubt in doubts if doubt not in warnings]
        return float(self.scale.times([moment])[0])


def read_clock(table: Table, index: int, spec: DataSpec, shared: Scale | None = None) -> Clock:
    """`shared` puts dates on the scale of another table's."""
    cells, name = table.cells(index), quote(table.columns[index])
    if not _holds_dates(cells, spec):
        time = read_numbers(table, index, spec, "data.time")
        _require_times(table, name, np.flatnonzero(np.isnan(time)).tolist())
        if np.abs(time).max() > 1e100:
            raise InputError(f"{name} holds a time that is too large.", "data.time")
        if spec.time_unit:
            table.warnings.append(catalogue.TIME_UNIT_UNUSED(column=name))
        _warn_of_coded_times(table, name, time)
        return Clock(time)
    _require_times(table, name, [row for row, cell in enumerate(cells) if is_missing(cell)])
    if spec.time_unit is None:
        raise InputError(
            f"{name} holds dates, such as {quote(as_text(cells[0]))}. Say what one unit of the "
            'model\'s time is: "years", "months", "weeks", "days", "hours", "minutes" or '
            '"seconds".',
            "data.time_unit",
        )
    moments, form = read_dates(cells, spec.date_format, table.where, table.whole_column(index))
    scale = shared or scale_of(moments, spec.time_unit)
    origin = ", as in the data" if shared else scale.origin
    table.notes.append(f"Dates were read as {form}; time is in {spec.time_unit}{origin}.")
    table.warnings.extend(_zone_doubts(moments, scale, table.where))
    return Clock(scale.times(moments), scale, form)


def _zone_doubts(
    moments: Sequence[datetime], scale: Scale, where: Callable[[int], str]
) -> list[Notice]:
    """For the first moment that has a zone where the data have none, or the reverse."""
    entry = catalogue.ZONE_IGNORED if scale.zone is None else catalogue.ZONE_MISSING
    odd = (i for i, x in enumerate(moments) if (x.tzinfo is None) != (scale.zone is None))
    return [entry(place=where(row)) for row in islice(odd, 1)]


def _holds_dates(cells: Sequence[Cell], spec: DataSpec) -> bool:
    sample = [cell for cell in cells[:200] if not is_missing(cell)]
    if spec.date_format or not sample:
        return bool(sample)
    if all(as_text(cell).isdigit() for cell in sample):
        # 199012 and 199101 are a month apart; plain numbers do not all look like that.
        return all(is_missing(cell) or could_be_date(cell) for cell in dict.fromkeys(cells))
    return any(could_be_date(cell) and not as_text(cell).isdigit() for cell in sample[:20])


def _warn_of_coded_times(table: Table, name: str, time: Floats) -> None:
    """Read as numbers, 202052 and 202101 are 49 apart rather than one week."""
    codes = [
        ("years and months, as in 1990.12", 100, 100, 12),
        ("years and weeks, as in 202052", 1, 100, 53),
        ("dates, as in 19901231, but one is not in the calendar", 1, 10_000, 1231),
    ]
    for what, factor, base, most in codes:
        digits = np.round(time * factor)
        year, part = np.divmod(digits, base)
        fits = (year >= 1800) & (year < 2100) & (part >= 1) & (part <= most)
        whole = np.abs(time * factor - digits) < 1e-6
        if (fits & whole).all() and (base > 100 or np.ptp(year) > 0):
            table.warnings.append(catalogue.CODED_TIME(column=name, code=what))


def _require_times(table: Table, name: str, rows_without: list[int]) -> None:
    if rows_without:
        raise InputError(
            f"{table.where(rows_without[0])} has no {name}. Give it one, or remove the row.",
            "data.time",
        )
