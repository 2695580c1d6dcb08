"""Run the model forwards, with no regard to the data."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import islice
from typing import Any

import numpy as np
from numpy.random import Generator

from psml_core.arrays import Floats
from psml_core.codegen.call import bound, call_kernel, compiled, row_address
from psml_core.codegen.expr import ZERO
from psml_core.codegen.routine import LANES
from psml_core.errors import FitError, quote
from psml_core.kernels import routines
from psml_core.kernels.buffers import RHO, SimulationBuffers
from psml_core.kernels.design import packed, packs_for
from psml_core.kernels.inputs import Inputs, place_paths, start_series
from psml_core.kernels.noise import Normals, Seed, child, generator, normals_from
from psml_core.kernels.random_starts import by_pack
from psml_core.kernels.solver.flow import Flow
from psml_core.kernels.solver.solver import Solver, known_starts
from psml_core.kernels.workspace import Sampling, Workspace
from psml_core.problem.grid import Stepping
from psml_core.problem.problem import Problem


@dataclass(frozen=True)
class Draws:
    """Paths by gaps by states, and paths by gaps by observed columns."""

    states: Floats
    observations: Floats


class Unsteered:
    """Paths that move by the model's own steps. `seed` is for starts that are random.

    With `theta` it serves those parameters alone.
    """

    def __init__(
        self,
        workspace: Workspace,
        stepping: Stepping,
        paths: int,
        seed: Seed | None = None,
        theta: Floats | None = None,
    ) -> None:
        design, data = workspace.design, workspace.data
        self._data, self._count, self._start_seed = data, paths, seed
        # The paths of an ODE are all one.
        self._distinct = 1 if data.is_deterministic else paths
        self.packs, equations = packs_for(self._distinct), design.all_columns
        self._paths = np.zeros((self.packs, equations.size, LANES))
        self._width = equations.size + sum(len(o.formulas) for o in data.observations) + 1
        self.normals_per_step, self._solver = 0, None
        if stepping.adapts:
            self._solver = _simulating_solver(workspace, stepping)
            self.grid = self._solver.grid
            return
        # The design keeps the kernels alive.
        self.grid, self._design = design.grid(stepping, theta), design
        scheme = design.scheme(stepping, equations)
        self._inputs, self._table = design.inputs(
            data, stepping, scheme, False, paths * (seed is not None), theta
        )
        kernel = scheme.kernel("simulation", lambda: routines.simulation(scheme))
        scratch = kernel.scratch(self.grid.longest_gap)
        self._setup = self._inputs, kernel.address, scratch, self._paths
        self.normals_per_step = self.packs * LANES * scheme.noises
        self._simulate = bound(simulate_gaps, *self._setup, np.empty(0), 0, np.empty((0, 0, 0, 0)))

    def run(self, theta: Floats, normals: Floats, first: int, stop: int) -> Floats:
        """Return records of shape (gaps, packs, values, lanes), from where the paths are."""
        self._inputs.theta[:RHO] = theta
        self._table.update(self._inputs.theta)
        if first == 0 and self._inputs.drawn.size and self._start_seed is not None:
            rng, named = generator(self._start_seed), self._data.named(theta)
            starts = self._data.initial.draws(named, self.packs * LANES, rng)
            self._inputs.drawn[:, :, :-1] = by_pack(starts)
        records = np.empty((stop - first, len(self._paths), self._width, LANES))
        self._simulate(*self._setup, normals, first, records)
        return records

    def _solved(self, solver: Solver, thetas: Floats) -> Floats:
        """Return an ODE's records for all series, shape (gaps, values, sets)."""
        series = np.arange(self._data.timeline.count)
        cases = np.broadcast_to(thetas, (len(series), *thetas.shape[-2:]))
        return solver.solve(series, cases, known_starts(self._data, series, cases), True).records

    def _by_path(self, records: Floats) -> Floats:
        records = records.transpose(1, 3, 0, 2)
        distinct = records.reshape(-1, *records.shape[2:])[: self._distinct]
        return np.broadcast_to(distinct, (self._count, *distinct.shape[1:]))

    def states(self, records: Floats) -> Floats:
        """Return simulated states, shape (paths, gaps, states)."""
        return self._by_path(records[:, :, : len(self._data.model.states)])

    def _observe(self, records: Floats, first: int, rng: Generator) -> Draws:
        """Add the errors and the limits of detection to paths by gaps, from gap `first` on."""
        size, observations = len(self._data.model.states), self._data.observations
        seen = np.empty((*records.shape[:2], len(observations)))
        values = iter(np.moveaxis(records[:, :, size:], 2, 0))
        with np.errstate(all="ignore"):
            for c, observation in enumerate(observations):
                mean, *settings = islice(values, len(observation.formulas))
                seen[:, :, c] = observation.error.draw(rng, mean, settings)
        limits = self._data.limits[:, self.grid.ends[first : first + seen.shape[1]]]
        return Draws(records[:, :, :size], seen.clip(*limits))


