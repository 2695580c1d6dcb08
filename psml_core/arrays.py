"""Short names for the kinds of array in use."""

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Integers = NDArray[np.int64]
Flags = NDArray[np.bool_]
# Unsigned, so that numba does not check them for being negative.
Indices = NDArray[np.uint32]
