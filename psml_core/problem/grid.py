"""The steps between rows, grouped into gaps.

A gap runs from one row with a scored value to the next. Rows in between still bound steps,
and the samplers aim across them. With an `increment` column every row ends a gap, because every
row restarts the count. A node, such as an event, splits the step that it falls in.
"""

from dataclasses import dataclass, replace

import numpy as np

from psml_core.arrays import Flags, Floats, Integers
from psml_core.expressions.parser import TIME
from psml_core.model.model import Model
from psml_core.problem.nodes import SAME_PLACE, Happenings, event_columns, happenings, knots
from psml_core.problem.problem import Problem
from psml_core.problem.timeline import Timeline

# Columns of `Grid.steps`; see `step_keys` for those that follow.
LENGTH = "step length"
STEP_FIELDS = (TIME, LENGTH, "root of the length", "steps remaining")
# 1 from a gap's last event on. Before that, a straight line to the observation would mislead.
HAS_CLEAR_RUN = "has a clear run"
# As shares of a model's own step: what rounding in a file's times may add to it, and how far a
# map's rows and events may lie from the end of one.
_ROUNDING, OFF_STEP = 1e-3, 0.05


def step_keys(problem: Problem) -> list[str]:
    events = problem.schedule.keys
    return [*STEP_FIELDS, *problem.covariates.names, *events, *[HAS_CLEAR_RUN] * bool(events)]


