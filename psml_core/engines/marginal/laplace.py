"""Laplace's approximation to each series' posterior, from a quadratic for its log-likelihood.

The quadratic is a function of the series' effects, found by differences at their posterior mode.
Times the population's normal law, it gives a normal law for that posterior. This follows
the population's parameters smoothly, even to an sd of zero, so one fit serves all the differences
around a point. It only places nodes: a poor fit costs accuracy, which a finer rule then shows.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from psml_core.arrays import Floats, Integers
from psml_core.engines.marginal.rules import even_normals
from psml_core.engines.marginal.stencil import stencil

# From some series, and their cases by effects, to the log-likelihoods.
OfEffects = Callable[[Integers, Floats], Floats]

_ROUNDS = 30
# In the population's sds: the width of a first scan, and of the first differences.
_SCAN, _FIRST_WIDTH = 1.5, 0.3
_SCANNED_PER_EFFECT = 8
# A move in the posterior's sds that is too small to matter, and a fall that undoes a move.
_ARRIVED, _SETBACK = 0.3, 1.0
# Where evaluations are quick, a series has only so many rounds before its moments are matched
# instead: from a scan, and from the fit for other parameters.
_QUICK_ROUNDS = 8, 3
# Matching takes so many draws for each effect, from a law so much wider than the fit. Their weights
# are flattened by one of these powers, until this share of them count.
_DRAWS_PER_EFFECT, _WIDER, _POWERS, _COUNTING = 48, 1.5, 0.5 ** np.arange(30), 0.1


def times(matrices: Floats, vectors: Floats) -> Floats:
    return np.asarray((matrices @ vectors[..., None])[..., 0])


class Quadratics(NamedTuple):
    """Each series has slopeᵀ d - dᵀ curvature d / 2, with d its effects less `centre`."""

    centre: Floats
    slope: Floats
    curvature: Floats

    def proposal(self, means: Floats, roots: Floats) -> tuple[Floats, Floats]:
        """Return the mean of u and a triangular root of its covariance.

        Effects are means + roots u.
        """
        pull = times(roots.mT, self.slope - times(self.curvature, means - self.centre))
        precision = np.eye(means.shape[-1]) + roots.mT @ self.curvature @ roots
        spread = _inverse_root(precision)
        return times(spread, times(spread.mT, pull)), spread

    def mode(self, means: Floats, roots: Floats) -> Floats:
        """Return the effects at the mode of that posterior."""
        return means + times(roots, self.proposal(means, roots)[0])


def _inverse_root(precision: Floats) -> Floats:
    """Return an upper triangular root of the inverse.

    Rounding can cost a huge matrix its definiteness, so it gets a margin.
    """
    margin = 1 + 1e-12 * np.eye(precision.shape[-1])
    return np.linalg.inv(np.linalg.cholesky(precision * margin)).mT


def fit_quadratics(
    loglik: OfEffects, means: Floats, roots: Floats, before: Quadratics | None, is_quick: bool
) -> Quadratics:
    """Find each series' mode by Newton's method, with differences one posterior sd wide."""
    count, size = means.shape
    around, active = stencil(size, 2), np.arange(count)

    def at(series: Integers, points: Floats) -> Floats:
        return loglik(series, means[series, None] + points @ roots[series].mT)

    if before is None:
        scan = _SCAN * even_normals(size, _SCANNED_PER_EFFECT * size, np.full(size, 0.5))
        scan[0] = 0
        heights = at(active, np.tile(scan, (count, 1, 1))) - (scan * scan).sum(axis=1) / 2
        point = scan[heights.argmax(axis=1)]
        width = np.tile(_FIRST_WIDTH * np.eye(size), (count, 1, 1))
    else:
        point, width = before.proposal(means, roots)
    # The last point that was kept, its height, and the quadratic there.
    kept, height = point.copy(), np.full(count, -np.inf)
    slope, curvature = np.zeros((count, size)), np.zeros((count, size, size))
    for _ in range(_QUICK_ROUNDS[before is not None] if is_quick else _ROUNDS):
        values = at(active, point[active, None] + around.points @ width[active].mT)
        here = values[:, 0] - (point[active] ** 2).sum(axis=1) / 2
        is_worse = ~(here > height[active] - _SETBACK)
        is_sound = ~is_worse & (np.abs(values).max(axis=1) < 1e100)
        back, good = active[is_worse], active[is_sound]
        point[back] = kept[back] + (point[back] - kept[back]) / 3
        width[active[~is_worse & ~is_sound]] /= 3
        kept[good], height[good], old = point[good], here[is_sound], width[good]
        slopes, bends = around.shape(values[is_sound])
        sizes, vectors = np.linalg.eigh(bends)
        bends = vectors * sizes.clip(0)[:, None] @ vectors.mT
        inverse = np.asarray(np.linalg.inv(old))
        slope[good], curvature[good] = times(inverse.mT, slopes), inverse.mT @ bends @ inverse
        change = _inverse_root(old.mT @ old + bends)
        move = times(change.mT, slopes - times(old.mT, point[good]))
        width[good] = old @ change
        step, longest = times(width[good], move), np.linalg.norm(point[good], axis=1).clip(2)
        point[good] += step / np.maximum(np.linalg.norm(step, axis=1) / longest, 1)[:, None]
        is_done = ~np.isfinite(height[active]) & is_worse
        unsettled = np.maximum(np.abs(move), np.abs(change - np.eye(size)).max(axis=2))
        is_done[is_sound] = unsettled.max(axis=1) < _ARRIVED
        if not (active := active[~is_done]).size:
            break
    if is_quick and active.size:
        kept[active], covariances = _matched_moments(at, active, kept[active])
        sizes, vectors = np.linalg.eigh(covariances)
        slope[active] = kept[active]
        curvature[active] = vectors * (1 / sizes - 1).clip(0)[:, None] @ vectors.mT
    inverse = np.asarray(np.linalg.inv(roots))
    return Quadratics(
        means + times(roots, kept), times(inverse.mT, slope), inverse.mT @ curvature @ inverse
    )


def _matched_moments(at: OfEffects, series: Integers, means: Floats) -> tuple[Floats, Floats]:
    """Return posterior means and covariances, by adaptive sampling (Naylor & Smith 1982).

    It needs no differences, so it serves where a kink or a cliff keeps those from settling.
    """
    size, active = means.shape[1], np.arange(len(series))
    normals = even_normals(size, _DRAWS_PER_EFFECT * size, np.full(size, 0.5))
    covariances = np.tile(np.eye(size), (len(series), 1, 1))
    for _ in range(_QUICK_ROUNDS[0]):
        points = means[active, None] + _WIDER * normals @ np.linalg.cholesky(covariances[active]).mT
        prior_over_fit = ((normals**2).sum(axis=1) - (points**2).sum(axis=2)) / 2
        ratios = at(series[active], points) + prior_over_fit
        ratios = np.fmax(ratios - ratios.max(axis=1, keepdims=True), -1e300)
        weights = np.exp(ratios[:, None] * _POWERS[:, None])
        counts = weights.sum(axis=2) ** 2 / (weights * weights).sum(axis=2)
        power = (counts[:, :-1] < _COUNTING * len(normals)).sum(axis=1)
        weights = weights[np.arange(len(active)), power, :, None]
        weights /= weights.sum(axis=1, keepdims=True)
        means[active] = (weights * points).sum(axis=1)
        offsets = points - means[active, None]
        # A little of the old spread keeps a few lucky draws from leaving none.
        covariances[active] = (weights * offsets).mT @ offsets + 1e-3 * covariances[active]
        if not (active := active[(power > 0) | (counts[:, 0] < 3 * _COUNTING * len(normals))]).size:
            break
    return means, covariances
