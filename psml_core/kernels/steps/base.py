"""A Gaussian step, x' = mean + loading ε with ε standard normal, and the scheme that gives it."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection
from dataclasses import dataclass
from functools import cached_property
from itertools import compress

import numpy as np

from psml_core.codegen.expr import ONE, ZERO, Expr, maximum, where
from psml_core.codegen.jit import Kernel
from psml_core.codegen.matrix import (
    Matrix,
    Triangle,
    Vector,
    add,
    cholesky,
    fastest,
    identity,
    multiply,
    plus,
    scaled,
    subtract,
    times,
)
from psml_core.codegen.routine import Buffer, Routine
from psml_core.expressions.draws import count_normals
from psml_core.kernels.equations import Equations
from psml_core.kernels.steps.floor import at_zero
from psml_core.kernels.steps.table import Tabulation

# What is left of a row of changes that others make up, by rounding.
_INDEPENDENT = 1e-12


class Scheme(ABC):
    """Steps in terms of `equations`, and their kernels. Only `noisy` states move at random."""

    # What fills the buffer `table`; Euler's chain has none.
    tabulation: Tabulation | None = None
    # Whether a state that has sunk below zero goes on from zero, where the step does not see to it.
    forgives = False
    # Whether a step of second order gives only A δ and G as its `sensitivity` and `covariance`.
    is_first_order = False

    def __init__(self, equations: Equations, noisy: Collection[str]) -> None:
        self.equations, self._noisy = equations, frozenset(noisy)
        self.kernels: dict[str, Kernel] = {}

    @cached_property
    def silent(self) -> frozenset[int]:
        return frozenset(_silent_pivots(self.equations, self._noisy))

    @cached_property
    def own_noises(self) -> int:
        return self.equations.size - len(self.silent)

    @property
    def noises(self) -> int:
        """The standard normals that a step takes: those of its dynamics, and then its events'."""
        model = self.equations.model
        return self.own_noises + (
            model.has_random_events and count_normals(model.after_random_events)
        )

    def step(self, x: Vector, normals: Vector | None = None) -> "Step":
        """Return the step from x: the events with which it begins, and then the dynamics.

        Without `normals` for them, the events' draws are at their means.
        """
        begun = self.equations.after_events(x, normals)
        step = self.flow(self._forgiven(begun) if self.forgives else begun)
        step.before_events = x
        return step

    def random_step(self, x: Vector) -> tuple["Step", Vector]:
        """Return the step from x with its events drawn, and the normals for its dynamics."""
        normals = Buffer("normals", self.noises, per_step=True, per_path=True).row()
        return self.step(x, normals[self.own_noises :]), normals[: self.own_noises]

    def _forgiven(self, x: Vector) -> Vector:
        model, found = self.equations.model, list(x)
        for i, floor in at_zero(model, model.drift, model.covariance).items():
            # Steps that follow the model average their terms in time, so the start says little.
            [sinks] = [ONE] if self.tabulation else self.equations.in_step([floor.sinks], x)
            found[i] = where(sinks, maximum(x[i], 0), x[i])
        return found

    @abstractmethod
    def flow(self, x: Vector) -> "Step": ...

    @abstractmethod
    def closing_noise(self, x: Vector) -> tuple[Expr, Matrix]:
        """Return roughly the length and `covariance` of a gap's last step, for the guide."""

    def kernel(self, name: str, write: Callable[[], Routine], moves_paths: bool = False) -> Kernel:
        """With many states, only one that `moves_paths` for a likelihood repays its compiling."""
        if name not in self.kernels:
            self.kernels[name] = Kernel(write(), moves_paths or not self.equations.has_many_states)
        return self.kernels[name]


