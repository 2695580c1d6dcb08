"""The moments by which a grid is laid for many states: the mean, and each state's own variance.

A covariance would cost the square of the states in every step. So each variance here grows by its
state's own noise and fades at its own rate, from zero in each gap, and only a direct value corrects
the mean. That places the cuts. The error that they leave is then measured on the paths themselves.
"""

from psml_core.codegen.derivative import own_slopes
from psml_core.codegen.expr import ZERO, Expr, exp, finite_or_zero, substitute, total, where
from psml_core.codegen.matrix import Vector, nonzero
from psml_core.codegen.routine import Buffer, Routine
from psml_core.expressions.parser import TIME
from psml_core.kernels.buffers import MomentBuffers
from psml_core.kernels.steps.base import Scheme
from psml_core.model.model import Model


def local_moments(scheme: Scheme) -> Routine:
    """Return a routine with the buffers and the results of `Guide.moments`."""
    equations, routine = scheme.equations, Routine(MomentBuffers._fields, lanes=1)
    model, size, length = equations.model, equations.size, equations.length
    belief = Buffer("belief", size)
    x, variances = routine.carry(belief.row()), routine.carry([ZERO] * size)
    step, is_euler = scheme.step(x), scheme.tabulation is None
    formulas = own_slopes(model.drift, model.states)
    formulas += [row[i] for i, row in enumerate(model.covariance)]
    middle = step.x if is_euler else [(a + b) / 2 for a, b in zip(step.x, step.mean, strict=True)]
    formulas += _arrivals(model)
    known = equations.step | dict(zip(model.states, equations.clipped(middle), strict=True))
    known[TIME] += 0 if is_euler else length / 2
    found = [length * finite_or_zero(value) for value in substitute(formulas, known)]
    rates, following = found[:size], []
    for z, noise, new, variance in zip(
        rates, found[size:], found[2 * size :], variances, strict=False
    ):
        kept, spread = _responses(z, is_euler, model.jumps)
        following.append(kept * kept * variance + spread * spread * (noise - new) + new)
    routine.update(x + variances, step.mean + following)
    # What leaves one state enters others, so the fastest rate may be twice a state's own.
    stiffness = [abs(z) * (1 if is_euler else 2) for z in rates]
    routine.step_stores = Buffer("nominal", size, per_step=True).store(x)
    routine.step_stores += Buffer("stiffness", size, per_step=True).store(stiffness)
    moments, end = [entry for pair in zip(x, variances, strict=True) for entry in pair], list(x)
    for column, baseline in zip(equations.columns, equations.baselines(belief.row()), strict=True):
        target = equations.target(column, baseline, x, [ZERO] * size, 0.5, is_literal=True)
        slopes = target.gradient
        spread = total(slopes[i] * slopes[i] * variances[i] for i in nonzero(slopes))
        moments += [target.residual, target.variance + spread]
        if (i := column.observation.state) is not None:
            end[i] = where(column.is_measured, column.value + baseline, x[i])
    routine.final_stores = belief.store(end) + Buffer("moments", len(moments)).store(moments)
    return routine


def _arrivals(model: Model) -> Vector:
    """Return each state's noise from jumps into it. A step draws those, and never thins them."""
    found = dict.fromkeys(model.states, ZERO)
    for reaction in model.reactions if model.jumps else ():
        for state, change in reaction.change.items():
            found[state] += max(change, 0) ** 2 * reaction.rate
    return list(found.values())


def _responses(z: Expr, is_euler: bool, jumps: bool) -> tuple[Expr, Expr | float]:
    """Return what a step leaves of an early change, and of its own noise. z is δ times a rate."""
    if jumps:
        return exp(z), exp(z / 2)
    return (1 + z, 1) if is_euler else (1 + z + z * z / 2, 1 + z / 2)
