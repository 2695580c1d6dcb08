"""Draw a step's noise ε given linear Gaussian observations of it.

With residuals e = K ε + (noise of covariance D Dᵀ) and C Cᵀ = K Kᵀ + D Dᵀ, a standard normal z
becomes ε = z + Kᵀ C⁻ᵀ (C⁻¹ e - (C + D)⁻¹ K z), and that map has determinant det D / det C
(Andrews' square-root update). It needs no inverse of D, so exact observations are a special case.
"""

from dataclasses import dataclass

from psml_core.codegen.expr import ONE, ZERO, Expr
from psml_core.codegen.matrix import (
    Matrix,
    Triangle,
    Vector,
    add,
    dot,
    minus,
    times,
    transpose,
)
from psml_core.kernels.equations import Target


@dataclass(frozen=True)
class Proposal:
    """A step's ε, with the determinant of the map from z, as `scale` exp(`log_scale`)."""

    noise: Vector
    scale: Expr = ONE
    log_scale: Expr = ZERO

    def add_squares(self, squares: Expr, normals: Vector) -> Expr:
        """Add |z|² - |ε|², half of which is the rest of the step's log weight."""
        for z, e in zip(normals, self.noise, strict=True):
            if z is not e:
                squares = squares + z * z - e * e
        return squares


def exposure(targets: list[Target], loading: Matrix) -> Matrix:
    """Return K, the response of each target to each noise."""
    by_noise = transpose(loading)
    return [times(by_noise, target.gradient) for target in targets]


def conditioned(
    normals: Vector, response: Matrix, total_root: Triangle, other_root: Matrix, whitened: Vector
) -> Vector:
    """Return ε from z, K, C, D and C⁻¹ e, by the formula at the top of this module."""
    kept = Triangle.of(add(total_root.rows, other_root)).solve(times(response, normals))
    pull = total_root.solve_transposed(minus(whitened, kept))
    return [z + dot([row[j] for row in response], pull) for j, z in enumerate(normals)]
