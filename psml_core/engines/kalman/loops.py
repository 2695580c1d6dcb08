"""The Kalman filter's linear algebra for many states, as loops over the entries that are not zero.

An event, a step and the opening of a gap each move the states by some I + D, and a kernel gives the
values of that sparse D. The covariance P becomes (I + D) P (I + D)ᵀ, in two passes over its rows.
"""

import math
from typing import NamedTuple

from psml_core.arrays import Floats, Integers
from psml_core.codegen.call import call_kernel, compiled, row_address
from psml_core.kernels.buffers import LoopBuffers
from psml_core.kernels.inputs import Inputs

# An update keeps at least this share of a nonnegative state, since at zero a model often stops.
LEAST_KEPT = 0.1


class Entries(NamedTuple):
    """The places of a sparse matrix's entries, row by row. Its values begin at `first`."""

    rows: Integers
    columns: Integers
    first: int


class Terms(NamedTuple):
    """The kernels' addresses, and where their matrices lie in `values`.

    `opening` and `step` also move the mean. `step` begins the values with the mean after events.
    `targets` begins them with each column's presence, residual and variance.
    """

    opening: int
    step: int
    targets: int
    score: int
    baselines: Entries
    events: Entries
    slopes: Entries
    noise: Entries
    gradients: Entries
    values: Floats
    # Whether the slopes are A δ, whose exponential is then taken to second order.
    is_first_order: bool
    nonnegative: Integers


class Belief(NamedTuple):
    """The states and their baselines have the covariance P + F Fᵀ, as in `solver.flow`.

    If the factors F `are_slopes`, they are instead the mean's slopes by an earlier state.
    """

    mean: Floats
    covariance: Floats
    factors: Floats
    are_slopes: bool
    # For each column of the last row, Fᵀ h.
    loads: Floats
    # Two matrices as large as P, two as large as F, and three vectors.
    spare: Floats
    spare_factors: Floats
    vectors: Floats


@compiled
def run(
    kernel: int, terms: Terms, inputs: Inputs, mean: Floats, gap: int, step: int, out: Floats
) -> None:
    buffers = LoopBuffers(
        theta=row_address(inputs.theta, 0),
        row=row_address(inputs.rows, gap),
        steps=row_address(inputs.steps, step),
        table=row_address(inputs.table, step),
        mean=row_address(mean, 0),
        values=row_address(terms.values, 0),
        record=row_address(out, 0),
    )
    call_kernel(kernel, 1, 0, buffers)


@compiled
def add_product(
    start: Floats, factor: float, at: Entries, values: Floats, source: Floats, out: Floats
) -> None:
    """out = start + factor D source."""
    for i in range(out.shape[0]):
        for j in range(out.shape[1]):
            out[i, j] = start[i, j]
    for k in range(len(at.rows)):
        weight = factor * values[at.first + k]
        if weight != 0:
            target, added = out[at.rows[k]], source[at.columns[k]]
            for j in range(len(target)):
                target[j] += weight * added[j]


@compiled
def _multiply(matrix: Floats, at: Entries, values: Floats, twice: bool, spare: Floats) -> None:
    """Leave (I + D) matrix in `spare[0]`, or `twice` with D² / 2 too."""
    if twice:
        add_product(matrix, 0.5, at, values, matrix, spare[1])
    add_product(matrix, 1.0, at, values, spare[1] if twice else matrix, spare[0])


@compiled
def move(belief: Belief, at: Entries, values: Floats, twice: bool) -> None:
    size, is_still = len(belief.mean), True
    for k in range(len(at.rows)):
        is_still &= values[at.first + k] == 0
    if is_still:
        return
    for _ in range(2):
        _multiply(belief.covariance, at, values, twice, belief.spare)
        moved = belief.spare[0]
        for i in range(size):
            for j in range(size):
                belief.covariance[i, j] = moved[j, i]
    if belief.factors.shape[1]:
        _multiply(belief.factors, at, values, twice, belief.spare_factors)
        moved = belief.spare_factors[0]
        for i in range(size):
            for j in range(moved.shape[1]):
                belief.factors[i, j] = moved[i, j]


@compiled
def _add_noise(belief: Belief, terms: Terms, share: float) -> None:
    noise = terms.noise
    for k in range(len(noise.rows)):
        belief.covariance[noise.rows[k], noise.columns[k]] += share * terms.values[noise.first + k]


