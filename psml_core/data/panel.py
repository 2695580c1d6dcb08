"""A table's rows, split into series and put in order of time."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeVar, cast

import numpy as np

from psml_core.arrays import Floats, Integers
from psml_core.data.calendar import Scale
from psml_core.data.clock import Clock, read_clock
from psml_core.data.dates import as_text, is_like_a_date
from psml_core.data.layout import rows_phrase
from psml_core.data.numbers import read_limited, read_numbers
from psml_core.data.series import numbered, read_series
from psml_core.data.table import Cell, Table
from psml_core.errors import InputError, quote
from psml_core.job.data import DataSpec
from psml_core.job.schema import constant
from psml_core.results import catalogue

T = TypeVar("T")


@dataclass(frozen=True)
class Grouping:
    """A column's labels, and each series' place among them."""

    column: str
    labels: list[str]
    of_series: Integers


@dataclass(frozen=True)
class Panel:
    """Series i is rows offsets[i]:offsets[i + 1]. Row r here is row `order[r]` of the table."""

    table: Table
    spec: DataSpec
    labels: list[str]
    offsets: Integers
    order: Integers
    time: Floats
    starts: Floats | None
    clock: Clock

    @property
    def scale(self) -> Scale | None:
        """None unless the times are dates."""
        return self.clock.scale

    def dates(self, name: str, rows: Integers, field: str) -> Floats | None:
        """The times of a column's cells in these rows, if it holds dates; NaN where empty."""
        cells = self.table.cells(self.table.require(name, field))
        return _dates([cells[row] for row in self.order[rows]], self.table, self.clock, field)

    def find(self, name: str) -> str | None:
        index = self.table.find(name)
        return None if index is None else self.table.columns[index]

    def numbers(self, name: str, field: str) -> Floats:
        return self._once(Panel._numbers, name, field).copy()

    def limited(self, name: str, field: str) -> tuple[Floats, list[str]]:
        """See `read_limited`."""
        numbers, signs = self._once(Panel._limited, name, field)
        return numbers.copy(), signs

    def grouping(self, name: str, field: str) -> Grouping:
        """By a column that is the same in all of a series' rows, or in all that have it."""
        return self._once(Panel._grouping, name, field)

    def unused_copy(self) -> "Panel":
        """For another job. Reading a column adds to its table's notes and warnings."""
        table = replace(self.table, notes=[*self.table.notes], warnings=[*self.table.warnings])
        return replace(self, table=table)

    def _once(self, read: Callable[["Panel", str, str], T], name: str, field: str) -> T:
        """A preview joins the same panel to a job again at each move of a slider."""
        if (read, name) not in self._columns_read:
            self._columns_read[read, name] = read(self, name, field)
        return cast(T, self._columns_read[read, name])

    @cached_property
    def _columns_read(self) -> dict[object, object]:
        return {}

    def _numbers(self, name: str, field: str) -> Floats:
        index = self.table.require(name, field)
        return read_numbers(self.table, index, self.spec, field)[self.order]

    def _limited(self, name: str, field: str) -> tuple[Floats, list[str]]:
        numbers, signs = read_limited(self.table, self.table.require(name, field), self.spec, field)
        return numbers[self.order], signs and [signs[row] for row in self.order]

    def _grouping(self, name: str, field: str) -> Grouping:
        index = self.table.require(name, field)
        labels, numbers = numbered(self.table, name, [as_text(x) for x in self.table.cells(index)])
        numbers = numbers[self.order]
        of_series = np.maximum.reduceat(numbers, self.offsets[:-1])
        if (lacking := np.flatnonzero(of_series < 0)).size:
            raise InputError(
                f"{quote(name)} is empty in every row of {self.which(lacking[0])}.", field
            )
        series = np.repeat(np.arange(len(of_series)), np.diff(self.offsets))
        if (rows := np.flatnonzero((numbers >= 0) & (numbers != of_series[series]))).size:
            one, other = (quote(labels[n]) for n in (numbers[rows[0]], of_series[series[rows[0]]]))
            raise InputError(
                f"{self.where(rows[0])}: {quote(name)} is {one}, but {other} elsewhere in "
                f"{self.which(series[rows[0]])}. It must not change within a series; for what "
                "does, use a covariate.",
                field,
            )
        return Grouping(self.table.columns[index], labels, of_series)

    def where(self, row: int) -> str:
        return self.table.where(int(self.order[row]))

    def when(self, row: int) -> str:
        if self.spec.time is None:
            return f"time {self.time[row]:.10g}"
        cell = self._time_cells[self.order[row]]
        written = as_text(cell).removesuffix(" 00:00:00")
        return quote(f"{self.spec.time} {written}", 100)[1:-1]

    def which(self, series: int) -> str:
        column = self.spec.series
        return f"{quote(column)[1:-1]} {quote(self.labels[series])}" if column else ""

    @cached_property
    def _time_cells(self) -> Sequence[Cell]:
        return self.table.cells(self.table.require(self.spec.time or "", "data.time"))


