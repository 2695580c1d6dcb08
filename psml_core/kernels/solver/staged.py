"""An attempt at a step of a large ODE, as a loop over its stages around one kernel for the rates.

A series begins with Dormand and Prince's explicit method of order 5 (Hairer, Nørsett & Wanner
1993, section II.5), which needs no Jacobian. Its last two stages also measure the step times the
fastest rate. Where that keeps the steps short the model is stiff, and the series goes on with the
method of `rosenbrock`, whose linear systems `sparse` solves.
"""

from typing import NamedTuple

import numpy as np

from psml_core.arrays import Floats, Integers
from psml_core.codegen.call import add_multiple, call_kernel, compiled, row_address
from psml_core.codegen.routine import LANES
from psml_core.kernels.buffers import BEGUN, MARGIN, PLACE, SIZE, SolverBuffers
from psml_core.kernels.solver import rosenbrock
from psml_core.kernels.solver.sparse import Pattern, factorise, solve_in_place

STAGES = 7


def _table(rows: tuple[tuple[float, ...], ...]) -> Floats:
    return np.array([[*row, *[0] * (STAGES - len(row))] for row in rows])


_TIMES = np.array([0, 1 / 5, 3 / 10, 4 / 5, 8 / 9, 1, 1])
# The last row gives the error.
_WEIGHTS = _table(
    (
        (),
        (1 / 5,),
        (3 / 40, 9 / 40),
        (44 / 45, -56 / 15, 32 / 9),
        (19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729),
        (9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656),
        (35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84),
        (71 / 57600, 0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40),
    )
)
_GAMMA = rosenbrock.GAMMA
_STIFF_TIMES, _BY_TIME = np.array(rosenbrock.TIMES), np.array(rosenbrock.BY_TIME)
# The last row gives the step's end.
_INSIDE = _table((*rosenbrock.INSIDE, (*rosenbrock.INSIDE[-1], 1)))
_OUTSIDE = _table(rosenbrock.OUTSIDE)
# A fast rate holds an explicit step back if their product is above this. At 3.3 it is unstable.
_HELD_BACK = 1.5


class Stages(NamedTuple):
    """The kernels' addresses, and room for one pack. Until it is needed, `jacobian` is 0.

    The judge reads a step's end from `point`; and its errors and least pivot from a row of `rates`.
    """

    rates_kernel: int
    judge: int
    jacobian: int
    pattern: Pattern
    point: Floats
    earlier: Floats
    zeros: Floats
    rates: Floats
    # J's values, followed by the slopes by time; and the factors.
    slopes: Floats
    factors: Floats
    # The bytes from one pack to the next, in the buffers `parameters`, `steps` and `paths`.
    strides: Integers

    @classmethod
    def of(cls, addresses: tuple[int, int, int], pattern: Pattern, strides: list[int]) -> "Stages":
        size = len(pattern.order)
        return cls(
            *addresses,
            pattern,
            point=np.zeros((size, LANES)),
            earlier=np.zeros((size, LANES)),
            zeros=np.zeros((size, LANES)),
            rates=np.zeros((STAGES + 1, size + 1, LANES)),
            slopes=np.zeros((len(pattern.places) + size, LANES)),
            factors=np.zeros((len(pattern.columns), LANES)),
            strides=np.array(strides),
        )


@compiled
def attempt(
    stages: Stages, buffers: SolverBuffers, paths: Floats, control: Floats, is_stiff: bool
) -> bool:
    """Try a step for each pack. Returns whether a fast rate held an explicit one back."""
    is_held_back, size = False, len(stages.point)
    for pack in range(len(paths)):
        y = paths[pack, 1 : 1 + size]
        for lane in range(LANES):
            stages.rates[STAGES, size, lane] = 1.0
        if is_stiff:
            _implicit(stages, buffers, pack, y, control)
        else:
            is_held_back |= _explicit(stages, buffers, pack, y, control)
        _call(stages.judge, stages, buffers, pack, row_address(stages.rates, STAGES))
    return is_held_back


