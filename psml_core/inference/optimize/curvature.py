"""The shape of the objective near its maximum, by finite differences.

It is described by *axes*: columns, in coordinates, that are each one standard error long and
uncorrelated. Along them the objective falls as half the squared distance, so a slope along an axis
is also the distance to the maximum in standard errors.
"""

import numpy as np

from psml_core.arrays import Flags, Floats
from psml_core.inference.coordinates import Coordinates
from psml_core.inference.optimize.objective import Objective

# Slopes over this many standard errors see past the bumps of resampling, but not the skew.
SLOPE_REACH = 0.4

_ROUNDS = 6
# An axis grows or shrinks by at most this factor in one round.
_STRETCH = 8.0
# A fall this steep says no more than a likelihood of zero does, and would overflow the algebra.
_CLIFF = 1e50


def rough_curvature(size: int) -> Floats:
    """Return a first guess: every parameter is known to about a fifth."""
    return 25 * np.eye(size)


def least_curvature(space: Coordinates) -> Floats:
    """Return what is added to the diagonal, so that a flat direction's axis stays finite."""
    return np.where(space.logarithmic, 1.0, np.maximum((space.upper - space.lower) ** -2.0, 0.1))


def axes_of(
    space: Coordinates, point: Floats, curvature: Floats, held: Flags | bool = False
) -> Floats:
    """Return axes for a guess at minus the Hessian.

    A coordinate at its bound, or `held`, gets none.
    """
    curvature = curvature + np.diag(least_curvature(space))
    sizes = np.diag(curvature) ** -0.5
    free = np.minimum(point - space.lower, space.upper - point) > 0.02 * sizes
    free &= np.logical_not(held)
    values, vectors = np.linalg.eigh((curvature * np.outer(sizes, sizes))[np.ix_(free, free)])
    axes = np.zeros((len(point), int(free.sum())))
    axes[free] = sizes[free, None] * vectors / np.sqrt(np.maximum(values, 1e-12))
    return axes


def curvature_of(axes: Floats, others: Floats) -> Floats:
    """Return minus the Hessian, with the diagonal of `others` for coordinates that have no axis."""
    moving, curvature = axes.any(axis=1), np.diag(np.diag(others))
    sizes = np.abs(axes[moving]).max(axis=1, initial=0)
    inverse = np.linalg.inv(axes[moving] / sizes[:, None]) / sizes
    curvature[np.ix_(moving, moving)] = inverse.T @ inverse
    return curvature


def measure_axes(objective: Objective, point: Floats, axes: Floats, reach: float) -> Floats:
    """Correct `axes` from differences over `reach` of their length, until they hold."""
    least = least_curvature(objective.space)
    for _ in range(_ROUNDS if axes.size else 0):
        found = bends(objective, point, axes, reach)
        if not np.isfinite(found.diagonal()).all():
            axes = axes / np.where(np.isfinite(found.diagonal()), 1, _STRETCH)
            continue
        values, vectors = np.linalg.eigh(np.where(np.isfinite(found), found, 0))
        curvature = (vectors * np.abs(values)) @ vectors.T + (axes.T * least) @ axes
        values, vectors = np.linalg.eigh(curvature)
        axes = axes @ vectors / np.sqrt(values.clip(_STRETCH**-2, _STRETCH**4))
        if values.min() > 0.4 and values.max() < 2.5:
            break
    return axes


def measured_curvature(
    objective: Objective, point: Floats, guess: Floats | None
) -> tuple[Floats, Floats]:
    """Return axes and minus the Hessian, by differences that are one standard error wide."""
    guess = rough_curvature(len(point)) if guess is None else guess
    axes = measure_axes(objective, point, axes_of(objective.space, point, guess), 1.0)
    return axes, curvature_of(axes, guess)


def axis_bends(objective: Objective, point: Floats, axes: Floats, reach: float) -> Floats:
    """Return the diagonal of `bends`."""
    lengths = np.minimum(reach, clearance(objective, point, axes) / 2)
    return np.asarray(_falls(objective, point, (axes * lengths).T) / lengths**2)


def bends(objective: Objective, point: Floats, axes: Floats, reach: float) -> Floats:
    """Return minus the Hessian along the axes. It is not finite where a difference met a zero."""
    lengths = np.minimum(reach, clearance(objective, point, axes) / 2)
    moves, (i, j) = (axes * lengths).T, np.triu_indices(len(lengths), 1)
    single, both = np.split(
        _falls(objective, point, np.vstack([moves, moves[i] + moves[j]])), [len(moves)]
    )
    falls = np.diag(single)
    falls[i, j] = falls[j, i] = (both - single[i] - single[j]) / 2
    return np.asarray(falls / np.outer(lengths, lengths))


def _falls(objective: Objective, point: Floats, moves: Floats) -> Floats:
    """Return the central second difference along each row of `moves`."""
    values = objective.many(np.vstack([point, point + moves, point - moves]))
    falls = 2 * values[0] - values[1 : 1 + len(moves)] - values[1 + len(moves) :]
    return np.where(np.abs(falls) < _CLIFF, falls, np.inf)


def clearance(objective: Objective, point: Floats, axes: Floats) -> Floats:
    """Return how many times each axis fits, both ways, inside the bounds."""
    space = objective.space
    distance = np.minimum(point - space.lower, space.upper - point)[:, None]
    with np.errstate(all="ignore"):
        fits = np.where(axes == 0, np.inf, distance / np.abs(axes))
    return np.asarray(np.maximum(fits.min(axis=0), 1e-9))


def slopes(objective: Objective, point: Floats, axes: Floats, reach: float) -> Floats:
    """Return central differences along the axes. A likelihood of zero makes one not finite."""
    if not axes.size:
        return np.empty(0)
    lengths = np.minimum(reach, clearance(objective, point, axes))
    moves = (axes * lengths).T
    above, below = np.split(objective.many(np.vstack([point + moves, point - moves])), 2)
    return np.asarray((above - below) / (2 * lengths))


def with_absolute_eigenvalues(information: Floats) -> Floats:
    """Return the matrix with the absolute values of its eigenvalues, so that it is definite."""
    sizes = np.sqrt(np.abs(information).max(axis=1)) + 1e-150
    values, vectors = np.linalg.eigh(information / sizes / sizes[:, None])
    return np.asarray((vectors * np.abs(values).clip(1e-12)) @ vectors.T * sizes * sizes[:, None])


def covariance_of(space: Coordinates, curvature: Floats) -> Floats:
    """Return the inverse of minus the Hessian, kept finite even along a flat direction."""
    return np.asarray(np.linalg.inv(curvature + np.diag(least_curvature(space))))
