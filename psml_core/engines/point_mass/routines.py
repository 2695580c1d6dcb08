"""The kernels of the point-mass filter. Each lane holds one node of the hidden state."""

import math
from collections import namedtuple
from functools import cache

from psml_core.codegen.elementary import quick_exp
from psml_core.codegen.expr import Expr, is_finite, log, maximum, sqrt, total, where
from psml_core.codegen.jit import Kernel
from psml_core.codegen.matrix import Vector, cholesky, dot, scaled
from psml_core.codegen.routine import Buffer, Routine
from psml_core.expressions.laws import LOG_ROOT_TWO_PI
from psml_core.kernels.equations import Equations
from psml_core.kernels.steps.base import Scheme

NodeBuffers = namedtuple(
    "NodeBuffers", "theta row steps scratch known nodes log_weights means sds log_widths"
)
SpreadBuffers = namedtuple("SpreadBuffers", "sources scratch nodes densities")
# A row of `sources` is a normal law's mean, the reciprocal of its sd, and its height.
SOURCE_WIDTH = 3


def _by_node(name: str) -> Buffer:
    return Buffer(name, 1, per_path=True)


def _states(equations: Equations, hidden: int) -> Vector:
    found = Buffer("known", equations.size).row()
    [found[hidden]] = _by_node("nodes").row()
    return found


def prediction(scheme: Scheme, hidden: int, in_roots: bool) -> Routine:
    """Return the routine for one step from each node, given the exact values at its end.

    It gives their log density, the hidden state's normal law, and the log of the sd that the row's
    noisy values would leave it, on the grid's scale.
    """
    equations = scheme.equations
    step = scheme.step(_states(equations, hidden))
    exact = [column for column in equations.columns if column.observation.direct]
    order = [*(c.observation.state for c in exact if c.observation.state is not None), hidden]
    root = cholesky(
        [scaled(equations.length, [step.covariance[i][j] for j in order]) for i in order]
    )
    shocks = root.solve([c.value - step.mean[i] for c, i in zip(exact, order, strict=False)])
    log_weight = total(
        log(reciprocal) - 0.5 * z * z - LOG_ROOT_TWO_PI
        for z, reciprocal in zip(shocks, root.reciprocals, strict=False)
    )
    end, sd = list(step.mean), root.rows[-1][-1]
    mean = end[hidden] = end[hidden] + dot(root.rows[-1][:-1], shocks)
    precision, still = 1 / (sd * sd), [0 * x for x in end]
    for column in equations.columns[len(exact) :]:
        target = equations.target(column, still[0], end, still)
        precision += target.gradient[hidden] * target.gradient[hidden] / target.variance
    width = 1 / sqrt(precision * (4 * maximum(abs(mean), sd) if in_roots else 1))
    [before] = _by_node("log_weights").row()
    log_weight = where(is_finite(mean + sd), before + log_weight, -math.inf)
    routine = Routine(NodeBuffers._fields, last_step_apart=True)
    found = {"log_weights": log_weight, "means": mean, "sds": sd, "log_widths": log(width)}
    routine.final_stores = [
        x for name, value in found.items() for x in _by_node(name).store([value])
    ]
    return routine


def weighing(equations: Equations, hidden: int) -> Routine:
    """Return the routine that adds the log density of a row's noisy values to each node's."""
    x, [log_weight] = _states(equations, hidden), _by_node("log_weights").row()
    for column in equations.columns:
        if not column.observation.direct:
            log_weight += where(column.present, equations.log_probability(column, x, 0 * x[0]), 0)
    return Routine(NodeBuffers._fields, final_stores=_by_node("log_weights").store([log_weight]))


@cache
def spreading_kernel() -> Kernel:
    """Return the kernel that adds a normal density to each node's, for each of its steps."""
    routine, densities = Routine(SpreadBuffers._fields), _by_node("densities")
    mean, reciprocal, height = Buffer("sources", SOURCE_WIDTH, per_step=True).row()
    [density] = routine.carry(densities.row())
    z: Expr = (_by_node("nodes").row()[0] - mean) * reciprocal
    routine.update([density], [density + height * quick_exp(maximum(-0.5 * z * z, -600))])
    routine.final_stores = densities.store([density])
    return Kernel(routine)


@cache
def logarithm_kernel() -> Kernel:
    """Return the kernel that turns `densities` into their logarithms."""
    densities = _by_node("densities")
    return Kernel(
        Routine(SpreadBuffers._fields, final_stores=densities.store([log(densities.row()[0])]))
    )
