"""The `method` of a job, checked and with its defaults filled in."""

import numpy as np

from psml_core.errors import InputError, quote
from psml_core.job import Job, MethodSpec
from psml_core.likelihood.filter import Sampling
from psml_core.likelihood.grid import Stepping
from psml_core.model.parameters import Parameter
from psml_core.problem.problem import Problem
from psml_core.result import Notice

PENALIZED = ("psml-mbb", "psml-reg")
LAMBDA_GRID = [step / 40 for step in range(1, 40)]
DEFAULT_PATHS = 64
DEFAULT_SUBSTEPS = 16
FIRST_AUTO_SUBSTEPS = 8
SIMULATION_SUBSTEPS = 128
REGULARIZED_RHO = 0.1

_RHO = {
    "psml-mbb": Parameter("rho", 0.9, 0.01, 1.0),
    "psml-reg": Parameter("rho", 0.3, 0.0, 1.0),
    "regularized": Parameter("rho", REGULARIZED_RHO, fixed=True),
    "guided": Parameter("rho", 1.0, fixed=True),
}
_USERS_OF = {
    "rho": tuple(_RHO),
    "penalty": PENALIZED,
    "search": PENALIZED,
    "budget": ("auto",),
}


def check_method(method: MethodSpec) -> list[Notice]:
    """Warn of each setting that has no effect: its author expects one."""
    if method.name in ("psml-mbb", "guided") and method.rho == 0:
        raise InputError(f"{method.name} scales variances by rho, so it cannot be 0.", "method.rho")
    return [
        Notice(
            code="setting_unused",
            message=f"The method {quote(method.name)} does not use "
            f"method.{MethodSpec.model_fields[key].alias or key}. Remove it, or set method.name "
            f"to {' or '.join(map(quote, users))}.",
        )
        for key, users in _USERS_OF.items()
        if getattr(method, key) is not None and method.name not in users
    ]


def check_kind(job: Job) -> list[Notice]:
    return [
        Notice(
            code="setting_unused",
            message=f"The kind {quote(job.kind)} does not use {kind}. Set kind to {quote(kind)}.",
        )
        for kind in ("profile", "forecast")
        if kind in job.model_fields_set and kind != job.kind
    ]


def rho_of(method: MethodSpec) -> Parameter | None:
    """ρ, for a method that has one."""
    if method.rho is not None and method.name in _RHO:
        return Parameter("rho", method.rho, fixed=True)
    return _RHO.get(method.name)


def is_fitted(job: Job, problem: Problem) -> bool:
    """Whether anything is estimated. A forecast may have every parameter fixed."""
    return job.kind not in ("loglik", "simulate") and bool(problem.free)


def has_rho(sampling: Sampling) -> bool:
    return sampling.name in _RHO and (sampling.name, sampling.rho) != ("guided", 1)


def penalties_of(method: MethodSpec) -> list[float] | None:
    """The values of λ to compare, or None when Algorithm 1 finds them."""
    if method.name not in PENALIZED:
        return [0.0]
    if method.penalty == "search":
        return None
    if method.penalty is None or method.penalty == "grid":
        return LAMBDA_GRID
    return method.penalty if isinstance(method.penalty, list) else [method.penalty]


def given_stepping(method: MethodSpec) -> Stepping | None:
    if method.substeps is None and method.max_step is None:
        return None
    return Stepping(method.substeps or 1, method.max_step)


def unit_stepping(problem: Problem) -> Stepping:
    """One step between most rows, and more where they are unusually far apart."""
    elapsed = problem.timeline.elapsed[problem.timeline.elapsed > 0]
    if not elapsed.size or elapsed.max() <= 1.5 * elapsed.mean():
        return Stepping(1)
    return Stepping(1, float(np.mean(elapsed)))


def sampling_of(job: Job, problem: Problem) -> Sampling:
    """What a named sampler runs with; for `auto`, where its tuning begins."""
    substeps = FIRST_AUTO_SUBSTEPS if job.method.name == "auto" else DEFAULT_SUBSTEPS
    if job.kind == "simulate":
        substeps = SIMULATION_SUBSTEPS
    stepping = given_stepping(job.method) or unit_stepping(problem).refined(substeps)
    name = "guided" if job.method.name == "auto" else job.method.name
    paths, rho = job.method.paths or DEFAULT_PATHS, rho_of(job.method)
    return Sampling(name, paths, stepping, rho=rho.start if rho else 1.0)
