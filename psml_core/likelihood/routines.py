"""The routines that are generated for a problem, apart from the guide's."""

import math

from psml_core.codegen.expr import (
    ONE,
    ZERO,
    Expr,
    equal,
    exp,
    is_finite,
    log,
    sqrt,
    substitute,
    total,
    where,
)
from psml_core.codegen.matrix import Vector, product
from psml_core.codegen.routine import Buffer, Routine
from psml_core.likelihood.buffers import (
    FilterBuffers,
    SimulationBuffers,
    StartBuffers,
    WeightBuffers,
)
from psml_core.likelihood.equations import Column, Equations
from psml_core.likelihood.guide import Guide
from psml_core.likelihood.last_step import last_step, log_probability
from psml_core.likelihood.samplers.base import ForwardSampler, Sampler
from psml_core.likelihood.steps.base import Scheme
from psml_core.problem.initial import Initial

# Look-aheads this large no longer cancel to within rounding; such a path is hopeless anyway.
_CANCELS = 1e11
_FLOOR = -40.0


def propagation(scheme: Scheme, sampler: Sampler, looks_ahead: bool) -> Routine:
    """Move paths across a gap. Gives their log weights, and their steps spent below zero.

    A path that blew up has the log weight NaN.
    """
    routine, equations = Routine(FilterBuffers._fields, last_step_apart=True), scheme.equations
    paths = Buffer("paths", equations.size, per_path=True)
    normals = Buffer("normals", scheme.noises, per_step=True, per_path=True).row()
    start = paths.row()
    baselines = equations.baselines(start)

    x = routine.carry(start)
    tally = squares, scale, log_scale, outside = routine.carry([ZERO, ONE, ZERO, ZERO])
    step = scheme.step(x)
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
    end, last_weight, factors = last_step(equations, mean, loading, normals, baselines)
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
    """The same for a sampler that treats every step alike.

    While searching it is `floored`: a row that defeats every path then costs little, and still
    tells a near miss from a far one.
    """
    routine, equations = Routine(FilterBuffers._fields), scheme.equations
    start = Buffer("paths", equations.size, per_path=True).row()
    normals = Buffer("normals", scheme.noises, per_step=True, per_path=True).row()
    x, baselines = routine.carry(start), equations.baselines(start)
    tally = log_weight, outside = routine.carry([ZERO, ZERO])
    step = scheme.step(x)
    end, gain = sampler.move(step, normals, baselines)
    routine.update(
        x + tally, [*end, log_weight + gain, outside + (ZERO if floored else step.outside)]
    )
    for column, baseline in zip(equations.columns, baselines, strict=True):
        density = log_probability(equations, column, x, baseline)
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


def simulation(scheme: Scheme) -> Routine:
    """Move paths across a gap unsteered.

    Records the states, each column's mean and settings, and the means' distance from the data.
    """
    routine, equations = Routine(SimulationBuffers._fields), scheme.equations
    columns = equations.columns
    paths = Buffer("paths", equations.size, per_path=True)
    normals = Buffer("normals", scheme.noises, per_step=True, per_path=True).row()
    x = routine.carry(paths.row())
    routine.update(x, scheme.step(x).end(normals))
    baselines = equations.baselines(paths.row())
    means = [equations.mean(c, x, b) for c, b in zip(columns, baselines, strict=True)]
    misses = [
        where(c.is_measured, mean - c.value, 0) for c, mean in zip(columns, means, strict=True)
    ]
    record = list(x)
    for column, mean, baseline in zip(columns, means, baselines, strict=True):
        record += [mean, *equations.settings(column, x, baseline)]
    record.append(sqrt(total(miss * miss for miss in misses)))
    routine.final_stores = paths.store(x) + Buffer("records", len(record), per_path=True).store(
        record
    )
    return routine


def starting(equations: Equations, initial: Initial) -> Routine:
    """Each series' initial state, from its row of observed states followed by `initial.inputs`."""
    row = Buffer("starts", equations.size + len(initial.inputs), per_path=True).row()
    stores = Buffer("origins", equations.size, per_path=True).store(
        initial_states(initial, row, equations.parameters)
    )
    return Routine(StartBuffers._fields, lanes=1, final_stores=stores)


def initial_states(initial: Initial, row: Vector, parameters: dict[str, Expr]) -> Vector:
    observed, inputs = row[: len(initial.formulas)], row[len(initial.formulas) :]
    computed = substitute(
        initial.formulas, dict(zip(initial.inputs, inputs, strict=True)) | parameters
    )
    return [where(equal(x, x), x, other) for x, other in zip(observed, computed, strict=True)]


def exponential() -> Routine:
    """Weights from log weights, relative to the largest."""
    [x], [largest] = Buffer("log_weights", 1, per_path=True).row(), Buffer("largest", 1).row()
    stores = Buffer("weights", 1, per_path=True).store([exp(x - largest)])
    return Routine(WeightBuffers._fields, final_stores=stores)