def _silent_pivots(equations: Equations, noisy: Collection[str]) -> list[int]:
    """Return places in `order` whose state has no noise beyond that of the states before it."""
    model = equations.model
    if model.stoichiometry is None:
        return [j for j, i in enumerate(equations.order) if model.states[i] not in noisy]
    changes = model.stoichiometry[equations.order]
    for axis in (1, 0):
        sizes = np.abs(changes).max(axis=axis, keepdims=True)
        changes /= np.where(sizes > 0, sizes, 1)
    found, basis = [], np.empty((0, changes.shape[1]))
    for j, row in enumerate(changes):  # Gram and Schmidt's method, with each projection made twice.
        for _ in range(2):
            row = row - basis @ row @ basis
        if (length := np.linalg.norm(row)) > _INDEPENDENT:
            basis = np.vstack([basis, row / length])
        else:
            found.append(j)
    return found


@dataclass(frozen=True)
class Root:
    """L with L Lᵀ = G: as states by noises, and as a triangle with the observed states first."""

    rows: Matrix
    triangle: Triangle


class Step(ABC):
    """The step from `x`. Its formulas are written only when they are asked for."""

    def __init__(self, scheme: Scheme, x: Vector) -> None:
        self.scheme, self.equations, self.x = scheme, scheme.equations, x
        self.before_events = x

    @property
    @abstractmethod
    def advance(self) -> Vector:
        """The mean less x."""

    @property
    @abstractmethod
    def covariance(self) -> Matrix:
        """The covariance of the noise over a unit of time."""

    @property
    @abstractmethod
    def sensitivity(self) -> Matrix:
        """The derivative of `advance` by x, or near enough to steer by."""

    @property
    def sensitivity_with_events(self) -> Matrix:
        """The derivative of the mean by the state before the events, less the identity."""
        if not self.equations.model.changes:
            return self.sensitivity
        unit, slopes = identity(len(self.x)), self.equations.event_slopes(self.before_events)
        return subtract(multiply(add(unit, self.sensitivity), slopes), unit)

    @property
    def noiseless_mean(self) -> Vector:
        """Without what a curved drift makes of the step's own noise."""
        return self.mean

    @property
    def stiffness(self) -> Vector:
        """For each state, roughly the fastest rate that it takes part in, times δ."""
        return fastest(self.sensitivity)

    @cached_property
    def mean(self) -> Vector:
        return plus(self.x, self.advance)

    @cached_property
    def root(self) -> Root:
        order, silent, covariance = self.equations.order, self.scheme.silent, self.covariance
        ordered = [[covariance[i][j] for j in order] for i in order]
        factor = cholesky(ordered, checked=self.equations.model.may_be_indefinite, silent=silent)
        is_active = [j not in silent for j in range(len(order))]
        return Root([list(compress(factor.rows[j], is_active)) for j in np.argsort(order)], factor)

    @cached_property
    def loading(self) -> Matrix:
        """L √δ, states by noises."""
        return [scaled(self.equations.root_length, row) for row in self.root.rows]

    def end(self, noise: Vector) -> Vector:
        return plus(self.mean, scaled(self.equations.root_length, times(self.root.rows, noise)))

    def forward(self, normals: Vector, baselines: Vector) -> tuple[Vector, Expr]:
        """Return the end of an unsteered step, and its log weight if it meets exact values."""
        return self.end(normals), ZERO

    @property
    def onto_row(self) -> tuple[Vector, Matrix]:
        """The mean and the loading, as a gap's last step."""
        return self.mean, self.loading

    def log_ratio(self, end: Vector) -> Expr:
        """Return the log ratio of the step's true density at `end` to that of `onto_row`."""
        return ZERO

    @property
    def trusted(self) -> Vector:
        """A state near the step's end that cannot have overshot zero."""
        return self.x

    @property
    def clipped_states(self) -> Collection[str]:
        return self.equations.model.nonnegative

    @property
    def outside(self) -> Expr:
        """1 where one of `clipped_states` is below zero, else 0."""
        found, model, clipped = ZERO, self.equations.model, self.clipped_states
        for state, value in zip(model.states, self.x, strict=True):
            if state in clipped:
                found = where(value < 0, 1, found)
        return found
