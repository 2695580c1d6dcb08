"""Errors of counts. Their tails are incomplete beta and gamma functions."""

import math

import numpy as np

from psml_core.arrays import Flags, Floats
from psml_core.codegen.expr import Expr, apply, change, equal, floor, log, maximum, minimum, where
from psml_core.expressions.laws import LAWS, count_times_log
from psml_core.model.measurement.base import NoisyError

# Past this NumPy cannot draw counts; such a path has blown up.
_LARGEST_COUNT = 1e18


class Poisson(NoisyError):
    name, law = "poisson", "~ Poisson(mean {of})"
    support, default_resolution = "whole numbers from 0 up", 1.0

    def allows(self, values: Floats) -> Flags:
        return np.asarray((values >= 0) & (values % 1 == 0))

    def log_density(self, y: Expr, mean: Expr, settings: list[Expr]) -> Expr:
        return LAWS[self.name].log_density(y, mean, *settings)

    def log_tail(self, y: Expr, side: Expr, mean: Expr, settings: list[Expr]) -> Expr:
        # The function that is not wanted gets an argument that costs it nothing.
        at_most = apply("gammaincc", y + 1, where(side < 0, maximum(mean, 0), 0))
        at_least = apply("gammainc", y, where(side > 0, maximum(mean, 0), 0))
        return log(where(side < 0, at_most, where(y > 0, at_least, 1)))

    def variance(self, y: Expr, mean: Expr, settings: list[Expr]) -> Expr:
        return maximum(mean, 1)

    def draw(self, rng: np.random.Generator, mean: Floats, settings: list[Floats]) -> Floats:
        possible = mean < _LARGEST_COUNT
        return np.where(possible, rng.poisson(np.where(possible, np.maximum(mean, 0), 0)), np.nan)


class NegativeBinomial(Poisson):
    """Its variance is mean + mean² / size."""

    name, law, keys = "negbin", "~ negative binomial(mean {of}, size {size})", ("size",)

    def log_tail(self, y: Expr, side: Expr, mean: Expr, settings: list[Expr]) -> Expr:
        mean, [size] = maximum(mean, 0), settings
        return log(_beta_tail(y, side, size, size, mean / (size + mean), size / (size + mean)))

    def variance(self, y: Expr, mean: Expr, settings: list[Expr]) -> Expr:
        mean, [size] = maximum(mean, 1), settings
        return mean + mean * mean / size

    def draw(self, rng: np.random.Generator, mean: Floats, settings: list[Floats]) -> Floats:
        size = np.where(settings[0] > 0, settings[0], np.nan)
        return super().draw(rng, mean * rng.standard_gamma(np.nan_to_num(size)) / size, [])


class Binomial(Poisson):
    """Trials that are not whole, as a diffusion's, are rounded up or down at random."""

    name, law, keys = "binomial", "~ binomial(probability {of}, trials {size})", ("size",)
    counted_key = "size"

    def terms(self, of: Expr, settings: list[Expr], baseline: Expr) -> tuple[Expr, list[Expr]]:
        trials = change(settings[0], baseline)
        return of * trials, [trials, of]

    def log_density(self, y: Expr, mean: Expr, settings: list[Expr]) -> Expr:
        fewer, share, p = _whole_trials(settings)
        # From the law of one more trial, which the other's is a multiple of.
        failures = fewer + 1 - y
        ways = apply("lgamma", fewer + 2) - apply("lgamma", y + 1)
        ways -= apply("lgamma", maximum(failures, 0) + 1)
        both = (1 - share) * failures / (fewer + 1) + share * (1 - p)
        rest = where(failures > 0, count_times_log(failures - 1, 1 - p) + log(both), log(share))
        return where(failures < 0, -math.inf, ways + count_times_log(y, p) + rest)

    def log_tail(self, y: Expr, side: Expr, mean: Expr, settings: list[Expr]) -> Expr:
        fewer, share, p = _whole_trials(settings)
        low, high = (_beta_tail(y, side, n - y, n - y + 1, p, 1 - p) for n in (fewer, fewer + 1))
        return log(low + share * (high - low))

    def variance(self, y: Expr, mean: Expr, settings: list[Expr]) -> Expr:
        # Between the variances at the mean and at the value, with neither at zero.
        trials = maximum(settings[0], y)
        p = (minimum(maximum(mean, 0), trials) + y + 1) / (2 * trials + 2)
        return maximum(trials * p * (1 - p), 0.5)

    def draw(self, rng: np.random.Generator, mean: Floats, settings: list[Floats]) -> Floats:
        trials, p = settings
        possible = (trials < _LARGEST_COUNT) & ~np.isnan(p)
        whole = np.floor(np.where(possible, np.maximum(trials, 0), 0) + rng.random(mean.shape))
        drawn = rng.binomial(whole.astype(np.int64), np.nan_to_num(p).clip(0, 1))
        return np.where(possible, drawn, np.nan)


def _whole_trials(settings: list[Expr]) -> tuple[Expr, Expr, Expr]:
    """The trials rounded down, the chance of one more, and the probability."""
    trials, p = maximum(settings[0], 0), minimum(maximum(settings[1], 0), 1)
    return floor(trials), trials - floor(trials), p


def _beta_tail(y: Expr, side: Expr, below: Expr, above: Expr, p: Expr, q: Expr) -> Expr:
    """I_q(below, y + 1) on the lower side, and I_p(y, above) on the upper."""
    a, b = where(side < 0, below, y), where(side < 0, y + 1, above)
    tail = apply("betainc", a, b, where(equal(side, 0), 0, where(side < 0, q, p)))
    return where(a > 0, where(b > 0, tail, 0), 1)
