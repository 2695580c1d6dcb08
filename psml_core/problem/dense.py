"""A problem with empty rows between its own, so that curves through it are smooth."""

from dataclasses import dataclass, replace

import numpy as np

from psml_core.arrays import Flags, Floats, Integers
from psml_core.codegen.expr import symbols
from psml_core.model.observation import Observation
from psml_core.problem.censoring import no_limits
from psml_core.problem.covariates import Covariates
from psml_core.problem.curve import spread_out
from psml_core.problem.grid import Stepping, own_stepping
from psml_core.problem.problem import Problem
from psml_core.problem.timeline import Timeline
from psml_core.problem.totals import reported

_POINTS_IN_ALL, _FEWEST_POINTS, _MOST_POINTS = 800, 24, 160


@dataclass(frozen=True)
class Dense:
    """Row r of the original became `pieces[r]` rows, the last of which is at its own time."""

    problem: Problem
    pieces: Integers
    # Rows by columns: whether the column could have a value there.
    defined: Flags

    @property
    def own_rows(self) -> Integers:
        """Of the original's rows, as far as those were kept."""
        return np.cumsum(self.pieces)[self.pieces > 0] - 1

    def every(self, stride: int) -> "Dense":
        """Of one series, for drawing alone."""
        old, covariates = self.problem.timeline, self.problem.covariates
        time, source, added = old.time[::stride], old.source[::stride], old.added[::stride]
        problem = replace(
            self.problem,
            timeline=Timeline(old.panel, np.array([0, len(time)]), time, source, added, old.chosen),
            covariates=replace(covariates, values=covariates.values[::stride]),
        )
        return replace(self, problem=problem, defined=self.defined[::stride])

    def stepping(self, given: Stepping) -> Stepping:
        """No step is longer than it was."""
        if given.adapts or given.is_model:
            return given
        rows, shares = np.divmod(np.array(given.cuts), 1)
        counts = self.pieces[rows.astype(np.int64)]
        cuts = np.cumsum(self.pieces)[rows.astype(np.int64)] - counts * (1 - shares)
        cuts = cuts[(counts > 0) & (np.abs(cuts - cuts.round()) > 1e-6)]
        lasting = self.pieces[self.pieces > 0][self.problem.timeline.elapsed[self.own_rows] > 0]
        fewest = 1 if given.cuts or not lasting.size else int(lasting.min())
        return replace(given, substeps=-(-given.substeps // fewest), cuts=tuple(cuts.tolist()))


def densified(problem: Problem, kept: Flags) -> Dense:
    """Of each series, its first row and those that are `kept`, which must come before others."""
    old = problem.timeline
    kept = kept | ~old.after_start
    flows = np.array([_flows(o, problem) for o in problem.observations], dtype=bool)
    pieces = (_pieces(old, kept) if flows.any() or not flows.size else 1) * kept.astype(np.int64)
    if problem.model.step is not None:
        pieces = _dividing(pieces, own_stepping(problem.model).counts(old.elapsed).astype(np.int64))
    rows, number = spread_out(np.ones(len(pieces), dtype=np.int64), pieces)
    shares = number / pieces[rows]
    timeline = Timeline(
        old.panel,
        np.append(0, np.cumsum(pieces)[old.lasts]),
        old.time[rows] - (1 - shares) * old.elapsed[rows],
        old.source[rows],
        old.added[rows] | (shares < 1),
        old.chosen,
    )
    shape = len(rows), len(problem.observations)
    dense = replace(
        problem,
        timeline=timeline,
        values=np.full(shape, np.nan),
        limits=no_limits(shape),
        scored=np.zeros(shape, dtype=bool),
        covariates=_covariates(problem, timeline, rows, shares),
    )
    at_rows = problem.scored & reported(problem)
    at_rows[old.elapsed == 0] &= np.array([not o.increment for o in problem.observations], bool)
    return Dense(dense, pieces, flows | (at_rows[rows] & (shares == 1)[:, None]))


def _flows(observation: Observation, problem: Problem) -> bool:
    """A change over a period has values only at rows, and so has what reads a row's own cell."""
    known = {*problem.covariates.curves, *problem.model.reads}
    cells = set(problem.covariates.names) - known
    return not observation.increment and cells.isdisjoint(symbols(observation.formulas))


def _pieces(timeline: Timeline, kept: Flags) -> Integers:
    """Half go by time, and half by rows, which are close where much happens."""
    points = np.clip(_POINTS_IN_ALL // len(timeline.panel.labels), _FEWEST_POINTS, _MOST_POINTS)
    elapsed, series = timeline.elapsed * kept, timeline.series
    spans, counts = (np.bincount(series, x)[series] for x in (elapsed, elapsed > 0))
    shares = (elapsed / np.where(spans > 0, spans, 1) + 1 / counts.clip(1)) / 2
    return np.where(elapsed > 0, np.round(points * shares).clip(1), 1).astype(np.int64)


def _dividing(wanted: Integers, steps: Integers) -> Integers:
    """Return the most pieces, up to those wanted, that are whole steps of a model's own chain."""
    found: Integers = np.minimum(wanted, steps.clip(1))
    while (is_off := steps % found.clip(1) > 0).any():
        found -= is_off
    return found


def _covariates(problem: Problem, timeline: Timeline, rows: Integers, shares: Floats) -> Covariates:
    old = problem.covariates
    before, after = old.values[problem.timeline.previous[rows]], old.values[rows]
    between = before + shares[:, None] * (after - before) * old.linear
    values = np.where((shares == 1)[:, None], after, between)
    for name, curve in old.curves.items():
        column = curve.at(timeline.series, timeline.time)
        values[:, old.names.index(name)] = np.nan_to_num(column, nan=1.0)
    return replace(old, values=values)
