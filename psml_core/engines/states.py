"""How an engine shows where the hidden states are."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from psml_core.arrays import Floats, Integers
from psml_core.kernels.noise import Seed
from psml_core.problem.grid import Grid


@dataclass(frozen=True)
class WeightedSample:
    """Paths by states, with weights that sum to 1. A path of no weight may be NaN."""

    states: Floats
    weights: Floats
    # Whether the law is known exactly: these are all its states, or it is `normal`.
    is_exact: bool = False
    # The means and sds of a normal law, from which these states were drawn; then their totals'.
    normal: tuple[Floats, Floats] | None = None

    @property
    def effective_size(self) -> float:
        return math.inf if self.is_exact else float(1 / (self.weights @ self.weights))

    def choose(self, count: int, rng: np.random.Generator) -> Integers:
        """Choose among the sample by systematic resampling."""
        alive = np.flatnonzero(self.weights)
        reached = np.cumsum(self.weights[alive])[:-1]
        return alive[np.searchsorted(reached, (rng.random() + np.arange(count)) / count)]


@dataclass(frozen=True)
class FilteredGap:
    """The paths at the end of a gap."""

    sample: WeightedSample
    loglik: float
    # Whether the gap started from a known state, so that no earlier path leads here.
    is_fresh: bool
    # The paths that go on to the next gap; None if all do, with their weights.
    parents: Integers | None


class StateSource(Protocol):
    grid: Grid

    def reseed(self, seed: Seed) -> None: ...

    def arrivals(self, theta: Floats, smoothing: bool) -> Iterator[FilteredGap | None]:
        """Yield the states at the end of each gap, or None where none can have given the data."""

    def last_samples(self, theta: Floats) -> tuple[float, dict[int, WeightedSample]]:
        """Return the log-likelihood, and the filtered law at the end of each series with a gap."""
