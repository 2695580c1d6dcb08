"""The rows that the model runs through: the table's, after a start row where one is needed."""

from dataclasses import dataclass
from functools import cached_property
from typing import TypedDict

import numpy as np

from psml_core.arrays import Flags, Floats, Instants, Integers
from psml_core.data.panel import Panel


def instants(series: Integers, time: Floats) -> Instants:
    """Times within series, as one number each: NumPy sorts by the real part first."""
    found = np.empty(np.broadcast(series, time).shape, dtype=complex)
    found.real, found.imag = series, time
    return found


class Labels(TypedDict):
    series: list[str] | None
    time: list[float]
    date: list[str] | None


@dataclass(frozen=True)
class Timeline:
    """Series i is rows offsets[i]:offsets[i + 1], and its first row is its start time."""

    panel: Panel
    offsets: Integers
    time: Floats
    # Each row's place in the panel. An added start row points at the row after it.
    source: Integers
    added: Flags
    # The panel's series, if these are only some of them.
    chosen: Integers | None = None

    @classmethod
    def of(cls, panel: Panel) -> "Timeline":
        firsts = panel.offsets[:-1]
        starts = panel.time[firsts] if panel.starts is None else panel.starts
        early = starts < panel.time[firsts]
        places = firsts[early]
        return cls(
            panel,
            panel.offsets + np.concatenate([[0], np.cumsum(early)]),
            np.insert(panel.time, places, starts[early]),
            np.insert(np.arange(len(panel.time)), places, places),
            np.insert(np.zeros(len(panel.time), dtype=bool), places, True),
        )

    @property
    def firsts(self) -> Integers:
        return self.offsets[:-1]

    @property
    def count(self) -> int:
        """The number of series."""
        return len(self.offsets) - 1

    @property
    def longest(self) -> Integers:
        """The series with the most rows, as an array of one."""
        return np.asarray(np.diff(self.offsets).argmax(axis=0, keepdims=True))

    @cached_property
    def series(self) -> Integers:
        """The series of each row."""
        return np.repeat(np.arange(self.count), np.diff(self.offsets))

    @cached_property
    def numbering(self) -> Integers:
        """Each series' number in the panel."""
        return np.arange(self.count) if self.chosen is None else self.chosen

    @property
    def origins(self) -> Floats:
        """When each series' data begin, even if this timeline begins later."""
        panel = self.panel
        starts = panel.time[panel.offsets[:-1]] if panel.starts is None else panel.starts
        return starts[self.numbering]

    def rows_of(self, series: Integers, most: int | None = None) -> Integers:
        """Of each of these series, up to its first `most`."""
        return np.concatenate([np.arange(*self.offsets[s : s + 2])[:most] for s in series])

    @cached_property
    def previous(self) -> Integers:
        """The row before each row; a first row is its own."""
        return np.maximum(np.arange(len(self.time)) - 1, self.firsts[self.series])

    @property
    def lasts(self) -> Integers:
        return self.offsets[1:] - 1

    @cached_property
    def instants(self) -> Instants:
        return instants(self.series, self.time)

    @property
    def after_start(self) -> Flags:
        return np.asarray(self.previous < np.arange(len(self.time)))

    @cached_property
    def elapsed(self) -> Floats:
        """The time from the previous row."""
        return self.time - self.time[self.previous]

    @cached_property
    def written_time(self) -> Floats:
        """`time`, without the hairs that keep a NONMEM data set's rows in order."""
        is_row = self.time == self.panel.time[self.source]
        return np.where(is_row, self.panel.written_time[self.source], self.time)

    @property
    def gaps(self) -> Floats:
        """The written times between rows, where there are any."""
        found = self.written_time - self.written_time[self.previous]
        return np.asarray(found[found > 0])

    def numbers(self, column: str, field: str) -> Floats:
        return np.where(self.added, np.nan, self.panel.numbers(column, field)[self.source])

    def changes(self, column: Floats) -> Floats:
        """Each value's change from the one before it in its series; NaN where there is none."""
        rows, found = np.flatnonzero(~np.isnan(column)), np.full_like(column, np.nan)
        found[rows[1:]] = np.where(np.diff(self.series[rows]) == 0, np.diff(column[rows]), np.nan)
        return found

    def up_to_last(self, marked: Flags) -> Flags:
        """The rows at or before the last marked row of their series."""
        rows = np.arange(len(self.time))
        lasts = np.maximum.reduceat(np.where(marked, rows, -1), self.firsts)
        return np.asarray(rows <= lasts[self.series])

    def labels(self, rows: Flags, to_days: bool = True) -> Labels:
        """The first columns of a table in a result. Rows that are days apart fall `to_days`."""
        names = [self.panel.labels[series] for series in self.numbering[self.series[rows]]]
        time, dates = self.written_time[rows], None
        if (scale := self.panel.scale) is not None:
            dates = scale.dates(time, to_days)
            if to_days and len(set(dates)) < len(np.unique(time.round(9))):
                dates = scale.dates(time, to_days=False)
        return {
            "series": names if self.panel.spec.series else None,
            "time": time.tolist(),
            "date": dates,
        }

    def where(self, row: int, column: str | None = None) -> str:
        return self.panel.where(int(self.source[row]), column)

    def when(self, row: int) -> str:
        if self.added[row]:
            return f"the start time {self.time[row]:.10g}"
        return self.panel.when(int(self.source[row]))

    def moment(self, time: float) -> str:
        """Any time, for a message; with its date if the data have dates."""
        scale = self.panel.scale
        date = f" ({scale.dates(np.array([time]), to_days=False)[0]})" if scale else ""
        return f"time {time:.10g}{date}"

    def span(self, first: int, last: int) -> str:
        is_dated = self.panel.spec.time_unit is not None
        times = (
            self.when(r) if is_dated and not self.added[r] else f"time {self.time[r]:.10g}"
            for r in (first, last)
        )
        return f"between {' and '.join(times)}{self.within(last)}"

    def within(self, row: int) -> str:
        """Such as ` in herd "A"`; nothing when there is no series column."""
        which = self.panel.which(int(self.numbering[self.series[row]]))
        return f" in {which}" if which else ""
