"""The log-likelihood's slope and curvature at a point, as Newton's method needs them.

Fisher scoring takes them from the slopes of each value's residual e and variance v:

    information = Σ ∇e ∇eᵀ / v + ∇log v ∇log vᵀ / 2,

which needs one set of parameters for each coordinate. It is only the expected curvature, so it
climbs slowly where the model fits badly. Second differences give the observed one. For a separable
engine they are taken within each part, so their cost does not grow with the number of labels.
"""

from typing import NamedTuple

import numpy as np

from psml_core.arrays import Floats, Integers
from psml_core.engines.marginal.stencil import stencil
from psml_core.inference.coordinates import Coordinates
from psml_core.inference.optimize.curvature import covariance_of
from psml_core.inference.optimize.objective import Objective

# A log-likelihood beyond this is as good as a likelihood of zero, and its square would overflow.
HOPELESS = 1e100
# In coordinates: the differences for scoring, usually and across kinks; and those for a cost.
_SCORING_STEP, _KINKED_STEP, _COST_STEP = 1e-6, 1e-3, 1e-4


class Quadratic(NamedTuple):
    """`information` is minus the Hessian, or what stands in for it."""

    value: float
    gradient: Floats
    information: Floats

    @classmethod
    def of_zero(cls, size: int) -> "Quadratic":
        return cls(-np.inf, np.zeros(size), np.zeros((size, size)))


def by_scoring(objective: Objective, point: Floats) -> Quadratic:
    space, size = objective.space, len(point)
    step = _KINKED_STEP if objective.engine.traits.has_kinks else _SCORING_STEP
    steps = np.where(point + step > space.upper, -step, step)
    points = point + np.eye(size + 1, size, -1) * steps
    logliks, residuals, variances = objective.engine.predictions(
        space.thetas(objective.theta, points)
    )
    by_mean = (residuals[:, 1:] - residuals[:, :1]) / np.sqrt(variances[:, :1])
    by_variance = variances[:, 1:] / variances[:, :1] - 1
    terms = np.vstack([by_mean, by_variance * 0.5**0.5]) / steps
    information = terms.T @ terms
    if not information.trace() < HOPELESS:  # A value whose stand-in fails says nothing.
        terms = np.where(np.abs(terms) < HOPELESS**0.5, terms, 0)
        information = terms.T @ terms
    if not np.abs(logliks).max() < HOPELESS:
        return Quadratic.of_zero(size)
    # A forward difference is the slope half a step on.
    gradient = (logliks[1:] - logliks[0]) / steps + information.diagonal() * steps / 2
    return Quadratic(float(logliks[0]), gradient, information)


def by_differences(
    objective: Objective, point: Floats, curvature: Floats, reach: float, sides: int
) -> Quadratic:
    """The differences are `reach` standard errors wide, by the guess `curvature`: see `Stencil`."""
    engine, space, theta = objective.engine, objective.space, objective.theta_at(point)
    column_of = np.full(len(theta), -1)
    column_of[space.places] = np.arange(len(point))
    moving = np.flatnonzero((column_of[engine.places] >= 0).any(axis=0))
    if not moving.size:
        return Quadratic.of_zero(len(point))._replace(value=engine.at(theta))
    columns, local = column_of[engine.places[:, moving]], theta[engine.places]
    around, own = stencil(len(moving), sides), point[columns]
    axes = _axes(covariance_of(space, curvature), columns)
    for narrower in (1, 4, 16):  # Where the likelihood is zero nearby.
        centre, steps = _within_bounds(space, columns, own, reach / narrower * axes)
        values = space.values(columns[:, None], centre[:, None] + around.points @ steps.mT)
        is_shifted = bool((centre != own)[columns >= 0].any())
        cases = np.repeat(local[:, None], len(around.points) + is_shifted, axis=1)
        stenciled = cases[:, : len(around.points)]
        stenciled[:, :, moving] = np.where(columns[:, None] >= 0, values, stenciled[:, :, moving])
        found = engine.by_part(cases)
        if not np.abs(here := found[:, -is_shifted]).max() < HOPELESS:
            break
        if np.abs(found).max() < HOPELESS:
            slopes, bends = around.shape(found[:, : len(around.points)])
            back = np.asarray(np.linalg.inv(steps))
            informations = back.mT @ bends @ back
            gradients = back.mT @ slopes[..., None] + informations @ (centre - own)[..., None]
            # A fixed value's column is -1, which falls in a last row that is dropped.
            gradient, information = np.zeros(len(point) + 1), np.zeros((len(point) + 1,) * 2)
            np.add.at(gradient, columns, gradients[..., 0])
            np.add.at(information, (columns[:, :, None], columns[:, None]), informations)
            return Quadratic(float(here.sum()), gradient[:-1], information[:-1, :-1])
    return Quadratic.of_zero(len(point))


def less_cost(found: Quadratic, objective: Objective, point: Floats) -> Quadratic:
    """Return the quadratic with the objective's cost taken off, if it has one."""
    space, cost = objective.space, objective.cost
    if cost is None:
        return found
    centre = np.clip(point, space.lower + 2 * _COST_STEP, space.upper - 2 * _COST_STEP)

    def costs(moves: Floats) -> Floats:
        return np.array(
            [cost(x) for x in space.thetas(objective.theta, centre + _COST_STEP * moves)]
        )

    unit = np.eye(len(point))
    read = np.flatnonzero(costs(unit) != costs(0 * unit[:1]))
    around = stencil(len(read), 2)
    if not np.isfinite(values := costs(around.points @ unit[read])).all():
        return found._replace(value=-np.inf)
    gradient, information = found.gradient.copy(), found.information.copy()
    if read.size:
        [slopes], [bends] = around.shape(-values[None])
        information[np.ix_(read, read)] += bends / _COST_STEP**2
        gradient[read] += slopes / _COST_STEP + bends @ (centre - point)[read] / _COST_STEP**2
    return Quadratic(found.value - cost(objective.theta_at(point)), gradient, information)


def _axes(covariance: Floats, columns: Integers) -> Floats:
    """Return for each part a root of its coordinates' covariance. A fixed value's has no effect."""
    is_free = (columns[:, :, None] >= 0) & (columns[:, None] >= 0)
    unit = np.eye(columns.shape[1])
    blocks = np.where(is_free, covariance[columns[:, :, None], columns[:, None]], unit)
    sizes = np.sqrt(np.abs(np.diagonal(blocks, axis1=1, axis2=2)))
    values, vectors = np.linalg.eigh(blocks / sizes[:, None] / sizes[:, :, None])
    return np.asarray(
        sizes[:, :, None] * (vectors * np.sqrt(values.clip(1e-10))[:, None]) @ vectors.mT
    )


def _within_bounds(
    space: Coordinates, columns: Integers, point: Floats, steps: Floats
) -> tuple[Floats, Floats]:
    """Beside a bound the differences are narrower, and their centre moves inwards."""
    lower, upper = space.lower[columns], space.upper[columns]
    wanted = np.sort(np.abs(steps), axis=2)[:, :, -2:].sum(axis=2)
    width = np.clip(np.minimum(point - lower, upper - point), wanted / 4, wanted)
    width = np.where(columns >= 0, np.minimum(width, (upper - lower) / 2), wanted)
    centre = np.where(columns >= 0, np.clip(point, lower + width, upper - width), point)
    return centre, steps * (width / wanted)[:, :, None]
