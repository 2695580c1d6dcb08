"""Standard errors from the observed information: minus the Hessian of the log-likelihood.

It is measured by differences along axes one standard error long, with several sets of random
numbers. Their spread tells a direction that is flat from one that is only measured noisily.
"""

from dataclasses import dataclass

import numpy as np

from psml_core.arrays import Floats
from psml_core.inference.coordinates import Coordinates
from psml_core.inference.curvature import bends
from psml_core.inference.objective import Objective
from psml_core.problem.problem import Problem

# Differences, in standard errors: the rougher the surface, the wider.
_SMOOTH_REACH, _KINKED_REACH, _JUMPY_REACH = 0.02, 0.5, 1.0
# Beside the 1 of a well measured axis, a curvature this small is none.
_FLAT = 1e-3
# A quantity that owes more than this share of its movement to flat directions is not identified.
_FLAT_SHARE = 0.1


def measure_information(
    objective: Objective, point: Floats, axes: Floats, has_kinks: bool
) -> Floats | None:
    """None if the likelihood is zero right beside the point."""
    reach = _KINKED_REACH if has_kinks else _SMOOTH_REACH
    reach, value = reach if objective.likelihood.smooth else _JUMPY_REACH, objective(point)
    for shrink in (1, 4, 16):
        if np.isfinite(found := bends(objective, point, value, axes, reach / shrink)).all():
            return found
    return None


def gradients(problem: Problem, space: Coordinates, theta: Floats) -> Floats:
    """Of `uncertain_names`, by the coordinates; NaN for a quantity that is not finite there."""
    point, columns = space.of(theta), []
    for move in np.eye(len(point)) * 1e-6:
        sides = np.clip([point + move, point - move], space.lower, space.upper)
        found = [problem.estimates(space.moved(theta, side)) for side in sides]
        high, low = np.array([[e[n] for n in problem.uncertain_names] for e in found], dtype=float)
        columns.append((high - low) / (sides[0] - sides[1]).sum())
    return np.column_stack(columns)


@dataclass(frozen=True)
class Spread:
    """NaN for a quantity with no standard error. `roughness` is each error's relative error."""

    errors: Floats
    correlations: Floats
    roughness: Floats


def spread_of(slopes: Floats, measured: Floats) -> Spread:
    """`slopes` is quantities by axes, and `measured` has the information from each set."""
    values, vectors = np.linalg.eigh(measured.mean(axis=0))
    noise = _error_of_mean(np.einsum("ia,rij,ja->ra", vectors, measured, vectors))
    flat = values < np.maximum(_FLAT, 2 * noise)
    # Unit rows keep the squares of huge and tiny quantities finite.
    sizes = np.abs(slopes).max(axis=1, initial=0)
    loads = slopes / sizes[:, None] @ vectors
    unknown = np.linalg.norm(loads[:, flat], axis=1) > _FLAT_SHARE * np.linalg.norm(loads, axis=1)
    whitened = loads[:, ~flat] / np.sqrt(values[~flat])
    lengths = np.where(unknown | ~(sizes > 0), np.nan, np.linalg.norm(whitened, axis=1))
    directions = whitened / lengths[:, None]
    # To first order, a variance gᵀH⁻¹g changes by -gᵀH⁻¹ dH H⁻¹g.
    pulls = directions / np.sqrt(values[~flat]) @ vectors[:, ~flat].T
    roughness = _error_of_mean(np.einsum("qi,rij,qj->rq", pulls, measured, pulls)) / 2
    known = np.where(np.isnan(lengths), np.nan, 1)
    correlations = np.clip(directions @ directions.T, -1, 1) * np.outer(known, known)
    np.fill_diagonal(correlations, known)
    return Spread(sizes * lengths, correlations, roughness)


def _error_of_mean(rows: Floats) -> Floats:
    return np.asarray(rows.std(axis=0, ddof=1) / np.sqrt(len(rows)))
