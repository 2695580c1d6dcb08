"""Filters that stop on their way, to show where the paths are."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from psml_core.arrays import Floats
from psml_core.engines.particles.engine import ParticleFilter
from psml_core.engines.states import FilteredGap, WeightedSample
from psml_core.kernels.design import packed
from psml_core.kernels.noise import Seed, child, generator
from psml_core.kernels.workspace import Sampling, Workspace


class StateFilter(ParticleFilter):
    """With `every_gap` it serves `arrivals`, and otherwise `last_samples`."""

    def __init__(
        self, workspace: Workspace, sampling: Sampling, seed: Seed, every_gap: bool
    ) -> None:
        pauses = every_gap or workspace.design.grid(sampling.stepping).opens_series
        sampling = replace(sampling, resample=not every_gap)
        super().__init__(workspace, sampling, seed, False, pauses)
        self._rng = generator(child(seed, 2))

    def arrivals(self, theta: Floats, smoothing: bool) -> Iterator[FilteredGap | None]:
        """Yield the paths at each gap's end, or None where they have died out.

        When `smoothing`, the guide looks at later data, so a sample is no longer the filtered law;
        and resampling, which prunes the paths' history, waits until it is needed.
        """
        particles, count = self._particles, self.sampling.paths
        for stop, loglik in self._blocks(theta, looks_ahead=smoothing):
            if loglik == -math.inf:
                yield None
                continue
            sample, parents = self._sample(), None
            if not smoothing or sample.effective_size < count / 2:
                parents = sample.choose(count, self._rng)
                particles.paths[:], particles.carried_weights[:] = packed(sample.states[parents]), 0
            yield FilteredGap(sample, loglik, bool(self._inputs.origin[stop - 1] >= 0), parents)

    def last_samples(self, theta: Floats) -> tuple[float, dict[int, WeightedSample]]:
        """Return the log-likelihood, and the filtered law at the end of each series with a gap."""
        series, total, found = np.append(self.grid.series, -1), 0.0, {}
        for stop, loglik in self._blocks(theta, looks_ahead=True):
            if (total := total + loglik) == -math.inf:
                break
            if series[stop] != series[stop - 1]:
                found[int(series[stop - 1])] = self._sample()
        return total, found

    def _blocks(self, theta: Floats, looks_ahead: bool) -> Iterator[tuple[int, float]]:
        self.arguments[:-1], self.arguments[-1] = theta, self.sampling.rho
        self._begin(looks_ahead)
        loglik = 0.0
        for normals, first, stop in self.normals.blocks():
            self.workspace.checkpoint()
            if loglik > -math.inf or self._inputs.origin[first] >= 0:
                loglik, _ = self._filter(self._inputs, self._particles, normals, first, stop)
            yield stop, loglik

    def _sample(self) -> WeightedSample:
        particles, count = self._particles, self.sampling.paths
        return WeightedSample(
            self._arrived(), particles.weights[:count] / particles.weights[:count].sum()
        )
