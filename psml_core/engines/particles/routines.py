"""The kernels that move paths across a gap and weigh them."""

import math

from psml_core.codegen.expr import ONE, ZERO, Expr, is_finite, log, total, where
from psml_core.codegen.matrix import product
from psml_core.codegen.routine import Buffer, Routine
from psml_core.engines.particles.last_step import last_step
from psml_core.engines.particles.samplers.base import ForwardSampler, Sampler
from psml_core.kernels.buffers import FilterBuffers
from psml_core.kernels.equations import Column
from psml_core.kernels.guide import Guide
from psml_core.kernels.steps.base import Scheme

# Look-aheads this large no longer cancel to within rounding; such a path is hopeless anyway.
_CANCELS = 1e11
_FLOOR = -40.0


def propagation(scheme: Scheme, sampler: Sampler, looks_ahead: bool) -> Routine:
    """Move paths across a gap. Gives their log weights, and their steps spent below zero.

    A path that blew up has the log weight NaN.
    """
    routine, equations = Routine(FilterBuffers._fields, last_step_apart=True), scheme.equations
    paths = Buffer("paths", equations.size, per_path=True)
    start = paths.row()
    baselines = equations.baselines(start)

    x = routine.carry(start)
    tally = squares, scale, log_scale, outside = routine.carry([ZERO, ONE, ZERO, ZERO])
    step, normals = scheme.random_step(x)
    proposal, outside = sampler.propose(step, normals, baselines), outside + step.outside
    routine.update(x, step.end(proposal.noise))
    following = [proposal.add_squares(squares, normals), scale * proposal.scale]
    routine.update(tally, [*following, log_scale + proposal.log_scale, outside])

    mean, loading = step.onto_row
    log_weight = 0.5 * squares + log_scale
    if looks_ahead:
        guide = Guide(scheme)
        mean, loading, log_mass, tilt = guide.tilt_last_step(mean, loading)
        # The look-ahead that the previous gap multiplied in is divided out again.
        earlier = guide.at_start.log_at(start)
        log_weight, scale = log_weight + log_mass - earlier, scale * tilt
        log_weight = where(abs(earlier) + abs(log_mass) > _CANCELS, -math.inf, log_weight)
    end, last_weight, factors = last_step(
        equations, equations.columns, mean, loading, normals, baselines
    )
    # A few factors share each logarithm; more might overflow.
    factors = [scale, *factors]
    log_weight += step.log_ratio(end)
    log_weight += last_weight + total(
        log(product(factors[i : i + 4])) for i in range(0, len(factors), 4)
    )
    sound = is_finite(total([*mean, *end, *(entry for row in loading for entry in row)]))
    routine.final_stores = [
        *Buffer("log_weights", 1, per_path=True).store([where(sound, log_weight, math.nan)]),
        *Buffer("outside", 1, per_path=True).store([outside]),
        *Buffer("arrivals", equations.size, per_path=True).store(end),
    ]
    return routine


def forward_propagation(scheme: Scheme, sampler: ForwardSampler, floored: bool = False) -> Routine:
    """Return the routine that crosses a gap, for a sampler that treats every step alike.

    While searching it is `floored`: a row that defeats every path then costs little, and still
    tells a near miss from a far one.
    """
    routine, equations = Routine(FilterBuffers._fields), scheme.equations
    start = Buffer("paths", equations.size, per_path=True).row()
    x, baselines = routine.carry(start), equations.baselines(start)
    tally = log_weight, outside = routine.carry([ZERO, ZERO])
    step, normals = scheme.random_step(x)
    end, gain = sampler.move(step, normals, baselines)
    routine.update(
        x + tally, [*end, log_weight + gain, outside + (ZERO if floored else step.outside)]
    )
    for column, baseline in zip(equations.columns, baselines, strict=True):
        density = equations.log_probability(column, x, baseline)
        if column.observation.error.is_exact:  # The step has met it, and has its density.
            density = where(column.is_measured, where(density > -math.inf, 0, density), density)
        log_weight += where(column.present, _softened(density, column) if floored else density, 0)
    routine.final_stores = [
        *Buffer("log_weights", 1, per_path=True).store(
            [where(is_finite(total(x)), log_weight, math.nan)]
        ),
        *Buffer("outside", 1, per_path=True).store([outside]),
        *Buffer("arrivals", equations.size, per_path=True).store(x),
    ]
    return routine


def _softened(density: Expr, column: Column) -> Expr:
    floor = _FLOOR - (ZERO if column.observation.error.resolution else log(column.usual_change))
    shortfall = where(density > floor - 1e6, floor - density, 1e6)
    return where(density > floor, density, floor - 2 * log(1 + shortfall / 2))
