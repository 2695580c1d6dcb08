"""The regularized bridge steers only a share V of the way, which ρ makes small early in a gap."""

from psml_core.codegen.matrix import Vector
from psml_core.engines.particles.samplers.base import Sampler
from psml_core.engines.particles.samplers.bridge import bridge
from psml_core.kernels.conditioning import Proposal
from psml_core.kernels.steps.base import Step
from psml_core.model.parameters import Parameter


class Regularized(Sampler):
    name, rho = "regularized", Parameter("rho", 0.1, fixed=True)

    def propose(self, step: Step, normals: Vector, baselines: Vector) -> Proposal:
        r, rho = step.equations.remaining, step.equations.rho
        return bridge(step, normals, baselines, r + rho * (r - 1) * (r - 1))  # r / V


class PenalizedRegularized(Regularized):
    name, rho, is_penalized = "psml-reg", Parameter("rho", 0.3, 0.0, 1.0), True
