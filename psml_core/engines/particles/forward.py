"""What the passes of a search share: paths that move forward, with noise made as it is needed."""

import math
from typing import NamedTuple

import numpy as np

from psml_core.arrays import Floats, Indices
from psml_core.codegen.call import call_kernel, compiled, row_address
from psml_core.codegen.jit import Kernel
from psml_core.codegen.routine import LANES
from psml_core.engines.particles import routines
from psml_core.engines.particles.resampling import choose_parents
from psml_core.engines.particles.samplers import SAMPLERS
from psml_core.engines.particles.samplers.base import ForwardSampler
from psml_core.kernels.buffers import WeightBuffers
from psml_core.kernels.design import exponential_kernel, packs_for
from psml_core.kernels.noise import Seed, child, generator
from psml_core.kernels.steps.base import Scheme
from psml_core.kernels.vector_noise import RUN, WORK_PER_NORMAL, VectorNormals
from psml_core.kernels.workspace import Sampling
from psml_core.problem.grid import Grid

# What a pass does for a pack of paths after each gap, in kernel instructions.
GAP_WORK = 250
# Steps of one path between two checkpoints.
_BLOCK = 2**21


class FilterPass(NamedTuple):
    """The kernels' addresses, the noise, and the buffers for one gap."""

    propagate: int
    exponential: int
    noise: int
    noises: int
    words: Floats
    uniforms: Floats
    normals: Floats
    scratch: Floats
    outside: Floats
    largest: Floats
    weights: Floats
    order: Indices
    parents: Indices


def floored_kernel(scheme: Scheme, sampling: Sampling) -> Kernel:
    sampler = SAMPLERS[sampling.name]
    assert isinstance(sampler, ForwardSampler)
    return scheme.kernel(
        f"floored {sampler.name}",
        lambda: routines.forward_propagation(scheme, sampler, floored=True),
        moves_paths=True,
    )


def new_pass(
    scheme: Scheme, sampling: Sampling, grid: Grid, seed: Seed, more_noises: int = 0
) -> FilterPass:
    kernel, paths = floored_kernel(scheme, sampling), packs_for(sampling.paths) * LANES
    source = VectorNormals(child(seed, 0))
    return FilterPass(
        propagate=kernel.address,
        exponential=exponential_kernel().address,
        noise=source.kernel,
        noises=scheme.noises,
        words=source.words,
        uniforms=generator(child(seed, 1)).random(len(grid.ends)),
        normals=np.empty(paths * max(grid.longest_gap * scheme.noises, more_noises) + RUN),
        scratch=kernel.scratch(grid.longest_gap),
        outside=np.empty(paths),
        largest=np.empty(1),
        weights=np.empty(paths),
        order=np.arange(paths, dtype=np.uint32),
        parents=np.zeros(paths + 1, dtype=np.uint32),
    )


def work_of(scheme: Scheme, sampling: Sampling, grid: Grid, sets: int = 1) -> float:
    """Return the work of one pass, in which so many sets of paths share their noise."""
    packs, steps, gaps = packs_for(sampling.paths), len(grid.steps), len(grid.ends)
    each = floored_kernel(scheme, sampling).work(packs, steps, gaps) + packs * gaps * GAP_WORK
    return sets * each + packs * LANES * steps * scheme.noises * WORK_PER_NORMAL


def blocks_of(grid: Grid, paths: int) -> list[tuple[int, int]]:
    """Return runs of gaps that are short enough to cancel between."""
    firsts = np.flatnonzero(np.diff(grid.first_step[:-1] * paths // _BLOCK, prepend=-1)).tolist()
    return list(zip(firsts, [*firsts[1:], len(grid.ends)], strict=True))


@compiled
def weigh(run: FilterPass, log_weights: Floats) -> tuple[float, float]:
    """Fill `weights`, relative to the largest. Gives their sum, and the log of the true mean.

    A path that blew up gets none. If all did, they count alike.
    """
    largest = -np.inf
    for j in range(len(log_weights)):
        log_weights[j] = log_weights[j] if log_weights[j] < np.inf else -np.inf
        largest = max(largest, log_weights[j])
    run.largest[0] = largest
    buffers = WeightBuffers(
        log_weights=row_address(log_weights, 0),
        largest=row_address(run.largest, 0),
        weights=row_address(run.weights, 0),
    )
    call_kernel(run.exponential, len(log_weights) // LANES, 0, buffers)
    mass = 0.0
    for j in range(len(log_weights)):
        run.weights[j] = run.weights[j] if largest > -np.inf else 1.0
        mass += run.weights[j]
    return mass, largest + math.log(mass / len(log_weights))


@compiled
def resample(run: FilterPass, log_weights: Floats, gap: int) -> float:
    """Fill `parents`, and give the gap's log-likelihood."""
    mass, loglik = weigh(run, log_weights)
    choose_parents(run.weights, run.order, run.uniforms[gap], mass, run.parents)
    return loglik
