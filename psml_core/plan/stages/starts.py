"""Rough fits from many starts, in rounds, until the best optimum has been confirmed."""

from collections.abc import Iterable
from itertools import compress
from typing import Any

import numpy as np

from psml_core.arrays import Floats
from psml_core.inference.estimate import Estimate
from psml_core.inference.long_series.exploration import explore
from psml_core.inference.rough_fit import rough_fit, rough_population_fit
from psml_core.inference.settings import budget_of
from psml_core.inference.starts import (
    ZERO_HEIGHT,
    LocalOptimum,
    first_starts,
    more_starts,
    start_number,
)
from psml_core.job.spec import MethodSpec
from psml_core.kernels.workspace import Sampling, Workspace
from psml_core.plan.stages.base import AtEstimate, Findings, Matrix, Stage, error_of
from psml_core.plan.units import Failure, Unit, Usage
from psml_core.problem.problem import Problem
from psml_core.problem.singularity import collapsed_column
from psml_core.results import catalogue
from psml_core.results.catalogue import Notice
from psml_core.results.fields import Search

# Ends that are this near the best are its rivals. Of two that are tied, as a drug's flipped rates
# are, the job's own start says which is meant.
_RIVAL, _TIED = 2.0, 0.03
# A rival that shorter steps leave this far behind was made by the long ones.
_ARTEFACT = 10.0
# A pooled fit can mislead, so a population's first start does without, and one in so many.
_UNPOOLED_EVERY = 3


class Started(Unit):
    optimum: LocalOptimum


class SoFar(AtEstimate):
    """The earlier rounds. Each unit reads this, so their many optima are left unchecked here."""

    optima: list[Any] = []
    usage: Usage


class BestStart(Findings):
    sampling: Sampling
    estimate: Estimate
    optima: list[LocalOptimum] = []
    best_loglik: float | None = None
    # The ends of the starts that fit nearly as well as the best.
    rivals: Matrix = []
    searches: list[Search] | None = None


class Starting(Stage[SoFar, Started | Failure, BestStart]):
    name = "starts"

    def units_at(self, given: AtEstimate) -> int:
        if given.effort is not None:
            return given.effort.starts
        steps, method = self.design.step_counts(given.sampling.stepping)[0], self.job.method
        traits, budget = self.traits(given), budget_of(method)
        return method.starts or first_starts(self.problem, traits, steps, budget)

    def work(self, given: AtEstimate) -> float:
        return given.effort.by_stage()[0] if given.effort else 0

    def fits(self) -> float:
        return 1

    def candidates(self, number: int) -> list[Floats]:
        return start_number(self.problem, number, self.seed(number, 0))

    def run(self, given: SoFar, index: int, workspace: Workspace) -> Started:
        number, method = len(given.optima) + index, self.job.method
        thetas, seed = self.candidates(number), self.seed(number)
        sampling, work = given.sampling, budget_of(method) / 2 / self.units_at(given)
        if given.effort is not None:
            found = explore(workspace, sampling, method, given.effort, thetas[0], not number, seed)
        elif self.problem.population is not None:
            pools_first = number % _UNPOOLED_EVERY > 0
            found = rough_population_fit(workspace, sampling, thetas, pools_first, seed, work)
        else:
            found = rough_fit(workspace, sampling, method, thetas, seed, work)
        return Started(optimum=found)

    def collect(self, given: SoFar, units: Iterable[Started | Failure]) -> BestStart:
        units, method = list(units), self.job.method
        optima = [LocalOptimum.model_validate(stored) for stored in given.optima]
        is_hopeless = not optima and all(isinstance(unit, Failure) for unit in units)
        for number, unit in enumerate(units, len(given.optima)):
            if isinstance(unit, Started):
                optima.append(unit.optimum)
            elif is_hopeless or not unit.bad_start:
                raise error_of(unit)
            else:
                start = self.candidates(number)[0]
                optima.append(LocalOptimum.of(start, start, ZERO_HEIGHT, 0.0, given.sampling))
        ranked = by_height(optima)
        if given.effort is not None:  # They are raced next.
            return ending_at(ranked[0], optima=ranked, best_loglik=ranked[0].loglik)
        alive = [optimum for optimum in optima if optimum.loglik > ZERO_HEIGHT] or optima
        proper = [x for x in alive if not collapsed_column(self.problem, x.theta)] or alive
        best, rivals = _best_and_rivals(proper)
        work = sum(unit.usage.work for unit in units)
        affordable = (budget_of(method) / 2 - given.usage.work - work) * len(units) / max(work, 1)
        wanted = more_starts(self.problem, proper, best, self.traits(given), len(optima))
        if (more := int(min(wanted, affordable))) > 0 and not method.starts:
            so_far = BestStart(sampling=given.sampling, estimate=given.estimate, optima=optima)
            return so_far.but(back_to=self.name, units_then=more)
        searches, warnings = summarize_starts(self.problem, method, ranked, best, proper)
        ends = [rival.theta for rival in rivals]
        return ending_at(best, rivals=ends, searches=searches, warnings=warnings)


def by_height(optima: Iterable[LocalOptimum]) -> list[LocalOptimum]:
    return sorted(optima, key=lambda optimum: -optimum.loglik)


def ending_at(best: LocalOptimum, **fields: Any) -> BestStart:
    return BestStart(sampling=best.sampling, estimate=Estimate(theta=best.theta), **fields)


def _best_and_rivals(optima: list[LocalOptimum]) -> tuple[LocalOptimum, list[LocalOptimum]]:
    def height(optimum: LocalOptimum) -> float:
        return optimum.loglik - optimum.loglik_se

    best = max(optima, key=height)
    rivals = [x for x in optima if x.loglik >= best.loglik - _RIVAL]
    finer = [x.loglik if x.finer is None else x.finer for x in rivals]
    rivals = list(compress(rivals, np.array(finer) >= max(finer) - _ARTEFACT - 3 * best.loglik_se))
    best = max(rivals, key=height)
    is_tied = rivals[0] is optima[0] and optima[0].loglik > best.loglik - _TIED
    return optima[0] if is_tied else best, rivals


def summarize_starts(
    problem: Problem,
    method: MethodSpec,
    ranked: list[LocalOptimum],
    best: LocalOptimum,
    proper: list[LocalOptimum],
) -> tuple[list[Search], list[Notice]]:
    """Return a result's `searches`, and a warning if only one of them reached the best."""
    agreeing = {id(optimum) for optimum in proper if optimum.agrees_with(best)} | {id(best)}
    searches = [
        Search(
            start=problem.estimated(x.start),
            end=problem.estimated(x.theta),
            loglik=x.loglik if x.loglik > ZERO_HEIGHT else None,
            loglik_se=x.loglik_se,
            trace=x.trace,
            agrees=id(x) in agreeing,
        )
        for x in ranked
    ]
    if len(agreeing) > 1:
        return searches, []
    cause = "There was one start only" if method.starts else "The budget allowed for one start only"
    if len(ranked) > 1:
        cause = f"Only one of {len(ranked)} starts reached this optimum"
    return searches, [catalogue.LONE_OPTIMUM(cause=cause)]
