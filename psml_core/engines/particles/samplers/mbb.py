"""The modified Brownian bridge steers in a straight line. psml-mbb multiplies its variance by ρ."""

from psml_core.codegen.matrix import Vector
from psml_core.engines.particles.samplers.base import Sampler, may_steer
from psml_core.engines.particles.samplers.bridge import bridge
from psml_core.kernels.conditioning import Proposal
from psml_core.kernels.steps.base import Step
from psml_core.model.parameters import Parameter
from psml_core.problem.problem import Problem


class ModifiedBridge(Sampler):
    name = "mbb"

    def propose(self, step: Step, normals: Vector, baselines: Vector) -> Proposal:
        return bridge(step, normals, baselines, step.equations.remaining, self.rho_scales_variance)

    def suits_rough_fits(self, problem: Problem) -> bool:
        return not self.is_penalized and may_steer(problem)


class PenalizedBridge(ModifiedBridge):
    name, rho = "psml-mbb", Parameter("rho", 0.9, 0.01, 1.0)
    is_penalized = rho_scales_variance = True
