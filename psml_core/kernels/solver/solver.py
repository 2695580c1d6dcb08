"""Run a flow's kernels over a problem's series, for many sets of parameters."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from psml_core.arrays import Floats, Integers
from psml_core.codegen.call import bound
from psml_core.codegen.routine import LANES
from psml_core.kernels.buffers import CONTROLS, IS_ROUGH, TOLERANCE
from psml_core.kernels.design import packs_for
from psml_core.kernels.random_starts import by_pack
from psml_core.kernels.solver.driver import (
    COUNTS,
    MOST_SQUARINGS,
    NEEDS_JACOBIAN,
    Addresses,
    Course,
    Lanes,
    cross_gaps,
)
from psml_core.kernels.solver.flow import Flow
from psml_core.kernels.solver.occurrences import LaneEvents, MovingEvents
from psml_core.kernels.solver.staged import STAGES, Stages
from psml_core.kernels.workspace import Workspace
from psml_core.problem.curve import spread_out
from psml_core.problem.grid import LENGTH, Stepping, make_grid, step_keys
from psml_core.problem.problem import Problem

# The error allowed in a Rosenbrock step, relative to the state: usually, and for rough fits. Twice
# the steps divide it by 16, down to where rounding takes over.
_TOLERANCE, _ROUGH_TOLERANCE, _LEAST_TOLERANCE = 1e-7, 1e-4, 1e-13
# Attempts at a step in one piece. A state that a switch holds in place would take any number.
_QUOTA, _ROUGH_QUOTA = 4000, 1000
# Without a switch, the attempts run out only on cycles too fast to follow, which long steps would
# damp away. So there are more, and after them an error of so many tolerances ends the solution.
_SMOOTH_QUOTA, _HOPELESS, _ROUGH_HOPELESS = 50_000, 100.0, 1000.0
# NumPy's cost for one run, in kernel instructions.
_WORK_PER_RUN = 3e5
# Of the loops in a large model's step.
_WORK_PER_STATE = 100


class Solution(NamedTuple):
    """`logliks` has the shape (series, cases), and `records` (gaps, values, cases)."""

    logliks: Floats
    records: Floats
    steps: int
    # Series by packs by values by lanes.
    lanes: Floats

    @property
    def ends(self) -> Floats:
        """Each lane's values after its last gap, shape (series, cases, values): see `Flow`."""
        series, cases = self.logliks.shape
        return self.lanes.swapaxes(2, 3).reshape(series, -1, self.lanes.shape[2])[:, :cases]


