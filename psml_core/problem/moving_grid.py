"""A grid of one shape for all parameters, though they move its events.

Each gap has room for as many events as can fall in it, and what is not used stands in front as
steps of no length. Steps take their random numbers in order, so the likelihood is continuous as an
event passes a node.
"""

from dataclasses import replace

import numpy as np

from psml_core.arrays import Flags, Floats
from psml_core.problem.grid import LENGTH, STEP_FIELDS, Grid, Stepping, make_grid
from psml_core.problem.problem import Problem


def spare_steps(problem: Problem, is_end: Flags) -> Floats:
    """For each gap: how many more steps it may need than at the starting values."""
    timeline, ends = problem.timeline, np.flatnonzero(is_end)
    series, named = timeline.series[ends], problem.named(problem.start)
    begun = np.maximum(np.append(0, ends[:-1]), timeline.firsts[series])
    lengths = timeline.time[ends] - timeline.time[begun]
    reach, estimated = lengths + 2 * problem.schedule.tolerance, set(problem.free_names)
    most = [e.most_within(series, reach, named, estimated) for e in problem.schedule.events]
    return np.where(lengths > 0, np.sum(most, axis=0), 0)


class MovingGrid:
    def __init__(self, problem: Problem, stepping: Stepping, is_end: Flags) -> None:
        self._arguments, self._moved_by = (problem, stepping, is_end), problem.moves_events
        counts = np.diff(make_grid(*self._arguments, problem.start).first_step)
        room = counts + spare_steps(problem, is_end).astype(np.int64)
        self._first_step = np.append(0, np.cumsum(room))
        self._latest: tuple[bytes, Grid] | None = None

    def at(self, theta: Floats) -> Grid:
        key = theta[self._moved_by].tobytes()
        if self._latest is None or self._latest[0] != key:
            self._latest = key, self._padded(make_grid(*self._arguments, theta, steady=True))
        return self._latest[1]

    def _padded(self, grid: Grid) -> Grid:
        room = np.diff(self._first_step)
        gaps = np.repeat(np.arange(len(room)), room)
        source = np.arange(len(gaps)) + (grid.first_step - self._first_step)[gaps + 1]
        is_spare, source = source < grid.first_step[gaps], np.maximum(source, grid.first_step[gaps])
        steps, rises = grid.steps[source], grid.rises[source] * ~is_spare[:, None]
        length = STEP_FIELDS.index(LENGTH)
        steps[is_spare, length : length + 2] = 0
        steps[is_spare, len(STEP_FIELDS) + rises.shape[1] :] = 0
        pieces = np.searchsorted(source, grid.pieces)
        return replace(
            grid,
            first_step=self._first_step,
            steps=steps,
            places=grid.places[source],
            rises=rises,
            pieces=pieces,
        )