@compiled
def _call(kernel: int, stages: Stages, whole: SolverBuffers, pack: int, rates: int) -> None:
    buffers = SolverBuffers(
        theta=whole.theta,
        parameters=whole.parameters + pack * stages.strides[0],
        row=whole.row,
        steps=whole.steps + pack * stages.strides[1],
        control=whole.control,
        paths=whole.paths + pack * stages.strides[2],
        arrivals=whole.arrivals + pack * stages.strides[2],
        errors=whole.errors + pack * 8 * LANES,
        transition=0,
        records=0,
        point=row_address(stages.point, 0),
        rates=rates,
        scratch=whole.scratch,
    )
    call_kernel(kernel, 1, 0, buffers)


@compiled
def _place(control: Floats, time: float) -> None:
    share = control[BEGUN] + time * control[SIZE]
    control[PLACE] = min(max(share, control[MARGIN]), 1 - control[MARGIN])


@compiled
def _combine(stages: Stages, out: int, start: int, weights: Floats, factor: float) -> None:
    """out = start + factor Σ weights stages. The first two are addresses."""
    size = len(stages.point)
    if not weights[0]:
        add_multiple(out, start, 0.0, row_address(stages.zeros, 0), size)
    for stage in range(STAGES):
        if weights[stage]:
            add_multiple(
                out, start, factor * weights[stage], row_address(stages.rates, stage), size
            )
            start = out


@compiled
def _explicit(
    stages: Stages, buffers: SolverBuffers, pack: int, y: Floats, control: Floats
) -> bool:
    point, earlier, rates, length = stages.point, stages.earlier, stages.rates, control[SIZE]
    for stage in range(STAGES):
        if stage == STAGES - 1:
            _combine(stages, row_address(earlier, 0), row_address(point, 0), _WEIGHTS[0], 0.0)
        _combine(stages, row_address(point, 0), row_address(y, 0), _WEIGHTS[stage], length)
        _place(control, _TIMES[stage])
        _call(stages.rates_kernel, stages, buffers, pack, row_address(rates, stage))
    _combine(
        stages, row_address(rates, STAGES), row_address(stages.zeros, 0), _WEIGHTS[STAGES], length
    )
    for lane in range(LANES):
        rise = run = 0.0
        for i in range(len(y)):  # Each in its own units.
            scale = 1 / (abs(y[i, lane]) + abs(point[i, lane]) + 1e-150)
            rise += abs(rates[STAGES - 1, i, lane] - rates[STAGES - 2, i, lane]) * scale
            run += abs(point[i, lane] - earlier[i, lane]) * scale
        if length * rise > _HELD_BACK * run:
            return True
    return False


@compiled
def _implicit(
    stages: Stages, buffers: SolverBuffers, pack: int, y: Floats, control: Floats
) -> None:
    rates, length, size, last = stages.rates, control[SIZE], len(y), len(_STIFF_TIMES) - 1
    point, zeros = row_address(stages.point, 0), row_address(stages.zeros, 0)
    by_time = row_address(stages.slopes, len(stages.pattern.places))
    for stage in range(last + 1):
        _combine(stages, point, row_address(y, 0), _INSIDE[stage], 1.0)
        _place(control, _STIFF_TIMES[stage])
        if not stage:
            _call(stages.jacobian, stages, buffers, pack, row_address(stages.slopes, 0))
            work, least = stages.earlier, rates[STAGES, size]
            factorise(stages.pattern, stages.slopes, _GAMMA * length, stages.factors, work, least)
        own = row_address(rates, stage)
        _call(stages.rates_kernel, stages, buffers, pack, own)
        add_multiple(own, zeros, _GAMMA * length, own, size)
        add_multiple(own, own, _GAMMA * _BY_TIME[stage] * length * length, by_time, size)
        _combine(stages, own, own, _OUTSIDE[stage], _GAMMA)
        solve_in_place(stages.pattern, stages.factors, rates[stage])
    _combine(stages, point, row_address(y, 0), _INSIDE[last + 1], 1.0)
    add_multiple(row_address(rates, STAGES), zeros, 1.0, row_address(rates, last), size)