@compiled
def begin_step(terms: Terms, inputs: Inputs, belief: Belief, gap: int, step: int) -> None:
    """Find a step's terms, and move the covariance by its events."""
    if terms.opening and step == inputs.first_step[gap]:
        run(terms.opening, terms, inputs, belief.mean, gap, step, terms.values)
        move(belief, terms.baselines, terms.values, False)
    run(terms.step, terms, inputs, belief.mean, gap, step, terms.values)
    move(belief, terms.events, terms.values, False)


@compiled
def along_chain(terms: Terms, inputs: Inputs, belief: Belief, gap: int) -> None:
    # By the trapezoidal rule, half of a step's noise comes before it.
    before = 0.5 * terms.is_first_order
    for step in range(inputs.first_step[gap], inputs.first_step[gap + 1]):
        begin_step(terms, inputs, belief, gap, step)
        _add_noise(belief, terms, before)
        move(belief, terms.slopes, terms.values, terms.is_first_order)
        _add_noise(belief, terms, 1 - before)


@compiled
def observe(terms: Terms, inputs: Inputs, belief: Belief, gap: int, record: Floats) -> None:
    """Update the belief by a gap's row, a column at a time, and fill its `record`."""
    size, count, at, values = len(belief.mean), len(belief.loads), terms.gradients, terms.values
    shift, link, slip = belief.vectors[0], belief.vectors[1], belief.vectors[2]
    covariance, factors, stop = belief.covariance, belief.factors, 0
    run(terms.targets, terms, inputs, belief.mean, gap, 0, values)
    for i in range(size):
        shift[i] = 0.0
    for c in range(count):
        first, loads = stop, belief.loads[c]
        while stop < len(at.rows) and at.rows[stop] == c:
            stop += 1
        for j in range(len(loads)):
            loads[j] = 0.0
        if not values[c]:
            continue
        error, residual, own = values[2 * count + c], values[count + c], values[2 * count + c]
        _times_gradient(covariance, at, values, first, stop, link)
        _times_gradient(factors, at, values, first, stop, loads)
        for k in range(first, stop):
            residual -= values[at.first + k] * shift[at.columns[k]]
            own += values[at.first + k] * link[at.columns[k]]
        variance = own
        for j in range(0 if belief.are_slopes else len(loads)):
            variance += loads[j] * loads[j]
        values[count + c], values[2 * count + c] = residual, variance
        if not variance > 0:
            continue
        per_own = 1 / own if own > 0 else 0.0
        share = 0.0 if belief.are_slopes else 1 / (variance + math.sqrt(variance * max(own, 0.0)))
        for i in range(size):  # Potter's update of the factors.
            before = after = 0.0
            for j in range(len(loads)):
                before += factors[i, j] * loads[j]
                factors[i, j] -= link[i] * per_own * loads[j]
                after += factors[i, j] * loads[j]
            for j in range(len(loads)):
                factors[i, j] -= share * after * loads[j]
            shift[i] += residual / variance * (link[i] + (0.0 if belief.are_slopes else before))
        # Joseph's form. The slip is only rounding, which a very wide covariance makes large.
        for i in range(size):
            slip[i] = -error * link[i] * per_own
        for k in range(first, stop):
            row, gain = covariance[at.columns[k]], link[at.columns[k]] * per_own
            for i in range(size):
                slip[i] += values[at.first + k] * (row[i] - gain * link[i])
        for i in range(size):
            row, gain = covariance[i], link[i] * per_own
            for j in range(size):
                row[j] = row[j] - gain * link[j] - gain * slip[j]
    run(terms.score, terms, inputs, belief.mean, gap, 0, record)
    for i in terms.nonnegative:
        shift[i] = max(shift[i], (LEAST_KEPT - 1) * belief.mean[i])
    for i in range(size):
        belief.mean[i] += shift[i]


@compiled
def _times_gradient(
    matrix: Floats, at: Entries, values: Floats, first: int, stop: int, out: Floats
) -> None:
    for j in range(len(out)):
        out[j] = 0.0
    for k in range(first, stop):
        row, slope = matrix[at.columns[k]], values[at.first + k]
        for j in range(len(out)):
            out[j] += slope * row[j]
