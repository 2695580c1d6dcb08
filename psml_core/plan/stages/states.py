"""The states, the fitted curve, the one-step residuals and some simulations, at the estimates."""

from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property

import numpy as np

from psml_core.engines.choose import marginal_of
from psml_core.inference.filtering import misfit_warnings, residuals_table, states_table
from psml_core.inference.states import DRAWS, laid_for, pooled_states, population_states
from psml_core.inference.workload import check_output
from psml_core.kernels.design import Design
from psml_core.kernels.layout.error import SIMULATION
from psml_core.kernels.noise import generator
from psml_core.kernels.workspace import Workspace
from psml_core.plan.stages.base import AtEstimate, Findings
from psml_core.plan.stages.individuals import posterior_size
from psml_core.plan.stages.shards import Sharded
from psml_core.plan.stages.simulate import simulation_table
from psml_core.plan.units import Failure, Unit
from psml_core.results import catalogue
from psml_core.results.records import Fitted, Residuals, Simulations, States, joined

# The most simulations, and the most rows and values in all of them.
_TRAJECTORIES, _TRAJECTORY_ROWS, _TRAJECTORY_VALUES = 30, 20_000, 1_000_000


class Hidden(Unit, Findings):
    states: States
    residuals: Residuals
    fitted: Fitted
    # Of all the series, so only the first shard has them.
    simulations: Simulations | None


class HiddenStates(Sharded[AtEstimate, Hidden | Failure, Findings]):
    name = "states"

    def check(self) -> None:
        columns = 7 * len(self.problem.model.states) + 5 * len(self.problem.observations)
        check_output(len(self.problem.values) * columns, "states", "fewer rows, or no states")

    @cached_property
    def _every_row(self) -> Design:
        return self.design.through_every_row()

    def run(self, given: AtEstimate, index: int, workspace: Workspace) -> Hidden:
        whole, method = replace(workspace, design=self._every_row), self.job.method
        part, fitted = self.part(given, index, whole)
        if self.problem.population is None:
            each = [pooled_states(part, method, fitted, given.theta, self.seed())]
        else:
            marginal = marginal_of(*self.part(given, index, workspace), self.seed(0, index))
            posterior = marginal.posterior(given.theta, posterior_size(self.traits(given)) // 4)
            draws = posterior.draws(DRAWS, generator(self.seed(1, index)))
            each = population_states(part, method, fitted, draws, self.seed(4, index))
        filtered, smoothed, gaps, predictions = (
            np.concatenate([one[field] for one in each]) for field in range(4)
        )
        return Hidden(
            states=states_table(part.data, filtered, smoothed),
            residuals=residuals_table(part.data, each[0].paths, gaps, predictions),
            fitted=joined([one.fitted for one in each]),
            simulations=None if index else self._simulations(given, whole),
            warnings=[warning for one in each for warning in one.warnings],
        )

    def _simulations(self, given: AtEstimate, workspace: Workspace) -> Simulations:
        """These only illustrate, so the error of their steps is not reported."""
        typical, method = self.problem.typical(given.theta), self.job.method
        sampling, _ = laid_for(workspace.pooled, method, given.sampling, typical, SIMULATION)
        columns = len(self.problem.model.own_states) + len(self.problem.observations)
        rows = min(_TRAJECTORY_ROWS, _TRAJECTORY_VALUES // columns)
        repeats = min(_TRAJECTORIES, max(rows // len(self.problem.values), 1))
        return simulation_table(workspace, sampling, given.theta, repeats, self.seed(2))[0]

    def collect(self, given: AtEstimate, units: Iterable[Hidden | Failure]) -> Findings:
        shards = []
        for unit in units:
            if isinstance(unit, Failure):
                return Findings(warnings=[catalogue.NO_STATES(cause=unit.failure)])
            shards.append(unit)
        residuals = joined([shard.residuals for shard in shards])
        one_of_each = {w.code: w for shard in reversed(shards) for w in reversed(shard.warnings)}
        return shards[0].but(
            states=joined([shard.states for shard in shards]),
            residuals=residuals,
            fitted=joined([shard.fitted for shard in shards]),
            warnings=[*one_of_each.values(), *misfit_warnings(self.problem, residuals)],
        )
