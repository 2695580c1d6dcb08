"""Decide what to spend more on, until paths, steps and rule each leave a negligible error."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

from psml_core import limits
from psml_core.engines.choose import traits_of
from psml_core.engines.marginal.rules import rule
from psml_core.inference.accuracy import Accuracy, checking_order
from psml_core.inference.settings import DEFAULT_BUDGET
from psml_core.inference.steps.control import amount, step_warnings
from psml_core.job.spec import MethodSpec
from psml_core.kernels.layout.error import ESTIMATES, LOGLIK, Purpose, StepError
from psml_core.kernels.memory import memory_needed
from psml_core.kernels.workspace import Sampling, Workspace
from psml_core.problem.grid import Stepping
from psml_core.problem.problem import Problem
from psml_core.results import catalogue
from psml_core.results.catalogue import Notice

FEWEST_PATHS = 16
# Of climbing and checking.
MOST_ROUNDS = 12
# In Monte Carlo errors: a bias below this may be noise, which more paths will tell.
_CLEAR_OF_NOISE = 4
# The most that one round multiplies by, since early measurements are rough.
_PATHS_GROWTH, _STEPS_GROWTH = 4, 8
_LARGEST_LOGLIK_SD = 0.5
# Few paths miss the rare heavy ones, and so understate the error, unless weights are nearly even.
_EVEN_WEIGHTS_SD, _ENOUGH_TO_JUDGE = 0.01, 256
# From here a round costs enough that a second, larger pilot pays.
SECOND_PILOT = 1024
# Above so many series the aims are eased with the root of their number, up to this many times.
_SERIES_AT_FULL_AIM, _MOST_SLACK = 100, 4
# In the unit of the other aims. A rule's error gets a warning at five times this.
RULE_AIM = 0.02


@dataclass(frozen=True)
class Goal:
    monte_carlo_error: float
    euler_bias: float
    serious_monte_carlo_error: float
    purpose: Purpose


ESTIMATE_GOAL = Goal(0.05, 0.05, 0.3, ESTIMATES)
LOGLIK_GOAL = Goal(0.1, 0.05, 1.0, LOGLIK)


def goal_of(problem: Problem, is_fit: bool) -> Goal:
    """Standard errors shrink as series are added, and a bias does not.

    To keep the same share of them would make each series cost more, the more there are.
    """
    if not is_fit:
        return LOGLIK_GOAL
    slack = min(max(math.sqrt(problem.individuals / _SERIES_AT_FULL_AIM), 1), _MOST_SLACK)
    noise, bias = ESTIMATE_GOAL.monte_carlo_error, ESTIMATE_GOAL.euler_bias
    return replace(ESTIMATE_GOAL, monte_carlo_error=slack * noise, euler_bias=slack * bias)


def improved(
    workspace: Workspace,
    method: MethodSpec,
    sampling: Sampling,
    laid: Stepping,
    accuracy: Accuracy,
    goal: Goal,
    affordable: float,
) -> Sampling:
    """Return the sampling with more of what falls short, for up to `affordable` times the work.

    `laid` has any cuts that the latest estimates need.
    """
    traits = traits_of(workspace, sampling)
    fixes_paths = traits.is_exact or method.paths or not method.is_auto
    more_paths = 1 if fixes_paths else _paths_needed(workspace, sampling, accuracy, goal)
    more_steps = _steps_needed(accuracy, goal) if method.lays_steps else 1
    is_noise = accuracy.euler_bias < _CLEAR_OF_NOISE * accuracy.monte_carlo_error
    if more_paths > 1 and is_noise and affordable > 2 * more_paths:
        more_steps = 1
    if laid != sampling.stepping and affordable > 1:  # The other errors are measured again then.
        paths = sampling.paths * (more_paths if affordable > 2 * more_paths else 1)
        return replace(
            sampling, stepping=laid, paths=paths if paths < SECOND_PILOT else sampling.paths
        )
    if accuracy.rule_error > RULE_AIM * goal.euler_bias / LOGLIK_GOAL.euler_bias:
        orders = sampling.order, checking_order(sampling, traits)
        fewer, more = (
            order**2 if traits.has_nodes else len(rule(traits.effects, order)[0])
            for order in orders
        )
        if more / fewer <= affordable:
            sampling, affordable = replace(sampling, order=orders[1]), affordable * fewer / more
    while more_paths * more_steps > 1:
        wanted = replace(sampling, paths=sampling.paths * more_paths).refined(more_steps)
        if more_paths * more_steps <= affordable and _within_limits(workspace, wanted):
            return wanted
        # Give up on whichever error would stay the smaller.
        noise = accuracy.monte_carlo_error / math.sqrt(more_paths)
        if more_steps == 1 or (more_paths > 1 and noise < accuracy.euler_bias / more_steps):
            more_paths //= 2
        else:
            more_steps //= 2
    return sampling


def _power_of_two(factor: float, largest: int) -> int:
    return 1 if factor <= 1 else 1 << math.ceil(math.log2(min(factor, largest)))


def _paths_needed(workspace: Workspace, sampling: Sampling, accuracy: Accuracy, goal: Goal) -> int:
    per_gap = accuracy.loglik_sd / math.sqrt(workspace.design.is_end.sum())
    if per_gap > _EVEN_WEIGHTS_SD and sampling.paths < _ENOUGH_TO_JUDGE:
        return _PATHS_GROWTH
    excess = max(
        accuracy.monte_carlo_error / goal.monte_carlo_error, accuracy.loglik_sd / _LARGEST_LOGLIK_SD
    )
    return _power_of_two(excess * excess, _PATHS_GROWTH)


def _steps_needed(accuracy: Accuracy, goal: Goal) -> int:
    if accuracy.euler_bias == math.inf:  # The longer step was unstable, which says little of this.
        return 2
    return _power_of_two(accuracy.euler_bias / goal.euler_bias, _STEPS_GROWTH)


def _within_limits(workspace: Workspace, sampling: Sampling) -> bool:
    return (
        sampling.paths <= limits.PATHS
        and sampling.stepping.substeps <= limits.SUBSTEPS
        and memory_needed(workspace.design, workspace.data, sampling) <= limits.MEMORY_BYTES / 2
    )


def shortfalls(method: MethodSpec, error: float, goal: Goal, steps: StepError) -> Iterator[Notice]:
    """Yield a warning for each goal that tuning did not reach. `error` is the Monte Carlo one."""
    purpose = goal.purpose
    facts = {"subject": purpose.subject, "budget": method.budget or DEFAULT_BUDGET}
    if error > (aim := goal.monte_carlo_error):
        is_serious = error > goal.serious_monte_carlo_error
        entry = catalogue.PATHS_OVER_BUDGET if is_serious else catalogue.SHORT_OF_AIM
        entry = catalogue.TOO_FEW_PATHS if method.paths else entry
        yield entry(error="Monte Carlo error", size=amount(error, purpose.unit), aim=aim, **facts)
    yield from (serious := list(step_warnings(method, purpose, steps)))
    if steps.size > (aim := goal.euler_bias) and (method.fixes_steps or not serious):
        size = amount(steps.size, purpose.unit)
        entry = catalogue.TOO_FEW_STEPS if method.fixes_steps else catalogue.SHORT_OF_AIM
        yield entry(error="The steps' length", size=size, aim=aim, **facts)
