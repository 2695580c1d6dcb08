"""The explicit midpoint step of a diffusion with many states, which needs no matrix.

    m = x + f(x) δ / 2,    s = g(m) √δ ε,    x' = x + f(m + s / 2) δ + s.

Its mean is of second order, and so is its variance where the noise is small beside the states. It
is not stable for a rate above 2 / δ, so a stiff model needs many steps.
"""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

from psml_core.codegen.derivative import jacobian
from psml_core.codegen.expr import Expr, finite_or_zero, lift, substitute
from psml_core.codegen.matrix import Matrix, Vector, mapped, pack, plus, scaled, times, unpack
from psml_core.codegen.routine import Buffer
from psml_core.kernels.equations import Equations
from psml_core.kernels.steps.base import Scheme, Step
from psml_core.kernels.steps.euler import shocks
from psml_core.kernels.steps.table import Tabulation
from psml_core.model.model import Model, covariance_of, noise_formulas, rewritten_noises
from psml_core.problem.grid import LENGTH


def midpoint_formulas(model: Model) -> Vector:
    return model.formulas if model.noises is None else model.drift + noise_formulas(model.noises)


class Midpoint(Scheme):
    """One that `is_plain` takes a normal for each noise, and so cannot be steered.

    `tabulation` is that of `midpoint_formulas`.
    """

    tabulation: Tabulation
    forgives = is_first_order = True

    def __init__(self, equations: Equations, tabulation: Tabulation, is_plain: bool) -> None:
        model, size = equations.model, equations.size
        super().__init__(equations, model.noisy)
        self.tabulation, self.drift = tabulation, tabulation.formulas[:size]
        self._rest, self.is_plain = (
            tabulation.formulas[size:],
            is_plain and model.noises is not None,
        )
        self.sources = rewritten_noises(model.noises or (), lambda _: self._rest)
        if self.is_plain:
            self.own_noises = len(self.sources)

    @cached_property
    def covariance(self) -> Matrix:
        model = self.equations.model
        return (
            unpack(self._rest)
            if model.noises is None
            else covariance_of(self.sources, model.states)
        )

    def flow(self, x: Vector) -> Step:
        table = Buffer("table", self.tabulation.width, per_step=True)
        return _MidpointStep(self, x, self.equations.step | self.tabulation.read(table))

    def closing_noise(self, x: Vector) -> tuple[Expr, Matrix]:
        step = self.equations.read_step(Buffer("last_step", self.equations.step_width))
        table = self.tabulation.read(Buffer("last_table", self.tabulation.width))
        return step[LENGTH], _MidpointStep(self, x, step | table).covariance


class _MidpointStep(Step):
    scheme: Midpoint

    def __init__(self, scheme: Midpoint, x: Vector, row: Mapping[Any, Expr]) -> None:
        super().__init__(scheme, x)
        self._row, self._length = row, row[LENGTH]

    def _at(self, formulas: Vector, x: Vector) -> Vector:
        states = zip(self.equations.model.states, self.equations.clipped(x), strict=True)
        return substitute(formulas, {**self._row, **dict(states)})

    @cached_property
    def _middle(self) -> Vector:
        return plus(self.x, scaled(self._length / 2, self._at(self.scheme.drift, self.x)))

    @cached_property
    def advance(self) -> Vector:
        return scaled(self._length, self._at(self.scheme.drift, self._middle))

    @cached_property
    def covariance(self) -> Matrix:
        return unpack(self._at(pack(self.scheme.covariance), self._middle))

    @property
    def sensitivity(self) -> Matrix:
        return mapped(
            jacobian(self.scheme.drift, self.equations.model.states),
            lambda slopes: scaled(
                self._length, list(map(finite_or_zero, self._at(slopes, self._middle)))
            ),
        )

    def end(self, noise: Vector) -> Vector:
        scheme, noise = self.scheme, scaled(self.equations.root_length, noise)
        if scheme.is_plain:
            moves = self._at(shocks(self.equations.model, scheme.sources, noise), self._middle)
        else:
            moves = times(self.root.rows, noise)
        drift = self._at(scheme.drift, plus(self._middle, scaled(lift(0.5), moves)))
        return plus(plus(self.x, scaled(self._length, drift)), moves)
