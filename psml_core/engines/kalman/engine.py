"""The Kalman filter's likelihood, by the prediction error decomposition (Harvey 1989, section 3.4).

`kernels.solver` carries the states' mean m and covariance P to a row. Each value y there, with the
slopes h of its mean and the variance R of its error, then gives

    e = y - mean(m),   v = hᵀ P h + R,   log-likelihood += -(e²/v + log 2πv) / 2,
    m += P h e / v,    P -= P h hᵀ P / v.

The part of P that comes from a random start is held as factors, which are updated by Potter's
square root formula. So the start may be as vague as one likes.

For any model that is not linear with normal errors this is the extended filter. It takes every law
as normal, so it can be far off where counts are small or the dynamics bend sharply.
"""

from functools import cached_property

from psml_core.arrays import Floats, Integers
from psml_core.codegen.expr import ZERO, Expr, log, maximum, sqrt, where
from psml_core.codegen.matrix import (
    Matrix,
    Vector,
    dot,
    plus,
    product,
    scaled,
    subtract,
    times,
    transpose,
)
from psml_core.engines.base import MANY_COLUMNS, Offer, Request, Traits
from psml_core.engines.kalman.large import LargeFilter
from psml_core.engines.kalman.loops import LEAST_KEPT
from psml_core.engines.kalman.smoother import LargeSmoother, SmallSmoother
from psml_core.engines.solved import CellScore, SolvedEngine
from psml_core.engines.states import StateSource
from psml_core.expressions.laws import LOG_ROOT_TWO_PI
from psml_core.job.spec import KALMAN
from psml_core.kernels.design import Design
from psml_core.kernels.equations import Column
from psml_core.kernels.noise import Seed
from psml_core.kernels.random_starts import is_linear_and_normal
from psml_core.kernels.solver.flow import Flow, Law, has_constant_rates, method_for
from psml_core.kernels.solver.solver import Solution
from psml_core.kernels.workspace import Sampling, Workspace
from psml_core.model.measurement.direct import Exact
from psml_core.problem.grid import ADAPTIVE, Grid, Stepping
from psml_core.problem.problem import Problem
from psml_core.results import catalogue
from psml_core.results.catalogue import Notice
from psml_core.results.fields import SchemeName

# Factors fade as the start is forgotten. They end here, since subnormal numbers are slow.
_FORGOTTEN = 1e-140
_FIRST_SUBSTEPS = 4


