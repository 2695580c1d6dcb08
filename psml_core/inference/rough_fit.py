"""Climb roughly from one start, with few paths and steps, to find which optimum it leads to."""

import math
from contextlib import suppress
from dataclasses import replace

import numpy as np

from psml_core.arrays import Floats, Integers
from psml_core.engines.base import Engine
from psml_core.engines.choose import engine_of, traits_of, typical_series
from psml_core.engines.marginal.rules import ORDERS
from psml_core.engines.particles.pilot import rough_samplings, trial_of
from psml_core.inference.coordinates import make_coordinates
from psml_core.inference.estimate import ZeroLikelihoodError
from psml_core.inference.maximum import refit
from psml_core.inference.optimize.maximize import fisher_scoring, maximize
from psml_core.inference.optimize.objective import Objective
from psml_core.inference.plateaus import off_plateau, right_sizes
from psml_core.inference.settings import affordable_steps
from psml_core.inference.starts import FIRST_STARTS, ROUGH_EVALUATIONS, ZERO_HEIGHT, LocalOptimum
from psml_core.inference.surrogate import surrogate
from psml_core.inference.zero import refuse_zero
from psml_core.job.spec import MethodSpec
from psml_core.kernels.layout.cuts import lay_steps
from psml_core.kernels.layout.error import ESTIMATES
from psml_core.kernels.noise import Seed, child
from psml_core.kernels.workspace import Sampling, Workspace
from psml_core.problem.problem import Problem

# Rough fits of a population use no more series than this.
SAMPLED_SERIES = 40
ROUGH_PATHS, _UNSTEERED_PATHS = 32, 128
# Far from the optimum the steps' error means little. So few are added, for so many times the aim.
_ROUGH_STEPS, _ROUGH_SLACK = 1000, 25
# A gain in log-likelihood that a rough fit does not pursue.
_ROUGH_TOLERANCE = 0.02
# Sets of random numbers that score a start's end.
_REPEATS = 4
# A rough solver whose log-likelihood is off by 1, and by this share, has misled the climb.
_ROUGH_SHARE = 0.01


def rough_fit(
    workspace: Workspace,
    sampling: Sampling,
    method: MethodSpec,
    thetas: list[Floats],
    seed: Seed,
    work: float,
) -> LocalOptimum:
    """Climb from the best of `thetas`, until that has taken `work`."""
    if workspace.data.has_many_states and not traits_of(workspace, sampling).is_exact:
        found = _by_surrogate(workspace, sampling, method, thetas, seed)
        if found.loglik > ZERO_HEIGHT:
            return found
    start, engine = feasible_start(workspace, sampling, method, thetas, seed)
    theta, converged = _climb(engine, right_sizes(engine, start), work)
    sampling = replace(engine.sampling, is_rough=False)
    for attempt in range(2):
        used, sampling = sampling, _roughly_laid(workspace, method, sampling, theta)
        wider = [replace(s, paths=4 * ROUGH_PATHS) for s in _rough_samplings(workspace, sampling)]
        heights = [_height(workspace, s, theta, child(seed, 2, attempt)) for s in wider]
        number = int(np.argmax([height - 2 * error for height, error in heights]))
        (loglik, error), best = heights[number], wider[number]
        sampling = replace(sampling, name=best.name)
        if engine.traits.is_quick:
            converged = math.isclose(engine.at(theta), loglik, rel_tol=_ROUGH_SHARE, abs_tol=1)
        # The sampler and the steps that coped with a poor start need not suit the optimum.
        if attempt or (sampling == used and converged) or workspace.tally.work > work:
            break
        theta, converged = _climb(engine_of(workspace, sampling, child(seed, 1)), theta, work)
    found = LocalOptimum.of(start, theta, loglik, error, sampling)
    if engine.traits.needs_grid and not sampling.stepping.is_euler:
        found.finer, _ = _height(workspace, best.refined(2), theta, child(seed, 3))
    return found


