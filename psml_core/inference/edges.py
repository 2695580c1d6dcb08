"""Whether the data can tell an estimate from a bound or from infinity, and whether it is there."""

import math
from typing import NamedTuple

import numpy as np

from psml_core.arrays import Floats
from psml_core.engines.base import Engine
from psml_core.errors import quote
from psml_core.inference.coordinates import Coordinates
from psml_core.model.parameters import Parameter
from psml_core.problem.problem import Problem
from psml_core.results import catalogue
from psml_core.results.catalogue import Notice

# In log-likelihood units: what a tenth of a standard error changes.
_NO_CHANGE = 0.005
_FAR = 1e6
# A value is near a bound with this share of the way left, and at it with this relative difference.
_NEAR, _SAME = 0.01, 1e-5
# A coordinate this far from its start, and with this little information, has run off.
_FAR_OFF, _LEVEL = 3.0, 0.02


class Edge(NamedTuple):
    """A bound, or an infinity, that fits as well as the estimate.

    On a plateau the estimate need not be near it.
    """

    bound: float
    is_near: bool

    @classmethod
    def of(cls, p: Parameter, value: float, bound: float) -> "Edge":
        """Near if the fit came nearly all the way from its start, and to the bound's own size."""
        reach = min(_NEAR * abs(p.start - bound), abs(bound) or math.inf)
        is_near = abs(value - bound) < reach or math.isclose(value, bound, rel_tol=_SAME)
        return cls(bound, is_near)

    def warning(self, p: Parameter, value: float) -> Notice:
        """Return the warning for a finite bound."""
        entry = catalogue.NEAR_BOUND if self.is_near else catalogue.FLAT_TO_BOUND
        if math.isclose(value, self.bound, rel_tol=_SAME):
            entry = catalogue.AT_BOUND
        return entry(name=quote(p.name), value=value, bound=self.bound)


def edges_reached(engine: Engine, theta: Floats) -> dict[int, Edge]:
    """Return each parameter's edge, if it has one, by trying values on the way there."""
    here = engine.at(theta)
    edges = {i: _edge(engine, theta, i, here) for i in engine.data.free}
    return {i: edge for i, edge in edges.items() if edge is not None}


def _edge(engine: Engine, theta: Floats, i: int, here: float) -> Edge | None:
    p, value = engine.data.parameters[i], float(theta[i])

    def change(x: float) -> float:
        trial = theta.copy()
        trial[i] = min(max(x, p.lower), p.upper)
        return abs(engine.at(trial) - here)

    def is_flat(*values: float) -> bool:
        return all(change(x) < _NO_CHANGE for x in values)

    def is_near(bound: float) -> bool:
        # Zero has no size, so a value is also near it if far larger ones change nothing.
        return Edge.of(p, value, bound).is_near or (
            bound == 0 and p.lower < value / _NEAR < p.upper and is_flat(value / _NEAR)
        )

    def is_flat_towards(edge: float) -> bool:
        if math.isinf(edge):
            # A value that fell nearly to zero is still small when it is multiplied.
            far = math.copysign(max(abs(value), abs(p.start)) * _FAR, edge)
            return value * edge > 0 and is_flat(value * 10, value * _FAR, far)
        if value == edge or not is_flat(value + (value - edge) / 2):
            return value == edge
        # An sd that is lost in rounding makes the likelihood zero just before its bound.
        nearer = (change(edge + (value - edge) / factor) for factor in (2, _FAR))
        return all(found < _NO_CHANGE or (found == math.inf and is_near(edge)) for found in nearer)

    edges = [edge for edge in (p.lower, p.upper) if is_flat_towards(edge)]
    if not edges or is_flat(p.start / _FAR, p.start, p.start * _FAR, value * _FAR, _FAR):
        return None  # A parameter that changes nothing anywhere is at no edge.
    # From far out on a plateau, both ways look flat.
    bound = value if value in edges else edges[-1] if value > p.start else edges[0]
    return Edge(bound, math.isfinite(bound) and is_near(bound))


def edges_by_information(
    problem: Problem, space: Coordinates, theta: Floats, information: Floats
) -> dict[int, Edge]:
    """Return the same where evaluations cost too much, from the diagonal of the `information`."""
    edges = {}
    for i, place, known in zip(problem.free, space.of(theta), information.diagonal(), strict=True):
        p = problem.parameters[i]
        if theta[i] in (p.lower, p.upper):
            edges[i] = Edge(theta[i], is_near=True)
        elif abs(place) > _FAR_OFF and abs(known) < _LEVEL:
            edges[i] = Edge.of(p, theta[i], p.lower if place < 0 else p.upper)
    if (population := problem.population) is not None:
        sds = population.sds(theta[population.places])
        correlations = population.places[:, len(population.own) + len(population.random) :]
        for places, pair in zip(correlations.T, population.pairs, strict=True):
            undefined = np.setdiff1d(places, places[sds[:, pair].all(axis=1)])
            edges |= {int(i): Edge(np.nan, is_near=False) for i in undefined if i in problem.free}
    return edges
