"""The stages of each kind of job."""

from typing import Any

from psml_core.inference.search.route import may_need_search
from psml_core.inference.settings import is_fitted, sampling_of
from psml_core.job.spec import Job
from psml_core.likelihood.design import Design
from psml_core.plan.stages.base import Stage
from psml_core.plan.stages.bootstrap import Bootstrap, BootstrapSteps
from psml_core.plan.stages.finishing import Finishing
from psml_core.plan.stages.fit import Fit
from psml_core.plan.stages.forecast import Forecasting
from psml_core.plan.stages.profile import Brackets, Points
from psml_core.plan.stages.repeats import Repeats
from psml_core.plan.stages.review import Review
from psml_core.plan.stages.routing import Routing
from psml_core.plan.stages.search import Exploring, FirstClimb, SecondClimb
from psml_core.plan.stages.simulate import Simulate
from psml_core.plan.stages.sizing import Sizing
from psml_core.plan.stages.standard_errors import StandardErrors
from psml_core.plan.stages.starts import Starts
from psml_core.plan.stages.states import HiddenStates
from psml_core.plan.stages.tuning import Tuning
from psml_core.problem.problem import Problem

Stages = list[type[Stage[Any, Any, Any]]]

# What follows the fit, and its bootstrap if it has one.
_ENDINGS: dict[str, Stages] = {"profile": [Brackets, Points], "forecast": [Forecasting]}
# Rows. For more, the tables would make a result of many megabytes.
_STATES_BY_DEFAULT = 2000


def stages_of(job: Job, problem: Problem, design: Design) -> Stages:
    """Stages that kinds share come first, so that a finished job can go on as another kind."""
    if job.kind == "simulate":
        return [Simulate]
    stages: Stages = [Tuning, Repeats] if job.method.is_auto else [Repeats, Review]
    if is_fitted(job, problem):
        stages = [Starts, *stages] if job.method.is_auto else [Fit, Review, Repeats]
        stages.append(StandardErrors)
    if job.method.is_auto and may_need_search(problem, design, sampling_of(job, problem, design)):
        search: Stages = (
            [Exploring, FirstClimb, SecondClimb, Finishing] if is_fitted(job, problem) else []
        )
        stages = [Routing, *search, Sizing, *stages]
    elif job.method.lays_steps and problem.model.jumps:
        stages = [Routing, *stages]
    by_default = job.kind != "loglik" and len(problem.values) <= _STATES_BY_DEFAULT
    if by_default if job.states is None else job.states:
        stages.append(HiddenStates)
    if job.bootstraps:
        stages += [BootstrapSteps, Bootstrap]
    return stages + _ENDINGS.get(job.kind, [])
