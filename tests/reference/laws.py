"""Draws from the laws that an expression may name, by NumPy."""

import numpy as np


class Laws:
    """Each method has the manual's arguments, and gives `count` draws."""

    def __init__(self, rng, count):
        self._rng, self._count = rng, count

    def normal(self, mean, sd):
        return mean + sd * self._rng.standard_normal(self._count)

    def lognormal(self, meanlog, sdlog):
        return np.exp(self.normal(meanlog, sdlog))

    def student(self, df, mean, sd):
        return mean + sd * self._rng.standard_t(df, self._count)

    def cauchy(self, location, scale):
        return location + scale * self._rng.standard_cauchy(self._count)

    def uniform(self, low, high):
        return self._rng.uniform(low, high, self._count)

    def beta(self, a, b):
        return self._rng.beta(a, b, self._count)

    def gamma(self, *, shape=None, rate=None, scale=None, mean=None, sd=None):
        if shape is None:
            shape, scale = (mean / sd) ** 2, sd**2 / mean
        return self._rng.gamma(shape, 1 / rate if scale is None else scale, self._count)

    def exponential(self, *, rate=None, mean=None):
        return self.gamma(shape=1, rate=rate, scale=mean)

    def poisson(self, mean):
        return 1.0 * self._rng.poisson(mean, self._count)

    def binomial(self, size, prob):
        return 1.0 * self._rng.binomial(np.round(size).astype(int), prob, self._count)

    def negbin(self, *, mean, size):
        return self.poisson(self.gamma(shape=size, scale=mean / size))


LAWS = [name for name in vars(Laws) if not name.startswith("_")]
