"""Whether a series is so long, and its filter so noisy, that no optimiser could difference it."""

import math
from dataclasses import replace

import numpy as np

from psml_core.arrays import Floats
from psml_core.engines.base import CV, Engine, Request
from psml_core.engines.particles.samplers import SAMPLERS, serving
from psml_core.engines.particles.samplers.base import ForwardSampler
from psml_core.errors import FitError
from psml_core.job.spec import MethodSpec
from psml_core.kernels.design import Design
from psml_core.kernels.layout.cuts import lay_steps
from psml_core.kernels.layout.error import ESTIMATES
from psml_core.kernels.noise import child
from psml_core.kernels.simulation import simulate_like
from psml_core.kernels.workspace import Sampling, Workspace
from psml_core.problem.problem import Problem

# The outer products of fewer rows' scores are too rough to climb by.
_FEWEST_GAPS = 100
# A problem is large from so many rows, or so many steps times states times parameters. The usual
# starts would then exceed the usual budget.
_MANY_GAPS, _LARGE = 1000, 1e5
_PILOT_PATHS = 256
# A forward filter serves if, on data from the model, most rows leave it this share of its paths.
_LEAST_EFFECTIVE = 0.1
# With so little variance, 16 guided paths give an optimiser a smooth surface.
_SMOOTH_VARIANCE = 1.0
# Each step is crossed by thousands of paths, thousands of times, so few are laid for a gap, and
# their error may be so many times the usual aim. Budgets above the third figure buy more.
_STEPS_PER_GAP, _SLACK, _USUAL_BUDGET = 24, 5, 2000


def may_be_long(problem: Problem, design: Design, sampling: Sampling) -> bool:
    """Judge by size alone. A trial of the filters then decides."""
    steps, gaps = design.step_counts(sampling.stepping)[0], design.is_end.sum()
    size = steps * len(problem.model.states) * max(len(problem.free), 4)
    return bool(
        gaps >= _FEWEST_GAPS
        and (gaps >= _MANY_GAPS or size >= _LARGE or not problem.model.has_gaussian_steps)
        and design.has_hidden_states
        and not problem.model.is_gaussian
        and _forward_samplers(problem)
    )


def _forward_samplers(problem: Problem) -> list[str]:
    return [
        name for name, sampler in serving(problem).items() if isinstance(sampler, ForwardSampler)
    ]


def with_few_steps(
    workspace: Workspace, method: MethodSpec, sampling: Sampling, theta: Floats
) -> Sampling:
    """Return the sampling with steps that are laid afresh at `theta`, unless the job fixes them."""
    if not method.lays_steps:
        return sampling
    generosity = math.sqrt(max((method.budget or 0) / _USUAL_BUDGET, 1))
    most = _STEPS_PER_GAP * workspace.design.is_end.sum() * generosity
    stepping, _ = lay_steps(workspace, sampling.uncut, theta, ESTIMATES, most, _SLACK)
    return replace(sampling, stepping=stepping)


def long_series_sampling(request: Request, filter_of: type[Engine]) -> Sampling | None:
    """Return a forward filter that suits a long series, unless a guide suits it better.

    Both are tried on simulated data, since the real ones may be far from a poor start.
    """
    workspace, problem, seed = request.workspace, request.workspace.data, request.seed
    if request.is_population or not may_be_long(problem, workspace.design, request.sampling):
        return None
    theta = problem.start
    sampling = with_few_steps(workspace, request.method, request.sampling, theta)
    try:
        simulated = simulate_like(workspace, sampling.stepping, theta, child(seed, 0))
    except FitError:
        return replace(sampling, name=_forward_samplers(problem)[0], is_long=True)
    workspace, sampler = workspace.with_data(simulated), SAMPLERS[sampling.name]
    if sampler.is_guided and sampler.suits_rough_fits(problem):
        smooth = filter_of(workspace, replace(sampling, paths=16, resample=False), seed, False)
        if np.var(smooth.repeated(theta, 3, child(seed, 1)), ddof=1) < _SMOOTH_VARIANCE:
            return None
    for name in _forward_samplers(problem):
        found = replace(sampling, name=name, paths=_PILOT_PATHS, resample=True, is_long=True)
        trial = filter_of(workspace, found, child(seed, 2), False).inspect(theta)
        squares = trial.by_gap[:, CV] ** 2
        if trial.loglik == -np.inf:  # Rows after one that defeated every path hold 0.
            squares = squares[: max(len(np.trim_zeros(squares, "b")), 1)]
        if 1 / (1 + np.quantile(squares, 0.8)) > _LEAST_EFFECTIVE and len(squares) > 20:
            return found
    return None if problem.model.has_gaussian_steps else found
