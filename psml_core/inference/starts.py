"""The one scheme of starts: where they are drawn, their rough fits, and when there are enough.

After n starts that ended at w different heights, about w (n - 1) / (n - w - 2) optima are expected
to exist (Boender & Rinnooy Kan 1987). Where starts are cheap they go on until that is below w + ½.
In any case they go on until the best has been found again, or the budget ends.
"""

import numpy as np
from pydantic import BaseModel

from psml_core import limits
from psml_core.arrays import Floats
from psml_core.codegen.expr import nodes, symbols
from psml_core.codegen.routine import LANES
from psml_core.engines.base import Traits
from psml_core.expressions.parser import TIME
from psml_core.inference.settings import STEP_WORK
from psml_core.kernels.noise import Seed, generator
from psml_core.kernels.workspace import Sampling
from psml_core.problem.first_start import first_start, spans_decades
from psml_core.problem.problem import Problem

FIRST_STARTS = 8
# For a sum over states or a population, and for a population with jumps.
_COSTLY_STARTS, _STARTS_WITH_JUMPS = 3, 2
# Costly starts go on to at most this many times the first round.
_MOST_ROUNDS = 3
# Log-likelihoods this close, beyond their noise, belong to the same optimum.
SAME_OPTIMUM = 1.0
# Once so many starts have reached the best height, any larger basin would have been seen.
_PLENTY = 12
# A simpler model at an edge, where a rate is zero, can draw in most starts. So if the best optimum
# is there, or this many times beyond the range, there are at least so many.
_RUN_OFF, _STARTS_AT_AN_EDGE = 1000, 40
# Without a range, starts are scattered up to this many times either way.
_SCATTER = 5.0
# Each start is the best of so many draws.
_DRAWS = 4
# For each parameter.
ROUGH_EVALUATIONS = 100
# Stands for a likelihood of zero, which JSON cannot hold.
ZERO_HEIGHT = -1e300


class LocalOptimum(BaseModel):
    """Where one start led. `loglik` is from fresh random numbers, so that optima can be compared.

    `finer` is the same with shorter steps, which bring down an optimum that long steps made. A
    start that is raced has its log-likelihood after each round in `trace`.
    """

    start: list[float]
    theta: list[float]
    loglik: float
    loglik_se: float = 0.0
    finer: float | None = None
    sampling: Sampling
    trace: list[float] = []
    information: list[list[float]] | None = None

    @classmethod
    def of(
        cls, start: Floats, theta: Floats, loglik: float, error: float, sampling: Sampling
    ) -> "LocalOptimum":
        first, last = start.tolist(), theta.tolist()
        return cls(start=first, theta=last, loglik=loglik, loglik_se=error, sampling=sampling)

    def agrees_with(self, best: "LocalOptimum") -> bool:
        """One that was dropped from a race is compared with the best as that stood then."""
        if self is not best and len(self.trace) == 1 < len(best.trace):
            return False
        height = best.trace[len(self.trace) - 1] if self.trace else best.loglik
        return self.loglik > height - SAME_OPTIMUM - 3 * (self.loglik_se + best.loglik_se)


def first_starts(problem: Problem, traits: Traits, steps: float, budget: float) -> int:
    """Return how many starts the first round has."""
    if traits.is_separable:
        return _STARTS_WITH_JUMPS if problem.model.jumps else _COSTLY_STARTS
    each = steps * STEP_WORK * len(problem.model.states) * ROUGH_EVALUATIONS * len(problem.free)
    each /= 16 * LANES if traits.is_quick else 1
    most = _COSTLY_STARTS if traits.may_truncate else FIRST_STARTS
    return int(np.clip(budget / 2 / each, 1, most))


