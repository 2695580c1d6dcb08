"""A linear model's states, by the fixed-interval smoother (Durbin & Koopman 2012, section 4.4).

Let m and P be the filtered mean and covariance at a row. The log-likelihood of all later rows is
quadratic in m, with a slope r and a curvature N. Given all the data, the mean is then m + P r and
the covariance P - P N P. Going back over a gap,

    r ← Lᵀ r - Σ e ∇e / v,    N ← Lᵀ N L + Σ ∇e ∇eᵀ / v,

where the row's values have the residuals e with the variances v, and L is the slope of the new
filtered mean by the old. The filter is linear in m, so the solver's lanes give these slopes
exactly. No covariance is inverted, so a state may be known exactly.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from psml_core.arrays import Floats, Integers
from psml_core.engines.states import FilteredGap, WeightedSample
from psml_core.kernels.noise import Seed, generator
from psml_core.kernels.solver.solver import Solution, Solver
from psml_core.problem.problem import Problem

# As shares of a state's size: the least move that measures a slope, and an sd that is rounding.
_LEAST_MOVE, _ROUNDING = 1e-3, 1e-8


class _Filtered(NamedTuple):
    """After one gap. `slopes` is L, and its row adds `score` to r and `information` to N."""

    loglik: float
    mean: Floats
    covariance: Floats
    slopes: Floats
    score: Floats
    information: Floats


class KalmanSmoother:
    """A `StateSource`, which draws so many `paths`. `starts` gives what the solver begins with."""

    def __init__(
        self,
        problem: Problem,
        solver: Solver,
        starts: Callable[[Integers, Floats], Floats],
        paths: int,
        seed: Seed,
    ) -> None:
        self._problem, self._solver, self._starts = problem, solver, starts
        self._shape = paths, len(problem.model.states)
        self.grid = solver.grid
        self.reseed(seed)

    def reseed(self, seed: Seed) -> None:
        self._rng = generator(seed)

    def last_samples(self, theta: Floats) -> tuple[float, dict[int, WeightedSample]]:
        series = np.unique(self.grid.series)
        thetas = np.tile(theta, (len(series), 1, 1))
        found = self._solver.solve(series, thetas, self._starts(series, thetas), False)
        if (loglik := float(found.logliks.sum())) == -np.inf:
            return loglik, {}
        laws = zip(*self._laws(found.ends[:, 0]), strict=True)
        return loglik, {n: self._sample(*law) for n, law in zip(series.tolist(), laws, strict=True)}

    def arrivals(self, theta: Floats, smoothing: bool) -> Iterator[FilteredGap | None]:
        """When `smoothing`, each path is a draw of all rows together, as an increment needs."""
        gaps, everyone = list(self._filter(theta)), np.arange(self._shape[0])
        if not np.isfinite([gap.loglik for gap in gaps]).all():
            yield from [None] * len(gaps)
            return
        if not smoothing:
            for gap in gaps:
                yield FilteredGap(
                    self._sample(gap.mean, gap.covariance), gap.loglik, True, everyone
                )
            return
        before: tuple[Floats, Floats, Floats] | None = None
        for gap, opens, (mean, covariance, link) in zip(
            gaps, self.grid.opens_series, self._smooth(gaps), strict=True
        ):
            centre, spread = mean, covariance
            if before is not None and not opens:
                offsets, inverse, filtered = before
                gain = link @ filtered @ inverse
                centre, spread = mean + offsets @ gain.T, covariance - gain @ filtered @ link.T
            sample = self._sample(mean, covariance, self._draws(centre, spread))
            before = sample.states - mean, _inverse(mean, covariance), gap.covariance
            yield FilteredGap(sample, gap.loglik, bool(opens), everyone)

    def _filter(self, theta: Floats) -> Iterator[_Filtered]:
        """The first lane is the filter itself. In each other, one state's mean has been moved."""
        size, grid = self._shape[1], self.grid
        thetas, moves = np.tile(theta, (1, 1 + size, 1)), np.eye(1 + size, size, -1)
        known = self._problem.exact_states(grid.ends)
        for gap, opens in enumerate(grid.opens_series):
            series = grid.series[[gap]]
            if opens:
                law = self._starts(series, thetas[:, :1])[0, 0]
                lengths = np.ones(size)
            starts = np.tile(law, (1, 1 + size, 1))
            starts[0, :, 1 : 1 + size] += moves * lengths * (not opens)
            found = self._solver.solve(series, thetas, starts, True, np.array([gap]))
            means, covariances = self._laws(found.ends[0])
            is_hidden = np.isnan(known[gap])
            mean = np.where(is_hidden, means[0], known[gap])
            covariance = covariances[0] * np.outer(is_hidden, is_hidden)
            slopes = (means[1:] - means[0]).T / lengths
            yield _Filtered(found.logliks[0, 0], mean, covariance, slopes, *_scores(found, lengths))
            law = np.append(0, found.ends[0, 0, 1:])
            lengths = np.maximum(_sds(mean, covariance), _LEAST_MOVE * np.abs(mean))

    def _smooth(self, gaps: list[_Filtered]) -> list[tuple[Floats, Floats, Floats]]:
        """Return each gap's mean and covariance given all the data, and its link to the last.

        The link, times the last gap's filtered covariance, is the covariance between the two.
        """
        unit, found = np.eye(self._shape[1]), []
        closes = np.append(self.grid.opens_series[1:], True)
        for gap, is_last in zip(reversed(gaps), reversed(closes), strict=True):
            if is_last:
                slope, curvature = np.zeros(len(unit)), 0 * unit
            kept = unit - gap.covariance @ curvature
            found.append(
                (gap.mean + gap.covariance @ slope, kept @ gap.covariance, kept @ gap.slopes)
            )
            slope = gap.slopes.T @ slope + gap.score
            curvature = gap.slopes.T @ curvature @ gap.slopes + gap.information
        return found[::-1]

    def _laws(self, ends: Floats) -> tuple[Floats, Floats]:
        """Return the states' means and covariances, from lanes of shape (cases, values)."""
        size, first = self._shape[1], 1 + self._solver.flow.extended
        (i, j), covariances = np.tril_indices(size), np.empty((len(ends), size, size))
        covariances[:, i, j] = covariances[:, j, i] = ends[:, first : first + len(i)]
        return ends[:, 1 : 1 + size], covariances

    def _draws(self, centre: Floats, covariance: Floats) -> Floats:
        sds = _sds(np.abs(np.atleast_2d(centre)).max(axis=0), covariance)
        values, vectors = np.linalg.eigh(covariance / np.outer(sds, sds))
        root = sds[:, None] * vectors * np.sqrt(values.clip(0))
        return np.asarray(centre + self._rng.standard_normal(self._shape) @ root.T)

    def _sample(
        self, mean: Floats, covariance: Floats, draws: Floats | None = None
    ) -> WeightedSample:
        draws = self._draws(mean, covariance) if draws is None else draws
        weights, sds = np.full(len(draws), 1 / len(draws)), np.sqrt(covariance.diagonal().clip(0))
        return WeightedSample(draws, weights, is_exact=True, normal=(mean, sds))


def _scores(found: Solution, lengths: Floats) -> tuple[Floats, Floats]:
    """Return -Σ e ∇e / v and Σ ∇e ∇eᵀ / v, from lanes that were moved by `lengths`."""
    residuals, variances = np.split(found.records[0, 1 + len(lengths) :], 2)
    weights = np.where(variances[:, :1] > 0, 1 / variances[:, :1], 0)
    slopes = (residuals[:, 1:] - residuals[:, :1]) / lengths
    return -residuals[:, 0] @ (weights * slopes), slopes.T @ (weights * slopes)


def _sds(mean: Floats, covariance: Floats) -> Floats:
    """Return a positive scale for each state, so that their units do not matter."""
    sds = np.sqrt(covariance.diagonal().clip(0)) + _ROUNDING * np.abs(mean)
    return np.where(sds > 0, sds, 1)


def _inverse(mean: Floats, covariance: Floats) -> Floats:
    scales = np.outer(*[_sds(mean, covariance)] * 2)
    return np.asarray(np.linalg.pinv(covariance / scales, _ROUNDING, hermitian=True) / scales)