class Kalman(SolvedEngine):
    title, names, has_covariance = KALMAN, [KALMAN], True
    _large: LargeFilter | None = None

    @classmethod
    def offer(cls, request: Request) -> Offer:
        problem, stepping = request.workspace.data, request.sampling.stepping
        if not stepping.is_euler and (
            has_constant_rates(problem, True) or not _is_large(problem, ADAPTIVE)
        ):
            stepping = ADAPTIVE
        elif stepping.adapts:
            stepping = Stepping(_FIRST_SUBSTEPS, doublings=0)
        sampling = Sampling(KALMAN, 1, stepping, resample=False)
        if request.method.name == KALMAN:
            return Offer(sampling, "the job names it")
        if not is_linear_and_normal(problem):
            return Offer(None)
        return Offer(
            sampling, "the model is linear with normal errors, so the Kalman filter is exact"
        )

    @classmethod
    def obstacle(cls, problem: Problem) -> str | None:
        """Say why it cannot serve a job that names it."""
        if (problem.sides != 0).any():
            return "it cannot take a value that is past a limit of detection"
        if problem.model.has_random_events:
            return "it cannot take an event that holds a draw"
        return None

    @classmethod
    def traits_of(cls, design: Design, sampling: Sampling) -> Traits:
        model = design.problem.model
        return Traits(
            has_kinks=model.switches_on_states,
            is_quick=not _is_large(design.problem, sampling.stepping),
            gives_residuals=True,
            needs_grid=not sampling.stepping.adapts,
        )

    @classmethod
    def scheme(cls, problem: Problem, stepping: Stepping) -> SchemeName:
        return "linearized" if stepping.adapts else super().scheme(problem, stepping)

    @classmethod
    def caveats(cls, workspace: Workspace, sampling: Sampling, theta: Floats) -> list[Notice]:
        return [] if is_linear_and_normal(workspace.data) else [catalogue.EXTENDED_KALMAN()]

    @classmethod
    def exact_states(
        cls, workspace: Workspace, fitted: Sampling, wanted: Sampling, theta: Floats, seed: Seed
    ) -> StateSource | None:
        """The extended filter's laws are only roughly right, so there paths find them.

        But no paths agree with many columns at once, which is why a job would ask for this filter.
        """
        problem = workspace.data
        is_crowded = problem.has_many_states and len(problem.observations) >= MANY_COLUMNS
        if not (is_linear_and_normal(problem) or (is_crowded and not problem.model.jumps)):
            return None
        engine = cls(workspace, fitted, seed)
        found = (
            LargeSmoother(workspace.data, engine._large, wanted.paths, seed)
            if engine._large
            else SmallSmoother(workspace.data, engine._solver, engine._starts, wanted.paths, seed)
        )
        return found if found.serves(theta) else None

    def _prepare(self) -> Grid:
        if not _is_large(self.data, self.sampling.stepping):
            return super()._prepare()
        self._large = LargeFilter(self.workspace, self.sampling.stepping, _log_density)
        return self._large.grid

    def _solution(self, series: Integers, thetas: Floats, keeps_records: bool) -> Solution:
        solve = self._large.solve if self._large else super()._solution
        return solve(series, thetas, keeps_records)

    @cached_property
    def _first_values(self) -> Floats:
        return self.data.exact_states(self.data.timeline.firsts)

    def _starts(self, series: Integers, thetas: Floats) -> Floats:
        """A start that is not normal is linearised at its median."""
        problem, cases = self.data, thetas.shape[1]
        if not problem.initial.laws:
            return super()._starts(series, thetas)
        named = {p.name: thetas[:, :, i] for i, p in enumerate(problem.parameters)}
        known = self._first_values[series].repeat(cases, axis=0)
        law, log_density = problem.initial.law_for_cases(named, series, cases).given(known)
        starts = self._flow.lanes_for(log_density, law.medians, law.linearised_covariance)
        return starts.reshape(len(series), cases, -1)

    def _observe(self, flow: Flow) -> tuple[list[CellScore], Law]:
        shift, covariance, factors = [ZERO] * flow.extended, flow.covariance, flow.factors
        equations, scores = flow.equations, []
        for c, (column, baseline) in enumerate(zip(equations.columns, flow.baselines, strict=True)):
            normal = equations.as_normal(column, flow.x, baseline)
            slopes = [where(column.present, normal.slope * x, 0) for x in flow.gradient(c)]
            link, residual = times(covariance, slopes), normal.residual - dot(slopes, shift)
            own, loads = dot(slopes, link) + normal.variance, times(factors, slopes)
            variance = own + dot(loads, loads)
            loglik = _log_density(column, residual, variance) + normal.log_jacobian
            scores.append(CellScore(loglik, residual, variance))
            is_used, is_noisy = (where(column.present, x, 0) > 0 for x in (variance, own))
            move = where(is_used, residual / variance, 0)
            shift = plus(shift, scaled(move, _combined(factors, loads, link)))
            gain = scaled(where(is_noisy, 1 / own, 0), link)
            covariance = subtract(covariance, [scaled(entry, link) for entry in gain])
            # Joseph's form. This is zero but for rounding, which a very wide start makes large.
            error = where(is_noisy, normal.variance, 0)
            slip = plus(times(covariance, slopes), scaled(-error, gain))
            covariance = subtract(covariance, [scaled(entry, gain) for entry in slip])
            share = where(is_used, 1 / (variance + sqrt(variance * maximum(own, 0))), 0)
            factors = _potter_update(factors, loads, gain, share)
        model, mean = equations.model, plus(flow.mean, shift)
        for i, state in enumerate(model.states):
            if state in model.nonnegative:
                mean[i] = maximum(mean[i], LEAST_KEPT * flow.mean[i])
        return scores, (mean, covariance, factors)


def _is_large(problem: Problem, stepping: Stepping) -> bool:
    is_laid = not (stepping.is_euler or stepping.adapts)
    return is_laid or method_for(problem, stepping, has_covariance=True) is None


def _combined(factors: Matrix, loads: Vector, rest: Vector) -> Vector:
    """Return rest + F a."""
    return plus(rest, times(transpose(factors), loads)) if factors else rest


def _potter_update(factors: Matrix, loads: Vector, gain: Vector, share: Expr) -> Matrix:
    """Return (F - gain aᵀ)(I - share a aᵀ), for the `loads` a = Fᵀ h."""
    factors = subtract(factors, [scaled(load, gain) for load in loads])
    along = _combined(factors, scaled(share, loads), [ZERO] * len(gain))
    factors = subtract(factors, [scaled(load, along) for load in loads])
    return [[where(abs(x) < _FORGOTTEN, 0, x) for x in factor] for factor in factors]


def _log_density(column: Column, residual: Expr, variance: Expr) -> Expr:
    if isinstance(error := column.observation.error, Exact):  # It knows a state with no noise left.
        reciprocal = where(variance > 0, 1 / sqrt(variance), 0)
        exponent, factors, _ = error.condition(column, residual, reciprocal, ZERO)
        return exponent + log(product(factors))
    return -0.5 * (residual * residual / variance + log(variance)) - LOG_ROOT_TWO_PI
