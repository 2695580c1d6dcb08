"""Events whose time depends on estimated parameters, and so differs from lane to lane.

The grid leaves them out. Each lane then cuts a step of the grid into pieces of its own, at the
times of its own occurrences, and a lane with fewer pieces than the others waits in pieces of no
length.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from psml_core.arrays import Floats, Integers
from psml_core.codegen.call import compiled
from psml_core.codegen.expr import symbols
from psml_core.codegen.routine import LANES
from psml_core.problem.grid import LENGTH, STEP_FIELDS, step_keys
from psml_core.problem.problem import Problem

_TIME, _LENGTH, _FIRST_COVARIATE = 0, STEP_FIELDS.index(LENGTH), len(STEP_FIELDS)


class LaneEvents(NamedTuple):
    """Those of case k are `times[firsts[k]:firsts[k + 1]]`. A case is a series in a lane."""

    firsts: Integers
    times: Floats
    # Each occurrence's row of `effects`. That holds its event's first column among the steps'
    # columns, how many columns the event carries, its number of slots, and the carried values.
    triggers: Integers
    effects: Floats
    tolerance: float
    covariates: int
    # By lane: its next occurrence, and how far it has come. `pieces` is packs by columns by lanes.
    upcoming: Integers
    reached: Floats
    pieces: Floats


class MovingEvents:
    """`fixed` is the problem without them."""

    def __init__(self, problem: Problem) -> None:
        self._problem, self._keys, names = problem, step_keys(problem), problem.free_names
        reads = {e.name: symbols([e.lag, *e.at]) for e in problem.schedule.events}
        self._events = [e for e in problem.schedule.events if not reads[e.name].isdisjoint(names)]
        read = set().union(*(reads[event.name] for event in self._events))
        self._read = {p.name: i for i, p in enumerate(problem.parameters) if p.name in read}
        emptied = {e.name: e.with_triggers(np.empty(0, dtype=np.int64)) for e in self._events}
        events = tuple(emptied.get(event.name, event) for event in problem.schedule.events)
        self.fixed = replace(problem, schedule=replace(problem.schedule, events=events))
        self._offsets = np.cumsum([0, *(len(event.series) for event in self._events)])
        widest = max((len(event.carried) for event in self._events), default=0)
        self._effects = np.zeros((self._offsets[-1], 3 + widest))
        for event, table in zip(
            self._events, np.split(self._effects, self._offsets[1:]), strict=False
        ):
            table[:, :3] = self._keys.index(event.key(0)), len(event.carried), event.slots
            for j, name in enumerate(event.carried):
                table[:, 3 + j] = event.columns[name]

    def at(self, series: Integers, thetas: Floats) -> LaneEvents:
        """Return their occurrences for `thetas`, shape (series, lanes, parameters)."""
        problem, lanes = self._problem, thetas.shape[1] * bool(self._events)
        slots = np.full(problem.timeline.count, -1)
        slots[series], none = np.arange(len(series)), np.empty(0, dtype=np.int64)
        cases, triggers, times = [none], [none], [np.empty(0)]
        for event, offset in zip(self._events, self._offsets, strict=False):
            own = np.flatnonzero(slots[event.series] >= 0)
            places, picks = slots[event.series[own]], own.repeat(lanes)
            values = {name: thetas[places, :, i].ravel() for name, i in self._read.items()}
            found, which = event.with_triggers(picks).times_of(values, problem.timeline)
            cases.append((places[:, None] * lanes + np.arange(lanes)).ravel()[which])
            triggers.append(offset + picks[which])
            times.append(np.where(np.isnan(found), np.inf, found))
        case, time = np.concatenate(cases), np.concatenate(times)
        order, covariates = np.lexsort([time, case]), len(problem.covariates.names)
        return LaneEvents(
            np.searchsorted(case[order], np.arange(len(series) * lanes + 1)),
            time[order],
            np.concatenate(triggers)[order],
            self._effects,
            problem.schedule.tolerance,
            covariates,
            np.zeros(lanes, dtype=np.int64),
            np.zeros(lanes),
            np.zeros((lanes // LANES, len(self._keys) + covariates, LANES)),
        )


@compiled
def rewind(moving: LaneEvents, slot: int, time: float) -> None:
    """Find each lane's first occurrence from `time` on, for the series in this slot."""
    lanes = len(moving.upcoming)
    for lane in range(lanes):
        case = slot * lanes + lane
        k = moving.firsts[case]
        while k < moving.firsts[case + 1] and moving.times[k] < time - moving.tolerance:
            k += 1
        moving.upcoming[lane] = k


@compiled
def next_pieces(moving: LaneEvents, slot: int, step: Floats, is_first: bool) -> tuple[float, bool]:
    """Fill `pieces` with each lane's next piece of this row of the steps.

    Returns the length of the longest, and whether any lane has more pieces to come.
    """
    lanes, rises = len(moving.upcoming), len(step) - moving.covariates
    start, length, longest, has_more = step[_TIME], step[_LENGTH], 0.0, False
    for lane in range(lanes):
        piece = moving.pieces[lane // LANES, :, lane % LANES]
        stop = moving.firsts[slot * lanes + lane + 1]
        begun, k = 0.0 if is_first else moving.reached[lane], moving.upcoming[lane]
        for column in range(len(step)):  # Events that do not move happen as the step begins.
            piece[column] = step[column] if is_first else 0.0
        while begun < length and k < stop and moving.times[k] - start <= begun + moving.tolerance:
            _happen(moving.effects[moving.triggers[k]], piece)
            k += 1
        end = length
        if begun < length and k < stop and moving.times[k] - start < length - moving.tolerance:
            end, has_more = moving.times[k] - start, True
        piece[_TIME] = start + begun
        piece[_LENGTH] = end - begun
        piece[_LENGTH + 1] = math.sqrt(end - begun)
        for j in range(moving.covariates):
            slope = step[rises + j] / length
            piece[_FIRST_COVARIATE + j] = step[_FIRST_COVARIATE + j] + slope * begun
            piece[rises + j] = slope * (end - begun)
        moving.upcoming[lane], moving.reached[lane], longest = k, end, max(longest, end - begun)
    return longest, has_more


@compiled
def _happen(effect: Floats, piece: Floats) -> None:
    """Write one occurrence into a piece's columns, as `nodes.event_columns` does for a grid."""
    column, carried, slots = int(effect[0]), int(effect[1]), int(effect[2])
    while carried and slots > 1 and piece[column] != 0:
        column, slots = column + 1 + carried, slots - 1
    piece[column] = np.nan if carried and piece[column] != 0 else piece[column] + 1
    for j in range(carried):
        piece[column + 1 + j] = effect[3 + j]
