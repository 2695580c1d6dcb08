"""Standard errors from the observed information: minus the Hessian of the log-likelihood.

It is measured by differences along axes one standard error long, with several sets of random
numbers. Their spread tells a direction that is flat from one that is only measured noisily.

A difference that leaves a narrow, curved ridge overstates the curvature. A ridge on which a ratio
or a product is constant is straight in logarithms, and one with a constant sum or ratio is straight
in the parameters themselves. Both scales are tried.

A population's information is instead the sum of its series' own (`optimize.quadratic`), and that of
a long series comes from its rows' scores (`long_series.scores`). `spread_of` serves all three.
"""

from dataclasses import dataclass

import numpy as np

from psml_core.arrays import Floats
from psml_core.engines.base import Engine
from psml_core.inference.coordinates import Coordinates
from psml_core.inference.optimize.curvature import (
    axes_of,
    axis_bends,
    bends,
    clearance,
    measure_axes,
    slopes,
)
from psml_core.inference.optimize.objective import Objective
from psml_core.kernels.noise import Seed
from psml_core.problem.problem import Problem

# Differences, in standard errors: the rougher the surface, the wider.
SMOOTH_REACH, KINKED_REACH, JUMPY_REACH = 0.02, 0.5, 1.0
# The narrow differences are tried at these multiples, until the information is known to this.
_WIDENINGS, _SETTLED = (1, 5, 25), 0.01
# A log is no use for a parameter whose standard error is a larger share of it than this.
_NEAR_ZERO = 0.7
_WIDEST = 50.0
# Beside the 1 of a well measured axis, a curvature this small is none.
_FLAT = 1e-3
# A quantity that owes more than this share of its movement to flat directions is not identified.
_FLAT_SHARE = 0.1
# Along a unit axis, twice as wide a difference may find this much more curvature.
_QUADRATIC = 0.75


class Reparametrized(Objective):
    """The log-likelihood around `theta`, which is at the origin.

    To first order its coordinates are the optimiser's. Each parameter is exponential in its own, at
    the rate in `growth`, or linear where that is 0.
    """

    def __init__(self, engine: Engine, space: Coordinates, theta: Floats, growth: Floats) -> None:
        self._slope, self._growth = _natural_slopes(space, theta), growth
        bounds = np.array([space.lowest_value, space.highest_value])
        edges = (bounds - theta[space.places]) / self._slope
        curved = np.log1p(np.maximum(growth * edges, -1)) / growth
        lower, upper = np.nan_to_num(np.where(growth == 0, edges, curved)).clip(-_WIDEST, _WIDEST)
        super().__init__(engine, space._replace(lower=lower, upper=upper), theta)

    def __call__(self, point: Floats) -> float:
        return float(self.many(point[None])[0])

    def many(self, points: Floats) -> Floats:
        thetas, growth = np.tile(self.theta, (len(points), 1)), self._growth
        moves = np.where(growth == 0, points, np.expm1(growth * points) / growth)
        thetas[:, self.space.places] += self._slope * moves
        return self.engine.logliks(thetas)


def _natural_slopes(space: Coordinates, theta: Floats) -> Floats:
    values = theta[space.places]
    return np.where(space.logarithmic, values, np.hypot(values, space.unit))


def straightest_surface(
    engine: Engine, space: Coordinates, theta: Floats, axes: Floats
) -> Reparametrized:
    """Return the surface that falls less along the axes. A near tie goes to logarithms."""
    growth = _natural_slopes(space, theta) / theta[space.places]
    has_log = space.logarithmic | (np.abs(growth) * np.linalg.norm(axes, axis=1) < _NEAR_ZERO)
    surfaces = [
        Reparametrized(engine, space, theta, np.where(has_log & is_log, growth, 0))
        for is_log in (True, False)
    ]
    origin = np.zeros(len(axes))
    logs, linear = (axis_bends(surface, origin, axes, 1.0) for surface in surfaces)
    return surfaces[bool(np.log(np.maximum(linear, 0.1) / np.maximum(logs, 0.1)).sum() < -0.3)]


def ridge_errors(engine: Engine, space: Coordinates, theta: Floats, curvature: Floats) -> Floats:
    """Return rough standard errors in coordinates, measured where a ridge is straightest."""
    axes = axes_of(space, space.of(theta), curvature)
    surface = straightest_surface(engine, space, theta, axes)
    axes = measure_axes(surface, np.zeros(len(axes)), axes, KINKED_REACH)
    return np.asarray(np.linalg.norm(axes, axis=1))


def observed_information(
    engine: Engine, space: Coordinates, theta: Floats, axes: Floats, seeds: list[Seed]
) -> tuple[Floats, list[Floats], bool]:
    """Return better axes, the information along them for each seed, and whether it is quadratic."""
    if not axes.size:
        return axes, [], True
    traits, origin = engine.traits, np.zeros(len(axes))
    reach = KINKED_REACH if traits.has_kinks else SMOOTH_REACH
    reach = reach if traits.is_smooth else JUMPY_REACH
    surface = straightest_surface(engine, space, theta, axes)
    if traits.is_exact:
        axes, measured = _past_rounding(surface, axes, reach)
    else:
        axes, measured = measure_axes(surface, origin, axes, reach), []
        for seed in seeds:
            engine.reseed(seed)
            if found := measure_information(surface, axes, reach):
                measured.append(found)
    excess = [wider - information.diagonal() for information, wider in measured]
    if measured and engine.data.moves_events:  # The likelihood jumps where an event passes a row.
        wide = axis_bends(surface, origin, axes, JUMPY_REACH)
        excess = [np.maximum(own, wide - 1) for own in excess]
    is_quadratic = not excess or bool(np.min(excess, axis=0).max() < _QUADRATIC)
    return axes, [information for information, _ in measured], is_quadratic


