"""Fit with a named sampler: one unit for each λ, or one for all of Algorithm 1."""

from collections.abc import Iterable
from dataclasses import replace
from functools import partial

from psml_core.inference.estimate import Estimate
from psml_core.inference.penalized import Fitter
from psml_core.inference.penalty import TYPICAL_SEARCH_FITS, best_of, search_penalty
from psml_core.inference.settings import penalties_of, sampler_of
from psml_core.job.spec import SearchSpec
from psml_core.kernels.workspace import Sampling, Workspace
from psml_core.plan.stages.base import AtEstimate, Findings, Stage
from psml_core.plan.units import Unit
from psml_core.results import catalogue
from psml_core.results.fields import LambdaPoint


class Tried(Unit):
    chosen: Estimate
    tried: list[Estimate]


class Fitted(Findings):
    sampling: Sampling
    estimate: Estimate
    penalty: float | None = None
    prediction_error: float | None = None
    lambda_path: list[LambdaPoint] | None = None


class Fit(Stage[AtEstimate, Tried, Fitted]):
    name = "fit"

    def units(self) -> int:
        return len(penalties_of(self.job.method) or [None])

    def fits(self) -> float:
        return len(penalties_of(self.job.method) or ()) or TYPICAL_SEARCH_FITS

    def check_start(self, given: AtEstimate, workspace: Workspace) -> None:
        self._fitter(given, workspace).check_start(self.problem.start)

    def _fitter(self, given: AtEstimate, workspace: Workspace) -> Fitter:
        return Fitter(workspace, self.job.method, given.sampling, self.seed())

    def run(self, given: AtEstimate, index: int, workspace: Workspace) -> Tried:
        fitter, penalties = self._fitter(given, workspace), penalties_of(self.job.method)
        fitter.check_start(self.problem.start)
        fit = partial(fitter.fit, self.problem.start)
        if penalties is None:
            chosen, tried = search_penalty(fit, self.job.method.search or SearchSpec())
        else:
            tried = [chosen := fit(penalties[index])]
        return Tried(chosen=chosen, tried=tried)

    def collect(self, given: AtEstimate, units: Iterable[Tried]) -> Fitted:
        units = list(units)
        chosen = best_of([unit.chosen for unit in units])
        sampling = replace(given.sampling, rho=chosen.rho)
        if not sampler_of(self.job.method).is_penalized:
            return Fitted(sampling=sampling, estimate=chosen)
        tried = sorted((one for unit in units for one in unit.tried), key=lambda e: e.penalty)
        return Fitted(
            sampling=sampling,
            estimate=chosen,
            penalty=chosen.penalty,
            prediction_error=chosen.prediction_error,
            lambda_path=[self._point(estimate) for estimate in tried],
            warnings=[catalogue.PREDICTION_FAILED()] if chosen.prediction_error is None else [],
        )

    def _point(self, estimate: Estimate) -> LambdaPoint:
        return LambdaPoint(
            penalty=estimate.penalty,
            estimates=self.problem.estimates(estimate.theta),
            rho=estimate.rho,
            prediction_error=estimate.prediction_error,
            converged=estimate.converged,
        )
