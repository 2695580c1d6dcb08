"""The paper's samplers. Each only changes the law of ε in x' = x + fδ + L√δ ε.

With r steps left, they treat the rest of the gap as r copies of this step and condition on the
observation. The regularized sampler steers only a share V of the way, and psml-mbb multiplies the
variance by ρ.
"""

from psml_core.codegen.expr import ONE, Expr, log, sqrt, where
from psml_core.codegen.matrix import (
    Matrix,
    Triangle,
    Vector,
    add,
    cholesky,
    diagonal,
    gram,
    product,
    scaled,
)
from psml_core.likelihood.conditioning import Proposal, conditioned, exposure
from psml_core.likelihood.equations import Equations, Target


def bridge(
    equations: Equations,
    sampler: str,
    x: Vector,
    advance: Vector,
    loading: Matrix,
    normals: Vector,
    baselines: Vector,
) -> Proposal:
    if sampler == "pedersen":
        return Proposal(normals)
    r = equations.remaining
    shrink = equations.rho if sampler == "psml-mbb" else ONE
    # r / V: the number of steps that the residual is spread over.
    horizon = r + equations.rho * (r - 1) * (r - 1) if sampler == "regularized" else r
    targets = [
        equations.target(column, baseline, x, scaled(r, advance))
        for column, baseline in zip(equations.columns, baselines, strict=True)
    ]
    response = exposure(targets, loading)
    shrunk = scaled(sqrt(shrink), normals)
    if all(c.observation.error == "exact" and c.present.equals(1) for c in equations.columns):
        noise, scale = _towards_exact(targets, response, horizon, shrunk)
    else:
        noise, scale = _towards_any(targets, response, horizon, horizon / r, shrunk)
    return Proposal(noise, scale, 0.5 * len(normals) * log(shrink))


def _towards_exact(
    targets: list[Target], response: Matrix, horizon: Expr, normals: Vector
) -> tuple[Vector, Expr]:
    """When every column is exact and present, K is triangular already."""
    count, share = len(targets), 1 / horizon
    needed = Triangle.of([row[:count] for row in response]).solve([t.residual for t in targets])
    spread = sqrt(1 - share)
    steered = [share * u + spread * z for u, z in zip(needed, normals, strict=False)]
    return steered + normals[count:], product([spread] * count)


def _towards_any(
    targets: list[Target], response: Matrix, horizon: Expr, inflation: Expr, normals: Vector
) -> tuple[Vector, Expr]:
    per_step = gram(response)
    errors = diagonal([inflation * target.variance for target in targets])
    total, later = (
        cholesky(add([scaled(steps, row) for row in per_step], errors))
        for steps in (horizon, horizon - 1)
    )
    whitened = total.solve([target.residual for target in targets])
    ratios = zip(later.diagonal, total.reciprocals, strict=True)
    scale = product(where(reciprocal > 0, root * reciprocal, 1) for root, reciprocal in ratios)
    return conditioned(normals, response, total, later.rows, whitened), scale
