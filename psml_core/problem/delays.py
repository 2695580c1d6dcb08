"""Delays, as further states that remember the recent past.

A path's past is then part of its state, so every engine resamples, smooths and forecasts it as it
does the rest. A chain keeps its last few values in a shift register. In continuous time the past is
cut into cells, which `problem.ring` keeps.
"""

import math
from dataclasses import replace
from itertools import product
from typing import NamedTuple

import numpy as np

from psml_core.codegen.expr import (
    Expr,
    evaluate,
    lift,
    maximum,
    nodes,
    rewrite,
    symbol,
    symbols,
    total,
    where,
)
from psml_core.codegen.matrix import Vector
from psml_core.errors import InputError, quote
from psml_core.expressions.parser import DELAY
from psml_core.job.spec import Job
from psml_core.model.model import Model
from psml_core.model.parameters import Parameter
from psml_core.problem.grid import OFF_STEP
from psml_core.problem.history import History
from psml_core.problem.problem import Problem
from psml_core.problem.ring import Lag, Ring, usual_cells
from psml_core.problem.scope import Scope

# The corners of so many parameters' bounds are tried for a lag's range.
_MOST_LAG_PARAMETERS = 8


class _Remembering(NamedTuple):
    """The problem with its further states, and a formula for each lag of each state."""

    problem: Problem
    delayed: dict[tuple[str, Lag], Expr]


def with_delays(problem: Problem, job: Job, scope: Scope) -> Problem:
    """Return the problem with no `delay` left in its formulas."""
    model = problem.model
    in_columns = [x for o in problem.observations for x in o.formulas]
    found = _delays_in([*model.formulas, *model.sudden_formulas, *in_columns])
    history = History.read(job.history, {node.args[0].value for node in found}, scope)
    if not found:
        return problem
    moving = _moving(job, scope)
    distinct: dict[tuple[float, ...], Lag] = {}
    lags: dict[str, list[Lag]] = {}

    def key_of(node: Expr) -> tuple[str, Lag]:
        state, lag = node.args[0].value, _lag_of(node, scope, moving)
        lag = distinct.setdefault(_fingerprint(lag.formula, scope), lag)
        lags[state] = list(dict.fromkeys([*lags.get(state, ()), lag]))
        return state, lag

    for node in found:
        key_of(node)
    if model.step is not None:
        problem, delayed = _in_registers(problem, lags, history)
    else:
        if not problem.has_no_noise and _delays_in([*in_columns, *model.sudden_formulas]):
            raise InputError(
                "in continuous time with noise or draws, a delay may stand only in a drift, a "
                "noise or a rate. For one elsewhere, give the model a `step`.",
                "observe" if _delays_in(in_columns) else "model",
            )
        problem, delayed = _in_rings(problem, lags, history, job.method.delay_cells)

    def rewritten(formulas: Vector) -> Vector:
        return rewrite(
            formulas, lambda node, _: delayed[key_of(node)] if node.op == DELAY else None
        )

    read = frozenset(symbols(node.args[1] for node in found))
    return replace(
        problem,
        model=replace(problem.model.rewritten(rewritten), has_delays=True, lags=read),
        observations=[o.rewritten(rewritten) for o in problem.observations],
        initial=history.added_to(problem.initial),
    )


def _delays_in(formulas: Vector) -> Vector:
    return [node for node in nodes(formulas) if node.op == DELAY]


def _fingerprint(lag: Expr, scope: Scope) -> tuple[float, ...]:
    """Equal lags can be written differently, so compare their values."""
    points = np.random.default_rng(0).uniform(0.5, 1.5, (len(scope.starts), 3))
    [values] = evaluate([lag], dict(zip(scope.starts, points, strict=True)))
    return tuple(np.nan_to_num(np.broadcast_to(values, 3)).tolist())


def _moving(job: Job, scope: Scope) -> list[Parameter]:
    """Return the parameters whose values the job may change."""
    is_fit = job.kind not in ("loglik", "simulate")
    return [p for p in scope.parameters if p.name in scope.varying or (is_fit and not p.fixed)]


