"""The locally linearised step, in terms of a kernel's buffers."""

from collections.abc import Collection, Mapping
from functools import cached_property
from typing import Any

from psml_core.codegen.expr import (
    ONE,
    ZERO,
    Expr,
    finite_or_zero,
    log,
    maximum,
    minimum,
    sqrt,
    symbols,
    where,
)
from psml_core.codegen.matrix import Matrix, Vector, plus, scaled, times
from psml_core.codegen.routine import Buffer
from psml_core.expressions.laws import LOG_ROOT_TWO_PI
from psml_core.kernels.equations import Equations
from psml_core.kernels.steps import square_root
from psml_core.kernels.steps.base import Scheme, Step
from psml_core.kernels.steps.table import LinearTabulation
from psml_core.model.measurement.direct import NOISE_FLOOR
from psml_core.model.measurement.truncated import upper_tail
from psml_core.model.model import Model
from psml_core.problem.grid import LENGTH

# Where a mean is this many sds from zero, the Gaussian density is the more accurate.
_FAR_FROM_ZERO = 3e3
_LUMPED = 0.05


class Linearized(Scheme):
    tabulation: LinearTabulation

    def __init__(self, equations: Equations, tabulation: LinearTabulation, near_zero: bool) -> None:
        super().__init__(equations, _reached_by_noise(equations.model))
        self.tabulation, self.near_zero = tabulation, near_zero

    def flow(self, x: Vector) -> "LinearizedStep":
        table = Buffer("table", self.tabulation.width, per_step=True)
        return LinearizedStep(self, x, self.equations.step | self.tabulation.read(table))

    def closing_noise(self, x: Vector) -> tuple[Expr, Matrix]:
        step = self.equations.read_step(Buffer("last_step", self.equations.step_width))
        table = self.tabulation.read(Buffer("last_table", self.tabulation.width))
        return step[LENGTH], LinearizedStep(self, x, step | table).covariance


def _reached_by_noise(model: Model) -> list[str]:
    found = model.noisy
    for source in found:  # Breadth first: the list grows as it is read.
        pairs = zip(model.states, model.drift, strict=True)
        found += [s for s, drift in pairs if s not in found and source in symbols([drift])]
    return found


class LinearizedStep(Step):
    def __init__(self, scheme: Linearized, x: Vector, row: Mapping[Any, Expr]) -> None:
        super().__init__(scheme, x)
        states = dict(zip(scheme.equations.model.states, x, strict=True))
        self._near_zero = scheme.near_zero
        self._parts = scheme.tabulation.instance({**row, **states})

    @property
    def advance(self) -> Vector:
        return self._parts.advance

    @property
    def covariance(self) -> Matrix:
        return self._parts.covariance

    @property
    def sensitivity(self) -> Matrix:
        return self._parts.sensitivity

    @property
    def noiseless_mean(self) -> Vector:
        return plus(self.x, self._parts.noiseless_advance)

    @property
    def stiffness(self) -> Vector:
        return self._parts.stiffness

    @property
    def trusted(self) -> Vector:
        return [minimum(x, maximum(m, 1e-6 * x)) for x, m in zip(self.x, self.mean, strict=True)]

    @property
    def clipped_states(self) -> Collection[str]:
        """Reflection is a law of its own. But a row sees an overshoot as zero, which only slowly
        ceases to matter for an exact value or an increment.
        """
        model, columns = self.equations.model, (c.observation for c in self.equations.columns)
        shown = symbols(o.mean for o in columns if o.error.is_exact or o.increment)
        return model.nonnegative - model.square_root - (model.reflected & model.diffusing - shown)

    def _variance(self, i: int) -> Expr:
        return self.equations.length * self.covariance[i][i]

    def end(self, noise: Vector) -> Vector:
        found, shocks = super().end(noise), times(self.loading, noise)
        for i, law in self._parts.square_roots.items():
            normal = finite_or_zero(shocks[i] / sqrt(self._variance(i)))
            found[i] = square_root.quantile(normal, self.mean[i], *law, self._near_zero)
        return found

    @cached_property
    def _truncated(self) -> tuple[Vector, Vector]:
        """Each state's mean before it is cut off at zero, and the factor for its sd."""
        means, factors = list(self.mean), [ONE] * len(self.x)
        for i in self._parts.square_roots:
            means[i], factors[i] = square_root.before_the_cut(means[i], self._variance(i))
        return means, factors

    @property
    def onto_row(self) -> tuple[Vector, Matrix]:
        means, factors = self._truncated
        return means, list(map(scaled, factors, self.loading))

    def log_ratio(self, end: Vector) -> Expr:
        (means, factors), found = self._truncated, ZERO
        exact = {
            c.observation.state: c for c in self.equations.columns if c.observation.error.is_exact
        }
        for i, (scale, kept) in self._parts.square_roots.items():
            if not (self._near_zero or i in exact):
                continue
            law, sd = (self.mean[i], scale, kept), factors[i] * sqrt(self._variance(i))
            z, edge = (end[i] - means[i]) / sd, _LUMPED * scale
            gaussian = -0.5 * z * z - log(sd) - LOG_ROOT_TWO_PI
            true = square_root.log_density(end[i], *law)
            # The density has a pole at zero, so all that is nearer than `edge` shares a weight.
            lump = square_root.log_mass_below(edge, *law) - log(
                maximum(upper_tail((means[i] - edge) / sd), 1e-300)
            )
            ratio = where(end[i] > edge, true - gaussian, lump) if self._near_zero else ZERO
            if (column := exact.get(i)) is not None:
                floor = (
                    NOISE_FLOOR * column.usual_change
                )  # An exact zero stands for less than this.
                at_zero = square_root.log_mass_below(floor, *law) - log(floor)
                ratio = where(
                    column.is_measured, where(end[i] > 0, true, at_zero) - gaussian, ratio
                )
            found += where(self.mean[i] < _FAR_FROM_ZERO * sd, where(sd > 0, ratio, 0), 0)
        return found
