"""Newton's step within a box."""

import numpy as np

from psml_core.arrays import Floats
from psml_core.inference.search.space import SearchSpace

# In any coordinate.
LONGEST_MOVE = 0.6


def bounded_step(
    information: Floats, gradient: Floats, space: SearchSpace, point: Floats
) -> Floats:
    from scipy.optimize import lsq_linear

    values, vectors = np.linalg.eigh(information)
    roots = np.sqrt(values.clip(1e-6))
    box = (
        np.maximum(space.lower - point, -LONGEST_MOVE),
        np.minimum(space.upper - point, LONGEST_MOVE),
    )
    return np.asarray(lsq_linear((vectors * roots).T, gradient @ vectors / roots, box, "bvls").x)
