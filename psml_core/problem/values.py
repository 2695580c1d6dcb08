"""The observed values: what their errors allow, and which of them the likelihood scores."""

from collections.abc import Collection, Iterator

import numpy as np

from psml_core.arrays import Flags, Floats, Integers
from psml_core.codegen.expr import ZERO, evaluate, substitute, symbols
from psml_core.errors import InputError, quote
from psml_core.model.model import Model
from psml_core.model.observation import Observation
from psml_core.problem.censoring import no_limits, read_limits
from psml_core.problem.dose_checks import misread_rows
from psml_core.problem.problem import Problem
from psml_core.problem.scope import Scope
from psml_core.problem.timeline import Timeline
from psml_core.results import catalogue
from psml_core.results.catalogue import Notice

_FEW_UNITS, _SMALL_COUNT = 10.5, 5
# Fewer distinct values are often multiples of their smallest difference by chance.
_FEWEST_FOR_A_STEP = 4


def read_values(
    scope: Scope,
    observations: list[Observation],
    optional: bool,
    estimated: Collection[str],
    simulated: Floats | None,
) -> tuple[Floats, Floats]:
    """Rows by columns, NaN where empty, and their limits. An `optional` column may be absent."""
    timeline = scope.sources.timeline
    values = np.full((len(timeline.time), len(observations)), np.nan)
    limits = no_limits(values.shape)
    for c, observation in enumerate(observations):
        column, signs = values[:, c], list[str]()
        if (not optional and simulated is None) or timeline.panel.find(
            observation.column
        ) is not None:
            numbers, signs = timeline.panel.limited(observation.column, observation.field)
            column = np.where(timeline.added, np.nan, numbers[timeline.source])
            signs = signs and [signs[row] for row in timeline.source]
            for warning in () if optional else misread_rows(timeline.panel, observation.column):
                timeline.panel.table.warn(warning)
        if signs or observation.limits or observation.is_floored:
            limits = limits if limits.flags.writeable else limits.copy()
            found = read_limits(observation, column, signs, scope, estimated)
            limits[:, :, c], column = found[:2], found[2]
        if simulated is not None:
            column = simulated[:, c]
        if not optional:
            _check_support(timeline, observation, column)
        if observation.direct or observation.increment:
            rows, leaders = _once_per_time(timeline, observation, column)
            values[leaders, c] = column[rows]
            if limits.flags.writeable:
                limits[:, leaders, c] = limits[:, rows, c]
        else:
            values[:, c] = column
    return values, limits


def check_trials(problem: Problem) -> None:
    """Refuse a count above its trials, where the data and the fixed parameters settle those."""
    rows, timeline = np.arange(len(problem.values)), problem.timeline
    unknown = {*problem.model.states, *problem.free_names}
    for c, observation in enumerate(problem.observations):
        key, name = observation.error.counted_key, quote(observation.column)
        if key is None:
            continue
        known = problem.symbols_at(
            rows, problem.start, np.full((1, len(problem.model.states)), np.nan)
        )
        chance = np.where(problem.scored[:, c], evaluate(observation.settings[1:], known)[0], 0)
        if (wrong := np.flatnonzero(np.abs(chance - 0.5) > 0.5 + 1e-9)).size:
            raise InputError(
                f"this is a probability, but is {chance[wrong[0]]:.4g} at "
                f"{timeline.where(wrong[0])}.",
                f"{observation.field}.of",
            )
        if symbols(observation.settings[:1]) & unknown:
            continue
        trials = evaluate(observation.settings[:1], known)[0] + np.zeros(len(rows))
        counts = np.where(problem.sides[:, c] < 0, 0, problem.values[:, c])
        if (wrong := np.flatnonzero(problem.scored[:, c] & (counts > trials + 1e-9))).size:
            raise InputError(
                f"{timeline.where(wrong[0], observation.column)}: {name} is "
                f"{counts[wrong[0]]:.10g}, which is more than its {trials[wrong[0]]:.10g} trials.",
                f"{observation.field}.{key}",
            )


def _check_support(timeline: Timeline, observation: Observation, column: Floats) -> None:
    name = quote(observation.column)
    if np.isnan(column).all():
        raise InputError(f"the column {name} has no values.", observation.field)
    refused = np.flatnonzero(~np.isnan(column) & ~observation.error.allows(column))
    if refused.size:
        causes = [
            w.message for w in timeline.panel.table.warnings if w.code == catalogue.MDV_SCORED.code
        ]
        advice = "Choose another error, or leave the cell empty if it is missing."
        raise InputError(
            f"{timeline.where(refused[0], observation.column)}: {name} is "
            f"{column[refused[0]]:.10g}, but the error {quote(observation.error.name)} gives "
            f"{observation.error.support}. {causes[-1] if causes else advice}",
            observation.field,
        )


def _once_per_time(
    timeline: Timeline, observation: Observation, column: Floats
) -> tuple[Integers, Integers]:
    """Each value's row, and the first row at its time. Only noisy levels can be measured twice."""
    is_new = timeline.elapsed > 0
    is_new[timeline.firsts] = True
    leaders = np.maximum.accumulate(np.where(is_new, np.arange(len(column)), 0))
    rows = np.flatnonzero(~np.isnan(column))
    repeats = rows[1:][np.diff(leaders[rows]) == 0]
    if repeats.size:
        row = repeats[0]
        advice = (
            "An increment needs a period to cover."
            if observation.increment
            else f"If they are repeated measurements, give {quote(observation.column)} a noisy "
            'error such as "normal".'
        )
        raise InputError(
            f"{timeline.where(row, observation.column)}: {timeline.when(row)} appears twice"
            f"{timeline.within(row)}. "
            f"If these are separate series, name their column in data.series. {advice}"
        )
    return rows, leaders[rows]


