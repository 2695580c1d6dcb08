"""What the ODE engine and the Kalman filter share: each runs the solver, a set in each lane."""

import math
from abc import abstractmethod
from typing import ClassVar, NamedTuple

import numpy as np

from psml_core.arrays import Floats, Integers
from psml_core.codegen.expr import ZERO, Expr, is_finite, minimum, total, where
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
from psml_core.kernels.noise import Seed
from psml_core.kernels.solver.flow import Flow, Law
from psml_core.kernels.solver.solver import Solution, Solver, known_starts
from psml_core.kernels.workspace import Sampling, Workspace

# A noise this small beside its value is lost in rounding, which an optimiser would exploit.
_LEAST_NOISE = 1e-11
# Lanes take the same steps, so each one's kinks shorten the steps of all. Streams that need not be
# compared are then solved in groups of so many lanes, or the cost would grow with their square.
_LANES_WITH_KINKS = 16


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
        design = workspace.design
        self._flow = flow = Flow.of(
            design, design.for_solver, sampling.stepping, self.has_covariance
        )
        if "row" not in flow.kernels:
            self._write_row(flow)
        self._solver = Solver(workspace, flow, sampling.stepping, sampling.is_rough)
        self.grid, self._series = self._solver.grid, np.arange(self.data.timeline.count)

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
            found.append(
                self._solver.solve(series, lanes, self._starts(series, lanes), False).logliks
            )
        return np.hstack(found).reshape(thetas.shape[:-1])

    def logliks(self, thetas: Floats) -> Floats:
        return np.asarray(self._solve(thetas, keeps_records=False).logliks.sum(axis=0))

    def predictions(self, thetas: Floats) -> Predictions:
        found, size = self._solve(thetas, keeps_records=True), len(self._flow.x)
        middle, shape = 1 + size + len(self._flow.equations.columns), (-1, len(thetas))
        residuals, variances = found.records[:, 1 + size : middle], found.records[:, middle:]
        return Predictions(
            found.logliks.sum(axis=0), residuals.reshape(shape), variances.reshape(shape)
        )

    def inspect(self, theta: Floats) -> Inspection:
        found = self._solve(theta[None], keeps_records=True)
        logliks, states = found.records[:, 0, 0], found.records[:, 1 : 1 + len(self._flow.x), 0]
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
        return self._solver.solve(
            self._series, cases, self._starts(self._series, cases), keeps_records
        )

    def _write_row(self, flow: Flow) -> None:
        """The record is the gap's log-likelihood, the states, the residuals and their variances."""
        scores, law = self._observe(flow)
        loglik, residuals, variances = ZERO, [], []
        for column, baseline, score in zip(
            flow.equations.columns, flow.baselines, scores, strict=True
        ):
            own = score.loglik
            if not column.observation.direct:
                error = flow.equations.as_normal(column, flow.x, baseline)
                least = _LEAST_NOISE * column.value * error.slope
                is_lost = where(column.is_measured, error.variance, math.inf) < least * least
                own = where(is_lost, minimum(own, -math.inf), own)
            loglik += where(column.present, own, 0)
            # A value past a limit says nothing once the prediction is past it too.
            informs = where(column.present, where(column.side * score.residual < 0, 0, 1), 0) > 0
            residuals.append(where(informs, score.residual, 0))
            variances.append(where(informs, score.variance, 1))
        loglik = where(is_finite(total(flow.x)), loglik, math.nan)
        flow.add_row(loglik, law, [loglik, *flow.states, *residuals, *variances])
