"""What Euler's chain misses, beside steps that follow the model."""

from dataclasses import replace

import numpy as np

from psml_core.arrays import Floats
from psml_core.errors import quote
from psml_core.inference.steps.debt import debtor_of
from psml_core.kernels.buffers import RHO
from psml_core.kernels.layout.cuts import lay_steps
from psml_core.kernels.layout.error import (
    ESTIMATES,
    NO_ERROR,
    Purpose,
    StepError,
    measure,
    onset,
    unstable,
)
from psml_core.kernels.moments import Moments
from psml_core.kernels.steps.linearization import doubling_levels
from psml_core.kernels.workspace import Sampling, Workspace
from psml_core.problem.grid import Stepping

# A decay this fast, times the step, overshoots by more each time.
_UNSTABLE = 2.0
# The share by which the chain's response to a parameter may be off.
_WRONG_SLOPE = 0.3


def euler_error(
    workspace: Workspace, sampling: Sampling, theta: Floats, purpose: Purpose, most_steps: float
) -> StepError:
    """No shorter step would mend a debt, so the error is that of the chain without debts."""
    debtor = debtor_of(workspace, sampling, theta, purpose)
    if sampling.stepping.is_model:
        return replace(NO_ERROR, debtor=debtor, is_model=True)
    may_sink = bool(workspace.data.model.sinking)
    sampling = replace(sampling, stepping=replace(sampling.stepping, forgives=may_sink))
    return replace(_chain_error(workspace, sampling, theta, purpose, most_steps), debtor=debtor)


def _chain_error(
    workspace: Workspace, sampling: Sampling, theta: Floats, purpose: Purpose, most_steps: float
) -> StepError:
    problem, equations = workspace.data, purpose.equations(workspace.design)
    doublings = doubling_levels(problem)[0]
    first = replace(sampling, paths=1, stepping=Stepping(1, doublings=doublings))
    laid, left = lay_steps(workspace, first, theta, purpose, most_steps, slack=3)
    reference = Moments(workspace, equations, laid, theta)
    chain = Moments(workspace, equations, sampling.stepping, theta, beside=reference)
    error = max(measure(problem, purpose, chain, reference), left, key=lambda found: found.size)
    if error.size > purpose.serious_for_euler or purpose is not ESTIMATES:
        return error
    # A fit can hide either of these faults from the moments at its own estimates.
    if np.nan_to_num(chain.stiffness).max() > _UNSTABLE:
        return unstable(problem, chain)
    moved_by = workspace.design.tabulation(doublings).quadrature.moved_by
    stairs = (_staircase(workspace, chain, reference, i) for i in moved_by if not chain.is_local)
    return next(filter(None, stairs), error)


def _staircase(
    workspace: Workspace, chain: Moments, reference: Moments, i: int
) -> StepError | None:
    """Moving a sharp change between two steps seems to do nothing, and then much."""
    problem, size = workspace.data, chain.nominal.shape[1]
    theta = chain.theta[:RHO].copy()
    theta[i] += 1e-7 * (abs(theta[i]) or 1)
    ours, theirs = (
        np.nan_to_num(
            (Moments(workspace, workspace.design.equations, m.stepping, theta).means - m.means)
            / np.sqrt(reference.variances),
            posinf=0,
            neginf=0,
        )[:, size:]
        for m in (chain, reference)
    )
    misses = ((ours - theirs) ** 2).sum(axis=1)
    if misses.sum() <= max(_WRONG_SLOPE**2 * (theirs**2).sum(), 1e-18):
        return None
    span = problem.timeline.span(*chain.grid.rows_of(onset(misses), problem.timeline))
    return StepError(np.inf, f"the change that {quote(problem.parameters[i].name)} moves {span}")
