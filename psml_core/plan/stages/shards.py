"""How a population's series are shared out among units. Any other problem is one shard."""

import math
from collections.abc import Iterable

import numpy as np

from psml_core.arrays import Integers
from psml_core.inference.optimize.quadratic import Quadratic
from psml_core.inference.steps.control import joined_steppings
from psml_core.kernels.workspace import Sampling, Workspace
from psml_core.plan.stages.base import AtEstimate, Found, Gives, Matrix, Needs, Stage
from psml_core.plan.units import Unit
from psml_core.problem.grid import Stepping
from psml_core.problem.problem import Problem

# Series in one unit: where the engine is quick, and otherwise.
_QUICK, _COSTLY = 128, 32
# Costly series are spread over at least this many units.
_FEWEST = 8


def shards_of(problem: Problem, is_quick: bool) -> list[Integers]:
    count = problem.individuals
    shards = -(-count // _QUICK) if is_quick else max(-(-count // _COSTLY), min(count, _FEWEST))
    series = np.arange(problem.timeline.count)
    return np.array_split(series, shards) if shards > 1 else [series]


class Sharded(Stage[Needs, Found, Gives]):
    """A stage with a unit for each shard."""

    def shards(self, given: AtEstimate) -> list[Integers]:
        return shards_of(self.problem, self.traits(given).is_quick)

    def units_at(self, given: AtEstimate) -> int:
        return len(self.shards(given))

    def part(
        self, given: AtEstimate, index: int, workspace: Workspace
    ) -> tuple[Workspace, Sampling]:
        """Return the workspace and the sampling for one shard alone."""
        return workspace.of_series(self.shards(given)[index], given.sampling)

    def joined(self, given: AtEstimate, steppings: list[Stepping]) -> Stepping:
        firsts = [shard[0] for shard in self.shards(given)]
        return joined_steppings(steppings, self.problem.timeline.firsts[firsts])


class SharedQuadratic(Unit):
    """A shard's quadratic, in only the coordinates that it depends on. A zero has no `value`."""

    value: float | None
    columns: list[int]
    gradient: list[float]
    information: Matrix

    @classmethod
    def of(cls, found: Quadratic) -> "SharedQuadratic":
        used = np.flatnonzero(found.information.any(axis=0) | (found.gradient != 0))
        return cls(
            value=found.value if math.isfinite(found.value) else None,
            columns=used.tolist(),
            gradient=found.gradient[used].tolist(),
            information=found.information[np.ix_(used, used)].tolist(),
        )


def added(parts: Iterable[SharedQuadratic], size: int) -> Quadratic:
    value, (_, gradient, information) = 0.0, Quadratic.of_zero(size)
    for part in parts:
        value += -math.inf if part.value is None else part.value
        if part.columns:
            gradient[part.columns] += part.gradient
            information[np.ix_(part.columns, part.columns)] += part.information
    return Quadratic(value, gradient, information)
