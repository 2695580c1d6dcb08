"""A job's `condition`: what made a series worth fitting, such as an outbreak that took off."""

import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from psml_core.arrays import Flags, Floats, Integers
from psml_core.codegen.expr import Expr, evaluate, symbol, symbols
from psml_core.errors import InputError, quote
from psml_core.expressions.parser import TIME, parse
from psml_core.model.observation import Observation
from psml_core.problem.timeline import Timeline

_FIELD = "condition"


def _sum(values: Floats, firsts: Integers) -> Floats:
    return np.add.reduceat(np.nan_to_num(values), firsts)


def _last(values: Floats, firsts: Integers) -> Floats:
    rows = np.maximum.reduceat(np.where(np.isnan(values), 0, np.arange(len(values))), firsts)
    return values[np.maximum(rows, firsts)]


# From a value for each row, NaN where there is none, to one for each series.
_SUMMARIES: dict[str, Callable[[Floats, Integers], Floats]] = {
    "sum": _sum,
    "mean": lambda values, firsts: _sum(values, firsts) / _sum(1.0 - np.isnan(values), firsts),
    "min": np.fmin.reduceat,
    "max": np.fmax.reduceat,
    "last": _last,
}


@dataclass(frozen=True)
class Condition:
    """`formula` reads the `summaries` by number. It `binds` the series whose real data meet it."""

    formula: Expr
    summaries: list[tuple[str, Expr]]
    # The place of each name that a column may go by.
    columns: dict[str, int]
    binds: Flags

    def fails(self, timeline: Timeline, values: Floats) -> Flags:
        """By series, for `values` that are rows by columns."""
        known: dict[Any, Floats] = {name: values[:, c] for name, c in self.columns.items()}
        known[TIME] = timeline.time
        for number, (name, argument) in enumerate(self.summaries):
            column = evaluate([argument], known)[0] + np.zeros(len(values))
            for read in symbols([argument]):
                column[np.isnan(known[read])] = np.nan
            known[number] = _SUMMARIES[name](column, timeline.firsts)
        return np.asarray(self.binds & (np.nan_to_num(evaluate([self.formula], known)[0]) == 0))


def read_condition(
    text: str | float, timeline: Timeline, observations: list[Observation], values: Floats | None
) -> Condition:
    """With no real `values`, it binds every series."""
    summaries: list[tuple[str, Expr]] = []

    def summary(name: str, argument: Expr) -> Expr:
        if not all(isinstance(key, str) for key in symbols([argument])):
            raise InputError(f"{name}(…) cannot hold another summary of a series.", _FIELD)
        summaries.append((name, argument))
        return symbol(len(summaries) - 1)

    columns = {re.sub(r"\W+", "_", o.column): c for c, o in enumerate(observations)}
    columns |= {o.column: c for c, o in enumerate(observations) if o.column.endswith("]")}
    functions = {name: partial(summary, name) for name in _SUMMARIES}
    formula = parse(text, [*columns, TIME], _FIELD, summaries=functions)
    if bare := sorted(key for key in symbols([formula]) if isinstance(key, str)):
        raise InputError(
            f"{quote(bare[0])} has a value in each row, and a condition is of a whole series. Put "
            f"it inside one of {', '.join(_SUMMARIES)}, as in max({bare[0]}) > 10.",
            _FIELD,
        )
    condition = Condition(formula, summaries, columns, np.ones(timeline.count, dtype=bool))
    if values is None:
        return condition
    if (fails := condition.fails(timeline, values)).all():
        raise InputError(
            "no series of the real data meets this, so it cannot describe them.", _FIELD
        )
    return replace(condition, binds=~fails)