class Simulator(Unsteered):
    """Whole series, from their initial states.

    `paired` paths have opposite noise, which suits an average but not a set of data.
    """

    def __init__(
        self, workspace: Workspace, stepping: Stepping, paths: int, seed: Seed, paired: bool = False
    ) -> None:
        super().__init__(workspace, stepping, paths, child(seed, 2))
        self._seed, self._checkpoint = seed, workspace.checkpoint
        self._normals = Normals(
            self.grid.first_step, self.normals_per_step, reused=True, mirrored=paired
        )
        self._normals.reseed(child(seed, 0))

    def prediction_error(self, theta: Floats) -> float:
        """Return the paper's ε, the mean distance of paths from the data.

        It is infinite if a path blows up.
        """
        distance = sum(
            float(records[:, :, -1].reshape(len(records), -1)[:, : self._distinct].sum())
            for records in self._records(theta)
        )
        rows = int(self._data.scored.any(axis=1).sum())
        return distance / (self._distinct * rows) if np.isfinite(distance) else np.inf

    def draw(self, theta: Floats) -> Draws:
        """Draw states and observations, with their measurement errors, at the end of every gap."""
        records = np.concatenate(list(self._records(theta)))
        return self._observe(self._by_path(records), 0, generator(child(self._seed, 1)))

    def draw_each(self, thetas: Floats) -> Draws:
        """Draw for each of `thetas` in turn, with noise of its own.

        The solver can also take sets of its own for each series, shape (series, sets, parameters).
        """
        rng, records = generator(child(self._seed, 1)), []
        if self._solver is not None:
            found = self._solved(self._solver, thetas).transpose(2, 0, 1)
            return self._observe(found.repeat(self._count, axis=0), 0, rng)
        size = len(self.grid.steps) * self.normals_per_step
        for number, theta in enumerate(thetas):
            self._checkpoint()
            if self._inputs.drawn.size:
                self._start_seed = child(self._seed, 2, number)
            records.append(self.run(theta, rng.standard_normal(size), 0, len(self.grid.ends)))
        found = np.array(records).transpose(0, 2, 4, 1, 3)
        found = found.reshape(len(thetas), -1, *found.shape[3:])
        found = found[:, np.arange(self._count) % self._distinct]
        return self._observe(found.reshape(-1, *found.shape[2:]), 0, rng)

    def _records(self, theta: Floats) -> Iterator[Floats]:
        if self._solver is not None:
            yield self._solved(self._solver, theta[None])[:, None]
            return
        for normals, first, stop in self._normals.blocks():
            self._checkpoint()
            yield self.run(theta, normals, first, stop)


class Stepper(Unsteered):
    """A gap or a few at a time, from states that the caller gives."""

    def cross(self, theta: Floats, gap: int, states: Floats, rng: Generator) -> Draws:
        return self._observe(self._by_path(self._from(states, theta, gap, gap + 1, rng)), gap, rng)

    def through(self, theta: Floats, gaps: range, states: Floats, rng: Generator) -> Floats:
        """Simulate these `gaps` from `states`, and return the shape (paths, gaps, states)."""
        return self.states(self._from(states, theta, gaps.start, gaps.stop, rng))

    def _from(self, states: Floats, theta: Floats, first: int, stop: int, rng: Generator) -> Floats:
        if self._solver is not None:
            series, starts = self.grid.series[[first]], np.append(0, states[0])[None, None]
            found = self._solver.solve(
                series, theta[None, None], starts, True, np.arange(first, stop)
            )
            return found.records[:, None]
        self._paths[:], self._inputs.origin[:] = packed(states[: self._distinct]), -1
        steps = self.grid.first_step[stop] - self.grid.first_step[first]
        return self.run(theta, normals_from(rng, steps * self.normals_per_step), first, stop)


