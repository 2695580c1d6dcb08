"""The states' exact laws, by the forward-backward algorithm on the master equation."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from psml_core.arrays import Floats, Integers
from psml_core.engines.base import PATHS_LOST, Inspection
from psml_core.engines.master_equation.generator import Generator
from psml_core.engines.master_equation.lattice import Lattice
from psml_core.engines.states import FilteredGap, WeightedSample
from psml_core.kernels.noise import Seed, child, generator
from psml_core.problem.grid import Grid

# The share of the likelihood that the sums may leave out, if they are to stand for the states.
_MOST_LOST = 1e-3


@dataclass(frozen=True)
class Crossing:
    """Each state's probability after a gap, and how much of it passed through the state at all."""

    probabilities: Floats
    passed: Floats
    # The states that were left out, and how much went to each.
    missed: Integers
    losses: Floats
    negative: float


class Weighed(NamedTuple):
    """`weights` are the row's probabilities beside their largest; `mass` is the sum of `joint`."""

    lattice: Lattice
    crossing: Crossing
    weights: Floats
    joint: Floats
    mass: float
    loglik: float


class _Sums(Protocol):
    grid: Grid
    generator: Generator
    outcomes: list[Weighed] | None

    def inspect(self, theta: Floats) -> Inspection: ...

    def carried_back(self, gap: int, found: Weighed, later: Floats | float) -> Floats: ...


class SummedStates:
    """A `StateSource`, which draws so many `paths` from each law."""

    def __init__(self, sums: _Sums, paths: int, seed: Seed) -> None:
        self._sums = sums
        self.grid = sums.grid
        self._paths = paths
        self._rng = generator(child(seed, 2))

    def serves(self, theta: Floats) -> bool:
        """Say whether the sums keep all the states: none is a running total, and few are lost."""
        if self._sums.generator.counters.any():
            return False
        found = self._sums.inspect(theta)
        return found.loglik > -np.inf and found.by_gap[:, PATHS_LOST].max() < _MOST_LOST

    def reseed(self, seed: Seed) -> None:
        pass

    def arrivals(self, theta: Floats, smoothing: bool) -> Iterator[FilteredGap | None]:
        self._sums.inspect(theta)
        gaps = self._sums.outcomes or []
        # After each gap: how likely each state makes the rest of its series, up to a factor.
        later: list[Floats | float] = [1.0] * len(gaps)
        for gap in reversed(
            np.flatnonzero(~self.grid.opens_series[: len(gaps)]) if smoothing else ()
        ):
            values = self._sums.carried_back(gap, gaps[gap], later[gap])
            later[gap - 1] = gaps[gap].lattice.looked_up(
                values / values.max(), gaps[gap - 1].lattice.states
            )
        for sample, found in zip(map(_law, gaps, later), gaps, strict=True):
            yield FilteredGap(sample, found.loglik, True, sample.choose(self._paths, self._rng))

    def last_samples(self, theta: Floats) -> tuple[float, dict[int, WeightedSample]]:
        loglik = self._sums.inspect(theta).loglik
        lasts = dict(zip(self.grid.series.tolist(), self._sums.outcomes or [], strict=False))
        return loglik, {series: _law(found, 1.0) for series, found in lasts.items()}


def _law(found: Weighed, later: Floats | float) -> WeightedSample:
    weights = found.joint * later
    return WeightedSample(found.lattice.counts.T, weights / weights.sum(), is_exact=True)
