"""The places where a step must end: events, and the covariate table's jumps and bends."""

from typing import NamedTuple

import numpy as np

from psml_core.arrays import Flags, Floats, Integers
from psml_core.problem.curve import spread_out
from psml_core.problem.problem import Problem
from psml_core.problem.schedule import Event, places_of
from psml_core.problem.timeline import instants

# Places this near are one node.
SAME_PLACE = 1e-9


class Happenings(NamedTuple):
    """An event's occurrences that some step follows."""

    event: Event
    places: Floats
    triggers: Integers
    moves: Flags


def happenings(problem: Problem, theta: Floats, reached: Flags) -> list[Happenings]:
    schedule, timeline, found = problem.schedule, problem.timeline, []
    named, estimated = problem.named(theta), set(problem.free_names)
    for event, (moments, triggers, moves) in schedule.occurrences(named, timeline, estimated):
        places = places_of(timeline, moments, schedule.tolerance)
        kept = _is_reached(places, reached)
        found.append(Happenings(event, places[kept], triggers[kept], moves[kept]))
    return found


def knots(problem: Problem, with_bends: bool, reached: Flags) -> Floats:
    """Euler's chain reads a linear covariate where its steps begin, and needs no node at a bend."""
    timeline, found = problem.timeline, np.empty(0)
    for name, curve in problem.covariates.curves.items():
        if name in problem.model.reads and (with_bends or not curve.is_linear):
            breaks = curve.breaks()
            spans = timeline.time[timeline.firsts], timeline.time[timeline.lasts]
            series, picks = spread_out(*breaks.ranges(*spans))
            moments = instants(series, breaks.knots.imag[picks])
            places = places_of(timeline, moments, problem.schedule.tolerance)
            found = np.union1d(found, places[_is_reached(places, reached)])
    return found


def _is_reached(places: Floats, reached: Flags) -> Flags:
    return np.asarray(~np.isnan(places) & reached[np.nan_to_num(places).astype(np.int64)])


def event_columns(found: list[Happenings], places: Floats) -> Floats:
    """Steps by the schedule's keys, for steps that begin at `places`."""
    columns = []
    for event, where, triggers, _ in found:
        order = np.argsort(where, kind="stable")
        steps = np.searchsorted(places, where[order] + SAME_PLACE, "right") - 1
        table = np.zeros((len(places), event.slots, 1 + len(event.carried)))
        if event.carried:
            ranks = np.arange(len(steps)) - np.searchsorted(steps, steps)
            values = [
                np.ones(len(steps)),
                *(event.columns[c][triggers[order]] for c in event.carried),
            ]
            # Lags can bring more to one instant than there is room for; nothing is then computed.
            values[0][ranks >= event.slots] = np.nan
            table[steps, np.minimum(ranks, event.slots - 1)] = np.column_stack(values)
        else:
            table[:, 0, 0] = np.bincount(steps, minlength=len(places))
        columns.append(table.reshape(len(places), -1))
    return np.hstack(columns)
