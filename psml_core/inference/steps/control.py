"""The steps for a job's simulations, and the warnings that any steps' error calls for."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from psml_core import limits
from psml_core.arrays import Floats, Integers
from psml_core.engines.choose import marginal_of, traits_of
from psml_core.engines.particles.samplers import SAMPLERS, serving
from psml_core.errors import quote
from psml_core.inference.settings import (
    DEFAULT_BUDGET,
    affordable_steps,
    budget_of,
    first_laid_stepping,
)
from psml_core.inference.steps.coupling import coupled_error
from psml_core.inference.steps.euler import euler_error
from psml_core.job.spec import MethodSpec
from psml_core.kernels.layout.cuts import lay_steps
from psml_core.kernels.layout.error import (
    ESTIMATES,
    HUGE,
    NO_ERROR,
    Purpose,
    StepError,
    describe_fault,
    least_sd,
    onset,
    worst,
)
from psml_core.kernels.memory import fits_in_memory
from psml_core.kernels.noise import Seed, child
from psml_core.kernels.simulation import Simulator
from psml_core.kernels.workspace import Sampling, Workspace
from psml_core.problem.grid import Grid, Stepping
from psml_core.problem.problem import Problem
from psml_core.results import catalogue
from psml_core.results.catalogue import Notice

# In standard deviations. The noise of a coupled run hides much less than this.
_COUPLED_AIM = 0.03
_LEAST_RUNS = 20
# Evaluations that a grid must allow: in any job, and for each parameter of a fit.
_RUNS, _RUNS_PER_PARAMETER = 60, 200
# One series of a population may have so many times the usual error.
_SERIES_SLACK = 2
# At so many times its usual steps, the solver has long been at the limit of rounding.
_FINEST_SOLVER = 1024
_MEASURABLE = 1e10
# A few passes of the 4,000 paths that find the states.
_STATE_RUNS = 1000


def steps_for(
    workspace: Workspace,
    method: MethodSpec,
    sampling: Sampling,
    theta: Floats,
    purpose: Purpose,
    runs: float = _STATE_RUNS,
) -> tuple[Sampling, StepError]:
    """Return the settings with the cuts that `purpose` needs, and the error that they leave.

    The budget must allow `runs` of 16 paths over them. Euler's chain is only measured.
    """
    most = affordable_steps(method, workspace.data, runs)
    sampling = with_paths(workspace.data, sampling)
    if sampling.stepping.adapts:
        return _with_tolerance(workspace, sampling, theta, purpose, budget_of(method) / 10)
    if sampling.stepping.is_euler:
        return sampling, euler_error(workspace, sampling, theta, purpose, most)
    stepping, error = lay_steps(workspace, sampling, theta, purpose, most)
    return replace(sampling, stepping=stepping), error


def with_paths(problem: Problem, sampling: Sampling) -> Sampling:
    """Return settings for paths, in place of those of an engine that has none."""
    if sampling.name in SAMPLERS:
        return sampling
    name = [name for name, sampler in serving(problem).items() if sampler.suits_rough_fits(problem)]
    stepping = sampling.stepping
    if not (stepping.is_euler or (stepping.adapts and problem.is_deterministic)):
        stepping = first_laid_stepping(problem, is_exact=False)
    return Sampling(name[0 if problem.model.has_gaussian_steps else -1], sampling.paths, stepping)


def _with_tolerance(
    workspace: Workspace, sampling: Sampling, theta: Floats, purpose: Purpose, most_work: float
) -> tuple[Sampling, StepError]:
    """Tighten the solver's tolerance until the states hardly change, or it costs too much."""
    problem, stepping, limit = workspace.data, sampling.stepping, workspace.tally.work + most_work

    def solved(stepping: Stepping) -> tuple[Floats, Grid]:
        simulator = Simulator(workspace, stepping, 1, Seed(0))
        return problem.model.as_seen(simulator.draw(theta).states[0]), simulator.grid

    coarse, grid = solved(stepping)
    starts = problem.initial.states(problem.named(theta))[grid.series]
    while True:
        fine, _ = solved(finer := stepping.refined(2))
        ranges = np.maximum.accumulate(np.nan_to_num(np.abs(fine - starts)).clip(0, 1e100))
        misses = np.abs(coarse - fine) / (least_sd(fine, ranges + 1e-5 * np.abs(fine)) + 1e-300)
        misses = 2 * np.where(np.isfinite(fine), np.nan_to_num(misses, nan=HUGE).clip(0, HUGE), 0)
        is_spent = workspace.tally.work > limit or finer.substeps > _FINEST_SOLVER
        if misses.max() <= purpose.aim or is_spent:
            break
        coarse, stepping = fine, finer
    gap = onset(misses.max(axis=1))
    fault = describe_fault(problem, grid, gap, int(misses[gap].argmax()), is_fast=False)
    return replace(sampling, stepping=stepping), StepError(float(misses.max()), fault)


