"""The steps for a job's simulations, and the warnings that any steps' error calls for."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

from psml_core import limits
from psml_core.arrays import Floats
from psml_core.errors import quote
from psml_core.inference.settings import DEFAULT_BUDGET, affordable_steps, first_laid_stepping
from psml_core.inference.steps.coupling import coupled_error
from psml_core.inference.steps.error import ESTIMATES, Purpose, StepError, worst
from psml_core.inference.steps.euler import euler_error
from psml_core.inference.steps.layout import lay_steps
from psml_core.inference.workload import fits_in_memory
from psml_core.job.spec import MethodSpec
from psml_core.likelihood.noise import Seed, child
from psml_core.likelihood.samplers.steered import Steered
from psml_core.likelihood.workspace import Sampling, Workspace
from psml_core.problem.grid import Stepping
from psml_core.results import catalogue
from psml_core.results.catalogue import Notice

# In standard deviations. The noise of a coupled run hides much less than this.
_COUPLED_AIM = 0.03
_LEAST_RUNS = 20
_SEARCH_STEPS_PER_GAP = 24
_MEASURABLE = 1e10
# A few passes of the 4,000 paths that find the states.
STATE_RUNS = 1000


def steps_for(
    workspace: Workspace,
    method: MethodSpec,
    sampling: Sampling,
    theta: Floats,
    purpose: Purpose,
    runs: float,
) -> tuple[Sampling, StepError]:
    """With the cuts that `purpose` needs, if the budget allows `runs` of 16 paths over them.

    Euler's chain is only measured.
    """
    most = affordable_steps(method, workspace.data, runs)
    if sampling.sampler.is_summed:  # What is asked for needs paths.
        sampling = Sampling(
            Steered.name, sampling.paths, first_laid_stepping(workspace.data, False)
        )
    if sampling.stepping.is_euler:
        return sampling, euler_error(workspace, sampling, theta, purpose, most)
    stepping, error = lay_steps(workspace, sampling, theta, purpose, most)
    return replace(sampling, stepping=stepping), error


def search_steps(
    workspace: Workspace, method: MethodSpec, sampling: Sampling, theta: Floats
) -> Sampling:
    """Every step is crossed by thousands of paths, thousands of times, so few are laid."""
    if not method.lays_steps:
        return sampling
    uncut = replace(sampling, stepping=replace(sampling.stepping, cuts=()))
    most = (
        _SEARCH_STEPS_PER_GAP
        * workspace.design.is_end.sum()
        * math.sqrt(max((method.budget or 0) / 2000, 1))
    )
    return replace(
        sampling, stepping=lay_steps(workspace, uncut, theta, ESTIMATES, most, slack=5)[0]
    )


def simulation_steps(
    workspace: Workspace,
    method: MethodSpec,
    sampling: Sampling,
    thetas: Sequence[Floats],
    purpose: Purpose,
    seed: Seed,
) -> tuple[Stepping, StepError]:
    """Steps that suit all of `thetas`, and whose simulations at the first hold up."""
    if (population := workspace.data.population) is not None:
        workspace, thetas = workspace.pooled, population.spanning(thetas[0])
    design, problem = workspace.design, workspace.data
    runs, errors = max(sampling.paths / 16, _LEAST_RUNS), []
    for theta in reversed(thetas):
        sampling, error = steps_for(workspace, method, sampling, theta, purpose, runs)
        errors.append(error)
    while sampling.stepping.is_euler or not design.has_exact_law(simulating=True):
        stepping = sampling.stepping
        coupled = coupled_error(workspace, stepping, thetas[0], child(seed, stepping.substeps))
        finer = replace(
            sampling, stepping=stepping.refined(4 if coupled.size > 2 * _COUPLED_AIM else 2)
        )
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
    found = {
        "fault": error.fault,
        "subject": purpose.subject,
        "size": amount(error.size, purpose.unit),
    }
    if error.debtor:
        yield catalogue.DEBT(state=quote(error.debtor), subject=purpose.subject)
    if method.lays_steps:
        if error.size > purpose.serious:
            yield catalogue.STEPS_OVER_BUDGET(budget=method.budget or DEFAULT_BUDGET, **found)
    elif error.size > purpose.serious_for_euler:
        yield (catalogue.FIXED_STEPS_MISS if method.is_auto else catalogue.EULER_MISSES)(**found)
