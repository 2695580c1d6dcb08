"""A linear model's states, by the two-filter smoother (Fraser & Potter 1969).

From a known state x, the next one given its row is normal, with a mean b + A x and a covariance C.
The log-likelihood of all later rows is a quadratic in that next state, ηᵀ x - xᵀ J x / 2. With
K = (I + C J)⁻¹, the two together give

    x' | x, all data  ~  normal(K (b + A x + C η), K C),

and the quadratic one row earlier is Aᵀ Kᵀ (η - J b) and Aᵀ J K A, plus the row's own. The filter is
linear in x, so the solver's lanes give A and the row's quadratic exactly. No covariance is inverted
or taken from another, so a state may be known exactly, and a start may be as vague as one likes.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from psml_core import limits
from psml_core.arrays import Floats, Integers
from psml_core.engines.kalman.large import LargeFilter
from psml_core.engines.kalman.loops import Belief
from psml_core.engines.states import FilteredGap, WeightedSample
from psml_core.kernels.noise import Seed, generator
from psml_core.kernels.solver.solver import Solver
from psml_core.problem.grid import Grid
from psml_core.problem.problem import Problem

# As a share of a state's size: the least move that measures a slope.
_LEAST_MOVE = 1e-3
# What the two passes keep, with room to spare.
_MATRICES_PER_GAP = 12


class _Gap(NamedTuple):
    """The filtered law at its end, and the formulas' terms. There x is measured from `mean`.

    A covariance is held as a root, of which it is the product with its own transpose.
    """

    loglik: float
    mean: Floats
    root: Floats
    # b, A and the root of C; and the row's own η and J.
    offset: Floats
    slopes: Floats
    noise: Floats
    score: Floats
    information: Floats


class KalmanSmoother(ABC):
    """A `StateSource`, which draws so many `paths`."""

    def __init__(self, problem: Problem, grid: Grid, paths: int, seed: Seed) -> None:
        self._problem, self.grid = problem, grid
        self._paths, self._size = paths, len(problem.model.states)
        self._filtered = lru_cache(maxsize=1)(lambda *theta: self._filter(np.array(theta)))
        self.reseed(seed)

    @abstractmethod
    def _filter(self, theta: Floats) -> list[_Gap] | None:
        """Return None if the likelihood is zero."""

    @abstractmethod
    def last_samples(self, theta: Floats) -> tuple[float, dict[int, WeightedSample]]: ...

    def reseed(self, seed: Seed) -> None:
        self._rng = generator(seed)

    def serves(self, theta: Floats) -> bool:
        """It does not if an exact value has no noise within its gap, since J is then infinite."""
        is_noisy = not any(o.error.is_exact for o in self._problem.observations)
        return is_noisy or self._filtered(*theta) is not None

    def arrivals(self, theta: Floats, smoothing: bool) -> Iterator[FilteredGap | None]:
        """When `smoothing`, each path is a draw of all rows together, as an increment needs."""
        everyone, opens = np.arange(self._paths), self.grid.opens_series.tolist()
        if (gaps := self._filtered(*theta)) is None:
            yield from [None] * len(opens)
            return
        laws = self._smoothed(gaps) if smoothing else (self._sample(g.mean, g.root) for g in gaps)
        for gap, sample, is_first in zip(gaps, laws, opens, strict=True):
            yield FilteredGap(sample, gap.loglik, is_first or not smoothing, everyone)

    def _smoothed(self, gaps: list[_Gap]) -> Iterator[WeightedSample]:
        """Go back to find each row's law given the row before and all the data; then go on."""
        unit, steps = np.eye(self._size), []
        closes = np.append(self.grid.opens_series[1:], True)
        for gap, is_last in zip(reversed(gaps), reversed(closes), strict=True):
            if is_last:
                slope, curvature = np.zeros(self._size), 0 * unit
            stacked = np.vstack([_root(curvature).T @ gap.noise, np.eye(gap.noise.shape[1])])
            noise = np.asarray(np.linalg.solve(np.linalg.qr(stacked).R.T, gap.noise.T)).T
            kept = unit - noise @ noise.T @ curvature
            steps.append((kept @ gap.offset + noise @ (slope @ noise), kept @ gap.slopes, noise))
            slope = gap.score + steps[-1][1].T @ (slope - curvature @ gap.offset)
            curvature = gap.information + gap.slopes.T @ curvature @ steps[-1][1]
        # A series' first gap has no slopes, so nothing carries over into it.
        mean, covariance = np.zeros(self._size), 0 * unit
        paths, totals = np.zeros((self._paths, self._size)), self._problem.state_totals
        for gap, (offset, slopes, noise) in zip(gaps, reversed(steps), strict=True):
            mean, covariance = offset + slopes @ mean, slopes @ covariance @ slopes.T
            paths = offset + paths @ slopes.T + self._noise(noise)
            covariance += noise @ noise.T
            yield _normal(
                gap.mean + paths, totals.appended(gap.mean + mean), totals.variances(covariance)
            )

    def _noise(self, root: Floats) -> Floats:
        return np.asarray(self._rng.standard_normal((self._paths, root.shape[1])) @ root.T)

    def _sample(self, mean: Floats, root: Floats) -> WeightedSample:
        totals = self._problem.state_totals
        variances = (totals.appended(root.T) ** 2).sum(axis=0)
        return _normal(mean + self._noise(root), totals.appended(mean), variances)


