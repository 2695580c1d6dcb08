"""No paths, but a sum over all the states that small counts can reach: see `likelihood.summed`."""

from psml_core.codegen.expr import symbols
from psml_core.likelihood.samplers.base import Sampler
from psml_core.problem.initial import only_counts_up
from psml_core.problem.problem import Problem


class Summed(Sampler):
    """Only `auto` uses it, in continuous time."""

    name, is_summed = "summed", True

    def obstacle(self, problem: Problem) -> str | None:
        return '"auto" sums over the states by itself, where they are few'

    def suits(self, problem: Problem) -> bool:
        """Whether all states are counts with known starts, and a row depends on those alone."""
        model = problem.model
        changed = {s for change in model.changes for s in (*change.added, *change.replaced)}
        moving = {s for s, f in zip(model.states, model.drift, strict=True) if not f.equals(0)}
        counters = {
            s
            for o in problem.observations
            if o.counted is not None and not o.accumulates
            for s in symbols([o.counted])
        } & set(model.states)
        return (
            model.jumps
            and not problem.initial.laws
            and {*moving, *model.noisy, *changed & set(model.own_states)} <= model.jumping
            and all(only_counts_up(state, model, problem.observations) for state in counters)
            and all(
                r.noise.equals(0) or sum(min(c, 0) for c in r.change.values()) >= -1
                for r in model.reactions
            )
        )