def arrange(table: Table, spec: DataSpec, scale: Scale | None = None) -> Panel:
    if (spec.time is None) == (spec.dt is None):
        raise InputError(
            "give either time (the name of a column) or dt (the step between evenly spaced rows).",
            "data",
        )
    labels, series = read_series(table, spec)
    offsets = np.append(0, np.cumsum(np.bincount(series)))
    if spec.time is not None:
        clock = read_clock(table, table.require(spec.time, "data.time"), spec, scale)
        order = np.lexsort((clock.time, series))
        time = clock.time[order]
        if (np.diff(order)[np.diff(series[order]) == 0] < 0).any():
            table.notes.append("Rows were sorted by time.")
    else:
        _check_even_rows(table)
        order = np.argsort(series, kind="stable")
        time = (np.arange(table.rows) - offsets[series[order]]) * float(spec.dt or 0)
        clock = Clock(time)
    starts = None if spec.start is None else _starts(table, spec, clock, order[offsets[:-1]])
    panel = Panel(table, spec, labels, offsets, order, time, starts, clock)
    if starts is not None and (late := np.flatnonzero(starts > time[offsets[:-1]])).size:
        row = offsets[late[0]]
        raise InputError(
            f"this is after {panel.when(row)} in {panel.where(row)}. Start no later than the "
            "first row, or remove the earlier rows.",
            "data.start",
        )
    return panel


def _check_even_rows(table: Table) -> None:
    """With `dt`, whether an empty row is a step in time changes every time after it."""
    if not table.empty_rows:
        return
    rows = rows_phrase(table.empty_rows)
    if len(table.columns) == 1:
        raise InputError(
            f"{table.name} is empty in {rows}, which with dt may or may not be a step. "
            + catalogue.EMPTY_ROWS.advice,
            "data.dt",
        )
    table.warnings.append(catalogue.EMPTY_ROWS(file=table.name, rows=rows))


def _dates(cells: Sequence[Cell], table: Table, clock: Clock, field: str) -> Floats | None:
    times = {cell: clock.of_date(cell, field, table.warnings) for cell in dict.fromkeys(cells)}
    if all(time is None for time in times.values()):
        return None
    return np.array([times[cell] for cell in cells], dtype=float)


def _starts(table: Table, spec: DataSpec, clock: Clock, firsts: Integers) -> Floats:
    start, field = spec.start, "data.start"
    if not isinstance(start, str):
        return np.full(len(firsts), start, dtype=float)
    if (index := table.find(start)) is None:
        return np.full(len(firsts), _one_start(start, table, clock))
    cells = table.cells(index)
    if clock.scale is None:
        starts = read_numbers(table, index, spec, field)[firsts]
    elif (dates := _dates([cells[row] for row in firsts], table, clock, field)) is None:
        starts = np.full(len(firsts), np.nan)
    else:
        starts = dates
    if np.isnan(starts).any():
        place = table.where(int(firsts[np.argmax(np.isnan(starts))]))
        raise InputError(f"{quote(start)} gives no time in {place}.", field)
    return starts


def _one_start(text: str, table: Table, clock: Clock) -> float:
    field = "data.start"
    if (time := clock.of_date(text, field, table.warnings)) is not None:
        return time
    if not is_like_a_date(text):
        with suppress(InputError):
            return constant(text)
    if clock.scale is not None:
        raise InputError(f"{quote(text)} is neither a column nor a date.", field)
    if is_like_a_date(text):
        raise InputError(f"{quote(text)} is a date, but the data's times are numbers.", field)
    return table.require(text, field)  # It raises, and offers the nearest column.
