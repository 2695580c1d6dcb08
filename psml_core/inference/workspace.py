"""What one unit of work computes with, and the tally of what it has used."""

from dataclasses import dataclass, field

import numpy as np

from psml_core.likelihood.filter import Likelihood, Sampling, Tally, keep_going
from psml_core.likelihood.route import Route
from psml_core.likelihood.simulation import Simulator
from psml_core.likelihood.tracking import Tracker
from psml_core.problem.problem import Problem
from psml_core.stage import Checkpoint


@dataclass(frozen=True)
class Workspace:
    route: Route
    data: Problem
    checkpoint: Checkpoint = keep_going
    tally: Tally = field(default_factory=Tally)

    def likelihood(
        self, sampling: Sampling, seed: np.random.SeedSequence, reused: bool = True
    ) -> Likelihood:
        return Likelihood(
            self.route, self.data, sampling, seed, self.checkpoint, self.tally, reused
        )

    def tracker(self, sampling: Sampling, seed: np.random.SeedSequence, every_gap: bool) -> Tracker:
        return Tracker(
            self.route, self.data, sampling, seed, self.checkpoint, self.tally, every_gap
        )

    def simulator(
        self, sampling: Sampling, paths: int, seed: np.random.SeedSequence, paired: bool = False
    ) -> Simulator:
        return Simulator(
            self.route, self.data, sampling.stepping, paths, seed, self.checkpoint, paired
        )
