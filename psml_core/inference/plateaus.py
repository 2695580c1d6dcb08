"""Searches over orders of magnitude, which make a fit independent of its units.

Where a rate is far too high the rows look independent, and the likelihood is flat along the line
that keeps their spread. A local optimiser cannot leave that plateau.
"""

from collections.abc import Iterator
from functools import partial

import numpy as np

from psml_core.arrays import Floats
from psml_core.codegen.expr import evaluate
from psml_core.engines.base import Engine
from psml_core.expressions.parser import TIME
from psml_core.kernels.layout.cuts import is_too_fast
from psml_core.problem.degeneracy import scattered_points
from psml_core.problem.problem import Problem

# A noise that is far too large gains log 10 for each value of its column.
_MOST_DECADES, _GAIN_PER_VALUE = 40, 0.25
# A plateau is followed in this many strides, until the log-likelihood has fallen or risen by these.
_STRIDES, _STRIDE = 20, 2.5
_FALL, _RISE = 3.0, 0.5


def right_sizes(engine: Engine, theta: Floats) -> Floats:
    """Move by factors of ten while that helps much, and always the parameter that helps most.

    A climb in all at once would let a rate make up for a noise that is far too large.
    """
    if engine.data.has_many_parameters:  # One at a time, they would take too many moves.
        return theta
    problem, value = engine.data, engine.at(theta)
    lower, upper = np.array([(p.lower, p.upper) for p in problem.parameters]).T
    factors = 10.0 ** np.kron(np.eye(len(theta))[problem.free], [[-1], [1]])
    for _ in range(_MOST_DECADES):
        trials = np.where(
            (lower < theta * factors) & (theta * factors < upper), theta * factors, theta
        )
        values = engine.logliks(trials)
        if not values.max() > value + _GAIN_PER_VALUE * problem.scored.sum():
            break
        theta, value = trials[values.argmax()], values.max()
    return theta


def off_plateau(engine: Engine, theta: Floats) -> Floats | None:
    """Return a clearly better point along one parameter, or along a change of the model's speed."""
    if engine.data.has_many_parameters:
        return None
    problem, here = engine.data, engine.at(theta)
    lower, upper = np.array([(p.lower, p.upper) for p in problem.parameters]).T
    lines = np.array([*np.eye(len(theta))[problem.free], *_speed_exponents(problem, theta)])
    lines, found = np.vstack([lines, -lines]), []
    for stride in range(1, _STRIDES + 1):
        trials = theta * _STRIDE ** (stride * lines)
        is_inside = ((lower <= trials) & (trials <= upper)).all(axis=1)
        if not is_inside.any():
            break
        values = engine.logliks(trials := trials[is_inside])
        found += [
            (value, trial)
            for value, trial in zip(values, trials, strict=True)
            if value > here + _RISE
        ]
        lines = lines[is_inside][~(values < here - _FALL)]
    ranked = (trial for _, trial in sorted(found, key=lambda pair: -pair[0]))
    is_false = partial(is_too_fast, engine.workspace, engine.sampling)
    return next((x for x in ranked if not (engine.traits.needs_grid and is_false(x))), None)


def _speed_exponents(problem: Problem, theta: Floats) -> Iterator[Floats]:
    """Yield the powers of c by which the parameters make one state, or all, go c times as fast."""
    model, points, size = problem.model, scattered_points(problem), len(problem.model.states)
    formulas = model.drift + [model.covariance[i][i] for i in range(size)]

    def at(values: Floats) -> Floats:
        found = evaluate(formulas, points | problem.named(values))
        return np.array([np.broadcast_to(x, len(points[TIME])) for x in found])

    values, nudges = at(theta), 1 + 1e-6 * np.eye(len(theta))[problem.free]
    slopes = np.stack([(at(theta * nudge) - values) / 1e-6 for nudge in nudges], axis=2)
    sizes = np.abs(values) + np.abs(slopes).sum(axis=2)
    usable = np.isfinite(sizes) & (sizes > 0)
    for faster in np.vstack(
        [np.ones(size), np.eye(size)[: size * (size > 1 and not problem.has_many_states)]]
    ):
        wanted = (np.tile(faster, 2)[:, None] * values)[usable] / sizes[usable]
        exponents = np.zeros(len(theta))
        exponents[problem.free] = np.linalg.lstsq(slopes[usable] / sizes[usable, None], wanted)[0]
        if np.count_nonzero(exponents := np.round(2 * exponents) / 2) > 1:
            yield exponents