def _simulating_solver(workspace: Workspace, stepping: Stepping) -> Solver:
    flow = Flow.of(workspace.design, workspace.design.all_for_solver, stepping)
    if "row" not in flow.kernels:
        record = routines.simulated_row(flow.equations, flow.x, flow.baselines)
        flow.add_row(ZERO, (flow.mean, [], []), flow.states + record[len(flow.x) :])
    return Solver(workspace, flow, stepping)


@compiled
def simulate_gaps(
    inputs: Inputs,
    kernel: int,
    scratch: Floats,
    paths: Floats,
    normals: Floats,
    first: int,
    records: Floats,
) -> None:
    """Fill `records` (gaps by packs by values by lanes), from gap `first` on."""
    if first == 0:
        start_series(inputs)
    stop = first + len(records)
    per_step = len(normals) // (inputs.first_step[stop] - inputs.first_step[first])
    for gap in range(first, stop):
        step = inputs.first_step[gap]
        if inputs.origin[gap] >= 0:
            place_paths(paths, inputs, inputs.origin[gap])
        buffers = SimulationBuffers(
            theta=row_address(inputs.theta, 0),
            row=row_address(inputs.rows, gap),
            steps=row_address(inputs.steps, step),
            table=row_address(inputs.table, step),
            scratch=row_address(scratch, 0),
            paths=row_address(paths, 0),
            normals=row_address(normals, (step - inputs.first_step[first]) * per_step),
            records=row_address(records, gap - first),
        )
        call_kernel(kernel, len(paths), inputs.first_step[gap + 1] - step, buffers)


def simulate_series(
    workspace: Workspace, stepping: Stepping, theta: Floats, repeats: int, seed: Seed
) -> tuple[Floats, Draws]:
    """Return initial states of shape (repeats, series, states), and what follows.

    Individuals are drawn anew.
    """
    problem, population = workspace.data, workspace.data.population
    if population is None:
        starts = problem.initial.states(problem.named(theta))
        draws = Simulator(workspace, stepping, repeats, seed).draw(theta)
        return np.broadcast_to(starts, (repeats, *starts.shape)), draws
    thetas = population.draws(theta, repeats, generator(child(seed, 3)))
    draws = draws_by_series(workspace, stepping, thetas, 1, child(seed, 4))
    return initial_states(problem.pooled, thetas), draws


def draws_by_series(
    workspace: Workspace, stepping: Stepping, thetas: Floats, paths: int, seed: Seed
) -> Draws:
    """Draw so many `paths` for each set of `thetas`, shape (series, sets, parameters)."""
    if stepping.adapts:
        return Simulator(workspace.pooled, stepping, paths, seed).draw_each(thetas)
    each = [
        Simulator(part, sampling.stepping, paths, child(seed, number)).draw_each(thetas[number])
        for number, (part, sampling) in enumerate(workspace.each_series(Sampling("", 1, stepping)))
    ]
    return Draws(np.hstack([x.states for x in each]), np.hstack([x.observations for x in each]))


def initial_states(problem: Problem, thetas: Floats) -> Floats:
    """Return the shape (cases, series, states), for `thetas` as (series, cases, parameters)."""
    names = [p.name for p in problem.parameters]
    if not problem.initial.laws:
        columns = dict(zip(names, thetas.transpose(2, 0, 1), strict=True))
        starts = problem.initial.for_cases(columns, np.arange(len(thetas)), thetas.shape[1])
        return starts.swapaxes(0, 1)
    named: list[dict[str, Any]] = [
        dict(zip(names, x, strict=True)) for x in thetas.transpose(1, 2, 0)
    ]
    return np.array([problem.initial.states(values) for values in named])


def simulate_like(workspace: Workspace, stepping: Stepping, theta: Floats, seed: Seed) -> Problem:
    """Return a data set with the original's times, covariates, series, starts and empty cells."""
    original, (_, draws) = workspace.data, simulate_series(workspace, stepping, theta, 1, seed)
    ends, values = workspace.design.is_end, original.values.copy()
    replaced = ~np.isnan(values) | original.scored
    replaced[original.timeline.firsts] = original.scored[original.timeline.firsts]
    values[ends] = np.where(replaced[ends], draws.observations[0], values[ends])
    for observation, column, used in zip(original.observations, values.T, replaced.T, strict=True):
        if not np.isfinite(column[used]).all():
            raise FitError("the simulated data blew up")
        if not observation.error.allows(column[used]).all():
            raise FitError(f"the simulated {quote(observation.column)} reached zero")
    return replace(original, values=values)
