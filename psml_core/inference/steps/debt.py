"""Whether debts matter. On Euler's chain a nonnegative state can sink far below zero.

The chain is run with its debts and without them, on the same random numbers.
"""

from dataclasses import replace

import numpy as np

from psml_core.arrays import Floats
from psml_core.engines.base import STEPS_OUTSIDE
from psml_core.engines.choose import engine_of
from psml_core.kernels.layout.error import ESTIMATES, LOGLIK, STATES, Purpose, least_sd
from psml_core.kernels.noise import Seed
from psml_core.kernels.simulation import Simulator
from psml_core.kernels.workspace import Sampling, Workspace

_PATH_STEPS, _FEWEST_PATHS, _MOST_PATHS = 2e6, 8, 256
_REPEATS = 4


def debtor_of(
    workspace: Workspace, sampling: Sampling, theta: Floats, purpose: Purpose
) -> str | None:
    """Return the state whose debt changes most, if debts change what `purpose` is about."""
    model = workspace.data.model
    floored = [i for i, state in enumerate(model.states) if state in model.sinking]
    if not floored or purpose is STATES:  # Whatever has states has a likelihood too.
        return None
    steps = workspace.design.step_counts(sampling.stepping)[0]
    paths = int(np.clip(_PATH_STEPS / steps / workspace.data.bulk, _FEWEST_PATHS, _MOST_PATHS))
    owing = replace(sampling, paths=1 if workspace.data.is_deterministic else paths)
    chains = owing, replace(owing, stepping=replace(owing.stepping, forgives=True))
    is_likelihood = purpose in (ESTIMATES, LOGLIK)
    if is_likelihood and not _changes_loglik(workspace, *chains, theta):
        return None
    shifts = _shifts(workspace, *chains, theta)[floored]
    if is_likelihood or shifts.max() > purpose.serious:
        return model.states[floored[int(shifts.argmax())]]
    return None


def _changes_loglik(workspace: Workspace, owing: Sampling, free: Sampling, theta: Floats) -> bool:
    first = engine_of(workspace, owing, Seed(0), reused=False)
    found = first.inspect(theta)
    # Only a diffusion's paths count their steps below zero.
    if not (
        workspace.data.model.jumps or first.traits.is_quick or found.by_gap[:, STEPS_OUTSIDE].any()
    ):
        return False

    def logliks(sampling: Sampling, seeds: range) -> list[float]:
        return [engine_of(workspace, sampling, Seed(n), reused=False).at(theta) for n in seeds]

    ours, theirs = np.array(
        [[found.loglik, *logliks(owing, range(1, _REPEATS))], logliks(free, range(_REPEATS))]
    )
    changes = np.nan_to_num(ours - theirs, nan=0).clip(-1e6, 1e6)
    return bool(abs(changes.mean()) > LOGLIK.serious + 2 * changes.std(ddof=1))


def _shifts(workspace: Workspace, owing: Sampling, free: Sampling, theta: Floats) -> Floats:
    """Return for each state the most that its mean at a row moves, in standard deviations."""
    ours, theirs = (
        workspace.data.model.as_seen(
            Simulator(workspace, s.stepping, s.paths, Seed(0)).draw(theta).states,
        )
        for s in (owing, free)
    )
    mean = theirs.mean(axis=0)
    sds = theirs.std(axis=0) + least_sd(np.abs(mean).max(axis=0), np.ptp(mean, axis=0)) + 1e-300
    return np.asarray(np.nan_to_num(np.abs(ours.mean(axis=0) - mean) / sds).max(axis=0))
