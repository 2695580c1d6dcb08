"""What a fit maximises: Σ log mean(w) - λ Σ cv(w)."""

from collections.abc import Callable
from dataclasses import dataclass

from psml_core.arrays import Floats
from psml_core.codegen.call import bound
from psml_core.inference.optimize.coordinates import Coordinates, write_arguments
from psml_core.likelihood.base import Likelihood


@dataclass(frozen=True)
class Optimum:
    point: Floats
    value: float
    converged: bool
    # Roughly minus the Hessian, where the optimiser knows it.
    curvature: Floats | None = None


class Objective:
    """`arguments` holds every parameter and then ρ; those that are not coordinates stay put."""

    def __init__(
        self,
        likelihood: Likelihood,
        coordinates: Coordinates,
        arguments: Floats,
        penalty: float = 0.0,
    ) -> None:
        self.likelihood, self.coordinates, self._penalty = likelihood, coordinates, penalty
        likelihood.arguments[:] = arguments
        self._write = bound(write_arguments, coordinates, arguments, arguments)

    def __call__(self, point: Floats) -> float:
        self._write(self.coordinates, point, self.likelihood.arguments)
        loglik, variation = self.likelihood.evaluate()
        return loglik - self._penalty * variation

    def arguments(self, point: Floats) -> Floats:
        return self.coordinates.moved(self.likelihood.arguments, point)


class Constrained(Objective):
    """The log-likelihood less `cost`, a function of the parameters."""

    def __init__(
        self,
        likelihood: Likelihood,
        coordinates: Coordinates,
        arguments: Floats,
        cost: Callable[[Floats], float],
    ) -> None:
        super().__init__(likelihood, coordinates, arguments)
        self._cost = cost

    def __call__(self, point: Floats) -> float:
        return super().__call__(point) - self._cost(self.likelihood.arguments[:-1])
