"""What the ODE engine and the Kalman filter share: each runs the solver, a set in each lane."""

import math
from abc import abstractmethod
from typing import ClassVar, NamedTuple

import numpy as np

from psml_core.arrays import Floats, Integers
from psml_core.codegen.expr import ZERO, Expr, is_finite, minimum, total, where
from psml_core.codegen.matrix import Vector
from psml_core.engines.base import (
    LARGEST,
    PATHS_LOST,
    RELATIVE_MEAN,
    REPORT_COLUMNS,
    BySeries,
    Engine,
    Inspection,
    Predictions,
)
from psml_core.kernels.equations import Equations
from psml_core.kernels.noise import Seed
from psml_core.kernels.solver.flow import Flow, Law
from psml_core.kernels.solver.solver import Solution, Solver, known_starts
from psml_core.kernels.workspace import Sampling, Workspace
from psml_core.problem.grid import Grid

# A noise this small beside its value is lost in rounding, which an optimiser would exploit.
_LEAST_NOISE = 1e-11
# Lanes take the same steps, so each one's kinks shorten the steps of all. Streams that need not be
# compared are then solved in groups of so many lanes, or the cost would grow with their square.
_LANES_WITH_KINKS = 16
# A batch holds about so many states and parameters, each in several arrays.
_BATCH_VALUES, _FEWEST_CASES = 2**22, 16
# A larger change of the first case's log-likelihood is not the steps' usual error.
_STEPS_EFFECT = 0.01


class CellScore(NamedTuple):
    """One column at a gap's end: its log-likelihood, its residual and that one's variance."""

    loglik: Expr
    residual: Expr
    variance: Expr


class SolvedEngine(Engine):
    has_covariance: ClassVar[bool]

    def __init__(
        self, workspace: Workspace, sampling: Sampling, seed: Seed, reused: bool = True
    ) -> None:
        super().__init__(workspace, sampling, seed)
        self._series, self._size = np.arange(self.data.timeline.count), len(self.data.model.states)
        self.grid = self._prepare()

    def _prepare(self) -> Grid:
        """Make ready what `_solution` needs, and return its grid."""
        design, sampling = self.workspace.design, self.sampling
        self._flow = flow = Flow.of(
            design, design.for_solver, sampling.stepping, self.has_covariance
        )
        if "row" not in flow.kernels:
            scores, law = self._observe(flow)
            record = row_record(flow.equations, flow.x, flow.states, flow.baselines, scores)
            flow.add_row(record[0], law, record)
        self._solver = Solver(self.workspace, flow, sampling.stepping, sampling.is_rough)
        return self._solver.grid

    def _solution(self, series: Integers, thetas: Floats, keeps_records: bool) -> Solution:
        return self._solver.solve(series, thetas, self._starts(series, thetas), keeps_records)

    @abstractmethod
    def _observe(self, flow: Flow) -> tuple[list[CellScore], Law]:
        """Return each column's score, and the law of the states given them all."""

    def _starts(self, series: Integers, thetas: Floats) -> Floats:
        return known_starts(self.data, series, thetas)

    @classmethod
    def for_series(cls, workspace: Workspace, sampling: Sampling, seed: Seed) -> BySeries:
        return cls(workspace, sampling, seed)

    def by_series(self, series: Integers, thetas: Floats, seed: Seed) -> Floats:
        _, streams, cases, size = thetas.shape
        together = max(_LANES_WITH_KINKS // cases, 1) if self.traits.has_kinks else streams
        found = []
        for first in range(0, streams, together):
            lanes = thetas[:, first : first + together].reshape(len(series), -1, size)
            found.append(self._in_batches(series, lanes))
        return np.hstack(found).reshape(thetas.shape[:-1])

    def logliks(self, thetas: Floats) -> Floats:
        self.tally.evaluations += len(thetas)
        cases = np.broadcast_to(thetas, (len(self._series), *thetas.shape))
        return np.asarray(self._in_batches(self._series, cases).sum(axis=0))

    def _in_batches(self, series: Integers, thetas: Floats) -> Floats:
        """Return the shape (series, cases), from as many cases at a time as memory allows.

        Batches take other steps, which would spoil differences. So each holds the first case too,
        and what that changes by is taken off.
        """
        each = self._size * (self._size if self.data.initial.laws else 1) + thetas.shape[2]
        most = max(_BATCH_VALUES // (len(series) * each), _FEWEST_CASES)
        found = [self._solution(series, thetas[:, :most], False).logliks]
        for first in range(most, thetas.shape[1], most - 1):
            batch = np.hstack([thetas[:, :1], thetas[:, first : first + most - 1]])
            own = self._solution(series, batch, False).logliks
            shift = np.nan_to_num(own[:, :1] - found[0][:, :1], posinf=0, neginf=0)
            found.append(own[:, 1:] - shift * (np.abs(shift) < _STEPS_EFFECT))
        return np.hstack(found)

    def predictions(self, thetas: Floats) -> Predictions:
        found, size = self._solve(thetas, keeps_records=True), self._size
        middle, shape = 1 + size + len(self.workspace.design.equations.columns), (-1, len(thetas))
        residuals, variances = found.records[:, 1 + size : middle], found.records[:, middle:]
        return Predictions(
            found.logliks.sum(axis=0), residuals.reshape(shape), variances.reshape(shape)
        )

    def inspect(self, theta: Floats) -> Inspection:
        found = self._solve(theta[None], keeps_records=True)
        logliks, states = found.records[:, 0, 0], found.records[:, 1 : 1 + self._size, 0]
        by_gap = np.zeros((len(logliks), len(REPORT_COLUMNS)))
        by_gap[:, LARGEST] = np.where(logliks < np.inf, logliks, -np.inf)
        by_gap[:, RELATIVE_MEAN] = 1
        by_gap[:, PATHS_LOST] = np.isnan(logliks)
        last = np.append(np.flatnonzero(~np.isfinite(logliks)), -1)[0]
        return Inspection(
            float(found.logliks.sum()), by_gap, states[last, None], self.grid, found.steps
        )

    def _solve(self, thetas: Floats, keeps_records: bool) -> Solution:
        self.tally.evaluations += len(thetas)
        cases = np.broadcast_to(thetas, (len(self._series), *thetas.shape))
        return self._solution(self._series, cases, keeps_records)


def row_record(
    equations: Equations, x: Vector, states: Vector, baselines: Vector, scores: list[CellScore]
) -> Vector:
    """Return a gap's log-likelihood, the `states`, the residuals and their variances."""
    loglik, residuals, variances = ZERO, [], []
    for column, baseline, score in zip(equations.columns, baselines, scores, strict=True):
        own = score.loglik
        if not column.observation.direct:
            error = equations.as_normal(column, x, baseline)
            least = _LEAST_NOISE * column.value * error.slope
            is_lost = where(column.is_measured, error.variance, math.inf) < least * least
            own = where(is_lost, minimum(own, -math.inf), own)
        loglik += where(column.present, own, 0)
        # A value past a limit says nothing once the prediction is past it too.
        informs = where(column.present, where(column.side * score.residual < 0, 0, 1), 0) > 0
        residuals.append(where(informs, score.residual, 0))
        variances.append(where(informs, score.variance, 1))
    return [where(is_finite(total(x)), loglik, math.nan), *states, *residuals, *variances]
