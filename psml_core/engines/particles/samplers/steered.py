"""Jumps whose rates lean towards the next row (Golightly & Wilkinson 2015).

The counts still to come are taken as normal, and each rate is scaled to its count's mean given the
row. At today's rates that mean would be many sds off for large counts, so the rates drift. In a
gap's last step a count that is seen exactly is met outright, and weighted by its probability.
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
    nonzero,
    plus,
    sandwich,
    scaled,
    transpose,
)
from psml_core.engines.particles.samplers.base import ForwardSampler, may_steer
from psml_core.kernels.steps.base import Step
from psml_core.kernels.steps.jump import Aim, JumpStep
from psml_core.problem.grid import HAS_CLEAR_RUN
from psml_core.problem.problem import Problem

# No reaction is ruled out, since others may undo it.
_LEAST_TILT, _MOST_TILT = 0.05, 1e6
# A count seen exactly is aimed at with this variance.
_SHARP = 1e-4
# In e-folds. Growth seldom keeps up for longer.
_MOST_GROWTH = 2
# The share of the other states' effect that the outlook may get wrong. With large counts that is
# many sds, and to steer by it would drive paths astray.
_DOUBT = 0.3


class Steered(ForwardSampler):
    name = "steered"

    def obstacle(self, problem: Problem) -> str | None:
        dynamics = "map" if problem.model.is_map else "diffusion"
        return (
            None if problem.model.jumps else f'it steers jumps, and the dynamics are "{dynamics}"'
        )

    def suits_rough_fits(self, problem: Problem) -> bool:
        return super().suits_rough_fits(problem) and may_steer(problem)

    def move(self, step: Step, normals: Vector, baselines: Vector) -> tuple[Vector, Expr]:
        assert isinstance(step, JumpStep)
        equations, model, left = step.equations, step.equations.model, step.equations.remaining
        shift, doubts, lasting, usually_lasting = _outlook(step, left)
        targets, variances = [], []
        for column, baseline in zip(equations.columns, baselines, strict=True):
            targets.append(equations.target(column, baseline, step.x, shift))
            is_sharp = column.observation.direct and column.observation.error.resolution == 1
            doubt = dot(targets[-1].gradient, doubts)
            variances.append(doubt * doubt + (_SHARP if is_sharp else targets[-1].variance))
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
            moved = sorted(model.places[state] for state in reaction.change)
            pull = total(reaction.change[model.states[i]] * by_state[i] for i in moved)
            tilt = minimum(maximum(1 + finite_or_zero(pull), _LEAST_TILT), _MOST_TILT)
            # A noisy rate comes in bursts, which a tilt would make overshoot.
            tilts.append(where(clear > 0, tilt, 1) if reaction.noise.equals(0) else lift(1))
        return step.move(normals, tilts, _aims(step, baselines), baselines)


def _aims(step: JumpStep, baselines: Vector) -> list[Aim]:
    """Return, for as many exact counts as possible, a reaction that can meet it in the last step.

    A count of thousands is seldom hit by chance. Each such reaction must leave alone the counts
    that were met before its own, so the list is found from its end.
    """
    equations, model = step.equations, step.equations.model
    # A reaction that takes two, or takes from two counts, may be cut short after it is drawn.
    is_simple = [sum(min(c, 0) for c in r.change.values()) >= -1 for r in model.reactions]
    wanted = []
    for column, baseline in zip(equations.columns, baselines, strict=True):
        state, error = column.observation.state, column.observation.error
        if state is not None and model.states[state] in model.jumping and error.resolution == 1:
            changes = [r.change.get(model.states[state], 0) for r in model.reactions]
            if all(simple or not change for simple, change in zip(is_simple, changes, strict=True)):
                holds = equations.ends_at(column)
                miss = column.value - equations.mean(column, step.x, baseline)
                wanted.append((changes, holds, apply("round", miss)))
    aims: list[Aim] = []
    while choices := [
        (n, k)
        for n, (changes, _, _) in enumerate(wanted)
        for k, change in enumerate(changes)
        if abs(change) == 1 and sum(bool(other[0][k]) for other in wanted) == 1
    ]:
        n, k = choices[0]
        changes, holds, miss = wanted.pop(n)
        aims.insert(0, Aim(k, holds, miss, list(map(lift, changes))))
    return aims


def _outlook(step: JumpStep, steps: Expr) -> tuple[Vector, Vector, Vector, Vector]:
    """Return each state's mean move in these steps, and that move's likely error.

    Also returns what is left at their end of a jump now, and of a jump at a mean time. A state's
    effect on itself compounds, and that of the others is taken to first order.
    """
    slopes, advance = step.sensitivity, step.advance
    growths = [minimum((steps - 1) * row[i], _MOST_GROWTH) for i, row in enumerate(slopes)]
    usual = [where(abs(x) > 1e-9, apply("expm1", x) / x, 1) for x in growths]
    alone = scaled(steps, _each_times(advance, usual))
    pushes = [
        total(row[j] * alone[j] for j in nonzero(row) if j != i) for i, row in enumerate(slopes)
    ]
    by_others = scaled((steps - 1) / 2, _each_times(usual, pushes))
    doubts = scaled(lift(_DOUBT), by_others)
    return plus(alone, by_others), doubts, list(map(exp, growths)), usual


def _each_times(values: Vector, factors: Vector) -> Vector:
    return [x if x is ZERO else x * factor for x, factor in zip(values, factors, strict=True)]
