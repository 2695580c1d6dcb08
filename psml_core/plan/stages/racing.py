"""Where starts are too costly to finish, each round climbs on from only the best of them."""

from collections.abc import Iterable

import numpy as np

from psml_core.engines.particles.long_series import with_few_steps
from psml_core.inference.long_series.climb import climb
from psml_core.inference.long_series.exploration import SCORING_SHARE, rough_loglik
from psml_core.inference.starts import LocalOptimum
from psml_core.kernels.noise import child
from psml_core.kernels.workspace import Workspace
from psml_core.plan.stages.base import AtEstimate, Stage
from psml_core.plan.stages.starts import BestStart, Started, by_height, ending_at, summarize_starts

_ROUNDS = 2


class InRace(AtEstimate):
    # Those of the latest round first, and the best of them first.
    optima: list[LocalOptimum]

    @property
    def round(self) -> int:
        return len(self.optima[0].trace)


class Racing(Stage[InRace, Started, BestStart]):
    name = "racing"

    def units_at(self, given: AtEstimate) -> int:
        return given.effort.units(1) if given.effort else 0

    def work(self, given: AtEstimate) -> float:
        return sum(given.planned.by_stage()[1 : 1 + _ROUNDS])

    def run(self, given: InRace, index: int, workspace: Workspace) -> Started:
        start, method = given.optima[index], self.job.method
        theta, seed = np.array(start.theta), self.seed(given.round, index)
        sampling = with_few_steps(workspace, method, start.sampling, theta)
        work = given.planned.climbs[given.round - 1]
        scoring = SCORING_SHARE / 2 * work
        left = work - scoring - workspace.tally.work
        known = None if start.information is None else np.array(start.information)
        end = climb(workspace, sampling, theta, known, left, False, child(seed, 0), method.paths)
        score = rough_loglik(workspace, sampling, end.theta, scoring, child(seed, 1))
        found = LocalOptimum.of(np.array(start.start), end.theta, *score, sampling)
        found.trace, found.information = [*start.trace, found.loglik], end.information.tolist()
        return Started(optimum=found)

    def collect(self, given: InRace, units: Iterable[Started]) -> BestStart:
        ranked = by_height(unit.optimum for unit in units)
        ranked += given.optima[len(ranked) :]
        found = ending_at(best := ranked[0], optima=ranked, best_loglik=best.loglik)
        if given.round < _ROUNDS:
            return found.but(back_to=self.name, units_then=given.planned.units(given.round + 1))
        searches, warnings = summarize_starts(self.problem, self.job.method, ranked, best, ranked)
        # Those that left the race early were still climbing, so their distance says nothing.
        rivals = [
            x.theta for x in ranked if len(x.trace) == len(best.trace) and x.agrees_with(best)
        ]
        return found.but(searches=searches, rivals=rivals, warnings=warnings)
