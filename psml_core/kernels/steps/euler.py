"""Euler's step, x' = x + f δ + L √δ ε."""

from psml_core.codegen.derivative import jacobian
from psml_core.codegen.expr import ZERO, Expr, finite_or_zero
from psml_core.codegen.matrix import Matrix, Vector, pack, plus, scaled, times, unpack
from psml_core.kernels.equations import Equations
from psml_core.kernels.steps.base import Scheme, Step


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
        slopes = [equations.in_step(row, self.x) for row in jacobian(model.drift, model.states)]
        return [[equations.length * finite_or_zero(slope) for slope in row] for row in slopes]


class EulerByNoise(Euler):
    """One normal for each noise that was written, and no root to take. It cannot be steered."""

    def __init__(self, equations: Equations, loadings: dict[str, Vector]) -> None:
        super().__init__(equations)
        self.own_noises = len(next(iter(loadings.values())))
        self.loadings = [loadings.get(s, [ZERO] * self.own_noises) for s in equations.model.states]

    def flow(self, x: Vector) -> Step:
        return _StepByNoise(self, x)


class _StepByNoise(_EulerStep):
    scheme: EulerByNoise

    def end(self, noise: Vector) -> Vector:
        shocks = times(self.scheme.loadings, scaled(self.equations.root_length, noise))
        return plus(self.mean, self.equations.in_step(shocks, self.x))
