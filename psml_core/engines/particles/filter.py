"""The particle filter's loop around the generated kernels (sequential importance resampling).

Paths cross a gap, each gets a weight w, and the gap adds log mean(w) to the log-likelihood. The
paths are then resampled, or keep their weights (Gordon, Salmond & Smith 1993; Pitt 2002).
"""

import math
from typing import NamedTuple

import numpy as np

from psml_core.arrays import Floats, Indices, Integers
from psml_core.codegen.call import call_kernel, compiled, row_address
from psml_core.codegen.routine import LANES
from psml_core.engines.base import CV, LARGEST, PATHS_LOST, RELATIVE_MEAN, STEPS_OUTSIDE
from psml_core.engines.particles.resampling import choose_parents, copy_parents, sort_paths
from psml_core.kernels.buffers import FilterBuffers, WeightBuffers
from psml_core.kernels.inputs import Inputs, place_paths, start_series


class Particles(NamedTuple):
    """The paths of a filter. `paths` is packs by states by lanes, of which `size` are real."""

    propagate: int
    exponential: int
    scratch: Floats
    size: int
    noises: int
    paths: Floats
    # What `propagate` writes: the paths, their log weights and their steps below zero.
    arrivals: Floats
    log_weights: Floats
    outside: Floats
    carried_weights: Floats
    weights: Floats
    order: Indices
    buckets: Indices
    parents: Indices
    # For each gap: the state to sort by when resampling after it (-1 to keep the weights instead),
    # the uniform number to resample with, and on return a row of the columns below.
    sort_state: Integers
    uniforms: Floats
    report: Floats
    look_aheads: Floats
    ahead: Floats


@compiled
def filter_gaps(
    inputs: Inputs, particles: Particles, normals: Floats, first: int, stop: int
) -> tuple[float, float]:
    """Σ log mean(w) and Σ cv(w) over gaps first to stop - 1; it ends at a gap with no weight."""
    if first == 0:
        start_series(inputs)
    count, packs = particles.size, len(particles.log_weights) // LANES
    log_weights = particles.log_weights
    weights = particles.weights
    carried = particles.carried_weights
    per_step = packs * particles.noises * LANES
    loglik, means, variation = 0.0, 1.0, 0.0
    for gap in range(first, stop):
        step, origin = inputs.first_step[gap], inputs.origin[gap]
        inherits = origin < 0 and particles.sort_state[gap - 1] < 0
        if origin >= 0:
            place_paths(particles.paths, inputs, origin)
        if 0 <= origin < len(inputs.drawn):
            inherits = True
            for j in range(count):
                carried[j] = inputs.drawn[origin, j // LANES, -1, j % LANES]
        buffers = FilterBuffers(
            theta=row_address(inputs.theta, 0),
            row=row_address(inputs.rows, gap),
            steps=row_address(inputs.steps, step),
            table=row_address(inputs.table, step),
            scratch=row_address(particles.scratch, 0),
            paths=row_address(particles.paths, 0),
            normals=row_address(normals, (step - inputs.first_step[first]) * per_step),
            log_weights=row_address(log_weights, 0),
            outside=row_address(particles.outside, 0),
            arrivals=row_address(particles.arrivals, 0),
            look_aheads=row_address(particles.look_aheads, step),
            ahead=row_address(particles.ahead, gap),
            parameters=0,
        )
        call_kernel(particles.propagate, packs, inputs.first_step[gap + 1] - step, buffers)

        largest, lost, outside = -np.inf, 0, 0.0
        for j in range(count):
            log_weight = log_weights[j]
            if not log_weight < np.inf:
                log_weight, lost = -np.inf, lost + 1
            log_weights[j] = log_weight + carried[j] if inherits else log_weight
            largest = max(largest, log_weights[j])
            if log_weights[j] > -np.inf:  # A path that the data rule out affects nothing.
                outside += particles.outside[j]
        particles.report[gap, LARGEST] = largest
        particles.report[gap, STEPS_OUTSIDE] = outside
        particles.report[gap, PATHS_LOST] = lost
        if largest == -np.inf:
            return -np.inf, 0.0
        weighing = WeightBuffers(
            log_weights=row_address(log_weights, 0),
            largest=row_address(particles.report[gap], LARGEST),
            weights=row_address(weights, 0),
        )
        call_kernel(particles.exponential, packs, 0, weighing)
        mass = square = 0.0
        for j in range(count):
            mass += weights[j]
        mean = mass / count
        for j in range(count):
            square += (weights[j] - mean) * (weights[j] - mean)
        cv = math.sqrt(square / max(count - 1, 1)) / mean
        particles.report[gap, RELATIVE_MEAN] = mean
        particles.report[gap, CV] = cv
        loglik, means, variation = loglik + largest, means * mean, variation + cv
        if means < 1e-200:
            loglik, means = loglik + math.log(means), 1.0

        if gap + 1 == len(inputs.origin) or inputs.origin[gap + 1] >= 0:
            continue
        if particles.sort_state[gap] < 0:
            log_mean = largest + math.log(mean)
            for j in range(count):
                carried[j] = log_weights[j] - log_mean
            for j in range(len(particles.parents)):
                particles.parents[j] = j
        else:
            state, order = particles.sort_state[gap], particles.order
            sort_paths(
                particles.arrivals, state, weights, order, particles.buckets, particles.parents
            )
            choose_parents(weights, order, particles.uniforms[gap], mass, particles.parents)
        copy_parents(particles.arrivals, particles.parents, particles.paths)
    return loglik + math.log(means), variation
