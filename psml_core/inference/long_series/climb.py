"""Newton's method on a particle filter's scores, one for each row.

The outer products of the scores stand in for the Hessian (BHHH: Berndt, Hall, Hall & Hausman 1974),
so an iteration's cost is linear in the parameters. Values are too noisy to judge a step by, so
every step is taken, and the answer is the mean of the later ones (Polyak & Juditsky 1992).
"""

import math
from dataclasses import dataclass, replace
from itertools import count

import numpy as np

from psml_core.arrays import Floats
from psml_core.codegen.routine import LANES
from psml_core.engines.choose import engine_of
from psml_core.engines.particles.neighbours import Neighbours
from psml_core.inference.coordinates import Coordinates, make_coordinates
from psml_core.inference.long_series.effort import FEWEST_SCORING_PATHS, refit_work, spare_work
from psml_core.inference.long_series.scores import (
    FLATTEST,
    LONGEST_MOVE,
    SeparateFilters,
    SharedAncestry,
    Slope,
)
from psml_core.inference.optimize.newton import bounded_step
from psml_core.inference.optimize.objective import Cost
from psml_core.inference.optimize.quadratic import by_scoring
from psml_core.inference.surrogate import surrogate
from psml_core.kernels.noise import Seed, child
from psml_core.kernels.workspace import Sampling, Workspace

# Shared ancestry serves if two passes' scores have this much in common.
_AGREEMENT, _TRIAL_PATHS = 0.06, 128
# The gain in log-likelihood that a climb may leave.
_ARRIVED = 2.0
# A refit goes on while it may be this far below the top, with so many times the work each time.
_NEAR_ENOUGH, _GROWTH = 0.15, 4
# Pairs of filters that say which of two ends is the higher.
_COMPARISONS = 6
# Stands for the log of a zero likelihood, so that two of them can be compared.
_LOWEST = -1e100


@dataclass(frozen=True)
class Climbed:
    theta: Floats
    information: Floats
    # How many standard errors the last differences spanned.
    reach: float
    converged: bool
    # How far below the maximum its log-likelihood may be expected to lie.
    unclimbed: float


