"""From a job's `events` to their schedule, and the changes that they make."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from psml_core import limits
from psml_core.arrays import Floats, Integers
from psml_core.codegen.expr import ZERO, Expr, lift, substitute, symbol
from psml_core.errors import InputError, quote, suggest
from psml_core.expressions.parser import TIME
from psml_core.job.events import EventSpec
from psml_core.model.model import Change, check_states
from psml_core.problem.curve import spread_out
from psml_core.problem.dose_events import Effects, RowEvent
from psml_core.problem.event_times import date_columns, read_date, read_lag, read_period
from psml_core.problem.schedule import Event, Schedule
from psml_core.problem.scope import Scope
from psml_core.problem.timeline import Timeline

# As a share of the usual gap. Times in files have limited digits.
_SAME_TIME = 1e-6


def read_events(specs: Sequence[EventSpec], scope: Scope) -> tuple[Schedule, tuple[Change, ...]]:
    timeline, changes = scope.sources.timeline, []
    events: list[Event] = []
    gaps, shortest = timeline.gaps, timeline.elapsed[timeline.elapsed > 0].min(initial=np.inf)
    tolerance = min(_SAME_TIME * np.median(gaps), shortest / 4) if gaps.size else 0.0
    for i, spec in enumerate(specs):
        event, added, replaced = _read_event(spec, scope, spec.field(i))
        check_count([*events, event], scope.starts, timeline)
        if event.carried:
            event = replace(event, slots=_most_at_once(event, scope, tolerance))
        events.append(event)
        for slot in range(event.slots):
            own = {column: symbol(event.key(slot, column)) for column in event.carried}
            one, other = (
                dict(zip(part, substitute(part.values(), own), strict=True))
                for part in (added, replaced)
            )
            changes.append(Change(event.key(slot), one, other))
    return Schedule(tuple(events), float(tolerance)), tuple(changes)


def _read_event(spec: EventSpec, scope: Scope, field: str) -> Effects:
    if isinstance(spec, RowEvent) and (dosing := scope.sources.timeline.panel.dosing):
        return spec.read(dosing, scope)
    _check_keys(spec, field)
    added, replaced = (_effects(spec, key, scope, field) for key in ("change", "set"))
    lag = ZERO if spec.lag is None else read_lag(spec.lag, scope, f"{field}.lag")
    if spec.when is None:
        return Effects(_at_times(spec, lag, scope, field), added, replaced)
    event = _at_rows(spec.when, lag, [*added.values(), *replaced.values()], scope, field)
    return Effects(event, added, replaced)


def _check_keys(spec: EventSpec, field: str) -> None:
    if spec.where is not None:
        raise InputError("this is a condition on indices, and the job has none.", f"{field}.where")
    if (spec.when is None) == (spec.at is None):
        raise InputError("give either when (a column) or at (a list of times).", field)
    if spec.when is not None and spec.every is not None:
        raise InputError(
            "this repeats the times in `at`, so it cannot go with when.", f"{field}.every"
        )
    if not (spec.change or spec.set):
        raise InputError("give change or set, to say what happens to which state.", field)
    if both := [state for state in spec.change if state in spec.set]:
        raise InputError(f"{quote(both[0])} is in change too. Give it in one.", f"{field}.set")


def _effects(spec: EventSpec, key: str, scope: Scope, field: str) -> dict[str, Expr]:
    check_states(formulas := getattr(spec, key), scope.states, f"{field}.{key}")
    return {
        state: scope.read(formula, f"{field}.{key}.{state}", [*scope.states, TIME], may_draw=True)
        for state, formula in formulas.items()
    }


def _at_times(spec: EventSpec, lag: Expr, scope: Scope, field: str) -> Event:
    timeline, written = scope.sources.timeline, spec.at or []
    dates = [read_date(x, scope, f"{field}.at[{i}]") for i, x in enumerate(written)]
    at = tuple(
        scope.read(x, f"{field}.at[{i}]") if date is None else lift(date)
        for i, (x, date) in enumerate(zip(written, dates, strict=True))
    )
    count = timeline.count
    _check_limit(count * len(at), field)
    series, entries = np.divmod(np.arange(count * len(at)), len(at))
    dated = date_columns(scope.columns_read(at), scope, field)
    columns = dated | {
        name: scope.sources.at_starts(name, np.ones(count, dtype=bool), field)
        for name in scope.columns_read([lag, *at])
        if name not in dated
    }
    return Event(
        field,
        series,
        entries=entries,
        at=at,
        every=None if spec.every is None else read_period(spec.every, scope, f"{field}.every"),
        dates=tuple(x is not None or t.value in dated for x, t in zip(dates, at, strict=True)),
        lag=lag,
        columns={name: column[series] for name, column in columns.items()},
    )


def _at_rows(when: str, lag: Expr, effects: list[Expr], scope: Scope, field: str) -> Event:
    sources = scope.sources
    if not sources.has(when):
        raise InputError(
            f"there is no column {quote(when)}. {suggest(when, filter(None, sources.columns))}",
            f"{field}.when",
        )
    panel = sources.panel_of(when)
    marked = np.flatnonzero(np.nan_to_num(sources.numbers(when, f"{field}.when")))
    own = sources.series_in(panel)
    first, stop = np.searchsorted(marked, panel.offsets[[own, own + 1]])
    _check_limit((counts := np.where(own < 0, 0, stop - first)).sum(), field)
    series, picks = spread_out(first, counts)
    rows = marked[picks]
    carried = tuple(scope.columns_read(effects, with_states=True))
    columns = {
        name: _in_rows(name, when, series, rows, scope, field)
        for name in (*scope.columns_read([lag]), *carried)
    }
    return Event(
        field, series, panel.time[rows], rows=rows, lag=lag, columns=columns, carried=carried
    )


def _in_rows(
    name: str, when: str, series: Integers, rows: Integers, scope: Scope, field: str
) -> Floats:
    sources, panel = scope.sources, scope.sources.panel_of(when)
    if sources.panel_of(name) is panel:
        values = sources.numbers(name, field)[rows]
    else:
        values = sources.curve(name, field).at(series, panel.time[rows])
    if (empty := rows[np.isnan(values)]).size:
        raise InputError(
            f"{panel.where(int(empty[0]))} has a {quote(when)}, but {quote(name)} has no value "
            "there.",
            field,
        )
    return values


def check_count(events: Sequence[Event], parameters: dict[str, float], timeline: Timeline) -> None:
    count = 0.0
    for event in events:
        times, lags = event.first_times(parameters)
        if not np.isfinite(times + lags).all():
            raise InputError(
                "its time is not a finite number at the starting values.", event.origin
            )
        if (lags < 0).any():
            raise InputError(f"cannot be negative, but is {lags.min():g}.", f"{event.origin}.lag")
        _check_limit(count := count + event.repeats(times + lags, timeline)[1].sum(), event.origin)


def _check_limit(count: float, field: str) -> None:
    if count > limits.NODES:
        raise InputError(
            f"events would happen {count:,.7g} times over all series; the limit is "
            f"{limits.NODES:,}.",
            field,
        )


def _most_at_once(event: Event, scope: Scope, tolerance: float) -> int:
    moments = event.occurrences(scope.starts, scope.sources.timeline, set()).instants
    is_new = np.abs(np.diff(np.sort(moments), prepend=np.inf)) > 2 * tolerance
    if (most := np.bincount(np.cumsum(is_new)).max(initial=1)) > limits.COINCIDENT_EVENTS:
        raise InputError(
            f"this happens {most:,} times at one instant; the limit is {limits.COINCIDENT_EVENTS}. "
            "If those rows are separate series, name their column in `series`.",
            event.origin if event.is_dose else f"{event.name}.when",
        )
    return int(most)


def check_spans(
    schedule: Schedule, parameters: dict[str, float], timelines: list[Timeline]
) -> None:
    """Refuse a time that no series has. A forecast's timeline follows the data's."""
    starts = timelines[0].time[timelines[0].firsts] - schedule.tolerance
    ends = np.max([t.time[t.lasts] for t in timelines], axis=0) + schedule.tolerance
    for event in schedule.events:
        times, lags = event.first_times(parameters)
        start, end = starts[event.series], ends[event.series]
        is_inside, groups = (start <= times + lags) & (times <= end), event.entries
        if event.every is not None:
            skipped = np.maximum(np.ceil((start - times - lags) / event.every.length) - 1, 0)
            later = [event.repeated(times, slice(None), skipped + n) for n in range(3)]
            is_inside = np.any([(start <= x + lags) & (x <= end) for x in later], axis=0)
        if groups is None:  # A table may go on past the data, but what comes before them is lost.
            is_inside = start <= times + lags
            groups = np.arange(len(times)) if event.rows is None else event.rows
        if (outside := np.flatnonzero(np.bincount(groups, is_inside)[groups] == 0)).size:
            first = outside[0]
            own = event.series[groups == groups[first]]
            key = "when" if event.entries is None else f"at[{groups[first]}]"
            raise InputError(
                f"{timelines[0].moment(times[first])} is outside the data's span, "
                f"{starts[own].min() + schedule.tolerance:.10g} to "
                f"{ends[own].max() - schedule.tolerance:.10g}. Remove it, or lengthen "
                "the span with data.start or with rows that have no observation.",
                f"{event.name}.{key}",
            )
