"""A problem laid out for the kernels: its gaps, their steps, and the kernels themselves.

All of it depends on the design alone (times, covariates, which cells are empty), so bootstrap
data sets share it.
"""

from copy import copy
from functools import cache, cached_property
from itertools import compress
from typing import Any

import numpy as np

from psml_core.arrays import Flags, Floats, Integers
from psml_core.codegen.expr import Expr, maximum, nodes, substitute, symbol
from psml_core.codegen.jit import Kernel
from psml_core.codegen.matrix import packed_size
from psml_core.codegen.routine import LANES
from psml_core.expressions.draws import draws_in
from psml_core.expressions.inversion import Inversion
from psml_core.kernels import routines
from psml_core.kernels.equations import Equations
from psml_core.kernels.inputs import Inputs
from psml_core.kernels.steps.base import Scheme
from psml_core.kernels.steps.euler import Euler, EulerByNoise
from psml_core.kernels.steps.jump import Jumps, jump_formulas
from psml_core.kernels.steps.linearization import MOST_DOUBLINGS
from psml_core.kernels.steps.linearized import Linearized
from psml_core.kernels.steps.map import Map
from psml_core.kernels.steps.midpoint import Midpoint, midpoint_formulas
from psml_core.kernels.steps.quadrature import Quadrature
from psml_core.kernels.steps.table import LinearTabulation, StepTable, Tabulation
from psml_core.model.forcing import separate_forcing
from psml_core.problem.grid import Grid, Stepping, count_splits, count_steps, gap_ends, make_grid
from psml_core.problem.moving_grid import MovingGrid, spare_steps
from psml_core.problem.problem import Problem
from psml_core.problem.selection import select

# For a linear ODE of more states, Rosenbrock steps compile much sooner than the exact one.
MOST_EXACT_STATES = 8


