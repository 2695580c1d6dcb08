"""Fit with a named sampler: one unit for each λ, or one for all of Algorithm 1."""

from dataclasses import replace
from functools import partial

from psml_core.inference.estimate import Estimate
from psml_core.inference.fitting import Fitter
from psml_core.inference.penalty import best_of, search_penalty
from psml_core.inference.settings import PENALIZED, penalties_of
from psml_core.inference.workspace import Workspace
from psml_core.job import SearchSpec
from psml_core.result import LambdaPoint, Notice
from psml_core.stage import Output
from psml_core.stages.base import Findings, Step


class Fit(Step):
    name = "fit"

    def units(self) -> int:
        return len(penalties_of(self.job.method) or [None])

    def check_start(self, findings: Findings, workspace: Workspace) -> None:
        self._fitter(findings, workspace).check_start(self.problem.start)

    def _fitter(self, findings: Findings, workspace: Workspace) -> Fitter:
        return Fitter(workspace, self.job.method, findings.sampling, self.seed())

    def run(self, findings: Findings, index: int, workspace: Workspace) -> Output:
        fitter, penalties = self._fitter(findings, workspace), penalties_of(self.job.method)
        fitter.check_start(self.problem.start)
        fit = partial(fitter.fit, self.problem.start)
        if penalties is None:
            chosen, tried = search_penalty(fit, self.job.method.search or SearchSpec())
        else:
            tried = [chosen := fit(penalties[index])]
        return {"chosen": chosen.model_dump(), "tried": [one.model_dump() for one in tried]}

    def collect(self, findings: Findings, outputs: list[Output]) -> None:
        chosen = findings.estimate = best_of([Estimate(**out["chosen"]) for out in outputs])
        findings.sampling = replace(findings.sampling, rho=chosen.rho)
        if self.job.method.name not in PENALIZED:
            return
        tried = [Estimate(**one) for output in outputs for one in output["tried"]]
        findings.result |= {
            "lambda": chosen.penalty,
            "prediction_error": chosen.prediction_error,
            "lambda_path": [self._point(e) for e in sorted(tried, key=lambda e: e.penalty)],
        }
        if chosen.prediction_error is None:
            findings.warnings.append(
                Notice(
                    code="prediction_failed",
                    message="Simulations from the fitted model blew up, so there is no prediction "
                    "error to choose lambda by. Use more substeps, or bound the parameters.",
                )
            )

    def _point(self, estimate: Estimate) -> Output:
        point = LambdaPoint(
            penalty=estimate.penalty,
            estimates=self.problem.estimates(estimate.theta),
            rho=estimate.rho,
            prediction_error=estimate.prediction_error,
            converged=estimate.converged,
        )
        return point.model_dump()
