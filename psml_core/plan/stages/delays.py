"""Measure what the cells of a delay's past cost in accuracy, by using half as many."""

import math
from dataclasses import replace

import numpy as np

from psml_core.arrays import Flags, Floats
from psml_core.engines.choose import engine_of
from psml_core.inference.settings import first_laid_stepping
from psml_core.inference.steps.control import amount
from psml_core.kernels.design import Design
from psml_core.kernels.simulation import Simulator
from psml_core.kernels.workspace import Workspace
from psml_core.plan.stages.base import AtEstimate, Findings, Stage
from psml_core.plan.units import Unit
from psml_core.problem.future import future_of
from psml_core.problem.problem import Problem
from psml_core.results import catalogue

_REPEATS, _MOST_PATHS = 8, 4096
# The states of all simulated paths are held at once, up to so many values.
_MOST_VALUES = 2e7
# In Monte Carlo errors: a difference below this may be noise. The largest of many needs more.
_NOISE, _NOISE_OF_MANY = 3, 4.5


class Doubts(Unit, Findings):
    pass


class DelayCheck(Stage[AtEstimate, Doubts, Doubts]):
    name, subject, unit = "delays", "the log-likelihood", "units"
    # These move an estimate by up to about half a standard error, and by 1.4.
    matters, serious = 0.1, 1.0

    def run(self, given: AtEstimate, index: int, workspace: Workspace) -> Doubts:
        assert self.problem.with_cells is not None
        cells = self.problem.delay_cells
        # An event within a cell makes the error fall only in proportion to the cell's length.
        has_events = any(event.name.startswith("events") for event in self.problem.schedule.events)
        error = self.change(given, workspace, self.problem.with_cells(cells // 2))
        if not (error := error / (1 if has_events else 3)) > self.matters:
            return Doubts()
        entry = catalogue.DELAY_ERROR if error > self.serious else catalogue.DELAY_BIAS
        size = amount(error, self.unit)
        return Doubts(warnings=[entry(subject=self.subject, size=size, cells=2 * cells)])

    def change(self, given: AtEstimate, workspace: Workspace, coarse: Problem) -> float:
        """Return how far the `coarse` problem's answer is from this one's, beyond their noise."""
        sampling = replace(given.sampling, paths=min(given.sampling.paths, _MOST_PATHS))
        ours, theirs = (
            np.array(
                engine_of(each, sampling, self.seed()).repeated(given.theta, _REPEATS, self.seed())
            )
            for each in (workspace, replace(workspace, design=Design(coarse), data=coarse, memo={}))
        )
        if not np.isfinite(ours).all():  # Other warnings tell of that.
            return 0.0
        changes = (ours - theirs).clip(-1e100, 1e100)
        return float(abs(changes.mean()) - _NOISE * changes.std(ddof=1) / math.sqrt(_REPEATS))


class SimulatedDelayCheck(DelayCheck):
    """For a simulation or a forecast, whose states the likelihood may say nothing of."""

    name, subject, unit = "delayed states", "a state's mean", "percent of its range"
    matters, serious = 1.0, 5.0

    def change(self, given: AtEstimate, workspace: Workspace, coarse: Problem) -> float:
        theta = self.problem.typical(given.theta)
        ours, theirs = (self._paths(workspace, x.pooled, theta) for x in (self.problem, coarse))
        noise = np.sqrt(ours.var(axis=0) / len(ours) + theirs.var(axis=0) / len(theirs))
        misses = np.abs(ours.mean(axis=0) - theirs.mean(axis=0)) - _NOISE_OF_MANY * noise
        starts = self.problem.pooled.initial.states(self.problem.pooled.named(theta))
        means = np.vstack([ours.mean(axis=0), starts[:, : ours.shape[2]]])
        ranges = np.nanmax(means, axis=0) - np.nanmin(means, axis=0) + ours.std(axis=0)
        return float(
            100 * np.nan_to_num(misses / (ranges + 1e-9 * np.abs(means).max(axis=0))).max()
        )

    def _paths(self, workspace: Workspace, problem: Problem, theta: Floats) -> Floats:
        """Return the user's states at each row and any forecast's, shape (paths, rows, states)."""
        is_end, timeline = self.design.is_end, problem.timeline
        found = [self._simulated(workspace, problem, timeline.up_to_last(is_end), theta)]
        if self.job.kind == "forecast":
            starts = problem.initial.states(problem.named(theta))
            starts[timeline.series[timeline.up_to_last(is_end)]] = found[0].mean(axis=0)
            future = future_of(problem, is_end, self.job.forecast)
            future = replace(future, initial=replace(future.initial, observed=starts, laws=()))
            found.append(
                self._simulated(workspace, future, np.ones(len(future.values), bool), theta)
            )
        count = min(map(len, found))
        return np.hstack([x[:count, :, : len(problem.model.own_states)] for x in found])

    def _simulated(
        self, workspace: Workspace, problem: Problem, rows: Flags, theta: Floats
    ) -> Floats:
        paths = int(np.clip(_MOST_VALUES / rows.sum() / len(problem.model.states), 8, _MOST_PATHS))
        workspace = replace(workspace, design=Design(problem, rows), data=problem)
        stepping = first_laid_stepping(problem, is_exact=False)
        paths = 1 if problem.is_deterministic else paths
        return Simulator(workspace, stepping, paths, self.seed()).draw(theta).states
