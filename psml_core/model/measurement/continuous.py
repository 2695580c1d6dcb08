"""Measurement errors with a density."""

import math

import numpy as np

from psml_core.arrays import Flags, Floats
from psml_core.codegen.expr import ZERO, Expr, apply, log, maximum, minimum, where
from psml_core.expressions.laws import LOG_ROOT_TWO_PI
from psml_core.model.measurement.base import AsNormal, NoisyError
from psml_core.model.measurement.truncated import log_upper_tail, truncated_normal

# From here on a Student tail is a normal one, and more would only lose digits.
_NORMAL_DF = 1e9


class Normal(NoisyError):
    """With a resolution, a value stands for the cell around it."""

    name, law, keys = "normal", "~ normal(mean {of}, sd {sd})", ("sd",)
    takes_resolution = True

    def scatter(self, column: Floats) -> float:
        return 0.0 if self.resolution else float(np.nanstd(column))

    def log_density(self, y: Expr, mean: Expr, settings: list[Expr]) -> Expr:
        [sd] = settings
        if half := self.resolution / 2:
            low, high = (_bounded((y + edge - mean) / _positive(sd)) for edge in (-half, half))
            return truncated_normal(low, high, ZERO)[0]
        residual = (y - mean) / sd
        return -0.5 * residual * residual - (log(sd) + LOG_ROOT_TWO_PI)

    def log_tail(self, y: Expr, side: Expr, mean: Expr, settings: list[Expr]) -> Expr:
        return log_upper_tail((side * (y - mean) - self.resolution / 2) / _positive(settings[0]))

    def variance(self, y: Expr, mean: Expr, settings: list[Expr]) -> Expr:
        [sd] = settings
        return sd * sd + self.resolution**2 / 12

    def draw(self, rng: np.random.Generator, mean: Floats, settings: list[Floats]) -> Floats:
        return self.at_scores(rng.standard_normal(mean.shape), mean, settings)

    def at_scores(self, scores: Floats, mean: Floats, settings: list[Floats]) -> Floats:
        """Return the quantiles that have these normal scores."""
        [sd] = settings
        seen = np.where(sd >= 0, mean + sd * scores, np.nan)
        return (seen / self.resolution).round() * self.resolution + 0.0 if self.resolution else seen


class Lognormal(Normal):
    name, law = "lognormal", "~ lognormal(median {of}, sd of the log {sd})"
    support, takes_resolution = "numbers above zero", False

    def allows(self, values: Floats) -> Flags:
        return values > 0

    def scatter(self, column: Floats) -> float:
        return super().scatter(np.log(column))

    def log_density(self, y: Expr, mean: Expr, settings: list[Expr]) -> Expr:
        return super().log_density(log(y), log(maximum(mean, 0)), settings) - log(y)

    def log_tail(self, y: Expr, side: Expr, mean: Expr, settings: list[Expr]) -> Expr:
        return super().log_tail(log(y), side, log(maximum(mean, 0)), settings)

    def variance(self, y: Expr, mean: Expr, settings: list[Expr]) -> Expr:
        [sd] = settings
        return 0.5 * sd * sd * mean * (mean + y)

    def as_normal(self, y: Expr, mean: Expr, settings: list[Expr]) -> AsNormal:
        [sd] = settings
        return AsNormal(log(y) - log(mean), sd * sd, 1 / mean, -log(y))

    def at_scores(self, scores: Floats, mean: Floats, settings: list[Floats]) -> Floats:
        return np.maximum(mean, 0) * np.exp(super().at_scores(scores, np.zeros(1), settings))


class Student(NoisyError):
    name, law, keys = "student", "~ Student(centre {of}, scale {sd}, df {df})", ("sd", "df")
    has_long_tails = True

    def scatter(self, column: Floats) -> float:
        return float(np.nanstd(column))

    def log_density(self, y: Expr, mean: Expr, settings: list[Expr]) -> Expr:
        sd, df = settings
        residual = (y - mean) / sd
        # An optimiser drives df very high when the errors are normal, and the gammas then cancel.
        direct = apply("lgamma", (df + 1) / 2) - apply("lgamma", df / 2) - log(df / 2) / 2
        constant = where(df > 1e3, -0.25 / df, direct) - log(sd) - LOG_ROOT_TWO_PI
        return constant - (df + 1) / 2 * apply("log1p", residual * residual / df)

    def log_tail(self, y: Expr, side: Expr, mean: Expr, settings: list[Expr]) -> Expr:
        sd, df = _positive(settings[0]), minimum(settings[1], _NORMAL_DF)
        beyond = side * (y - mean) / sd
        smaller = apply("betainc", df / 2, 0.5, df / (df + beyond * beyond)) / 2
        return log(where(beyond < 0, 1 - smaller, smaller))

    def variance(self, y: Expr, mean: Expr, settings: list[Expr]) -> Expr:
        sd, df = settings
        return sd * sd * (1 + 6 / df)

    def draw(self, rng: np.random.Generator, mean: Floats, settings: list[Floats]) -> Floats:
        sd, df = settings
        shocks = rng.standard_t(np.where(df > 0, df, 1))
        return np.where((sd >= 0) & (df > 0), mean + sd * shocks, np.nan)


def _positive(sd: Expr) -> Expr:
    return where(sd < 0, math.nan, abs(sd))


def _bounded(score: Expr) -> Expr:
    """An sd of zero gives infinite scores."""
    return minimum(maximum(score, -1e100), 1e100)
