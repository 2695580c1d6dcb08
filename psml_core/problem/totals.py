"""Columns whose value covers everything since their last one.

A further state remembers where each period began, and an event renews it after every value. So a
total serves every sampler, whatever else is observed within its period.
"""

from dataclasses import replace

import numpy as np

from psml_core.arrays import Flags, Floats, Instants
from psml_core.codegen.derivative import jacobian
from psml_core.codegen.expr import ZERO, symbol, symbols
from psml_core.expressions.parser import TIME
from psml_core.model.model import Change, Model
from psml_core.model.observation import Observation
from psml_core.problem.grid import own_stepping
from psml_core.problem.initial import only_counts_up
from psml_core.problem.problem import Problem
from psml_core.problem.schedule import Event
from psml_core.problem.timeline import Timeline, instants

# Periods may differ by this share, as months do.
_UNEVEN = 0.1
_MOST_PERIODS = 1000


def with_totals(problem: Problem) -> Problem:
    """A column with no value at all, as in a simulation, has a period end at every row."""
    model, timeline, initial = problem.model, problem.timeline, problem.initial
    names: list[str] = []
    events, changes = [], []
    for observation, column in zip(problem.observations, problem.values.T, strict=True):
        if memories := observation.memories(model.states):
            ends = ~np.isnan(column) | np.isnan(column).all() | ~timeline.after_start
            events.append(_renewal(observation, timeline.instants[ends]))
            copies = {memory: symbol(state) for state, memory in memories.items()}
            changes.append(Change(events[-1].key(0), {}, copies))
            names += memories.values()
    if not names:
        return problem
    zeros = [ZERO] * len(names)
    model = model.with_memories(dict.fromkeys(names, ZERO), changes)
    observed = np.pad(initial.observed, ((0, 0), (0, len(names))))
    return replace(
        problem,
        model=model,
        initial=replace(initial, observed=observed, formulas=initial.formulas + zeros),
        schedule=replace(problem.schedule, events=(*problem.schedule.events, *events)),
    )


def _renewal(observation: Observation, ends: Instants) -> Event:
    ends = np.unique(ends)
    return Event(observation.field, ends.real.astype(np.int64), ends.imag)


def period_ends(problem: Problem, observation: Observation) -> Instants:
    """The series' starts are among them."""
    event = problem.schedule.named(observation.field)
    return instants(event.series, event.first_times({})[0])


def running_totals(problem: Problem) -> list[list[int]]:
    """Return the states whose level changes nothing, each followed by those that remember it."""
    model, found = problem.model, []
    kept = {name for o in problem.observations for name in o.memories(model.states).values()}
    own = [change for change in model.changes if kept.isdisjoint(change.replaced)]
    unread, timed = replace(model, changes=tuple(own)), {TIME, *problem.covariates.names}
    added = {state for change in own for state in change.added}
    for state in model.own_states:
        if state in unread.reads or not (
            readers := [o for o in problem.observations if state in o.reads]
        ):
            continue
        may_be_floored = state in model.sinking | (added & model.nonnegative)
        slopes = [slope for [slope] in jacobian([o.mean for o in readers], [state])]
        is_scaled_in_time = not timed.isdisjoint(symbols(slopes))
        if only_counts_up(state, unread, readers) and not (may_be_floored or is_scaled_in_time):
            memories = (o.memories(model.states).get(state) for o in readers)
            found.append([model.states.index(name) for name in (state, *memories) if name])
    return found


def reported(problem: Problem) -> Flags:
    """Rows by columns: False within a total's period, where it has no value."""
    found = np.ones(problem.values.shape, dtype=bool)
    for c, observation in enumerate(problem.observations):
        if observation.accumulates:
            ends, rows = period_ends(problem, observation), problem.timeline.instants
            # Nor has it one where a whole period has passed since the row before.
            passed = np.searchsorted(ends, rows) - np.searchsorted(
                ends, rows[problem.timeline.previous], "right"
            )
            found[:, c] = np.isin(rows, ends) & (passed <= 0)
    return found


def continued(problem: Problem, future: Timeline) -> tuple[Event, ...]:
    """The schedule's events, with each total's periods going on at their usual length."""
    events = {event.name: event for event in problem.schedule.events}
    for observation in (o for o in problem.observations if o.accumulates):
        ends = period_ends(problem, observation)
        added = [
            _later_ends(ends.imag[ends.real == series], future, series, problem.model)
            for series in range(future.count)
        ]
        events[observation.field] = _renewal(observation, np.concatenate([ends, *added]))
    return tuple(events.values())


def _later_ends(ends: Floats, future: Timeline, series: int, model: Model) -> Instants:
    times = future.time[future.series == series]
    period = np.median(np.diff(ends)) if len(ends) > 1 else times[-1] - ends[-1]
    found = [ends[-1]]
    while found[-1] + period * (1 - _UNEVEN) <= times[-1] and len(found) < _MOST_PERIODS * len(
        times
    ):
        nearest = times[np.abs(times - found[-1] - period).argmin()]
        is_row = abs(nearest - found[-1] - period) <= _UNEVEN * period
        found.append(nearest if is_row else found[-1] + period)
    later = np.array(found[1:])
    if model.step is not None:  # An end within a step would split it, and so change the model.
        rows = np.searchsorted(times, later).clip(1, len(times) - 1)
        gaps = times[rows] - times[rows - 1]
        steps = gaps / own_stepping(model).counts(gaps)
        snapped = times[rows - 1] + ((later - times[rows - 1]) / steps).round() * steps
        later = np.where(later > times[0], snapped, later)
    return instants(np.array(series), later)
