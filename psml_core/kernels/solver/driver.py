"""The solver's loop over gaps and steps, with the usual control of the step size.

All lanes of a series take the same steps, as shares of their pieces, and the worst lane's error
decides their size (Hairer, Nørsett & Wanner 1993, section II.4).
"""

import math
from typing import NamedTuple

import numpy as np

from psml_core.arrays import Flags, Floats, Integers
from psml_core.codegen.call import call_kernel, compiled, row_address
from psml_core.codegen.routine import LANES
from psml_core.kernels.buffers import BEGUN, IS_SHORTEST, MARGIN, SIZE, SolverBuffers
from psml_core.kernels.solver.exponential import LARGEST_NORM
from psml_core.kernels.solver.flow import EXACT, ROSENBROCK, STAGED
from psml_core.kernels.solver.occurrences import LaneEvents, next_pieces, rewind
from psml_core.kernels.solver.staged import Stages, attempt
from psml_core.problem.grid import LENGTH, STEP_FIELDS

_TIME, _LENGTH = 0, STEP_FIELDS.index(LENGTH)
# The shortest step, as a share of its piece and of the time itself, whose digits run out.
_SHORTEST, _TIME_RESOLUTION = 2.0**-44, 1e-14
# The next step is this share of what the error allows, and within these multiples of the last.
_SAFETY, _MOST_SHRINKING, _MOST_GROWTH = 0.9, 0.1, 6.0
# The share of its piece that a series' first step tries. A much longer one could damp a fast cycle
# so completely that its error would not show.
_FIRST_SHARE = 1e-4
# The range of floats leaves room for about so many doublings.
MOST_SQUARINGS = 280
# Calls of a kernel for a pack, between two chances to cancel.
_CALLS_PER_BLOCK = 2**18
# A large model is taken as stiff once a fast rate has held back so many steps of one piece, and one
# more for each state, since its implicit steps cost the more.
_HELD_BACK = 50
# The entries of `Lanes.counts`. Steps that were implicit also count as steps.
COUNTS = STEPS, TRANSITIONS, IMPLICIT_STEPS, IS_STIFF = range(4)
# What `cross_gaps` returns if the model is stiff, and has no kernel for its Jacobian yet.
NEEDS_JACOBIAN = -1


class Addresses(NamedTuple):
    """The addresses of a flow's kernels. One that is not needed has the address 0."""

    opening: int = 0
    events: int = 0
    norm: int = 0
    transition: int = 0
    step: int = 0
    row: int = 0


class Course(NamedTuple):
    """What is the same for all parameters."""

    kernels: Addresses
    method: int
    rows: Floats
    # The grid's steps, each followed by its covariates' rises.
    steps: Floats
    first_step: Integers
    # For each step: whether events begin it, and whether its transition is that of the one before.
    has_events: Flags
    repeats: Flags
    # After so many attempts in one piece, the rest of it takes at most as many, whatever its error.
    quota: int
    # A lane whose error in such a step exceeds this many tolerances is lost.
    hopeless: float
    # Each adds a doubling to the exact step, to show its error.
    refinement: float
    control: Floats
    scratch: Floats


class Lanes(NamedTuple):
    """Visit v crosses gap `gaps[v]` with the lanes of slot `slots[v]`.

    `parameters` and `paths` are slots by packs by values by lanes. `records` has such a row for
    each visit, or a single one that all overwrite.
    """

    gaps: Integers
    slots: Integers
    theta: Floats
    parameters: Floats
    paths: Floats
    arrivals: Floats
    errors: Floats
    transition: Floats
    records: Floats
    counts: Integers


@compiled
def cross_gaps(
    course: Course, stages: Stages | None, lanes: Lanes, moving: LaneEvents, first: int
) -> int:
    """Make the visits from `first` on, for a short while. Returns the next visit to make.

    A small model has no `stages`, and their loops are then not compiled.
    """
    packs, moves, stride, is_known = lanes.paths.shape[1], len(moving.upcoming) > 0, np.inf, False
    limit = lanes.counts[STEPS] + _CALLS_PER_BLOCK // packs
    if stages is not None:
        limit = lanes.counts[STEPS] + _CALLS_PER_BLOCK // packs // len(stages.point)
    for visit in range(first, len(lanes.gaps)):
        gap, slot = lanes.gaps[visit], lanes.slots[visit]
        if lanes.counts[STEPS] > limit:
            return visit
        if not visit or slot != lanes.slots[visit - 1]:
            lanes.counts[IS_STIFF] = False
        if visit == first or slot != lanes.slots[visit - 1]:
            stride, is_known = np.inf, False
            rewind(moving, slot, course.steps[course.first_step[gap], _TIME])
        for step in range(course.first_step[gap], course.first_step[gap + 1]):
            buffers = SolverBuffers(
                theta=row_address(lanes.theta, 0),
                parameters=row_address(lanes.parameters, slot),
                row=row_address(course.rows, gap),
                steps=row_address(moving.pieces, 0) if moves else row_address(course.steps, step),
                control=row_address(course.control, 0),
                paths=row_address(lanes.paths, slot),
                arrivals=row_address(lanes.arrivals, 0),
                errors=row_address(lanes.errors, 0),
                transition=row_address(lanes.transition, 0),
                records=row_address(lanes.records, visit % len(lanes.records)),
                point=0,
                rates=0,
                scratch=row_address(course.scratch, 0),
            )
            if course.kernels.opening and step == course.first_step[gap]:
                call_kernel(course.kernels.opening, packs, 0, buffers)
            time, length = course.steps[step, _TIME], course.steps[step, _LENGTH]
            is_known, is_first, has_more = is_known and course.repeats[step], True, length > 0
            while has_more:
                has_more = False
                if moves:
                    length, has_more = next_pieces(moving, slot, course.steps[step], is_first)
                if course.kernels.events and (moves or course.has_events[step]):
                    call_kernel(course.kernels.events, packs, 0, buffers)
                if course.method in (ROSENBROCK, STAGED):
                    stride = _adapt(
                        course, stages, lanes, buffers, slot, abs(time) + length, length, stride
                    )
                    if stride == NEEDS_JACOBIAN:
                        return NEEDS_JACOBIAN
                else:
                    if course.method == EXACT and (moves or not is_known):
                        _find_transition(course, lanes, buffers)
                    call_kernel(course.kernels.step, packs, 0, buffers)
                    lanes.counts[STEPS] += 1
                is_known, is_first = True, False
            if step + 1 == course.first_step[gap + 1]:
                call_kernel(course.kernels.row, packs, 0, buffers)
    return len(lanes.gaps)