class Solver:
    """The flow must have been given its row."""

    def __init__(
        self, workspace: Workspace, flow: Flow, stepping: Stepping, is_rough: bool = False
    ) -> None:
        self._workspace, self.flow, self._problem = workspace, flow, workspace.design.problem
        self._events = MovingEvents(self._problem)
        fixed = self._events.fixed
        if self._problem.moves_events:
            self.grid = grid = make_grid(fixed, stepping, workspace.design.is_end, fixed.start)
        else:
            self.grid = grid = workspace.design.grid(stepping)
        self._first_gap = np.searchsorted(grid.series, np.arange(len(fixed.timeline.offsets)))
        self._moving: LaneEvents | None = None
        self._cross: Callable[..., int] | None = None
        keys, control = step_keys(fixed), np.zeros(len(CONTROLS))
        tolerance = _ROUGH_TOLERANCE if is_rough else _TOLERANCE
        control[IS_ROUGH] = is_rough
        control[TOLERANCE] = max(tolerance / stepping.substeps**4, _LEAST_TOLERANCE)
        inputs = grid.steps[:, [key == LENGTH or key in fixed.model.reads for key in keys]]
        is_same = np.abs(np.diff(inputs, axis=0, prepend=np.nan)) <= 1e-12 * np.abs(inputs)
        may_chatter = fixed.model.switches_on_states or bool(fixed.model.sinking)
        quota = _ROUGH_QUOTA if is_rough else _QUOTA if may_chatter else _SMOOTH_QUOTA
        assert flow.method is not None
        self._course = Course(
            Addresses(*map(self._address, Addresses._fields)),
            flow.method,
            rows=np.ascontiguousarray(flow.equations.rows(workspace.data.pooled, grid.ends)),
            steps=np.hstack([grid.steps, grid.rises]),
            first_step=grid.first_step,
            has_events=np.asarray(grid.steps[:, np.isin(keys, fixed.schedule.keys)].any(axis=1)),
            repeats=np.asarray(is_same.all(axis=1)),
            quota=quota * stepping.substeps,
            hopeless=np.inf if may_chatter else _ROUGH_HOPELESS if is_rough else _HOPELESS,
            refinement=float(stepping.substeps),
            control=control,
            scratch=flow.kernels.get("transition", flow.kernels["row"]).scratch(MOST_SQUARINGS),
        )
        self._stages = self._find_stages()

    def _address(self, name: str) -> int:
        return self.flow.kernels[name].address if name in self.flow.kernels else 0

    def _find_stages(self) -> Stages | None:
        if "rates" not in self.flow.kernels:
            return None
        addresses = self._address("rates"), self._address("step"), self._address("jacobian")
        own_steps = self._course.steps.shape[1] * bool(self._problem.moves_events)
        widths = len(self._problem.free), own_steps, self.flow.width
        return Stages.of(addresses, self.flow.pattern, [8 * LANES * width for width in widths])

    def solve(
        self,
        series: Integers,
        thetas: Floats,
        starts: Floats,
        keeps_records: bool,
        gaps: Integers | None = None,
    ) -> Solution:
        """Cross all gaps of these `series`, which are in order, or only the given `gaps` of them.

        `thetas` has the shape (series, cases, parameters). `starts` has, in the same way, the first
        values of each lane: see `Flow`.
        """
        flow, cases, packs = self.flow, thetas.shape[1], packs_for(thetas.shape[1])
        asked = series, thetas, starts, keeps_records, gaps
        # Spare lanes repeat the first case.
        spread = np.arange(packs * LANES) * (np.arange(packs * LANES) < cases)
        thetas, paths = thetas[:, spread], np.zeros((len(series), packs, flow.width, LANES))
        paths[:, :, : starts.shape[2]] = by_pack(starts[:, spread])
        if gaps is None:
            firsts = self._first_gap[series]
            gaps = spread_out(firsts, self._first_gap[series + 1] - firsts)[1]
        lanes = Lanes(
            gaps,
            np.searchsorted(series, self.grid.series[gaps]),
            thetas[0, 0].copy(),
            np.ascontiguousarray(by_pack(thetas[:, :, self._problem.free])),
            paths,
            np.empty(paths.shape[1:]),
            np.zeros(packs * LANES),
            np.empty((packs, flow.transition_width, LANES)),
            np.empty((max(len(gaps) * keeps_records, 1), packs, flow.record_width, LANES)),
            np.zeros(len(COUNTS), dtype=np.int64),
        )
        if self._moving is None or self._problem.moves_events:
            self._moving = self._events.at(series, thetas)
        arguments = self._course, self._stages, lanes, self._moving
        self._cross = self._cross or bound(cross_gaps, *arguments, 0)
        visit = 0
        while visit < len(gaps):
            self._workspace.checkpoint()
            visit = self._cross(*arguments, visit)
            if visit == NEEDS_JACOBIAN:  # It begins again, as if it had had one all along.
                if "jacobian" not in flow.kernels:
                    flow.add_jacobian()
                self._stages = self._find_stages()
                return self.solve(*asked)
        steps, transitions, implicit, _ = lanes.counts.tolist()
        calls = {"step": steps, "row": len(gaps), "transition": transitions}
        if "rates" in flow.kernels:
            calls |= {"rates": STAGES * steps, "jacobian": implicit}
            algebra = implicit and implicit * (flow.pattern.work + STAGES * len(flow.pattern.ranks))
            self._workspace.tally.work += packs * (
                3 * algebra + _WORK_PER_STATE * steps * len(flow.x)
            )
        self._workspace.tally.work += _WORK_PER_RUN + sum(
            flow.kernels[name].work(packs, 8 * count, count)
            for name, count in calls.items()
            if count
        )
        records = lanes.records.swapaxes(1, 2).reshape(len(lanes.records), flow.record_width, -1)
        logliks = paths[:, :, 0].reshape(len(series), -1)[:, :cases]
        logliks = np.where(logliks < np.inf, logliks, -np.inf)
        return Solution(logliks, records[:, :, :cases], steps, paths)


def known_starts(problem: Problem, series: Integers, thetas: Floats) -> Floats:
    """Return a log-likelihood of 0 and the initial states, shape (series, cases, 1 + states).

    A random start is at its median, unless standard normals for those follow the parameters.
    """
    named = {p.name: thetas[:, :, i] for i, p in enumerate(problem.parameters)}
    starts = np.zeros((*thetas.shape[:2], 1 + len(problem.model.states)))
    if problem.initial.laws:
        law = problem.initial.law_for_cases(named, series, thetas.shape[1])
        normals = np.concatenate(thetas[:, :, None, len(named) :])
        found = law.draws(normals) if normals.size else law.medians
        starts[:, :, 1:] = found.reshape(*thetas.shape[:2], -1)
    else:
        starts[:, :, 1:] = problem.initial.for_cases(named, series, thetas.shape[1])
    return starts
