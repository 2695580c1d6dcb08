"""Nodes and weights for the mean of a function of standard normals.

Low orders are Gauss-Hermite rules, which are best for a posterior that is nearly normal. One that
needs more has a kink or a long tail, which they follow badly. So high orders are the trapezoidal
rule in u, where z = 3 sinh(u / 3): it is even near the mode and reaches far out (Takahasi & Mori
1974). In many dimensions, quasi-random points take the place of both.
"""

from functools import cache
from itertools import product

import numpy as np
from scipy.special import ndtri

from psml_core.arrays import Floats
from psml_core.expressions.laws import LOG_ROOT_TWO_PI

ORDERS = (3, 5, 7, 11, 21, 41, 81, 161, 321)
_LAST_HERMITE = 11
# The highest order in two dimensions, and in more.
_HIGHEST = 81, 41
# In many dimensions, a rule has at most this many nodes times the square of its order.
_NODES = 14
# The trapezoidal rule is even within this many sds, and u goes so far, which is 30 sds.
_EVEN, _REACH = 3.0, 9.0


def finer(order: int, size: int, steps: int = 1) -> int:
    """Return the order so many steps higher, or the highest that suits this many dimensions."""
    highest = ORDERS[-1] if size < 2 else _HIGHEST[size > 2]
    return min(ORDERS[min(ORDERS.index(order) + steps, len(ORDERS) - 1)], highest)


@cache
def rule(size: int, order: int) -> tuple[Floats, Floats]:
    """Return nodes, shape (nodes, size), and their log weights."""
    if order**size > (most := _NODES * order**2):
        nodes = even_normals(size, most, np.full(size, 0.5))
        # With the right covariance, it is exact for cubics.
        nodes = nodes @ np.linalg.inv(np.linalg.cholesky(nodes.T @ nodes / most)).T
        return nodes, np.full(most, -np.log(most))
    if order <= _LAST_HERMITE:
        points, weights = np.polynomial.hermite_e.hermegauss(order)
        log_weights = np.log(weights / weights.sum())
    else:
        even, spacing = np.linspace(-_REACH, _REACH, order, retstep=True)
        points = _EVEN * np.sinh(even / _EVEN)
        log_weights = np.log(spacing * np.cosh(even / _EVEN)) - points**2 / 2 - LOG_ROOT_TWO_PI
    picks = np.array(list(product(range(order), repeat=size)), dtype=np.int64)
    return points[picks], log_weights[picks].sum(axis=1)


def even_normals(size: int, count: int, shift: Floats) -> Floats:
    """Return quasi-random normals, in opposite pairs.

    Each row of `shift`, within (0, 1), gives another set.

    This Kronecker sequence needs no table, and SciPy's samplers take longer to load than a fit.
    """
    ratio = 2.0
    for _ in range(40):  # The golden ratio's kin: x^(size + 1) = x + 1.
        ratio = (1 + ratio) ** (1 / (size + 1))
    steps = np.outer(np.arange(1, count // 2 + 1), ratio ** -np.arange(1, size + 1))
    half = ndtri(((shift[..., None, :] + steps) % 1).clip(1e-9, 1 - 1e-9))
    return np.concatenate([half, -half], axis=-2)
