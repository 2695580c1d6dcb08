"""Choose the optimiser that suits what an engine declares, and make sure that it did not stall.

| The surface | The optimiser |
|---|---|
| Is smooth, and many sets cost little more than one; or is separable | Newton's method |
| Is smooth, and each set is costly | BFGS |
| Jumps | Nelder-Mead, which is also what the others fall back on |
"""

from collections.abc import Callable

import numpy as np

from psml_core.arrays import Floats
from psml_core.inference.optimize.newton import Newton, Precision
from psml_core.inference.optimize.objective import Objective, Optimum
from psml_core.inference.optimize.quadratic import Quadratic, by_scoring, less_cost
from psml_core.inference.optimize.quasi_newton import quasi_newton
from psml_core.inference.optimize.simplex import nelder_mead

# Gains in log-likelihood too small to pursue. A gain of g is √(2g) standard errors.
SMOOTH_TOLERANCE = 1e-7
JUMPY_TOLERANCE = 1e-3
# Where Fisher scoring hands over to second differences, or ends a rough fit.
_SCORING_TOLERANCE = 1e-3
EVALUATIONS_PER_COORDINATE = 1000


def maximize(
    objective: Objective,
    start: Floats,
    max_evaluations: int | None = None,
    tolerance: float | None = None,
    curvature: Floats | None = None,
) -> Optimum:
    engine = objective.engine
    if engine.traits.is_separable:
        return newton(objective, start, max_evaluations, curvature)
    limit = engine.tally.evaluations + (max_evaluations or EVALUATIONS_PER_COORDINATE * len(start))
    tolerance = tolerance or (SMOOTH_TOLERANCE if engine.traits.is_smooth else JUMPY_TOLERANCE)
    optimum = _from(objective, start, tolerance, limit, curvature)
    better = _back_from_afar(objective, optimum)
    return optimum if better is None else _from(objective, better, tolerance, limit)


def newton(
    objective: Objective,
    start: Floats,
    max_evaluations: int | None,
    curvature: Floats | None = None,
) -> Optimum:
    """Climb by second differences, which are wide if the surface is noisy."""
    engine = objective.engine
    precision = Precision.of(engine.traits, engine.data, engine.sampling.is_rough)

    def measure(point: Floats, guess: Floats) -> Quadratic:
        return precision.measure(objective, point, guess)

    return _climb(objective, precision, measure, start, max_evaluations, curvature)


def fisher_scoring(objective: Objective, start: Floats, max_evaluations: int | None) -> Optimum:
    """Climb by the expected information, which needs an engine that `gives_residuals`."""
    precision = Precision(0, _SCORING_TOLERANCE, is_smooth=True)
    return _climb(
        objective, precision, lambda x, _: by_scoring(objective, x), start, max_evaluations
    )


def _climb(
    objective: Objective,
    precision: Precision,
    measure: Callable[[Floats, Floats], Quadratic],
    start: Floats,
    max_evaluations: int | None,
    curvature: Floats | None = None,
) -> Optimum:
    """Take all of Newton's rounds here. `measure` is given a point and the curvature so far."""
    method = Newton(objective.engine.data, objective.space, precision, max_evaluations)
    now = method.begin(start, curvature)
    while not now.is_over:
        method.advance(now, less_cost(measure(now.trial, now.curvature), objective, now.trial))
    value = -np.inf if now.point is None else now.value
    return Optimum(now.trial, value, now.converged, now.curvature)


def _from(
    objective: Objective,
    start: Floats,
    tolerance: float,
    limit: int,
    curvature: Floats | None = None,
) -> Optimum:
    engine, space = objective.engine, objective.space
    if engine.traits.is_smooth:
        share = (limit - engine.tally.evaluations) // 2
        if engine.traits.gives_residuals:
            near = fisher_scoring(objective, start, share)
            if engine.data.has_many_parameters:
                return near
            optimum = newton(objective, near.point, share, near.curvature)
        else:  # Curvature is only trusted near the maximum, however rough an answer will do.
            strict = tolerance if engine.sampling.is_rough else min(tolerance, 1e-4)
            optimum = quasi_newton(objective, start, strict, share, curvature)
        if optimum.converged:
            return optimum
        # Paths that die or meet a boundary put kinks even in a surface with no resampling.
        start = optimum.point
    box = space.lower, space.upper
    return nelder_mead(objective, start, box, tolerance, limit - engine.tally.evaluations)


def _back_from_afar(objective: Objective, optimum: Optimum) -> Floats | None:
    """Return a better point on the way back from where a parameter ran off to zero or infinity.

    Out there the log scale is flat, whether or not the maximum is.
    """
    best, best_value = None, optimum.value + 0.01
    for i in np.flatnonzero(objective.space.logarithmic & (np.abs(optimum.point) > 3)):
        for coordinate in np.linspace(optimum.point[i], 0, int(abs(optimum.point[i])) + 1)[1:]:
            point = optimum.point.copy()
            point[i] = coordinate
            value = objective(point)
            if value > best_value:
                best, best_value = point, value
            elif value < optimum.value - 5:
                break
    return best