def grid_for_fit(
    workspace: Workspace,
    method: MethodSpec,
    sampling: Sampling,
    theta: Floats,
    purpose: Purpose,
    may_cut: bool,
) -> tuple[Stepping, StepError]:
    """Return the steps of an engine that `needs_grid`, and their error. Euler's are never cut.

    Each series of a population gets the steps that its own values need.
    """
    problem, stepping = workspace.data, sampling.stepping
    traits = traits_of(workspace, sampling)
    if not traits.needs_grid or workspace.design.needs_no_cuts(stepping):
        return stepping, NO_ERROR
    is_tuned = method.is_auto and not (traits.is_separable or traits.needs_scores)
    runs = _RUNS + _RUNS_PER_PARAMETER * (len(problem.free) if purpose is ESTIMATES else 0)
    most = affordable_steps(method, problem, runs if is_tuned else _STATE_RUNS)

    def lay(
        part: Workspace, own: Sampling, values: Floats, slack: float
    ) -> tuple[Stepping, StepError]:
        if stepping.is_euler:
            return own.stepping, euler_error(part, own, values, purpose, most)
        return lay_steps(part, own, values, purpose, most * may_cut, slack)

    if problem.population is None:
        return lay(workspace, sampling, theta, 1)
    centres = marginal_of(workspace, sampling, Seed(0)).centres(theta)
    each = [
        lay(*part, own, _SERIES_SLACK)
        for part, own in zip(workspace.each_series(sampling), centres, strict=True)
    ]
    error = worst([error for _, error in each])
    # Much of a series' error only shifts its own values, and the rest is measured directly.
    is_serious = error.size > (purpose.serious if method.lays_steps else purpose.serious_for_euler)
    laid = joined_steppings([stepping for stepping, _ in each], problem.timeline.firsts)
    return laid, replace(error, size=error.size * is_serious)


def joined_steppings(parts: list[Stepping], first_rows: Integers) -> Stepping:
    """Return one stepping from those of runs of series, which begin at these rows."""
    placed = zip(parts, first_rows.tolist(), strict=True)
    return replace(
        parts[0],
        cuts=tuple(cut + row for part, row in placed for cut in part.cuts),
        doublings=None if parts[0].is_euler else max(part.doublings or 0 for part in parts),
        near_zero=any(part.near_zero for part in parts),
    )


def simulation_steps(
    workspace: Workspace,
    method: MethodSpec,
    sampling: Sampling,
    thetas: Sequence[Floats],
    purpose: Purpose,
    seed: Seed,
) -> tuple[Stepping, StepError]:
    """Return steps that suit all of `thetas`, and whose simulations at the first hold up."""
    if (population := workspace.data.population) is not None:
        workspace, thetas = workspace.pooled, population.spanning(thetas[0])
    design, problem = workspace.design, workspace.data
    runs, errors = max(sampling.paths / 16, _LEAST_RUNS), []
    for theta in reversed(thetas):
        sampling, error = steps_for(workspace, method, sampling, theta, purpose, runs)
        errors.append(error)
    while not (sampling.stepping.adapts or sampling.stepping.is_model) and (
        sampling.stepping.is_euler or not design.has_exact_law(simulating=True)
    ):
        stepping = sampling.stepping
        coupled = coupled_error(workspace, stepping, thetas[0], child(seed, stepping.substeps))
        finer = sampling.refined(4 if coupled.size > 2 * _COUPLED_AIM else 2)
        if (
            stepping.is_euler
            or coupled.size <= _COUPLED_AIM
            or finer.stepping.substeps > limits.SUBSTEPS
            or design.step_counts(finer.stepping)[0] > affordable_steps(method, problem, 8 * runs)
            or not fits_in_memory(design, problem, finer)
        ):
            errors.append(coupled)
            break
        sampling = finer
    return sampling.stepping, worst(errors)


def stated(error: StepError) -> float | None:
    return error.size if error.size < _MEASURABLE else None


def amount(size: float, unit: str) -> str:
    return f"about {size:.2g} {unit}" if size < _MEASURABLE else "more than can be measured"


def step_warnings(method: MethodSpec, purpose: Purpose, error: StepError) -> Iterator[Notice]:
    size = amount(error.size, purpose.unit)
    found = {"fault": error.fault, "subject": purpose.subject, "size": size}
    if error.debtor:
        entry = catalogue.DEBT_OF_MODEL if error.is_model else catalogue.DEBT
        yield entry(state=quote(error.debtor), subject=purpose.subject)
    if method.lays_steps:
        if error.size > purpose.serious:
            yield catalogue.STEPS_OVER_BUDGET(budget=method.budget or DEFAULT_BUDGET, **found)
    elif error.size > purpose.serious_for_euler:
        yield (catalogue.FIXED_STEPS_MISS if method.is_auto else catalogue.EULER_MISSES)(**found)
