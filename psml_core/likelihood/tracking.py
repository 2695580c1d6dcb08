"""Filters that stop on their way, to show where the paths are."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from psml_core.arrays import Floats, Integers
from psml_core.likelihood.filter import Likelihood, Sampling, Tally
from psml_core.likelihood.noise import child, generator
from psml_core.likelihood.route import Route, packed
from psml_core.problem.problem import Problem
from psml_core.stage import Checkpoint


@dataclass(frozen=True)
class Cloud:
    """Paths by states, with weights that sum to 1. A path of no weight may be NaN."""

    states: Floats
    weights: Floats

    @property
    def effective_size(self) -> float:
        return float(1 / (self.weights @ self.weights))

    def choose(self, count: int, rng: np.random.Generator) -> Integers:
        """Systematic resampling."""
        alive = np.flatnonzero(self.weights)
        reached = np.cumsum(self.weights[alive])[:-1]
        return alive[np.searchsorted(reached, (rng.random() + np.arange(count)) / count)]


@dataclass(frozen=True)
class Arrival:
    """The paths at the end of a gap."""

    cloud: Cloud
    loglik: float
    # Whether the gap started from a known state, so that no earlier path leads here.
    is_fresh: bool
    # The paths that go on to the next gap; None if all do, with their weights.
    parents: Integers | None


class Tracker(Likelihood):
    """With `every_gap` it serves `arrivals`, and otherwise `last_clouds`."""

    def __init__(
        self,
        route: Route,
        data: Problem,
        sampling: Sampling,
        seed: np.random.SeedSequence,
        checkpoint: Checkpoint,
        tally: Tally,
        every_gap: bool,
    ) -> None:
        pauses = every_gap or route.grid(sampling.stepping).opens_series
        sampling = replace(sampling, resample=not every_gap)
        super().__init__(route, data, sampling, seed, checkpoint, tally, False, pauses)
        self._rng = generator(child(seed, 2))

    def arrivals(self, theta: Floats, smoothing: bool) -> Iterator[Arrival | None]:
        """None for a gap where the paths have died out.

        When `smoothing`, the guide looks at later data, so a cloud is no longer the filtered law;
        and resampling, which prunes the paths' history, waits until it is needed.
        """
        swarm, count = self._swarm, self.sampling.paths
        for stop, loglik in self._blocks(theta, looks_ahead=smoothing):
            if loglik == -math.inf:
                yield None
                continue
            cloud, parents = self._cloud(), None
            if not smoothing or cloud.effective_size < count / 2:
                parents = cloud.choose(count, self._rng)
                swarm.paths[:], swarm.carried_weights[:] = packed(cloud.states[parents]), 0
            yield Arrival(cloud, loglik, bool(self._course.origin[stop - 1] >= 0), parents)

    def last_clouds(self, theta: Floats) -> tuple[float, dict[int, Cloud]]:
        """The log-likelihood, and the filtered law at the end of each series that has a gap."""
        series, total, found = np.append(self.grid.series, -1), 0.0, {}
        for stop, loglik in self._blocks(theta, looks_ahead=True):
            if (total := total + loglik) == -math.inf:
                break
            if series[stop] != series[stop - 1]:
                found[int(series[stop - 1])] = self._cloud()
        return total, found

    def _blocks(self, theta: Floats, looks_ahead: bool) -> Iterator[tuple[int, float]]:
        self.arguments[:-1], self.arguments[-1] = theta, self.sampling.rho
        self._begin(looks_ahead)
        loglik = 0.0
        for normals, first, stop in self.normals.blocks():
            self._checkpoint()
            if loglik > -math.inf or self._course.origin[first] >= 0:
                loglik, _ = self._filter(self._course, self._swarm, normals, first, stop)
            yield stop, loglik

    def _cloud(self) -> Cloud:
        swarm, count = self._swarm, self.sampling.paths
        states = swarm.arrivals.transpose(0, 2, 1).reshape(-1, swarm.arrivals.shape[1])
        return Cloud(states[:count].copy(), swarm.weights[:count] / swarm.weights[:count].sum())
