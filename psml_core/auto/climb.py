"""From near the maximum to the maximum, in few evaluations with many paths.

On a surface that jumps, a search finds the highest bump, which lies much further from the true
maximum than the bumps are high. So the search runs with few paths, and Newton steps finish the
work, with differences wide enough to see past the bumps.
"""

from dataclasses import dataclass, replace

import numpy as np

from psml_core.arrays import Floats
from psml_core.inference.coordinates import make_coordinates
from psml_core.inference.curvature import SLOPE_REACH, axes_of, curvature_of, measure_axes, slopes
from psml_core.inference.maximize import maximize, off_plateau
from psml_core.inference.objective import Objective, Optimum
from psml_core.inference.quasi_newton import quasi_newton
from psml_core.inference.settings import default_rho
from psml_core.inference.workspace import Workspace
from psml_core.inference.zero import require_positive
from psml_core.likelihood.filter import Sampling
from psml_core.likelihood.noise import child

_NEWTON_STEPS = 15
_SMOOTH_TOLERANCE = 1e-6
_SEARCH_TOLERANCE = 0.02
# In standard errors.
_ARRIVED, _NEAR, _LONGEST_STEP = 0.1, 0.5, 1.5


@dataclass(frozen=True)
class Peak:
    theta: Floats
    converged: bool
    curvature: Floats


def climb(
    workspace: Workspace,
    sampling: Sampling,
    theta: Floats,
    curvature: Floats | None,
    seed: np.random.SeedSequence,
    max_evaluations: int | None = None,
) -> Peak:
    space = make_coordinates(workspace.data.parameters)
    start, size = np.append(theta, default_rho(sampling.name)), len(space.places)
    objective = Objective(workspace.likelihood(sampling, child(seed, 0)), space, start)
    limit = max_evaluations or 100 * (1 + size)
    optimum = Optimum(space.of(start), -np.inf, False)
    if objective.likelihood.smooth:
        optimum = quasi_newton(objective, optimum.point, _SMOOTH_TOLERANCE, limit, curvature)
        if (better := off_plateau(objective, optimum)) is not None:
            optimum = quasi_newton(objective, better, _SMOOTH_TOLERANCE, limit)
    if not optimum.converged:
        few = replace(sampling, paths=max(sampling.paths // 16, min(sampling.paths, 64)))
        rough = Objective(workspace.likelihood(few, child(seed, 1)), space, start)
        searched = maximize(rough, optimum.point, limit, _SEARCH_TOLERANCE).point
        optimum = _newton(objective, max(searched, optimum.point, key=objective), curvature)
    if optimum.value == -np.inf:
        require_positive(objective.likelihood, theta, start[-1])
    assert optimum.curvature is not None
    return Peak(objective.arguments(optimum.point)[:-1], optimum.converged, optimum.curvature)


def _newton(objective: Objective, point: Floats, curvature: Floats | None) -> Optimum:
    space, value = objective.coordinates, objective(point)
    if curvature is None:
        curvature = 25 * np.eye(len(point))
    travelled, previous = np.inf, np.inf
    for _ in range(_NEWTON_STEPS if value > -np.inf else 0):
        if travelled > _NEAR:
            axes = measure_axes(objective, point, axes_of(objective, point, curvature), 1.0)
            curvature, travelled = curvature_of(axes, curvature), 0.0
        slope = slopes(objective, point, axes, SLOPE_REACH)
        if not np.isfinite(distance := float(np.linalg.norm(slope))):
            break
        # Steps that stop shrinking are following the noise.
        arrived = distance < _ARRIVED or previous < distance < _NEAR
        share = 0.5 if distance > previous else 1.0
        share *= min(1.0, _LONGEST_STEP / max(distance, 1e-9))
        for _ in range(4):
            trial = np.clip(point + share * axes @ slope, space.lower, space.upper)
            if (trial_value := objective(trial)) > value - 0.2:
                point, value, travelled = trial, trial_value, travelled + share * distance
                break
            share /= 3
        if arrived:
            return Optimum(point, value, True, curvature)
        previous = distance
    return Optimum(point, value, False, curvature)