def _by_surrogate(
    workspace: Workspace, sampling: Sampling, method: MethodSpec, thetas: list[Floats], seed: Seed
) -> LocalOptimum:
    """A few paths say little of many states, so the extended Kalman filter climbs instead."""
    space, sampling = (
        make_coordinates(workspace.data.parameters),
        _roughly_laid(workspace, method, sampling, thetas[0]),
    )
    objective = surrogate(workspace, sampling, space, thetas[0])
    start = thetas[int(objective.engine.predictions(np.array(thetas)).logliks.argmax())]
    theta = objective.theta_at(fisher_scoring(objective, space.of(start), None).point)
    sampling = replace(_roughly_laid(workspace, method, sampling, theta), paths=ROUGH_PATHS)
    sampling = _rough_samplings(workspace, sampling)[-1]
    judge = replace(sampling, paths=_UNSTEERED_PATHS)
    heights = [_height(workspace, judge, x, child(seed, 4)) for x in (theta, start)]
    if heights[1][0] > heights[0][0] + 3 * (heights[0][1] + heights[1][1]) + 1:  # It has misled.
        heights[0] = ZERO_HEIGHT, 0.0
    return LocalOptimum.of(start, theta, *heights[0], sampling)


def _climb(engine: Engine, theta: Floats, work: float) -> tuple[Floats, bool]:
    """Climb, and go on from any better point across a plateau. Also says if that converged."""
    workspace, space = engine.workspace, make_coordinates(engine.data.parameters)
    objective, before = Objective(engine, space, theta), workspace.tally.work
    if not engine.traits.gives_residuals:  # To learn what one evaluation costs.
        objective(space.of(theta))
    affordable = max(work - before, 0) / max(workspace.tally.work - before, 1)
    limit = max(int(min(ROUGH_EVALUATIONS * (1 + len(space.places)), affordable)), 1)
    for _ in range(1 + len(space.places)):  # Each parameter may have a plateau of its own.
        if engine.traits.gives_residuals:
            optimum = fisher_scoring(objective, space.of(theta), None)
        else:
            optimum = maximize(objective, space.of(theta), limit, _ROUGH_TOLERANCE)
        theta = objective.theta_at(optimum.point)
        if workspace.tally.work > work or (better := off_plateau(engine, theta)) is None:
            break
        theta = better
    return theta, optimum.converged


def _height(
    workspace: Workspace, sampling: Sampling, theta: Floats, seed: Seed
) -> tuple[float, float]:
    """Return the mean log-likelihood with fresh random numbers, and its standard error."""
    trial = trial_of(engine_of(workspace, sampling, seed, reused=False), theta, _REPEATS, seed)
    if not math.isfinite(trial.variance):
        return ZERO_HEIGHT, 0.0
    return trial.mean, math.sqrt(trial.variance / _REPEATS)


def _rough_samplings(workspace: Workspace, sampling: Sampling) -> list[Sampling]:
    is_exact = traits_of(workspace, sampling).is_exact
    return [sampling] if is_exact else rough_samplings(workspace.design, sampling)


def feasible_start(
    workspace: Workspace, sampling: Sampling, method: MethodSpec, thetas: list[Floats], seed: Seed
) -> tuple[Floats, Engine]:
    """Return the best of `thetas`, and a rough engine whose likelihood is not zero there.

    It takes more paths and steps if it must.
    """
    traits = traits_of(workspace, sampling)
    paths = 1 if traits.is_exact else ROUGH_PATHS
    sampling = replace(sampling, paths=paths, is_rough=traits.is_quick or traits.has_nodes)
    sampling = _roughly_laid(workspace, method, sampling, thetas[0])
    ladder = [sampling] if traits.is_exact else [sampling, replace(sampling, paths=8 * paths)]
    if sampling.is_rough:  # A state that a rough solver lets slip below zero can run away.
        ladder.append(replace(sampling, is_rough=False))
    elif (
        not sampling.stepping.is_euler
        and workspace.design.step_counts(sampling.stepping)[0] < 100_000
    ):
        ladder += [sampling.refined(f) for f in (4, 16)]
    for rung in ladder:
        candidates = _rough_samplings(workspace, rung)
        engines = [engine_of(workspace, candidate, child(seed, 1)) for candidate in candidates]
        values = np.array([engine.logliks(np.array(thetas)) for engine in engines])
        if values.max() > -np.inf:
            best, theta = divmod(int(values.argmax()), len(thetas))
            return thetas[theta], engines[best]
    refuse_zero(engines[-1], thetas[0])


