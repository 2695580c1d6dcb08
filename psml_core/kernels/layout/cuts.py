"""Cut the grid where the model needs it.

The grid's moments are compared with those of a reference. That has four steps to each of its steps,
and to each panel that it takes to follow the model's terms in time or along the mean path. While
they differ too much, the pieces that add the most error by their gap's end are halved. Fast rates
get more doublings instead.
"""

from dataclasses import replace

import numpy as np

from psml_core import limits
from psml_core.arrays import Flags, Floats, Integers
from psml_core.codegen.call import bound, compiled
from psml_core.kernels.equations import Equations
from psml_core.kernels.layout.error import (
    HUGE,
    NO_ERROR,
    Purpose,
    StepError,
    describe_fault,
    measure,
    state_ranges,
    unstable,
)
from psml_core.kernels.memory import fits_in_memory
from psml_core.kernels.moments import Moments
from psml_core.kernels.steps.linearization import doubling_levels, stiffness_limit
from psml_core.kernels.workspace import Sampling, Workspace
from psml_core.model.model import Model
from psml_core.problem.grid import Stepping, widths_of

_ROUNDS = 60
# A jump step's variance is only of first order, and each step costs as much as many Gaussian ones.
_JUMP_SLACK = 3
# In standard deviations.
_NEAR_ZERO = 4
_FINER, _FINEST = 4, 16
# The share of all the error whose pieces are halved in one round.
_MARKED = 0.9
# So many times what the pieces' own errors add up to.
_UNEXPLAINED = 10
_SHORTEST_PIECE, _SAME_SWITCH = 2.0**-30, 1e-7


def lay_steps(
    workspace: Workspace,
    sampling: Sampling,
    theta: Floats,
    purpose: Purpose,
    most_steps: float,
    slack: float = 1,
) -> tuple[Stepping, StepError]:
    """Add cuts to the sampling's until the error is within `slack` times the purpose's aim.

    With no `most_steps` it only measures.
    """
    if sampling.stepping.is_model:
        return sampling.stepping, NO_ERROR
    design, equations = workspace.design, purpose.equations(workspace.design)
    levels, stepping = doubling_levels(workspace.data), sampling.stepping
    slack *= _JUMP_SLACK if workspace.data.model.jumps else 1
    most_steps = min(most_steps, _steps_in_memory(equations))
    if most_steps:
        stepping = at_switches(workspace, sampling, theta, most_steps)
    for number in range(_ROUNDS):
        coarse = Moments(workspace, equations, stepping, theta)
        grid, doublings = coarse.grid, stepping.doublings or 0
        rates = np.maximum.reduceat(np.nan_to_num(coarse.stiffness).max(axis=1), grid.pieces)
        is_stiff = rates > stiffness_limit(doublings)
        is_widespread = rates[is_stiff].sum() > 2 * len(rates) * stiffness_limit(doublings)
        if most_steps and doublings < levels[-1] and is_widespread:
            needed = next((n for n in levels if stiffness_limit(n) > rates.max()), levels[-1])
            stepping = replace(stepping, doublings=needed)
            continue
        fine, error = _compared(workspace, purpose, coarse, theta, slack * purpose.aim)
        if (error.size <= slack * purpose.aim and not is_stiff.any()) or len(
            grid.steps
        ) > most_steps:
            break
        marked = is_stiff if is_stiff.any() or fine is None else _worst_pieces(coarse, fine)
        wanted = _halved(stepping, grid.places[grid.pieces], marked)
        if (
            wanted == stepping
            or number == _ROUNDS - 1
            or design.step_counts(wanted)[0] > most_steps
            or not fits_in_memory(design, workspace.data, replace(sampling, stepping=wanted))
        ):
            break
        stepping = wanted
    if rates.max() > 4 * stiffness_limit(doublings) and error.size < purpose.serious:
        error = unstable(workspace.data, coarse)  # The reference is as wrong as the grid.
    if most_steps and _comes_near_zero(workspace.data.model, coarse):
        stepping = replace(stepping, near_zero=True)
    return stepping, error


