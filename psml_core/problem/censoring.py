"""Limits of detection. A value at or past one is kept as the limit, and scored by the tail."""

from collections.abc import Collection

import numpy as np

from psml_core.arrays import Flags, Floats
from psml_core.codegen.expr import evaluate, symbols
from psml_core.data.numbers import SIGNS
from psml_core.errors import InputError, quote
from psml_core.expressions.parser import TIME
from psml_core.model.observation import Observation
from psml_core.problem.scope import Scope

_SIDES = {"below": -1, "above": 1}


def no_limits(shape: tuple[int, ...]) -> Floats:
    """The lower limits and the upper ones, each of this shape."""
    return np.broadcast_to(np.array([-np.inf, np.inf]).reshape(2, *[1] * len(shape)), (2, *shape))


def read_limits(
    observation: Observation,
    column: Floats,
    signs: list[str],
    scope: Scope,
    estimated: Collection[str],
) -> Floats:
    """By row: the lower limit, the upper, and the value within them.

    `signs` has each cell's < or >, if any has one.
    """
    marks = np.array([SIGNS.get(sign, (0, False)) for sign in signs] or [(0, False)])
    sides, is_strict = np.broadcast_to(marks, (len(column), 2)).T
    # A count may be added to what is not whole, and then a limit is not snapped.
    is_whole = not np.nan_to_num(column % 1).any()
    resolution, found = observation.resolution if is_whole else observation.error.resolution, []
    for key, side in _SIDES.items():
        # Mirrored, so that either limit is a lower one.
        values, is_marked = -side * column, (sides == side) & ~np.isnan(column)
        limit = -side * _stated(observation, key, ~np.isnan(column), scope, estimated)
        own = _snapped(values - 1e-6 * resolution * is_strict, resolution)
        agrees = np.isclose(limit, values, 1e-9, 0) | np.isclose(
            _snapped(limit, resolution), own, 1e-9, 0
        )
        if (wrong := np.flatnonzero(is_marked & np.isfinite(limit) & ~agrees)).size:
            row, where = wrong[0], scope.sources.timeline.where(wrong[0], observation.column)
            raise InputError(
                f"{where}: {quote(observation.column)} is {signs[row]}{column[row]:.10g}, but the "
                f"limit there is {-side * limit[row]:.10g}. Make them agree, or remove this to go "
                "by "
                "the cells.",
                f"{observation.field}.{key}",
            )
        limit = np.where(
            np.isfinite(limit), _snapped(limit, resolution), np.where(is_marked, own, limit)
        )
        if is_marked.any():  # Simulated data need a limit in the other rows too.
            usual = limit[is_marked].min()
            limit[np.isinf(limit) & ~(values <= usual)] = usual
        column = np.where(is_marked, -side * limit, column)
        found.append(-side * limit)
    if (crossed := np.flatnonzero(found[0] >= found[1])).size:
        raise InputError(
            f"{scope.sources.timeline.where(crossed[0])}: the lower limit, "
            f"{found[0][crossed[0]]:.10g}, is not under the upper one, "
            f"{found[1][crossed[0]]:.10g}.",
            observation.field,
        )
    return np.array([*found, column.clip(*found)])


def _stated(
    observation: Observation, key: str, needed: Flags, scope: Scope, estimated: Collection[str]
) -> Floats:
    """Infinite where there is none, as where a column of limits is empty."""
    timeline, field, side = scope.sources.timeline, f"{observation.field}.{key}", _SIDES[key]
    if (formula := observation.limits.get(key)) is None:
        is_at_zero = timeline.after_start & observation.is_floored & (side < 0)
        return np.where(is_at_zero, 0, side * np.inf)
    if unknown := sorted(symbols([formula]) & {*estimated, *scope.states}):
        raise InputError(
            f"a limit must be known, so it cannot depend on {quote(unknown[0])}. Use numbers, "
            "columns and fixed parameters.",
            field,
        )
    columns = {name: scope.sources.at_rows(name, field) for name in scope.columns_read([formula])}
    for name in filter(scope.sources.is_in_table, columns):
        scope.sources.check_cover(name, np.flatnonzero(needed & np.isnan(columns[name])))
    [limit] = evaluate([formula], {**columns, **scope.starts, TIME: timeline.time})
    return np.where(np.isnan(limit), side * np.inf, limit) + np.zeros(len(timeline.time))


def _snapped(limit: Floats, resolution: float) -> Floats:
    """The highest cell that is at or below it."""
    return np.floor(limit / resolution + 1e-9) * resolution if resolution else limit


def sides_of(values: Floats, limits: Floats) -> Floats:
    """-1 at or below the lower limit, 1 at or above the upper, and 0 elsewhere."""
    slack = 1e-12 * np.abs(values)
    return np.asarray((values >= limits[1] - slack) * 1.0 - (values <= limits[0] + slack))
