"""The last step of a gap, which is the same for every sampler.

The columns are met one after another. A direct one fixes its direction of the noise. Noisy ones
steer what is left of it by their Gaussian stand-in, and weigh by their true density.
"""

import math
from dataclasses import replace

from psml_core.codegen.expr import ZERO, Expr, log, sqrt, where
from psml_core.codegen.matrix import (
    Matrix,
    Vector,
    add,
    cholesky,
    diagonal,
    dot,
    gram,
    plus,
    product,
    times,
)
from psml_core.kernels.conditioning import conditioned, exposure
from psml_core.kernels.equations import Column, Equations
from psml_core.kernels.steps.base import Step
from psml_core.model.measurement.base import DirectError, NoisyError

_SMALLEST_ERROR = 1e-11


def last_step(
    equations: Equations,
    columns: list[Column],
    mean: Vector,
    loading: Matrix,
    normals: Vector,
    baselines: Vector,
) -> tuple[Vector, Expr, Vector]:
    """Take a step whose law before these `columns` are seen is mean + loading ε.

    Returns the state, and its weight as a logarithm and further factors.
    """
    targets = [
        equations.target(column, baseline, mean, [ZERO] * equations.size, is_last=True)
        for column, baseline in zip(columns, baselines, strict=True)
    ]
    variances = [
        ZERO if column.observation.direct else target.variance
        for column, target in zip(columns, targets, strict=True)
    ]
    response = exposure(targets, loading)
    root = cholesky(add(gram(response), diagonal(variances)))
    # The part of z that a direct column overwrites is free to place the state in its cell.
    spare = root.solve(times(response, normals))

    log_weight = ZERO
    whitened: Vector = []
    factors: Vector = []
    for c, (column, target) in enumerate(zip(columns, targets, strict=True)):
        residual = target.residual - dot(root.rows[c][:c], whitened)
        reciprocal = root.reciprocals[c]
        point = residual * reciprocal
        if isinstance(error := column.observation.error, DirectError):
            exponent, more, point = error.condition(column, residual, reciprocal, spare[c])
            log_weight += where(column.present, exponent, 0)
            factors += [where(column.present, factor, 1) for factor in more]
        whitened.append(point)

    noise = conditioned(normals, response, root, diagonal([sqrt(v) for v in variances]), whitened)
    state = plus(mean, times(loading, noise))
    if (direct := sum(column.observation.direct for column in columns)) < len(columns):
        # The step's density over the proposal's, in the directions that direct columns left free.
        free_normals = dot(normals, normals) - dot(spare[:direct], spare[:direct])
        free_noise = dot(noise, noise) - dot(whitened[:direct], whitened[:direct])
        log_weight += 0.5 * (free_normals - free_noise)
    for c, (column, target) in enumerate(zip(columns, targets, strict=True)):
        observation, reciprocal = column.observation, root.reciprocals[c]
        if isinstance(observation.error, NoisyError):
            factors.append(where(reciprocal > 0, sqrt(target.variance) * reciprocal, 1))
            density = equations.log_probability(column, state, baselines[c])
            # An error this small is lost in rounding, which an optimiser would turn to its gain.
            terms = [column.value, target.residual, baselines[c], *response[c]]
            density = where(
                target.variance < _SMALLEST_ERROR**2 * dot(terms, terms), -math.inf, density
            )
            log_weight += where(column.present, density, 0)
        elif observation.error.is_exact and observation.state is not None:
            seen = column.value + baselines[c]
            state[observation.state] = where(column.is_measured, seen, state[observation.state])
    return state, log_weight, factors


def onto_exact(step: Step, normals: Vector, baselines: Vector) -> tuple[Vector, Expr]:
    """Return the end of any Gaussian step, and its log weight. A gap's last meets exact values."""
    equations = step.equations
    exact = [
        replace(column, present=equations.ends_at(column), side=ZERO)
        for column in equations.columns
        if column.observation.error.is_exact
    ]
    end, log_weight, factors = last_step(
        equations, exact, *step.onto_row, normals, baselines[: len(exact)]
    )
    log_weight += log(product(factors))
    if not (step.scheme.tabulation and equations.model.square_root):
        return end, log_weight
    # A square-root state's own law is not the normal one by which it meets a row.
    is_last = where(equations.length > 0, equations.remaining, 2) < 1 + 1e-9
    pairs = zip(end, step.end(normals), strict=True)
    log_weight += step.log_ratio(end)
    return [where(is_last, x, free) for x, free in pairs], where(is_last, log_weight, 0)
