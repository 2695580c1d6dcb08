"""The loops around the generated kernels. They serve every model, and are compiled once."""

import math
from typing import NamedTuple

import numpy as np

from psml_core.arrays import Floats, Integers
from psml_core.codegen.call import call_kernel, compiled, row_address
from psml_core.codegen.routine import LANES


class Course(NamedTuple):
    """What paths travel through: see `Grid` and `Equations`.

    Gap g starts from `origins[origin[g]]`, or where gap g - 1 ended if `origin[g]` is -1. The
    first origins are the series' initial states, which `starting` computes from `starts`.
    """

    starting: int
    theta: Floats
    rows: Floats
    steps: Floats
    first_step: Integers
    starts: Floats
    origins: Floats
    origin: Integers


class Swarm(NamedTuple):
    """The paths of a filter. `paths` is packs by states by lanes, of which `size` are real."""

    crossing: int
    exponential: int
    size: int
    noises: int
    paths: Floats
    spare_paths: Floats
    log_weights: Floats
    carried_weights: Floats
    weights: Floats
    outside: Floats
    order: Integers
    buckets: Integers
    # For each gap: the state to sort by when resampling after it (-1 to keep the weights instead),
    # the uniform number to resample with, and on return the gap's row of GAP_REPORT.
    sort_state: Integers
    uniforms: Floats
    report: Floats
    outlooks: Floats
    ahead: Floats


GAP_REPORT = ("loglik", "cv", "steps_outside", "paths_lost")


class GuideWork(NamedTuple):
    """See `Guide`."""

    predict: int
    retrace: int
    follow: int
    nominal: Floats
    belief: Floats
    ends: Floats
    outlooks: Floats
    ahead: Floats


@compiled
def _start_series(course: Course) -> None:
    buffers = (
        row_address(course.theta, 0),
        row_address(course.starts, 0),
        row_address(course.origins, 0),
    )
    call_kernel(course.starting, len(course.starts), 0, buffers)


@compiled
def _place(paths: Floats, origins: Floats, origin: int) -> None:
    for pack in range(paths.shape[0]):
        for state in range(paths.shape[1]):
            for lane in range(LANES):
                paths[pack, state, lane] = origins[origin, state]


