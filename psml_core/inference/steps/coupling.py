"""The step error of simulations, from paths that share their noise with paths of twice the steps.

This sees what moments cannot: skewness, boundaries, and a curved drift acting on the noise.
"""

from dataclasses import replace
from itertools import pairwise

import numpy as np
from scipy.special import ndtr

from psml_core.arrays import Floats
from psml_core.kernels.layout.error import StepError, describe_fault, least_sd, onset
from psml_core.kernels.noise import Seed, child, generator
from psml_core.kernels.simulation import Unsteered
from psml_core.kernels.workspace import Workspace
from psml_core.problem.grid import Stepping

_PATH_STEPS, _FEWEST_PATHS, _MOST_PATHS = 4e6, 32, 4096
_BLOCK_VALUES = 2**20
# The quantiles that bound four bands of a law, each one sd wide if it is normal.
_EDGES = ndtr(np.arange(-2.0, 3))
_NARROWEST_BAND = 0.02


def coupled_error(workspace: Workspace, stepping: Stepping, theta: Floats, seed: Seed) -> StepError:
    """Return the largest shift of a state's mean, or of a band of its law, beyond the noise."""
    design, problem, rng = workspace.design, workspace.data, generator(seed)
    grid, size = design.grid(stepping, theta), len(problem.model.states)
    paths = int(np.clip(_PATH_STEPS / len(grid.steps) / problem.bulk, _FEWEST_PATHS, _MOST_PATHS))
    halved = replace(stepping, substeps=2, max_step=None, cuts=tuple(grid.cuts.tolist()))
    coarse, fine = (
        Unsteered(workspace, s, paths, child(seed, 0), theta) for s in (stepping, halved)
    )
    blocks = grid.first_step[:-1] * paths * size // _BLOCK_VALUES
    found, ranges = [], np.zeros((1, size))
    starts = problem.initial.states(problem.named(theta))[grid.series]
    for first, stop in pairwise([*np.flatnonzero(np.diff(blocks, prepend=-1)), len(blocks)]):
        workspace.checkpoint()
        normals = _coupled_normals(coarse, fine, first, stop, rng)
        ours, theirs = (
            problem.model.as_seen(run.states(run.run(theta, z, first, stop)))
            for run, z in zip((coarse, fine), normals, strict=True)
        )
        middles = np.nan_to_num(np.median(theirs, axis=0), posinf=0, neginf=0)
        ranges = np.maximum(ranges[-1], np.maximum.accumulate(np.abs(middles - starts[first:stop])))
        found.append(_shifts(ours, theirs, ranges, 5 * len(blocks) * size))
    # As if the error fell only in proportion to the step.
    shifts = 2 * np.concatenate(found)
    shifts[:, problem.unshown_states] = 0
    gap = onset(shifts.max(axis=1) ** 2)
    fault = describe_fault(problem, grid, gap, int(shifts[gap].argmax()), is_fast=False)
    return StepError(float(shifts.max()), fault)


def _coupled_normals(
    coarse: Unsteered, fine: Unsteered, first: int, stop: int, rng: np.random.Generator
) -> tuple[Floats, Floats]:
    """Within a pack, each step's noise is the sum of its halves'. A step of no length has none."""
    step, end = coarse.grid.first_step[[first, stop]]
    packs, width = coarse.packs, coarse.normals_per_step // coarse.packs
    halves = rng.standard_normal(((end - step) * packs, 2, width))
    counts = np.diff(coarse.grid.first_step[first : stop + 1])
    kept = np.ones(halves.shape[:2], dtype=bool)
    kept[:, 1] = np.repeat(np.diff(fine.grid.first_step[first : stop + 1]) > counts, counts * packs)
    return halves.sum(axis=1).ravel() / np.sqrt(2), halves[kept].ravel()


def _shifts(ours: Floats, theirs: Floats, ranges: Floats, tests: int) -> Floats:
    """Return shifts of shape (gaps, states), from paths of shape (paths, gaps, states).

    A path that blew up is in a tail.
    """
    is_sound = np.isfinite(theirs)
    counts = np.maximum(is_sound.sum(axis=0), 1)
    mean = np.where(is_sound, theirs, 0).sum(axis=0) / counts
    sd = np.sqrt((np.where(is_sound, theirs - mean, 0) ** 2).sum(axis=0) / counts)
    least = least_sd(mean, ranges + 1e-5 * np.abs(mean)) + 1e-300
    edges = np.sort(np.where(is_sound, theirs, mean), axis=0)[(_EDGES * len(theirs)).astype(int)]
    widths = np.maximum(np.diff(edges, axis=0), least + _NARROWEST_BAND * sd)

    def scores(states: Floats) -> Floats:
        """Return statistics that each gain 1 when a normal law shifts by its sd."""
        found = [np.nan_to_num((states - mean) / np.hypot(sd, least), nan=10).clip(-10, 10)]
        for edge, width, mass in zip(edges, widths, np.diff(_EDGES), strict=False):
            found.append(np.nan_to_num((states - edge) / width, nan=1).clip(0, 1) / mass)
        return np.stack(found)

    changes = scores(ours) - scores(theirs)
    noise = (np.sqrt(2 * np.log(tests)) + 1.5) * changes.std(axis=1) / np.sqrt(len(ours))
    return np.asarray((np.abs(changes.mean(axis=1)) - noise).max(axis=0).clip(0))
