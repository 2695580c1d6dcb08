"""What an optimiser maximises: the log-likelihood, less any penalty, in coordinates."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from psml_core.arrays import Floats
from psml_core.codegen.call import bound
from psml_core.engines.base import Engine
from psml_core.inference.coordinates import Coordinates, write_arguments

# What is taken off the log-likelihood, as a function of the parameters.
Cost = Callable[[Floats], float]


@dataclass(frozen=True)
class Optimum:
    point: Floats
    value: float
    converged: bool
    # Roughly minus the Hessian, where the optimiser knows it.
    curvature: Floats | None = None


class Objective:
    """Σ log mean(w) - λ Σ cv(w) - cost(θ). Parameters that are no coordinates stay at `theta`."""

    def __init__(
        self,
        engine: Engine,
        space: Coordinates,
        theta: Floats,
        penalty: float = 0.0,
        cost: Cost | None = None,
    ) -> None:
        self.engine = engine
        self.space = space
        self.theta = theta
        self.cost = cost
        self._penalty = penalty
        engine.arguments[:-1], engine.arguments[-1] = theta, engine.sampling.rho
        self._write = bound(write_arguments, space, engine.arguments, engine.arguments)

    def __call__(self, point: Floats) -> float:
        self._write(self.space, np.ascontiguousarray(point), self.engine.arguments)
        loglik, variation = self.engine.evaluate()
        loglik -= self._penalty * variation
        return loglik if self.cost is None else loglik - self.cost(self.engine.arguments[:-1])

    def many(self, points: Floats) -> Floats:
        """Return the value at each row of `points`, in one call if that is quicker."""
        if not self.engine.traits.is_quick:
            return np.array([self(point) for point in points])
        thetas = self.space.thetas(self.theta, points)
        costs = [self.cost(theta) for theta in thetas] if self.cost else 0
        return self.engine.logliks(thetas) - costs

    def theta_at(self, point: Floats) -> Floats:
        return self.space.moved(np.append(self.theta, 0), point)[:-1]
