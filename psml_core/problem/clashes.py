"""What clashes at one instant: two values for a state, or a dose and a sample."""

from collections import defaultdict
from collections.abc import Iterator
from itertools import islice
from typing import Any

import numpy as np

from psml_core.arrays import Floats
from psml_core.codegen.expr import Expr, evaluate, symbols
from psml_core.errors import quote
from psml_core.expressions.draws import at_means
from psml_core.problem.problem import Problem
from psml_core.problem.schedule import Event, places_of
from psml_core.problem.timeline import Timeline
from psml_core.results import catalogue
from psml_core.results.catalogue import Notice

# In the schedule's tolerances. It spans the hairs between rows at one time.
_SLACK = 16


def clashing_sets(problem: Problem, timeline: Timeline) -> Iterator[Notice]:
    """At the starting values. Formulas are compared at one arbitrary state."""
    schedule = problem.schedule
    named, changes = problem.named(problem.start), {c.key: c for c in problem.model.changes}
    rng = np.random.default_rng(0)
    arbitrary = defaultdict[str, Any](lambda: rng.uniform(1, 2), named)
    by_state = defaultdict(list)
    for number, (event, found) in enumerate(schedule.occurrences(named, timeline, set())):
        happens = ~np.isnan(places_of(timeline, found.instants, schedule.tolerance))
        for state, formula in changes[event.key(0)].replaced.items():
            values = _by_trigger(event, formula, arbitrary)[found.triggers]
            parts = found.instants, values, np.full(len(values), number)
            by_state[state].append([part[happens] for part in parts])
    for state, each in by_state.items():
        moments, values, numbers = map(np.concatenate, zip(*each, strict=True))
        order = np.argsort(moments, kind="stable")
        moments, values, numbers = moments[order], values[order], numbers[order]
        is_same_instant = np.abs(np.diff(moments)) <= schedule.tolerance
        is_same_instant &= np.diff(moments.real) == 0
        differs = ~np.isclose(values[1:], values[:-1], rtol=1e-12, atol=0, equal_nan=True)
        # The rows of a NONMEM data set have an order of their own.
        is_dose = np.array([event.is_dose for event in schedule.events])[numbers]
        differs &= ~(is_dose[1:] & is_dose[:-1])
        for i in np.flatnonzero(is_same_instant & differs)[:1]:
            one, other = (schedule.events[n].name for n in sorted(numbers[i : i + 2]))
            who = f"two rows of {one}" if one == other else f"{one} and {other}"
            where = timeline.within(timeline.firsts[int(moments[i].real)])
            when = timeline.moment(moments[i].imag) + where
            yield catalogue.SET_TWICE(when=when, events=who, state=quote(state))
    if timeline is problem.timeline:
        yield from islice(_samples_at_doses(problem), 1)


def _samples_at_doses(problem: Problem) -> Iterator[Notice]:
    """A dose that has no row at its own time has no place in the file's order either."""
    timeline, changes = problem.timeline, {c.key: c for c in problem.model.changes}
    named, slack = problem.named(problem.start), _SLACK * problem.schedule.tolerance
    for event, found in problem.schedule.occurrences(named, timeline, set(problem.free_names)):
        if not event.is_dose or event.rows is None:
            continue
        is_implied = found.instants.imag != timeline.panel.time[event.rows[found.triggers]]
        for state, formula in changes[event.key(0)].added.items():
            amounts = _by_trigger(event, formula, defaultdict(float, named))[found.triggers]
            doses = np.sort(found.instants[is_implied & ~found.moves & (amounts != 0)])
            readers = [state in symbols(o.formulas) for o in problem.observations]
            rows = np.flatnonzero(problem.scored[:, readers].any(axis=1))
            samples = timeline.instants[rows]
            before, after = (np.searchsorted(doses, samples + 1j * x) for x in (-slack, slack))
            for row in rows[after > before]:
                yield catalogue.SAMPLE_AT_DOSE(row=timeline.where(row), state=quote(state))


def _by_trigger(event: Event, formula: Expr, others: dict[str, Any]) -> Floats:
    others.update({event.key(0, name): event.columns[name] for name in event.carried})
    return np.asarray(evaluate(at_means([formula]), others)[0] + np.zeros(len(event.series)))
