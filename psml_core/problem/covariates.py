"""Columns that expressions read as known inputs."""

from dataclasses import dataclass

import numpy as np

from psml_core import limits
from psml_core.arrays import Flags, Floats
from psml_core.codegen.expr import symbols
from psml_core.errors import InputError, quote
from psml_core.model.model import Model
from psml_core.model.observation import Observation
from psml_core.problem.curve import Curve
from psml_core.problem.sources import Sources
from psml_core.problem.timeline import Timeline
from psml_core.results import catalogue
from psml_core.results.catalogue import Notice


@dataclass(frozen=True)
class Covariates:
    """`values` is rows by names, and cells that nothing reads hold 1.

    Between rows, the columns of the covariate table follow their `curves`.
    """

    names: list[str]
    values: Floats
    linear: Flags
    curves: dict[str, Curve]
    # What was done to that table, for `psml check`.
    notes: tuple[str, ...] = ()


def read_covariates(
    sources: Sources,
    names: list[str],
    model: Model,
    observations: list[Observation],
    scored: Flags,
    reached: Flags,
) -> tuple[Covariates, list[Notice]]:
    """`reached` marks the rows that paths travel to."""
    timeline, curves, warnings = sources.timeline, {}, []
    moving = reached & (timeline.elapsed > 0)
    starts_a_step = np.zeros_like(reached)
    starts_a_step[timeline.previous[moving]] = True
    values = np.ones((len(timeline.time), len(names)))
    linear = np.array([sources.is_linear(name) for name in names], dtype=bool)
    for j, name in enumerate(names):
        readers = [c for c, o in enumerate(observations) if name in symbols(o.formulas)]
        needed, in_steps = scored[:, readers].any(axis=1), name in model.reads
        if sources.has_curve(name):
            curves[name] = sources.curve(name, "covariates")
            column = curves[name].at(timeline.series, timeline.time)
            read = column
            if model.step is not None:  # A chain last reads it as its last step begins.
                last = timeline.time - _last_steps(timeline, model)
                read = np.where(needed, column, curves[name].at(timeline.series, last))
            sources.check_cover(name, np.flatnonzero((needed | in_steps) & np.isnan(read)))
        else:
            needed |= (starts_a_step | (moving & linear[j])) & in_steps
            column = given = _column(timeline, name)
            if in_steps or name in model.covariates:
                column = _filled(timeline, given, linear[j])
            _check_cover(timeline, name, needed & np.isnan(column))
            warnings += _fillings(timeline, name, needed & np.isnan(given), linear[j])
            warnings += _conflicts(timeline, name, given, linear[j]) if in_steps else []
        values[:, j] = np.nan_to_num(column, nan=1.0)
    _check_knots(timeline, [curve for name, curve in curves.items() if name in model.reads])
    return Covariates(names, values, linear, curves, tuple(sources.notes)), warnings


def _last_steps(timeline: Timeline, model: Model) -> Floats:
    """Return about the length of the step that leads to each row, or 0 if none does."""
    assert model.step is not None
    return np.asarray(timeline.elapsed / np.ceil(timeline.elapsed / model.step - 0.05).clip(1))


def _check_knots(timeline: Timeline, curves: list[Curve]) -> None:
    spans = timeline.time[timeline.firsts], timeline.time[timeline.lasts]
    for curve in curves:
        if (count := curve.breaks().ranges(*spans)[1].sum()) > limits.NODES:
            raise InputError(
                f"over all series this has {count:,} rows within the data's times; the limit is "
                f"{limits.NODES:,}. Thin it out.",
                "covariates",
            )


def _fillings(timeline: Timeline, name: str, filled: Flags, linear: bool) -> list[Notice]:
    if not filled.any():
        return []
    how = "interpolated" if linear else "given the value before them"
    row = timeline.where(int(np.argmax(filled)))
    return [catalogue.COVARIATE_FILLED(name=quote(name), count=filled.sum(), row=row, how=how)]


def _conflicts(timeline: Timeline, name: str, column: Floats, linear: bool) -> list[Notice]:
    rows = np.flatnonzero(~np.isnan(column))
    if timeline.panel.dosing is not None:  # Its rows have an order, even at one time.
        changes = np.flatnonzero(np.nan_to_num(timeline.changes(column)))
        changes = changes[timeline.elapsed[changes] > 0]
        if linear or not changes.size:
            return []
        return [catalogue.COVARIATE_HELD(name=quote(name), row=timeline.where(int(changes[0])))]
    is_same_moment = (np.diff(timeline.time[rows]) == 0) & (np.diff(timeline.series[rows]) == 0)
    if not (found := np.flatnonzero(is_same_moment & (np.diff(column[rows]) != 0))).size:
        return []
    row, other = rows[found[0] : found[0] + 2]
    places = {"row": timeline.where(row), "other": timeline.where(other)}
    values = {"name": quote(name), "first": column[row], "second": column[other]}
    return [
        catalogue.COVARIATE_CONFLICT(
            when=timeline.when(row) + timeline.within(row), **places, **values
        )
    ]


def _column(timeline: Timeline, name: str) -> Floats:
    try:
        return timeline.numbers(name, "model.covariates")
    except InputError as error:
        if timeline.panel.find(name) is not None:
            raise
        advice = f" If the covariate is a constant, set parameters.{name}.fixed."
        raise InputError(error.message + advice, error.field) from None


def _filled(timeline: Timeline, column: Floats, linear: bool) -> Floats:
    """Fill empty cells that lie between two values of their series, or at the time of one."""
    rows, given = np.arange(len(column)), ~np.isnan(column)
    before = np.maximum.accumulate(np.where(given, rows, 0))
    after = np.minimum.accumulate(np.where(given, rows, rows[-1])[::-1])[::-1]
    time, series = timeline.time, timeline.series
    low, high = (np.where(series[near] == series, column[near], np.nan) for near in (before, after))
    with np.errstate(all="ignore"):
        share = (time - time[before]) / (time[after] - time[before]) if linear else 0
        between = low + share * (high - low)
    at_low, at_high = (time[before] == time) & ~np.isnan(low), time[after] == time
    return np.where(at_low, low, np.where(at_high, high, between))


def _check_cover(timeline: Timeline, name: str, uncovered: Flags) -> None:
    if not uncovered.any():
        return
    row = int(np.argmax(uncovered))
    advice = (
        "Add a row at that time, with the covariate and empty observations."
        if timeline.added[row]
        else f"Give it a value at {timeline.where(row)}."
    )
    raise InputError(
        f"the covariate {quote(name)} does not cover {timeline.when(row)}{timeline.within(row)}. "
        + advice,
        "data",
    )
