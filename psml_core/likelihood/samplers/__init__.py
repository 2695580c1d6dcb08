"""Samplers. Each is one class, listed here in the order in which `auto` tries them."""

from psml_core.likelihood.samplers.base import Sampler
from psml_core.likelihood.samplers.guided import Guided
from psml_core.likelihood.samplers.mbb import ModifiedBridge, PenalizedBridge
from psml_core.likelihood.samplers.pedersen import Pedersen
from psml_core.likelihood.samplers.plain import Plain
from psml_core.likelihood.samplers.regularized import PenalizedRegularized, Regularized
from psml_core.likelihood.samplers.steered import Steered
from psml_core.likelihood.samplers.summed import Summed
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
    Summed,
)
SAMPLERS = {sampler.name: sampler() for sampler in _ALL}


def serving(problem: Problem) -> dict[str, Sampler]:
    return {name: sampler for name, sampler in SAMPLERS.items() if not sampler.obstacle(problem)}
