"""Whether an estimate lies at a bound or has run off, judged by the likelihood and not by units."""

import math

from psml_core.arrays import Floats
from psml_core.likelihood.base import Likelihood

# In log-likelihood units: what a tenth of a standard error changes.
_NO_CHANGE = 0.005
_FAR = 1e6


def edges_reached(likelihood: Likelihood, theta: Floats) -> dict[int, float]:
    """By parameter: the bound, or the infinity, that fits no differently from the estimate."""
    here = likelihood.at(theta)
    edges = {i: _edge(likelihood, theta, i, here) for i in likelihood.data.free}
    return {i: edge for i, edge in edges.items() if edge is not None}


def _edge(likelihood: Likelihood, theta: Floats, i: int, here: float) -> float | None:
    p, value = likelihood.data.parameters[i], float(theta[i])

    def change(x: float) -> float:
        trial = theta.copy()
        trial[i] = min(max(x, p.lower), p.upper)
        return abs(likelihood.at(trial) - here)

    def is_flat(*values: float) -> bool:
        return all(change(x) < _NO_CHANGE for x in values)

    def is_flat_towards(edge: float) -> bool:
        if math.isinf(edge):
            return value * edge > 0 and is_flat(value * 10, value * _FAR)
        if value == edge or not is_flat(value + (value - edge) / 2):
            return value == edge
        # An sd that is lost in rounding makes the likelihood zero just before its bound.
        nearer = (change(edge + (value - edge) / factor) for factor in (2, _FAR))
        return all(found < _NO_CHANGE or found == math.inf for found in nearer)

    edges = [edge for edge in (p.lower, p.upper) if is_flat_towards(edge)]
    if not edges or is_flat(p.start / _FAR, p.start, (p.start or 1) * _FAR, value * _FAR):
        return None  # A parameter that changes nothing anywhere is at no edge.
    # From far out on a plateau, both ways look flat.
    return edges[-1] if value > p.start else edges[0]