def more_starts(
    problem: Problem, optima: list[LocalOptimum], best: LocalOptimum, traits: Traits, done: int
) -> int:
    """Return how many starts the next round has, after `done`. None are needed if it is 0."""
    agreeing = sum(optimum.agrees_with(best) for optimum in optima)
    if not traits.is_quick or traits.is_separable:
        wanted = min(done, _MOST_ROUNDS * FIRST_STARTS - done) * (agreeing < 2)
    else:
        heights = np.sort([optimum.loglik for optimum in optima])
        levels = 1 + int((np.diff(heights) > SAME_OPTIMUM).sum())
        needed = 2 * levels**2 + 3 * levels + 2
        wanted = 0 if agreeing >= _PLENTY else min(needed - done, done // 2)
        if agreeing < 2 or (done < _STARTS_AT_AN_EDGE and _is_at_an_edge(problem, best.theta)):
            wanted = max(wanted, done // 2)
    return max(min(wanted, limits.STARTS - done), 0)


def _is_at_an_edge(problem: Problem, theta: list[float]) -> bool:
    """Whether a parameter is on a bound, or has run far past its range or its start."""
    for p, value in ((problem.parameters[i], theta[i]) for i in problem.free):
        low, high = p.range or (p.start, p.start)
        has_run_off = p.is_positive and not low / _RUN_OFF < value < high * _RUN_OFF
        if has_run_off or value in (p.lower, p.upper):
            return True
    return False


def start_number(problem: Problem, number: int, seed: Seed) -> list[Floats]:
    """Return the candidates for one start. Number 0 is the job's own, or its ranges' middle."""
    if number:
        rng = generator(seed)
        return [_scattered(problem, rng) for _ in range(_DRAWS)]
    return [_own_start(problem)]


def _own_start(problem: Problem) -> Floats:
    theta = problem.start
    theta[problem.free] = [first_start(problem.parameters[i]) for i in problem.free]
    return theta


def _with_shapes_kept(problem: Problem, theta: Floats) -> Floats:
    """A gamma's sd follows its mean to a new start, unless it has a range of its own."""
    if problem.population is None:
        return theta
    scaled = problem.population.with_shapes_of(_own_start(problem), theta, problem.parameters)
    return np.where([p.range is None for p in problem.parameters], scaled, theta)


def _scattered(problem: Problem, rng: np.random.Generator) -> Floats:
    """Draw evenly on the scale that is searched. A parameter's labels start together."""
    instants = _instants(problem)
    first, last = problem.timeline.time.min(), problem.timeline.time.max()
    theta = problem.start
    for i in problem.free:
        p, move = problem.parameters[i], rng.uniform(-1, 1)
        if p.range is not None:
            if spans_decades(p):
                theta[i] = np.exp(rng.uniform(*np.log(p.range)))
            else:
                theta[i] = rng.uniform(*p.range)
            continue
        value = p.start * _SCATTER**move if p.start else move
        if p.name in instants and first <= p.start <= last:
            value = first + (last - first) * (1 + move) / 2
        # Past a bound, stop between it and the start: on the bound, a fit can stick.
        edge = min(max(value, p.lower), p.upper)
        theta[i] = value if edge == value else p.start + abs(move) * (edge - p.start)
    if (population := problem.population) is not None:
        for j, column in enumerate(population.places.T):
            is_correlation = j >= len(population.own) + len(population.random)
            for i in (free := np.intersect1d(column, problem.free)):
                p = problem.parameters[i]
                theta[i] = p.start if is_correlation else np.clip(theta[free[0]], p.lower, p.upper)
    return _with_shapes_kept(problem, theta)


def _instants(problem: Problem) -> set[str]:
    """Return the parameters that are times, as a change point is; but not a cycle's phase."""
    everything = list(nodes(problem.model.formulas))
    phases = symbols(node for node in everything if node.op in ("sin", "cos"))
    of_events = symbols(time for event in problem.schedule.events for time in event.at)
    pairs = ({arg.value for arg in node.args} for node in everything if node.op in ("sub", "less"))
    return of_events | {name for pair in pairs if TIME in pair for name in pair} - phases
