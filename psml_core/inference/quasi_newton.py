"""BFGS within a box, for a surface that is smooth.

SciPy's L-BFGS-B opens with a step to the edge of the box and cannot back away from a zero
likelihood, which is what lies there. This one limits its steps, and only reports convergence that
a freshly measured Hessian confirms.
"""

import math

import numpy as np

from psml_core.arrays import Flags, Floats
from psml_core.inference.curvature import axes_of, curvature_of, measure_axes, slopes
from psml_core.inference.objective import Objective, Optimum

_ROUNDS = 4
# Finite differences, in standard errors.
_GRADIENT_STEP = 1e-4
_HESSIAN_STEP = 0.02


def quasi_newton(
    objective: Objective,
    start: Floats,
    tolerance: float,
    max_evaluations: int,
    curvature: Floats | None = None,
) -> Optimum:
    """Maximise, until a Newton step would gain less than `tolerance`."""
    limit = objective.likelihood.tally.evaluations + max_evaluations
    point, value = start, objective(start)
    if value == -math.inf:
        return Optimum(point, value, False)
    if curvature is None:
        curvature = _first_curvature(objective, point, value)
    for _ in range(_ROUNDS):
        point, value, curvature, rest = _climb(objective, point, value, curvature, tolerance, limit)
        if objective.likelihood.tally.evaluations >= limit:
            break
        axes = measure_axes(objective, point, axes_of(objective, point, curvature), _HESSIAN_STEP)
        distance = slopes(objective, point, axes, _HESSIAN_STEP / 10)
        curvature = curvature_of(axes, curvature)
        if not np.isfinite(distance).all():
            break
        if distance @ distance < 20 * tolerance and (rest or axes.any(axis=1).all()):
            return Optimum(point, value, True, curvature)
    return Optimum(point, value, False)


def _first_curvature(objective: Objective, point: Floats, value: float) -> Floats:
    space, step, sizes = objective.coordinates, 1e-3, []
    for i, move in enumerate(np.eye(len(point)) * step):
        side = 1 if point[i] + 2 * step <= space.upper[i] else -1
        near, far = objective(point + side * move), objective(point + 2 * side * move)
        size = max(abs(value - 2 * near + far) / step**2, abs(near - value) / step, 1e-3)
        sizes.append(size if math.isfinite(size) else 1.0)
    return np.diag(sizes)


def _gradient(objective: Objective, point: Floats, value: float, curvature: Floats) -> Floats:
    """Forward differences, less the part of them that the curvature explains."""
    gradient, moved, upper = np.zeros(len(point)), point.copy(), objective.coordinates.upper
    for i, (x, bend) in enumerate(zip(point.tolist(), curvature.diagonal().tolist(), strict=True)):
        step = max(min(_GRADIENT_STEP / math.sqrt(bend), 1e-3), 1e-8)
        step = step if x + step <= upper[i] else -step
        moved[i] = x + step
        if (rise := objective(moved) - value) > -math.inf:
            gradient[i] = rise / step + step * bend / 2
        moved[i] = x
    return gradient


def _climb(
    objective: Objective,
    point: Floats,
    value: float,
    curvature: Floats,
    tolerance: float,
    limit: int,
) -> tuple[Floats, float, Floats, bool]:
    """The last point, its value and curvature, and whether it is at rest rather than stuck."""
    space = objective.coordinates
    gradient = _gradient(objective, point, value, curvature)
    while objective.likelihood.tally.evaluations < limit:
        held = point == np.where(gradient < 0, space.lower, space.upper)
        step = _newton_step(curvature, gradient, held)
        if not (promise := float(gradient @ step)) > 2 * tolerance:
            return point, value, curvature, promise >= 0
        share = min(1.0, 1 / float(np.abs(step).max()))
        for _ in range(12):
            trial = np.minimum(np.maximum(point + share * step, space.lower), space.upper)
            if (trial_value := objective(trial)) > value:
                break
            share /= 3
        else:
            break
        trial_gradient = _gradient(objective, trial, trial_value, curvature)
        curvature = _updated(curvature, trial - point, gradient - trial_gradient)
        point, value, gradient = trial, trial_value, trial_gradient
    return point, value, curvature, False


def _newton_step(curvature: Floats, gradient: Floats, held: Flags) -> Floats:
    if held.any():
        curvature = np.where(held | held[:, None], np.diag(curvature.diagonal()), curvature)
        gradient = np.where(held, 0, gradient)
    try:
        return np.asarray(np.linalg.solve(curvature, gradient))
    except np.linalg.LinAlgError:
        return np.asarray(gradient / curvature.diagonal())


def _updated(curvature: Floats, move: Floats, change: Floats) -> Floats:
    """The BFGS update with Powell's damping, which keeps it positive definite."""
    expected = curvature @ move
    predicted, seen = float(move @ expected), float(move @ change)
    if not predicted > 0:
        return curvature
    if seen < 0.2 * predicted:
        share = 0.8 * predicted / (predicted - seen)
        change, seen = share * change + (1 - share) * expected, 0.2 * predicted
    updated = (
        curvature + change[:, None] * (change / seen) - expected[:, None] * (expected / predicted)
    )
    return updated if 0 < updated.diagonal().min() <= updated.max() < 1e100 else curvature
