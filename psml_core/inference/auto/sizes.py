"""Searches over orders of magnitude, which make a fit independent of its units.

Where a rate is far too high the rows look independent, and the likelihood is flat along the line
that keeps their spread. A local optimiser cannot leave that plateau.
"""

from collections.abc import Callable, Iterator
from itertools import product

import numpy as np

from psml_core.arrays import Floats
from psml_core.codegen.expr import evaluate
from psml_core.expressions.parser import TIME
from psml_core.likelihood.base import Likelihood
from psml_core.problem.degeneracy import scattered_points
from psml_core.problem.problem import Problem

# A noise that is far too large gains log 10 for each value of its column.
_MOST_DECADES, _GAIN_PER_VALUE = 40, 0.25
# A plateau is followed in this many strides, until the log-likelihood has fallen or risen by these.
_STRIDES, _STRIDE = 20, 2.5
_FALL, _RISE = 3.0, 0.5


def right_sizes(likelihood: Likelihood, theta: Floats) -> Floats:
    """Move by factors of ten while that helps much, and always the parameter that helps most.

    A search in all at once would let a rate make up for a noise that is far too large.
    """
    problem, value = likelihood.data, likelihood.at(theta)
    for _ in range(_MOST_DECADES):
        trials = []
        for i, factor in product(problem.free, (0.1, 10)):
            trials.append(theta.copy())
            p = problem.parameters[i]
            trials[-1][i] *= factor if p.lower < theta[i] * factor < p.upper else 1
        values = [likelihood.at(trial) for trial in trials]
        if not max(values) > value + _GAIN_PER_VALUE * problem.scored.sum():
            break
        theta, value = trials[int(np.argmax(values))], max(values)
    return theta


def off_plateau(
    likelihood: Likelihood, theta: Floats, is_false: Callable[[Floats], bool]
) -> Floats | None:
    """A clearly better point along one parameter, or along a change of the model's speed."""
    problem, here = likelihood.data, likelihood.at(theta)
    lower, upper = np.array([(p.lower, p.upper) for p in problem.parameters]).T
    best, highest = None, here + _RISE
    lines = [*np.eye(len(theta))[problem.free], *_speed_exponents(problem, theta)]
    for exponents, side in product(lines, (-1, 1)):
        for stride in range(1, _STRIDES + 1):
            trial = theta * _STRIDE ** (side * stride * exponents)
            if (trial < lower).any() or (trial > upper).any():
                break
            if (value := likelihood.at(trial)) > highest and not is_false(trial):
                best, highest = trial, value
            if value < here - _FALL:
                break
    return best


def _speed_exponents(problem: Problem, theta: Floats) -> Iterator[Floats]:
    """Powers of c by which the parameters make all states, or one, run c times as fast."""
    model, points, size = problem.model, scattered_points(problem), len(problem.model.states)
    formulas = model.drift + [model.covariance[i][i] for i in range(size)]

    def at(values: Floats) -> Floats:
        found = evaluate(formulas, points | problem.named(values))
        return np.array([np.broadcast_to(x, len(points[TIME])) for x in found])

    values, nudges = at(theta), 1 + 1e-6 * np.eye(len(theta))[problem.free]
    slopes = np.stack([(at(theta * nudge) - values) / 1e-6 for nudge in nudges], axis=2)
    sizes = np.abs(values) + np.abs(slopes).sum(axis=2)
    usable = np.isfinite(sizes) & (sizes > 0)
    for faster in np.vstack([np.ones(size), np.eye(size)[: size * (size > 1)]]):
        wanted = (np.tile(faster, 2)[:, None] * values)[usable] / sizes[usable]
        exponents = np.zeros(len(theta))
        exponents[problem.free] = np.linalg.lstsq(slopes[usable] / sizes[usable, None], wanted)[0]
        if np.count_nonzero(exponents := np.round(2 * exponents) / 2) > 1:
            yield exponents
