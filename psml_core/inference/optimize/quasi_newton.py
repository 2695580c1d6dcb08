"""BFGS within a box (Nocedal & Wright 2006, chapter 6), for a smooth surface that is costly.

SciPy's L-BFGS-B opens with a step to the edge of the box and cannot back away from a zero
likelihood, which is what lies there. This one limits its steps, and only reports convergence that
a freshly measured Hessian confirms.
"""

import math

import numpy as np

from psml_core.arrays import Floats
from psml_core.codegen.call import bound, compiled
from psml_core.inference.optimize.curvature import axes_of, curvature_of, measure_axes, slopes
from psml_core.inference.optimize.objective import Objective, Optimum

_ROUNDS = 4
# Finite differences, in standard errors.
_GRADIENT_STEP = 1e-4
_HESSIAN_STEP = 0.02
# In coordinates. A signed parameter that is a millionth of its start is known to about 1e-8.
_LEAST_STEP = 1e-13


def quasi_newton(
    objective: Objective,
    start: Floats,
    tolerance: float,
    max_evaluations: int,
    curvature: Floats | None = None,
) -> Optimum:
    """Maximise, until a Newton step would gain less than `tolerance`."""
    limit = objective.engine.tally.evaluations + max_evaluations
    point, value = start, objective(start)
    if value == -math.inf:
        return Optimum(point, value, False)
    if curvature is None:
        curvature = _first_curvature(objective, point, value)
    for _ in range(_ROUNDS):
        point, value, curvature, rest = _ascend(
            objective, point, value, curvature, tolerance, limit
        )
        if objective.engine.tally.evaluations >= limit:
            break
        axes = measure_axes(
            objective, point, axes_of(objective.space, point, curvature), _HESSIAN_STEP
        )
        distance = slopes(objective, point, axes, _HESSIAN_STEP / 10)
        curvature = curvature_of(axes, curvature)
        if not np.isfinite(distance).all():
            break
        if distance @ distance < 20 * tolerance and (rest or axes.any(axis=1).all()):
            return Optimum(point, value, True, curvature)
    return Optimum(point, value, False)


def _first_curvature(objective: Objective, point: Floats, value: float) -> Floats:
    space, step, sizes = objective.space, 1e-3, []
    for i, move in enumerate(np.eye(len(point)) * step):
        side = 1 if point[i] + 2 * step <= space.upper[i] else -1
        near, far = objective(point + side * move), objective(point + 2 * side * move)
        size = max(abs(value - 2 * near + far) / step**2, abs(near - value) / step, 1e-3)
        sizes.append(size if math.isfinite(size) else 1.0)
    return np.diag(sizes)


def _gradient(objective: Objective, point: Floats, value: float, curvature: Floats) -> Floats:
    """Return forward differences, less the part of them that the curvature explains."""
    gradient, moved, upper = np.zeros(len(point)), point.copy(), objective.space.upper
    for i, (x, bend) in enumerate(zip(point.tolist(), curvature.diagonal().tolist(), strict=True)):
        step = max(min(_GRADIENT_STEP / math.sqrt(bend), 1e-3), _LEAST_STEP)
        step = step if x + step <= upper[i] else -step
        moved[i] = x + step
        if (rise := objective(moved) - value) > -math.inf:
            gradient[i] = rise / step + step * bend / 2
        moved[i] = x
    return gradient


def _ascend(
    objective: Objective,
    point: Floats,
    value: float,
    curvature: Floats,
    tolerance: float,
    limit: int,
) -> tuple[Floats, float, Floats, bool]:
    """Return the last point, its value and curvature, and whether it is at rest, not stuck."""
    lower, upper = objective.space.lower, objective.space.upper
    curvature, step = curvature.copy(), np.empty(len(point))
    scratch = np.empty_like(curvature)
    gradient = _gradient(objective, point, value, curvature)
    newton_step = bound(_newton_step, curvature, gradient, point, lower, upper, scratch, step)
    update = bound(_update, curvature, point, gradient, step)
    while objective.engine.tally.evaluations < limit:
        promise = newton_step(curvature, gradient, point, lower, upper, scratch, step)
        if not promise > 2 * tolerance:
            return point, value, curvature, promise >= 0
        for _ in range(12):
            trial = np.minimum(np.maximum(point + step, lower), upper)
            if (trial_value := objective(trial)) > value:
                break
            step /= 3
        else:
            break
        trial_gradient = _gradient(objective, trial, trial_value, curvature)
        update(curvature, trial - point, gradient - trial_gradient, step)
        point, value, gradient = trial, trial_value, trial_gradient
    return point, value, curvature, False


@compiled
def _newton_step(
    curvature: Floats,
    gradient: Floats,
    point: Floats,
    lower: Floats,
    upper: Floats,
    scratch: Floats,
    step: Floats,
) -> float:
    """Fill `step`, at most 1 long, and return twice the gain that the full step promises.

    A coordinate that presses on its bound stays there. A call to NumPy's solver would cost as much
    as a small likelihood.
    """
    size = len(step)
    for i in range(size):
        held = point[i] == (lower[i] if gradient[i] < 0 else upper[i])
        step[i] = 0.0 if held else gradient[i]
        for j in range(size):
            scratch[i, j] = 1.0 * (i == j) if held else curvature[i, j]
    for i in range(size):  # Gauss-Jordan; positive definite, so it needs no pivoting.
        for other in range(size):
            factor = scratch[other, i] / scratch[i, i] if other != i else 0.0
            step[other] -= factor * step[i]
            for j in range(size):
                scratch[other, j] -= factor * scratch[i, j]
    promise, longest = 0.0, 1.0
    for i in range(size):
        step[i] /= scratch[i, i]
        promise += step[i] * gradient[i]
        longest = max(longest, abs(step[i]))
    for i in range(size):
        step[i] /= longest
    return promise


@compiled
def _update(curvature: Floats, move: Floats, change: Floats, expected: Floats) -> None:
    """The BFGS update with Powell's damping, which keeps it positive definite."""
    size, predicted, seen, largest = len(move), 0.0, 0.0, 0.0
    for i in range(size):
        expected[i] = 0.0
        for j in range(size):
            expected[i] += curvature[i, j] * move[j]
        predicted += move[i] * expected[i]
        seen += move[i] * change[i]
        largest += abs(change[i])
    if not (predicted > 1e-100 and largest < 1e50):
        return
    share = 0.8 * predicted / (predicted - seen) if seen < 0.2 * predicted else 1.0
    for i in range(size):
        change[i] = share * change[i] + (1 - share) * expected[i]
    seen = max(seen, 0.2 * predicted)
    for i in range(size):
        before = curvature[i, i]
        for j in range(size):
            curvature[i, j] += change[i] * change[j] / seen - expected[i] * expected[j] / predicted
        curvature[i, i] = max(curvature[i, i], 1e-12 * before)
