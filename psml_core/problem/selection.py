"""Some of a problem's series, as a problem of their own."""

from dataclasses import replace

import numpy as np

from psml_core.arrays import Integers
from psml_core.problem.problem import Problem
from psml_core.problem.schedule import Event
from psml_core.problem.timeline import Timeline


def select(problem: Problem, series: Integers, most_rows: int | None = None) -> Problem:
    """`series` are in order. Each is cut short after `most_rows`."""
    old, rows = problem.timeline, problem.timeline.rows_of(series, most_rows)
    covariates, initial, population = problem.covariates, problem.initial, problem.population
    offsets = np.append(
        0, np.cumsum((old.offsets[series + 1] - old.offsets[series]).clip(0, most_rows))
    )
    curves = {name: replace(c, series=c.series[series]) for name, c in covariates.curves.items()}
    inputs = {name: column[series] for name, column in initial.inputs.items()}
    events = tuple(_triggered_in(event, series) for event in problem.schedule.events)
    return replace(
        problem,
        timeline=Timeline(
            old.panel,
            offsets,
            old.time[rows],
            old.source[rows],
            old.added[rows],
            old.numbering[series],
        ),
        values=problem.values[rows],
        limits=problem.limits[:, rows],
        scored=problem.scored[rows],
        covariates=replace(covariates, values=covariates.values[rows], curves=curves),
        schedule=replace(problem.schedule, events=events),
        initial=replace(initial, observed=initial.observed[series], inputs=inputs),
        condition=None,
        population=population and replace(population, places=population.places[series]),
    )


def _triggered_in(event: Event, series: Integers) -> Event:
    kept = event.with_triggers(np.flatnonzero(np.isin(event.series, series)))
    return replace(kept, series=np.searchsorted(series, kept.series))
