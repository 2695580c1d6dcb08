"""The last step of a gap, which is the same for every sampler.

The columns are met one after another. An exact one fixes its direction of the noise, and weighs by
the Euler density. A rounded one weighs by the mass of its cell, and draws inside it. Noisy ones
steer what is left of the noise by their Gaussian stand-in, and weigh by their true density.
"""

import math

from psml_core.codegen.expr import ZERO, Expr, sqrt, where
from psml_core.codegen.matrix import Matrix, Vector, add, cholesky, diagonal, dot, gram, plus, times
from psml_core.likelihood.conditioning import conditioned, exposure
from psml_core.likelihood.equations import Column, Equations
from psml_core.likelihood.truncated import truncated_normal
from psml_core.model.measurement import LOG_ROOT_TWO_PI

# A miss this small beside a column's usual change counts as none.
_NOISE_FLOOR = 1e-6
_SMALLEST_ERROR = 1e-11


def land(
    equations: Equations, mean: Vector, loading: Matrix, normals: Vector, baselines: Vector
) -> tuple[Vector, Expr, Vector]:
    """Take a step whose law before the observation is mean + loading ε.

    Returns the state, and its weight as a logarithm and further factors.
    """
    columns = equations.columns
    targets = [
        equations.target(column, baseline, mean, [ZERO] * equations.size)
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
        if column.observation.error == "exact":
            exponent, factor = _exact(column, residual, reciprocal)
            log_weight += where(column.present, exponent, 0)
            factors.append(where(column.present, factor, 1))
        elif column.observation.error == "rounded":
            log_mass, point = _rounded(equations, column, residual, reciprocal, spare[c])
            log_weight += where(column.present, log_mass, 0)
        whitened.append(point)

    noise = conditioned(normals, response, root, diagonal([sqrt(v) for v in variances]), whitened)
    state = plus(mean, times(loading, noise))
    if (direct := sum(column.observation.direct for column in columns)) < len(columns):
        # The Euler density over the proposal's, in the directions that direct columns left free.
        free_normals = dot(normals, normals) - dot(spare[:direct], spare[:direct])
        free_noise = dot(noise, noise) - dot(whitened[:direct], whitened[:direct])
        log_weight += 0.5 * (free_normals - free_noise)
    for c, (column, target) in enumerate(zip(columns, targets, strict=True)):
        observation, reciprocal = column.observation, root.reciprocals[c]
        if observation.state is None:
            factors.append(where(reciprocal > 0, sqrt(target.variance) * reciprocal, 1))
            expected = equations.level(column, state) - baselines[c]
            spread = equations.spread(column, state)
            density = observation.noise.log_density(column.value, expected, spread)
            # An error this small is lost in rounding, which an optimiser would turn to its gain.
            terms = [column.value, target.residual, baselines[c], *response[c]]
            density = where(
                target.variance < _SMALLEST_ERROR**2 * dot(terms, terms), -math.inf, density
            )
            log_weight += where(column.present, density, 0)
        elif observation.error == "exact":
            seen = column.value + baselines[c]
            state[observation.state] = where(column.present, seen, state[observation.state])
    return state, log_weight, factors


def _exact(column: Column, residual: Expr, reciprocal: Expr) -> tuple[Expr, Expr]:
    """The density, as exp(a) b."""
    # A state that has lost its noise (after extinction, say) has a point mass, which outweighs any
    # density. But while the column has changes to come, favouring it would leave no path alive.
    floor, point = _NOISE_FLOOR * column.usual_change, residual * reciprocal
    stuck = where(abs(residual) < floor, 0, -math.inf)
    height = 1 / where(column.settled > 0, floor, column.usual_change)
    exponent = where(reciprocal > 0, -0.5 * point * point, stuck) - LOG_ROOT_TWO_PI
    return exponent, where(reciprocal > 0, reciprocal, height)


def _rounded(
    equations: Equations, column: Column, residual: Expr, reciprocal: Expr, normal: Expr
) -> tuple[Expr, Expr]:
    observation = column.observation
    half = observation.resolution / 2
    low, high = residual - half, residual + half
    if observation.of.value in equations.model.nonnegative and not observation.increment:
        # A path that overshot zero is seen as zero.
        low = where(abs(column.value) < half, -1e50 * half, low)
    log_mass, point = truncated_normal(low * reciprocal, high * reciprocal, normal)
    stuck = where(low < 0, where(high > 0, 0, -math.inf), -math.inf)
    return where(reciprocal > 0, log_mass, stuck), where(reciprocal > 0, point, 0)
