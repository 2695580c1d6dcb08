"""Pedersen's sampler: the model's own steps, unsteered."""

from psml_core.engines.particles.samplers.base import Sampler
from psml_core.problem.problem import Problem


class Pedersen(Sampler):
    name = "pedersen"

    def pilots(self, problem: Problem, has_hidden_states: bool) -> list[tuple[bool, float]]:
        """Unsteered paths rarely come near an exact value, unless that lies at a boundary."""
        is_exact = any(o.error.is_exact for o in problem.observations)
        is_idle = is_exact and not problem.model.square_root
        return [] if is_idle else super().pilots(problem, has_hidden_states)
