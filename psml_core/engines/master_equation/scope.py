"""Which problems the master equation serves: those that it can state, and can afford."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from psml_core.codegen.expr import symbols
from psml_core.engines.base import PATHS_LOST, Engine, Request
from psml_core.kernels.layout.cuts import at_switches
from psml_core.kernels.noise import Seed
from psml_core.kernels.workspace import Sampling, Workspace
from psml_core.problem.grid import Stepping
from psml_core.problem.initial import only_counts_up
from psml_core.problem.problem import Problem

SUMMED = "summed"
# For one evaluation in a fit: its steps, and its work in kernel instructions.
_MOST_STEPS, _MOST_WORK = 5000, 6e8
# Of that, for each series of a population, which needs many times more evaluations.
_SHARE_FOR_A_SERIES = 0.08
# The share of the likelihood that the sums may leave out at the start.
_MOST_LOST = 1e-4

Maker = Callable[[Workspace, Sampling, Seed], Engine]


def can_be_summed(problem: Problem) -> bool:
    """Whether all states are counts with known starts, and a row depends on those alone."""
    model = problem.model
    changed = {s for change in model.changes for s in (*change.added, *change.replaced)}
    moving = {s for s, f in zip(model.states, model.drift, strict=True) if not f.equals(0)}
    counted = (
        o.counted for o in problem.observations if o.counted is not None and not o.accumulates
    )
    return (
        model.jumps
        and model.step is None
        and not (problem.initial.laws or model.has_random_events or model.has_delays)
        and {*moving, *model.noisy, *changed & set(model.own_states)} <= model.jumping
        and all(
            only_counts_up(s, model, problem.observations)
            for s in symbols(counted) & set(model.states)
        )
        and all(
            r.noise.equals(0) or sum(min(c, 0) for c in r.change.values()) >= -1
            for r in model.reactions
        )
    )


def affordable_sampling(request: Request, make: Maker) -> Sampling | None:
    """Return its settings, if a trial at the starting values is quick enough."""
    workspace, timeline = request.workspace, request.workspace.data.timeline
    if not request.is_population:
        return _tried(workspace, make, 1 if request.is_fit else 10, 1)
    longest, _ = workspace.of_series(timeline.longest, request.sampling)
    if not _tried(longest, make, _SHARE_FOR_A_SERIES, 1):
        return None
    share = _SHARE_FOR_A_SERIES * max(timeline.count, 2)
    found = _tried(workspace, make, share, max(share, 1))
    return found and replace(found, rounds_at_random=True)


def _tried(
    workspace: Workspace, make: Maker, work_share: float, step_share: float
) -> Sampling | None:
    sampling = Sampling(SUMMED, 1, Stepping(1, doublings=0), resample=False)
    theta = workspace.data.start
    design, stepping = workspace.design, at_switches(workspace, sampling, theta, _MOST_STEPS)
    # Its steps hold each rate at its average, so they must be short beside the rates' changes.
    found = design.tabulation(0).quadrature.integrate(
        design.grid(stepping, theta), np.append(theta, [1, 0])
    )
    if found.halvings is None:
        return None
    is_smooth = ~np.isin(np.floor(found.halvings), np.floor(found.switches))
    cuts = np.union1d(stepping.cuts, found.halvings[is_smooth])
    sampling = replace(sampling, stepping=replace(stepping, cuts=tuple(cuts.tolist())))
    if design.step_counts(sampling.stepping)[0] > _MOST_STEPS * step_share:
        return None
    tally, most_work = workspace.tally, _MOST_WORK * work_share

    def give_up() -> None:
        workspace.checkpoint()
        if tally.work > 20 * most_work:
            raise _TooManyError

    engine = make(replace(workspace, checkpoint=give_up), sampling, Seed(0))
    try:
        for _ in range(2):  # The first finds the states.
            before = tally.work
            if engine.inspect(theta).by_gap[:, PATHS_LOST].max() > _MOST_LOST:
                return None
    except _TooManyError:
        return None
    return sampling if tally.work - before <= most_work else None


class _TooManyError(Exception):
    """The counts can reach too many states."""
