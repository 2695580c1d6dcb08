"""Columns that give a state itself: exactly, or to within a cell."""

import math

import numpy as np

from psml_core.arrays import Floats
from psml_core.codegen.expr import Expr, equal, where
from psml_core.expressions.laws import LOG_ROOT_TWO_PI
from psml_core.model.measurement.base import Cell, DirectError
from psml_core.model.measurement.truncated import truncated_normal

# A miss this small beside a column's usual change counts as none.
NOISE_FLOOR = 1e-6


class Exact(DirectError):
    name, law, is_exact = "exact", "= {of}", True

    def condition(
        self, cell: Cell, residual: Expr, reciprocal: Expr, normal: Expr
    ) -> tuple[Expr, list[Expr], Expr]:
        # A state that has lost its noise (after extinction, say) has a point mass, which outweighs
        # any density. But while the column has changes to come, favouring it would kill every path.
        floor, point = NOISE_FLOOR * cell.usual_change, residual * reciprocal
        stuck = where(abs(residual) < floor, 0, -math.inf)
        height = 1 / where(cell.settled > 0, floor, cell.usual_change)
        exponent = where(reciprocal > 0, -0.5 * point * point, stuck) - LOG_ROOT_TWO_PI
        factor = where(reciprocal > 0, reciprocal, height)
        if cell.side.equals(0):
            return exponent, [factor], point
        # With no noise left the limit itself may have a probability, which belongs to its tail.
        edge = residual - where(reciprocal > 0, 0, cell.side * floor)
        log_mass, within = _in_cell(cell, edge, edge, reciprocal, normal)
        is_exact = equal(cell.side, 0)
        return (
            where(is_exact, exponent, log_mass),
            [where(is_exact, factor, 1)],
            where(is_exact, point, within),
        )

    def draw(self, rng: np.random.Generator, mean: Floats, settings: list[Floats]) -> Floats:
        return mean


class Rounded(DirectError):
    name, law = "rounded", "= {of}, rounded to {resolution}"
    default_resolution, takes_resolution = 1.0, True

    def condition(
        self, cell: Cell, residual: Expr, reciprocal: Expr, normal: Expr
    ) -> tuple[Expr, list[Expr], Expr]:
        half = self.resolution / 2
        low, high = residual - half, residual + half
        if self.floored:
            low = where(abs(cell.value) < half, -1e50 * half, low)
        log_mass, point = _in_cell(cell, low, high, reciprocal, normal)
        return log_mass, [], point

    def draw(self, rng: np.random.Generator, mean: Floats, settings: list[Floats]) -> Floats:
        seen = np.maximum(mean, 0) if self.floored else mean
        return (seen / self.resolution).round() * self.resolution + 0.0


def _in_cell(
    cell: Cell, low: Expr, high: Expr, reciprocal: Expr, normal: Expr
) -> tuple[Expr, Expr]:
    """The log of the mass between two residuals, and a shock there. A limit opens one end."""
    far = 1e50 * cell.usual_change
    low, high = where(cell.side < 0, -far, low), where(cell.side > 0, far, high)
    log_mass, point = truncated_normal(low * reciprocal, high * reciprocal, normal)
    stuck = where(low < 0, where(high > 0, 0, -math.inf), -math.inf)
    return where(reciprocal > 0, log_mass, stuck), where(reciprocal > 0, point, 0)
