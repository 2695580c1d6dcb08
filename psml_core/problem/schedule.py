"""When events happen, and what each of them reads in its row.

An event whose time depends on an estimated parameter *moves*, and its node of the grid with it.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from psml_core.arrays import Flags, Floats, Instants, Integers
from psml_core.codegen.expr import ZERO, Expr, evaluate, symbols
from psml_core.data.nonmem import FIELD as NONMEM
from psml_core.data.period import Period
from psml_core.problem.curve import spread_out
from psml_core.problem.timeline import Timeline, instants


class Occurrences(NamedTuple):
    """In no order. Those outside their series' span are among them."""

    instants: Instants
    # The trigger of each, and whether it moves.
    triggers: Integers
    moves: Flags


@dataclass(frozen=True)
class Event:
    """Each trigger is a row of a table, or an entry of `at` in one series."""

    name: str
    series: Integers
    # For each trigger: its time and its row; or which of `at` gives its time.
    times: Floats | None = None
    entries: Integers | None = None
    rows: Integers | None = None
    at: tuple[Expr, ...] = ()
    every: Period | None = None
    # For each of `at`: whether it is a date, which repeats by the calendar.
    dates: tuple[bool, ...] = ()
    lag: Expr = ZERO
    # By trigger: the columns that its time and its change read.
    columns: dict[str, Floats] = field(default_factory=dict)
    # The columns that steps hold for the change, once for each occurrence that can share an
    # instant.
    carried: tuple[str, ...] = ()
    slots: int = 1

    @property
    def is_dose(self) -> bool:
        """Whether the rows of a NONMEM data set give it."""
        return self.name.startswith(NONMEM)

    @property
    def origin(self) -> str:
        """The field of the job that a message names."""
        return NONMEM if self.is_dose else self.name

    def key(self, slot: int, column: str = "") -> str:
        """The symbol for a carried column, or for how often the event happens."""
        return f"{self.name} {slot} {column}"

    @property
    def keys(self) -> list[str]:
        return [
            self.key(slot, column) for slot in range(self.slots) for column in ("", *self.carried)
        ]

    def with_triggers(self, picks: Integers) -> "Event":
        """Return the event with these of its triggers, which may repeat."""
        return replace(
            self,
            series=self.series[picks],
            times=None if self.times is None else self.times[picks],
            entries=None if self.entries is None else self.entries[picks],
            rows=None if self.rows is None else self.rows[picks],
            columns={name: column[picks] for name, column in self.columns.items()},
        )

    def first_times(self, parameters: Mapping[str, float | Floats]) -> tuple[Floats, Floats]:
        """For each trigger: its time and its lag."""
        lag, *at = evaluate([self.lag, *self.at], {**self.columns, **parameters})
        times = np.empty(len(self.series)) if self.times is None else self.times
        for entry, value in enumerate(at):
            times = np.where(self.entries == entry, value, times)
        return times, np.broadcast_to(lag, times.shape)

    def repeats(self, times: Floats, timeline: Timeline) -> tuple[Floats, Floats]:
        """For each trigger: the first repeat that may be in its series' span, and how many are."""
        if self.every is None:
            return np.zeros(len(times)), np.ones(len(times))
        start, end = (
            timeline.time[rows][self.series] for rows in (timeline.firsts, timeline.lasts)
        )
        length, spare = self.every.length, self.every.scale is not None  # Months are uneven.
        first = np.maximum(np.floor((start - times) / length) - spare, 0)
        counts = np.maximum(np.floor((end - times) / length) - first + 2 + spare, 0)
        return first, np.nan_to_num(counts)

    def repeated(self, times: Floats, triggers: Integers | slice, counts: Floats) -> Floats:
        """The first times of these triggers, so many repeats later."""
        if self.every is None or self.entries is None:
            return times[triggers]
        are_dates = np.array(self.dates)[self.entries[triggers]]
        return self.every.after(times[triggers], counts, are_dates)

    def times_of(
        self, parameters: Mapping[str, float | Floats], timeline: Timeline
    ) -> tuple[Floats, Integers]:
        """Return each occurrence's time and trigger. Parameters may differ by trigger."""
        times, lags = self.first_times(parameters)
        if self.every is None:
            return times + lags, np.arange(len(times))
        first, counts = self.repeats(times + lags, timeline)
        triggers, number = spread_out(np.zeros(len(times), dtype=np.int64), counts.astype(np.int64))
        return self.repeated(times, triggers, first[triggers] + number) + lags[triggers], triggers

    def occurrences(
        self, parameters: Mapping[str, float], timeline: Timeline, estimated: set[str]
    ) -> Occurrences:
        times, triggers = self.times_of(parameters, timeline)
        moves = self._own_moves(estimated) | self._reads(self.lag, estimated)
        return Occurrences(instants(self.series[triggers], times), triggers, moves[triggers])

    def most_within(
        self,
        series: Integers,
        lengths: Floats,
        parameters: Mapping[str, float],
        estimated: set[str],
    ) -> Floats:
        """How many moving occurrences there can be in gaps of these series and lengths."""
        size = max(series.max(initial=0), self.series.max(initial=0)) + 1
        alone = self._own_moves(estimated)
        together = ~alone & self._reads(self.lag, estimated)
        if self.every is not None or not symbols([self.lag]).isdisjoint(self.columns):
            alone, together = alone | together, np.zeros_like(alone)
        each = np.floor(lengths / (self.every.shortest if self.every else np.inf)) + 1
        found = np.bincount(self.series[alone], minlength=size)[series] * each
        # One lag shifts the others together, so they stay as far apart as they are.
        train = np.unique(instants(self.series, self.first_times(parameters)[0])[together])
        owners, spacing = train.real.astype(np.int64), np.full(size, np.inf)
        np.minimum.at(
            spacing, owners[1:], np.where(np.diff(owners) == 0, np.diff(train.imag), np.inf)
        )
        most = np.bincount(owners, minlength=size)[series]
        return np.asarray(found + np.minimum(np.floor(lengths / spacing[series] + 1e-5) + 1, most))

    def _own_moves(self, estimated: set[str]) -> Flags:
        if self.entries is None:
            return np.zeros(len(self.series), dtype=bool)
        return np.array([self._reads(time, estimated) for time in self.at])[self.entries]

    @staticmethod
    def _reads(formula: Expr, names: set[str]) -> bool:
        return not symbols([formula]).isdisjoint(names)


