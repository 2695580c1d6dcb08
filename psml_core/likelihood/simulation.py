"""Run the model forwards, with no regard to the data."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from psml_core.arrays import Floats
from psml_core.codegen.call import bound
from psml_core.codegen.routine import LANES
from psml_core.likelihood import routines
from psml_core.likelihood.grid import Stepping
from psml_core.likelihood.noise import Normals, child, generator
from psml_core.likelihood.route import Route, packed, packs_for
from psml_core.likelihood.sweeps import simulate_gaps
from psml_core.problem.problem import Problem
from psml_core.stage import Checkpoint


@dataclass(frozen=True)
class Draws:
    """Paths by gaps by states, and paths by gaps by observed columns."""

    states: Floats
    observations: Floats


class _Unsteered:
    def __init__(self, route: Route, data: Problem, stepping: Stepping, paths: int) -> None:
        self.grid = route.grid(stepping)
        self._data, self._count = data, paths
        self._route, equations = route, route.all_columns  # The route keeps the kernels alive.
        self._course = route.course(data, self.grid, equations, restarts=False)
        kernel = route.kernel("simulation", lambda: routines.simulation(equations))
        self._paths = np.zeros((packs_for(paths), equations.size, LANES))
        self._setup = (
            self._course,
            kernel.address,
            kernel.scratch(self.grid.longest_gap),
            self._paths,
        )
        self._width = equations.size + 2 * len(equations.columns) + 1
        self._per_step = packs_for(paths) * LANES * equations.noises
        self._simulate = bound(simulate_gaps, *self._setup, np.empty(0), 0, np.empty((0, 0, 0, 0)))

    def _run(self, theta: Floats, normals: Floats, first: int, stop: int) -> Floats:
        self._course.theta[:-2] = theta
        records = np.empty((stop - first, len(self._paths), self._width, LANES))
        self._simulate(*self._setup, normals, first, records)
        return records

    def _observe(self, records: Floats, rng: np.random.Generator) -> Draws:
        """Add the measurement errors."""
        records = records.transpose(1, 3, 0, 2)
        records = records.reshape(-1, *records.shape[2:])[: self._count]
        model, observations = self._data.model, self._data.observations
        size, count = len(model.states), len(observations)
        states, means, spreads, _ = np.split(
            records, [size, size + count, size + 2 * count], axis=2
        )
        with np.errstate(all="ignore"):
            for c, observation in enumerate(observations):
                seen = means[:, :, c]
                if not observation.direct:
                    seen[:] = observation.noise.draw(rng, seen, spreads[:, :, c])
                elif observation.error == "rounded":
                    if observation.of.value in model.nonnegative and not observation.increment:
                        seen[:] = np.maximum(seen, 0)
                    seen[:] = (seen / observation.resolution).round() * observation.resolution + 0.0
        return Draws(states, means)


class Simulator(_Unsteered):
    """Whole series, from their initial states.

    `paired` paths have opposite noise, which suits an average but not a set of data.
    """

    def __init__(
        self,
        route: Route,
        data: Problem,
        stepping: Stepping,
        paths: int,
        seed: np.random.SeedSequence,
        checkpoint: Checkpoint,
        paired: bool,
    ) -> None:
        super().__init__(route, data, stepping, paths)
        self._seed, self._checkpoint = seed, checkpoint
        self._normals = Normals(self.grid.first_step, self._per_step, reused=True, mirrored=paired)
        self._normals.reseed(child(seed, 0))

    def prediction_error(self, theta: Floats) -> float:
        """The paper's ε: the mean distance of paths from the data. Infinite if a path blows up."""
        distance = sum(
            float(records[:, :, -1].reshape(len(records), -1)[:, : self._count].sum())
            for records in self._records(theta)
        )
        rows = int(self._data.scored.any(axis=1).sum())
        return distance / (self._count * rows) if np.isfinite(distance) else np.inf

    def draw(self, theta: Floats) -> Draws:
        """States and observations, with their measurement errors, at the end of every gap."""
        records = np.concatenate(list(self._records(theta)))
        return self._observe(records, generator(child(self._seed, 1)))

    def _records(self, theta: Floats) -> Iterator[Floats]:
        for normals, first, stop in self._normals.blocks():
            self._checkpoint()
            yield self._run(theta, normals, first, stop)


class Stepper(_Unsteered):
    """One gap at a time, from states that the caller gives."""

    def __init__(self, route: Route, data: Problem, stepping: Stepping, paths: int) -> None:
        super().__init__(route, data, stepping, paths)
        self._course.origin[:] = -1

    def cross(self, theta: Floats, gap: int, states: Floats, rng: np.random.Generator) -> Draws:
        self._paths[:] = packed(states)
        steps = self.grid.first_step[gap + 1] - self.grid.first_step[gap]
        normals = rng.standard_normal(steps * self._per_step)
        return self._observe(self._run(theta, normals, gap, gap + 1), rng)
