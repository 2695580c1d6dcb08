"""Data sets that stand in for the real one."""

from dataclasses import replace

import numpy as np

from psml_core.arrays import Floats
from psml_core.errors import FitError
from psml_core.inference.steps.control import simulation_steps, stated, step_warnings
from psml_core.job.spec import MethodSpec
from psml_core.kernels.layout.error import BOOTSTRAP_DATA
from psml_core.kernels.noise import Seed, child
from psml_core.kernels.simulation import simulate_like
from psml_core.kernels.workspace import Sampling, Workspace
from psml_core.problem.grid import Stepping
from psml_core.problem.problem import Problem
from psml_core.results.catalogue import Notice

_TRIES = 1000


def simulate_replicate(
    workspace: Workspace, stepping: Stepping, theta: Floats, seed: Seed
) -> tuple[Problem, int]:
    """Return a data set, and how many series failed the condition and were drawn again."""
    data, left_out = simulate_like(workspace, stepping, theta, seed), 0
    if data.condition is None:
        return data, 0
    values = data.values
    for attempt in range(_TRIES):
        if not (fails := data.condition.fails(data.timeline, values)).any():
            return replace(data, values=values), left_out
        again = simulate_like(workspace, stepping, theta, child(seed, 9, attempt))
        values = np.where(fails[data.timeline.series, None], again.values, values)
        left_out += int(fails.sum())
    raise FitError(f"a simulated series failed the condition {_TRIES:,} times in a row")


def replicate_steps(
    workspace: Workspace, method: MethodSpec, sampling: Sampling, theta: Floats, seed: Seed
) -> tuple[Stepping, float | None, list[Notice]]:
    """Simulated data stray from the real ones, so they may need more steps than the fit.

    Also gives the steps' error, and its warnings.
    """
    one = replace(sampling, paths=1)
    stepping, error = simulation_steps(workspace, method, one, [theta], BOOTSTRAP_DATA, seed)
    return stepping, stated(error), list(step_warnings(method, BOOTSTRAP_DATA, error))