@dataclass(frozen=True)
class Schedule:
    """An event within `tolerance` of a row happens at that row, after its observation."""

    events: tuple[Event, ...] = ()
    tolerance: float = 0.0

    @property
    def keys(self) -> list[str]:
        return [key for event in self.events for key in event.keys]

    @property
    def formulas(self) -> list[Expr]:
        return [formula for event in self.events for formula in (event.lag, *event.at)]

    def named(self, name: str) -> Event:
        return next(event for event in self.events if event.name == name)

    def occurrences(
        self, parameters: Mapping[str, float], timeline: Timeline, estimated: set[str]
    ) -> Iterator[tuple[Event, Occurrences]]:
        return (
            (event, event.occurrences(parameters, timeline, estimated)) for event in self.events
        )


def places_of(timeline: Timeline, moments: Instants, tolerance: float) -> Floats:
    """As a grid's places, in the first gap of any length that follows each; NaN if none does."""
    later = instants(moments.real.astype(np.int64), np.nan_to_num(moments.imag + tolerance))
    rows = np.searchsorted(timeline.instants, later, "right").clip(max=len(timeline.time) - 1)
    since = moments.imag - timeline.time[timeline.previous[rows]]
    is_inside = (timeline.series[rows] == moments.real) & (timeline.elapsed[rows] > 0)
    is_inside &= later.imag < timeline.time[rows]
    shares = np.where(since > tolerance, since, 0) / np.where(is_inside, timeline.elapsed[rows], 1)
    return np.where(is_inside, rows + shares, np.nan)
