"""The first stage of a fit by `auto`: rough fits from several starts."""

from collections.abc import Iterable
from dataclasses import replace

from psml_core.inference.auto.starts import (
    ROUGH_PATHS,
    LocalOptimum,
    affordable_starts,
    feasible_start,
    rough_fit,
)
from psml_core.inference.estimate import Estimate, ZeroLikelihoodError
from psml_core.inference.settings import budget_of, sampling_of
from psml_core.job.spec import MethodSpec
from psml_core.likelihood.noise import Seed
from psml_core.likelihood.workspace import Sampling, Workspace
from psml_core.plan.stages.base import AtEstimate, Findings, Matrix, Stage, error_of
from psml_core.plan.units import Failure, Unit
from psml_core.problem.singularity import collapsed_column
from psml_core.results import catalogue
from psml_core.results.fields import Search

# Log-likelihoods this close belong to the same optimum; this close, to a rival.
_SAME, _RIVAL = 1.0, 2.0
_TIED = 0.03
# A sum over states is costly, and its surface has no noise to make false optima.
_SUMMED_STARTS = 3
# A rival that shorter steps leave this far behind was made by the long ones.
_ARTEFACT = 10.0


class Started(Unit):
    optimum: LocalOptimum


class BestStart(Findings):
    sampling: Sampling
    estimate: Estimate
    # The ends of the starts that fit nearly as well.
    rivals: Matrix
    searches: list[Search]


class Starts(Stage[AtEstimate, Started | Failure, BestStart]):
    name, in_search = "starts", False

    def units(self) -> int:
        steps, _ = self.design.step_counts(
            sampling_of(self.job, self.problem, self.design).stepping
        )
        return self.job.method.starts or affordable_starts(
            self.problem, steps, budget_of(self.job.method)
        )

    def units_at(self, given: AtEstimate) -> int:
        units = super().units_at(given)
        return (
            min(units, _SUMMED_STARTS)
            if given.sampling.sampler.is_summed and not self.job.method.starts
            else units
        )

    def fits(self) -> float:
        return 1

    def run(self, given: AtEstimate, index: int, workspace: Workspace) -> Started:
        return Started(
            optimum=rough_fit(
                workspace,
                *self._from(given, index),
                budget_of(self.job.method) / 2 / self.units_at(given),
            )
        )

    def check_start(self, given: AtEstimate, workspace: Workspace) -> None:
        errors = []
        for index in range(self.units()):
            try:
                feasible_start(workspace, *self._from(given, index))
                return
            except ZeroLikelihoodError as error:
                errors.append(error)
        raise errors[0]

    def _from(self, given: AtEstimate, index: int) -> tuple[Sampling, MethodSpec, bool, Seed]:
        rough = replace(given.sampling, paths=ROUGH_PATHS)
        return rough, self.job.method, index > 0, self.seed(index)

    def collect(self, given: AtEstimate, units: Iterable[Started | Failure]) -> BestStart:
        units = list(units)
        everything = optima = [unit.optimum for unit in units if isinstance(unit, Started)]
        for unit in units:
            if isinstance(unit, Failure) and not (unit.bad_start and optima):
                raise error_of(unit)
        proper = [s for s in optima if not collapsed_column(self.problem, s.theta)]
        optima = proper or optima
        best = max(optima, key=lambda optimum: optimum.loglik - optimum.loglik_se)
        rivals = [s for s in optima if s.loglik >= best.loglik - _RIVAL]
        lowest = max(s.finer for s in rivals) - _ARTEFACT - 3 * best.loglik_se
        rivals = [s for s in rivals if s.finer >= lowest]
        best = max(rivals, key=lambda optimum: optimum.loglik - optimum.loglik_se)
        # Of two that fit alike, as a drug's flipped rates do, the user's start says which is meant.
        best = (
            rivals[0] if rivals[0] is optima[0] and rivals[0].loglik > best.loglik - _TIED else best
        )
        margin, warnings = _SAME + 3 * best.loglik_se, []
        searches = [
            Search(
                start=self.problem.estimated(s.start),
                end=self.problem.estimated(s.theta),
                loglik=s.loglik if s.loglik > -1e299 else None,
                loglik_se=s.loglik_se,
                agrees=s in optima and s.loglik + 3 * s.loglik_se > best.loglik - margin,
            )
            for s in sorted(everything, key=lambda optimum: -optimum.loglik)
        ]
        if sum(search.agrees for search in searches) == 1:
            cause = f"Only one of {len(units)} starts reached this optimum"
            if len(units) == 1:
                is_chosen = self.job.method.starts is not None
                cause = (
                    "There was one start only"
                    if is_chosen
                    else "The budget allowed for one start only"
                )
            warnings.append(catalogue.LONE_OPTIMUM(cause=cause))
        estimate, ends = Estimate(theta=best.theta), [s.theta for s in rivals]
        return BestStart(
            sampling=best.sampling,
            estimate=estimate,
            rivals=ends,
            searches=searches,
            warnings=warnings,
        )
