"""A table's rows, split into series and put in order of time."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeVar, cast

import numpy as np

from psml_core.arrays import Flags, Floats, Integers
from psml_core.data.calendar import Scale
from psml_core.data.clock import Clock, read_clock
from psml_core.data.dates import as_text, is_like_a_date
from psml_core.data.dosing import Dosing, dosing_of
from psml_core.data.layout import rows_phrase
from psml_core.data.nonmem import censored_signs, read_records, with_item_names
from psml_core.data.numbers import read_limited, read_numbers
from psml_core.data.pivot import Pivot, even_steps, joined_rows, pivot_of
from psml_core.data.reshaping import reshaped
from psml_core.data.row_order import continued_times, separated_times, warn_of_reused_labels
from psml_core.data.series import numbered, read_series
from psml_core.data.table import Cell, Table
from psml_core.errors import InputError, quote, suggest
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
    # For each of the table's rows, its row here. A pivot joins several into one.
    places: Integers
    # `time`, without the hairs that keep a NONMEM data set's rows in order.
    written_time: Floats
    pivot: Pivot | None = None
    dosing: Dosing | None = None

    @property
    def columns(self) -> list[str]:
        """The table's, and then those that the pivot spreads."""
        return self.table.columns + (self.pivot.spread(self.table, self.spec) if self.pivot else [])

    @property
    def scale(self) -> Scale | None:
        """None unless the times are dates."""
        return self.clock.scale

    def dates(self, name: str, rows: Integers, field: str) -> Floats | None:
        """The times of a column's cells in these rows, if it holds dates; NaN where empty."""
        if self.label_of(name) is not None:
            return None
        cells = self.table.cells(self.table.require(name, field))
        return _dates([cells[row] for row in self.order[rows]], self.table, self.clock, field)

    def find(self, name: str) -> str | None:
        if (index := self.table.find(name)) is not None:
            return self.table.columns[index]
        if self.pivot is None or (found := self.pivot.split(name, self.table)) is None:
            return None
        return self.pivot.names(self.table.columns[found[0]])[found[1]]

    def is_made(self, name: str) -> bool:
        return self.table.find(name) in self.table.made

    def numbers(self, name: str, field: str) -> Floats:
        return self._once(Panel._numbers, name, field).copy()

    def limited(self, name: str, field: str) -> tuple[Floats, list[str]]:
        """An observed column: see `read_limited`. A NONMEM data set has it in its samples alone."""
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
        index, rows = self._cells_of(name, field)
        values = read_numbers(self.table.among(rows), index, self.spec, field)
        return np.append(values, np.nan)[self._picks(name, rows, values, field)]

    def _limited(self, name: str, field: str) -> tuple[Floats, list[str]]:
        index, rows = self._cells_of(name, field)
        rows = rows[self._is_sample[rows]]
        values, signs = read_limited(self.table.among(rows), index, self.spec, field)
        if self.dosing is not None:
            censored = self.dosing.records.censored[self.places[rows]]
            signs = censored_signs(self.table.among(rows), index, values, signs, censored)
        picks, signs = self._picks(name, rows, values, field), signs and [*signs, ""]
        return np.append(values, np.nan)[picks], signs and [signs[pick] for pick in picks]

    def _cells_of(self, name: str, field: str) -> tuple[int, Integers]:
        """Return the table's column that `name` reads, and the table's rows that it reads."""
        if self.pivot is None or self.table.find(name) is not None:
            return self.table.require(name, field), np.arange(self.table.rows)
        if (found := self.pivot.split(name, self.table)) is None:
            advice = suggest(name, filter(None, self.columns))
            raise InputError(f"{self.table.name} has no column {quote(name)}. {advice}", field)
        self.table.require(self.table.columns[found[0]], field)
        return found[0], np.flatnonzero(self.pivot.of_rows == found[1])

    def _picks(self, name: str, rows: Integers, values: Floats, field: str) -> Integers:
        """Return for each row here the place of its value among the table's `rows`, or -1."""
        picks, filled = np.full(len(self.time), -1), np.flatnonzero(~np.isnan(values))
        places = self.places[rows[filled]]
        picks[places[::-1]] = filled[::-1]
        if (wrong := np.flatnonzero(values[picks[places]] != values[filled])).size:
            assert self.pivot is not None
            one, other = rows[picks[places[wrong[0]]]], rows[filled[wrong[0]]]
            label = quote(self.pivot.labels[self.pivot.of_rows[one]])[1:-1]
            raise InputError(
                f"{quote(name)} differs between {self.table.where(int(one))} and "
                f"{self.table.where(int(other))}, which the pivot makes one row. Say which is "
                f"meant: {name}[{label}] to observe it, or {name}_{label} in a formula.",
                field,
            )
        return picks

    @cached_property
    def _is_sample(self) -> Flags:
        """By the table's rows: whether an observed column is read there."""
        if self.dosing is None:
            return np.ones(self.table.rows, dtype=bool)
        return np.asarray(self.dosing.records.is_sample[self.places])

    def samples(self, name: str) -> Flags:
        """Return the rows in which a NONMEM data set measures a column; all, for any other."""
        if self.dosing is None:
            return np.ones(len(self.time), dtype=bool)
        found = self._is_sample
        if self.pivot and (label := self.label_of(name)) is not None:
            found = found & (self.pivot.of_rows == label)
        return np.asarray(found[self.order])

    def label_of(self, name: str) -> int | None:
        """Return the number of the pivot's label, if `name` is a column that it spreads."""
        found = self.pivot and self.table.find(name) is None and self.pivot.split(name, self.table)
        return found[1] if found else None

    def source_of(self, name: str) -> tuple[int, Integers]:
        """Return the table's column behind an observed one, and the rows that have a value."""
        index, rows = self._cells_of(name, "observe")
        rows = rows[self._is_sample[rows]]
        values, _ = read_limited(self.table.among(rows), index, self.spec, "observe")
        return index, rows[~np.isnan(values)]

    def _grouping(self, name: str, field: str) -> Grouping:
        index = self.table.require(name, field)
        empty = "" if self.dosing is None else "."
        cells = ["" if cell == empty else as_text(cell) for cell in self.table.cells(index)]
        labels, numbers = numbered(self.table, name, cells)
        rows = np.argsort(self.places, kind="stable")
        numbers, offsets = numbers[rows], np.searchsorted(self.places[rows], self.offsets)
        of_series = np.maximum.reduceat(numbers, offsets[:-1])
        if (lacking := np.flatnonzero(of_series < 0)).size:
            raise InputError(
                f"{quote(name)} is empty in every row of {self.which(lacking[0])}.", field
            )
        series = np.repeat(np.arange(len(of_series)), np.diff(offsets))
        if (wrong := np.flatnonzero((numbers >= 0) & (numbers != of_series[series]))).size:
            at = wrong[0]
            one, other = (quote(labels[n]) for n in (numbers[at], of_series[series[at]]))
            raise InputError(
                f"{self.table.where(int(rows[at]))}: {quote(name)} is {one}, but {other} elsewhere "
                f"in {self.which(series[at])}. It must not change within a series; for what "
                "does, use a covariate.",
                field,
            )
        return Grouping(self.table.columns[index], labels, of_series)

    def where(self, row: int, column: str | None = None) -> str:
        """Of the table's rows that a pivot joined, it names the one that holds `column`."""
        if self.pivot and column and (label := self.label_of(column)) is not None:
            for own in np.flatnonzero((self.places == row) & (self.pivot.of_rows == label)):
                return self.table.where(int(own))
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
    table, records = reshaped(table, spec), None
    if spec.nonmem is not None:
        spec = with_item_names(table, spec)
        records = read_records(table, spec)
    if (spec.time is None) == (spec.dt is None):
        raise InputError(
            "give either time (the name of a column) or dt (the step between evenly spaced rows).",
            "data",
        )
    labels, series = read_series(table, spec)
    pivot = pivot_of(table, spec, records)
    if spec.time is not None:
        clock = read_clock(table, table.require(spec.time, "data.time"), spec, scale)
    else:
        _check_even_rows(table)
        clock = Clock(even_steps(table, series, pivot).astype(np.float64) * float(spec.dt or 0))
    time, leaders = clock.time, np.arange(table.rows)
    if records is not None:
        warn_of_reused_labels(table, spec.series or "", series, time)
        time = continued_times(table, series, time, records.resets)
    elif pivot is not None:
        leaders = joined_rows(pivot, series, time)
    order, places = np.lexsort((time, series)), np.empty(table.rows, dtype=np.int64)
    order = order[leaders[order] == order]
    places[order] = np.arange(len(order))
    if (np.diff(order)[np.diff(series[order]) == 0] < 0).any():
        table.notes.append("Rows were sorted by time.")
    offsets, written = np.append(0, np.cumsum(np.bincount(series[order]))), time[order]
    time, dosing = written, None
    if records is not None:
        records = records.at(order)
        time = separated_times(series[order], written, records.is_dose | records.resets)
        dosing = dosing_of(records, series[order], written, time)
    table.notes.extend(part.note for part in (pivot, dosing) if part)
    starts = None if spec.start is None else _starts(table, spec, clock, order[offsets[:-1]])
    panel = Panel(
        table,
        spec,
        labels,
        offsets,
        order,
        time,
        starts,
        clock,
        places[leaders],
        written,
        pivot,
        dosing,
    )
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
