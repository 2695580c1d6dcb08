"""The steady state of repeated doses, in closed form, for dynamics that are linear.

For x' = A x + b, let Φ(τ) = exp(Aτ). Without doses the states rest at -A⁻¹ b. A unit dose into
compartment e, repeated every τ, adds the geometric series

    Σ Φ(s + kτ) e = (I - Φ(τ))⁻¹ Φ(s) e,   for k from 0 on,

a time s after the last. An infusion at a unit rate that never stops adds y = -A⁻¹ e, and one that
stops s before each next one adds (I - Φ(τ))⁻¹ (Φ(s) - Φ(τ)) y.

These are formulas of the parameters, so they serve every engine as any other event does.
"""

import math
from collections.abc import Collection

from psml_core import limits
from psml_core.codegen.derivative import is_linear, jacobian
from psml_core.codegen.expr import ZERO, Expr, lift, nodes, substitute, symbols, where
from psml_core.codegen.matrix import (
    Matrix,
    Vector,
    add,
    identity,
    minus,
    multiply,
    plus,
    scaled,
    times,
)
from psml_core.data.nonmem import FIELD
from psml_core.errors import InputError, quote
from psml_core.expressions.parser import TIME
from psml_core.model.model import Model

# Taylor's series of so many terms, doubled so often, is good to rounding for ‖Aτ‖ up to 10⁵.
_TERMS, _DOUBLINGS = 4, 28
_REMEDY = "Write the earlier doses with ADDL instead."


class SteadyState:
    """Of the `states` that doses into the `dosed` ones reach, and those that flow into them.

    The covariates in `inputs` are taken as zero. A state that no drift reads, such as a running
    total, has no steady state and is left out.
    """

    def __init__(self, model: Model, dosed: Collection[str], inputs: Collection[str]) -> None:
        formulas = substitute(model.drift, dict.fromkeys(inputs, ZERO))
        drift, reached = dict(zip(model.states, formulas, strict=True)), set(dosed)
        for _ in model.states:
            reached |= {state for state, rate in drift.items() if symbols([rate]) & reached}
        kept = reached & (symbols(formulas) | set(dosed))
        for _ in model.states:
            kept |= symbols(drift[state] for state in kept) & set(model.states)
        self.states = [state for state in model.states if state in kept]
        rates = [drift[state] for state in self.states]
        _check(self.states, rates)
        at_zero = dict.fromkeys(self.states, ZERO)
        self._rates = [substitute(row, at_zero) for row in jacobian(rates, self.states)]
        self._inflow = substitute(rates, at_zero)

    def at_rest(self) -> Vector:
        return _solved(_negated(self._rates), self._inflow)

    def of_doses(
        self, state: str, interval: Expr, since: Expr, bolus: Expr, rate: Expr, constant: Expr
    ) -> Vector:
        """Return what doses into `state` add, `since` after the end of the last.

        Every `interval` there is a `bolus`, or an infusion at `rate`. One at the rate `constant`
        never stops.
        """
        unit = identity(len(self.states))[self.states.index(state)]
        level = _solved(_negated(self._rates), unit)
        whole = self._growth(interval)
        part = whole if since is interval else self._growth(since)
        last = scaled(bolus, plus(unit, times(part, unit)))
        last = plus(last, scaled(rate, minus(times(part, level), times(whole, level))))
        return plus(_solved(_negated(whole), last), scaled(constant, level))

    def _growth(self, length: Expr) -> Matrix:
        """Return Φ - I, which keeps the digits of a slow rate, by scaling and squaring."""
        small = [scaled(length * 0.5**_DOUBLINGS, row) for row in self._rates]
        series = unit = identity(len(small))
        for n in range(_TERMS, 1, -1):
            series = add(unit, multiply([scaled(lift(1 / n), row) for row in small], series))
        found = multiply(small, series)
        for _ in range(_DOUBLINGS):
            found = add(add(found, found), multiply(found, found))
        return found


def _check(states: list[str], rates: Vector) -> None:
    if len(states) > limits.STEADY_STATES:
        raise InputError(
            f"the doses with SS reach {len(states)} states; the limit is {limits.STEADY_STATES}. "
            + _REMEDY,
            FIELD,
        )
    for state, rate in zip(states, rates, strict=True):
        faults = {
            "has a delay": any(node.op == "delay" for node in nodes([rate])),
            "depends on t": TIME in symbols([rate]),
            "is not linear": not is_linear([rate], states),
        }
        for reason in (reason for reason, holds in faults.items() if holds):
            raise InputError(
                "SS is supported where the doses meet linear dynamics with constant rates, but "
                f"the drift of {quote(state)} {reason}. {_REMEDY}",
                FIELD,
            )
        if state not in symbols([rate]):
            raise InputError(
                f"nothing leaves {quote(state)}, so it has no steady state for SS.", FIELD
            )


def _negated(matrix: Matrix) -> Matrix:
    return [[-x for x in row] for row in matrix]


def _solved(matrix: Matrix, right: Vector) -> Vector:
    """Gauss-Jordan elimination. Compartments that drain have positive pivots; others give NaN."""
    rows = [[*row, x] for row, x in zip(matrix, right, strict=True)]
    for i in range(len(rows)):
        rows[i] = own = scaled(where(rows[i][i] > 0, 1 / rows[i][i], math.nan), rows[i])
        rows = [row if row is own else minus(row, scaled(row[i], own)) for row in rows]
    return [row[-1] for row in rows]
