"""Samplers. Each is one class, listed here in the order in which `auto` tries them."""

from psml_core.engines.particles.samplers.base import Sampler
from psml_core.engines.particles.samplers.guided import Guided
from psml_core.engines.particles.samplers.mbb import ModifiedBridge, PenalizedBridge
from psml_core.engines.particles.samplers.pedersen import Pedersen
from psml_core.engines.particles.samplers.plain import Plain
from psml_core.engines.particles.samplers.regularized import PenalizedRegularized, Regularized
from psml_core.engines.particles.samplers.steered import Steered
from psml_core.problem.problem import Problem

_ALL = (
    Guided,
    ModifiedBridge,
    Regularized,
    Pedersen,
    PenalizedBridge,
    PenalizedRegularized,
    Plain,
    Steered,
)
SAMPLERS = {sampler.name: sampler() for sampler in _ALL}


def serving(problem: Problem) -> dict[str, Sampler]:
    return {name: sampler for name, sampler in SAMPLERS.items() if not sampler.obstacle(problem)}
