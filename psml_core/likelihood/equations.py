"""A problem's formulas in terms of a kernel's buffers, and the tables that fill those buffers."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import islice

import numpy as np

from psml_core.arrays import Floats, Integers
from psml_core.codegen.derivative import jacobian
from psml_core.codegen.expr import (
    ZERO,
    Expr,
    is_finite,
    lift,
    maximum,
    substitute,
    symbols,
    total,
    where,
)
from psml_core.codegen.matrix import Matrix, Triangle, Vector, cholesky, dot, pack, scaled, unpack
from psml_core.codegen.routine import Buffer
from psml_core.likelihood.grid import STEP_FIELDS
from psml_core.model.observation import Observation
from psml_core.model.parser import TIME
from psml_core.problem.problem import Problem
from psml_core.problem.values import changes_of


@dataclass(frozen=True)
class Column:
    """An observation at the end of the gap being crossed."""

    observation: Observation
    value: Expr
    present: Expr
    usual_change: Expr
    # 1 if the column never changes again in its series, else 0.
    settled: Expr


@dataclass(frozen=True)
class Target:
    """A column as a linear Gaussian observation; one that is absent has no gradient."""

    residual: Expr
    gradient: Vector
    variance: Expr


@dataclass(frozen=True)
class Root:
    """L with L Lᵀ = G: as states by noises, and as a triangle with the observed states first."""

    rows: Matrix
    triangle: Triangle


class Equations:
    """Every kernel's first buffers: the parameters with ρ and log ρ, the gap's row, its steps.

    `columns` are the indices of the observations that the kernel sees.
    """

    def __init__(self, problem: Problem, columns: Sequence[int], complete: bool) -> None:
        self.model, self.size = problem.model, len(problem.model.states)
        self.indices = list(columns)
        inputs = problem.covariates.names
        *theta, self.rho, self.log_rho = Buffer(0, len(problem.parameters) + 2).row()
        self.parameters = {p.name: x for p, x in zip(problem.parameters, theta, strict=True)}

        row = iter(Buffer(1, 1 + len(inputs) + 4 * len(columns)).row())
        self._at_row = self.parameters | {name: next(row) for name in (TIME, *inputs)}
        self.columns = []
        for c in columns:
            value, present, usual_change, settled = islice(row, 4)
            present = lift(1) if complete else present > 0
            self.columns.append(
                Column(problem.observations[c], value, present, usual_change, settled)
            )

        step = Buffer(2, len(STEP_FIELDS) + len(inputs), per_step=True).row()
        time, self.length, self.root_length, self.remaining, *covariates = step
        self._at_step = self.parameters | {TIME: time} | dict(zip(inputs, covariates, strict=True))

        self._order = self._observed_first()
        self._silent = self._silent_pivots()
        self.noises = self.size - len(self._silent)

    def rows(self, problem: Problem, ends: Integers) -> Floats:
        """The second buffer's contents for each gap."""
        table = [problem.timeline.time[ends], *problem.covariates.values[ends].T]
        for c in self.indices:
            column = problem.values[:, c]
            changes = np.abs(changes_of(problem.timeline, problem.observations[c], column))
            moves = changes > 0
            usual = changes[moves].mean() if moves.any() else np.nanmax(np.abs(column), initial=0)
            table += [
                np.nan_to_num(column[ends]),
                problem.scored[ends, c],
                np.full(len(ends), usual or 1),
                ~problem.timeline.up_to_last(moves)[ends],
            ]
        return np.column_stack(table)

    def _observed_first(self) -> list[int]:
        states = self.model.states
        seen = [symbols([column.observation.of]) for column in self.columns] + [set(states)]
        return list(dict.fromkeys(i for names in seen for i, s in enumerate(states) if s in names))

    def _silent_pivots(self) -> list[int]:
        """Places in `_order` whose state has no noise beyond that of the states before it."""
        if self.model.stoichiometry is None:
            return [j for j, i in enumerate(self._order) if self.model.covariance[i][i].equals(0)]
        changes = np.array(self.model.stoichiometry)[self._order]
        for axis in (1, 0):
            sizes = np.abs(changes).max(axis=axis, keepdims=True)
            changes /= np.where(sizes > 0, sizes, 1)
        ranks = [np.linalg.matrix_rank(changes[: j + 1]) for j in range(self.size)]
        return [j for j, added in enumerate(np.diff(ranks, prepend=0)) if not added]

    def clipped(self, x: Vector) -> Vector:
        return [
            maximum(value, 0) if state in self.model.nonnegative else value
            for state, value in zip(self.model.states, x, strict=True)
        ]

    def outside(self, x: Vector) -> Expr:
        """1 where a nonnegative state is below zero, else 0."""
        found = ZERO
        for state, value in zip(self.model.states, x, strict=True):
            if state in self.model.nonnegative:
                found = where(value < 0, 1, found)
        return found

    def _at(self, formulas: Vector, x: Vector, others: dict[str, Expr]) -> Vector:
        return substitute(formulas, others | dict(zip(self.model.states, x, strict=True)))

    def advance(self, x: Vector) -> Vector:
        """f δ."""
        return scaled(self.length, self._at(self.model.drift, self.clipped(x), self._at_step))

    def sensitivity(self, x: Vector) -> Matrix:
        """δ ∂f/∂x, with 0 where a derivative is not finite."""
        slopes = jacobian(self.model.drift, self.model.states)
        flat = self._at([s for row in slopes for s in row], self.clipped(x), self._at_step)
        flat = [self.length * _finite_or_zero(slope) for slope in flat]
        return [flat[i : i + self.size] for i in range(0, len(flat), self.size)]

    def covariance(self, x: Vector) -> Matrix:
        """G."""
        return unpack(self._at(pack(self.model.covariance), self.clipped(x), self._at_step))

    def root(self, x: Vector) -> Root:
        covariance = self.covariance(x)
        ordered = [[covariance[i][j] for j in self._order] for i in self._order]
        factor = cholesky(ordered, checked=self.model.may_be_indefinite, silent=self._silent)
        active = [[x for j, x in enumerate(row) if j not in self._silent] for row in factor.rows]
        return Root([active[self._order.index(i)] for i in range(self.size)], factor)

    def loading(self, x: Vector) -> Matrix:
        """L √δ, states by noises."""
        return [scaled(self.root_length, row) for row in self.root(x).rows]

    def level(self, column: Column, x: Vector) -> Expr:
        """The column's `of`."""
        return self._at([column.observation.of], self._seen(column, x), self._at_row)[0]

    def gradient(self, column: Column, x: Vector) -> Vector:
        slopes = jacobian([column.observation.of], self.model.states)[0]
        return self._at(slopes, self._seen(column, x), self._at_row)

    def spread(self, column: Column, x: Vector) -> Expr:
        return self._at([column.observation.spread], self.clipped(x), self._at_row)[0]

    def _seen(self, column: Column, x: Vector) -> Vector:
        return x if column.observation.direct else self.clipped(x)

    def baselines(self, x: Vector) -> Vector:
        """What each column counts from in a gap that starts at x."""
        return [self.level(c, x) if c.observation.increment else ZERO for c in self.columns]

    def target(
        self, column: Column, baseline: Expr, x: Vector, move: Vector, lowest_mean: float = 1.0
    ) -> Target:
        """Linearise a column at x, for a path that would end at x + move.

        A noisy column's variance is taken at the predicted mean, but at no less than
        `lowest_mean` times the observed value.
        """
        observation, gradient = column.observation, self.gradient(column, x)
        offset = [ZERO] * self.size
        if not observation.direct:
            offset = [ZERO if a is b else a - b for a, b in zip(x, self.clipped(x), strict=True)]
        predicted = self.level(column, x) + dot(gradient, offset) + dot(gradient, move) - baseline
        residual, usable = column.value - predicted, column.present
        if observation.direct:
            variance = lift(observation.resolution**2 / 12)
        else:
            mean = maximum(predicted, lowest_mean * column.value)
            variance = observation.noise.variance(column.value, mean, self.spread(column, x))
            if not symbols([observation.spread]).isdisjoint(self.model.states):
                # A path can explain a miss by a wider spread, which gives the density long tails.
                variance = variance + 0.5 * residual * residual
            # Where the stand-in fails (log 0, say), the path goes unsteered.
            size = where(variance > 0, total([residual, variance, *gradient]), np.nan)
            usable = where(usable, where(is_finite(size), 1, 0), 0) > 0
        # A column that does not steer has no effect, whatever its variance.
        placeholder = ZERO if observation.error == "exact" else 1 + column.value * column.value
        return Target(
            where(usable, residual, 0),
            [where(usable, slope, 0) for slope in gradient],
            where(usable, variance, placeholder),
        )


def _finite_or_zero(x: Expr) -> Expr:
    return where(is_finite(x), x, 0)
