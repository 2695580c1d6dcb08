"""Nelder-Mead within a box (Gao & Han 2012), for a surface that jumps. It restarts at its answer.

A small likelihood costs less to evaluate than one iteration of SciPy's Nelder-Mead, so the
bookkeeping is compiled: `_tell` takes the value at `trial`, and puts the next point there.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from psml_core.arrays import Floats, Integers
from psml_core.codegen.call import bound, compiled
from psml_core.inference.optimize.objective import Optimum

_FILL, _REFLECT, _EXPAND, _CONTRACT = range(4)
_SMALLEST_SIMPLEX = 1e-9
_RESTARTS = 12
# A restart that gains less than this many tolerances confirms the answer.
_CONFIRMED = 10


class _Simplex(NamedTuple):
    vertices: Floats
    values: Floats
    centroid: Floats
    trial: Floats
    lower: Floats
    upper: Floats
    # The phase, and the vertex that is being filled in or replaced.
    state: Integers


def nelder_mead(
    function: Callable[[Floats], float],
    start: Floats,
    box: tuple[Floats, Floats],
    tolerance: float,
    max_evaluations: int,
    width: float = 0.5,
) -> Optimum:
    """Maximise, until the values at the vertices are within `tolerance` of each other."""
    size, (lower, upper) = len(start), box
    vertices, values, trial = np.empty((size + 1, size)), np.empty(size + 1), np.empty(size)
    simplex = _Simplex(vertices, values, np.empty(size), trial, lower, upper, np.zeros(2, np.int64))
    tell = bound(_tell, simplex, 0.0, 0.0)
    point, value, left = start, function(start), max_evaluations - 1
    for restart in range(_RESTARTS):
        # Alternate sides, so that a restart does not retrace the run before it.
        wanted = point + (-width if restart % 2 else width)
        roomier = np.where(upper - point > point - lower, point + width, point - width)
        corner = np.where((lower <= wanted) & (wanted <= upper), wanted, roomier).clip(lower, upper)
        vertices[:] = trial[:] = point
        np.fill_diagonal(vertices[1:], corner)
        values[:], simplex.state[:] = -np.inf, (_FILL, 0)
        going = tell(simplex, value, tolerance)
        while going and left > 0:
            going, left = tell(simplex, function(trial), tolerance), left - 1
        best, before = int(np.argmax(values)), value
        point, value = vertices[best].copy(), float(values[best])
        if going or value == -np.inf:
            break
        if restart and value - before < _CONFIRMED * tolerance:
            return Optimum(point, value, True)
    return Optimum(point, value, False)


@compiled
def _tell(simplex: _Simplex, value: float, tolerance: float) -> bool:
    """Returns False once the simplex has converged."""
    vertices, values, centroid, trial, _, _, state = simplex
    size, phase, vertex = len(trial), state[0], state[1]
    # Gao and Han's coefficients, which keep the method moving in many dimensions.
    dimension = max(size, 2)
    best, others_worst = -np.inf, np.inf
    for v in range(size + 1):
        best = max(best, values[v])
        if v != vertex:
            others_worst = min(others_worst, values[v])

    improved = phase == _FILL or value > values[vertex]
    if improved:
        values[vertex] = value
        for i in range(size):
            vertices[vertex, i] = trial[i]

    if phase == _REFLECT and value > best:
        return _aim(simplex, _EXPAND, 1 + 2 / dimension)
    if phase == _REFLECT and value <= others_worst:
        return _aim(simplex, _CONTRACT, 0.75 - 0.5 / dimension)
    if phase == _CONTRACT and not improved:
        _shrink(simplex, 1 - 1 / dimension)
        phase, vertex = _FILL, 0
    if phase == _FILL and vertex < size:
        state[0], state[1] = _FILL, vertex + 1
        return _aim(simplex, _FILL, 1.0)

    worst, best, extent = 0, -np.inf, 0.0
    for v in range(size + 1):
        best = max(best, values[v])
        if values[v] < values[worst]:
            worst = v
    for i in range(size):
        centroid[i] = 0.0
        for v in range(size + 1):
            extent = max(extent, abs(vertices[v, i] - vertices[0, i]))
            if v != worst:
                centroid[i] += vertices[v, i] / size
    state[1] = worst
    # On a long series rounding alone can exceed the tolerance.
    if best == -np.inf or best - values[worst] < tolerance + 1e-13 * abs(best):
        return False
    return extent > _SMALLEST_SIMPLEX and _aim(simplex, _REFLECT, -1.0)


@compiled
def _aim(simplex: _Simplex, phase: int, reach: float) -> bool:
    """Try the point `reach` times as far from the centroid as the current vertex."""
    simplex.state[0] = phase
    for i in range(len(simplex.trial)):
        x = simplex.vertices[simplex.state[1], i]
        if phase != _FILL:
            x = simplex.centroid[i] + reach * (x - simplex.centroid[i])
        simplex.trial[i] = min(max(x, simplex.lower[i]), simplex.upper[i])
    return True


@compiled
def _shrink(simplex: _Simplex, factor: float) -> None:
    """Make the best vertex the first, and draw the others towards it."""
    vertices, values, best = simplex.vertices, simplex.values, 0
    for v in range(len(values)):
        if values[v] > values[best]:
            best = v
    values[0] = values[best]
    for i in range(vertices.shape[1]):
        vertices[0, i], vertices[best, i] = vertices[best, i], vertices[0, i]
    for v in range(1, len(values)):
        values[v] = -np.inf
        for i in range(vertices.shape[1]):
            vertices[v, i] = vertices[0, i] + factor * (vertices[v, i] - vertices[0, i])
