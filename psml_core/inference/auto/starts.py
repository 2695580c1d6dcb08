"""Rough fits from scattered starts, to find the global maximum's neighbourhood."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np
from pydantic import BaseModel

from psml_core.arrays import Floats
from psml_core.codegen.expr import nodes, symbols
from psml_core.expressions.parser import TIME
from psml_core.inference.auto.pilot import rough_samplers, safest_rho, try_sampler
from psml_core.inference.auto.sizes import off_plateau, right_sizes
from psml_core.inference.optimize.coordinates import make_coordinates
from psml_core.inference.optimize.maximize import maximize
from psml_core.inference.optimize.objective import Objective
from psml_core.inference.settings import STEP_WORK, affordable_steps
from psml_core.inference.steps.error import ESTIMATES
from psml_core.inference.steps.layout import is_too_fast, lay_steps
from psml_core.inference.zero import require_positive
from psml_core.job.spec import MethodSpec
from psml_core.likelihood.loglik import likelihood_of
from psml_core.likelihood.noise import Seed, child, generator
from psml_core.likelihood.workspace import Sampling, Workspace
from psml_core.problem.grid import Stepping
from psml_core.problem.problem import Problem

MOST_STARTS = 8
ROUGH_PATHS = 32
# Starts are scattered up to this many times either way.
_SCATTER = 5.0
_DRAWS = 4
_ROUGH_STEPS, _ROUGH_SLACK = 1000, 25
_ROUGH_TOLERANCE = 0.02
_EVALUATIONS_PER_PARAMETER = 100


class LocalOptimum(BaseModel):
    """Where one start led. `loglik` is from fresh numbers, so optima can be compared.

    `finer` is the same with shorter steps, which bring down an optimum that long steps made.
    """

    start: list[float]
    theta: list[float]
    loglik: float
    loglik_se: float
    finer: float
    sampling: Sampling


def affordable_starts(problem: Problem, steps: float, budget: float) -> int:
    per_start = steps * STEP_WORK * len(problem.model.states) * 100 * len(problem.free)
    return int(min(max(budget / 2 / per_start, 1), MOST_STARTS))


def rough_fit(
    workspace: Workspace,
    sampling: Sampling,
    method: MethodSpec,
    scattered: bool,
    seed: Seed,
    work: float,
) -> LocalOptimum:
    """Its climbs stop when it has taken `work`."""
    theta, sampling = feasible_start(workspace, sampling, method, scattered, seed)
    start = theta.tolist()
    space = make_coordinates(workspace.data.parameters)
    for attempt in range(2):
        likelihood = likelihood_of(workspace, sampling, child(seed, 1))
        objective = Objective(likelihood, space, np.append(theta, sampling.rho))
        theta = theta if attempt else right_sizes(likelihood, theta)
        affordable = max(work - workspace.tally.work, 0) / max(likelihood.work, 1)
        limit = max(int(min(_EVALUATIONS_PER_PARAMETER * (1 + len(space.places)), affordable)), 1)
        optimum = maximize(objective, space.of(theta), limit, _ROUGH_TOLERANCE)
        theta = objective.arguments(optimum.point)[:-1]
        is_false = partial(is_too_fast, workspace, sampling)
        for _ in space.places:  # Each parameter may have a plateau of its own.
            if (
                workspace.tally.work > work
                or (better := off_plateau(likelihood, theta, is_false)) is None
            ):
                break
            optimum = maximize(objective, space.of(better), limit, _ROUGH_TOLERANCE)
            theta = objective.arguments(optimum.point)[:-1]
        used = sampling.stepping
        sampling = replace(sampling, stepping=_roughly_laid(workspace, method, sampling, theta))
        wider = [
            replace(sampling, name=name, paths=4 * ROUGH_PATHS)
            for name in rough_samplers(workspace, sampling)
        ]
        trials = [try_sampler(workspace, s, theta, 4, child(seed, 2, attempt)) for s in wider]
        best = max(trials, key=lambda trial: trial.mean - math.sqrt(trial.variance))
        # The sampler that coped with a poor start need not be the one that suits the optimum.
        if best.sampling.name == sampling.name and optimum.converged and sampling.stepping == used:
            break
        sampling = replace(sampling, name=best.sampling.name)
        if workspace.tally.work > work:
            break
    if not math.isfinite(best.variance):
        return LocalOptimum(
            start=start,
            theta=theta.tolist(),
            loglik=-1e300,
            loglik_se=0,
            finer=-1e300,
            sampling=sampling,
        )
    finer = best
    if method.lays_steps and not sampling.sampler.is_summed:
        halved = replace(best.sampling, stepping=sampling.stepping.refined(2))
        finer = try_sampler(workspace, halved, theta, 4, child(seed, 3))
    return LocalOptimum(
        start=start,
        theta=theta.tolist(),
        loglik=best.mean,
        loglik_se=math.sqrt(best.variance / 4),
        finer=max(finer.mean, -1e300),
        sampling=sampling,
    )


def feasible_start(
    workspace: Workspace, sampling: Sampling, method: MethodSpec, scattered: bool, seed: Seed
) -> tuple[Floats, Sampling]:
    """A start and a sampler whose likelihood is not zero, with more paths and steps if need be."""
    data, sampling = workspace.data, replace(sampling, rho=safest_rho(workspace, sampling))
    thetas = list(scattered_starts(data, generator(child(seed, 0)))) if scattered else [data.start]
    sampling = replace(sampling, stepping=_roughly_laid(workspace, method, sampling, thetas[0]))
    ladder = [sampling, replace(sampling, paths=8 * sampling.paths)]
    if method.lays_steps and workspace.design.step_counts(sampling.stepping)[0] < 100_000:
        ladder += [replace(sampling, stepping=sampling.stepping.refined(f)) for f in (4, 16)]
    for rung in ladder:
        found = []
        for name in rough_samplers(workspace, sampling):
            likelihood = likelihood_of(workspace, replace(rung, name=name), child(seed, 1))
            found += [(likelihood.at(theta), theta, likelihood.sampling) for theta in thetas]
        value, theta, chosen = max(found, key=lambda entry: entry[0])
        if value > -np.inf:
            return theta, chosen
    require_positive(likelihood, thetas[0])
    raise AssertionError("a zero likelihood was not reported")


def _roughly_laid(
    workspace: Workspace, method: MethodSpec, sampling: Sampling, theta: Floats
) -> Stepping:
    """Far from the optimum the error's unit means little, so only a few steps are spent on it."""
    if not method.lays_steps or sampling.sampler.is_summed:
        return sampling.stepping
    steps, _ = workspace.design.step_counts(sampling.stepping)
    runs = 2 * MOST_STARTS * _EVALUATIONS_PER_PARAMETER * max(len(workspace.data.free), 1)
    most = min(affordable_steps(method, workspace.data, runs), 4 * steps + _ROUGH_STEPS)
    return lay_steps(workspace, sampling, theta, ESTIMATES, most, _ROUGH_SLACK)[0]


