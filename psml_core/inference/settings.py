"""The `method` of a job, checked and with its defaults filled in."""

import math
from dataclasses import replace

import numpy as np

from psml_core import limits
from psml_core.engines.kalman.engine import Kalman
from psml_core.engines.particles.long_series import may_be_long
from psml_core.engines.particles.samplers import SAMPLERS, serving
from psml_core.engines.particles.samplers.base import Sampler
from psml_core.errors import InputError, quote, unknown
from psml_core.job.spec import AUTO, KALMAN, Job, MethodSpec
from psml_core.kernels.design import Design
from psml_core.kernels.steps.linearization import doubling_levels
from psml_core.kernels.workspace import Sampling
from psml_core.model.parameters import Parameter
from psml_core.problem.grid import ADAPTIVE, Stepping, own_stepping
from psml_core.problem.problem import Problem
from psml_core.results import catalogue
from psml_core.results.catalogue import Notice

LAMBDA_GRID = [step / 40 for step in range(1, 40)]
DEFAULT_PATHS = 64
DEFAULT_SUBSTEPS = 16
FIRST_LAID_SUBSTEPS = 4
# In billions of kernel instructions.
DEFAULT_BUDGET = 50.0
_STATES_PER_BUDGET, _MOST_BUDGETS = 8, 8
# Roughly the instructions for one state of 16 paths to cross a step.
STEP_WORK = 300
SIMULATION_SUBSTEPS = 128


def sampler_of(method: MethodSpec) -> Sampler:
    """Return the method's sampler. For `auto`, that is the one it tries first."""
    if not method.is_auto and method.name not in SAMPLERS:
        raise unknown(method.name, [AUTO, KALMAN, *SAMPLERS], "method.name")
    return next(iter(SAMPLERS.values())) if method.is_auto else SAMPLERS[method.name]


def check_method(method: MethodSpec) -> list[Notice]:
    """Warn of each setting that has no effect: its author expects one."""
    if sampler_of(method).rho_scales_variance and method.rho == 0 and not method.is_auto:
        raise InputError(f"{method.name} scales variances by rho, so it cannot be 0.", "method.rho")
    penalized = [name for name, sampler in SAMPLERS.items() if sampler.is_penalized]
    with_rho = [name for name, sampler in SAMPLERS.items() if sampler.rho]
    users = {
        "rho": with_rho,
        "lambda": penalized,
        "search": penalized,
        "budget": [AUTO, KALMAN],
        "starts": [AUTO, KALMAN],
        "paths": [AUTO, *SAMPLERS],
    }
    return [
        catalogue.SETTING_UNUSED(
            method=quote(method.name), setting=key, users=" or ".join(map(quote, users[key]))
        )
        for key in method.model_dump(exclude_none=True)
        if key in users and method.name not in users[key]
    ]


def check_sampler(method: MethodSpec, problem: Problem) -> None:
    if problem.population is not None and sampler_of(method).is_penalized:
        raise InputError(
            f"{quote(method.name)} has a penalty, which is not defined for parameters with `by` or "
            '`random`. Use "auto", or a sampler without one.',
            "method.name",
        )
    obstacle = None if method.is_auto else sampler_of(method).obstacle(problem)
    if method.name == KALMAN:
        obstacle = Kalman.obstacle(problem)
    if obstacle:
        others = ", ".join(map(quote, [AUTO, *serving(problem)]))
        raise InputError(
            f"{quote(method.name)} cannot serve this job: {obstacle}. Choose from {others}.",
            "method.name",
        )


def check_few_parameters(problem: Problem, what: str) -> None:
    """Refuse a fit that could climb only by second differences, if those are too many."""
    if problem.has_many_parameters:
        raise InputError(
            f"{len(problem.free)} are estimated, and {what} can fit up to "
            f'{limits.DIFFERENCED_PARAMETERS}. Fix some, or use the method "kalman".',
            "parameters",
        )


def check_kind(job: Job) -> list[Notice]:
    return [
        catalogue.SECTION_UNUSED(kind=quote(job.kind), section=kind)
        for kind in ("profile", "forecast", "study")
        if kind in job.model_fields_set
        and kind != job.kind
        and (kind, job.kind) != ("profile", "study")
    ]


