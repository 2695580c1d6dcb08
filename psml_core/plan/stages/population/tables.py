"""A population's tables over time: its states, and its forecast. Each series has its own values."""

from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property

import numpy as np

from psml_core.engines.choose import marginal_of
from psml_core.inference.filtering import misfit_warnings, residuals_table, states_table
from psml_core.inference.forecasting import Forecaster
from psml_core.inference.population_states import DRAWS, PATHS, population_states
from psml_core.inference.steps.control import STATE_RUNS, stated, steps_for, with_paths
from psml_core.kernels.design import Design
from psml_core.kernels.layout.error import SIMULATION, StepError
from psml_core.kernels.noise import generator
from psml_core.kernels.workspace import Workspace
from psml_core.plan.stages.base import AtEstimate, Findings, Stage
from psml_core.plan.stages.forecast import Ahead, WithReplicates, forecast_warnings, future_design
from psml_core.plan.stages.population.individuals import posterior_size
from psml_core.plan.stages.shards import Sharded, shards_of
from psml_core.plan.stages.states import check_states, trajectories
from psml_core.plan.units import Failure, Unit
from psml_core.problem.grid import Stepping
from psml_core.problem.problem import Problem
from psml_core.results import catalogue
from psml_core.results.records import Fitted, Forecast, Residuals, Simulations, States, joined

# Sets of parameters in a forecast; and for each replicate, the candidates for one of them.
_FORECAST_DRAWS, _CANDIDATES = 200, 16


class ShardStates(Unit, Findings):
    states: States
    residuals: Residuals
    fitted: Fitted
    # Of new individuals, for all the series; only the first shard has them.
    simulations: Simulations | None


class PopulationStates(Sharded[AtEstimate, ShardStates | Failure, Findings]):
    name = "states"

    def check(self) -> None:
        check_states(self.problem)

    @cached_property
    def _every_row(self) -> Design:
        return self.design.through_every_row()

    def run(self, given: AtEstimate, index: int, workspace: Workspace) -> ShardStates:
        shard = self.shards(given)[index]
        whole = replace(workspace, design=self._every_row)
        marginal = marginal_of(*self.part(given, index, workspace), self.seed(0, index))
        posterior = marginal.posterior(given.theta, posterior_size(self.traits(given)) // 4)
        draws = posterior.draws(DRAWS, generator(self.seed(1, index)))
        workspace, sampling = whole.of_series(shard, given.sampling)
        each = population_states(workspace, self.job.method, sampling, draws, self.seed(2, index))
        filtered, smoothed, gaps, predictions = map(
            np.concatenate, list(zip(*each, strict=True))[:-2]
        )
        problem = workspace.data
        return ShardStates(
            states=states_table(problem, filtered, smoothed),
            residuals=residuals_table(problem, max(sampling.paths, PATHS), gaps, predictions),
            fitted=joined([one.fitted for one in each]),
            simulations=None if index else self._simulations(given, whole),
            warnings=[warning for one in each for warning in one.warnings],
        )

    def _simulations(self, given: AtEstimate, workspace: Workspace) -> Simulations:
        sampling = with_paths(self.problem.pooled, given.sampling)
        population = self.problem.population
        assert population is not None
        if self.job.method.lays_steps and not self.design.needs_no_cuts(sampling.stepping):
            typical = population.spanning(given.theta)[0]
            sampling, _ = steps_for(
                workspace.pooled, self.job.method, sampling, typical, SIMULATION, STATE_RUNS
            )
        return trajectories(workspace, sampling, given.theta, self.seed(3))

    def collect(self, given: AtEstimate, units: Iterable[ShardStates | Failure]) -> Findings:
        shards = []
        for unit in units:
            if isinstance(unit, Failure):
                return Findings(warnings=[catalogue.NO_STATES(cause=unit.failure)])
            shards.append(unit)
        residuals = joined([shard.residuals for shard in shards])
        one_of_each = {w.code: w for shard in reversed(shards) for w in reversed(shard.warnings)}
        return ShardStates(
            states=joined([shard.states for shard in shards]),
            residuals=residuals,
            fitted=joined([shard.fitted for shard in shards]),
            simulations=shards[0].simulations,
            warnings=[*one_of_each.values(), *misfit_warnings(self.problem, residuals)],
        )


class ShardAhead(Unit):
    forecast: Forecast
    error: StepError
    lost: float


class PopulationForecasting(Stage[WithReplicates, ShardAhead, Ahead]):
    name = "forecast"

    @cached_property
    def _future(self) -> tuple[Design, Problem]:
        return future_design(self)

    def check(self) -> None:
        _ = self._future

    def units_at(self, given: AtEstimate) -> int:
        return len(shards_of(self.problem, is_quick=False))

    def run(self, given: WithReplicates, index: int, workspace: Workspace) -> ShardAhead:
        shard = shards_of(self.problem, is_quick=False)[index]
        ahead = replace(workspace, design=self._future[0], data=self._future[1])
        workspace, sampling = workspace.of_series(shard, given.sampling)
        marginal = marginal_of(workspace, sampling, self.seed(0, index))
        rng = generator(self.seed(1, index))
        centres, draws = marginal.centres(given.theta), []
        for number, theta in enumerate(given.thetas[:_FORECAST_DRAWS]):
            marginal.reseed(self.seed(2, index, number))
            draws.append(marginal.posterior(np.array(theta), _CANDIDATES).draws(1, rng))
        if not draws and marginal.population.random:
            draws = [
                marginal.posterior(given.theta, posterior_size(self.traits(given))).draws(
                    _FORECAST_DRAWS, rng
                )
            ]
        each = [
            Forecaster(
                self.job,
                past,
                ahead.of_series(np.array([series]), replace(own, stepping=Stepping(1)))[0],
                own,
                centres[k],
                [theta.tolist() for some in draws for theta in some[k]],
                self.seed(3, series),
            ).run(screening=False)
            for k, (series, (past, own)) in enumerate(
                zip(shard, workspace.each_series(sampling), strict=True)
            )
        ]
        error = max((one.error for one in each), key=lambda error: error.size)
        return ShardAhead(
            forecast=joined([one.forecast for one in each]),
            error=replace(error, size=min(error.size, 1e100)),
            lost=max(one.lost for one in each),
        )

    def collect(self, given: WithReplicates, units: Iterable[ShardAhead]) -> Ahead:
        units = list(units)
        error = max((unit.error for unit in units), key=lambda error: error.size)
        sets = min(len(given.thetas), _FORECAST_DRAWS) or 1
        forecast = joined([unit.forecast for unit in units])
        return Ahead(
            forecast=forecast.model_copy(
                update={"parameter_sets": sets, "step_error": stated(error)}
            ),
            warnings=forecast_warnings(self, given, error, max(unit.lost for unit in units)),
        )