def packs_for(paths: int) -> int:
    return -(-paths // LANES)


def packed(states: Floats) -> Floats:
    """Rearrange the shape (paths, states) as (packs, states, lanes).

    Spare lanes repeat the first paths.
    """
    shape = packs_for(len(states)), LANES, states.shape[1]
    return np.resize(states, shape).transpose(0, 2, 1)


@cache
def exponential_kernel() -> Kernel:
    return Kernel(routines.exponential())


class Design:
    """`is_end` marks the rows that end a gap; by default, only those that a fit needs."""

    def __init__(self, problem: Problem, is_end: Flags | None = None) -> None:
        self.is_end = gap_ends(problem) if is_end is None else is_end
        self._problem = problem = problem.pooled
        # The design whose kernels this one uses.
        self._whole, scored = self, problem.scored
        seen = np.flatnonzero(scored.any(axis=0)).tolist()
        complete = bool(problem.weighed[self.is_end][:, seen].all())
        self.equations = Equations(problem, seen, complete)
        self.for_solver = Equations(problem, seen, complete, for_solver=True)
        self.all_columns = Equations(problem, range(scored.shape[1]), complete=False)
        self.all_for_solver = Equations(problem, range(scored.shape[1]), False, for_solver=True)
        self.no_columns = Equations(problem, [], complete=True)
        # Rows by states: whether an exact value gives the state.
        self.pinned: Flags = ~np.isnan(problem.exact_states())
        self._schemes: dict[tuple[Equations, int | None, bool, bool, bool], Scheme] = {}
        self._walking: dict[tuple[int, ...], Equations] = {}
        self._tabulations: dict[int, Tabulation] = {}
        # The solver's kernels, by what they are for.
        self.flows: dict[object, Any] = {}
        self._grid: tuple[object, Grid] | None = None
        self._moving: tuple[Stepping, MovingGrid] | None = None

    def through_every_row(self) -> "Design":
        """Return this design, but with a gap that ends at each row after a series' start, too."""
        is_end = self.is_end | self._problem.timeline.after_start
        return self if (is_end == self.is_end).all() else Design(self._problem, is_end)

    def of_series(self, series: Integers) -> "Design":
        """Return the design for these series alone, with the same kernels."""
        part, rows = copy(self), self._problem.timeline.rows_of(series)
        part._problem, part._grid, part._moving = select(self._problem, series), None, None
        part.is_end, part.pinned = self.is_end[rows], self.pinned[rows]
        return part

    def up_to(self, kept: Flags) -> "Design":
        """Return the design with a gap for each row that is `kept`, and none after them."""
        part = copy(self)
        part.is_end = kept | ~self._problem.timeline.after_start
        part._grid = None
        part._moving = None
        return part

    def at_rows_of(self, problem: Problem) -> "Design":
        """Return the design for another timeline, with the same kernels and a gap for each row."""
        other = copy(self)
        other._problem, other._grid, other._moving = problem.pooled, None, None
        other.is_end = np.ones(len(problem.values), dtype=bool)
        other.pinned = ~np.isnan(problem.exact_states())
        return other

    @property
    def has_hidden_states(self) -> bool:
        """Whether any gap starts from a state that is not known."""
        ends = np.flatnonzero(self.is_end)
        continued = np.diff(self._problem.timeline.series[ends]) == 0
        return not (self.has_one_path or self.pinned[ends[:-1][continued]].all())

    @property
    def has_one_path(self) -> bool:
        """Whether there is no noise, or the exact values give every draw, as in a GARCH model."""
        return self._problem.is_deterministic or self._whole._are_draws_given

    @cached_property
    def _are_draws_given(self) -> bool:
        problem, model, ends = self._problem, self._problem.model, np.flatnonzero(self.is_end)
        if model.next is None or model.has_random_events or problem.initial.laws:
            return False
        ends, timeline = ends[problem.timeline.elapsed[ends] > 0], problem.timeline
        lasting = timeline.elapsed[timeline.up_to_last(self.is_end)]
        if len(ends) < np.count_nonzero(lasting) or lasting.max() > 1.5 * (model.step or 1):
            return False
        # A column with a limit may be past it in simulated data, if not in these.
        is_given = (problem.weighed & np.isinf(problem.limits).all(axis=0))[ends].all(axis=0)
        given = [
            o.state for o in compress(problem.observations, np.ravel(is_given)) if o.error.is_exact
        ]
        solved = Inversion(model.next, [state for state in given if state is not None]).solutions
        return len(solved) == len(draws_in(model.next))

    def has_exact_law(self, simulating: bool) -> bool:
        """Whether a linearised step has the right law, if only it has the right moments."""
        model = self._problem.model
        if self._problem.has_many_states:  # Its moments are only rough.
            return False
        if model.is_cir:
            return simulating or bool(self.pinned[self.is_end].all())
        return model.is_gaussian and not (model.nonnegative or model.has_random_events)

    @property
    def problem(self) -> Problem:
        """The pooled problem, with the data that the design was made for."""
        return self._problem

    def needs_no_cuts(self, stepping: Stepping) -> bool:
        """Whether one step between rows is exact, whatever the parameters."""
        model = self._problem.model
        if self._problem.varies_in_time or not model.is_gaussian:
            return False
        if stepping.adapts:
            return len(model.states) <= MOST_EXACT_STATES and not model.sinking
        return stepping.doublings == MOST_DOUBLINGS and not model.nonnegative

    def step_counts(self, stepping: Stepping) -> tuple[float, float]:
        """Return the number of steps in all, and in the longest gap, without laying them out."""
        places, _, counts = count_steps(self._problem.timeline, stepping, self.is_end)
        gaps = np.searchsorted(np.flatnonzero(self.is_end), places // 1)
        by_gap = np.bincount(gaps, counts).astype(float)
        problem = self._problem
        if problem.schedule.events or problem.covariates.curves:
            by_gap += count_splits(problem, stepping, self.is_end, problem.start)
        if problem.moves_events:
            by_gap += spare_steps(problem, self.is_end)
        return float(by_gap.sum()), float(by_gap.max())

    def grid(self, stepping: Stepping, theta: Floats | None = None) -> Grid:
        """Return the grid for `theta` if that is given, and otherwise one that serves any."""
        problem = self._problem
        if theta is None and (moving := self._moving_grid(stepping)):
            return moving.at(problem.start)
        theta = problem.start if theta is None else theta
        key = stepping, *theta[problem.moves_events]
        if self._grid is None or self._grid[0] != key:
            self._grid = key, make_grid(problem, stepping, self.is_end, theta)
        return self._grid[1]

    def _moving_grid(self, stepping: Stepping) -> MovingGrid | None:
        if self._problem.moves_events and (self._moving is None or self._moving[0] != stepping):
            self._moving = stepping, MovingGrid(self._problem, stepping, self.is_end)
        return self._moving[1] if self._moving else None

    def tabulation(self, doublings: int) -> Tabulation:
        if doublings not in self._tabulations:
            problem, model = self._whole._problem, self._problem.model
            if model.jumps or problem.has_many_states:
                formulas = jump_formulas(model) if model.jumps else midpoint_formulas(model)
                parts = separate_forcing(formulas, problem.timed_names, model.states)
                self._tabulations[doublings] = Tabulation(problem, self.no_columns, *parts)
            else:
                self._tabulations[doublings] = LinearTabulation(problem, self.no_columns, doublings)
        return self._tabulations[doublings]

    def scheme(self, stepping: Stepping, equations: Equations, is_plain: bool = False) -> Scheme:
        """Return the scheme of steps. One that `is_plain` serves only paths that nothing steers."""
        key = equations, stepping.doublings, stepping.near_zero, stepping.forgives, is_plain
        if key not in self._schemes:
            self._schemes[key] = scheme = self._scheme(stepping, equations, is_plain)
            scheme.forgives |= stepping.forgives
        return self._schemes[key]

    def _scheme(self, stepping: Stepping, equations: Equations, is_plain: bool) -> Scheme:
        model, doublings = self._problem.model, stepping.doublings
        is_plain &= not equations.has_exact_columns  # To meet those takes the covariance's root.
        is_plain |= equations.has_many_states and equations is self.all_columns  # It simulates.
        if model.is_map:
            return Map(equations, is_plain)
        tabulation = None if doublings is None else self.tabulation(doublings)
        if isinstance(tabulation, LinearTabulation):
            return Linearized(equations, tabulation, stepping.near_zero)
        if model.jumps:
            return Jumps(equations, tabulation)
        if tabulation is not None:
            return Midpoint(equations, tabulation, is_plain)
        is_fewer = not model.reactions and 0 < len(model.noises or ()) <= len(model.noisy)
        is_fewer |= equations.has_many_states and model.noises is not None
        return EulerByNoise(equations) if is_plain and is_fewer else Euler(equations)

    @property
    def switches(self) -> Quadrature:
        """The quadrature of the model's functions of states, which can change sharply."""
        return self._whole._switches

    @cached_property
    def _switches(self) -> Quadrature:
        model, polynomial = (
            self._problem.model,
            ("add", "sub", "mul", "neg", "less", "equal", "vector", "weighted"),
        )
        of_states: set[Expr] = set()
        terms = []
        for node in nodes(model.formulas):
            if node.value in model.places or not of_states.isdisjoint(node.args):
                of_states.add(node)
                inner = node.args[-1:] if node.op == "div" else node.args
                terms += [node] * (node.op not in polynomial and not of_states.isdisjoint(inner))
        seen = {state: maximum(symbol(state), 0) for state in model.nonnegative}
        return Quadrature(self._problem, self.no_columns, substitute(terms, seen))

    def walking(self, problem: Problem) -> Equations:
        """Return the equations for iterated filtering, of the parameters that `problem` frees."""
        if (key := tuple(problem.free)) not in self._walking:
            complete = all(column.present.equals(1) for column in self.equations.columns)
            self._walking[key] = Equations(problem, self.equations.indices, complete, walking=True)
        return self._walking[key]

    @cached_property
    def _starting(self) -> Kernel:
        routine = routines.starting(self.no_columns, self._problem.initial)
        return Kernel(routine, not self._problem.has_many_states)

    def inputs(
        self,
        data: Problem,
        stepping: Stepping,
        scheme: Scheme,
        restarts: bool,
        paths: int = 0,
        theta: Floats | None = None,
    ) -> tuple[Inputs, StepTable]:
        """With `restarts`, a gap after a row that gives every state starts afresh from that row.

        With `theta` they serve those parameters alone.
        """
        grid = self.grid(stepping, theta)
        moving = self._moving_grid(stepping) if theta is None else None
        initial, opens = data.initial, grid.opens_series
        series, size = initial.observed.shape
        drawn = series * bool(initial.laws)
        before = np.roll(grid.ends, 1)
        known = ~opens & self.pinned[before].all(axis=1) & restarts
        origin = np.where(opens, grid.series, np.where(known, series + np.cumsum(known) - 1, -1))
        table = StepTable(scheme.tabulation, grid, moving)
        inputs = Inputs(
            self._whole._starting.address,
            np.zeros(len(data.parameters) + 2),
            np.ascontiguousarray(scheme.equations.rows(data, grid.ends)),
            table.steps,
            table.values,
            grid.first_step,
            np.ascontiguousarray(np.column_stack([initial.observed, *initial.inputs.values()])),
            np.concatenate([initial.observed, data.exact_states(before[known])]),
            origin,
            np.zeros((drawn, packed_size(size))),
            np.zeros((drawn, packs_for(paths), size + 1, LANES)),
        )
        return inputs, table
