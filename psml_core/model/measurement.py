"""Noisy measurement errors: each one's density, its Gaussian stand-in, and how to draw from it.

`mean` is the value of the column's `of`, and `spread` its `sd` or `size`. Samplers steer paths as
if the error were Gaussian with `variance`, and then weigh them by the true density, so `variance`
affects only Monte Carlo error. Each is chosen to give the true slope of the log density where the
mean is above the observation, which is where these densities have their heavy tail.
"""

import math
from abc import ABC, abstractmethod

import numpy as np

from psml_core.arrays import Flags, Floats
from psml_core.codegen.expr import Expr, apply, equal, log, maximum, where

LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)

# Past this NumPy cannot draw counts; such a path has blown up.
_LARGEST_COUNT = 1e18


class NoisyError(ABC):
    # The key of `observe` that holds the spread, and the words for the values that can be seen.
    spread_key: str | None = None
    support = "any number"

    def allows(self, values: Floats) -> Flags:
        return np.isfinite(values)

    @abstractmethod
    def log_density(self, y: Expr, mean: Expr, spread: Expr) -> Expr: ...

    @abstractmethod
    def variance(self, y: Expr, mean: Expr, spread: Expr) -> Expr: ...

    @abstractmethod
    def draw(self, rng: np.random.Generator, mean: Floats, spread: Floats) -> Floats:
        """NaN where the mean or the spread is impossible."""


class Normal(NoisyError):
    spread_key = "sd"

    def log_density(self, y: Expr, mean: Expr, spread: Expr) -> Expr:
        residual = (y - mean) / spread
        return -0.5 * residual * residual - (log(spread) + LOG_ROOT_TWO_PI)

    def variance(self, y: Expr, mean: Expr, spread: Expr) -> Expr:
        return spread * spread

    def draw(self, rng: np.random.Generator, mean: Floats, spread: Floats) -> Floats:
        return np.where(spread >= 0, mean + spread * rng.standard_normal(mean.shape), np.nan)


class Lognormal(NoisyError):
    """`of` is the median, and `sd` that of the logarithm."""

    spread_key = "sd"
    support = "numbers above zero"

    def allows(self, values: Floats) -> Flags:
        return values > 0

    def log_density(self, y: Expr, mean: Expr, spread: Expr) -> Expr:
        return Normal().log_density(log(y), log(maximum(mean, 0)), spread) - log(y)

    def variance(self, y: Expr, mean: Expr, spread: Expr) -> Expr:
        return 0.5 * spread * spread * mean * (mean + y)

    def draw(self, rng: np.random.Generator, mean: Floats, spread: Floats) -> Floats:
        return np.maximum(mean, 0) * np.exp(Normal().draw(rng, np.zeros(mean.shape), spread))


class Poisson(NoisyError):
    support = "whole numbers from 0 up"

    def allows(self, values: Floats) -> Flags:
        return np.asarray((values >= 0) & (values % 1 == 0))

    def log_density(self, y: Expr, mean: Expr, spread: Expr) -> Expr:
        mean = maximum(mean, 0)
        return _count_times_log(y, mean) - mean - apply("lgamma", y + 1)

    def variance(self, y: Expr, mean: Expr, spread: Expr) -> Expr:
        return maximum(mean, 1)

    def draw(self, rng: np.random.Generator, mean: Floats, spread: Floats) -> Floats:
        possible = mean < _LARGEST_COUNT
        return np.where(possible, rng.poisson(np.where(possible, np.maximum(mean, 0), 0)), np.nan)


class NegativeBinomial(Poisson):
    """Its variance is mean + mean² / size."""

    spread_key = "size"

    def log_density(self, y: Expr, mean: Expr, spread: Expr) -> Expr:
        # Arranged to tend to the Poisson density without cancellation: an optimiser drives the
        # size very high when the data are not overdispersed.
        mean, size = maximum(mean, 0), spread
        direct = apply("lgamma", y + size) - apply("lgamma", size) - y * log(size)
        stirling = (y + size - 0.5) * _log1p(y / size) - y - y / (12 * size * (size + y))
        shape = where(size > 1e4, stirling, direct) - apply("lgamma", y + 1)
        return shape + _count_times_log(y, mean) - (y + size) * _log1p(mean / size)

    def variance(self, y: Expr, mean: Expr, spread: Expr) -> Expr:
        mean = maximum(mean, 1)
        return mean + mean * mean / spread

    def draw(self, rng: np.random.Generator, mean: Floats, spread: Floats) -> Floats:
        size = np.where(spread > 0, spread, np.nan)
        return super().draw(rng, mean * rng.standard_gamma(np.nan_to_num(size)) / size, spread)


def _count_times_log(count: Expr, x: Expr) -> Expr:
    return where(count > 0, count * log(x), 0)


def _log1p(x: Expr) -> Expr:
    rounded = 1 + x
    return where(equal(rounded, 1), x, log(rounded) * x / (rounded - 1))


NOISY_ERRORS: dict[str, NoisyError] = {
    "normal": Normal(),
    "lognormal": Lognormal(),
    "poisson": Poisson(),
    "negbin": NegativeBinomial(),
}
