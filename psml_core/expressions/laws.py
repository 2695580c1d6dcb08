"""The table of probability laws that expressions can name.

Each law says how it is written, its mean and sd, its density, and two ways to draw from it:
`variate` for kernels, from a few standard normals, and `quantile` for NumPy, from one.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np

from psml_core.arrays import Floats
from psml_core.codegen.expr import (
    ONE,
    Expr,
    apply,
    equal,
    exp,
    floor,
    log,
    maximum,
    minimum,
    sqrt,
    where,
)
from psml_core.codegen.matrix import Vector
from psml_core.expressions import variates
from psml_core.expressions.variates import NORMALS_FOR_A_GAMMA

LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)
# A probability may lie this far outside 0 to 1, and a mean below 0, by rounding.
_ROUNDING = 1e-9
# Beyond this shape a gamma variable is its mean, to all digits.
_NO_SPREAD = 1e30


class Law(ABC):
    """Its methods take the `arguments` last. Where those are impossible a draw is NaN."""

    name: ClassVar[str]
    arguments: ClassVar[tuple[str, ...]]
    # Where fields disagree on the convention: each set of names, and the arguments that it means.
    named_forms: ClassVar[dict[tuple[str, ...], Callable[..., Vector]]] = {}
    normals: ClassVar[int] = 1
    is_count: ClassVar[bool] = False

    def allows(self, *arguments: Expr) -> Expr:
        """Return 1 where the arguments are possible, and else 0."""
        return ONE

    @abstractmethod
    def moments(self, *arguments: Expr) -> tuple[Expr, Expr]:
        """Return the mean and the sd; or the location and the scale, where those may not exist."""

    @abstractmethod
    def log_density(self, x: Expr, *arguments: Expr) -> Expr: ...

    @abstractmethod
    def variate(self, z: Vector, *arguments: Expr) -> Expr: ...

    @abstractmethod
    def quantile(self, z: Floats, *arguments: Any) -> Floats:
        """Return the value that has the same rank as the standard normal z."""


def _special() -> Any:
    """Imported late, since the command reads numbers such as "1/12" without SciPy."""
    from scipy import special

    return special


def _stats() -> Any:
    from scipy import stats

    return stats


def _all_above(limit: float, *values: Expr) -> Expr:
    found = ONE
    for value in values:
        found = where(value > limit, found, 0)
    return found


def _lgamma(x: Expr) -> Expr:
    return apply("lgamma", x)


def count_times_log(count: Expr, x: Expr) -> Expr:
    return where(count > 0, count * log(x), 0)


def _unit_gamma(z: Vector, shape: Expr) -> Expr:
    return variates.gamma(minimum(shape, _NO_SPREAD), z)


class Normal(Law):
    """As in a diffusion, the sign of the sd makes no difference."""

    name, arguments = "normal", ("mean", "sd")

    def moments(self, *arguments: Expr) -> tuple[Expr, Expr]:
        mean, sd = arguments
        return mean, sd

    def log_density(self, x: Expr, *arguments: Expr) -> Expr:
        mean, sd = arguments
        z = (x - mean) / sd
        return -0.5 * z * z - log(abs(sd)) - LOG_ROOT_TWO_PI

    def variate(self, z: Vector, *arguments: Expr) -> Expr:
        mean, sd = arguments
        return mean + sd * z[0]

    def quantile(self, z: Floats, *arguments: Any) -> Floats:
        mean, sd = arguments
        return np.asarray(mean + sd * z)


class Lognormal(Law):
    name, arguments = "lognormal", ("meanlog", "sdlog")

    def moments(self, *arguments: Expr) -> tuple[Expr, Expr]:
        meanlog, sdlog = arguments
        mean = exp(meanlog + 0.5 * sdlog * sdlog)
        return mean, mean * sqrt(apply("expm1", sdlog * sdlog))

    def log_density(self, x: Expr, *arguments: Expr) -> Expr:
        return where(x > 0, Normal().log_density(log(x), *arguments) - log(x), -math.inf)

    def variate(self, z: Vector, *arguments: Expr) -> Expr:
        return exp(Normal().variate(z, *arguments))

    def quantile(self, z: Floats, *arguments: Any) -> Floats:
        return np.exp(Normal().quantile(z, *arguments))


class Student(Law):
    """Its `sd` is its scale."""

    name, arguments, normals = "student", ("df", "mean", "sd"), 1 + NORMALS_FOR_A_GAMMA

    def allows(self, *arguments: Expr) -> Expr:
        return _all_above(0, arguments[0])

    def moments(self, *arguments: Expr) -> tuple[Expr, Expr]:
        _, mean, scale = arguments
        return mean, scale

    def log_density(self, x: Expr, *arguments: Expr) -> Expr:
        df, mean, scale = arguments
        z, half = (x - mean) / scale, (df + 1) / 2
        exact = _lgamma(half) - _lgamma(df / 2) - 0.5 * log(df * math.pi)
        # The log-gammas cancel as the law nears the normal.
        height = where(df > 1e5, -LOG_ROOT_TWO_PI - 0.25 / df, exact)
        return height - log(abs(scale)) - half * apply("log1p", z * z / df)

    def variate(self, z: Vector, *arguments: Expr) -> Expr:
        df, mean, scale = arguments
        return mean + scale * z[0] / sqrt(maximum(_unit_gamma(z[1:], df / 2), 1e-300))

    def quantile(self, z: Floats, *arguments: Any) -> Floats:
        df, mean, scale = arguments
        lower = _special().stdtrit(df, _special().ndtr(-np.abs(z)))
        return np.asarray(mean - scale * np.sign(z) * lower)


class Cauchy(Law):
    name, arguments, normals = "cauchy", ("location", "scale"), 2

    def moments(self, *arguments: Expr) -> tuple[Expr, Expr]:
        location, scale = arguments
        return location, scale

    def log_density(self, x: Expr, *arguments: Expr) -> Expr:
        return Student().log_density(x, ONE, *arguments)

    def variate(self, z: Vector, *arguments: Expr) -> Expr:
        location, scale = arguments
        return location + scale * z[0] / abs(z[1])

    def quantile(self, z: Floats, *arguments: Any) -> Floats:
        return Student().quantile(z, 1, *arguments)


class Uniform(Law):
    name, arguments = "uniform", ("low", "high")

    def allows(self, *arguments: Expr) -> Expr:
        low, high = arguments
        return where(high < low, 0, 1)

    def moments(self, *arguments: Expr) -> tuple[Expr, Expr]:
        low, high = arguments
        return (low + high) / 2, (high - low) / math.sqrt(12)

    def log_density(self, x: Expr, *arguments: Expr) -> Expr:
        low, high = arguments
        return where(x < low, -math.inf, where(x > high, -math.inf, -log(high - low)))

    def variate(self, z: Vector, *arguments: Expr) -> Expr:
        low, high = arguments
        return low + (high - low) * variates.normal_cdf(z[0])

    def quantile(self, z: Floats, *arguments: Any) -> Floats:
        low, high = arguments
        return np.asarray(low + (high - low) * _special().ndtr(z))


class Beta(Law):
    name, arguments, normals = "beta", ("a", "b"), 2 * NORMALS_FOR_A_GAMMA

    def allows(self, *arguments: Expr) -> Expr:
        return _all_above(0, *arguments)

    def moments(self, *arguments: Expr) -> tuple[Expr, Expr]:
        a, b = arguments
        return a / (a + b), sqrt(a * b / (a + b + 1)) / (a + b)

    def log_density(self, x: Expr, *arguments: Expr) -> Expr:
        a, b = arguments
        inside = (a - 1) * log(x) + (b - 1) * apply("log1p", -x)
        inside += _lgamma(a + b) - _lgamma(a) - _lgamma(b)
        return where(x * (1 - x) > 0, inside, -math.inf)

    def variate(self, z: Vector, *arguments: Expr) -> Expr:
        a, b = arguments
        one = a * _unit_gamma(z[:NORMALS_FOR_A_GAMMA], a)
        return one / (one + b * _unit_gamma(z[NORMALS_FOR_A_GAMMA:], b))

    def quantile(self, z: Floats, *arguments: Any) -> Floats:
        return np.asarray(_special().betaincinv(*arguments, _special().ndtr(z)))


class Gamma(Law):
    """By its shape and mean, which stay meaningful as its sd goes to zero."""

    name, arguments, normals = "gamma", ("shape", "mean"), NORMALS_FOR_A_GAMMA
    named_forms: ClassVar = {
        ("shape", "rate"): lambda shape, rate: [shape, shape / rate],
        ("shape", "scale"): lambda shape, scale: [shape, shape * scale],
        ("mean", "sd"): lambda mean, sd: [where(equal(mean, 0), 0, mean * mean / (sd * sd)), mean],
    }

    def allows(self, *arguments: Expr) -> Expr:
        return _all_above(-1e-300, *arguments)

    def moments(self, *arguments: Expr) -> tuple[Expr, Expr]:
        shape, mean = arguments
        return mean, where(shape > 0, mean / sqrt(shape), 0)

    def log_density(self, x: Expr, *arguments: Expr) -> Expr:
        shape, mean = arguments
        scaled = shape * x / mean
        return where(x > 0, shape * log(scaled) - scaled - log(x) - _lgamma(shape), -math.inf)

    def variate(self, z: Vector, *arguments: Expr) -> Expr:
        shape, mean = arguments
        return where(shape > 0, mean * _unit_gamma(z, shape), 0)

    def quantile(self, z: Floats, *arguments: Any) -> Floats:
        shape, mean = arguments
        shape, special = np.clip(shape, 1e-300, _NO_SPREAD), _special()
        return np.asarray(mean * special.gammainccinv(shape, special.ndtr(-z)) / shape)


class Exponential(Law):
    name, arguments, normals = "exponential", ("mean",), 2
    named_forms: ClassVar = {("rate",): lambda rate: [1 / rate], ("mean",): lambda mean: [mean]}

    def allows(self, *arguments: Expr) -> Expr:
        return _all_above(-1e-300, *arguments)

    def moments(self, *arguments: Expr) -> tuple[Expr, Expr]:
        return arguments[0], arguments[0]

    def log_density(self, x: Expr, *arguments: Expr) -> Expr:
        return where(x < 0, -math.inf, -x / arguments[0] - log(arguments[0]))

    def variate(self, z: Vector, *arguments: Expr) -> Expr:
        return arguments[0] * 0.5 * (z[0] * z[0] + z[1] * z[1])

    def quantile(self, z: Floats, *arguments: Any) -> Floats:
        return np.asarray(-arguments[0] * _special().log_ndtr(-z))


class Poisson(Law):
    name, arguments, is_count = "poisson", ("mean",), True

    def allows(self, *arguments: Expr) -> Expr:
        return _all_above(-_ROUNDING, *arguments)

    def moments(self, *arguments: Expr) -> tuple[Expr, Expr]:
        return arguments[0], sqrt(maximum(arguments[0], 0))

    def log_density(self, x: Expr, *arguments: Expr) -> Expr:
        mean = maximum(arguments[0], 0)
        return count_times_log(x, mean) - mean - _lgamma(x + 1)

    def variate(self, z: Vector, *arguments: Expr) -> Expr:
        return variates.poisson(maximum(arguments[0], 0), z[0])

    def quantile(self, z: Floats, *arguments: Any) -> Floats:
        return _count_quantile(_stats().poisson(np.maximum(arguments[0], 0)), z)


class Binomial(Law):
    """A size that is not whole is rounded."""

    name, arguments, is_count = "binomial", ("size", "prob"), True

    def allows(self, *arguments: Expr) -> Expr:
        size, p = arguments
        # A chance for each of none may be NaN, as when a whole population has died out.
        return where(abs(size) < 0.5, 1, _all_above(-_ROUNDING, size, p, 1 - p))

    def moments(self, *arguments: Expr) -> tuple[Expr, Expr]:
        size, p = arguments
        return size * p, sqrt(maximum(size * p * (1 - p), 0))

    def log_density(self, x: Expr, *arguments: Expr) -> Expr:
        size, p = self._cleaned(*arguments)
        ways = _lgamma(size + 1) - _lgamma(x + 1) - _lgamma(maximum(size - x, 0) + 1)
        inside = ways + count_times_log(x, p) + count_times_log(size - x, 1 - p)
        return where(x > size, -math.inf, inside)

    def variate(self, z: Vector, *arguments: Expr) -> Expr:
        size, p = self._cleaned(*arguments)
        return where(size > 0, variates.binomial(size, p, z[0]), 0)

    def quantile(self, z: Floats, *arguments: Any) -> Floats:
        size, p = arguments
        return _count_quantile(_stats().binom(np.floor(size + 0.5), np.clip(p, 0, 1)), z)

    @staticmethod
    def _cleaned(size: Expr, p: Expr) -> tuple[Expr, Expr]:
        return floor(size + 0.5), minimum(maximum(p, 0), 1)


class NegativeBinomial(Law):
    """Its variance is mean + mean² / size."""

    name, arguments, is_count = "negbin", ("mean", "size"), True
    named_forms: ClassVar = {("mean", "size"): lambda mean, size: [mean, size]}
    normals = 1 + NORMALS_FOR_A_GAMMA

    def allows(self, *arguments: Expr) -> Expr:
        mean, size = arguments
        # A size of zero is no fault if the mean is zero too, as when there are no cases to spread.
        return where(abs(mean) < _ROUNDING, 1, _all_above(0, mean, size))

    def moments(self, *arguments: Expr) -> tuple[Expr, Expr]:
        mean, size = arguments
        return mean, sqrt(where(mean > 0, mean + mean * mean / size, 0))

    def log_density(self, x: Expr, *arguments: Expr) -> Expr:
        # Arranged to tend to the Poisson density without cancellation: an optimiser drives the
        # size very high when the data are not overdispersed.
        mean, size = maximum(arguments[0], 0), arguments[1]
        direct = _lgamma(x + size) - _lgamma(size) - x * log(size)
        stirling = (x + size - 0.5) * apply("log1p", x / size) - x - x / (12 * size * (size + x))
        shape = where(size > 1e4, stirling, direct) - _lgamma(x + 1)
        found = shape + count_times_log(x, mean) - (x + size) * apply("log1p", mean / size)
        return where(equal(size, 0), where(x > 0, -math.inf, 0), found)

    def variate(self, z: Vector, *arguments: Expr) -> Expr:
        mean, size = arguments
        return variates.poisson(
            where(size > 0, maximum(mean, 0) * _unit_gamma(z[1:], size), 0), z[0]
        )

    def quantile(self, z: Floats, *arguments: Any) -> Floats:
        mean, size = np.maximum(arguments[0], 0), np.clip(arguments[1], 1e-300, 1e12)
        return _count_quantile(_stats().nbinom(size, size / (size + mean)), z)


def _count_quantile(law: Any, z: Floats) -> Floats:
    return np.asarray(law.ppf(_special().ndtr(z).clip(1e-300, 1 - 1e-15)).clip(0))


LAWS: dict[str, Law] = {kind.name: kind() for kind in Law.__subclasses__()}
