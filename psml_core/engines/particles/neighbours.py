"""Each gap's log-likelihood at several near sets of parameters, for their differences.

All sets share their noise. They may also share the first one's ancestry, and carry the ratio of
their weights to its own, which fades at every row (Tan, Hooker & Ionides 2024). The differences are
then smooth, unless the dynamics magnify them. Either way the cost is linear in the sets.
"""

import math
from typing import NamedTuple

import numpy as np

from psml_core.arrays import Floats
from psml_core.codegen.call import bound, call_kernel, compiled, row_address
from psml_core.codegen.routine import LANES
from psml_core.engines.particles.forward import (
    FilterPass,
    blocks_of,
    new_pass,
    resample,
    weigh,
    work_of,
)
from psml_core.engines.particles.resampling import copy_parents
from psml_core.kernels.buffers import RHO, FilterBuffers
from psml_core.kernels.design import packs_for
from psml_core.kernels.inputs import Inputs
from psml_core.kernels.noise import Seed, child, generator
from psml_core.kernels.random_starts import by_pack
from psml_core.kernels.vector_noise import fill_normals
from psml_core.kernels.workspace import Sampling, Workspace

# The share of a log ratio that a row keeps.
_MEMORY = 0.97
# A path whose neighbour has gone quite another way says nothing of the slope.
_LARGEST_LOG_RATIO = 3.0


class Sets(NamedTuple):
    """Each array's first index is the set. One set of `steps` serves all, unless events move."""

    thetas: Floats
    steps: Floats
    tables: Floats
    # By series, then as `paths`: packs by states by lanes. There is one pack unless starts are
    # random.
    starts: Floats
    paths: Floats
    arrivals: Floats
    log_weights: Floats
    log_ratios: Floats
    logliks: Floats
    spare: Floats


class Neighbours:
    def __init__(self, workspace: Workspace, sampling: Sampling) -> None:
        design, data = workspace.design, workspace.data
        self._workspace = workspace
        self._sampling = sampling
        self.grid = design.grid(sampling.stepping)
        self._scheme = design.scheme(sampling.stepping, design.equations, is_plain=True)
        self._inputs, self._table = design.inputs(data, sampling.stepping, self._scheme, False)

    def work(self, sets: int) -> float:
        return work_of(self._scheme, self._sampling, self.grid, sets)

    def logliks(self, thetas: Floats, seed: Seed, shares_ancestry: bool) -> Floats:
        """Return log-likelihoods, shape (sets, gaps). Rows that defeat every path are floored."""
        tally, sets = self._workspace.tally, self._sets(thetas, child(seed, 2))
        run = new_pass(self._scheme, self._sampling, self.grid, seed)
        cross = bound(_cross, self._inputs, run, sets, True, 0, 0)
        for first, stop in blocks_of(self.grid, self._sampling.paths * len(thetas)):
            self._workspace.checkpoint()
            cross(self._inputs, run, sets, shares_ancestry, first, stop)
        tally.evaluations += len(thetas)
        tally.work += self.work(len(thetas))
        return sets.logliks

    def _sets(self, thetas: Floats, seed: Seed) -> Sets:
        data, inputs, packs = self._workspace.data, self._inputs, packs_for(self._sampling.paths)
        arguments = np.pad(thetas, ((0, 0), (0, -RHO)))
        steps: list[Floats] = []
        tables, starts = np.empty((len(thetas), *inputs.table.shape)), []
        for k, theta in enumerate(arguments):
            self._workspace.tally.work += self._table.update(theta)
            tables[k] = inputs.table
            steps += [inputs.steps.copy()] if not steps or data.moves_events else []
            paths = LANES * (packs if data.initial.laws else 1)
            starts.append(
                by_pack(data.initial.draws(data.named(theta[:RHO]), paths, generator(seed)))
            )
        shape = len(thetas), packs, len(data.model.states), LANES
        return Sets(
            arguments,
            np.array(steps),
            tables,
            np.ascontiguousarray(starts),
            np.empty(shape),
            np.empty(shape),
            np.empty((len(thetas), packs * LANES)),
            np.empty((len(thetas), packs * LANES)),
            np.empty((len(thetas), len(self.grid.ends))),
            np.empty(packs * LANES),
        )


@compiled
def _cross(
    inputs: Inputs, run: FilterPass, sets: Sets, shares_ancestry: bool, first: int, stop: int
) -> None:
    count, packs, size, _ = sets.paths.shape
    for gap in range(first, stop):
        step, origin = inputs.first_step[gap], inputs.origin[gap]
        steps = inputs.first_step[gap + 1] - step
        fill_normals(run.noise, run.words, run.normals, packs * LANES * steps * run.noises)
        for k in range(count):
            paths, ratios, log_weights = sets.paths[k], sets.log_ratios[k], sets.log_weights[k]
            for pack in range(packs if origin >= 0 else 0):
                start = sets.starts[k, origin, pack % sets.starts.shape[2]]
                for lane in range(LANES):
                    ratios[pack * LANES + lane] = 0.0
                    for state in range(size):
                        paths[pack, state, lane] = start[state, lane]
            buffers = FilterBuffers(
                theta=row_address(sets.thetas, k),
                row=row_address(inputs.rows, gap),
                steps=row_address(sets.steps[k % len(sets.steps)], step),
                table=row_address(sets.tables[k], step),
                scratch=row_address(run.scratch, 0),
                paths=row_address(sets.paths, k),
                normals=row_address(run.normals, 0),
                log_weights=row_address(sets.log_weights, k),
                outside=row_address(run.outside, 0),
                arrivals=row_address(sets.arrivals, k),
                look_aheads=0,
                ahead=0,
                parameters=0,
            )
            call_kernel(run.propagate, packs, steps, buffers)
            if k == 0 or not shares_ancestry:
                sets.logliks[k, gap] = resample(run, log_weights, gap)
            else:
                sets.logliks[k, gap] = _reweigh(run, ratios, log_weights, sets)
            copy_parents(sets.arrivals[k], run.parents, paths)


@compiled
def _reweigh(run: FilterPass, ratios: Floats, log_weights: Floats, sets: Sets) -> float:
    """The gap's log-likelihood for one neighbour. Its ratios pass to the first set's offspring."""
    for j in range(len(ratios)):
        change = ratios[j] + log_weights[j] - sets.log_weights[0, j]
        change = 0.0 if math.isnan(change) else change
        sets.spare[j] = max(-_LARGEST_LOG_RATIO, min(change, _LARGEST_LOG_RATIO))
        log_weights[j] = sets.log_weights[0, j] + sets.spare[j]
    loglik = weigh(run, log_weights)[1] - weigh(run, ratios)[1]
    for j in range(len(ratios)):
        ratios[j] = _MEMORY * sets.spare[run.parents[j]]
    return loglik
