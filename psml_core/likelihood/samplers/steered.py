"""Jumps whose rates lean towards the next row (Golightly & Wilkinson 2015).

The counts still to come are taken as normal, at today's rates, and each rate is scaled to its
count's mean given the row.
"""

from psml_core.codegen.expr import ZERO, Expr, finite_or_zero, lift, maximum, minimum, where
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


class Steered(ForwardSampler):
    name = "steered"

    def obstacle(self, problem: Problem) -> str | None:
        return None if problem.model.jumps else 'it steers jumps, and the dynamics are "diffusion"'

    def move(self, step: Step, normals: Vector, baselines: Vector) -> tuple[Vector, Expr]:
        assert isinstance(step, JumpStep)
        equations, model, left = step.equations, step.equations.model, step.equations.remaining
        targets, variances = [], []
        for column, baseline in zip(equations.columns, baselines, strict=True):
            targets.append(equations.target(column, baseline, step.x, scaled(left, step.advance)))
            is_sharp = column.observation.direct and column.observation.error.resolution == 1
            variances.append(lift(_SHARP) if is_sharp else targets[-1].variance)
        gradients = [target.gradient for target in targets]
        spread = sandwich(
            gradients, [scaled(left * equations.length, row) for row in step.covariance]
        )
        root = cholesky(add(spread, diagonal(variances)))
        pulls = root.solve_transposed(root.solve([target.residual for target in targets]))
        by_state = [dot(slopes, pulls) for slopes in transpose(gradients)] or [
            ZERO
        ] * equations.size
        clear, tilts = equations.step.get(HAS_CLEAR_RUN, lift(1)), []
        for reaction in model.reactions:
            pull = dot([lift(reaction.change.get(state, 0)) for state in model.states], by_state)
            tilt = minimum(maximum(1 + finite_or_zero(pull), _LEAST_TILT), _MOST_TILT)
            # A noisy rate comes in bursts, which a tilt would make overshoot.
            tilts.append(where(clear > 0, tilt, 1) if reaction.noise.equals(0) else lift(1))
        return step.move(normals, tilts)