class SmallSmoother(KalmanSmoother):
    """`starts` gives what the solver begins with."""

    def __init__(
        self,
        problem: Problem,
        solver: Solver,
        starts: Callable[[Integers, Floats], Floats],
        paths: int,
        seed: Seed,
    ) -> None:
        super().__init__(problem, solver.grid, paths, seed)
        self._solver, self._starts = solver, starts

    def last_samples(self, theta: Floats) -> tuple[float, dict[int, WeightedSample]]:
        series = np.unique(self.grid.series)
        thetas = np.tile(theta, (len(series), 1, 1))
        found = self._solver.solve(series, thetas, self._starts(series, thetas), False)
        if (loglik := float(found.logliks.sum())) == -np.inf:
            return loglik, {}
        ends = zip(series.tolist(), found.ends[:, 0], strict=True)
        return loglik, {number: self._sample(*self._law(end)) for number, end in ends}

    def _filter(self, theta: Floats) -> list[_Gap] | None:
        """The first lane is the filter itself. The second begins as if its mean were known, and in
        each other lane one state has been moved from there.
        """
        size, gaps, known = self._size, list[_Gap](), self._problem.exact_states(self.grid.ends)
        thetas, moves = np.tile(theta, (1, 2 + size, 1)), np.eye(2 + size, size, -2)
        for gap, opens in enumerate(self.grid.opens_series):
            series = self.grid.series[[gap]]
            if opens:  # Nothing came before, so all lanes are the filter.
                starts, lengths = self._starts(series, thetas), np.ones(size)
            found = self._solver.solve(series, thetas, starts, True, np.array([gap]))
            if not np.isfinite(found.logliks).all():
                return None
            ends = found.ends[0]
            slopes = (ends[2:, 1 : 1 + size] - ends[1, 1 : 1 + size]).T / lengths
            own = _quadratic(found.records[0, 1 + size :, 1:], lengths)
            filtered, from_known = map(self._law, ends[:2])
            gaps.append(_gap(found.logliks[0, 0], filtered, from_known, slopes, own, known[gap]))
            mean, noise = gaps[-1].mean, gaps[-1].noise
            lengths = np.maximum(np.linalg.norm(noise, axis=1), _LEAST_MOVE * np.abs(mean))
            lengths[lengths == 0] = 1
            starts = np.zeros((1, *ends.shape))
            starts[0, 0, 1:], starts[0, :, 1 : 1 + size] = ends[0, 1:], mean + moves * lengths
        return gaps

    def _law(self, lane: Floats) -> tuple[Floats, Floats]:
        """Return the states' mean and a root of their covariance, from one lane's values."""
        size, (covariance, factors) = self._size, self._solver.flow.spread_in(lane)
        return lane[1 : 1 + size], np.hstack([_root(covariance[:size, :size]), factors[:size]])


