"""From a start anywhere in the ranges to the neighbourhood of some maximum."""

from dataclasses import replace

import numpy as np

from psml_core.arrays import Floats
from psml_core.codegen.expr import symbols
from psml_core.inference.search.space import SearchSpace
from psml_core.inference.search.surrogate import Surrogate
from psml_core.likelihood.iterated import IteratedFilter
from psml_core.likelihood.neighbours import Neighbours
from psml_core.likelihood.noise import Seed, child
from psml_core.likelihood.workspace import Sampling, Workspace

# The walk's sd over a whole pass, in the first pass and the last; and at most in one gap.
_FIRST_SD, _LAST_SD, _LARGEST_SD = 0.6, 0.12, 0.06
# What only sets initial states moves at a series' start alone, and so this many times as far.
_INITIAL_FACTOR = 8
# By this gap the data have said what they can of those.
_INITIAL_LAG = 100
# How far the walk may leave a range. The climb that follows is free.
_MARGIN = 0.3
_FEWEST_PASSES = 10


def explore(
    workspace: Workspace,
    sampling: Sampling,
    space: SearchSpace,
    point: Floats,
    work: float,
    seed: Seed,
) -> list[Floats]:
    """Candidates: the ends of iterated filtering and of the surrogate's fit."""
    return [
        _iterate(workspace, sampling, space, point, 0.75 * work, seed),
        Surrogate(workspace, sampling.stepping, space).fit(point, 0.25 * work),
    ]


def _iterate(
    workspace: Workspace,
    sampling: Sampling,
    space: SearchSpace,
    point: Floats,
    work: float,
    seed: Seed,
) -> Floats:
    problem, stepping = workspace.data, sampling.stepping
    if not stepping.is_euler:
        stepping = replace(
            stepping.refined(1 if problem.model.jumps else 2), doublings=None, near_zero=False
        )
    sampling, confined = replace(sampling, stepping=stepping), space.near_ranges(_MARGIN)
    point = point.clip(confined.lower, confined.upper)
    walk = IteratedFilter(workspace, sampling, confined.placed, point)
    if (share := work / walk.work / _FEWEST_PASSES) < 1:
        walk = IteratedFilter(
            workspace,
            replace(sampling, paths=max(round(sampling.paths * share), 32)),
            confined.placed,
            point,
        )
    read = problem.model.reads | symbols(x for o in problem.observations for x in o.formulas)
    in_steps = np.isin(problem.free_names, list(read & set(problem.free_names)))
    initial = np.isin(problem.free_names, list(symbols(problem.initial.formulas)))
    initial &= ~in_steps & (not problem.initial.laws)
    gaps, series, ends = len(walk.grid.ends), len(problem.timeline.firsts), [point]
    moving = np.array([in_steps + initial * _INITIAL_FACTOR / np.sqrt(series), in_steps])
    for number, sd in enumerate(np.geomspace(_FIRST_SD, _LAST_SD, int(work / walk.work))):
        sds = min(sd / np.sqrt(gaps), _LARGEST_SD) * moving
        means = walk.run(space.thetas(ends[-1]), sds, child(seed, number))
        # The last gap's mean suits the last rows. That over the pass suits them all.
        settled = means[min(_INITIAL_LAG, gaps - 1)] if series == 1 else means.mean(axis=0)
        ends.append(np.where(in_steps, means.mean(axis=0), settled))
        walk.centre(ends[-1])
    return np.asarray(np.mean(ends[-max(len(ends) // 4, 1) :], axis=0))


def rough_loglik(
    workspace: Workspace, sampling: Sampling, theta: Floats, repeats: int, seed: Seed
) -> tuple[float, float]:
    """The mean of floored passes, and its standard error. It serves only to rank starts."""
    neighbours = Neighbours(workspace, sampling)
    values = [
        neighbours.logliks(theta[None], child(seed, n), False).clip(-1e6).sum()
        for n in range(repeats)
    ]
    return float(np.mean(values)), float(np.std(values, ddof=1) / np.sqrt(repeats))