def at_switches(
    workspace: Workspace, sampling: Sampling, theta: Floats, most_steps: float
) -> Stepping:
    """Add a cut wherever a term in time jumps, unless they are too many.

    A switch that an estimate moves gets none: the averages follow it without one.
    """
    design, stepping = workspace.design, sampling.stepping
    quadrature = design.tabulation(stepping.doublings or 0).quadrature
    grid = design.grid(stepping, theta)
    found = np.sort(quadrature.integrate(grid, np.append(theta, [1, 0])).switches)
    if quadrature.moved_by and found.size:
        nudged = theta.copy()
        nudged[quadrature.moved_by] += 1e-3 * (np.abs(theta[quadrature.moved_by]) + 1e-3)
        moved = quadrature.integrate(grid, np.append(nudged, [1, 0])).switches
        found = found[_is_near(found, moved)]
    found = found[np.diff(found, prepend=-1) > _SAME_SWITCH]
    found = found[~_is_near(found, np.append(grid.places, np.unique(np.ceil(found))))]
    wanted = replace(stepping, cuts=tuple(np.union1d(stepping.cuts, found).tolist()))
    is_affordable = design.step_counts(wanted)[0] <= most_steps / 2
    fits = is_affordable and fits_in_memory(
        design, workspace.data, replace(sampling, stepping=wanted)
    )
    return wanted if found.size and fits else stepping


def _is_near(places: Floats, others: Floats) -> Flags:
    others = np.sort(others)
    return np.asarray(
        np.searchsorted(others, places - _SAME_SWITCH)
        < np.searchsorted(others, places + _SAME_SWITCH)
    )


def is_too_fast(workspace: Workspace, sampling: Sampling, theta: Floats) -> bool:
    """Whether a rate is beyond the most doublings, where the steps take it for a slow one."""
    if (stepping := sampling.stepping).is_euler or workspace.data.model.jumps:
        return False
    rates = Moments(workspace, workspace.design.equations, stepping, theta).stiffness
    return bool((rates > stiffness_limit(doubling_levels(workspace.data)[-1])).any())


def _steps_in_memory(equations: Equations) -> float:
    size = equations.size
    return limits.LAID_VALUES / (4 * size if equations.has_many_states else size**2 + 8)


def _comes_near_zero(model: Model, moments: Moments) -> bool:
    roots = [model.states.index(state) for state in model.square_root]
    lowest = np.minimum.reduceat(moments.nominal, moments.grid.first_step[:-1])[:, roots]
    lowest = np.minimum(lowest, moments.means[:, roots])
    return bool((lowest < _NEAR_ZERO * np.sqrt(moments.variances[:, roots])).any())


def _compared(
    workspace: Workspace, purpose: Purpose, coarse: Moments, theta: Floats, enough: float
) -> tuple[Moments | None, StepError]:
    """Return the reference and the error.

    There is no reference if the forcing terms change too fast.
    """
    problem, grid, doublings = workspace.data, coarse.grid, coarse.stepping.doublings or 0
    design, equations = workspace.design, purpose.equations(workspace.design)
    in_time = design.tabulation(doublings).quadrature.integrate(grid, coarse.theta).halvings
    on_path = design.switches.along(grid, coarse.theta, coarse.step_starts, coarse.chord_ends)
    halvings = None if in_time is None or on_path is None else np.append(in_time, on_path)
    timed = [i for i in range(equations.size * problem.varies_in_time) if problem.is_timed(i)]
    most_steps = _steps_in_memory(equations)
    # A grid that is long anyway can bear as many again.
    if halvings is None or len(halvings) > max(most_steps / _FINER, len(grid.steps)):
        return None, StepError(
            np.inf, describe_fault(problem, grid, None, min(timed, default=0), is_fast=False)
        )
    cuts = tuple(np.union1d(grid.cuts, halvings).tolist())
    for finer in (_FINER, _FINEST):
        fine = Moments(workspace, equations, Stepping(finer, None, doublings, cuts), theta, coarse)
        error = measure(problem, purpose, coarse, fine)
        # Two grids that are both too coarse for a cycle can agree by chance.
        is_in_doubt = timed and error.size <= enough
        if not is_in_doubt or _FINEST * len(fine.grid.pieces) > most_steps:
            break
    # As if the error fell only in proportion to the step, as it does across a kink.
    return fine, replace(error, size=error.size * finer / (finer - 1))


