"""The bootstrap filter: the model's own paths. It does least for each, so it can have the most."""

from psml_core.engines.particles.samplers.base import ForwardSampler


class Plain(ForwardSampler):
    name = "plain"
