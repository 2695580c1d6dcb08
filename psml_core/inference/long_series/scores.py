"""Two ways to measure each row's score, the slope of its log-likelihood, with a particle filter.

The information is then Σ sₜ sₜᵀ over the rows' scores. That assumes a right model, and noise in
the scores inflates it. Filters that share one ancestry of paths give derivatives along those paths
(Tan, Hooker & Ionides 2024), but fail with jumps or chaos. There, separate filters far apart give
central differences, which cannot see along a narrow, curved ridge.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from psml_core.arrays import Floats
from psml_core.engines.particles.neighbours import Neighbours
from psml_core.inference.coordinates import Coordinates
from psml_core.kernels.noise import Seed, child, generator


@dataclass(frozen=True)
class Slope:
    """Measured at `point`. A step takes `stiffness` for the information."""

    point: Floats
    gradient: Floats
    stiffness: Floats


# Of the information that the steps went by: the least that taking off the noise may leave.
_LEAST_SHARE = 0.03
# In coordinates: the standard errors until scores have been measured, and the longest move.
_INITIAL_SD, LONGEST_MOVE = 0.05, 0.6
# Added to the information, it keeps a flat direction's axis finite.
FLATTEST = 0.5
# A row's log-likelihood counts as no lower than this.
LOWEST_ROW = -1e6


class Scores(ABC):
    """A way to measure slopes, which learns the information as it goes."""

    # The share of Newton's step that is taken, and the iterations of an early climb and a final
    # one.
    rate: float
    # How many standard errors the differences span.
    reach: float
    iterations: tuple[int, int]

    def __init__(self, space: Coordinates, theta: Floats, information: Floats | None) -> None:
        self._space, self._theta, self._size = space, theta, len(space.lower)
        self.information = (
            np.eye(self._size) / _INITIAL_SD**2 if information is None else information
        )
        self.sets = self._size + 1
        self._rows: Floats | float = 0.0
        self._weight = 0.0
        self._history: list[Floats] = []

    @abstractmethod
    def measure(self, neighbours: Neighbours, point: Floats, seed: Seed) -> Slope: ...

    @abstractmethod
    def settled_information(self, first: int) -> Floats:
        """Return the information for standard errors, from the iteration `first` on."""

    def _smoothed(self, rows: Floats, kept: float) -> tuple[Floats, float]:
        """Return recent iterations' scores, averaged and centred, and the latest one's share."""
        self._weight = kept * self._weight + 1 - kept
        share = (1 - kept) / self._weight
        self._rows = self._rows + share * (rows - self._rows)
        return _centred(np.asarray(self._rows)), share


def _centred(rows: Floats) -> Floats:
    return np.asarray(rows - rows.mean(axis=1, keepdims=True))


class SharedAncestry(Scores):
    """Derivatives along the paths, from neighbours that share one ancestry."""

    rate, iterations = 0.5, (45, 25)
    # In standard errors.
    reach = 0.01

    def agreement(self, neighbours: Neighbours, point: Floats, seed: Seed) -> float:
        one, other = (
            _centred(self._by_row(neighbours, point, child(seed, n))[1]) for n in range(2)
        )
        whitening = np.linalg.inv(one @ one.T + other @ other.T + FLATTEST * np.eye(self._size))
        return float(2 * np.trace(whitening @ one @ other.T) / self._size)

    def measure(self, neighbours: Neighbours, point: Floats, seed: Seed) -> Slope:
        point, rows = self._by_row(neighbours, point, seed)
        self._history.append(rows)
        smoothed, _ = self._smoothed(rows, 0.7)
        self.information = smoothed @ smoothed.T
        return Slope(point, rows.sum(axis=1), self.information + FLATTEST * np.eye(self._size))

    def settled_information(self, first: int) -> Floats:
        """Return the products of their mean scores, less what the noise adds."""
        if len(history := self._history[first:]) < 2:
            return self.information
        values, vectors = np.linalg.eigh(self.information)
        roots = np.sqrt(values.clip(0) + 1)
        rows = (vectors / roots).T @ np.array(history)
        mean, offsets = _centred(rows.mean(axis=0)), rows - rows.mean(axis=0)
        offsets /= np.sqrt(len(rows) * (len(rows) - 1))
        # A row whose score is mostly noise would swamp the others.
        kept = (offsets * offsets).sum(axis=(0, 1)) < 0.7 * (mean * mean).sum(axis=0)
        mean, offsets = mean[:, kept], offsets[:, :, kept]
        sizes, axes = np.linalg.eigh(mean @ mean.T - np.einsum("nit,njt->ij", offsets, offsets))
        loading = (vectors * roots) @ axes
        return np.asarray(loading * sizes.clip(_LEAST_SHARE) @ loading.T)

    def _by_row(self, neighbours: Neighbours, point: Floats, seed: Seed) -> tuple[Floats, Floats]:
        space, (values, vectors) = self._space, np.linalg.eigh(self.information)
        signs = generator(child(seed, 3)).choice([-1, 1], self._size)
        moves = (self.reach * signs * vectors / np.sqrt(values.clip(0) + FLATTEST)).T
        margin = np.abs(moves).max(axis=0)
        point = point.clip(space.lower + margin, space.upper - margin)
        logliks = neighbours.logliks(
            space.thetas(self._theta, np.vstack([point, point + moves])), seed, True
        ).clip(LOWEST_ROW)
        return point, np.linalg.solve(moves, logliks[1:] - logliks[0])


class SeparateFilters(Scores):
    """Wide central differences between filters of their own, for jumps and for chaos.

    Noise would inflate the outer products, and so shorten the differences until they saw only
    noise. So the products give the information's shape, and the falls along its axes give its size.
    """

    rate, iterations = 0.6, (6, 6)
    # In standard errors. The noisier the filters, the wider the differences.
    _NARROWEST, _WIDEST = 1.0, 3.5
    # One filter that lost a row says little of the slope.
    _OUTLIER = 8.0

    def __init__(self, space: Coordinates, theta: Floats, information: Floats | None) -> None:
        super().__init__(space, theta, information)
        self.sets, self.reach = 2 * self._size + 1, self._WIDEST
        self._noise: Floats | float = 0.0
        self._centre: Floats | None = None

    def measure(self, neighbours: Neighbours, point: Floats, seed: Seed) -> Slope:
        space, size, reach = self._space, self._size, self.reach
        values, vectors = np.linalg.eigh(self.information)
        roots = np.maximum(
            np.sqrt(values.clip(0)), reach * np.abs(vectors).max(axis=0) / LONGEST_MOVE
        )
        axes, to_axes = vectors / roots, (vectors * roots).T
        high, low = (space.clipped(point + side * reach * axes.T) for side in (1, -1))
        logliks = neighbours.logliks(
            space.thetas(self._theta, np.vstack([point, high, low])), seed, False
        ).clip(LOWEST_ROW)
        usual = np.median(logliks, axis=0)
        centre, above, below = np.split(
            logliks.clip(usual - self._OUTLIER, usual + self._OUTLIER), [1, size + 1]
        )
        rows = np.linalg.lstsq((high - low) @ to_axes.T, above - below, rcond=0.05)[0]
        middles = (above + below) / 2
        top = (
            centre.sum() + np.sort(middles.sum(axis=1))[-max(size // 6, 1) :].mean() * (size > 5)
        ) / (1 + (size > 5))
        bends = 2 * (top - middles.sum(axis=1)) / reach**2

        smoothed, share = self._smoothed(to_axes.T @ rows, 0.6)
        noise = np.var([*middles, *[centre[0]] * (size < 3)], axis=0, ddof=1) / reach**2
        # A bend adds to `noise`, and would keep the differences wide. It adds nothing to this.
        if self._centre is not None:
            wanted = np.linalg.norm(centre - self._centre)
            self.reach = float(np.clip(wanted, self._NARROWEST, self._WIDEST))
        self._centre = centre
        self._noise, smoothed = (1 - share) ** 2 * self._noise + share**2 * noise, axes.T @ smoothed
        signal = np.nan_to_num(1 - size * self._noise / (smoothed * smoothed).sum(axis=0)).clip(
            0.05
        )
        products = smoothed * signal @ smoothed.T
        lengths = np.sqrt(np.diag(products)) + 1e-9
        # Over a narrow difference the fall is lost in the noise, and the products need no help.
        trust = (reach - self._NARROWEST) / (self._WIDEST - self._NARROWEST)
        sizes = lengths**2 + trust / 2 * (bends.clip(0) - lengths**2)
        factors = np.sqrt(sizes.clip(0.1, 50)) / lengths
        along = 0.35 * np.eye(size) + 0.65 * products * np.outer(factors, factors)
        self.information = to_axes.T @ along @ to_axes
        self._history.append(self.information)
        # A curved ridge falls away faster than the scores show, and a full step would jump across.
        along += np.diag((bends - np.diag(along)).clip(0) / 2)
        return Slope(point, to_axes.T @ rows.sum(axis=1), to_axes.T @ along @ to_axes)

    def settled_information(self, first: int) -> Floats:
        return np.asarray(np.mean(self._history[first:] or [self.information], axis=0))
