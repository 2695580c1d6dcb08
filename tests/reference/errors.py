"""Observation errors, from scipy.stats."""

from dataclasses import dataclass

import numpy as np
from scipy import stats

from tests.reference.formulas import value

_COUNTS = ("poisson", "negbin", "binomial")


@dataclass(frozen=True)
class Column:
    """`now` and `before` name the states at a row, and where its increment began.

    `below` and `above` are the limits of detection.
    """

    name: str
    spec: dict
    below: float = -np.inf
    above: float = np.inf

    @classmethod
    def of(cls, name, spec, cells):
        """Cells such as <0.1 must all bring the same limit."""
        column = cls(name, spec)
        marked = [column.number(cell) for cell in cells if cell.startswith(("<", "≤"))]
        below = marked[0] if marked else value(spec.get("below", -np.inf))
        return cls(name, spec, below, value(spec.get("above", np.inf)))

    @property
    def error(self):
        return self.spec.get("error", "exact")

    @property
    def is_direct(self):
        return self.error in ("exact", "rounded")

    @property
    def resolution(self):
        return value(self.spec.get("resolution", float(self.error in (*_COUNTS, "rounded"))))

    def number(self, cell):
        return float(cell.lstrip("<≤")) - cell.startswith("<") * self.resolution

    def expected(self, now, before, key="of"):
        formula = self.spec.get(key, self.name)
        return value(formula, now) - (value(formula, before) if self.spec.get("increment") else 0)

    def setting(self, key, now, before):
        return value(self.spec[key], now | {"expected": self.expected(now, before)})

    def _laws(self, now, before):
        """Pairs of a share and a law, since a binomial's trials are rounded at random."""
        if self.error == "binomial":
            trials, p = (
                np.maximum(self.expected(now, before, "size"), 0),
                value(self.spec["of"], now),
            )
            fewer, share = np.divmod(trials, 1)
            fewer = fewer.astype(int)
            return [(1 - share, stats.binom(fewer, p)), (share, stats.binom(fewer + 1, p))]
        mean = self.expected(now, before)
        positive = np.maximum(mean, 1e-300)
        sd, size, df = (
            key in self.spec and self.setting(key, now, before) for key in ("sd", "size", "df")
        )
        laws = {
            "normal": lambda: stats.norm(mean, sd),
            "student": lambda: stats.t(df, mean, sd),
            "lognormal": lambda: stats.lognorm(sd, scale=positive),
            "poisson": lambda: stats.poisson(positive),
            "negbin": lambda: stats.nbinom(size, size / (size + positive)),
        }
        return [(1, laws[self.error]())]

    def likelihood(self, y, now, before, width):
        """A density or a probability. Each state stands for a cell that is `width` wide."""
        y, half = np.clip(y, self.below, self.above), self.resolution / 2
        if self.error == "exact" and not width:
            half = 0.5  # A count.
        low = -np.inf if y == self.below else y - half
        high = np.inf if y == self.above else y + half
        if self.is_direct:
            x = self.expected(now, before)
            if not width:
                return 1.0 * ((low < x) & (x < high))
            if low == high:
                return np.maximum(1 - np.abs(x - y) / width, 0) / width
            return np.clip((high - x) / width + 0.5, 0, 1) - np.clip((low - x) / width + 0.5, 0, 1)
        return sum(
            share * (law.pdf(y) if low == high else _between(law, low, high))
            for share, law in self._laws(now, before)
        )

    def draw(self, now, before, rng):
        if self.is_direct:
            drawn = self.expected(now, before)
        else:
            (share, law), *other = self._laws(now, before)
            drawn = law.rvs(random_state=rng)
            for _, law in other:
                drawn = np.where(rng.random(len(drawn)) < share, drawn, law.rvs(random_state=rng))
        return np.round(drawn / self.resolution) * self.resolution if self.resolution else drawn


def _between(law, low, high):
    """From the nearer tail, which keeps its digits."""
    below = law.cdf(high)
    return np.where(below < 0.5, below - law.cdf(low), law.sf(low) - law.sf(high))
