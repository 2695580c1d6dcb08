"""Fit a problem to its model's own chain, and refuse rows and events that fall between steps."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from psml_core.errors import InputError
from psml_core.problem.grid import OFF_STEP, own_stepping
from psml_core.problem.problem import Problem
from psml_core.problem.schedule import places_of
from psml_core.problem.ties import with_ties_settled
from psml_core.problem.timeline import Timeline
from psml_core.results import catalogue
from psml_core.results.catalogue import Notice

# As a share of a step. A diffusion's delays count in steps, so all must have the same length.
_OFF_EQUAL_STEP = 1e-4
# Of uneven gaps, a twentieth overrun a step that little by chance.
_BY_CHANCE = 0.2


def on_own_steps(problem: Problem) -> Problem:
    """Return the problem with a time that is very near a step's taken to be that."""
    if problem.model.step is not None:
        settled = partial(with_ties_settled, step=problem.model.step)
        observations = [observation.rewritten(settled) for observation in problem.observations]
        problem = replace(
            problem, model=problem.model.rewritten(settled), observations=observations
        )
    if not problem.model.has_whole_steps:
        problem.warnings.extend(_overruns(problem))
        return problem
    step, slack = _step_and_slack(problem)
    check_rows(problem, problem.timeline, "data")
    problem = replace(problem, schedule=replace(problem.schedule, tolerance=slack * step))
    if problem.moves_events:
        name = problem.parameters[problem.moves_events[0]].name
        raise InputError(
            "an event happens at a whole step, so its time cannot be estimated. Fix it, and "
            "compare the fits at several values.",
            f"parameters.{name}",
        )
    check_events(problem, problem.timeline)
    return problem


def _overruns(problem: Problem) -> Iterator[Notice]:
    """Warn where rounded times have probably split steps that were meant to be whole."""
    if problem.model.step is None:
        return
    timeline = problem.timeline
    whole = own_stepping(problem.model).counts(timeline.elapsed) - 1
    rows = np.flatnonzero((whole > 0) & (timeline.elapsed / problem.model.step < whole + OFF_STEP))
    if len(rows) > 1 + _BY_CHANCE * np.count_nonzero(timeline.elapsed):
        yield catalogue.STEP_OVERRUN(count=len(rows), span=timeline.span(rows[0] - 1, rows[0]))


def _step_and_slack(problem: Problem) -> tuple[float, float]:
    assert problem.model.step is not None
    return problem.model.step, OFF_STEP if problem.model.is_map else _OFF_EQUAL_STEP


def check_rows(problem: Problem, timeline: Timeline, field: str) -> None:
    step, slack = _step_and_slack(problem)
    steps = timeline.elapsed / step
    is_off = (np.abs(steps - steps.round()) > slack * (1 + 1e-9)) | ((steps > 0) & (steps < 0.5))
    if is_off.any():
        row = int(np.argmax(is_off))
        what = "a map's rows" if problem.model.is_map else "with a step and a delay, rows"
        remedy = "Set `step` to suit the rows" if field == "data" else "Use a multiple of the step"
        raise InputError(
            f"{what} must be whole steps of {step:.6g} apart, but there are {steps[row]:.6g} steps "
            f"{timeline.span(row - 1, row)}. {remedy}.",
            field,
        )


def check_events(problem: Problem, timeline: Timeline) -> None:
    (step, slack), schedule = _step_and_slack(problem), problem.schedule
    for event, found in schedule.occurrences(problem.named(problem.start), timeline, set()):
        places = places_of(timeline, found.instants, schedule.tolerance)
        inside = np.flatnonzero(~np.isnan(places))
        rows, shares = np.divmod(places[inside], 1)
        steps = shares * (timeline.elapsed[rows.astype(np.int64)] / step).round()
        if (off := inside[np.abs(steps - steps.round()) > slack * (1 + 1e-9)]).size:
            raise InputError(
                f"{timeline.moment(found.instants.imag[off[0]])} is between two of the model's "
                f"steps of {step:.6g}, where it has no state.",
                event.name,
            )
