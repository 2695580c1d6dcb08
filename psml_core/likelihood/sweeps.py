"""The loops around the generated kernels. They serve every model, and are compiled once."""

import math
from typing import NamedTuple

import numpy as np

from psml_core.arrays import Floats, Indices, Integers
from psml_core.codegen.call import call_kernel, compiled, row_address
from psml_core.codegen.routine import LANES
from psml_core.likelihood.resampling import (
    LANE_MASK,
    PACK_BITS,
    choose_parents,
    copy_parents,
    sort_paths,
)

NO_BUFFER = np.int64(0)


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
    scratch: Floats
    size: int
    noises: int
    paths: Floats
    # What the crossing kernel writes: the paths, and each one's log weight and steps below zero.
    arrivals: Floats
    outcomes: Floats
    log_weights: Floats
    carried_weights: Floats
    weights: Floats
    order: Indices
    buckets: Indices
    parents: Indices
    # For each gap: the state to sort by when resampling after it (-1 to keep the weights instead),
    # the uniform number to resample with, and on return the gap's row of GAP_REPORT.
    sort_state: Integers
    uniforms: Floats
    report: Floats
    outlooks: Floats
    ahead: Floats


# The mean weight is exp(largest) relative_mean.
GAP_REPORT = ("largest", "relative_mean", "cv", "steps_outside", "paths_lost")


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
def _start_series(starting: int, theta: Floats, starts: Floats, origins: Floats) -> None:
    theta[-1] = math.log(theta[-2])
    buffers = NO_BUFFER, row_address(theta, 0), row_address(starts, 0), row_address(origins, 0)
    call_kernel(starting, len(starts), 0, buffers)


@compiled
def _place(paths: Floats, origins: Floats, origin: int) -> None:
    for pack in range(paths.shape[0]):
        for state in range(paths.shape[1]):
            for lane in range(LANES):
                paths[pack, state, lane] = origins[origin, state]


@compiled
def filter_gaps(
    course: Course, swarm: Swarm, normals: Floats, first: int, stop: int
) -> tuple[float, float]:
    """Σ log mean(w) and Σ cv(w) over gaps first to stop - 1; it ends at a gap with no weight."""
    if first == 0:
        _start_series(course.starting, course.theta, course.starts, course.origins)
    count, packs = swarm.size, len(swarm.log_weights) // LANES
    log_weights, weights, carried = swarm.log_weights, swarm.weights, swarm.carried_weights
    per_step = packs * swarm.noises * LANES
    loglik, means, variation = 0.0, 1.0, 0.0
    for gap in range(first, stop):
        step = course.first_step[gap]
        if course.origin[gap] >= 0:
            _place(swarm.paths, course.origins, course.origin[gap])
        buffers = (
            row_address(swarm.scratch, 0),
            row_address(course.theta, 0),
            row_address(course.rows, gap),
            row_address(course.steps, step),
            row_address(swarm.paths, 0),
            row_address(normals, (step - course.first_step[first]) * per_step),
            row_address(swarm.outcomes, 0),
            row_address(swarm.arrivals, 0),
            row_address(swarm.outlooks, step),
            row_address(swarm.ahead, gap),
        )
        call_kernel(swarm.crossing, packs, course.first_step[gap + 1] - step, buffers)

        inherits = course.origin[gap] < 0 and swarm.sort_state[gap - 1] < 0
        largest, lost, outside = -np.inf, 0, 0.0
        for j in range(count):
            log_weight = swarm.outcomes[j >> PACK_BITS, 0, j & LANE_MASK]
            if not log_weight < np.inf:
                log_weight, lost = -np.inf, lost + 1
            log_weights[j] = log_weight + carried[j] if inherits else log_weight
            largest = max(largest, log_weights[j])
            if log_weights[j] > -np.inf:  # A path that the data rule out affects nothing.
                outside += swarm.outcomes[j >> PACK_BITS, 1, j & LANE_MASK]
        swarm.report[gap, 0] = largest
        swarm.report[gap, 3] = outside
        swarm.report[gap, 4] = lost
        if largest == -np.inf:
            return -np.inf, 0.0
        weighing = (
            NO_BUFFER,
            row_address(log_weights, 0),
            row_address(weights, 0),
            row_address(swarm.report, gap),
        )
        call_kernel(swarm.exponential, packs, 0, weighing)
        mass = square = 0.0
        for j in range(count):
            mass += weights[j]
        mean = mass / count
        for j in range(count):
            square += (weights[j] - mean) * (weights[j] - mean)
        cv = math.sqrt(square / max(count - 1, 1)) / mean
        swarm.report[gap, 1] = mean
        swarm.report[gap, 2] = cv
        loglik, means, variation = loglik + largest, means * mean, variation + cv
        if means < 1e-200:
            loglik, means = loglik + math.log(means), 1.0

        if gap + 1 == len(course.origin) or course.origin[gap + 1] >= 0:
            continue
        if swarm.sort_state[gap] < 0:
            log_mean = largest + math.log(mean)
            for j in range(count):
                carried[j] = log_weights[j] - log_mean
            for j in range(len(swarm.parents)):
                swarm.parents[j] = j
        else:
            sort_paths(
                swarm.arrivals,
                swarm.sort_state[gap],
                weights,
                swarm.order,
                swarm.buckets,
                swarm.parents,
            )
            choose_parents(weights, swarm.order, swarm.uniforms[gap], mass, swarm.parents)
        copy_parents(swarm.arrivals, swarm.parents, swarm.paths)
    return loglik + math.log(means), variation


@compiled
def _guide_gap(course: Course, work: GuideWork, kernel: int, gap: int) -> None:
    step = course.first_step[gap]
    buffers = (
        NO_BUFFER,
        row_address(course.theta, 0),
        row_address(course.rows, gap),
        row_address(course.steps, step),
        row_address(work.nominal, step),
        row_address(work.belief, 0),
        row_address(work.ends, gap),
        NO_BUFFER,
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
def build_guide(course: Course, work: GuideWork, passes: int, looks_ahead: bool) -> None:
    """Where the linearisation blows up, the outlook is left flat and paths go unsteered."""
    _start_series(course.starting, course.theta, course.starts, course.origins)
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
            # Nothing before a known state matters after it.
            if course.origin[gap] >= 0 or (done == passes - 1 and not looks_ahead):
                for column in range(work.ahead.shape[1]):
                    work.ahead[gap, column] = 0.0
            _clear_unless_finite(work.ahead, gap, gap + 1)
            _clear_unless_finite(work.outlooks, course.first_step[gap], course.first_step[gap + 1])


@compiled
def simulate_gaps(
    course: Course,
    kernel: int,
    scratch: Floats,
    paths: Floats,
    normals: Floats,
    first: int,
    records: Floats,
) -> None:
    """Fill `records` (gaps by packs by values by lanes), from gap `first` on."""
    if first == 0:
        _start_series(course.starting, course.theta, course.starts, course.origins)
    stop = first + len(records)
    per_step = len(normals) // (course.first_step[stop] - course.first_step[first])
    for gap in range(first, stop):
        step = course.first_step[gap]
        if course.origin[gap] >= 0:
            _place(paths, course.origins, course.origin[gap])
        buffers = (
            row_address(scratch, 0),
            row_address(course.theta, 0),
            row_address(course.rows, gap),
            row_address(course.steps, step),
            row_address(paths, 0),
            row_address(normals, (step - course.first_step[first]) * per_step),
            row_address(records, gap - first),
        )
        call_kernel(kernel, len(paths), course.first_step[gap + 1] - step, buffers)
