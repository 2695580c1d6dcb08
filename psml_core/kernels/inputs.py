"""The arrays that paths travel through, and the loops that put paths at their start."""

import math
from typing import NamedTuple

from psml_core.arrays import Floats, Integers
from psml_core.codegen.call import call_kernel, compiled, row_address
from psml_core.codegen.routine import LANES
from psml_core.kernels.buffers import LOG_RHO, RHO, StartBuffers


class Inputs(NamedTuple):
    """What paths travel through: see `Grid` and `Equations`.

    Gap g starts from `origins[origin[g]]`, or where gap g - 1 ended if `origin[g]` is -1. The
    first origins are the series' initial states, which `starting` computes from `starts`.
    Where those are random, `spreads` has their covariances, and `drawn` has series by packs by
    the states and a log weight, by lanes. Otherwise both are empty.
    """

    starting: int
    theta: Floats
    rows: Floats
    steps: Floats
    table: Floats
    first_step: Integers
    starts: Floats
    origins: Floats
    origin: Integers
    spreads: Floats
    drawn: Floats


@compiled
def start_series(inputs: Inputs) -> None:
    theta, starts = inputs.theta, inputs.starts
    theta[LOG_RHO] = math.log(theta[RHO])
    buffers = StartBuffers(
        theta=row_address(theta, 0),
        starts=row_address(starts, 0),
        origins=row_address(inputs.origins, 0),
    )
    call_kernel(inputs.starting, len(starts), 0, buffers)


@compiled
def place_paths(paths: Floats, inputs: Inputs, origin: int) -> None:
    is_drawn = origin < len(inputs.drawn)
    for pack in range(paths.shape[0]):
        for state in range(paths.shape[1]):
            for lane in range(LANES):
                paths[pack, state, lane] = (
                    inputs.drawn[origin, pack, state, lane]
                    if is_drawn
                    else inputs.origins[origin, state]
                )


@compiled
def believe(belief: Floats, inputs: Inputs, origin: int) -> None:
    """A state and its covariance, which only a random start has."""
    size = inputs.origins.shape[1]
    for i in range(len(belief)):
        if i < size:
            belief[i] = inputs.origins[origin, i]
        else:
            belief[i] = inputs.spreads[origin, i - size] if origin < len(inputs.spreads) else 0.0