def climb(
    workspace: Workspace,
    sampling: Sampling,
    theta: Floats,
    information: Floats | None,
    work: float,
    is_final: bool,
    seed: Seed,
    paths: int | None = None,
    cost: Cost | None = None,
    may_share: bool = True,
) -> Climbed:
    """Climb for no more than `work`, which decides the paths unless `paths` are given."""
    space = make_coordinates(workspace.data.parameters, walks=True)
    point = space.of(theta)
    limit, sets = workspace.tally.work + work, len(point) + 1
    trial = Neighbours(workspace, replace(sampling, paths=_TRIAL_PATHS))
    may_share = may_share and not workspace.data.model.draws_counts
    if may_share and work > 20 * trial.work(sets):
        shared = SharedAncestry(space, theta, information)
        may_share = shared.agreement(trial, point, child(seed, 0)) > _AGREEMENT
    if not may_share and information is None:
        guess = by_scoring(surrogate(workspace, sampling, space, theta), point)
        information = _tempered(guess.information)
    scores = (SharedAncestry if may_share else SeparateFilters)(space, theta, information)
    each = trial.work(scores.sets) / _TRIAL_PATHS
    affordable = (limit - workspace.tally.work) / each / scores.iterations[is_final]
    affordable = max(int(affordable) // LANES * LANES, FEWEST_SCORING_PATHS)
    neighbours = Neighbours(workspace, replace(sampling, paths=paths or affordable))
    points, slopes, spent = [point], list[Slope](), neighbours.work(scores.sets)
    while workspace.tally.work + spent <= limit:
        before = workspace.tally.work
        slope = scores.measure(neighbours, points[-1], child(seed, 1, len(points)))
        slopes.append(slope := slope if cost is None else _with_cost(slope, cost, space, theta))
        step = _step(slope.stiffness, scores.rate * slope.gradient, space, slope.point)
        points.append(slope.point + step)
        spent = workspace.tally.work - before
        if len(slopes) >= scores.iterations[is_final] and not paths:
            break
    later = len(points) - max(round(len(slopes) * (0.7 if is_final else 0.4)), 1)
    end = np.mean(points[later:], axis=0)
    found = scores.settled_information(first=len(slopes) // 3) if is_final else scores.information
    converged = _has_arrived(slopes[later - 1 :], space, end)
    level = Slope(end, np.zeros(len(end)), found + FLATTEST * np.eye(len(end)))
    stiffness = (level if cost is None else _with_cost(level, cost, space, theta)).stiffness
    unclimbed = _unclimbed(slopes[later - 1 :], stiffness, space, end)
    return Climbed(space.moved(theta, end), found, scores.reach, converged, unclimbed)


def climb_until_near(
    workspace: Workspace,
    sampling: Sampling,
    theta: Floats,
    information: Floats | None,
    scale: float,
    seed: Seed,
    cost: Cost | None,
) -> Climbed:
    """Climb, and again with more paths while the top may be far, as the effort's `scale` allows.

    Paths that serve at the estimates can be far too few elsewhere, as where an observation's error
    is small. The scores then lean towards where the filter is quiet, and their noise passes for
    information, which shortens the steps. Shared ancestry suffers most, so separate filters go
    next; and whichever way ends lower hands over to the other.
    """
    work = refit_work(workspace, sampling)
    best = climb(workspace, sampling, theta, information, work, True, seed, cost=cost)
    # No gradient shows its own bias. A filter's is half its variance, and where that is large,
    # separate filters reach as far as the root of twice the variance.
    best = replace(best, unclimbed=best.unclimbed + max(best.reach**2 - 1, 0) / 4)
    left, work, may_share = scale * spare_work(work), _GROWTH * work, False
    for attempt in count():
        if best.unclimbed <= _NEAR_ENOUGH or work > left:
            break
        left, own = left - work, child(seed, 2, attempt)
        found = climb(
            workspace, sampling, best.theta, information, work, True, own, None, cost, may_share
        )
        gain, error = _gain(workspace, sampling, best.theta, found.theta, child(own, 2), cost)
        # If the filters cannot tell the ends apart, the surer climb has it.
        if gain > (-2 if found.unclimbed < best.unclimbed else 2) * error:
            # Each climb about halves what the bias costs, so as much is left as was gained.
            best = replace(found, unclimbed=found.unclimbed + abs(gain))
            work, information = _GROWTH * work, found.information
        else:
            work, may_share = work * (_GROWTH if may_share else 1), not may_share
    return best


def _gain(
    workspace: Workspace,
    sampling: Sampling,
    old: Floats,
    new: Floats,
    seed: Seed,
    cost: Cost | None,
) -> tuple[float, float]:
    """Return how much higher `new` is than `old`, with the same random numbers, and its error."""
    engine = engine_of(workspace, sampling, seed, reused=False)
    before, after = (
        np.maximum(engine.repeated(theta, _COMPARISONS, child(seed, 3)), _LOWEST)
        - (0 if cost is None else cost(theta))
        for theta in (old, new)
    )
    # The mean of the logs would favour the end at which the filter is quieter.
    gain = np.logaddexp.reduce(after) - np.logaddexp.reduce(before)
    return float(gain), float(np.std(after - before, ddof=1) / math.sqrt(_COMPARISONS))


def _step(information: Floats, gradient: Floats, space: Coordinates, point: Floats) -> Floats:
    lowest, highest = space.lower - point, space.upper - point
    return bounded_step(information, gradient, lowest, highest, LONGEST_MOVE)


def _tempered(information: Floats) -> Floats:
    """Cap the information, since a surrogate that misleads can be sure of anything."""
    values, vectors = np.linalg.eigh(information)
    return np.asarray(vectors * values.clip(0, 1e6) @ vectors.T)


def _with_cost(slope: Slope, cost: Cost, space: Coordinates, theta: Floats) -> Slope:
    """A cost is half the square of a smooth miss, so its slope gives its curvature."""
    moves = 1e-5 * np.eye(len(slope.point))
    sides = space.clipped(slope.point + moves), space.clipped(slope.point - moves)
    high, low = ([cost(x) for x in space.thetas(theta, side)] for side in sides)
    rise = np.nan_to_num(np.subtract(high, low) / 2e-5, posinf=0, neginf=0)
    here = cost(space.moved(theta, slope.point))
    bend = np.outer(rise, rise) / (2 * here) if 0 < here < np.inf else 0
    return replace(slope, gradient=slope.gradient - rise, stiffness=slope.stiffness + bend)


def _has_arrived(slopes: list[Slope], space: Coordinates, end: Floats) -> bool:
    """Whether the later gradients promise little more than their noise would."""
    if len(slopes) < 2:
        return False
    stiffness = np.mean([slope.stiffness for slope in slopes], axis=0)
    gradients = np.array([slope.gradient for slope in slopes])
    mean = gradients.mean(axis=0)
    step = _step(stiffness, mean, space, end)
    noise = np.trace(np.linalg.solve(stiffness, np.atleast_2d(np.cov(gradients.T)))) / len(slopes)
    return bool(mean @ step - step @ stiffness @ step / 2 - noise / 2 < _ARRIVED)


def _unclimbed(slopes: list[Slope], stiffness: Floats, space: Coordinates, end: Floats) -> float:
    """Return the gain that the later gradients promise, and that their noise may hide.

    `stiffness` must be free of that noise, which would make any point look like the top.
    """
    if len(slopes) < 2:
        return math.inf
    gradients = np.array([slope.gradient for slope in slopes])
    mean = gradients.mean(axis=0)
    # The true gradient might as well be any of these, which scatter as the mean does.
    offsets = (gradients - mean) / math.sqrt(len(slopes) - 1)
    possible = mean + np.vstack([offsets, -offsets])
    steps = np.array([_step(stiffness, gradient, space, end) for gradient in possible])
    return float(((possible - steps @ stiffness / 2) * steps).sum(axis=1).mean())