class LargeSmoother(KalmanSmoother):
    def __init__(self, problem: Problem, large: LargeFilter, paths: int, seed: Seed) -> None:
        super().__init__(problem, large.grid, paths, seed)
        self._large = large

    def serves(self, theta: Floats) -> bool:
        needed = 8 * _MATRICES_PER_GAP * len(self.grid.ends) * self._size**2
        return needed <= limits.MEMORY_BYTES and super().serves(theta)

    def last_samples(self, theta: Floats) -> tuple[float, dict[int, WeightedSample]]:
        loglik, found = 0.0, {}
        for series in np.unique(self.grid.series).tolist():
            first, belief = self._large.start(series, theta)
            loglik += first + sum(
                self._large.cross(belief, x)[0] for x in self._large.gaps_of(series)
            )
            if not np.isfinite(loglik):
                return -np.inf, {}
            found[series] = self._sample(*self._law(belief))
        return loglik, found

    def _filter(self, theta: Floats) -> list[_Gap] | None:
        """A second belief crosses each gap as if the filter's mean before it were known."""
        large, size, gaps = self._large, self._size, list[_Gap]()
        known, zeros = self._problem.exact_states(self.grid.ends), np.zeros((size, size))
        for gap, opens in enumerate(self.grid.opens_series):
            first = 0.0
            if opens:
                first, belief = large.start(int(self.grid.series[gap]), theta)
            if not np.isfinite(loglik := first + large.cross(belief, gap)[0]):
                return None
            filtered = from_known = self._law(belief)
            slopes, own = zeros, (zeros[0], zeros)
            if not opens:
                other = large.belief(gaps[-1].mean, np.eye(size), are_slopes=True)
                residuals, variances = np.split(large.cross(other, gap)[1 + size :], 2)
                if (other.loads[~(variances > 0)] != 0).any():
                    return None
                weighted = other.loads.T * np.where(variances > 0, 1 / variances, 0)
                own = weighted @ residuals, weighted @ other.loads
                from_known, slopes = self._law(other), other.factors[:size]
            gaps.append(_gap(loglik, filtered, from_known, slopes, own, known[gap]))
        return gaps

    def _law(self, belief: Belief) -> tuple[Floats, Floats]:
        size = self._size
        factors = belief.factors[:size, : 0 if belief.are_slopes else None]
        return belief.mean[:size].copy(), np.hstack(
            [_root(belief.covariance[:size, :size]), factors]
        )


def _gap(
    loglik: float,
    filtered: tuple[Floats, Floats],
    from_known: tuple[Floats, Floats],
    slopes: Floats,
    quadratic: tuple[Floats, Floats],
    exact: Floats,
) -> _Gap:
    """Each law is a mean and a root. `exact` has the states that the row gives, or else NaN."""
    (mean, root), (centre, noise), is_hidden = filtered, from_known, np.isnan(exact)
    root, slopes, noise = (x * is_hidden[:, None] for x in (root, slopes, noise))
    offset, mean = (centre - mean) * is_hidden, np.where(is_hidden, mean, exact)
    return _Gap(loglik, mean, root, offset, slopes, noise, *quadratic)


def _normal(draws: Floats, means: Floats, variances: Floats) -> WeightedSample:
    weights, sds = np.full(len(draws), 1 / len(draws)), np.sqrt(variances.clip(0))
    return WeightedSample(draws, weights, is_exact=True, normal=(means, sds))


def _quadratic(record: Floats, lengths: Floats) -> tuple[Floats, Floats]:
    """Return -Σ e ∇e / v and Σ ∇e ∇eᵀ / v, from a row's residuals e and variances v in lanes."""
    residuals, variances = np.split(record, 2)
    weights = np.where(variances[:, :1] > 0, 1 / variances[:, :1], 0)
    slopes = (residuals[:, 1:] - residuals[:, :1]) / lengths
    return -residuals[:, 0] @ (weights * slopes), slopes.T @ (weights * slopes)


def _root(matrix: Floats) -> Floats:
    """Return a root of a matrix that may be singular, whatever the units of its rows.

    It is Cholesky's, with the largest variance first. An exactly known state's row is all
    rounding, and so it comes last and cannot spoil the others.
    """
    left, root = matrix.diagonal().clip(0), np.zeros(matrix.shape)
    for k in range(len(matrix)):
        sds, row = np.sqrt(left), left.argmax()
        if not sds[row] > 0:
            break
        root[k] = ((matrix[row] - root[:k, row] @ root[:k]) / sds[row]).clip(-sds, sds)
        left = (left - root[k] ** 2).clip(0)
        left[row] = 0
    return root.T
