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
from psml_core.problem.schedule import Event

_TIME, _LENGTH, _FIRST_COVARIATE = 0, STEP_FIELDS.index(LENGTH), len(STEP_FIELDS)


class LaneEvents(NamedTuple):
    """Those of case k are `times[firsts[k]:firsts[k + 1]]`, in order. A case is a series in a lane."""

    firsts: Integers
    times: Floats
    # For each occurrence, its row of `effects`. That holds its event's first column among the steps'
    # columns, how many columns the event carries, its number of slots, and the carried values.
    triggers: Integers
    effects: Floats
    tolerance: float
    covariates: int
    # By lane: its next occurrence, and how far it has come. `pieces` is packs by columns by lanes.
    upcoming: Integers
    reached: Floats
    pieces: Floats


def moving_events(problem: Problem) -> list[Event]:
    names = {problem.parameters[i].name for i in problem.moves_events}
    return [e for e in problem.schedule.events if not symbols([e.lag, *e.at]).isdisjoint(names)]


def without_moving_events(problem: Problem) -> Problem:
    moving = {event.name for event in moving_events(problem)}
    events = (
        event.with_triggers(np.empty(0, dtype=np.int64)) if event.name in moving else event
        for event in problem.schedule.events
    )
    return replace(problem, schedule=replace(problem.schedule, events=tuple(events)))


def occurrences_of(problem: Problem, series: Integers, thetas: Floats) -> LaneEvents:
    """Find them for `thetas`, shape (series, lanes, parameters). With no such event they are empty."""
    keys, events, lanes = step_keys(problem), moving_events(problem), thetas.shape[1]
    covariates, widest = (
        len(problem.covariates.names),
        max((len(e.carried) for e in events), default=0),
    )
    cases, triggers = [np.empty(0, dtype=np.int64)], [np.empty(0, dtype=np.int64)]
    times, effects = [np.empty(0)], np.empty((0, 3 + widest))
    for event in events:
        own = np.flatnonzero(np.isin(event.series, series))
        places, picks = np.searchsorted(series, event.series[own]), own.repeat(lanes)
        values = {
            problem.parameters[i].name: thetas[places, :, i].ravel()
            for i in range(thetas.shape[2])
            if problem.parameters[i].name in symbols([event.lag, *event.at])
        }
        moments, which, _ = event.with_triggers(picks).occurrences(values, problem.timeline, set())
        cases.append(places[which // lanes] * lanes + which % lanes)
        triggers.append(len(effects) + picks[which])
        times.append(np.nan_to_num(moments.imag, nan=np.inf))
        table = np.zeros((len(event.series), 3 + widest))
        table[:, :3] = keys.index(event.key(0)), len(event.carried), event.slots
        for j, name in enumerate(event.carried):
            table[:, 3 + j] = event.columns[name]
        effects = np.vstack([effects, table])
    case, time = np.concatenate(cases), np.concatenate(times)
    order, count = np.lexsort([time, case]), lanes * bool(events)
    return LaneEvents(
        np.append(0, np.cumsum(np.bincount(case, minlength=len(series) * count))),
        time[order],
        np.concatenate(triggers)[order],
        effects,
        problem.schedule.tolerance,
        covariates,
        np.zeros(count, dtype=np.int64),
        np.zeros(count),
        np.zeros((count // LANES, len(keys) + covariates, LANES)),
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
        piece, stop = (
            moving.pieces[lane // LANES, :, lane % LANES],
            moving.firsts[slot * lanes + lane + 1],
        )
        begun, k = 0.0 if is_first else moving.reached[lane], moving.upcoming[lane]
        for column in range(len(step)):  # Events that do not move happen as the step begins.
            piece[column] = step[column] if is_first else 0.0
        while begun < length and k < stop and moving.times[k] - start <= begun + moving.tolerance:
            _happen(moving.effects[moving.triggers[k]], piece)
            k += 1
        end = length
        if begun < length and k < stop and moving.times[k] - start < length - moving.tolerance:
            end, has_more = moving.times[k] - start, True
        piece[_TIME], piece[_LENGTH], piece[_LENGTH + 1] = (
            start + begun,
            end - begun,
            math.sqrt(end - begun),
        )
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