def _lag_of(node: Expr, scope: Scope, moving: list[Parameter]) -> Lag:
    """The range is that over the corners of the bounds, so a lag must be monotone in each."""
    state, formula = node.args[0].value, node.args[1]
    read, field = symbols([formula]), "model"
    if columns := sorted(read.difference(scope.starts)):
        raise InputError(
            f"the lag of {quote(state)} may depend on parameters alone, and {quote(columns[0])} "
            "is a column. To give series their own lags, use `by`.",
            field,
        )
    free = [p for p in moving if p.name in read]
    if len(free) > _MOST_LAG_PARAMETERS:
        raise InputError(
            f"a lag may read up to {_MOST_LAG_PARAMETERS} estimated parameters.", field
        )
    field = f"parameters.{free[0].name}" if free else field
    corners = np.array(list(product(*((p.lower, p.start, p.upper) for p in free))))
    [values] = evaluate(
        [formula], scope.starts | {p.name: corners[:, i] for i, p in enumerate(free)}
    )
    [start] = evaluate([formula], scope.starts)
    if not 0 <= start < math.inf:
        raise InputError(f"the lag of {quote(state)} must be 0 or more, not {start:g}.", field)
    if not np.isfinite(longest := np.nanmax(values)):
        raise InputError(
            f"this sets the lag of {quote(state)}, so it needs bounds that limit that lag. Give "
            "it `upper`, or fix it.",
            field,
        )
    return Lag(formula, float(longest), bool(free), field)


def _check_size(problem: Problem, count: float, remedy: str, field: str) -> None:
    if count > (most := problem.most_past_values):
        raise InputError(
            f"the delays need {count:,.0f} past values; the limit is {most:,}. {remedy}", field
        )


def _in_registers(problem: Problem, lags: dict[str, list[Lag]], history: History) -> _Remembering:
    """Register k holds the state k steps earlier. A lag between two steps is interpolated."""
    model, delayed, sources = problem.model, {}, dict[str, str]()
    assert model.step is not None
    steps = {lag: _in_steps(lag, model) for own in lags.values() for lag in own}
    depths = {state: math.ceil(max(steps[lag] for lag in own)) for state, own in lags.items()}
    _check_size(problem, sum(depths.values()), "Use a longer step or a shorter lag.", "model")
    for state, own in lags.items():
        names = [state, *(f"{state} {k} steps earlier" for k in range(1, depths[state] + 1))]
        for k, name in enumerate(names[1:], 1):
            sources[name] = names[k - 1]
            history.starts[name] = history.before(state, k * model.step, k * model.step)
        for lag in own:
            back = lag.formula / model.step if lag.varies else lift(steps[lag])
            found = total(maximum(1 - abs(back - k), 0) * symbol(x) for k, x in enumerate(names))
            delayed[state, lag] = where(lag.formula < 0, math.nan, found) if lag.varies else found
    drifts = {x: (symbol(source) - symbol(x)) / model.step for x, source in sources.items()}
    longer = model.with_memories(drifts)
    if model.next is not None:
        longer = replace(longer, next=[*model.next, *map(symbol, sources.values())])
    # A register must see a state as the equations do.
    floored = {name for name in sources if name.rsplit(" ", 3)[0] in model.nonnegative}
    longer = replace(longer, nonnegative=longer.nonnegative | floored)
    return _Remembering(replace(problem, model=longer), delayed)


def _in_steps(lag: Lag, model: Model) -> float:
    assert model.step is not None
    steps = lag.longest / model.step
    if not model.is_map:
        return round(steps, 6)
    if lag.varies:
        raise InputError(
            "a map's lag is a whole number of steps, so it cannot be estimated. Fix it, and "
            "compare the fits at several values.",
            lag.field,
        )
    if abs(steps - round(steps)) > OFF_STEP:
        raise InputError(
            f"a map's lag must be a whole number of its steps of {model.step:.6g}, and "
            f"{lag.longest:.6g} is not. A lag is in units of time.",
            lag.field,
        )
    return round(steps)


def _in_rings(
    problem: Problem, lags: dict[str, list[Lag]], history: History, cells: int | None
) -> _Remembering:
    delayed = {(s, lag): symbol(s) for s, own in lags.items() for lag in own if not lag.longest}
    lasting = {s: found for s, own in lags.items() if (found := [x for x in own if x.longest])}
    if not lasting:
        return _Remembering(problem, delayed)
    remedy = ("Use fewer.", "method.delay_cells") if cells else ("Delay fewer states.", "model")
    cells = cells or usual_cells(problem, list(lasting.values()))
    rings = [Ring.of(problem, state, own, cells) for state, own in lasting.items()]
    _check_size(problem, sum(ring.values for ring in rings), *remedy)
    for ring in rings:
        problem, values = ring.added_to(problem, history)
        delayed |= {(ring.state, lag): x for lag, x in zip(ring.lags, values, strict=True)}
    return _Remembering(replace(problem, delay_cells=cells), delayed)
