"""The states' exact laws, by the master equation forwards and then backwards."""

from collections.abc import Iterator

import numpy as np

from psml_core.arrays import Floats
from psml_core.likelihood.filter import PATHS_LOST
from psml_core.likelihood.noise import Seed, child, generator
from psml_core.likelihood.state_filter import FilteredGap, StateFilter, WeightedSample
from psml_core.likelihood.summed.likelihood import MOST_TERMS, SummedLikelihood, Weighed
from psml_core.likelihood.workspace import Sampling, Workspace


class SummedStates(SummedLikelihood):
    """It serves as a `StateFilter` does, with so many `paths` drawn from each law."""

    def __init__(self, workspace: Workspace, sampling: Sampling, paths: int, seed: Seed) -> None:
        super().__init__(workspace, sampling, MOST_TERMS / 4, keeps_all=True)
        self._paths, self._rng = paths, generator(child(seed, 2))
        self._gaps: list[Weighed] = []

    def serves(self, theta: Floats) -> bool:
        """Not if it forgets a running total, or if keeping every state makes them too many."""
        if self._generator.counters.any():
            return False
        return self._run(theta) > -np.inf and self.by_gap(PATHS_LOST).max() < 1e-3

    def arrivals(self, theta: Floats, smoothing: bool) -> Iterator[FilteredGap | None]:
        self._run(theta)
        for found, later in zip(self._gaps, self._later_rows(smoothing), strict=True):
            sample = _law(found, later)
            yield FilteredGap(sample, found.loglik, True, sample.choose(self._paths, self._rng))

    def last_samples(self, theta: Floats) -> tuple[float, dict[int, WeightedSample]]:
        loglik = self._run(theta)
        lasts = dict(zip(self.grid.series.tolist(), self._gaps, strict=False))
        return loglik, {series: _law(found, 1.0) for series, found in lasts.items()}

    def _run(self, theta: Floats) -> float:
        self._gaps, self._best[:] = [], -np.inf
        return self.at(theta)

    def _keep(self, found: Weighed) -> None:
        self._gaps.append(found)

    def _later_rows(self, smoothing: bool) -> list[Floats | float]:
        """After each gap: how likely each state makes the rest of its series, up to a factor."""
        later: list[Floats | float] = [1.0] * len(self._gaps)
        for gap in reversed(np.flatnonzero(~self.grid.opens_series) if smoothing else ()):
            lattice, values = self._gaps[gap].lattice, self._gaps[gap].weights * later[gap]
            for moved, rates, length in reversed(list(self._pieces(gap, lattice))):
                self._flow(gap, lattice, np.maximum(rates, 0), length, values, backwards=True)
                values = values if moved is None else lattice.looked_up(values, moved)
            later[gap - 1] = lattice.looked_up(
                values / values.max(), self._gaps[gap - 1].lattice.states
            )
        return later


def _law(found: Weighed, later: Floats | float) -> WeightedSample:
    weights = found.joint * later
    return WeightedSample(found.lattice.counts.T, weights / weights.sum(), is_exact=True)


def state_filter_of(
    workspace: Workspace,
    fitted: Sampling,
    sampling: Sampling,
    theta: Floats,
    seed: Seed,
    every_gap: bool,
) -> StateFilter | SummedStates:
    """By `sampling`, unless the fit was summed and the states can be too."""
    if fitted.sampler.is_summed and (
        exact := SummedStates(workspace, fitted, sampling.paths, seed)
    ).serves(theta):
        return exact
    return StateFilter(workspace, sampling, seed, every_gap)
