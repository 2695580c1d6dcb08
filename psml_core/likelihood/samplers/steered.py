"""Jumps whose rates lean towards the next row (Golightly & Wilkinson 2015).

The counts still to come are taken as normal, and each rate is scaled to its count's mean given the
row. At today's rates that mean would be many sds off for large counts, so the rates drift.
"""

from psml_core.codegen.expr import (
    ZERO,
    Expr,
    apply,
    exp,
    finite_or_zero,
    lift,
    maximum,
    minimum,
    total,
    where,
)
from psml_core.codegen.matrix import (
    Vector,
    add,
    cholesky,
    diagonal,
    dot,
    sandwich,
    scaled,
    transpose,
)
from psml_core.likelihood.samplers.base import ForwardSampler
from psml_core.likelihood.steps.base import Step
from psml_core.likelihood.steps.jump import JumpStep
from psml_core.problem.grid import HAS_CLEAR_RUN
from psml_core.problem.problem import Problem

# No reaction is ruled out, since others may undo it.
_LEAST_TILT, _MOST_TILT = 0.05, 1e6
# A count seen exactly is aimed at with this variance.
_SHARP = 1e-4
# In e-folds. Growth seldom keeps up for longer.
_MOST_GROWTH = 2


class Steered(ForwardSampler):
    name = "steered"

    def obstacle(self, problem: Problem) -> str | None:
        return None if problem.model.jumps else 'it steers jumps, and the dynamics are "diffusion"'

    def move(self, step: Step, normals: Vector, baselines: Vector) -> tuple[Vector, Expr]:
        assert isinstance(step, JumpStep)
        equations, model, left = step.equations, step.equations.model, step.equations.remaining
        shift, lasting, usually_lasting = _outlook(step, left)
        targets, variances = [], []
        for column, baseline in zip(equations.columns, baselines, strict=True):
            targets.append(equations.target(column, baseline, step.x, shift))
            is_sharp = column.observation.direct and column.observation.error.resolution == 1
            variances.append(lift(_SHARP) if is_sharp else targets[-1].variance)
        gradients = [target.gradient for target in targets]
        spread = sandwich(
            [_each_times(gradient, usually_lasting) for gradient in gradients],
            [scaled(left * equations.length, row) for row in step.covariance],
        )
        root = cholesky(add(spread, diagonal(variances)))
        pulls = root.solve_transposed(root.solve([target.residual for target in targets]))
        by_state = [dot(slopes, pulls) for slopes in transpose(gradients)]
        by_state = _each_times(by_state or [ZERO] * equations.size, lasting)
        clear, tilts = equations.step.get(HAS_CLEAR_RUN, lift(1)), []
        for reaction in model.reactions:
            pull = dot([lift(reaction.change.get(state, 0)) for state in model.states], by_state)
            tilt = minimum(maximum(1 + finite_or_zero(pull), _LEAST_TILT), _MOST_TILT)
            # A noisy rate comes in bursts, which a tilt would make overshoot.
            tilts.append(where(clear > 0, tilt, 1) if reaction.noise.equals(0) else lift(1))
        return step.move(normals, tilts)


def _outlook(step: JumpStep, steps: Expr) -> tuple[Vector, Vector, Vector]:
    """Each state's mean move in these steps; and what is left of a jump now, and of the mean one.

    A state's effect on itself compounds, and that of the others is taken to first order.
    """
    slopes, advance = step.sensitivity, step.advance
    growths = [minimum((steps - 1) * row[i], _MOST_GROWTH) for i, row in enumerate(slopes)]
    usual = [where(abs(x) > 1e-9, apply("expm1", x) / x, 1) for x in growths]
    alone = scaled(steps, _each_times(advance, usual))
    pushes = [
        total(slope * alone[j] for j, slope in enumerate(row) if j != i)
        for i, row in enumerate(slopes)
    ]
    shift = [a + (steps - 1) / 2 * u * p for a, u, p in zip(alone, usual, pushes, strict=True)]
    return shift, list(map(exp, growths)), usual


def _each_times(values: Vector, factors: Vector) -> Vector:
    return [value * factor for value, factor in zip(values, factors, strict=True)]
