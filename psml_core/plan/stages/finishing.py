"""The end of a search: two climbs from the best, whose scores also give the standard errors."""

import math
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from psml_core.arrays import Floats, named_matrix, nullable
from psml_core.errors import quote
from psml_core.inference.accuracy import MeasuredErrors
from psml_core.inference.edges import Edge
from psml_core.inference.estimate import Estimate
from psml_core.inference.information import gradients
from psml_core.inference.search.space import SearchSpace
from psml_core.likelihood.workspace import Sampling, Workspace
from psml_core.plan.stages.base import Findings, Matrix, Stage
from psml_core.plan.stages.search import Racing, Round, Runner, climb_on
from psml_core.plan.units import Unit
from psml_core.results import catalogue
from psml_core.results.catalogue import Notice
from psml_core.results.fields import Search

# In the search's coordinates: a standard error this large spans most of a range, or a factor of 7.
_WEAK = 0.5
# What is added to the information, so that a flat direction has a finite error.
_RIDGE = 0.01
# In standard errors.
_AT_BOUND, _NOISY, _WIDE = 0.1, 0.5, 2.0
_ROUGH = 0.25
# How many times too small a standard error must be before another start's end shows it.
_TOO_FAR = 2.5
# Log-likelihoods this close belong to the same optimum.
_SAME = 3.0


class Finished(Unit):
    runner: Runner
    converged: bool
    reach: float


class Searched(Findings):
    sampling: Sampling
    estimate: Estimate
    curvature: Matrix
    errors: MeasuredErrors
    standard_errors: dict[str, float | None]
    monte_carlo_errors: dict[str, float | None]
    correlations: dict[str, dict[str, float | None]]
    searches: list[Search]


def understated(
    searches: list[Search], names: Sequence[str], estimates: Floats, errors: Floats
) -> list[str]:
    """The parameters in which an agreeing start ended much farther off than its fall allows."""
    is_far = np.zeros(len(names), dtype=bool)
    for search in searches:
        if search.agrees and search.loglik is not None and searches[0].loglik is not None:
            fall = max(searches[0].loglik - search.loglik, 0) + 1
            offsets = np.array([search.end[name] for name in names]) - estimates
            is_far |= np.abs(offsets) > _TOO_FAR * math.sqrt(2 * fall) * errors
    return [name for name, far in zip(names, is_far, strict=True) if far]


class Finishing(Round, Stage[Racing, Finished, Searched]):
    name, number = "finishing", 3

    def run(self, given: Racing, index: int, workspace: Workspace) -> Finished:
        work = given.planned.climbs[-1]
        runner, end = climb_on(self, given.runners[0], work, True, workspace, self.seed(index))
        return Finished(runner=runner, converged=end.converged, reach=end.reach)

    def collect(self, given: Racing, units: Iterable[Finished]) -> Searched:
        units, problem, space = list(units), self.problem, SearchSpace(self.problem, given.theta)
        points = np.array([space.of(np.array(unit.runner.theta)) for unit in units])
        each = np.array([unit.runner.information for unit in units]) + _RIDGE * np.eye(
            points.shape[1]
        )
        point, information = points.mean(axis=0), each.mean(axis=0)
        theta, ratios, covariance = (
            space.thetas(point),
            space.to_coordinates(point),
            np.linalg.inv(information),
        )
        slopes, offsets = gradients(problem, self.space, theta) * ratios, points - point
        # The root mean square, over all directions, of how far their mean would move.
        noise = math.sqrt(
            np.trace(offsets @ information @ offsets.T) / offsets.size / (len(units) - 1)
        )
        spread = slopes @ covariance @ slopes.T
        errors = np.sqrt(np.where(np.diag(spread) > 0, np.diag(spread), np.nan))
        names, searches = problem.uncertain_names, self._searches(given.runners)
        warnings = [
            *self._weak(space, point, np.sqrt(np.diag(covariance))),
            *self._doubts(each, noise, searches),
        ]
        free = problem.free_names
        if far := understated(searches, free, theta[problem.free], errors[: len(free)]):
            warnings.append(catalogue.FAR_ENDS(names=", ".join(map(quote, far))))
        if max(unit.reach for unit in units) > _WIDE:
            warnings.append(catalogue.WIDE_SCORES())
        return Searched(
            sampling=given.runners[0].sampling,
            estimate=Estimate(
                theta=theta.tolist(), converged=any(unit.converged for unit in units)
            ),
            curvature=(information / np.outer(ratios, ratios)).tolist(),
            errors=MeasuredErrors(monte_carlo_error=noise),
            standard_errors=dict(zip(names, nullable(errors), strict=True)),
            monte_carlo_errors=dict(zip(names, nullable(noise * errors), strict=True)),
            correlations=named_matrix(names, (spread / np.outer(errors, errors)).clip(-1, 1)),
            searches=searches,
            warnings=warnings,
        )

    def _searches(self, runners: list[Runner]) -> list[Search]:
        best, problem = runners[0], self.problem
        return [
            Search(
                start=problem.estimated(runner.start),
                end=problem.estimated(runner.theta),
                loglik=runner.loglik,
                loglik_se=runner.loglik_se,
                trace=runner.trace,
                # One that was dropped is compared with the best as that stood in the same round.
                agrees=(
                    runner.loglik > best.trace[runner.rounds - 1] - _SAME - 2 * runner.loglik_se
                    and runner.rounds > 1
                )
                or runner is best,
            )
            for runner in runners
        ]

    def _weak(self, space: SearchSpace, point: Floats, errors: Floats) -> Iterator[Notice]:
        names = np.array([quote(name) for name in self.problem.free_names])
        at_bound = np.minimum(point - space.lower, space.upper - point) < _AT_BOUND * np.minimum(
            errors, _WEAK
        )
        for c in np.flatnonzero(at_bound):
            p, value = self.problem.parameters[i := self.problem.free[c]], space.thetas(point)[i]
            is_low = point[c] - space.lower[c] < space.upper[c] - point[c]
            if math.isfinite(bound := p.lower if is_low else p.upper):
                yield Edge.of(p, value, bound).warning(p, value)
            else:
                yield catalogue.RAN_OFF(name=quote(p.name), start=p.start, value=value)
        if (weak := (errors > _WEAK) & ~at_bound).any():
            yield catalogue.WEAKLY_INFORMED(names=", ".join(names[weak]))

    def _doubts(self, each: Floats, noise: float, searches: list[Search]) -> Iterator[Notice]:
        errors = np.sqrt(np.diagonal(np.linalg.inv(each), axis1=1, axis2=2))
        roughness = np.where(errors.mean(axis=0) < _WEAK, np.log(errors).std(axis=0), 0)
        if rough := [quote(self.problem.free_names[i]) for i in np.flatnonzero(roughness > _ROUGH)]:
            yield catalogue.NOISY_SCORES(names=", ".join(rough), share=roughness.max())
        if noise > _NOISY:
            yield catalogue.NOISY_SEARCH(error=noise)
        if sum(search.agrees for search in searches) == 1:
            yield catalogue.LONE_OPTIMUM(
                cause=f"Only one of {len(searches)} starts reached this optimum"
            )
