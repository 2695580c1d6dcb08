"""The stages of each kind of job."""

from psml_core import limits
from psml_core.inference.settings import is_fitted
from psml_core.job.spec import Job
from psml_core.plan.stages.base import AnyStage
from psml_core.plan.stages.bootstrap import Bootstrap, BootstrapSteps, RoughProfiles
from psml_core.plan.stages.calibration import Calibrating, Ends
from psml_core.plan.stages.checking import Checking
from psml_core.plan.stages.choosing import Choosing
from psml_core.plan.stages.climbing import Climbing
from psml_core.plan.stages.delays import DelayCheck, SimulatedDelayCheck
from psml_core.plan.stages.fit import Fit
from psml_core.plan.stages.forecast import Forecasting
from psml_core.plan.stages.individuals import Individuals
from psml_core.plan.stages.preparing import Preparing
from psml_core.plan.stages.profile import Brackets, Points
from psml_core.plan.stages.racing import Racing
from psml_core.plan.stages.repeats import Repeats
from psml_core.plan.stages.simulate import Simulate
from psml_core.plan.stages.standard_errors import StandardErrors
from psml_core.plan.stages.starts import Starting
from psml_core.plan.stages.states import HiddenStates
from psml_core.problem.problem import Problem


def stages_of(job: Job, problem: Problem) -> list[type[AnyStage]]:
    """Every fit chooses, starts, climbs and is assessed. A named sampler skips the first two.

    Stages that kinds share come first, so that a finished job can go on as another kind.
    """
    if job.kind == "simulate":
        return [Simulate, SimulatedDelayCheck] if problem.delay_cells > 1 else [Simulate]
    is_auto, is_fit = job.method.is_auto, is_fitted(job, problem)
    is_pooled, is_profile = problem.population is None, job.kind == "profile"
    has_states = job.kind != "loglik" and len(problem.values) <= limits.STATES_BY_DEFAULT
    groups: list[tuple[list[type[AnyStage]], bool]] = [
        ([Choosing], is_auto),
        ([Starting, Racing], is_auto and is_fit),
        ([Preparing], is_auto),
        ([Fit if is_pooled and not is_auto else Climbing], is_fit),
        ([Checking, Repeats if is_pooled else Individuals], True),
        ([StandardErrors], is_fit),
        ([DelayCheck], problem.delay_cells > 1),
        ([HiddenStates], has_states if job.states is None else job.states),
        ([RoughProfiles, BootstrapSteps, Bootstrap], job.bootstraps),
        ([Brackets, Points], is_profile),
        ([Ends, Calibrating], is_profile and bool(job.profile.calibrate)),
        ([Forecasting], job.kind == "forecast"),
        ([SimulatedDelayCheck], job.kind == "forecast" and problem.delay_cells > 1),
    ]
    return [stage for stages, is_needed in groups if is_needed for stage in stages]
