"""The rows of a forecast, as a problem that starts at each series' last observation."""

from dataclasses import replace
from itertools import pairwise

import numpy as np

from psml_core import limits
from psml_core.arrays import Flags, Floats
from psml_core.codegen.expr import symbols
from psml_core.data.period import Period
from psml_core.errors import InputError, quote, suggest
from psml_core.job.spec import ForecastSpec
from psml_core.problem.censoring import no_limits
from psml_core.problem.chain import check_events, check_rows
from psml_core.problem.covariates import Covariates
from psml_core.problem.curve import Curve
from psml_core.problem.problem import Problem
from psml_core.problem.timeline import Timeline, instants
from psml_core.problem.totals import continued

_DEFAULT_STEPS = 10


def future_of(problem: Problem, is_end: Flags, spec: ForecastSpec) -> Problem:
    """The data's own rows after the last observation come first; even steps follow them."""
    past = problem.timeline
    ahead = ~past.up_to_last(is_end) & (past.elapsed > 0)
    last_ends = np.maximum.reduceat(np.where(is_end, np.arange(len(is_end)), -1), past.firsts)
    anchors = np.maximum(last_ends, past.firsts)
    gaps = past.gaps
    if not gaps.size:
        raise InputError("a forecast needs data at more than one time.", "data")
    scale = past.panel.scale
    step = Period.of(spec.step or float(np.median(gaps)), scale, "forecast.step")
    horizon = spec.horizon and Period.of(spec.horizon, scale, "forecast.horizon")
    most = limits.FORECAST_VALUES // (len(problem.model.own_states) + len(problem.observations))
    times, sources, count = [], [], 0
    for anchor, stop in zip(anchors, past.offsets[1:], strict=True):
        rows = np.append(anchor, anchor + np.flatnonzero(ahead[anchor:stop]))
        begun, end = past.written_time[anchor : anchor + 1], past.time[rows[-1]]
        if horizon:
            [end] = horizon.after(begun, np.ones(1))
        elif len(rows) == 1:
            [end] = step.after(begun, np.full(1, _DEFAULT_STEPS))
        slack = 1e-6 * step.length
        rows = rows[past.time[rows] <= end + slack]
        steps = max(np.ceil((end - slack - past.time[rows[-1]]) / step.length), len(rows) == 1)
        if (count := count + len(rows) - 1 + steps) > most:
            raise InputError(
                f"this model's forecast may have up to {most:,} rows, over all series. Use a "
                "shorter horizon or a longer step.",
                "forecast",
            )
        # Short months can make room for one more.
        later = step.after(past.written_time[rows[-1:]], np.arange(steps + 2))
        extra = np.minimum(
            later[1 : max(np.searchsorted(later, end - slack), len(rows) == 1) + 1], end
        )
        times.append(np.append(past.time[rows], extra))
        sources.append(np.append(rows, np.full(len(extra), -1)))
    source = np.concatenate(sources)
    timeline = Timeline(
        past.panel,
        np.append(0, np.cumsum([len(time) for time in times])),
        np.concatenate(times),
        past.source[source],
        (source < 0) | past.added[source],
    )
    if problem.model.has_whole_steps:
        check_rows(problem, timeline, "forecast")
        check_events(problem, timeline)
    shape = len(source), len(problem.observations)
    return replace(
        problem,
        timeline=timeline,
        values=np.full(shape, np.nan),
        limits=no_limits(shape),
        scored=np.zeros(shape, dtype=bool),
        covariates=_covariates(problem, timeline, spec),
        schedule=replace(problem.schedule, events=continued(problem, timeline)),
    )


def _covariates(problem: Problem, timeline: Timeline, spec: ForecastSpec) -> Covariates:
    names, linear = problem.covariates.names, problem.covariates.linear
    for name in spec.covariates:
        if name not in names:
            raise InputError(
                f"{quote(name)} is not a column that the model reads. {suggest(name, names)}",
                "forecast.covariates",
            )
    curves = {
        name: replace(curve, beyond=spec.covariates.get(name, np.nan))
        for name, curve in problem.covariates.curves.items()
    }
    in_errors = symbols(formula for o in problem.observations for formula in o.formulas)
    starts_a_step = np.append(timeline.after_start[1:], False)
    values = np.ones((len(timeline.time), len(names)))
    for j, name in enumerate(names):
        in_steps = name in problem.model.reads
        if name in curves:
            column = curves[name].at(timeline.series, timeline.time)
        else:
            column = timeline.numbers(name, "model.covariates")
            if in_steps or name in problem.model.covariates:
                between = _between_rows(problem, timeline, name, linear[j])
                column = np.where(np.isnan(column), between, column)
            is_given = ~np.isnan(column)
            column = np.where(is_given, column, spec.covariates.get(name, np.nan))
            if in_steps and name in spec.covariates:
                curves |= _changing_soon(problem, timeline, name, column, is_given, linear[j])
        needed = (starts_a_step | linear[j] | (name in curves)) & in_steps
        needed |= timeline.after_start & (name in in_errors)
        rows = (
            "to the covariate table"
            if name in curves
            else "to the data with it and with empty observations"
        )
        if (uncovered := np.flatnonzero(needed & np.isnan(column))).size:
            raise InputError(
                f"{quote(name)} has no value at time {timeline.time[uncovered[0]]:.10g}"
                f"{timeline.within(uncovered[0])}. Give its future value here, or add rows {rows}.",
                "forecast.covariates",
            )
        values[:, j] = np.nan_to_num(column, nan=1.0)
    return Covariates(names, values, linear, curves)


def _changing_soon(
    problem: Problem, timeline: Timeline, name: str, column: Floats, is_given: Flags, linear: bool
) -> dict[str, Curve]:
    """Return a curve if rows far apart would put off the future value for more than a usual gap."""
    gap = float(np.median(problem.timeline.gaps))
    rows = np.flatnonzero(is_given[timeline.previous] & ~is_given & (timeline.elapsed > 1.5 * gap))
    if not rows.size:
        return {}
    soon = instants(timeline.series[rows], timeline.time[rows - 1] + gap)
    knots, values = np.insert(timeline.instants, rows, soon), np.insert(column, rows, column[rows])
    return {name: Curve(knots, values, np.arange(timeline.count), linear)}


def _between_rows(problem: Problem, timeline: Timeline, name: str, linear: bool) -> Floats:
    """The covariate at times that lie between two of its values in the data; NaN elsewhere."""
    past, found = problem.timeline, np.full(len(timeline.time), np.nan)
    column = past.numbers(name, "model.covariates")
    for old, new in zip(pairwise(past.offsets), pairwise(timeline.offsets), strict=True):
        given = old[0] + np.flatnonzero(~np.isnan(column[slice(*old)]))
        if not given.size:
            continue
        times, wanted = past.time[given], timeline.time[slice(*new)]
        held = column[given][np.searchsorted(times, wanted, "right") - 1]
        values = np.interp(wanted, times, column[given]) if linear else held
        found[slice(*new)] = np.where((times[0] <= wanted) & (wanted <= times[-1]), values, np.nan)
    return found