def scored_cells(
    timeline: Timeline, observations: list[Observation], present: Flags, drawn: Collection[int]
) -> Flags:
    """At the start time an increment covers no time, and a direct value is the state's start.

    That is scored only for the states whose start is `drawn` at random.
    """
    scored = present.copy()
    for c, observation in enumerate(observations):
        scored[:, c] &= timeline.panel.samples(observation.column)[timeline.source]
    at_start = [not o.increment and (not o.direct or o.state in drawn) for o in observations]
    scored[timeline.firsts] &= np.array(at_start, dtype=bool)
    return scored


def value_warnings(
    timeline: Timeline, model: Model, observations: list[Observation], values: Floats
) -> Iterator[Notice]:
    for observation, column in zip(observations, values.T, strict=True):
        name = quote(observation.column)
        if observation.increment:
            unused = timeline.firsts[np.nan_to_num(column[timeline.firsts]) != 0]
            if unused.size:
                yield catalogue.FIRST_INCREMENT_UNSCORED(row=timeline.where(unused[0]), column=name)
            for key, state in observation.totals_read.items():
                row = timeline.where(int(np.argmax(~np.isnan(column) & timeline.after_start)))
                yield catalogue.SD_OF_RUNNING_TOTAL(
                    column=name, key=key, state=quote(state), row=row
                )
        given = column[~np.isnan(column)]
        if (resolution := observation.error.resolution) and not _are_multiples(given, resolution):
            yield catalogue.NOT_ROUNDED(column=name, resolution=resolution)
        if observation.state is None:
            continue
        state = model.states[observation.state]
        if (
            resolution == 1
            and model.reactions
            and not model.jumps
            and state in model.reads
            and not observation.increment
            and given.size
            and np.median(given) < _SMALL_COUNT
        ):
            yield catalogue.SMALL_COUNTS(state=quote(state), count=_SMALL_COUNT)
        if state in model.nonnegative and not observation.increment and (given < 0).any():
            row = timeline.where(int(np.argmax(column < 0)), observation.column)
            yield catalogue.NEGATIVE_VALUE(row=row, column=name, state=quote(state))
        zeros = np.flatnonzero((column == 0) & timeline.after_start)
        if observation.error.is_exact and state in model.square_root and zeros.size:
            [inflow] = substitute([model.drift[observation.state]], {state: ZERO})
            if not inflow.equals(0):
                row, field = timeline.where(zeros[0]), observation.field
                yield catalogue.EXACT_ZERO(row=row, column=name, state=quote(state), field=field)
    for observation, step in standing_still(timeline, model, observations, values):
        name, field = quote(observation.column), observation.field
        if step is None:
            yield catalogue.EXACT_REPEATS(column=name, field=field)
        elif step == 1:
            yield catalogue.EXACT_COUNTS(column=name, field=field)
        else:
            yield catalogue.EXACT_MULTIPLES(column=name, field=field, step=step)


def standing_still(
    timeline: Timeline, model: Model, observations: list[Observation], values: Floats
) -> Iterator[tuple[Observation, float | None]]:
    """The exact columns whose repeated values can mislead a fit, each with its rounding step."""
    pinned = {model.states[o.state] for o in observations if o.state is not None}
    for observation, column in zip(observations, values.T, strict=True):
        if observation.state is None or observation.resolution:
            continue
        if ((changes := changes_of(timeline, observation, column)) == 0).any():
            sources = symbols([model.covariance[observation.state][observation.state]])
            if _is_coarse(column, changes) or sources & (model.nonnegative - pinned):
                yield observation, _rounding_step(column)


def _is_coarse(column: Floats, changes: Floats) -> bool:
    """In any unit: whether most changes, or a value that stays, are a few of the smallest step."""
    few = _FEW_UNITS * np.diff(np.unique(column[~np.isnan(column)])).min(initial=np.inf)
    return bool(np.nanmedian(np.abs(changes)) < few or (np.abs(column[changes == 0]) < few).any())


def _rounding_step(column: Floats) -> float | None:
    """What all the values are multiples of: their smallest difference, or else 1, or nothing."""
    distinct, steps = np.unique(column[~np.isnan(column)]), [1.0]
    if len(distinct) >= _FEWEST_FOR_A_STEP:
        # The largest value gives the step to more digits than a difference does.
        largest = np.abs(distinct).max()
        steps.insert(0, float(f"{largest / np.rint(largest / np.diff(distinct).min()):.12g}"))
    return next((step for step in steps if _are_multiples(distinct, step)), None)


def _are_multiples(values: Floats, step: float) -> bool:
    return bool(np.abs(values / step - (values / step).round()).max(initial=0) <= 1e-6)


def changes_of(timeline: Timeline, observation: Observation, column: Floats) -> Floats:
    """Each value's change from the one before it in its series; NaN where there is none."""
    if observation.increment:
        return np.where(timeline.elapsed > 0, column, np.nan)
    return timeline.changes(column)
