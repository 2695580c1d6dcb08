"""The log-likelihood with fresh random numbers, and how the paths fared.

The value that an optimiser reached is optimistic, so a fit ends with this stage too.
"""

from collections.abc import Iterator

import numpy as np

from psml_core.arrays import Floats
from psml_core.errors import InputError
from psml_core.inference.accuracy import log_mean_exp
from psml_core.inference.settings import is_fitted
from psml_core.inference.workspace import Workspace
from psml_core.inference.zero import explain_zero, require_positive
from psml_core.result import Diagnostics, Notice
from psml_core.stage import Output
from psml_core.stages.base import Findings, Step

DEFAULT_REPEATS = 8
_COLLAPSED_BELOW = 5.0
_NOISY_ABOVE = 1.0
_BOUNDARY_ABOVE = 0.05
_LOST_ABOVE = 0.01


class Repeats(Step):
    name = "repeats"

    def units(self) -> int:
        return self.job.repeats or DEFAULT_REPEATS

    def check_start(self, findings: Findings, workspace: Workspace) -> None:
        likelihood = workspace.likelihood(findings.sampling, self.seed(0), reused=False)
        require_positive(likelihood, self.problem.start)

    def run(self, findings: Findings, index: int, workspace: Workspace) -> Output:
        likelihood = workspace.likelihood(findings.sampling, self.seed(index), reused=False)
        loglik = likelihood.at(np.array(findings.estimate.theta))
        if loglik == -np.inf:
            return {"loglik": None, "reason": explain_zero(likelihood)}
        squares, paths, grid = (
            likelihood.by_gap("cv") ** 2,
            findings.sampling.paths,
            likelihood.grid,
        )
        return {
            "loglik": loglik,
            "mean_square": float(squares.mean()),
            "largest_square": float(squares.max()),
            "worst_row": int(grid.ends[squares.argmax()]),
            "outside": float(likelihood.by_gap("steps_outside").sum() / (paths * len(grid.steps))),
            "lost": float(likelihood.by_gap("paths_lost").mean() / paths),
        }

    def collect(self, findings: Findings, outputs: list[Output]) -> None:
        positive = [output for output in outputs if output["loglik"] is not None]
        if self.job.kind == "loglik":
            findings.result["logliks"] = [output["loglik"] for output in outputs]
        if len(positive) < len(outputs):
            reason = next(output["reason"] for output in outputs if output["loglik"] is None)
            if not positive and not is_fitted(self.job, self.problem):
                raise InputError(f"the likelihood is zero at the starting values{reason}")
            findings.warnings.append(
                Notice(
                    code="zero_likelihood",
                    message=f"The likelihood was zero in {len(outputs) - len(positive)} of "
                    f"{len(outputs)} repeats with fresh random numbers{reason}",
                )
            )
        if not positive:
            return
        values = np.array([-np.inf if out["loglik"] is None else out["loglik"] for out in outputs])
        loglik, error = log_mean_exp(values)
        paths = findings.sampling.paths

        def mean(key: str) -> float:
            return float(np.mean([output[key] for output in positive]))

        diagnostics = Diagnostics(
            effective_sample_size=paths / (1 + mean("mean_square")),
            smallest_effective_sample_size=max(paths / (1 + mean("largest_square")), 1.0),
            boundary_fraction=mean("outside"),
            lost_fraction=mean("lost"),
        )
        findings.result |= {
            "loglik": loglik,
            "loglik_se": error if np.isfinite(error) else None,
            "diagnostics": diagnostics.model_dump(),
        }
        worst_row = int(np.bincount([output["worst_row"] for output in positive]).argmax())
        findings.warnings += self._warnings(diagnostics, values, paths, worst_row)

    def _warnings(
        self, diagnostics: Diagnostics, values: Floats, paths: int, worst_row: int
    ) -> Iterator[Notice]:
        timeline, finite = self.problem.timeline, values[values > -np.inf]
        auto = self.job.method.name == "auto"
        remedy = "Use more paths" + ("" if auto else ', or the method "auto"')
        if diagnostics.smallest_effective_sample_size < min(_COLLAPSED_BELOW, paths / 3):
            yield Notice(
                code="collapsed_weights",
                message=f"Only about {diagnostics.smallest_effective_sample_size:.1f} of {paths} "
                f"paths count at {timeline.when(worst_row)}{timeline.within(worst_row)}, so the "
                f"log-likelihood may be far too low. {remedy}, and check that row for an outlier.",
            )
        with np.errstate(over="ignore"):
            spread = finite.std(ddof=1) if len(finite) > 1 else 0.0
        if spread > _NOISY_ABOVE:
            yield Notice(
                code="noisy_loglik",
                message=f"The log-likelihood varies by {spread:.3g} (sd) with the random numbers, "
                f"so it is probably too low, by more than its stated error. {remedy}.",
            )
        if diagnostics.boundary_fraction > _BOUNDARY_ABOVE:
            yield Notice(
                code="boundary",
                message=f"In {diagnostics.boundary_fraction:.0%} of steps a nonnegative state was "
                "below zero and counted as zero. A diffusion describes very small counts only "
                "roughly; check that more substeps do not change the answer.",
            )
        if diagnostics.lost_fraction > _LOST_ABOVE:
            yield Notice(
                code="paths_lost",
                message=f"{diagnostics.lost_fraction:.0%} of paths blew up or left the model's "
                "domain, and got no weight. Use more substeps, or list states under nonnegative.",
            )
