"""The Brownian bridge that the paper's samplers share.

With r steps left, it treats the rest of the gap as r copies of this step, and conditions on the
observation.
"""

from psml_core.codegen.expr import ONE, ZERO, Expr, sqrt, where
from psml_core.codegen.matrix import Vector, add, cholesky, diagonal, gram, product, scaled
from psml_core.kernels.conditioning import Proposal, conditioned, exposure
from psml_core.kernels.equations import Equations, Target
from psml_core.kernels.steps.base import Root, Step
from psml_core.problem.grid import HAS_CLEAR_RUN


def bridge(
    step: Step, normals: Vector, baselines: Vector, horizon: Expr, shrinks: bool = False
) -> Proposal:
    """Spread the residual over `horizon` steps. With `shrinks`, multiply the variance by ρ."""
    equations, root = step.equations, step.root
    shrink, log_shrink = (equations.rho, equations.log_rho) if shrinks else (ONE, ZERO)
    targets = [
        equations.target(column, baseline, step.x, scaled(equations.remaining, step.advance))
        for column, baseline in zip(equations.columns, baselines, strict=True)
    ]
    if all(c.observation.error.is_exact and c.is_measured.equals(1) for c in equations.columns):
        noise, scale = _towards_exact(equations, targets, root, horizon, shrink, normals)
    else:
        shrunk = scaled(sqrt(shrink), normals)
        noise, scale = _towards_any(equations, targets, root, horizon, shrunk)
    log_scale = 0.5 * len(normals) * log_shrink
    if (clear := equations.step.get(HAS_CLEAR_RUN)) is not None:
        noise = [where(clear > 0, e, z) for e, z in zip(noise, normals, strict=True)]
        scale, log_scale = where(clear > 0, scale, 1), where(clear > 0, log_scale, 0)
    return Proposal(noise, scale, log_scale)


def _towards_exact(
    equations: Equations,
    targets: list[Target],
    root: Root,
    horizon: Expr,
    shrink: Expr,
    normals: Vector,
) -> tuple[Vector, Expr]:
    """When every column is exact and present, their part of L is triangular already."""
    pull = 1 / (horizon * equations.root_length)
    spread = sqrt(1 - pull * equations.root_length)
    needed = root.triangle.solve([target.residual for target in targets])
    steered = [spread * sqrt(shrink) * z + pull * u for u, z in zip(needed, normals, strict=False)]
    return steered + scaled(sqrt(shrink), normals[len(targets) :]), product([spread] * len(targets))


def _towards_any(
    equations: Equations, targets: list[Target], root: Root, horizon: Expr, normals: Vector
) -> tuple[Vector, Expr]:
    response = [scaled(equations.root_length, row) for row in exposure(targets, root.rows)]
    per_step, inflation = gram(response), horizon / equations.remaining
    errors = diagonal([inflation * target.variance for target in targets])
    total, later = (
        cholesky(add([scaled(steps, row) for row in per_step], errors))
        for steps in (horizon, horizon - 1)
    )
    whitened = total.solve([target.residual for target in targets])
    ratios = zip(later.diagonal, total.reciprocals, strict=True)
    scale = product(where(reciprocal > 0, sd * reciprocal, 1) for sd, reciprocal in ratios)
    return conditioned(normals, response, total, later.rows, whitened), scale
