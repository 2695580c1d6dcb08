"""Iterated filtering (Ionides, Nguyen, Atchadé, Stoev & King 2015).

Each path has parameters of its own, which take a random walk and are resampled with its states. It
runs on Euler's chain, whose steps need no table for each set of parameters.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from psml_core.arrays import Floats
from psml_core.codegen.call import bound, call_kernel, compiled, row_address
from psml_core.codegen.jit import Kernel
from psml_core.codegen.matrix import Vector
from psml_core.codegen.routine import LANES, Buffer, Routine
from psml_core.engines.particles.forward import FilterPass, blocks_of, new_pass, resample, work_of
from psml_core.engines.particles.resampling import copy_parents
from psml_core.kernels import routines
from psml_core.kernels.buffers import RHO, FilterBuffers, WalkBuffers
from psml_core.kernels.design import packed, packs_for
from psml_core.kernels.inputs import Inputs, place_paths
from psml_core.kernels.noise import Seed, child, generator
from psml_core.kernels.random_starts import by_pack
from psml_core.kernels.vector_noise import fill_normals
from psml_core.kernels.workspace import Sampling, Workspace

# In kernel instructions, for a pack in each gap: drawing, copying and averaging one coordinate.
_WORK_PER_COORDINATE = 60
# From coordinates that may have left their box: those put back in it, and the parameters there.
Placing = Callable[[Vector], tuple[Vector, Vector]]


class Walkers(NamedTuple):
    """Most are packs by values by lanes. `means` is gaps by coordinates, after resampling."""

    begin: int
    walk: int
    sds: Floats
    coordinates: Floats
    chosen: Floats
    parameters: Floats
    paths: Floats
    arrivals: Floats
    log_weights: Floats
    means: Floats


class IteratedFilter:
    def __init__(
        self, workspace: Workspace, sampling: Sampling, place: Placing, point: Floats
    ) -> None:
        design, data = workspace.design, workspace.data
        self._workspace = workspace
        self._sampling = sampling
        self.grid = design.grid(sampling.stepping)
        self._scheme = design.scheme(sampling.stepping, design.walking(data), is_plain=True)
        self._inputs, self._table = design.inputs(
            data, sampling.stepping, self._scheme, False, sampling.paths
        )
        packs, size = packs_for(sampling.paths), len(data.model.states)
        self._kernels = begin, walk = [
            Kernel(self._walk(place, begins)) for begins in (True, False)
        ]
        coordinates = packed(np.tile(point, (packs * LANES, 1))).copy()
        self._walkers = Walkers(
            begin.address,
            walk.address,
            np.zeros((2, len(point))),
            coordinates.copy(),
            coordinates,
            coordinates.copy(),
            np.zeros((packs, size, LANES)),
            np.zeros((packs, size, LANES)),
            np.zeros(packs * LANES),
            np.zeros((len(self.grid.ends), len(point))),
        )
        gaps = len(self.grid.ends)
        moving = walk.work(packs, 0, gaps) + _WORK_PER_COORDINATE * packs * len(point) * gaps
        self.work = work_of(self._scheme, sampling, self.grid) + moving

    def centre(self, point: Floats) -> None:
        """Move the paths' coordinates together, so that this is their mean."""
        chosen = self._walkers.chosen
        chosen += (point - chosen.mean(axis=(0, 2)))[:, None]

    def run(self, theta: Floats, sds: Floats, seed: Seed) -> Floats:
        """Make one pass, with the walk's `sds` at a series' start and in each later gap.

        Gives the mean coordinates after each gap. What cannot differ between paths takes `theta`.
        """
        data, inputs = self._workspace.data, self._inputs
        inputs.theta[:RHO], self._walkers.sds[:] = theta, sds
        self._table.update(inputs.theta)
        if inputs.drawn.size:
            paths, rng = len(self._walkers.log_weights), generator(child(seed, 2))
            inputs.drawn[:, :, :-1] = by_pack(data.initial.draws(data.named(theta), paths, rng))
        run = new_pass(self._scheme, self._sampling, self.grid, seed, sds.shape[1])
        cross = bound(_cross, inputs, run, self._walkers, 0, 0)
        for first, stop in blocks_of(self.grid, self._sampling.paths):
            self._workspace.checkpoint()
            cross(inputs, run, self._walkers, first, stop)
        self._workspace.tally.evaluations += 1
        self._workspace.tally.work += self.work
        return self._walkers.means

    def _walk(self, place: Placing, begins: bool) -> Routine:
        data = self._workspace.data
        size, shared = len(data.free), self._workspace.design.equations.parameters
        chosen, normals = (
            Buffer(name, size, per_path=True).row() for name in ("chosen", "normals")
        )
        moves = zip(chosen, Buffer("sds", size).row(), normals, strict=True)
        coordinates, parameters = place([x + sd * z for x, sd, z in moves])
        stores = Buffer("coordinates", size, per_path=True).store(coordinates)
        stores += Buffer("parameters", size, per_path=True).store(parameters)
        if begins:
            row = Buffer("start", self._inputs.starts.shape[1]).row()
            own = zip(data.free_names, parameters, strict=True)
            states = routines.initial_states(data.initial, row, shared | dict(own))
            stores += Buffer("paths", len(states), per_path=True).store(states)
        return Routine(WalkBuffers._fields, final_stores=stores)


@compiled
def _cross(inputs: Inputs, run: FilterPass, walkers: Walkers, first: int, stop: int) -> None:
    packs = len(walkers.paths)
    for gap in range(first, stop):
        step, origin = inputs.first_step[gap], inputs.origin[gap]
        steps = inputs.first_step[gap + 1] - step
        fill_normals(run.noise, run.words, run.normals, walkers.chosen.size)
        walking = WalkBuffers(
            theta=row_address(inputs.theta, 0),
            sds=row_address(walkers.sds, 0 if origin >= 0 else 1),
            start=row_address(inputs.starts, max(origin, 0)),
            normals=row_address(run.normals, 0),
            chosen=row_address(walkers.chosen, 0),
            coordinates=row_address(walkers.coordinates, 0),
            parameters=row_address(walkers.parameters, 0),
            paths=row_address(walkers.paths, 0),
        )
        call_kernel(walkers.begin if origin >= 0 else walkers.walk, packs, 0, walking)
        if 0 <= origin < len(inputs.drawn):
            place_paths(walkers.paths, inputs, origin)
        fill_normals(run.noise, run.words, run.normals, packs * LANES * steps * run.noises)
        buffers = FilterBuffers(
            theta=row_address(inputs.theta, 0),
            row=row_address(inputs.rows, gap),
            steps=row_address(inputs.steps, step),
            table=0,
            scratch=row_address(run.scratch, 0),
            paths=row_address(walkers.paths, 0),
            normals=row_address(run.normals, 0),
            log_weights=row_address(walkers.log_weights, 0),
            outside=row_address(run.outside, 0),
            arrivals=row_address(walkers.arrivals, 0),
            look_aheads=0,
            ahead=0,
            parameters=row_address(walkers.parameters, 0),
        )
        call_kernel(run.propagate, packs, steps, buffers)
        resample(run, walkers.log_weights, gap)
        copy_parents(walkers.arrivals, run.parents, walkers.paths)
        copy_parents(walkers.coordinates, run.parents, walkers.chosen)
        for i in range(walkers.means.shape[1]):
            total = 0.0
            for pack in range(packs):
                for lane in range(LANES):
                    total += walkers.chosen[pack, i, lane]
            walkers.means[gap, i] = total / (packs * LANES)
