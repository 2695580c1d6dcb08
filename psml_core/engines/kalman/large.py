"""The Kalman filter for more states than formulas can hold, one set of parameters at a time.

Kernels give the model's sparse terms, and `loops` does the algebra. A linear model with constant
rates takes the exact step of `solver.exponential`, here by BLAS. Any other follows a grid.
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from psml_core.arrays import Floats, Integers
from psml_core.codegen.call import bound
from psml_core.codegen.expr import ONE, ZERO, Expr, where
from psml_core.codegen.matrix import Vector, entries, identity, scaled, subtract
from psml_core.codegen.routine import Buffer, Routine, Store
from psml_core.engines.kalman import loops
from psml_core.engines.kalman.loops import Belief, Entries, Terms
from psml_core.engines.solved import CellScore, row_record
from psml_core.kernels.buffers import RHO, LoopBuffers
from psml_core.kernels.equations import Column
from psml_core.kernels.solver.driver import MOST_SQUARINGS
from psml_core.kernels.solver.solver import Solution
from psml_core.kernels.steps.base import Scheme
from psml_core.kernels.workspace import Workspace
from psml_core.problem.grid import Stepping
from psml_core.problem.start_law import Independent

# Taylor's series has so many terms, from a step that makes ‖Aδ‖ at most this: an error of 10⁻¹⁵.
_TERMS, _LARGEST_NORM = 17, 0.5
# Smaller entries of a transition are dropped, since subnormal numbers are slow.
_NEGLIGIBLE = 1e-150
# In kernel instructions: NumPy's cost for a gap, and that of one product in a loop or in BLAS.
_WORK_PER_GAP, _LOOP_WORK, _BLAS_WORK = 5e4, 0.5, 0.1

# A column's log density, from its residual and that one's variance.
Density = Callable[[Column, Expr, Expr], Expr]


class _Transition(NamedTuple):
    """For the `terms` A δ and G δ: Φ, ∫ exp(A s) ds / δ, and Q."""

    terms: Floats
    matrix: Floats
    integral: Floats
    noise: Floats


class LargeFilter:
    """It gives what `Solver` does for a small model."""

    def __init__(self, workspace: Workspace, stepping: Stepping, density: Density) -> None:
        design, self._problem = workspace.design, workspace.data.pooled
        self._workspace, self._is_exact = workspace, stepping.adapts
        self._scheme = scheme = design.scheme(
            Stepping(1) if stepping.adapts else stepping, design.equations
        )
        if (scheme, LargeFilter) not in design.flows:
            design.flows[scheme, LargeFilter] = _Writer(scheme, density).terms()
        self._terms: Terms = design.flows[scheme, LargeFilter]
        self.grid, self._refinement = design.grid(stepping), stepping.substeps
        self._inputs, self._table = design.inputs(self._problem, stepping, scheme, restarts=False)
        equations = scheme.equations
        self.size, self._columns = equations.size, len(equations.columns)
        self._extended = self.size + sum(c.observation.increment for c in equations.columns)
        self._transition: _Transition | None = None
        example = self._terms, self._inputs, self.belief(np.zeros(self.size)), 0
        self._observe = bound(loops.observe, *example, np.empty(0))
        if self._is_exact:
            self._begin_step = bound(loops.begin_step, *example, 0)
        else:
            self._along_chain = bound(loops.along_chain, *example)

    def belief(
        self, mean: Floats, factors: Floats | None = None, are_slopes: bool = False
    ) -> Belief:
        """Return a belief with no covariance but that of its `factors`."""
        size, count = self._extended, 0 if factors is None else factors.shape[1]
        shapes = (self._columns, count), (2, size, size), (2, size, count), (3, size)
        found = Belief(
            np.zeros(size),
            np.zeros((size, size)),
            np.zeros((size, count)),
            are_slopes,
            *map(np.zeros, shapes),
        )
        found.mean[: self.size] = mean
        found.factors[: self.size] = 0 if factors is None else factors
        return found

    def start(self, series: int, theta: Floats) -> tuple[float, Belief]:
        """Return the log density of a series' first exact values, and the belief after them."""
        problem, initial, one = self._problem, self._problem.initial, np.array([series])
        self._inputs.theta[:RHO] = theta
        self._workspace.tally.work += self._table.update(self._inputs.theta)
        named = {p.name: theta[None, [i]] for i, p in enumerate(problem.parameters)}
        if not initial.laws:
            return 0.0, self.belief(initial.for_cases(named, one, 1)[0, 0])
        known = problem.exact_states(problem.timeline.firsts[one])
        law, log_density = initial.law_for_cases(named, one, 1).given(known)
        covariance = law.linearised_covariance[0].copy()
        apart = [
            x.states[0] for x in initial.laws if isinstance(x, Independent) and not initial.copies
        ]
        factors = np.zeros((self.size, len(apart)))
        factors[apart, range(len(apart))] = np.sqrt(covariance[apart, apart].clip(0))
        covariance[apart, apart] = 0
        belief = self.belief(law.medians[0], factors)
        belief.covariance[: self.size, : self.size] = covariance
        return float(log_density[0]), belief

    def cross(self, belief: Belief, gap: int) -> Floats:
        """Carry a belief across a gap and update it. Returns the record of `row_record`."""
        self._workspace.checkpoint()
        terms, inputs, record = (
            self._terms,
            self._inputs,
            np.empty(1 + self.size + 2 * self._columns),
        )
        steps = range(*inputs.first_step[gap : gap + 2].tolist())
        if self._is_exact:
            for step in steps:
                self._begin_step(terms, inputs, belief, gap, step)
                self._step_exactly(belief)
        else:
            self._along_chain(terms, inputs, belief, gap)
        self._observe(terms, inputs, belief, gap, record)
        size, links = self._extended, len(terms.slopes.rows) * (1 + terms.is_first_order)
        each = (
            2 * size**3 * _BLAS_WORK
            if self._is_exact
            else 2 * size * (links + 3 * size) * _LOOP_WORK
        )
        each += self._scheme.kernels["loop step"].work(1, 0, 1)
        self._workspace.tally.work += (
            _WORK_PER_GAP + len(steps) * each + self._columns * size**2 * _LOOP_WORK
        )
        return record

    def gaps_of(self, series: int) -> range:
        return range(*np.searchsorted(self.grid.series, [series, series + 1]).tolist())

    def solve(self, series: Integers, thetas: Floats, keeps_records: bool) -> Solution:
        """`thetas` has the shape (series, cases, parameters)."""
        gaps, cases = np.flatnonzero(np.isin(self.grid.series, series)), thetas.shape[1]
        logliks = np.zeros(thetas.shape[:2])
        records = np.full(
            (len(gaps) * keeps_records, 1 + self.size + 2 * self._columns, cases), np.nan
        )
        for case, (k, number) in (
            (case, x) for case in range(cases) for x in enumerate(series.tolist())
        ):
            logliks[k, case], belief = self.start(number, thetas[k, case])
            for gap in self.gaps_of(number):
                record = self.cross(belief, gap)
                logliks[k, case] += record[0]
                if keeps_records:
                    records[np.searchsorted(gaps, gap), :, case] = record
                if not np.isfinite(record[0]):
                    break
        logliks = np.where(logliks < np.inf, logliks, -np.inf)
        return Solution(logliks, records, len(self.grid.steps), np.empty(0))

    def _step_exactly(self, belief: Belief) -> None:
        """The kernel has taken Euler's step, from the mean that it left in its first values."""
        size, terms = self.size, self._terms
        last = terms.noise.first + len(terms.noise.rows)
        begun, own, known = (
            terms.values[:size],
            terms.values[terms.slopes.first : last],
            self._transition,
        )
        if known is None or (np.abs(own - known.terms) > 1e-12 * np.abs(own)).any():
            self._transition = known = self._doubled(own.copy())
        belief.mean[:size] = begun + known.integral @ terms.values[size : 2 * size]
        moved = np.matmul(known.matrix, belief.covariance[:size], out=belief.spare[0, :size])
        np.matmul(moved[:, :size], known.matrix.T, out=belief.covariance[:size, :size])
        belief.covariance[:size, :size] += known.noise
        if size < self._extended:
            belief.covariance[:size, size:], belief.covariance[size:, :size] = (
                moved[:, size:],
                moved[:, size:].T,
            )
        if belief.factors.size:
            belief.factors[:size] = _flushed(known.matrix @ belief.factors[:size])

    def _doubled(self, own: Floats) -> _Transition:
        size, terms, unit = self.size, self._terms, np.eye(self.size)
        slopes, values, zeros = terms.slopes, terms.values, np.zeros((size, size))
        norm = np.bincount(slopes.rows, np.abs(own[: len(slopes.rows)]), 1).max()
        if not norm < 2.0**MOST_SQUARINGS:
            return _Transition(own, *[zeros + np.nan] * 3)
        doublings = math.ceil(math.log2(self._refinement * max(norm / _LARGEST_NORM, 1)))
        share, product = (
            0.5**doublings,
            bound(loops.add_product, unit, 1.0, slopes, values, unit, unit),
        )

        def times(start: Floats, factor: float, matrix: Floats) -> Floats:
            product(start, factor * share, slopes, values, matrix, found := np.empty((size, size)))
            return found

        first = zeros.copy()
        first[terms.noise.rows, terms.noise.columns] = share * own[len(slopes.rows) :]
        integral, noise = unit, first
        for n in range(_TERMS, 1, -1):
            integral, moved = times(unit, 1 / n, integral), times(zeros, 1 / n, noise)
            noise = first + moved + moved.T
        # Φ - I, so that a slow rate keeps its digits beside a fast one.
        change = times(zeros, 1, integral)
        for _ in range(doublings):
            matrix = unit + change
            noise = _flushed(noise + matrix @ noise @ matrix.T)
            integral = _flushed(integral + change @ integral / 2)
            change = _flushed(2 * change + change @ change)
        self._workspace.tally.work += 4 * (doublings + 2) * size**3 * _BLAS_WORK
        return _Transition(own, unit + change, integral, (noise + noise.T) / 2)


