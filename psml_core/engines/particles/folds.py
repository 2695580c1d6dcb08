"""Columns that give one value for two far-apart states, as X² and cos(X) do.

A sampler steers by a column's slope, and so towards only one of those states. The paths then agree
with each other, and the likelihood is too low by far more than its Monte Carlo error shows.
"""

from dataclasses import replace

import numpy as np

from psml_core.arrays import Floats
from psml_core.codegen.derivative import is_linear, jacobian
from psml_core.codegen.expr import evaluate, symbols
from psml_core.kernels.noise import Seed
from psml_core.kernels.simulation import Simulator
from psml_core.kernels.workspace import Sampling, Workspace

# Simulations, and those of them that count at each row because they came nearest to its value.
_PATHS, _NEAREST = 128, 16
# All their states are held at once, so they cover only the beginning of large data.
_MOST_SERIES, _MOST_GAPS = 100, 2000
# A slope turns if, over all rows, more than this share of those have the rarer sign.
_TURNED = 0.005


def folded_column(workspace: Workspace, sampling: Sampling, theta: Floats) -> str | None:
    """Return a column whose slope has both signs among the simulations that fit it."""
    problem, states = workspace.data, workspace.data.model.states
    seen = {
        c: o.mean if o.counted is None else o.counted for c, o in enumerate(problem.observations)
    }
    curved = {c: formula for c, formula in seen.items() if not is_linear([formula], states)}
    if not curved or problem.is_deterministic or not problem.model.has_gaussian_steps:
        return None
    first = np.arange(min(problem.timeline.count, _MOST_SERIES))
    workspace, sampling = workspace.of_series(first, sampling)
    problem, is_end = workspace.data, workspace.design.is_end
    design = workspace.design.up_to(is_end & (is_end.cumsum() <= _MOST_GAPS))
    simulator = Simulator(replace(workspace, design=design), sampling.stepping, _PATHS, Seed(0))
    draws, rows = simulator.draw(theta), simulator.grid.ends
    values = problem.symbols_at(rows, theta, problem.model.as_seen(draws.states).swapaxes(0, 1))
    for c, formula in curved.items():
        misses = np.abs(draws.observations[:, :, c] - problem.values[rows, c])
        nearest, turns = misses.argsort(axis=0)[:_NEAREST], []
        for state in symbols([formula]).intersection(states):
            [[slope]] = jacobian([formula], [state])
            found = np.broadcast_to(evaluate([slope], values)[0], misses.shape)
            signs = np.take_along_axis(found, nearest, axis=0)[:, problem.scored[rows, c]]
            rarer = np.minimum((signs > 0).sum(axis=0), (signs < 0).sum(axis=0))
            turns.append((rarer.sum() > _TURNED * signs.size, state in symbols([slope])))
        # A product of states has a second solution only if all of them can change their sign.
        if any(map(all, turns)) or all(has_turned for has_turned, _ in turns):
            return problem.observations[c].column
    return None
