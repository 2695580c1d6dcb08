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
from psml_core.plan.stages.starts import BestStart, Started, leading, summarize_starts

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
        start, effort, method = given.optima[index], given.planned, self.job.method
        sampling = with_few_steps(workspace, method, start.sampling, np.array(start.theta))
        work, seed = effort.climbs[given.round - 1], self.seed(given.round, index)
        left = (1 - SCORING_SHARE / 2) * work - workspace.tally.work
        information = None if start.information is None else np.array(start.information)
        end = climb(
            workspace,
            sampling,
            np.array(start.theta),
            information,
            left,
            False,
            child(seed, 0),
            paths=method.paths,
        )
        loglik, error = rough_loglik(
            workspace, sampling, end.theta, SCORING_SHARE / 2 * work, effort.unit, child(seed, 1)
        )
        return Started(
            optimum=LocalOptimum(
                start=start.start,
                theta=end.theta.tolist(),
                loglik=loglik,
                loglik_se=error,
                sampling=sampling,
                trace=[*start.trace, loglik],
                information=end.information.tolist(),
            )
        )

    def collect(self, given: InRace, units: Iterable[Started]) -> BestStart:
        ranked = sorted((unit.optimum for unit in units), key=lambda optimum: -optimum.loglik)
        ranked += given.optima[len(ranked) :]
        found = leading(ranked, len(ranked))
        if given.round < _ROUNDS:
            return found.model_copy(
                update={"back_to": self.name, "units_then": given.planned.units(given.round + 1)}
            )
        searches, warnings = summarize_starts(
            self.problem, self.job.method, ranked, ranked[0], len(ranked), ranked
        )
        # Those that left the race early were still climbing, so their distance says nothing.
        rivals = [
            optimum.theta
            for optimum, search in zip(ranked, searches, strict=True)
            if search.agrees and len(optimum.trace) == len(ranked[0].trace)
        ]
        return found.model_copy(
            update={"searches": searches, "rivals": rivals, "warnings": warnings}
        )
