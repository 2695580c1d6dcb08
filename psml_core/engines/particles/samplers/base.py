"""A sampler changes only the law of a step's noise ε. The weights correct for that."""

from psml_core.codegen.expr import Expr
from psml_core.codegen.matrix import Vector
from psml_core.engines.particles.last_step import onto_exact
from psml_core.kernels.conditioning import Proposal
from psml_core.kernels.steps.base import Step
from psml_core.model.parameters import Parameter
from psml_core.problem.problem import Problem

# With more states, `auto` steers only where it must.
_MOST_TRIED = 64


class Sampler:
    name: str
    # Its tuning constant: fixed at a default, or estimated along with the model's parameters.
    rho: Parameter | None = None
    rho_scales_variance = False
    is_penalized = False
    # A guided sampler reads the guide's tables, and pairs each path with one of opposite noise.
    is_guided = False

    def obstacle(self, problem: Problem) -> str | None:
        """Say why it cannot serve this problem."""
        if problem.model.jumps:
            return "it steers Gaussian steps, and jump dynamics have none"
        if not problem.model.has_gaussian_steps:
            return "it steers Gaussian steps, and this map is not linear in normal draws"
        return None

    def propose(self, step: Step, normals: Vector, baselines: Vector) -> Proposal:
        """Return the law of a step's noise.

        A gap's last step is drawn to agree with the row instead.
        """
        return Proposal(normals)

    def pilots(self, problem: Problem, has_hidden_states: bool) -> list[tuple[bool, float]]:
        """Return what `auto` should try: whether to resample, and ρ. The safest comes last."""
        is_costly = len(problem.model.own_states) > _MOST_TRIED and not may_steer(problem)
        return (
            [] if self.is_penalized or is_costly else [(True, self.rho.start if self.rho else 1.0)]
        )

    def suits_rough_fits(self, problem: Problem) -> bool:
        """Whether it copes with parameters that are far from the optimum."""
        return False

    def reported_rho(self, rho: float) -> float | None:
        return None if self.rho is None else rho


class ForwardSampler(Sampler):
    """It draws every step alike, and then weighs each path by the row's probability.

    No path would meet an exact value by chance, so a gap's last step is made to.
    """

    def move(self, step: Step, normals: Vector, baselines: Vector) -> tuple[Vector, Expr]:
        """Return the step's end, and its log weight."""
        if step.equations.model.has_gaussian_steps and step.equations.has_exact_columns:
            return onto_exact(step, normals, baselines)
        return step.forward(normals, baselines)

    def obstacle(self, problem: Problem) -> str | None:
        return None

    def pilots(self, problem: Problem, has_hidden_states: bool) -> list[tuple[bool, float]]:
        if not self.suits_rough_fits(problem):
            return []
        may_be_smooth = has_hidden_states and not (
            problem.model.draws_counts or problem.has_many_states
        )
        return [(False, 1.0)] * may_be_smooth + [(True, 1.0)]

    def suits_rough_fits(self, problem: Problem) -> bool:
        return not (problem.model.has_gaussian_steps and may_steer(problem))


def may_steer(problem: Problem) -> bool:
    """Steering many states is costly, so only values with no noise repay it at first."""
    return not problem.has_many_states or any(o.direct for o in problem.observations)
