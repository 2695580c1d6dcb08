"""From a start anywhere in the ranges to the neighbourhood of some maximum.

There are two candidates, and a particle filter judges between them. One is the end of iterated
filtering (IF2: Ionides, Nguyen, Atchadé, Stoev & King 2015), in which the parameters take a random
walk that cools. The other is the fit of an extended Kalman filter, which takes a thousandth of the
work. Where counts are large it finds the right neighbourhood; elsewhere it can mislead badly.
"""

from dataclasses import replace

import numpy as np

from psml_core.arrays import Floats
from psml_core.codegen.expr import symbols
from psml_core.engines.particles.iterated import IteratedFilter
from psml_core.engines.particles.neighbours import Neighbours
from psml_core.inference.coordinates import Coordinates, make_coordinates
from psml_core.inference.long_series.effort import (
    FEWEST_SCORING_PATHS,
    UNIT_PATHS,
    Effort,
    pass_work,
)
from psml_core.inference.long_series.scores import LOWEST_ROW
from psml_core.inference.optimize.maximize import fisher_scoring
from psml_core.inference.starts import LocalOptimum
from psml_core.inference.surrogate import as_chain, surrogate
from psml_core.job.spec import MethodSpec
from psml_core.kernels.noise import Seed, child
from psml_core.kernels.workspace import Sampling, Workspace
from psml_core.problem.problem import Problem

# The walk's sd over a whole pass, in the first pass and the last; and at most in one gap.
_FIRST_SD, _LAST_SD, _LARGEST_SD = 0.6, 0.12, 0.06
# What only sets initial states moves at a series' start alone, and so this many times as far.
_INITIAL_FACTOR = 8
# By this gap the data have said what they can of those.
_INITIAL_LAG = 100
# How far the walk may leave a range. The climb that follows is free.
_MARGIN = 0.3
_FEWEST_PASSES = 10
_WALKING_PATHS = 256
# Of a start's work: the share that scores its ends, and the surrogate's share of the rest.
SCORING_SHARE, _SURROGATE_SHARE = 0.15, 0.25
_SURROGATE_EVALUATIONS = 400


def explore(
    workspace: Workspace,
    sampling: Sampling,
    method: MethodSpec,
    effort: Effort,
    start: Floats,
    is_given: bool,
    seed: Seed,
) -> LocalOptimum:
    """A start that `is_given` by the job may be better than anything that a short search finds."""
    space = make_coordinates(workspace.data.parameters, walks=True)
    walking = replace(sampling, paths=method.paths or _WALKING_PATHS)
    work = (1 - SCORING_SHARE) * (1 - _SURROGATE_SHARE) * effort.exploring
    walked = _iterate(workspace, walking, space, start, work, child(seed, 1))
    objective = surrogate(workspace, sampling, space, start)
    fitted = fisher_scoring(objective, space.of(start), _SURROGATE_EVALUATIONS).point
    thetas = list(space.thetas(start, np.array([walked, fitted])))
    if is_given:
        thetas.append(start)
    work = SCORING_SHARE * effort.exploring / len(thetas)
    scores = [rough_loglik(workspace, sampling, theta, work, child(seed, 2)) for theta in thetas]
    found = LocalOptimum.of(start, thetas[scores.index(max(scores))], *max(scores), sampling)
    found.trace = [found.loglik]
    return found


def _near_ranges(problem: Problem, space: Coordinates) -> Coordinates:
    """Return the space with a box that goes only a margin beyond each parameter's range."""
    low, high = np.array([p.range or (p.lower, p.upper) for p in problem.parameters]).T
    return space._replace(
        lower=space.clipped(space.of(low) - _MARGIN), upper=space.clipped(space.of(high) + _MARGIN)
    )


def _iterate(
    workspace: Workspace,
    sampling: Sampling,
    space: Coordinates,
    theta: Floats,
    work: float,
    seed: Seed,
) -> Floats:
    problem, confined = workspace.data, _near_ranges(workspace.data, space)
    sampling = replace(sampling, stepping=as_chain(problem, sampling.stepping))
    point = confined.of(theta)
    walk = IteratedFilter(workspace, sampling, confined.in_kernel, point)
    if (share := work / walk.work / _FEWEST_PASSES) < 1:
        sampling = replace(sampling, paths=max(round(sampling.paths * share), FEWEST_SCORING_PATHS))
        walk = IteratedFilter(workspace, sampling, confined.in_kernel, point)
    read = problem.model.reads | symbols(x for o in problem.observations for x in o.formulas)
    in_steps = np.isin(problem.free_names, list(read & set(problem.free_names)))
    initial = np.isin(problem.free_names, list(symbols(problem.initial.formulas)))
    initial &= ~in_steps & (not problem.initial.laws)
    gaps, series, ends = len(walk.grid.ends), problem.timeline.count, [point]
    moving = np.array([in_steps + initial * _INITIAL_FACTOR / np.sqrt(series), in_steps])
    for number, sd in enumerate(np.geomspace(_FIRST_SD, _LAST_SD, int(work / walk.work))):
        sds = min(sd / np.sqrt(gaps), _LARGEST_SD) * moving
        means = walk.run(space.moved(theta, ends[-1]), sds, child(seed, number))
        # The last gap's mean suits the last rows. That over the pass suits them all.
        settled = means[min(_INITIAL_LAG, gaps - 1)] if series == 1 else means.mean(axis=0)
        ends.append(np.where(in_steps, means.mean(axis=0), settled))
        walk.centre(ends[-1])
    return np.asarray(np.mean(ends[-max(len(ends) // 4, 1) :], axis=0))


def rough_loglik(
    workspace: Workspace, sampling: Sampling, theta: Floats, work: float, seed: Seed
) -> tuple[float, float]:
    """Return the mean and standard error of floored passes that take `work`, to rank starts."""
    unit = pass_work(workspace, sampling)
    repeats = 2 if work < 4 * unit else 4
    paths = max(int(UNIT_PATHS * work / unit / repeats) // 8 * 8, FEWEST_SCORING_PATHS)
    neighbours = Neighbours(workspace, replace(sampling, paths=paths))
    values = [
        neighbours.logliks(theta[None], child(seed, n), False).clip(LOWEST_ROW).sum()
        for n in range(repeats)
    ]
    return float(np.mean(values)), float(np.std(values, ddof=1) / np.sqrt(repeats))
