"""What one unit of work computes with, its engine's settings, and the tally of what it has used."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from psml_core.arrays import Integers
from psml_core.kernels.design import Design
from psml_core.problem.grid import Stepping
from psml_core.problem.problem import Problem
from psml_core.problem.selection import select

# Called between evaluations of the likelihood, many times a second. It raises to stop the work.
Checkpoint = Callable[[], None]


@dataclass(frozen=True)
class Sampling:
    """The settings of an engine. `name` is the engine's own, or that of a particle sampler."""

    name: str
    paths: int
    stepping: Stepping
    # Without it, paths keep their weights through a series, and the surface is smooth.
    resample: bool = True
    rho: float = 1.0
    # Whether the filter is too noisy and costly for anything but iterated filtering and scores.
    is_long: bool = False
    # Whether differences are taken by way of an extended Kalman filter: see `inference.surrogate`.
    has_stand_in: bool = False
    # Whether the log-likelihood is needed only to about a hundredth.
    is_rough: bool = False
    # Whether a count's start is rounded up or down at random, which makes the surface continuous.
    rounds_at_random: bool = False
    # Of the rule that integrates over a population's random parameters.
    order: int = 5

    @property
    def uncut(self) -> "Sampling":
        """The settings without the cuts that were laid for some parameters."""
        return replace(self, stepping=replace(self.stepping, cuts=()))

    def refined(self, factor: float) -> "Sampling":
        """Return the settings with so many times the steps."""
        return replace(self, stepping=self.stepping.refined(factor))


@dataclass
class Tally:
    """`work` counts kernel instructions. Unlike time, it is the same on every run."""

    evaluations: int = 0
    work: float = 0.0


def keep_going() -> None:
    """Do nothing: this is the checkpoint of work that nobody can cancel."""


@dataclass(frozen=True)
class Workspace:
    """`data` is the design's problem, or a bootstrap copy of it."""

    design: Design
    data: Problem
    checkpoint: Checkpoint = keep_going
    tally: Tally = field(default_factory=Tally)
    # What one likelihood has learnt that saves the next one work.
    memo: dict[Any, Any] = field(default_factory=dict)

    @property
    def pooled(self) -> "Workspace":
        return replace(self, data=self.data.pooled)

    def with_data(self, data: Problem) -> "Workspace":
        """Return the workspace for simulated data. Values at a limit give no state exactly."""
        is_alike = np.array_equal(~np.isnan(data.exact_states()), self.design.pinned)
        design = self.design if is_alike else Design(data, self.design.is_end)
        return replace(self, design=design, data=data)

    def of_series(self, series: Integers, sampling: Sampling) -> tuple["Workspace", Sampling]:
        """Return the workspace and the settings for these series alone, which are in order."""
        if len(series) == self.data.timeline.count:
            return self, sampling
        stepping = sampling.stepping.among(self.data.timeline.rows_of(series))
        part = replace(self, design=self.design.of_series(series), data=select(self.data, series))
        return part, replace(sampling, stepping=stepping)

    def each_series(self, sampling: Sampling) -> Iterator[tuple["Workspace", Sampling]]:
        """Yield a workspace and settings for each series, with the model's own parameters."""
        for series in range(self.data.timeline.count):
            yield self.pooled.of_series(np.array([series]), sampling)
