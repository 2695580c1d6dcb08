"""The routines that are generated for a problem, apart from the guide's."""

import math

from psml_core.codegen.expr import (
    ONE,
    ZERO,
    equal,
    exp,
    is_finite,
    log,
    sqrt,
    substitute,
    total,
    where,
)
from psml_core.codegen.matrix import plus, product, scaled, times
from psml_core.codegen.routine import Buffer, Routine
from psml_core.likelihood.bridges import bridge
from psml_core.likelihood.equations import Equations
from psml_core.likelihood.guide import Guide
from psml_core.likelihood.landing import land
from psml_core.problem.initial import Initial

# Look-aheads this large no longer cancel to within rounding; such a path is hopeless anyway.
_CANCELS = 1e11


def crossing(equations: Equations, sampler: str, looks_ahead: bool) -> Routine:
    """Move paths across a gap. Gives their log weights, and their steps spent below zero.

    A path that blew up has the log weight NaN.
    """
    routine = Routine(last_step_apart=True)
    paths = Buffer(3, equations.size, per_path=True)
    normals = Buffer(4, equations.noises, per_step=True, per_path=True).row()
    start = paths.row()
    baselines = equations.baselines(start)
    guide = Guide(equations)

    x = routine.carry(start)
    tally = squares, scale, log_scale, outside = routine.carry([ZERO, ONE, ZERO, ZERO])
    advance, root = equations.advance(x), equations.root(x)
    mean, outside = plus(x, advance), outside + equations.outside(x)
    loading = [scaled(equations.root_length, row) for row in root.rows]
    if sampler == "guided":
        proposal = guide.propose(mean, loading, normals, baselines)
    else:
        proposal = bridge(equations, sampler, x, advance, root, normals, baselines)
    shocks = times(root.rows, proposal.noise)
    routine.update(x, plus(mean, scaled(equations.root_length, shocks)))
    following = [proposal.add_squares(squares, normals), scale * proposal.scale]
    routine.update(tally, [*following, log_scale + proposal.log_scale, outside])

    log_weight = 0.5 * squares + log_scale
    if looks_ahead:
        mean, loading, log_mass, tilt = guide.look_ahead(mean, loading)
        # The look-ahead that the previous gap multiplied in is divided out again.
        earlier = guide.at_start.log_at(start)
        log_weight, scale = log_weight + log_mass - earlier, scale * tilt
        log_weight = where(abs(earlier) + abs(log_mass) > _CANCELS, -math.inf, log_weight)
    end, landing_weight, factors = land(equations, mean, loading, normals, baselines)
    # A few factors share each logarithm; more might overflow.
    factors = [scale, *factors]
    log_weight += landing_weight + total(
        log(product(factors[i : i + 4])) for i in range(0, len(factors), 4)
    )
    sound = is_finite(total([*mean, *end, *(entry for row in loading for entry in row)]))
    routine.final_stores = [
        *Buffer(5, 2, per_path=True).store([where(sound, log_weight, math.nan), outside]),
        *Buffer(6, equations.size, per_path=True).store(end),
    ]
    return routine


def simulation(equations: Equations) -> Routine:
    """Move paths across a gap unsteered.

    Records the states, each column's mean and spread, and the distance of the means from the data.
    """
    routine, columns = Routine(), equations.columns
    paths = Buffer(3, equations.size, per_path=True)
    normals = Buffer(4, equations.noises, per_step=True, per_path=True).row()
    x = routine.carry(paths.row())
    shocks = scaled(equations.root_length, times(equations.root(x).rows, normals))
    routine.update(x, plus(plus(x, equations.advance(x)), shocks))
    baselines = equations.baselines(paths.row())
    means = [equations.level(c, x) - b for c, b in zip(columns, baselines, strict=True)]
    misses = [where(c.present, mean - c.value, 0) for c, mean in zip(columns, means, strict=True)]
    record = [*x, *means, *(equations.spread(c, x) for c in columns)]
    record.append(sqrt(total(miss * miss for miss in misses)))
    routine.final_stores = paths.store(x) + Buffer(5, len(record), per_path=True).store(record)
    return routine


def starting(equations: Equations, initial: Initial) -> Routine:
    """Each series' initial state, from its row of observed states followed by `initial.inputs`."""
    row = Buffer(1, equations.size + len(initial.inputs), per_path=True).row()
    observed, inputs = row[: equations.size], row[equations.size :]
    bindings = dict(zip(initial.inputs, inputs, strict=True)) | equations.parameters
    computed = substitute(initial.formulas, bindings)
    states = [where(equal(x, x), x, other) for x, other in zip(observed, computed, strict=True)]
    return Routine(lanes=1, final_stores=Buffer(2, equations.size, per_path=True).store(states))


def exponential() -> Routine:
    """Weights from log weights, relative to the largest."""
    [x], [largest] = Buffer(0, 1, per_path=True).row(), Buffer(2, 1).row()
    return Routine(final_stores=Buffer(1, 1, per_path=True).store([exp(x - largest)]))
