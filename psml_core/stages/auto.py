"""The stages of `auto`: several starts, then the choice of sampler, J and M."""

from dataclasses import replace

import numpy as np

from psml_core.auto.climb import Peak, averaged, climb
from psml_core.auto.pilot import choose_sampler
from psml_core.auto.starts import ROUGH_PATHS, Summit, affordable_starts, explore, foothold
from psml_core.auto.tuning import (
    ESTIMATE_GOAL,
    FEWEST_PATHS,
    LOGLIK_GOAL,
    budget_of,
    shortfalls,
    tune,
)
from psml_core.inference.accuracy import Accuracy, estimate_accuracy, loglik_accuracy
from psml_core.inference.estimate import Estimate, ZeroLikelihoodError
from psml_core.inference.settings import given_stepping, is_fitted, sampling_of
from psml_core.inference.workspace import Workspace
from psml_core.likelihood.filter import Sampling
from psml_core.problem.singularity import collapsed_column
from psml_core.result import Notice
from psml_core.stage import Output
from psml_core.stages.base import Findings, Step, raise_failure

# Log-likelihoods this close belong to the same optimum; this close, to a rival.
_SAME, _RIVAL = 1.0, 2.0
# A rival with a parameter more than this many standard errors away is another optimum.
_APART = 5.0
# A rival that shorter steps leave this far behind was made by the long ones.
_ARTEFACT = 10.0


class Starts(Step):
    name = "starts"
    tolerates_failures = True

    def units(self) -> int:
        steps, _ = self.route.step_counts(sampling_of(self.job, self.problem).stepping)
        return affordable_starts(self.problem, steps, budget_of(self.job.method))

    def run(self, findings: Findings, index: int, workspace: Workspace) -> Output:
        return explore(workspace, *self._from(findings, index)).model_dump()

    def check_start(self, findings: Findings, workspace: Workspace) -> None:
        errors = []
        for index in range(self.units()):
            try:
                foothold(workspace, *self._from(findings, index))
                return
            except ZeroLikelihoodError as error:
                errors.append(error)
        raise errors[0]

    def _from(
        self, findings: Findings, index: int
    ) -> tuple[Sampling, bool, bool, np.random.SeedSequence]:
        rough = replace(findings.sampling, paths=ROUGH_PATHS)
        return rough, given_stepping(self.job.method) is None, index > 0, self.seed(index)

    def collect(self, findings: Findings, outputs: list[Output]) -> None:
        for output in outputs:
            if not output.get("bad_start"):
                raise_failure(output)
        summits = [Summit.model_validate(out) for out in outputs if "failure" not in out]
        if not summits:
            raise_failure(outputs[0])
        proper = [s for s in summits if not collapsed_column(self.problem, s.theta)]
        summits = proper or summits
        best = max(summits, key=lambda summit: summit.loglik - summit.loglik_se)
        rivals = [s for s in summits if s.loglik > best.loglik - _RIVAL]
        lowest = max(s.finer for s in rivals) - _ARTEFACT - 3 * best.loglik_se
        rivals = [s for s in rivals if s.finer >= lowest]
        best = max(rivals, key=lambda summit: summit.loglik - summit.loglik_se)
        findings.estimate = Estimate(theta=best.theta)
        findings.sampling = best.sampling
        findings.rivals = [s.theta for s in rivals]
        margin = _SAME + 3 * best.loglik_se
        if sum(s.loglik + 3 * s.loglik_se > best.loglik - margin for s in summits) == 1:
            found = f"Only one of {len(outputs)} starts reached this optimum"
            if len(outputs) == 1:
                found = "The budget allowed for one start only"
            findings.warnings.append(
                Notice(
                    code="lone_optimum",
                    message=f"{found}, so a higher one may exist. Run again from these estimates "
                    "and from other starting values, and compare the log-likelihoods.",
                )
            )


