"""The first stage of a job with jumps or a long series: which likelihood and search `auto` uses."""

import math
from dataclasses import replace

from psml_core.errors import percent
from psml_core.inference.search.effort import UNIT_PATHS, Effort
from psml_core.inference.search.route import may_need_search, search_sampling, summed_sampling
from psml_core.inference.settings import is_fitted
from psml_core.inference.steps.control import search_steps
from psml_core.likelihood.neighbours import Neighbours
from psml_core.likelihood.workspace import Sampling, Workspace
from psml_core.plan.stages.base import AtEstimate, Findings, Stage
from psml_core.plan.stages.repeats import DEFAULT_REPEATS
from psml_core.plan.units import Unit
from psml_core.results import catalogue


class Route(Unit, Findings):
    sampling: Sampling
    effort: Effort | None = None


class Routing(Stage[AtEstimate, Route, Route]):
    name = "routing"

    def run(self, given: AtEstimate, index: int, workspace: Workspace) -> Route:
        method, sampling, fitting = (
            self.job.method,
            given.sampling,
            is_fitted(self.job, self.problem),
        )
        if method.lays_steps and (summed := summed_sampling(workspace, given.theta, fitting)):
            return Route(sampling=summed)
        if not may_need_search(self.problem, self.design, sampling):
            return Route(sampling=sampling)
        laid = search_steps(workspace, method, sampling, given.theta)
        if (found := search_sampling(workspace, laid, given.theta, self.seed())) is None:
            return Route(sampling=sampling)
        unit = Neighbours(workspace, replace(found, paths=UNIT_PATHS)).work(1)
        repeats = self.job.repeats or DEFAULT_REPEATS
        effort = Effort.of(
            method, unit, len(self.problem.free) * fitting, repeats, workspace.tally.work
        )
        warnings = []
        if fitting and effort.scale < 1:
            usual = (method.budget or 0) / max(effort.scale, 1e-9)
            warnings.append(
                catalogue.SEARCH_CUT_SHORT(
                    share=percent(effort.scale),
                    starts=effort.starts,
                    usual=math.ceil(min(usual, 1e5)),
                )
            )
        return Route(sampling=found, effort=effort, warnings=warnings)