@dataclass(frozen=True)
class Stepping:
    """Rows and `cuts` divide time into pieces of `substeps` steps, none longer than `max_step`.

    A place in time is written as the row that it leads up to, plus the share of the way there.
    `doublings` is None for Euler's chain; for any other value, see `Linearization`.
    """

    substeps: int
    max_step: float | None = None
    doublings: int | None = None
    cuts: tuple[float, ...] = ()
    # Whether a square-root state comes so near zero that its steps need their costly, exact law.
    near_zero: bool = False
    # Only to measure what debts below zero do to Euler's chain: whether they are written off.
    forgives: bool = False
    # Whether a solver chooses its own steps within each piece. `substeps` then says how many times
    # as many it should take as it usually would.
    adapts: bool = False
    # Whether the chain of these steps is itself the model, so that they are never refined; and
    # whether every row and event lies a whole number of them from the start.
    is_model: bool = False
    is_whole: bool = False

    @property
    def is_euler(self) -> bool:
        return self.doublings is None

    def counts(self, elapsed: Floats) -> Floats:
        needed = np.zeros_like(elapsed)
        if self.max_step is not None:
            # The allowance keeps 0.3 / 0.1 from being four steps.
            ratio = elapsed / self.max_step * (1 - 1e-9) - _ROUNDING * self.is_model
            needed = ratio.round() if self.is_whole else np.ceil(ratio)
        return np.where(elapsed > 0, np.maximum(needed, 1 if self.adapts else self.substeps), 0)

    def among(self, rows: Integers) -> "Stepping":
        """For a timeline of these rows alone, which are in order."""
        if not self.cuts:
            return self
        cuts = np.array(self.cuts)
        cuts = cuts[np.isin(cuts.astype(np.int64), rows)]
        return replace(self, cuts=tuple((np.searchsorted(rows, cuts // 1) + cuts % 1).tolist()))

    def refined(self, factor: float) -> "Stepping":
        if self.is_model:
            return self
        max_step = self.max_step and self.max_step / factor
        return replace(self, substeps=round(self.substeps * factor), max_step=max_step)


ADAPTIVE = Stepping(1, doublings=0, adapts=True)


def own_stepping(model: Model) -> Stepping:
    """Return the chain of a model that has a step."""
    return Stepping(1, model.step, is_model=True, is_whole=model.has_whole_steps)


@dataclass(frozen=True, eq=False)
class Grid:
    """Gap g ends at row `ends[g]`, and its steps are `steps[first_step[g]:first_step[g + 1]]`.

    A gap of no length has one step of length zero. `remaining` is the time from a step's start to
    the gap's end, in units of that step: the r of the samplers.
    """

    ends: Integers
    series: Integers
    first_step: Integers
    steps: Floats
    # For each step: its place, and how much each covariate rises over it.
    places: Floats
    rises: Floats
    # Each piece's first step.
    pieces: Integers

    @property
    def longest_gap(self) -> int:
        return int(np.diff(self.first_step).max())

    @property
    def opens_series(self) -> Flags:
        return np.asarray(np.diff(self.series, prepend=-1) > 0)

    @property
    def cuts(self) -> Floats:
        """The places between steps that are not rows."""
        return self.places[self.places % 1 > 0]

    def rows_of(self, gap: int, timeline: Timeline) -> tuple[int, int]:
        """The rows at which a gap begins and ends."""
        first = timeline.firsts[self.series[gap]] if self.opens_series[gap] else self.ends[gap - 1]
        return int(first), int(self.ends[gap])


def gap_ends(problem: Problem) -> Flags:
    marked, firsts = np.asarray(problem.scored.any(axis=1)), problem.timeline.firsts
    if problem.initial.laws:  # So that the start, too, is filtered and smoothed.
        marked[firsts] = True
    if problem.population is not None:  # Each series is filtered alone, so each needs a gap.
        marked[firsts] |= ~problem.timeline.up_to_last(marked)[firsts]
    if any(o.increment and not o.accumulates for o in problem.observations):
        marked |= problem.timeline.up_to_last(marked) & (problem.timeline.elapsed > 0)
    return marked


def count_steps(
    timeline: Timeline, stepping: Stepping, is_end: Flags
) -> tuple[Floats, Floats, Floats]:
    """For each piece: its place, its share of the time between its rows, and its steps."""
    places = np.arange(len(is_end), dtype=float)
    places = np.union1d(places, stepping.cuts) if stepping.cuts else places
    rows, shares = places.astype(np.int64), np.diff(places, append=len(is_end))
    counts = stepping.counts(timeline.elapsed[rows] * shares) * timeline.up_to_last(is_end)[rows]
    lasts = np.searchsorted(rows, np.flatnonzero(is_end), "right") - 1
    counts[lasts[np.diff(np.cumsum(counts)[lasts], prepend=0) == 0]] = 1
    return places[counts > 0], shares[counts > 0], counts[counts > 0]


def count_splits(problem: Problem, stepping: Stepping, is_end: Flags, theta: Floats) -> Floats:
    """For each gap, the steps that nodes add."""
    reached, ends = problem.timeline.up_to_last(is_end), np.flatnonzero(is_end)
    pieces = count_steps(problem.timeline, stepping, is_end)
    splits = _splits(problem, stepping, reached, pieces, happenings(problem, theta, reached))
    return np.bincount(np.searchsorted(ends, splits // 1), minlength=len(ends)).astype(float)


def _is_between_steps(nodes: Floats, pieces: tuple[Floats, Floats, Floats]) -> Flags:
    places, shares, counts = pieces
    piece = np.searchsorted(places, nodes, "right") - 1
    widths = shares[piece] / counts[piece]
    taken = (nodes - places[piece]) / widths
    return np.asarray(np.abs(taken - taken.round()) * widths <= SAME_PLACE)


def _splits(
    problem: Problem,
    stepping: Stepping,
    reached: Flags,
    pieces: tuple[Floats, Floats, Floats],
    events: list[Happenings],
) -> Floats:
    if stepping.is_whole:
        return np.empty(0)
    # A model's own chain reads its covariates as each step begins, whatever they do within it.
    bends = np.empty(0) if stepping.is_model else knots(problem, not stepping.is_euler, reached)
    found = np.sort(np.concatenate([bends, *(found.places for found in events)]))
    found = found[np.diff(found, prepend=-1) > SAME_PLACE]
    return found[~_is_between_steps(found, pieces)]


def make_grid(
    problem: Problem, stepping: Stepping, is_end: Flags, theta: Floats, steady: bool = False
) -> Grid:
    """With `steady`, an event that moves has a step of its own even where it meets a node."""
    timeline, ends = problem.timeline, np.flatnonzero(is_end)
    pieces = places, shares, counts = count_steps(timeline, stepping, is_end)
    firsts = (np.cumsum(counts) - counts).astype(np.int64)
    place, share, count = np.repeat([places, shares, counts], counts.astype(np.int64), axis=1)
    taken = np.arange(len(place)) - np.repeat(firsts, counts.astype(np.int64))
    is_reached = timeline.up_to_last(is_end)
    events = happenings(problem, theta, is_reached)
    for found in events if stepping.is_whole else ():
        between = stepping.counts(timeline.elapsed[found.places.astype(np.int64)]).clip(1)
        found.places[:] = found.places // 1 + (found.places % 1 * between).round() / between
    for found in events if steady else ():
        found.places[found.moves & _is_between_steps(found.places, pieces)] += 3 * SAME_PLACE
    if (splits := _splits(problem, stepping, is_reached, pieces, events)).size:
        firsts += np.searchsorted(splits, places)
        place = np.sort(np.append(place + taken / count * share, splits))
        share = widths_of(place)
        count = np.ones(len(place))
        taken = np.zeros(len(place), dtype=np.int64)
    rows, begun = place.astype(np.int64), place % 1
    before, elapsed = timeline.previous[rows], timeline.elapsed[rows]
    length, reached = elapsed * share / count, begun + taken / count * share
    time = timeline.time[before] + elapsed * begun + taken * length
    if stepping.is_whole and stepping.max_step:
        time = _on_steps(time, timeline.origins[timeline.series[rows]], stepping.max_step)
    beyond = timeline.time[ends[np.searchsorted(ends, rows)]] - timeline.time[rows]
    beyond += elapsed * (1 - begun - share)
    remaining = count - taken + beyond / np.where(length > 0, length, 1)
    values = problem.covariates.values
    change = (values[rows] - values[before]) * problem.covariates.linear
    covariates = values[before] + reached[:, None] * change
    rises = change * (share / count)[:, None]
    for name, curve in problem.covariates.curves.items():
        j, own = problem.covariates.names.index(name), timeline.series[rows]
        if curve.is_linear:
            first, last = curve.at(own, time), curve.at(own, time + length)
        elif stepping.is_model:  # A row of the table that is only a little late counts.
            slack = OFF_STEP if stepping.is_whole else _ROUNDING
            late = replace(curve, beyond=np.nan).at(own, time + slack * length)
            first = last = np.where(np.isnan(late), curve.at(own, time), late)
        else:
            first = last = curve.at(own, time + length / 2)
        covariates[:, j], rises[:, j] = np.nan_to_num(first, nan=1), np.nan_to_num(last - first)
    steps = np.column_stack([time, length, np.sqrt(length), remaining, covariates])
    first_step = np.append(0, np.searchsorted(rows, ends, "right"))
    if events:
        table = event_columns(events, rows + reached)
        numbers = np.arange(len(table))
        latest = np.maximum.reduceat(np.where(table.any(axis=1), numbers, 0), first_step[:-1])
        steps = np.column_stack([steps, table, numbers >= np.repeat(latest, np.diff(first_step))])
    return Grid(
        ends, timeline.series[ends], first_step, steps.copy("C"), rows + reached, rises, firsts
    )


def _on_steps(time: Floats, origins: Floats, step: float) -> Floats:
    """Move times that are only a little off to whole steps from their `origins`, or from zero."""

    def nearest(x: Floats, zero: Floats | float) -> Floats:
        return np.asarray(zero + ((x - zero) / step).round() * step)

    origins = np.where(np.abs(nearest(origins, 0) - origins) <= OFF_STEP * step, 0, origins)
    found = nearest(time, origins)
    return np.where(np.abs(found - time) <= OFF_STEP * step, found, time)


def widths_of(places: Floats) -> Floats:
    """From each place to the next, or to its row if that comes first."""
    return np.asarray(np.minimum(np.append(places[1:], np.inf), places // 1 + 1) - places)
