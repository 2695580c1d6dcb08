"""What was understood of a job and its data, for `psml check`."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from psml_core.codegen.expr import symbols
from psml_core.errors import listed
from psml_core.problem.problem import Problem
from psml_core.problem.schedule import places_of


def summarize(problem: Problem) -> dict[str, Any]:
    timeline, model = problem.timeline, problem.model
    panel, seen = timeline.panel, symbols(o.mean for o in problem.observations)
    rows = len(panel.time)
    series = zip(
        panel.labels,
        np.diff(panel.offsets).tolist(),
        timeline.time[timeline.firsts].tolist(),
        timeline.time[timeline.offsets[1:] - 1].tolist(),
        strict=True,
    )
    present = (~np.isnan(problem.values)).sum(axis=0).tolist()
    return {
        "source": panel.table.name,
        "rows": rows,
        "series": [dict(zip(("name", "rows", "start", "end"), one, strict=True)) for one in series],
        "columns": [
            {
                "name": o.column,
                "of": o.text,
                "error": o.error.name,
                "increment": o.increment,
                "present": count,
                "missing": rows - count,
            }
            for o, count in zip(problem.observations, present, strict=True)
        ],
        "covariates": problem.covariates.names,
        "hidden": [state for state in model.own_states if state not in seen],
        "estimated": problem.free_names,
        "fixed": problem.fixed_names,
        "notes": [
            *panel.table.notes,
            *problem.covariates.notes,
            *_index_notes(problem),
            *_step_notes(problem),
            *_event_notes(problem.pooled),
        ],
        "warnings": [warning.model_dump() for warning in problem.warnings],
    }


def _index_notes(problem: Problem) -> Iterator[str]:
    for index, labels in problem.labelling.labels.items():
        yield f"The index {index} has {len(labels):,} label(s): {listed(labels, 6)}."


def _step_notes(problem: Problem) -> Iterator[str]:
    model = problem.model
    if model.step is not None:
        what = "a map with steps of" if model.is_map else "the chain with steps of at most"
        yield f"The model is {what} {model.step:.6g}."
    if problem.delay_cells:
        yield f"The longest lag is cut into at least {problem.delay_cells} cells."


def _event_notes(problem: Problem) -> Iterator[str]:
    schedule, timeline = problem.schedule, problem.timeline
    for event, found in schedule.occurrences(problem.named(problem.start), timeline, set()):
        places = places_of(timeline, found.instants, schedule.tolerance)
        times = found.instants.imag[~np.isnan(places)]
        if event.name.startswith("events"):
            first = f", first at {timeline.moment(times.min())}" if times.size else ""
            yield f"{event.name} happens {times.size:,} time(s) before the last row{first}."