def _past_rounding(
    surface: Reparametrized, axes: Floats, reach: float
) -> tuple[Floats, list[tuple[Floats, Floats]]]:
    """Return axes and two measures of the information, which differ by its numerical error.

    Narrow differences take rounding errors for curvature. So they are widened until differences of
    twice their width agree with them.
    """
    tries = []
    for width in _WIDENINGS if reach == SMOOTH_REACH else (1,):
        own = measure_axes(surface, np.zeros(len(axes)), axes, reach * width)
        if (found := measure_information(surface, own, reach, width)) is None:
            continue
        other = (
            measure_information(surface, own, reach, 2 * width) if reach == SMOOTH_REACH else None
        )
        error = np.diag((other or found)[0].diagonal() - found[0].diagonal()) / 2
        tries.append(
            (np.abs(error).max(), own, [(found[0] + x, found[1]) for x in (error, -error)])
        )
        if tries[-1][0] < _SETTLED:
            break
    return min(tries, key=lambda one: one[0])[1:] if tries else (axes, [])


def measure_information(
    surface: Reparametrized, axes: Floats, reach: float, widening: float = 1
) -> tuple[Floats, Floats] | None:
    """Return the information along the axes, and its diagonal from differences twice as wide.

    None if the likelihood is zero right beside the origin.
    """
    point, is_smooth, reach = np.zeros(len(axes)), reach == SMOOTH_REACH, reach * widening
    if is_smooth:
        # On a curved ridge, even the slope that an optimiser leaves behind passes for curvature.
        offset = slopes(surface, point, axes, reach / 10)
        if np.abs(offset).max() < min(0.1, clearance(surface, point, axes).min() / len(offset)):
            point = axes @ offset
    for shrink in (1, 4, 16):
        if np.isfinite(found := bends(surface, point, axes, reach / shrink)).all():
            half = bends(surface, point, axes, reach / shrink / 2) if is_smooth else found
            if is_smooth and np.isfinite(half).all():  # Richardson's extrapolation.
                return (4 * half - found) / 3, found.diagonal()
            return found, axis_bends(surface, point, axes, 2 * reach / shrink)
    return None


def gradients(problem: Problem, space: Coordinates, theta: Floats) -> Floats:
    """Return the slopes of `uncertain_names` by the coordinates, or NaN where one is not finite."""
    point, columns = space.of(theta), []
    for move in np.eye(len(point)) * 1e-6:
        sides = space.clipped(np.array([point + move, point - move]))
        found = [problem.estimates(space.moved(theta, side)) for side in sides]
        high, low = np.array([[e[n] for n in problem.uncertain_names] for e in found], dtype=float)
        columns.append((high - low) / (sides[0] - sides[1]).sum())
    return np.column_stack(columns)


@dataclass(frozen=True)
class Spread:
    """NaN for a quantity with no standard error. `roughness` is each error's relative error."""

    errors: Floats
    correlations: Floats
    roughness: Floats


def spread_of(responses: Floats, measured: Floats) -> Spread:
    """Return the quantities' errors.

    `responses` has the shape (quantities, axes), and `measured` has the information from each set.
    """
    values, vectors = np.linalg.eigh(measured.mean(axis=0))
    noise = _error_of_mean(np.einsum("ia,rij,ja->ra", vectors, measured, vectors))
    flat = values < np.maximum(_FLAT, 2 * noise)
    # Unit rows keep the squares of huge and tiny quantities finite.
    sizes = np.abs(responses).max(axis=1, initial=0)
    loads = responses / sizes[:, None] @ vectors
    unknown = np.linalg.norm(loads[:, flat], axis=1) > _FLAT_SHARE * np.linalg.norm(loads, axis=1)
    whitened = loads[:, ~flat] / np.sqrt(values[~flat])
    lengths = np.where(unknown | ~(sizes > 0), np.nan, np.linalg.norm(whitened, axis=1))
    directions = whitened / lengths[:, None]
    # To first order, a variance gᵀH⁻¹g changes by -gᵀH⁻¹ dH H⁻¹g.
    pulls = directions / np.sqrt(values[~flat]) @ vectors[:, ~flat].T
    roughness = _error_of_mean(np.einsum("qi,rij,qj->rq", pulls, measured, pulls)) / 2
    known = np.where(np.isnan(lengths), np.nan, 1)
    correlations = np.clip(directions @ directions.T, -1, 1) * np.outer(known, known)
    np.fill_diagonal(correlations, known)
    return Spread(sizes * lengths, correlations, roughness)


def _error_of_mean(rows: Floats) -> Floats:
    return np.asarray(rows.std(axis=0, ddof=1) / np.sqrt(len(rows)))
