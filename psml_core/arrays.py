"""Short names for the kinds of array in use."""

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Integers = NDArray[np.int64]
Flags = NDArray[np.bool_]
# The series in the real part, and the time in the imaginary one.
Instants = NDArray[np.complex128]
# Unsigned, so that numba does not check them for being negative.
Indices = NDArray[np.uint32]


def nullable(values: Floats) -> list[float | None]:
    """For strict JSON."""
    return list(np.where(np.isfinite(values), values.astype(object), np.array(None)))


def named_matrix(names: list[str], matrix: Floats) -> dict[str, dict[str, float | None]]:
    rows = (dict(zip(names, nullable(row), strict=True)) for row in matrix)
    return dict(zip(names, rows, strict=True))