def rho_of(method: MethodSpec) -> Parameter | None:
    """Return the parameter ρ, for a method that has one."""
    default = None if method.is_auto else sampler_of(method).rho
    if default is None or method.rho is None:
        return default
    return Parameter("rho", method.rho, fixed=True)


def is_fitted(job: Job, problem: Problem) -> bool:
    """Whether anything is estimated. A forecast may have every parameter fixed."""
    return job.kind not in ("loglik", "simulate", "study") and bool(problem.free)


def penalties_of(method: MethodSpec) -> list[float] | None:
    """Return the values of λ to compare, or None when Algorithm 1 finds them."""
    if not sampler_of(method).is_penalized:
        return [0.0]
    if method.penalty == "search":
        return None
    if method.penalty is None or method.penalty == "grid":
        return LAMBDA_GRID
    return method.penalty if isinstance(method.penalty, list) else [method.penalty]


def unit_stepping(problem: Problem) -> Stepping:
    """Return one step between most rows, and more where they are unusually far apart."""
    elapsed = problem.timeline.elapsed[problem.timeline.elapsed > 0]
    if not elapsed.size or elapsed.max() <= 1.5 * elapsed.mean():
        return Stepping(1)
    return Stepping(1, float(np.mean(elapsed)))


def first_laid_stepping(problem: Problem, is_exact: bool) -> Stepping:
    """Return the steps that follow the model, before any are cut; or else the model's own."""
    if problem.model.step is not None:
        return own_stepping(problem.model)
    if problem.is_deterministic:
        return ADAPTIVE
    first = Stepping(1)
    # A long step can hide that a state touched zero on the way.
    if not (is_exact or problem.model.is_gaussian) or problem.model.sinking:
        first = unit_stepping(problem).refined(FIRST_LAID_SUBSTEPS)
    return replace(first, doublings=doubling_levels(problem)[0])


def budget_of(method: MethodSpec) -> float:
    return 1e9 * ((method.is_auto and method.budget) or DEFAULT_BUDGET)


def with_usual_budget(job: Job, problem: Problem, design: Design) -> Job:
    """Each evaluation of many states costs more, so a fit's budget is larger by default."""
    method, states = job.method, len(problem.model.own_states)
    if method.budget or not (method.is_auto and problem.has_many_states) or job.kind == "loglik":
        return job
    if may_be_long(problem, design, sampling_of(job, problem, design)):  # It plans its own effort.
        return job
    budget = DEFAULT_BUDGET * min(math.ceil(states / _STATES_PER_BUDGET), _MOST_BUDGETS)
    return job.model_copy(update={"method": method.model_copy(update={"budget": budget})})


def affordable_steps(method: MethodSpec, problem: Problem, runs: float) -> float:
    return budget_of(method) / (runs * STEP_WORK * len(problem.model.states))


def sampling_of(job: Job, problem: Problem, design: Design) -> Sampling:
    """Return what a named sampler runs with or, for `auto`, where its tuning begins."""
    simulating = job.kind in ("simulate", "study")
    stepping = unit_stepping(problem).refined(
        SIMULATION_SUBSTEPS if simulating else DEFAULT_SUBSTEPS
    )
    if job.method.lays_steps or problem.model.step:
        stepping = first_laid_stepping(problem, design.has_exact_law(simulating))
    elif job.method.fixes_steps:
        stepping = Stepping(job.method.substeps or 1, job.method.max_step)
    paths, rho = job.method.paths or DEFAULT_PATHS, rho_of(job.method)
    if simulating or problem.is_deterministic:
        paths = (job.kind == "simulate" and job.repeats) or 1
    name = next(iter(serving(problem))) if job.method.is_auto else job.method.name
    if job.method.is_auto and problem.has_many_states:
        name = next(key for key, x in serving(problem).items() if x.suits_rough_fits(problem))
    return Sampling(name, paths, stepping, rho=rho.start if rho else 1.0)