def _worst_pieces(coarse: Moments, fine: Moments) -> Flags:
    grid, size = coarse.grid, coarse.nominal.shape[1]
    firsts = np.searchsorted(fine.grid.places, grid.places[grid.pieces])
    starts = fine.nominal[firsts]
    gaps = np.searchsorted(grid.first_step, grid.pieces, "right") - 1
    sds = (np.sqrt(np.abs(fine.variances[:, :size])) + 1e-4 * state_ranges(fine) + 1e-300)[gaps]
    if coarse.is_local:
        means, variances = np.abs(
            np.subtract(
                coarse.own_transitions(grid.pieces, starts), fine.own_transitions(firsts, starts)
            )
        )
        return _largest(
            np.nan_to_num(means / sds + variances / sds / sds, nan=HUGE).clip(0, HUGE).sum(axis=1)
        )
    ours, theirs = coarse.transitions(grid.pieces, starts), fine.transitions(firsts, starts)
    onward = np.zeros(theirs.slopes.shape)
    arguments = gaps, np.ascontiguousarray(theirs.slopes), onward
    bound(_multiply_onward, *arguments)(*arguments)
    shifts = np.einsum("pij,pj->pi", onward, ours.means - theirs.means) / sds
    spreads = ((onward @ (ours.covariances - theirs.covariances)) * onward).sum(axis=2) / sds / sds
    errors = np.nan_to_num(np.abs(shifts) + np.abs(spreads)).clip(0, HUGE).sum(axis=1)
    errors[np.isfinite(theirs.means.sum(axis=1)) & ~np.isfinite(ours.means.sum(axis=1))] = HUGE
    # A step that overshoots a pole or a ridge does harm that no slope along the right path shows.
    missed = np.abs(coarse.means - fine.means)[gaps, :size] / sds
    is_astray = (missed > np.maximum(_UNEXPLAINED * errors.sum(), 1)).any(axis=1)
    local = np.nan_to_num(np.abs(ours.means - theirs.means) / sds).clip(0, HUGE).sum(axis=1)
    return np.asarray(_largest(errors) | (is_astray & _largest(local * is_astray)))


def _largest(errors: Floats) -> Flags:
    ordered = np.sort(errors)
    return np.asarray(
        errors >= ordered[np.searchsorted(ordered.cumsum(), (1 - _MARKED) * errors.sum())]
    )


def _halved(stepping: Stepping, places: Floats, marked: Flags) -> Stepping:
    widths = widths_of(places)
    middles = (places + widths / 2)[marked & (widths > _SHORTEST_PIECE)]
    return replace(stepping, cuts=tuple(np.union1d(stepping.cuts, middles).tolist()))


@compiled
def _multiply_onward(gaps: Integers, slopes: Floats, onward: Floats) -> None:
    """The slope of each gap's end by each of its pieces' ends."""
    for piece in range(len(gaps) - 1, -1, -1):
        is_last = piece + 1 == len(gaps) or gaps[piece + 1] != gaps[piece]
        for i in range(slopes.shape[1]):
            if is_last:
                onward[piece, i, i] = 1.0
                continue
            for k in range(slopes.shape[1]):
                for j in range(slopes.shape[1]):
                    onward[piece, i, j] += onward[piece + 1, i, k] * slopes[piece + 1, k, j]
