"""Euler's step, x' = x + f δ + L √δ ε."""

from collections.abc import Sequence

from psml_core.codegen.derivative import jacobian
from psml_core.codegen.expr import ZERO, Expr, finite_or_zero, sqrt
from psml_core.codegen.matrix import Matrix, Vector, mapped, pack, plus, scaled, unpack
from psml_core.kernels.equations import Equations
from psml_core.kernels.steps.base import Scheme, Step
from psml_core.model.model import Model, Noise


class Euler(Scheme):
    def __init__(self, equations: Equations) -> None:
        super().__init__(equations, equations.model.noisy)

    def flow(self, x: Vector) -> Step:
        return _EulerStep(self, x)

    def closing_noise(self, x: Vector) -> tuple[Expr, Matrix]:
        return self.equations.length, self.flow(x).covariance


class _EulerStep(Step):
    @property
    def advance(self) -> Vector:
        equations = self.equations
        return scaled(equations.length, equations.in_step(equations.model.drift, self.x))

    @property
    def covariance(self) -> Matrix:
        return unpack(self.equations.in_step(pack(self.equations.model.covariance), self.x))

    @property
    def sensitivity(self) -> Matrix:
        equations, model = self.equations, self.equations.model
        return mapped(
            jacobian(model.drift, model.states),
            lambda slopes: scaled(
                equations.length, list(map(finite_or_zero, equations.in_step(slopes, self.x)))
            ),
        )


class EulerByNoise(Euler):
    """One normal for each noise that was written, and no root to take. It cannot be steered."""

    def __init__(self, equations: Equations) -> None:
        super().__init__(equations)
        self.own_noises = len(equations.model.noises or ())

    def flow(self, x: Vector) -> Step:
        return _StepByNoise(self, x)


class _StepByNoise(_EulerStep):
    def end(self, noise: Vector) -> Vector:
        model, normals = self.equations.model, scaled(self.equations.root_length, noise)
        moves = shocks(model, model.noises or (), normals)
        return plus(self.mean, self.equations.in_step(moves, self.x))


def shocks(model: Model, noises: Sequence[Noise], normals: Vector) -> Vector:
    """Return how far the noises move each state in a unit of time, without their covariance."""
    found = [ZERO] * len(model.states)
    for (variance, loadings), normal in zip(noises, normals, strict=True):
        shock = sqrt(variance) * normal
        for state, loading in loadings.items():
            found[model.places[state]] += loading * shock
    return found
