"""What an observation error must say of itself. `mean` is the column's `of`, or its change."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from psml_core.arrays import Flags, Floats
from psml_core.codegen.expr import ONE, ZERO, Expr, change, equal, lift, where


@dataclass(frozen=True)
class Cell:
    """A value in the data. `settled` is 1 if its column never changes again in its series.

    `side` is -1 where the value is a limit that the truth was at or below, 1 above, and else 0.
    """

    value: Expr
    present: Expr
    usual_change: Expr
    settled: Expr
    side: Expr

    @property
    def is_measured(self) -> Expr:
        """Present, and not past a limit."""
        if self.side.equals(0):
            return self.present
        return where(self.present, where(equal(self.side, 0), 1, 0), 0) > 0


class AsNormal(NamedTuple):
    """A normal law that stands in for an error, on the scale where that is nearest to normal.

    `slope` is that of the scale at the mean. `log_jacobian` turns a log density on the scale into
    the value's own log density or log probability.
    """

    residual: Expr
    variance: Expr
    slope: Expr = ONE
    log_jacobian: Expr = ZERO


@dataclass(frozen=True)
class _Error(ABC):
    # The width of a value's cell; 0 where the likelihood is a density.
    resolution: float
    # Whether the column is a state that is seen as zero when it is below zero.
    floored: bool

    name: ClassVar[str]
    # For the report: what follows the column's name.
    law: ClassVar[str]
    # The keys of `observe` that it needs: positive formulas, passed as `settings` in this order.
    keys: ClassVar[tuple[str, ...]] = ()
    default_resolution: ClassVar[float] = 0.0
    takes_resolution: ClassVar[bool] = False
    support: ClassVar[str] = "any number"
    # Whether a value gives its state outright.
    is_exact: ClassVar[bool] = False

    # Whether its tails are so much longer than a normal's that an outlier should not steer.
    has_long_tails: ClassVar[bool] = False
    # The key whose change an `increment` is, if that is not `of`.
    counted_key: ClassVar[str | None] = None

    def terms(self, of: Expr, settings: list[Expr], baseline: Expr) -> tuple[Expr, list[Expr]]:
        """The `mean` and the `settings` that the methods below take."""
        return change(of, baseline), settings

    def variance(self, y: Expr, mean: Expr, settings: list[Expr]) -> Expr:
        """By default, that of rounding alone."""
        return lift(self.resolution**2 / 12)

    def as_normal(self, y: Expr, mean: Expr, settings: list[Expr]) -> AsNormal:
        width = lift(math.log(self.resolution or 1))
        return AsNormal(y - mean, self.variance(y, mean, settings), log_jacobian=width)

    def allows(self, values: Floats) -> Flags:
        return np.isfinite(values)

    def scatter(self, column: Floats) -> float:
        """The column's sd on the scale of the first setting, if that can collapse; else 0."""
        return 0.0

    @abstractmethod
    def draw(self, rng: np.random.Generator, mean: Floats, settings: list[Floats]) -> Floats:
        """NaN where the mean or a setting is impossible."""


class DirectError(_Error):
    """The column is a state, and a gap's last step is drawn to agree with it."""

    @abstractmethod
    def condition(
        self, cell: Cell, residual: Expr, reciprocal: Expr, normal: Expr
    ) -> tuple[Expr, list[Expr], Expr]:
        """The weight as a logarithm and further factors, and the step's standardised shock.

        The state is normal, `residual` short of the value, with an sd of 1 / `reciprocal`; or
        that is 0, and it has no noise. `normal` is a random number to use.
        """


class NoisyError(_Error):
    """Samplers steer as if it were Gaussian with `variance`, and weigh by the true density."""

    @abstractmethod
    def log_density(self, y: Expr, mean: Expr, settings: list[Expr]) -> Expr: ...

    @abstractmethod
    def log_tail(self, y: Expr, side: Expr, mean: Expr, settings: list[Expr]) -> Expr:
        """Return the log probability of y or less if `side` is -1, and of y or more if it is 1."""

    @abstractmethod
    def variance(self, y: Expr, mean: Expr, settings: list[Expr]) -> Expr:
        """This affects only Monte Carlo error. Match the log density's slope in its heavy tail."""
