"""A job's tables as series: each one's rows, parameters, covariates and events."""

import csv
from dataclasses import dataclass
from functools import cached_property
from itertools import count, takewhile
from typing import NamedTuple

import numpy as np

from tests.reference.clock import Clock, is_date
from tests.reference.formulas import names_in, value

# An event this near a row is at that row.
SAME_TIME = 1e-7


class OutOfReachError(Exception):
    """The reference cannot answer this job."""


class Row(NamedTuple):
    time: float
    cells: dict[str, str]


class Happening(NamedTuple):
    """One occurrence of an event, with the columns of the row that triggered it."""

    time: float
    event: dict
    columns: dict[str, float]


def cells_of(table):
    return list(csv.DictReader(table["csv"].splitlines())) if table else []


def read_series(job):
    data, table = job["data"], job.get("covariates")
    time, column, rows = data["time"], data.get("series"), cells_of(data)
    clock = Clock([row[time] for row in rows], data.get("time_unit"))

    def own(rows, column, label):
        kept = (row for row in rows if column is None or row[column] == label)
        return sorted((Row(clock.time(row[time]), row) for row in kept), key=lambda row: row.time)

    extra, by = cells_of(table), (table or {}).get("series")
    return [
        Series(job, clock, label, own(rows, column, label), own(extra, by, label))
        for label in sorted({row.get(column, "") for row in rows})
    ]


@dataclass
class Series:
    job: dict
    clock: Clock
    label: str
    rows: list[Row]
    table: list[Row]

    @cached_property
    def start(self):
        written = self.job["data"].get("start")
        if written is None:
            return self.rows[0].time
        return self.clock.time(self.rows[0].cells.get(written, written))

    @cached_property
    def parameters(self):
        """The population's values, for this series' labels."""
        given, found = self.job["parameters"], {}
        for name, spec in given.items():
            if "by" in spec:
                spec = given.get(f"{name}[{self.rows[0].cells[spec['by']]}]", spec)
            found[name] = value(spec.get("fixed", spec.get("start")))
        return found

    @cached_property
    def _curves(self):
        """By column: its times, its values, and whether it is interpolated."""
        return {name: self._curve(name) for name in self.job["model"].get("covariates", [])}

    @cached_property
    def _past_curves(self):
        """Those that `history` reads. A column of the data keeps its first value."""
        read = set().union(*map(names_in, self.job.get("history", {}).values()))
        first, ever = self.rows[0].cells, [-np.inf, np.inf]
        found = {
            name: (ever, [float(first[name])] * 2, False) for name in read & set(first) - {"t"}
        }
        columns = set(self.table[0].cells) - {"t"} if self.table else set()
        return found | {name: self._curve(name) for name in read & columns}

    def _curve(self, name):
        is_own = name in self.rows[0].cells
        rows, spec = (self.rows, "data") if is_own else (self.table, "covariates")
        knots = [(row.time, float(row.cells[name])) for row in rows if row.cells.get(name)]
        return *np.transpose(knots), self.job[spec].get("interpolation") == "linear"

    def history(self, state, time, parameters):
        """None where the job gives none."""
        names = {"t": time} | parameters | self.covariates(time, self._past_curves)
        return value(self.job.get("history", {}).get(state), names)

    def covariates(self, time, curves=None, late=0):
        """A held value that comes no more than `late` after the time counts."""
        found = {}
        for name, (times, values, is_linear) in (
            self._curves if curves is None else curves
        ).items():
            held = values[np.searchsorted(times, time + max(late, SAME_TIME)) - 1]
            found[name] = np.interp(time, times, values) if is_linear else held
            if time > times[-1] + SAME_TIME:
                found[name] = value(self.job["forecast"]["covariates"][name])
        return found

    @cached_property
    def happenings(self):
        found, end = [], self.rows[-1].time
        for event in self.job.get("events", []):
            lag = value(event.get("lag", 0), self.parameters)
            for time, columns in self._triggers(event, end):
                if self.start - SAME_TIME < time + lag < end - SAME_TIME:
                    found.append(Happening(time + lag, event, columns))
        return found

    def _triggers(self, event, end):
        if "when" in event:
            formulas = [*event.get("change", {}).values(), *event.get("set", {}).values()]
            read = set().union(*map(names_in, formulas))
            for time, cells in self.rows + self.table:
                if float(cells.get(event["when"]) or 0):
                    yield time, {name: float(cells[name]) for name in read & set(cells)}
        for first in event.get("at", []):
            every, names = value(event.get("every", 0), self.parameters), self.parameters
            times = (self.clock.later(first, n * every, names) for n in (count() if every else [0]))
            yield from ((time, {}) for time in takewhile(lambda time: time < end, times))

    @cached_property
    def breakpoints(self):
        """Where a solver must stop, besides the rows."""
        knots = (time for times, _, _ in self._curves.values() for time in times)
        return sorted({*knots, *(happening.time for happening in self.happenings)})

    @cached_property
    def past_breakpoints(self):
        """Where a delayed state may jump."""
        knots = (time for times, _, _ in self._past_curves.values() for time in times)
        return [self.start, *knots, *(happening.time for happening in self.happenings)]

    @property
    def usual_gap(self):
        each = ([one.start, *(row.time for row in one.rows)] for one in read_series(self.job))
        gaps = np.concatenate(list(map(np.diff, each)))
        return np.median(gaps[gaps > 0])

    def with_forecast_rows(self):
        """This series up to its horizon, and how many of its rows are the past."""
        spec, time = self.job["forecast"], self.job["data"]["time"]
        seen = [any(row.cells[name] for name in self.job["observe"]) for row in self.rows]
        if not any(seen):
            raise OutOfReachError
        anchor = self.rows[np.flatnonzero(seen)[-1]]
        end = self.clock.later(anchor.cells[time], value(spec["horizon"]))
        rows = [row for row in self.rows if row.time < end + SAME_TIME]
        past, goes_on = sum(row.time <= anchor.time for row in rows), len(rows) < len(self.rows)
        last, future = rows[-1].cells[time], spec.get("covariates", {})
        last = last if is_date(last) else rows[-1].time
        cells = {name: str(value(x)) for name, x in future.items() if name in anchor.cells}
        for n in takewhile(lambda _: rows[-1].time < end - SAME_TIME, count(1)):
            rows.append(Row(min(self.clock.later(last, n * value(spec["step"])), end), cells))
        # Rows beyond the horizon may still hold covariates.
        found = Series(self.job, self.clock, self.label, rows, self.table)
        if goes_on:
            found._curves = self._curves
        elif len(rows) > len(self.rows):  # A far row does not put the future values off.
            last, gap = self.rows[-1].time, self.usual_gap
            if rows[len(self.rows)].time > last + 1.5 * gap:
                knots = [*self.rows, Row(last + gap, cells), *rows[len(self.rows) :]]
                found._curves = Series(self.job, self.clock, self.label, knots, self.table)._curves
        return found, past
