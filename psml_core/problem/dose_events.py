"""The events that a NONMEM data set's rows give: resets, steady states and bolus doses.

Each kind is one event for each compartment, with a trigger for every time that it happens. At one
instant `set` comes before `change`, so a reset comes before its row's dose.
"""

import math
from typing import NamedTuple

import numpy as np

from psml_core.arrays import Floats, Integers
from psml_core.codegen.expr import ZERO, Expr, evaluate, symbol, where
from psml_core.data.dosing import SUPERPOSED, Dosing
from psml_core.data.nonmem import FIELD
from psml_core.errors import InputError, quote
from psml_core.expressions.parser import TIME
from psml_core.job.events import EventSpec
from psml_core.job.model import ModelSpec
from psml_core.model.build import build_model
from psml_core.problem.event_times import read_lag
from psml_core.problem.infusions import infusion_names
from psml_core.problem.schedule import Event
from psml_core.problem.scope import Scope
from psml_core.problem.steady_state import SteadyState
from psml_core.results import catalogue

# What a trigger carries. No column can be read by such a name.
_AMOUNT, _WAIT, _INTERVAL = "the amount", "the time until it is cancelled", "the interval"
_RATE, _CONSTANT, _LENGTH = "the rate", "the constant rate", "the length"


class Effects(NamedTuple):
    event: Event
    added: dict[str, Expr]
    replaced: dict[str, Expr]


class RowEvent(EventSpec):
    """An event that psml writes for a data set's rows. Its formulas are the user's own."""

    def read(self, dosing: Dosing, scope: Scope) -> Effects:
        raise NotImplementedError


class Reset(RowEvent):
    """`set` has every state's initial value."""

    def read(self, dosing: Dosing, scope: Scope) -> Effects:
        values = {state: scope.read(x, f"initial.{state}", [TIME]) for state, x in self.set.items()}
        rows = np.flatnonzero(dosing.records.resets)
        return _effects("resets", dosing, scope, rows, dosing.time[rows], {}, replaced=values)


class _Dose(RowEvent):
    """`change` has one state, and the share of a dose that reaches it."""

    compartment: int

    @property
    def state(self) -> str:
        return next(iter(self.change))

    def share_and_lag(self, scope: Scope) -> tuple[Expr, Expr]:
        field = f"{FIELD}.bioavailability.{self.state}"
        lag = ZERO if self.lag is None else read_lag(self.lag, scope, f"{FIELD}.lag.{self.state}")
        return scope.read(self.change[self.state], field), lag


class Bolus(_Dose):
    """With `marks_infusions`, an infusion's start and end are doses of nothing.

    A model's own `step` reads a rate as it begins, but ends at an event. So it then infuses AMT.
    """

    marks_infusions: bool

    def read(self, dosing: Dosing, scope: Scope) -> Effects:
        doses, (share, lag) = dosing.boluses(self.compartment), self.share_and_lag(scope)
        rows, times, amounts = doses.rows, doses.times, dosing.records.amount[doses.rows]
        if self.marks_infusions:
            slow = dosing.infusions(self.compartment)
            rows = np.concatenate([rows, slow.rows, slow.rows])
            times = np.concatenate([times, slow.times, slow.ends])
            amounts = np.pad(amounts, (0, 2 * len(slow.rows)))
        amount, waits = share * symbol(_AMOUNT), dosing.cancelled[rows] - times
        if self.lag is not None and np.isfinite(waits).any():
            amount = where(lag < symbol(_WAIT), amount, 0)
        carried = {_AMOUNT: amounts, _WAIT: waits.clip(max=np.finfo(float).max)}
        name, added = f"doses into {self.state}", {self.state: amount}
        return _effects(name, dosing, scope, rows, times, carried, added, lag=lag)


class Clearing(RowEvent):
    """Before a dose with SS 1 or 3, what earlier doses left is removed."""

    model: ModelSpec

    def read(self, dosing: Dosing, scope: Scope) -> Effects:
        steady = _steady_state(self.model, dosing, scope)
        rows = np.flatnonzero(dosing.is_steady & (dosing.records.steady != SUPERPOSED))
        values = dict(zip(steady.states, steady.at_rest(), strict=True))
        return _effects(
            "steady states", dosing, scope, rows, dosing.time[rows], {}, replaced=values
        )