@compiled
def _find_transition(course: Course, lanes: Lanes, buffers: SolverBuffers) -> None:
    packs, largest = len(lanes.arrivals), LARGEST_NORM
    call_kernel(course.kernels.norm, packs, 0, buffers)
    for norm in lanes.errors:
        largest = norm if largest < norm < np.inf else largest
    doublings = min(
        math.ceil(math.log2(course.refinement * largest / LARGEST_NORM)), MOST_SQUARINGS
    )
    course.control[SIZE] = 0.5**doublings
    call_kernel(course.kernels.transition, packs, doublings, buffers)
    lanes.counts[TRANSITIONS] += 1
    for lane in range(len(lanes.errors)):
        if not lanes.errors[lane] < np.inf:
            lanes.transition[lane // LANES, 0, lane % LANES] = np.nan


@compiled
def _adapt(
    course: Course,
    stages: Stages | None,
    lanes: Lanes,
    buffers: SolverBuffers,
    slot: int,
    time: float,
    length: float,
    stride: float,
) -> float:
    """Cross a piece by adaptive steps, trying `stride` first. Returns the stride to try next."""
    paths, arrivals, control = lanes.paths[slot], lanes.arrivals, course.control
    control[MARGIN] = shortest = min(max(_SHORTEST, _TIME_RESOLUTION * time / length), 0.5)
    begun, share, growth, attempts = 0.0, stride / length, _MOST_GROWTH, 0
    held_back = 0
    if stride == np.inf:
        share = _FIRST_SHARE
    while begun < 1:
        # Each lane may have a switch of its own to find.
        is_forced = attempts >= course.quota * len(paths)
        if is_forced:
            shortest = max(shortest, 1 / course.quota)
        share = max(share, shortest)
        size = 1 - begun if begun + 1.01 * share >= 1 else share
        control[BEGUN], control[SIZE], attempts = begun, size, attempts + 1
        control[IS_SHORTEST] = share <= shortest
        order, is_stiff = 4, lanes.counts[IS_STIFF] > 0
        if stages is None:
            call_kernel(course.kernels.step, len(paths), 0, buffers)
        elif is_stiff and not stages.jacobian:
            return NEEDS_JACOBIAN
        else:
            held_back += attempt(stages, buffers, paths, control, is_stiff)
            order = 4 if is_stiff else 5
            lanes.counts[IMPLICIT_STEPS] += is_stiff
            is_stiff |= held_back > _HELD_BACK + len(stages.point)
            lanes.counts[IS_STIFF] = is_stiff
        worst = 1e-30
        for error in lanes.errors:
            worst = max(worst, error)
        excess = math.sqrt(math.sqrt(worst)) if order == 4 else worst**0.2
        factor = max(_SAFETY / excess, _MOST_SHRINKING)
        if worst > 1 and share <= shortest and order == 5:  # Only an implicit step can be longer.
            lanes.counts[IS_STIFF] = True
            continue
        if worst > 1 and share > shortest:
            share, growth = size * factor, 1.0
            continue
        if is_forced:
            for lane in range(len(lanes.errors)):
                if lanes.errors[lane] > course.hopeless:
                    arrivals[lane // LANES, 1, lane % LANES] = np.nan
        for pack in range(len(paths)):
            for entry in range(paths.shape[1]):
                for lane in range(LANES):
                    paths[pack, entry, lane] = arrivals[pack, entry, lane]
        begun = 1.0 if size == 1 - begun else begun + size
        share, growth = min(size * factor, min(share, 1.0) * growth), _MOST_GROWTH
    lanes.counts[STEPS] += attempts
    return share * length
