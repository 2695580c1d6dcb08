"""What a delayed state was before its series began."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from psml_core.arrays import Floats
from psml_core.codegen.expr import ZERO, Expr, evaluate, substitute, symbol, symbols
from psml_core.errors import InputError, quote
from psml_core.expressions.parser import TIME
from psml_core.model.model import check_states
from psml_core.problem.initial import Initial
from psml_core.problem.scope import Scope


@dataclass
class History:
    """Collects where the further states of the delays start, and the columns that those read."""

    scope: Scope
    formulas: dict[str, Expr]
    inputs: dict[str, Floats] = field(default_factory=dict)
    # For each further state: its formula, or the state whose start it shares.
    starts: dict[str, Expr | str] = field(default_factory=dict)

    @classmethod
    def read(cls, given: Mapping[str, str | float], delayed: set[str], scope: Scope) -> "History":
        check_states(given, scope.states, "history")
        if idle := [state for state in given if state not in delayed]:
            raise InputError(
                "nothing delays this state, so it has no effect.", f"history.{idle[0]}"
            )
        return cls(scope, {s: scope.read(x, f"history.{s}", [TIME]) for s, x in given.items()})

    def before(self, state: str, ago: float, reach: float) -> Expr | str:
        """Return the state so long `ago`. Beyond `reach`, its history need not be known."""
        if state not in self.formulas:
            return state
        nearest = self._at(state, min(ago, reach), min(ago, reach))
        if not self._is_finite(nearest):
            raise InputError(
                f"this is not a finite number {min(ago, reach):.6g} before the start.",
                f"history.{state}",
            )
        # A curve through the last few values is smoother if the formula is followed further.
        further = self._at(state, ago, reach) if ago > reach else nearest
        return further if self._is_finite(further) else nearest

    def _is_finite(self, formula: Expr) -> bool:
        return bool(np.isfinite(evaluate([formula], self.inputs | self.scope.starts)[0]).all())

    def _at(self, state: str, ago: float, columns_ago: float) -> Expr:
        formula, timeline = self.formulas[state], self.scope.sources.timeline
        own = {TIME: symbol(TIME) - ago}
        if TIME in symbols([formula]):
            self.inputs[TIME] = timeline.time[timeline.firsts]
        for name in self.scope.columns_read([formula]):
            own[name] = symbol(key := f"{name} {columns_ago!r} before the start")
            self.inputs[key] = self._column(name, columns_ago, f"history.{state}")
        return substitute([formula], own)[0]

    def _column(self, name: str, ago: float, field: str) -> Floats:
        """A column of the data has no rows before the start, so it keeps its first value."""
        sources, timeline = self.scope.sources, self.scope.sources.timeline
        if not sources.is_in_table(name):
            return sources.at_starts(name, np.ones(timeline.count, dtype=bool), field)
        times, curve = timeline.time[timeline.firsts] - ago, sources.curve(name, field)
        values = curve.at(np.arange(timeline.count), times)
        if not curve.is_linear and len(curve.values):  # The last value holds until the start.
            latest = np.searchsorted(curve.knots.real, curve.series, "right") - 1
            is_after = (curve.knots.real[latest] == curve.series) & (
                curve.knots.imag[latest] < times
            )
            spacing = curve.knots.imag[latest] - curve.knots.imag[latest - 1]
            is_after &= times - curve.knots.imag[latest] < spacing
            values = np.where(is_after, curve.values[latest], values)
        if (uncovered := np.flatnonzero(np.isnan(values))).size:
            raise InputError(
                f"a delay reaches back to {timeline.moment(times[uncovered[0]])}"
                f"{timeline.within(timeline.firsts[uncovered[0]])}, and {quote(name)} in "
                f"{sources.panel_of(name).table.name} has no value there. Shorten the lag, start "
                "later, or lengthen that table.",
                field,
            )
        return values

    def added_to(self, initial: Initial) -> Initial:
        """Return the initial states, followed by the further ones."""
        size, count = len(initial.formulas), len(self.starts)
        observed = np.pad(initial.observed, ((0, 0), (0, count)), constant_values=np.nan)
        formulas, copies = [*initial.formulas, *[ZERO] * count], []
        for i, start in enumerate(self.starts.values(), size):
            if isinstance(start, Expr):
                formulas[i] = start
                continue
            source = self.scope.states.index(start)
            observed[:, i], formulas[i] = observed[:, source], formulas[source]
            copies += [(i, source)] * (source in initial.drawn)
        inputs = initial.inputs | self.inputs
        return replace(
            initial, observed=observed, formulas=formulas, inputs=inputs, copies=tuple(copies)
        )