def scattered_starts(problem: Problem, rng: np.random.Generator) -> Iterator[Floats]:
    instants, (first, last) = _instants(problem), np.quantile(problem.timeline.time, [0, 1])
    for _ in range(_DRAWS):
        theta = problem.start
        for i in problem.free:
            p, move = problem.parameters[i], rng.uniform(-1, 1)
            if p.range is not None:
                theta[i] = rng.uniform(*p.range)
                continue
            value = p.start * _SCATTER**move if p.start else move
            if p.name in instants and first <= p.start <= last:
                value = first + (last - first) * (1 + move) / 2
            # Past a bound, stop between it and the start: on the bound, a fit can stick.
            edge = min(max(value, p.lower), p.upper)
            theta[i] = value if edge == value else p.start + abs(move) * (edge - p.start)
        yield theta


def _instants(problem: Problem) -> set[str]:
    """The parameters that are times, as a change point is; but not a cycle's phase."""
    everything = list(nodes(problem.model.formulas))
    phases = symbols(node for node in everything if node.op in ("sin", "cos"))
    of_events = symbols(time for event in problem.schedule.events for time in event.at)
    pairs = ({arg.value for arg in node.args} for node in everything if node.op in ("sub", "less"))
    return of_events | {name for pair in pairs if TIME in pair for name in pair} - phases
