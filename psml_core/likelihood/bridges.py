"""The paper's samplers. Each only changes the law of ε in x' = x + fδ + L√δ ε.

With r steps left, they treat the rest of the gap as r copies of this step and condition on the
observation. The regularized sampler steers only a share V of the way, and psml-mbb multiplies the
variance by ρ.
"""

from psml_core.codegen.expr import ONE, ZERO, Expr, sqrt, where
from psml_core.codegen.matrix import (
    Vector,
    add,
    cholesky,
    diagonal,
    gram,
    product,
    scaled,
)
from psml_core.likelihood.conditioning import Proposal, conditioned, exposure
from psml_core.likelihood.equations import Equations, Root, Target


def bridge(
    equations: Equations,
    sampler: str,
    x: Vector,
    advance: Vector,
    root: Root,
    normals: Vector,
    baselines: Vector,
) -> Proposal:
    if sampler == "pedersen":
        return Proposal(normals)
    r = equations.remaining
    shrink, log_shrink = (
        (equations.rho, equations.log_rho) if sampler == "psml-mbb" else (ONE, ZERO)
    )
    # r / V: the number of steps that the residual is spread over.
    horizon = r + equations.rho * (r - 1) * (r - 1) if sampler == "regularized" else r
    targets = [
        equations.target(column, baseline, x, scaled(r, advance))
        for column, baseline in zip(equations.columns, baselines, strict=True)
    ]
    if all(c.observation.error == "exact" and c.present.equals(1) for c in equations.columns):
        noise, scale = _towards_exact(equations, targets, root, horizon, shrink, normals)
    else:
        shrunk = scaled(sqrt(shrink), normals)
        noise, scale = _towards_any(equations, targets, root, horizon, shrunk)
    return Proposal(noise, scale, 0.5 * len(normals) * log_shrink)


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
