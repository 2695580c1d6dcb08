"""Find the states whose variance vanishes in proportion to them, from the formulas' values."""

from dataclasses import replace

import numpy as np

from psml_core.arrays import Floats
from psml_core.codegen.expr import evaluate, symbols
from psml_core.codegen.matrix import nonzero
from psml_core.model.model import Model
from psml_core.problem.degeneracy import scattered_points
from psml_core.problem.problem import Problem


def with_square_roots(problem: Problem, may_declare: bool) -> Model:
    """With `may_declare`, they need not be listed as nonnegative: they cannot be negative."""
    if (model := problem.model).jumps or model.is_map:
        return model
    candidates = [s for s in model.noisy if may_declare or s in model.nonnegative]
    places = [i for i in map(model.places.__getitem__, candidates) if _may_be_square_root(model, i)]
    if places:
        points, starts = (
            scattered_points(problem),
            problem.initial.states(problem.named(problem.start)),
        )
        points |= {state: np.abs(points[state]) for state in model.states}
        places = [
            i for i in places if not starts[:, i].min() < 0 and _is_square_root(problem, i, points)
        ]
    found = frozenset(model.states[i] for i in places)
    is_cir = len(model.states) == len(found) == 1 and _is_cir(problem)
    return replace(model, nonnegative=model.nonnegative | found, square_root=found, is_cir=is_cir)


def _is_cir(problem: Problem) -> bool:
    model, points = problem.model, scattered_points(problem)
    is_steady = symbols(model.formulas).isdisjoint(problem.timed_names)
    slopes = _variance_per_unit(model, 0, points, 1e-60), _variance_per_unit(model, 0, points, 1e9)
    return is_steady and model.has_linear_drift and np.allclose(*slopes, rtol=1e-9, atol=0)


def _variance_per_unit(model: Model, i: int, points: dict[str, Floats], x: float) -> Floats:
    return np.asarray(evaluate([model.covariance[i][i]], points | {model.states[i]: x})[0] / x)


def _may_be_square_root(model: Model, i: int) -> bool:
    if model.reactions and set(nonzero(model.covariance[i])) - {i}:
        return False  # Keeping one state above zero would break what the reactions conserve.
    return model.states[i] in symbols([model.covariance[i][i]])


def _is_square_root(problem: Problem, i: int, points: dict[str, Floats]) -> bool:
    model, state = problem.model, problem.model.states[i]
    if any(
        o.state == i and (o.increment or (column < 0).any())
        for o, column in zip(problem.observations, problem.values.T, strict=True)
    ):
        return False
    near, nearer = (_variance_per_unit(model, i, points, x) for x in (1e-60, 1e-80))
    [inflow] = evaluate([model.drift[i]], points | {state: 0.0})
    return bool(np.all(inflow >= 0) and np.any(near > 0) and np.allclose(near, nearer, 1e-6, 0))
