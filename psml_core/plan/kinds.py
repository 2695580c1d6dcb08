"""The stages of each kind of job."""

from psml_core import limits
from psml_core.inference.settings import is_fitted
from psml_core.job.spec import Job
from psml_core.plan.stages.base import AnyStage
from psml_core.plan.stages.bootstrap import Bootstrap, BootstrapSteps, Yardsticks
from psml_core.plan.stages.calibration import Calibrating, Ends
from psml_core.plan.stages.checking import Checking
from psml_core.plan.stages.choosing import Choosing
from psml_core.plan.stages.climbing import Climbing
from psml_core.plan.stages.fit import Fit
from psml_core.plan.stages.forecast import Forecasting
from psml_core.plan.stages.population.individuals import Individuals
from psml_core.plan.stages.population.tables import PopulationForecasting, PopulationStates
from psml_core.plan.stages.preparing import Preparing
from psml_core.plan.stages.profile import Brackets, Points
from psml_core.plan.stages.racing import Racing
from psml_core.plan.stages.repeats import Repeats
from psml_core.plan.stages.simulate import Simulate
from psml_core.plan.stages.standard_errors import StandardErrors
from psml_core.plan.stages.starts import Starting
from psml_core.plan.stages.states import HiddenStates
from psml_core.problem.problem import Problem

Stages = list[type[AnyStage]]


def stages_of(job: Job, problem: Problem) -> Stages:
    """Stages that kinds share come first, so that a finished job can go on as another kind."""
    if job.kind == "simulate":
        return [Simulate]
    is_pooled = problem.population is None
    stages = _estimation(job, problem)
    states: type[AnyStage] = HiddenStates if is_pooled else PopulationStates
    forecast: type[AnyStage] = Forecasting if is_pooled else PopulationForecasting
    by_default = job.kind != "loglik" and len(problem.values) <= limits.STATES_BY_DEFAULT
    if by_default if job.states is None else job.states:
        stages.append(states)
    if job.bootstraps:
        stages += [Yardsticks, BootstrapSteps, Bootstrap]
    if job.kind == "profile":
        stages += (
            [Brackets, Points, Ends, Calibrating] if job.profile.calibrate else [Brackets, Points]
        )
    return [*stages, forecast] if job.kind == "forecast" else stages


def _estimation(job: Job, problem: Problem) -> Stages:
    """Every fit chooses, starts, climbs and is assessed. A named sampler skips the first two."""
    is_auto = job.method.is_auto
    is_fit = is_fitted(job, problem)
    is_pooled = problem.population is None
    stages: list[tuple[type[AnyStage], bool]] = [
        (Choosing, is_auto),
        (Starting, is_auto and is_fit),
        (Racing, is_auto and is_fit),
        (Preparing, is_auto),
        (Fit if is_pooled and not is_auto else Climbing, is_fit),
        (Checking, True),
        (Repeats if is_pooled else Individuals, True),
        (StandardErrors, is_fit),
    ]
    return [stage for stage, is_needed in stages if is_needed]