def _flushed(matrix: Floats) -> Floats:
    matrix[np.abs(matrix) < _NEGLIGIBLE] = 0
    return matrix


class _Writer:
    """Writes the kernels of `Terms`."""

    def __init__(self, scheme: Scheme, density: Density) -> None:
        self._scheme, self._equations, self._density = scheme, scheme.equations, density
        columns, size = self._equations.columns, self._equations.size
        self._counted = [c for c, column in enumerate(columns) if column.observation.increment]
        self._mean = Buffer("mean", size + len(self._counted))
        self._x, held = (
            self._mean.row()[:size],
            dict(zip(self._counted, self._mean.row()[size:], strict=True)),
        )
        self._baselines, self._width = [held.get(c, ZERO) for c in range(len(columns))], 1

    def terms(self) -> Terms:
        equations, x, model = self._equations, self._x, self._equations.model
        size, counted = len(x), [equations.columns[c] for c in self._counted]
        baselines = equations.baselines(x)
        # A baseline forgets its last value first, so that no rounding of that is left.
        links = [
            entry
            for i, column in enumerate(counted, size)
            for entry in [
                (i, i, -ONE),
                *((i, j, s) for _, j, s in entries([equations.baseline_gradient(column, x)])),
            ]
        ]
        opening, at_opening = self._kernel(
            "opening", x + [baselines[c] for c in self._counted], [], [links]
        )
        step = self._scheme.step(x)
        events = subtract(equations.event_slopes(x), identity(size)) if model.changes else []
        noise = [scaled(equations.length, row) for row in step.covariance]
        matrices = list(map(entries, (events, step.sensitivity, noise)))
        stepping, in_step = self._kernel("step", step.mean, step.x + step.advance, matrices)
        normals = [
            equations.as_normal(c, x, b)
            for c, b in zip(equations.columns, self._baselines, strict=True)
        ]
        firsts = [where(column.present, 1, 0) for column in equations.columns]
        firsts += [normal.residual for normal in normals] + [normal.variance for normal in normals]
        gradients = [
            scaled(normal.slope, row)
            for normal, row in zip(normals, self._gradients(), strict=True)
        ]
        targets, at_row = self._kernel("targets", [], firsts, [entries(gradients)])
        found = Buffer("values", len(firsts)).row()[len(normals) :]
        scores = [
            CellScore(self._density(column, e, v) + normal.log_jacobian, e, v)
            for column, normal, e, v in zip(
                equations.columns, normals, found, found[len(normals) :], strict=False
            )
        ]
        record = row_record(equations, x, x, self._baselines, scores)
        return Terms(
            opening=opening * bool(counted),
            step=stepping,
            targets=targets,
            score=self._add("score", Buffer("record", len(record)).store(record)),
            baselines=at_opening[0],
            events=in_step[0],
            slopes=in_step[1],
            noise=in_step[2],
            gradients=at_row[0],
            values=np.zeros(self._width),
            is_first_order=self._scheme.is_first_order,
            nonnegative=np.flatnonzero([state in model.nonnegative for state in model.states]),
        )

    def _gradients(self) -> Iterator[Vector]:
        for c, (column, baseline) in enumerate(
            zip(self._equations.columns, self._baselines, strict=True)
        ):
            *slopes, by_baseline = self._equations.gradient(column, self._x, baseline)
            yield slopes + [by_baseline if c == other else ZERO for other in self._counted]

    def _kernel(
        self, name: str, mean: Vector, firsts: Vector, matrices: list[list[tuple[int, int, Expr]]]
    ) -> tuple[int, list[Entries]]:
        values, places = list(firsts), []
        for matrix in matrices:
            rows, columns = (
                np.array([entry[k] for entry in matrix], dtype=np.int64) for k in (0, 1)
            )
            places.append(Entries(rows, columns, len(values)))
            values += [entry[2] for entry in matrix]
        self._width = max(self._width, len(values))
        return self._add(
            name, self._mean.store(mean) + Buffer("values", len(values)).store(values)
        ), places

    def _add(self, name: str, stores: list[Store]) -> int:
        routine = Routine(LoopBuffers._fields, lanes=1, final_stores=stores)
        return self._scheme.kernel(f"loop {name}", lambda: routine).address
