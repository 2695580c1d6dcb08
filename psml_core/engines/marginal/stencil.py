"""Slopes and curvatures by differences, for many functions at once."""

from functools import cache

import numpy as np

from psml_core.arrays import Floats


class Stencil:
    """`points` are the origin, a unit step either way on each axis, and `sides` for each pair.

    With no sides the curvature is diagonal, and with one it is right to first order.
    """

    def __init__(self, size: int, sides: int) -> None:
        unit, self._sides = np.eye(size), sides
        self._pairs = i, j = np.triu_indices(size if sides else 0, 1)
        corners = [unit[i] + unit[j], -unit[i] - unit[j]][:sides]
        self.points = np.vstack([np.zeros(size), unit, -unit, *corners])

    def shape(self, values: Floats) -> tuple[Floats, Floats]:
        """Return slopes and minus the Hessians, from values of shape (functions, points)."""
        (i, j), size = self._pairs, self.points.shape[1]
        falls = values[:, :1] - values[:, 1:]
        axes = falls[:, : 2 * size].reshape(-1, 2, size)
        bends = axes.sum(axis=1)[:, :, None] * np.eye(size)
        if len(i):
            corners = falls[:, 2 * size :].reshape(-1, self._sides, len(i))
            sides = axes[:, : self._sides]
            bends[:, i, j] = bends[:, j, i] = (corners - sides[..., i] - sides[..., j]).mean(axis=1)
        return (axes[:, 1] - axes[:, 0]) / 2, bends


stencil = cache(Stencil)