class Tuning(Step):
    name = "tuning"

    def units(self) -> int:
        return 1

    def check_start(self, findings: Findings, workspace: Workspace) -> None:
        self._foothold(findings, workspace)

    def _foothold(self, findings: Findings, workspace: Workspace) -> Sampling:
        rough = replace(findings.sampling, paths=ROUGH_PATHS)
        may_refine = given_stepping(self.job.method) is None
        return foothold(workspace, rough, may_refine, False, self.seed(0))[1]

    def run(self, findings: Findings, index: int, workspace: Workspace) -> Output:
        method, fitting = self.job.method, is_fitted(self.job, self.problem)
        theta = np.array(findings.estimate.theta)
        sampling = findings.sampling if fitting else self._foothold(findings, workspace)
        found = findings.model_copy(deep=True)
        peaks: list[Peak] = []

        def pilot(trying: Sampling) -> Sampling:
            latest = peaks[-1].theta if peaks else theta
            return choose_sampler(workspace, trying, latest, self.seed(1, len(peaks)))

        def attempt(trying: Sampling, number: int) -> Accuracy:
            seed = self.seed(3, number)
            if not fitting:
                return loglik_accuracy(workspace, trying, theta, seed)
            start, bend = (peaks[-1].theta, peaks[-1].curvature) if peaks else (theta, None)
            limit, close = method.max_evaluations, bool(peaks) and peaks[-1].converged
            peak = climb(workspace, trying, start, bend, self.seed(2), limit, close)
            accuracy, axes = estimate_accuracy(workspace, trying, peak.theta, peak.curvature, seed)
            peak, accuracy = averaged(self.space, peak, accuracy, axes)
            peaks.append(peak)
            found.scatter = accuracy.scatter(axes)
            return accuracy

        goal = ESTIMATE_GOAL if fitting else LOGLIK_GOAL
        budget = max(budget_of(method) - findings.work, budget_of(method) / 2)
        if fitting and collapsed_column(self.problem, findings.estimate.theta):
            budget = 0  # No J or M makes an estimate of that point.
        first = replace(pilot(sampling), paths=method.paths or FEWEST_PATHS)
        sampling, accuracy = tune(workspace, method, first, budget, goal, attempt, pilot)
        found.sampling, found.warnings = sampling, list(shortfalls(method, accuracy, goal))
        found.estimate = Estimate(theta=theta.tolist())
        if fitting:
            peak = peaks[-1]
            update = {"theta": peak.theta.tolist(), "converged": peak.converged}
            found.estimate = found.estimate.model_copy(update=update)
            found.curvature = peak.curvature.tolist()
            found.warnings += self._other_optima(findings.rivals, peak)
        found.method = accuracy.reported()
        return {"findings": found.model_dump()}

    def collect(self, findings: Findings, outputs: list[Output]) -> None:
        found = Findings.model_validate(outputs[0]["findings"])
        findings.sampling, findings.estimate = found.sampling, found.estimate
        findings.curvature, findings.method = found.curvature, found.method
        findings.scatter = found.scatter
        findings.warnings += found.warnings

    def _other_optima(self, rivals: list[list[float]], peak: Peak) -> list[Notice]:
        space = self.space
        # Rough fits share an Euler bias, so they are compared with each other, not with the peak.
        ends = np.array(rivals)
        points = np.array([space.of(theta) for theta in ends])
        errors = np.sqrt(np.diag(np.linalg.pinv(peak.curvature, rcond=0, hermitian=True)))
        home = points[np.argmin(np.abs((points - space.of(peak.theta)) / errors).max(axis=1))]
        distances = np.abs((points - home) / errors).max(axis=1)
        if not distances.max() > _APART:
            return []
        shown = self.problem.written(ends[np.argmax(distances)])
        return [
            Notice(
                code="several_optima",
                message=f"Quite different values fit about as well: {shown}. The data do not "
                "settle every parameter; fix or bound those that you know something about.",
            )
        ]
