"""A problem's formulas in terms of a kernel's buffers, and the tables that fill those buffers."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import islice

import numpy as np

from psml_core.arrays import Floats, Integers
from psml_core.codegen.derivative import jacobian
from psml_core.codegen.expr import (
    ZERO,
    Expr,
    finite_or_zero,
    is_finite,
    lift,
    maximum,
    substitute,
    symbols,
    total,
    where,
)
from psml_core.codegen.matrix import Matrix, Vector, dot, mapped, nonzero
from psml_core.codegen.routine import Buffer
from psml_core.expressions.draws import drawn
from psml_core.expressions.inversion import Exactly
from psml_core.expressions.parser import TIME
from psml_core.model.measurement.base import AsNormal, Cell, DirectError
from psml_core.model.observation import ANEW, BASELINE, Observation
from psml_core.problem.grid import LENGTH, STEP_FIELDS, step_keys
from psml_core.problem.problem import Problem
from psml_core.problem.totals import period_ends
from psml_core.problem.values import changes_of


@dataclass(frozen=True)
class Column(Cell):
    """The cell at the end of the gap being crossed."""

    observation: Observation
    # For a total over several rows: 1 if its period begins with this gap.
    anew: Expr


@dataclass(frozen=True)
class Target:
    """A column as a linear Gaussian observation; one that is absent has no gradient."""

    residual: Expr
    gradient: Vector
    variance: Expr


class Equations:
    """The buffers that kernels share: the parameters with ρ and log ρ, a gap's row, its steps.

    `columns` are the indices of the observations that the kernel sees. If they are `walking`, each
    path has estimated parameters of its own. So it has `for_solver`, whose kernels see one step at
    a time; that step differs between lanes if the parameters move an event.
    """

    def __init__(
        self,
        problem: Problem,
        columns: Sequence[int],
        complete: bool,
        walking: bool = False,
        for_solver: bool = False,
    ) -> None:
        self.model, self.size = problem.model, len(problem.model.states)
        self.indices, self.has_many_states = list(columns), problem.has_many_states
        self._clipped = lru_cache(maxsize=4)(self._clip)
        inputs = problem.covariates.names
        *theta, self.rho, self.log_rho = Buffer("theta", len(problem.parameters) + 2).row()
        self.parameters = {p.name: x for p, x in zip(problem.parameters, theta, strict=True)}

        if walking or for_solver:
            own = Buffer("parameters", len(problem.free), per_path=True).row()
            self.parameters |= zip(problem.free_names, own, strict=True)
        row = iter(Buffer("row", 1 + len(inputs) + 6 * len(columns)).row())
        self._at_row = self.parameters | {name: next(row) for name in (TIME, *inputs)}
        self.columns = []
        for c in columns:
            value, present, usual_change, settled, side, anew = islice(row, 6)
            present = lift(1) if complete else present > 0
            side = side if np.isfinite(problem.limits[:, :, c]).any() else ZERO
            self.columns.append(
                Column(value, present, usual_change, settled, side, problem.observations[c], anew)
            )
        self._step_names = step_keys(problem)
        self.step_width = len(self._step_names)
        steps = Buffer("steps", self.step_width, per_step=True)
        if for_solver:
            steps = Buffer("steps", steps.width + len(inputs), per_path=bool(problem.moves_events))
        self.step = self.read_step(steps)
        # For the solver: how much the time, and each linear covariate, rises over the step.
        rises = {TIME: self.step[LENGTH]} | dict(
            zip(inputs, steps.row()[self.step_width :], strict=False)
        )
        self.rises = {name: x for name, x in rises.items() if name in problem.timed_names}
        self.length, self.root_length, self.remaining = (self.step[key] for key in STEP_FIELDS[1:])

        self.order = self._observed_first()

    @property
    def has_exact_columns(self) -> bool:
        return any(column.observation.error.is_exact for column in self.columns)

    def ends_at(self, column: Column) -> Expr:
        """Return whether this step is its gap's last, and ends at a measured value."""
        is_last = where(self.length > 0, self.remaining, 2) < 1 + 1e-9
        return where(column.is_measured, where(is_last, 1, 0), 0) > 0

    def exact_ends(self, baselines: Vector) -> dict[int, Exactly]:
        """Return, by state, what this step must end at if it is to meet an exact column."""
        return {
            column.observation.state: Exactly(self.ends_at(column), column.value + baseline)
            for column, baseline in zip(self.columns, baselines, strict=True)
            if column.observation.error.is_exact and column.observation.state is not None
        }

    def read_step(self, buffer: Buffer) -> dict[str, Expr]:
        """Return the parameters, and a row of `Grid.steps`, by name."""
        return self.parameters | dict(zip(self._step_names, buffer.row(), strict=False))

    def rows(self, problem: Problem, ends: Integers) -> Floats:
        """Return the buffer `row` for each gap."""
        timeline, weighed = problem.timeline, problem.weighed
        table = [timeline.time[ends], *problem.covariates.values[ends].T]
        begun = np.maximum(np.append(0, ends[:-1]), timeline.firsts[timeline.series[ends]])
        for c in self.indices:
            column, observation = problem.values[:, c], problem.observations[c]
            renewals = period_ends(problem, observation) if observation.accumulates else np.empty(0)
            changes = np.abs(changes_of(timeline, observation, column))
            moves = changes > 0
            usual = changes[moves].mean() if moves.any() else np.nanmax(np.abs(column), initial=0)
            table += [
                np.nan_to_num(column[ends]),
                weighed[ends, c],
                np.full(len(ends), usual or 1),
                ~timeline.up_to_last(moves)[ends],
                problem.sides[ends, c],
                np.isin(timeline.instants[begun], renewals),
            ]
        return np.column_stack(table)

    def _observed_first(self) -> list[int]:
        places = self.model.places
        seen = [symbols([column.observation.mean]) for column in self.columns]
        firsts = (i for names in seen for i in sorted(places[s] for s in names if s in places))
        return list(dict.fromkeys([*firsts, *range(self.size)]))

    def clipped(self, x: Vector) -> Vector:
        return list(self._clipped(tuple(x)))

    def _clip(self, x: tuple[Expr, ...]) -> Vector:
        return [
            maximum(value, 0) if state in self.model.nonnegative else value
            for state, value in zip(self.model.states, x, strict=True)
        ]

    def _at(self, formulas: Vector, x: Vector, others: dict[str, Expr]) -> Vector:
        return substitute(formulas, others | dict(zip(self.model.states, x, strict=True)))

    def in_step(self, formulas: Vector, x: Vector) -> Vector:
        """Return the model's formulas at the start of a step from x."""
        return self._at(formulas, self.clipped(x), self.step)

    def after_events(self, x: Vector, normals: Vector | None = None) -> Vector:
        """Return the states after the events with which a step begins, drawn by any `normals`."""
        if not self.model.changes:
            return x
        found = drawn(self.model.after_random_events, iter(normals)) if normals else None
        return self._at(found or self.model.after_events, x, self.step)

    def event_slopes(self, x: Vector) -> Matrix:
        slopes = jacobian(self.model.after_events, self.model.states)
        return mapped(slopes, lambda found: map(finite_or_zero, self._at(found, x, self.step)))

    def _in_row(self, formulas: Vector, column: Column, x: Vector, baseline: Expr = ZERO) -> Vector:
        seen = x if column.observation.direct else self.clipped(x)
        return self._at(formulas, seen, self._at_row | {BASELINE: baseline, ANEW: column.anew})

    def mean(self, column: Column, x: Vector, baseline: Expr) -> Expr:
        return self._in_row([column.observation.mean], column, x, baseline)[0]

    def gradient(self, column: Column, x: Vector, baseline: Expr) -> Vector:
        """Return the slopes of a column's mean, by the states and then by the baseline."""
        slopes = jacobian([column.observation.mean], [*self.model.states, BASELINE])[0]
        return self._in_row(slopes, column, x, baseline)

    def settings(self, column: Column, x: Vector, baseline: Expr) -> Vector:
        return self._in_row(column.observation.settings, column, x, baseline)

    def baselines(self, x: Vector) -> Vector:
        """Return what each column counts from in a gap that starts at x."""
        states = self.model.states
        return [self._in_row([c.observation.baseline(states)], c, x)[0] for c in self.columns]

    def baseline_gradient(self, column: Column, x: Vector) -> Vector:
        states = self.model.states
        return self._in_row(jacobian([column.observation.baseline(states)], states)[0], column, x)

    def target(
        self,
        column: Column,
        baseline: Expr,
        x: Vector,
        move: Vector,
        lowest_mean: float = 1.0,
        is_last: bool = False,
        is_literal: bool = False,
    ) -> Target:
        """Linearise a column at x, for a path that would end at x + move.

        A noisy column's variance is taken at the predicted mean, but at no less than
        `lowest_mean` times the observed value. A value past a limit steers nothing: it says too
        little on one side for a Gaussian. But a direct one confines a gap's last step. One that
        `is_literal` takes every value as it is, even one at a limit.
        """
        observation, gradient = column.observation, self.gradient(column, x, baseline)[:-1]
        offset, seen = [ZERO] * self.size, self.clipped(x)
        for i in () if observation.direct else nonzero(gradient):
            offset[i] = ZERO if x[i] is seen[i] else x[i] - seen[i]
        predicted = self.mean(column, x, baseline) + dot(gradient, offset) + dot(gradient, move)
        residual = column.value - predicted
        usable = (
            column.present if is_literal or (is_last and observation.direct) else column.is_measured
        )
        if isinstance(error := observation.error, DirectError):
            variance = lift(error.resolution**2 / 12)
        else:
            mean = maximum(predicted, lowest_mean * column.value)
            variance = error.variance(column.value, mean, self.settings(column, x, baseline))
            is_elastic = not symbols(observation.settings).isdisjoint(self.model.states)
            if (error.has_long_tails or is_elastic) and not is_literal:
                # A path can explain a miss by a wider spread, which gives the density long tails.
                variance = variance + 0.5 * residual * residual
            # Where the stand-in fails (log 0, say), the path goes unsteered.
            size = where(variance > 0, total([residual, variance, *gradient]), np.nan)
            usable = where(usable, where(is_finite(size), 1, 0), 0) > 0
        # A column that does not steer has no effect, whatever its variance.
        placeholder = ZERO if error.is_exact else 1 + column.value * column.value
        return Target(
            where(usable, residual, 0),
            [slope if slope is ZERO else where(usable, slope, 0) for slope in gradient],
            where(usable, variance, placeholder),
        )

    def log_probability(self, column: Column, x: Vector, baseline: Expr) -> Expr:
        """Return the log density, or the log probability, of a column's value given the state."""
        error, mean = column.observation.error, self.mean(column, x, baseline)
        if isinstance(error, DirectError):
            return error.condition(column, column.value - mean, ZERO, ZERO)[0]
        settings = self.settings(column, x, baseline)
        density = error.log_density(column.value, mean, settings)
        if column.side.equals(0):
            return density
        return where(
            column.is_measured, density, error.log_tail(column.value, column.side, mean, settings)
        )

    def as_normal(self, column: Column, x: Vector, baseline: Expr) -> AsNormal:
        """Return the normal law that stands in for a column's error at the state x."""
        settings, error = self.settings(column, x, baseline), column.observation.error
        return error.as_normal(column.value, self.mean(column, x, baseline), settings)
