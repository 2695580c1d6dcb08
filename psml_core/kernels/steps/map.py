"""A step of a map, x' = F(x, draws).

Where F is linear in normal draws the step is Gaussian, so the steering samplers and the Kalman
filter serve it as they do Euler's. Any other can only be drawn, perhaps onto exact values.
"""

from functools import cached_property

from psml_core.codegen.derivative import jacobian
from psml_core.codegen.expr import Expr, finite_or_zero, where
from psml_core.codegen.matrix import Matrix, Vector, identity, minus, pack, scaled, subtract, unpack
from psml_core.expressions.draws import at_means, count_normals, drawn
from psml_core.expressions.inversion import Inversion
from psml_core.kernels.equations import Equations
from psml_core.kernels.steps.base import Scheme, Step


class Map(Scheme):
    """One that `is_plain` takes normals for each draw, and so cannot be steered."""

    def __init__(self, equations: Equations, is_plain: bool) -> None:
        model = equations.model
        assert model.next is not None
        super().__init__(equations, model.noisy)
        self.next, self.is_plain = model.next, is_plain or not model.has_gaussian_steps
        if self.is_plain:
            self.own_noises = count_normals(model.next)

    def flow(self, x: Vector) -> Step:
        return _MapStep(self, x)

    def closing_noise(self, x: Vector) -> tuple[Expr, Matrix]:
        return self.equations.length, self.flow(x).covariance


class _MapStep(Step):
    scheme: Map

    def _if_it_lasts(self, values: Vector, otherwise: Vector | None = None) -> Vector:
        """Two rows at one time have a step of no length between them, which moves nothing."""
        lasts = self.equations.length > 0
        return [where(lasts, x, otherwise[i] if otherwise else 0) for i, x in enumerate(values)]

    def _here(self, formulas: Vector) -> Vector:
        return self.equations.in_step(formulas, self.x)

    @cached_property
    def mean(self) -> Vector:
        return self._if_it_lasts(self._here(at_means(self.scheme.next)), self.x)

    @property
    def advance(self) -> Vector:
        return minus(self.mean, self.x)

    @property
    def covariance(self) -> Matrix:
        model = self.equations.model
        assert model.step is not None
        stretch = model.step / self.equations.length
        return unpack(self._if_it_lasts(scaled(stretch, self._here(pack(model.covariance)))))

    @property
    def sensitivity(self) -> Matrix:
        slopes = jacobian(at_means(self.scheme.next), self.equations.model.states)
        found = [list(map(finite_or_zero, self._here(row))) for row in slopes]
        return list(map(self._if_it_lasts, subtract(found, identity(len(found)))))

    def end(self, noise: Vector) -> Vector:
        if not self.scheme.is_plain:
            return super().end(noise)
        return self._if_it_lasts(drawn(self._here(self.scheme.next), iter(noise)), self.x)

    def forward(self, normals: Vector, baselines: Vector) -> tuple[Vector, Expr]:
        aims = self.equations.exact_ends(baselines)
        end, log_weight = Inversion(self.scheme.next, list(aims)).met(
            aims, iter(normals), self._here
        )
        return self._if_it_lasts(end, self.x), log_weight
