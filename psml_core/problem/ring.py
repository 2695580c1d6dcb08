"""A state's recent past in continuous time: the method of steps, on a ring of samples.

Time is cut into cells from each series' start. One repeating event samples the state within each
cell, and another, a lag later, loads the polynomial through a cell's samples into further states
that then follow it. So the delayed value is itself a state, and steps end where the start's kink
comes round again (Bellen & Zennaro 2003, chapter 3).

An ODE has four samples in a cell, and its error falls with the fourth power of the cell's length.
A noisy path is too rough for that to help, so it has one, and the error falls with the square. A
jump in the state is followed well only at a cell's edge.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from psml_core import limits
from psml_core.codegen.expr import (
    ZERO,
    Expr,
    apply,
    equal,
    floor,
    lift,
    symbol,
    total,
    where,
)
from psml_core.codegen.matrix import Vector
from psml_core.data.period import Period
from psml_core.errors import InputError, quote
from psml_core.expressions.parser import TIME
from psml_core.model.model import Change
from psml_core.problem.history import History
from psml_core.problem.problem import Problem
from psml_core.problem.schedule import Event

_SMOOTH_SAMPLES = 4
# Cells in the longest lag: usually, and where the rows are so close that the state may move fast.
_USUAL_CELLS, _MOST_CELLS = 16, 48
# One cell is being filled, and one is kept for a lag that is shorter than a cell.
_SPARE_CELLS = 2
_START = "the series' start"


@dataclass(frozen=True, eq=False)
class Lag:
    """`field` is what to name if it is at fault."""

    formula: Expr
    longest: float
    varies: bool
    field: str


def _usual_gap(problem: Problem) -> float:
    gaps = problem.timeline.elapsed[problem.timeline.elapsed > 0]
    return float(np.median(gaps)) if gaps.size else math.inf


def _samples(problem: Problem) -> int:
    return _SMOOTH_SAMPLES if problem.has_no_noise else 1


def usual_cells(problem: Problem, lags: list[list[Lag]]) -> int:
    """Return two cells between rows, within what all the rings have room for."""
    rows = max(lag.longest for own in lags for lag in own) / _usual_gap(problem)
    wanted = min(max(2 * rows, _USUAL_CELLS * min(rows, 1)), _MOST_CELLS)
    room = (problem.most_past_values // _samples(problem) - sum(map(len, lags))) // len(lags)
    return max(min(math.ceil(wanted), 2 * (room - _SPARE_CELLS) // 3), 2)


@dataclass(frozen=True)
class Ring:
    """It has `count` cells of this `length`, each with so many `samples` of the state."""

    state: str
    lags: list[Lag]
    length: float
    count: int
    samples: int

    @classmethod
    def of(cls, problem: Problem, state: str, lags: list[Lag], cells: int) -> "Ring":
        """Up to half as many cells again are used, if rows and their events then meet the edges."""
        longest, gap = max(lag.longest for lag in lags), _usual_gap(problem)
        length = longest / cells
        if problem.model.changes and math.isfinite(gap):
            fitting = (
                gap / math.ceil(gap / length - 1e-9) if length < gap else gap * (length // gap)
            )
            length = fitting if 1.5 * fitting >= length else length
        count = math.ceil(longest / length - 1e-9) + _SPARE_CELLS
        return cls(state, lags, length, count, _samples(problem))

    @property
    def values(self) -> int:
        return (self.count + len(self.lags)) * self.samples

    def added_to(self, problem: Problem, history: History) -> tuple[Problem, Vector]:
        """Return the problem with this ring, and the delayed state for each lag."""
        size, spacing = self.count * self.samples, self.length / self.samples
        slots = [f"sample {j} of {self.state}" for j in range(size)]
        reach = max(lag.longest for lag in self.lags)
        for j, name in enumerate(slots):
            history.starts[name] = history.before(self.state, (size - j - 0.5) * spacing, reach)
        events = [self._event(problem, f"sampling {self.state}", spacing / 2, spacing, ZERO)]
        place = _modulo(apply("round", _since_start(events[0]) / spacing - 0.5), size)
        taken = {
            name: where(equal(place, j), symbol(self.state), symbol(name))
            for j, name in enumerate(slots)
        }
        changes, drifts = [Change(events[0].key(0), {}, taken)], dict.fromkeys(slots, ZERO)
        delayed = []
        for number, lag in enumerate(self.lags):
            name, first = f"{self.state} at lag {number}", -self.count * self.length
            events.append(self._event(problem, name, first, self.length, lag.formula))
            terms = [f"term {n} of {name}" for n in range(self.samples)]
            cell = apply("round", (_since_start(events[-1]) - lag.formula) / self.length)
            loaded = self._polynomial(list(map(symbol, slots)), cell, ZERO, lag)
            changes.append(Change(events[-1].key(0), {}, dict(zip(terms, loaded, strict=True))))
            history.starts |= zip(terms, self._at_start(slots, lag, history), strict=True)
            rates = [(n + 1) / self.length * symbol(x) for n, x in enumerate(terms[1:])]
            drifts |= zip(terms, [*rates, ZERO], strict=True)
            # A polynomial can overshoot zero by a little.
            is_floored = self.state in problem.model.nonnegative
            delayed.append(abs(symbol(terms[0])) if is_floored else symbol(terms[0]))
        schedule = replace(problem.schedule, events=(*problem.schedule.events, *events))
        model = problem.model.with_memories(drifts, changes)
        return replace(problem, model=model, schedule=schedule), delayed

    def _at_start(self, slots: list[str], lag: Lag, history: History) -> list[Expr | str]:
        """A series begins partway through a cell of its history."""
        past = [x for name in slots if isinstance(x := history.starts[name], Expr)]
        if not past:
            return [self.state, *[ZERO] * (self.samples - 1)]
        back = lag.formula * (-1 / self.length)
        cell = floor(back + 1e-9)
        return [*self._polynomial(past, cell, back - cell, lag)]

    def _polynomial(self, slots: Vector, cell: Expr, offset: Expr, lag: Lag) -> Vector:
        """Return the Taylor coefficients at `offset` into a cell, with that cell as the unit.

        If the lag is so short that the cell is not yet filled, the one before it is continued.
        """
        size = self.samples
        is_early = where(lag.formula < self.length * (1 - 0.49 / size), 1, 0)
        place, offset = _modulo(cell - is_early, self.count), offset + is_early
        values = []
        for i in range(size):
            value = slots[i]
            for j in range(1, self.count):
                value = where(equal(place, j), slots[j * size + i], value)
            values.append(where(lag.formula < 0, math.nan, value))
        weights = np.linalg.inv(np.vander((np.arange(size) + 0.5) / size, increasing=True))
        terms = [total(x * float(w) for x, w in zip(values, row, strict=True)) for row in weights]
        return [
            total(math.comb(m, n) * apply("pow", offset, m - n) * terms[m] for m in range(n, size))
            for n in range(size)
        ]

    def _event(self, problem: Problem, name: str, first: float, every: float, lag: Expr) -> Event:
        timeline = problem.timeline
        starts = timeline.time[timeline.firsts]
        if (count := (timeline.time[timeline.lasts] - starts).sum() / every) > limits.NODES / 2:
            raise InputError(
                f"the lag of {quote(self.state)} is so short beside the data's span that its past "
                f"would be sampled {count:,.0f} times; the limit is {limits.NODES // 2:,}.",
                self.lags[0].field,
            )
        return Event(
            name,
            np.arange(timeline.count),
            entries=np.zeros(timeline.count, dtype=np.int64),
            at=(symbol(_START) + lift(first),),
            every=Period(every),
            dates=(False,),
            lag=lag,
            columns={_START: starts},
            carried=(_START,),
        )


def _since_start(event: Event) -> Expr:
    return symbol(TIME) - symbol(event.key(0, _START))


def _modulo(whole: Expr, period: int) -> Expr:
    return whole - period * floor(whole / period)
