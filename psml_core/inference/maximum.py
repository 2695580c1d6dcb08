"""Climb to a maximum from near it: for a fit, for a point of a profile, or for a replicate.

On a surface that jumps, an optimiser finds the highest bump, which lies much further from the true
maximum than the bumps are high. So there Nelder-Mead runs with few paths, and Newton's method
finishes the work, with differences that are wide enough to see past the bumps.
"""

from dataclasses import dataclass, replace

import numpy as np

from psml_core.arrays import Floats
from psml_core.codegen.expr import Expr, symbols
from psml_core.engines.choose import engine_of, traits_of
from psml_core.engines.particles.engine import FEW_PATHS
from psml_core.inference.coordinates import Coordinates, make_coordinates
from psml_core.inference.long_series.climb import climb_until_near
from psml_core.inference.optimize.curvature import measured_curvature
from psml_core.inference.optimize.maximize import maximize, newton
from psml_core.inference.optimize.objective import Cost, Objective, Optimum
from psml_core.inference.surrogate import climb_corrected
from psml_core.inference.zero import refuse_zero
from psml_core.kernels.noise import Seed, child
from psml_core.kernels.workspace import Sampling, Workspace
from psml_core.problem.problem import Problem

# Gains that are not pursued: with paths, where the likelihood is exact, for a rough fit, and
# before Newton's method takes over.
_SMOOTH_TOLERANCE, _EXACT_TOLERANCE, _ROUGH_TOLERANCE, _HANDOVER_TOLERANCE = 1e-5, 1e-7, 1e-3, 0.02
# Newton's method has this many evaluations to show that a start really was close.
_EVALUATIONS_IF_CLOSE = 100


@dataclass(frozen=True)
class Maximum:
    """`curvature` is roughly minus the Hessian, in coordinates.

    A climb by scores measures `unclimbed`, how far below the top it may have ended.
    """

    theta: Floats
    converged: bool
    curvature: Floats
    unclimbed: float | None = None


def coordinates_for(problem: Problem, sampling: Sampling) -> Coordinates:
    return make_coordinates(problem.parameters, walks=sampling.is_long)


def refit(
    workspace: Workspace,
    sampling: Sampling,
    theta: Floats,
    curvature: Floats | None,
    seed: Seed,
    max_evaluations: int | None,
    cost: Cost | None = None,
    is_close: bool = False,
    persistence: float = 0.0,
) -> Maximum:
    """`is_close` says that `theta` is the maximum for these data, with fewer paths or steps.

    `persistence` scales the work that a climb by scores may add, if it ends short.
    """
    space = coordinates_for(workspace.data, sampling)
    traits, point = traits_of(workspace, sampling), space.of(theta)
    if traits.needs_scores:
        information = None if cost else curvature
        end = climb_until_near(workspace, sampling, theta, information, persistence, seed, cost)
        return Maximum(end.theta, end.converged, end.information, end.unclimbed)
    objective = Objective(engine_of(workspace, sampling, child(seed, 0)), space, theta, cost=cost)
    if sampling.has_stand_in:
        optimum = climb_corrected(objective.engine, space, theta, cost)
    elif traits.is_exact or traits.is_separable or (traits.is_smooth and not traits.has_bumps):
        has_exact_law = workspace.design.has_exact_law(False) and not sampling.stepping.is_euler
        tolerance = _EXACT_TOLERANCE if has_exact_law else _SMOOTH_TOLERANCE
        tolerance = _ROUGH_TOLERANCE if sampling.is_rough else tolerance
        optimum = maximize(objective, point, max_evaluations, tolerance, curvature)
    else:
        optimum = _past_bumps(
            objective, point, curvature, child(seed, 1), max_evaluations, is_close
        )
    if optimum.value == -np.inf:
        refuse_zero(objective.engine, theta)
    if (found := optimum.curvature) is None:
        _, found = measured_curvature(objective, optimum.point, curvature)
    return Maximum(objective.theta_at(optimum.point), optimum.converged, found)


def _past_bumps(
    objective: Objective,
    point: Floats,
    curvature: Floats | None,
    seed: Seed,
    max_evaluations: int | None,
    is_close: bool,
) -> Optimum:
    if is_close:
        if (optimum := newton(objective, point, _EVALUATIONS_IF_CLOSE, curvature)).converged:
            return optimum
        point = optimum.point
    engine, sampling = objective.engine, objective.engine.sampling
    few = replace(sampling, paths=max(sampling.paths // 8, min(sampling.paths, FEW_PATHS)))
    engine = engine_of(engine.workspace, few, seed)
    rough = Objective(engine, objective.space, objective.theta, cost=objective.cost)
    near = maximize(rough, point, max_evaluations, _HANDOVER_TOLERANCE)
    point = max(near.point, point, key=objective)
    _, curvature = measured_curvature(objective, point, curvature)
    optimum = newton(objective, point, _EVALUATIONS_IF_CLOSE, curvature)
    # Wide differences cannot see along a curved ridge, so Nelder-Mead must have settled too.
    return replace(optimum, converged=optimum.converged and near.converged)


def with_whole_numbers(problem: Problem, theta: Floats) -> Floats:
    """Return `theta` with each parameter rounded that is only ever read as a count's start."""
    counts: list[Expr] = []
    others: list[Expr] = []
    for x in problem.initial.in_use:
        (counts if x.op == "round" and x.args[0].op == "symbol" else others).append(x)
    others += [x for o in problem.observations for x in o.formulas] + problem.schedule.formulas
    whole = symbols(counts) - problem.model.reads - symbols(others)
    found = theta.copy()
    for i in problem.free if problem.population is None else ():
        if (p := problem.parameters[i]).name in whole and p.lower <= round(theta[i]) <= p.upper:
            found[i] = round(theta[i])
    return found