@compiled
def _sort_paths(swarm: Swarm, state: int) -> None:
    """Order the paths by one state, to within a small part of its weighted spread.

    A counting sort takes linear time, and any order leaves the resampling unbiased.
    """
    count, paths, weights, buckets = swarm.size, swarm.paths, swarm.weights, swarm.buckets
    mass = mean = square = pivot = 0.0
    for j in range(count):
        if weights[j] > 0:
            if mass == 0:
                pivot = paths[j // LANES, state, j % LANES]
            value = paths[j // LANES, state, j % LANES] - pivot
            mass += weights[j]
            mean += weights[j] * value
            square += weights[j] * value * value
    mean /= mass
    middle = len(buckets) // 2
    per_unit = middle / (3 * math.sqrt(square / mass - mean * mean))
    for bucket in range(len(buckets)):
        buckets[bucket] = 0
    for j in range(count):
        place = middle + per_unit * (paths[j // LANES, state, j % LANES] - pivot - mean)
        bucket = int(min(place, len(buckets) - 2.0)) if place > 0 else 0
        swarm.order[count + j] = bucket
        buckets[bucket + 1] += 1
    for bucket in range(1, len(buckets)):
        buckets[bucket] += buckets[bucket - 1]
    for j in range(count):
        bucket = swarm.order[count + j]
        swarm.order[buckets[bucket]] = j
        buckets[bucket] += 1


@compiled
def _resample(swarm: Swarm, uniform: float, mass: float) -> None:
    """Systematic resampling, through the paths in `order`."""
    count, order, paths, spare = swarm.size, swarm.order, swarm.paths, swarm.spare_paths
    # Mark where each parent's offspring begin; this has no branch to mispredict.
    for j in range(count + 1):
        order[count + j] = 0
    reached, per_mass = uniform, count / mass
    for rank in range(count):
        if swarm.weights[order[rank]] > 0:
            order[count + min(int(reached), count)] = rank
        reached += swarm.weights[order[rank]] * per_mass
    rank = 0
    for j in range(paths.shape[0] * LANES):
        rank = max(rank, order[count + min(j, count - 1)])
        parent = order[rank]
        for state in range(paths.shape[1]):
            spare[j // LANES, state, j % LANES] = paths[parent // LANES, state, parent % LANES]
    for pack in range(paths.shape[0]):
        for state in range(paths.shape[1]):
            for lane in range(LANES):
                paths[pack, state, lane] = spare[pack, state, lane]


@compiled
def filter_gaps(
    course: Course, swarm: Swarm, normals: Floats, first: int, stop: int
) -> tuple[float, float]:
    """Σ log mean(w) and Σ cv(w) over gaps first to stop - 1; it ends at a gap with no weight."""
    if first == 0:
        _start_series(course)
    count, packs = swarm.size, swarm.paths.shape[0]
    log_weights, weights, carried = swarm.log_weights, swarm.weights, swarm.carried_weights
    per_step = packs * swarm.noises * LANES
    loglik = variation = 0.0
    for gap in range(first, stop):
        step = course.first_step[gap]
        if course.origin[gap] >= 0:
            _place(swarm.paths, course.origins, course.origin[gap])
        buffers = (
            row_address(course.theta, 0),
            row_address(course.rows, gap),
            row_address(course.steps, step),
            row_address(swarm.paths, 0),
            row_address(normals, (step - course.first_step[first]) * per_step),
            row_address(log_weights, 0),
            row_address(swarm.outside, 0),
            row_address(swarm.outlooks, step),
            row_address(swarm.ahead, gap),
        )
        call_kernel(swarm.crossing, packs, course.first_step[gap + 1] - step, buffers)

        inherits = course.origin[gap] < 0 and swarm.sort_state[gap - 1] < 0
        largest, lost, outside = -np.inf, 0, 0.0
        for j in range(count):
            if not log_weights[j] < np.inf:
                log_weights[j] = -np.inf
                lost += 1
            if inherits:
                log_weights[j] += carried[j]
            largest = max(largest, log_weights[j])
            outside += swarm.outside[j]
        swarm.report[gap, 0] = largest
        swarm.report[gap, 2] = outside
        swarm.report[gap, 3] = lost
        if largest == -np.inf:
            return -np.inf, 0.0
        for j in range(count):
            log_weights[j] -= largest
        call_kernel(
            swarm.exponential, packs, 0, (row_address(log_weights, 0), row_address(weights, 0))
        )
        mass = square = 0.0
        for j in range(count):
            mass += weights[j]
        mean = mass / count
        for j in range(count):
            square += (weights[j] - mean) * (weights[j] - mean)
        log_mean, cv = math.log(mean), math.sqrt(square / (count - 1)) / mean
        swarm.report[gap, 0] += log_mean
        swarm.report[gap, 1] = cv
        loglik += largest + log_mean
        variation += cv

        if gap + 1 < len(course.origin) and course.origin[gap + 1] < 0:
            if swarm.sort_state[gap] < 0:
                for j in range(count):
                    carried[j] = log_weights[j] - log_mean
            else:
                _sort_paths(swarm, swarm.sort_state[gap])
                _resample(swarm, swarm.uniforms[gap], mass)
    return loglik, variation


@compiled
def _guide_gap(course: Course, work: GuideWork, kernel: int, gap: int) -> None:
    step = course.first_step[gap]
    buffers = (
        row_address(course.theta, 0),
        row_address(course.rows, gap),
        row_address(course.steps, step),
        row_address(work.nominal, step),
        row_address(work.belief, 0),
        row_address(work.ends, gap),
        np.int64(0),
        row_address(work.outlooks, step),
        row_address(work.ahead, gap),
    )
    call_kernel(kernel, 1, course.first_step[gap + 1] - step, buffers)


@compiled
def _clear_unless_finite(table: Floats, first: int, stop: int) -> None:
    for row in range(first, stop):
        size = 0.0
        for column in range(table.shape[1]):
            size += table[row, column]
        if not abs(size) < np.inf:
            for column in range(table.shape[1]):
                table[row, column] = 0.0


@compiled
def build_guide(course: Course, work: GuideWork, passes: int) -> None:
    """Where the linearisation blows up, the outlook is left flat and paths go unsteered."""
    _start_series(course)
    gaps, size = len(course.origin), course.origins.shape[1]
    for done in range(passes):
        for gap in range(gaps):
            origin = course.origin[gap]
            if origin >= 0:
                for i in range(len(work.belief)):
                    work.belief[i] = course.origins[origin, i] if i < size else 0.0
            _guide_gap(course, work, work.follow if done else work.predict, gap)
        for gap in range(gaps - 1, -1, -1):
            _guide_gap(course, work, work.retrace, gap)
            if course.origin[gap] >= 0:  # Nothing before a known state matters after it.
                for column in range(work.ahead.shape[1]):
                    work.ahead[gap, column] = 0.0
            _clear_unless_finite(work.ahead, gap, gap + 1)
            _clear_unless_finite(work.outlooks, course.first_step[gap], course.first_step[gap + 1])


@compiled
def simulate_gaps(
    course: Course, kernel: int, paths: Floats, normals: Floats, first: int, records: Floats
) -> None:
    """Fill `records` (gaps by packs by values by lanes), from gap `first` on."""
    if first == 0:
        _start_series(course)
    stop = first + len(records)
    per_step = len(normals) // (course.first_step[stop] - course.first_step[first])
    for gap in range(first, stop):
        step = course.first_step[gap]
        if course.origin[gap] >= 0:
            _place(paths, course.origins, course.origin[gap])
        buffers = (
            row_address(course.theta, 0),
            row_address(course.rows, gap),
            row_address(course.steps, step),
            row_address(paths, 0),
            row_address(normals, (step - course.first_step[first]) * per_step),
            row_address(records, gap - first),
        )
        call_kernel(kernel, len(paths), course.first_step[gap + 1] - step, buffers)