class EarlierDoses(_Dose):
    """What the endless doses before a row with SS have left. The row's own dose follows as any."""

    model: ModelSpec

    def read(self, dosing: Dosing, scope: Scope) -> Effects:
        rows = np.flatnonzero(dosing.is_steady & (dosing.records.compartment == self.compartment))
        own, (share, lag) = dosing.records.at(rows), self.share_and_lag(scope)
        intervals = np.where(own.interval > 0, own.interval, 1)
        # An infusion that outlasts its interval is a constant one and a short one together.
        overlaps, lengths = np.divmod(
            own.amount / np.where(own.rate > 0, own.rate, np.inf), intervals
        )
        carried = {
            _INTERVAL: intervals,
            _LENGTH: lengths,
            _AMOUNT: own.amount * (own.rate == 0),
            _RATE: own.rate * (own.amount > 0),
            _CONSTANT: own.rate * np.where(own.amount > 0, overlaps, 1),
        }
        known = {key: symbol(key) if values.any() else ZERO for key, values in carried.items()}
        interval, steady = known[_INTERVAL], _steady_state(self.model, dosing, scope)
        # With a longer lag, doses from before the row would still be on their way.
        share = where(lag < interval, share, math.nan) if self.lag is not None else share
        since, bolus = interval - lag - known[_LENGTH], share * known[_AMOUNT]
        left = steady.of_doses(self.state, interval, since, bolus, known[_RATE], known[_CONSTANT])
        name, added = (
            f"earlier doses into {self.state}",
            dict(zip(steady.states, left, strict=True)),
        )
        found = _effects(name, dosing, scope, rows, dosing.time[rows], carried, added)
        [lags] = evaluate([lag], {**found.event.columns, **scope.starts})
        for row in rows[lags >= intervals][:1]:
            raise InputError(
                "with SS this must be shorter than II, but is not in "
                f"{scope.sources.timeline.panel.where(row)}.",
                f"{FIELD}.lag.{self.state}",
            )
        return found


def _steady_state(spec: ModelSpec, dosing: Dosing, scope: Scope) -> SteadyState:
    panel, model = scope.sources.timeline.panel, build_model(spec, defined=scope.defined)
    assert panel.spec.nonmem is not None
    dosed = {panel.spec.nonmem.compartments[c] for c in dosing.compartments}
    found = SteadyState(model, dosed, infusion_names(dosing))
    for state in [state for state in found.states if state in model.noisy][:1]:
        panel.table.warn(catalogue.STEADY_STATE_MEAN(state=quote(state)))
    return found


def _effects(
    name: str,
    dosing: Dosing,
    scope: Scope,
    rows: Integers,
    times: Floats,
    own: dict[str, Floats],
    added: dict[str, Expr] | None = None,
    replaced: dict[str, Expr] | None = None,
    lag: Expr = ZERO,
) -> Effects:
    """Formulas read the trigger's `own` values, and columns in the row that gave it."""
    added, replaced = added or {}, replaced or {}
    carried = tuple(scope.columns_read([*added.values(), *replaced.values()], with_states=True))
    columns = {
        column: own[column] if column in own else _in_rows(column, dosing, scope, rows)
        for column in (*scope.columns_read([lag]), *carried)
    }
    event = Event(
        f"{FIELD} ({name})",
        dosing.series[rows],
        times,
        rows=rows,
        lag=lag,
        columns=columns,
        carried=carried,
    )
    return Effects(event, added, replaced)


def _in_rows(name: str, dosing: Dosing, scope: Scope, rows: Integers) -> Floats:
    """An empty cell is filled as a covariate's is."""
    sources = scope.sources
    values = sources.curve(name, FIELD).at(dosing.series[rows], dosing.time[rows])
    if not sources.is_in_table(name):
        cells = sources.numbers(name, FIELD)[rows]
        values = np.where(np.isnan(cells), values, cells)
    if (empty := rows[np.isnan(values)]).size:
        place = sources.timeline.panel.where(int(empty[0]))
        raise InputError(f"{place} needs {quote(name)}, which has no value there.", FIELD)
    return values
