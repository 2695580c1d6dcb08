"""A likelihood with no upper bound.

When a noisy column is scored at the start time and the initial state can match it, its density
grows without limit as the sd goes to zero. That point is no estimate. So it does where a value of
exactly zero is met by a state that is still empty, as before a dose is absorbed.
"""

from collections.abc import Sequence

import numpy as np

from psml_core.codegen.expr import evaluate, symbols
from psml_core.model.observation import Observation
from psml_core.problem.problem import Problem

# An sd this small beside the column's own spread has collapsed.
_COLLAPSED = 1e-3


def collapsed_column(problem: Problem, theta: Sequence[float]) -> Observation | None:
    if (population := problem.population) is not None:
        problem, theta = problem.pooled, population.spanning(np.array(theta))[0].tolist()
    firsts, named = problem.timeline.firsts, problem.named(list(theta))
    inputs = problem.symbols_at(firsts, np.array(theta), problem.initial.states(named))
    free = {problem.parameters[i].name for i in problem.free}
    for c, observation in enumerate(problem.observations):
        if free & symbols(observation.settings):
            sd, *_ = evaluate(observation.settings, inputs)
            least = _COLLAPSED * observation.error.scatter(problem.values[:, c])
            # A value past a limit has a probability, which is at most 1.
            has_density = problem.scored[firsts, c] & (problem.sides[firsts, c] == 0)
            if (has_density & (sd < least)).any() and not problem.initial.laws:
                return observation
            zeros = np.flatnonzero(problem.scored[:, c] & (problem.measured[:, c] == 0))
            empty = np.zeros((len(zeros), len(problem.model.states)))
            sd, *_ = evaluate(
                observation.settings, problem.symbols_at(zeros, np.array(theta), empty)
            )
            if zeros.size and np.any((sd > 0) & (sd < least)):
                return observation
    return None
