"""Steer along the model's own dynamics, towards all later observations: see `Guide`."""

from psml_core.codegen.matrix import Vector
from psml_core.engines.particles.samplers.base import Sampler
from psml_core.kernels.conditioning import Proposal
from psml_core.kernels.guide import GUIDED, Guide
from psml_core.kernels.steps.base import Step
from psml_core.model.parameters import Parameter
from psml_core.problem.problem import FEW_WITH_INCREMENTS, Problem

# On small counts this cuts the variance up to five times.
_WARY_RHO = 0.7


class Guided(Sampler):
    name, rho = GUIDED, Parameter("rho", 1.0, fixed=True)
    is_guided = rho_scales_variance = True

    def obstacle(self, problem: Problem) -> str | None:
        if problem.model.has_random_events:
            return "it looks ahead as if each event's effect were known, and some hold draws"
        return super().obstacle(problem)

    def propose(self, step: Step, normals: Vector, baselines: Vector) -> Proposal:
        return Guide(step.scheme).propose(step, normals, baselines)

    def pilots(self, problem: Problem, has_hidden_states: bool) -> list[tuple[bool, float]]:
        if not self.suits_rough_fits(problem):
            return []
        if not has_hidden_states:
            return [(True, 1.0)]
        rhos = [1.0] if problem.model.has_additive_noise else [1.0, _WARY_RHO]
        return [(resample, rho) for rho in rhos for resample in (False, True)]

    def suits_rough_fits(self, problem: Problem) -> bool:
        """The guide's work, and the time to compile it, grow with the cube of the states."""
        increments = sum(o.increment for o in problem.observations)
        return (
            len(problem.model.states) + increments <= FEW_WITH_INCREMENTS
            and not problem.has_many_states
        )

    def reported_rho(self, rho: float) -> float | None:
        return None if rho == 1 else rho