def _roughly_laid(
    workspace: Workspace, method: MethodSpec, sampling: Sampling, theta: Floats
) -> Sampling:
    if not (method.lays_steps and traits_of(workspace, sampling).needs_grid):
        return sampling
    steps, _ = workspace.design.step_counts(sampling.stepping)
    runs = 2 * FIRST_STARTS * ROUGH_EVALUATIONS * max(len(workspace.data.free), 1)
    most = min(affordable_steps(method, workspace.data, runs), 4 * steps + _ROUGH_STEPS)
    stepping, _ = lay_steps(workspace, sampling, theta, ESTIMATES, most, _ROUGH_SLACK)
    return replace(sampling, stepping=stepping)


def rough_paths(
    workspace: Workspace, sampling: Sampling, method: MethodSpec, seed: Seed
) -> Sampling:
    """Return paths and steps with which a population can begin, as a typical series can."""
    typical = typical_series(workspace)
    with suppress(ZeroLikelihoodError):  # Series that no one value suits may each have their own.
        sampling = feasible_start(typical, sampling, method, [typical.data.start], seed)[1].sampling
    fewest = ROUGH_PATHS if workspace.data.model.has_gaussian_steps else _UNSTEERED_PATHS
    return replace(sampling, paths=max(sampling.paths, fewest))


def sample_of(problem: Problem) -> Integers:
    """Return some series of a population, spread evenly over the labels; or else all series."""
    if problem.population is None:
        return np.arange(problem.timeline.count)
    order = np.lexsort(problem.population.places.T)
    return np.unique(order[np.linspace(0, len(order) - 1, SAMPLED_SERIES).round().astype(int)])


def rough_population_fit(
    workspace: Workspace,
    sampling: Sampling,
    thetas: list[Floats],
    pools_first: bool,
    seed: Seed,
    work: float,
) -> LocalOptimum:
    """Fit a sample of a population. Labels that it lacks take the median of the others."""
    problem, population = workspace.data, workspace.data.population
    assert population is not None
    sample = sample_of(problem)
    part, rough = workspace.of_series(sample, replace(sampling, is_rough=True, order=ORDERS[0]))
    start = theta = thetas[0]
    if pools_first:
        start, theta = _pooled_fit(part, rough, thetas, child(seed, 1), work)
    theta = refit(part, rough, theta, None, child(seed, 2), None).theta
    loglik, error = _height(part, rough, theta, child(seed, 3))
    for everywhere, sampled in zip(population.places.T, population.places[sample].T, strict=True):
        for i in set(everywhere.tolist()).difference(sampled.tolist()).intersection(problem.free):
            p = problem.parameters[i]
            theta[i] = np.clip(np.median(theta[sampled]), p.lower, p.upper)
    return LocalOptimum.of(start, theta, loglik, error, sampling)


def _pooled_fit(
    workspace: Workspace, sampling: Sampling, thetas: list[Floats], seed: Seed, work: float
) -> tuple[Floats, Floats]:
    """Return the best of `thetas`, and where it leads if all series are taken to be alike.

    This "naive pooled" fit needs no integral, so it can afford to search over orders of magnitude.
    It misleads where the series differ so much that their average is unlike any of them.
    """
    problem, population = workspace.data, workspace.data.population
    assert population is not None
    engine = engine_of(typical_series(workspace), sampling, seed)
    if not (engine.traits.gives_residuals and engine.data.free):
        return thetas[0], thetas[0]
    typical = np.array([problem.typical(theta) for theta in thetas])
    best = int(engine.logliks(typical).argmax())
    found, _ = _climb(engine, right_sizes(engine, typical[best]), work)
    theta = thetas[best].copy()
    for places, value in zip(population.places.T, found, strict=False):
        for i in np.intersect1d(places, problem.free):
            theta[i] = np.clip(value, problem.parameters[i].lower, problem.parameters[i].upper)
    return thetas[best], population.with_shapes_of(thetas[best], theta, problem.parameters)
