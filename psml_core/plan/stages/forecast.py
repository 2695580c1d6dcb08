"""The kind `forecast`. Each series of a population goes on with draws of its own values."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from psml_core.engines.choose import marginal_of
from psml_core.errors import InputError, percent
from psml_core.inference.forecasting import Forecasted, Forecaster
from psml_core.inference.steps.control import stated, step_warnings
from psml_core.kernels.design import Design
from psml_core.kernels.layout.error import FORECAST, HUGE, StepError, worst
from psml_core.kernels.noise import generator
from psml_core.kernels.workspace import Workspace
from psml_core.plan.stages.base import AtEstimate, Findings, Matrix, Stage
from psml_core.plan.stages.individuals import posterior_size
from psml_core.plan.stages.shards import shards_of
from psml_core.plan.units import Unit
from psml_core.problem.future import future_of
from psml_core.problem.grid import Stepping
from psml_core.problem.problem import Problem
from psml_core.results import catalogue
from psml_core.results.records import Forecast, joined

# In the data's longest gaps.
_LONGEST_STRIDE = 1000
# The share of the replicates that the data may rule out without a warning.
_MANY_RULED_OUT = 0.02
# For a population: the sets of parameters, and for each replicate the candidates for one of them.
_DRAWS, _CANDIDATES = 200, 16


class WithReplicates(AtEstimate):
    thetas: Matrix = []


class ShardAhead(Unit):
    forecast: Forecast
    error: StepError
    lost: float


class Ahead(Findings):
    forecast: Forecast


class Forecasting(Stage[WithReplicates, ShardAhead, Ahead]):
    name = "forecast"

    @cached_property
    def _future(self) -> tuple[Design, Problem]:
        future = future_of(self.problem.pooled, self.design.is_end, self.job.forecast)
        if future.timeline.elapsed.max() > _LONGEST_STRIDE * self.problem.timeline.elapsed.max():
            raise InputError(
                f"may be at most {_LONGEST_STRIDE:,} times the longest gap between observations.",
                "forecast.step",
            )
        return Design(future, future.timeline.after_start), future

    def check(self) -> None:
        _ = self._future

    def units(self) -> int:
        return len(shards_of(self.problem, is_quick=False))

    def run(self, given: WithReplicates, index: int, workspace: Workspace) -> ShardAhead:
        ahead = replace(workspace, design=self._future[0], data=self._future[1])
        if self.problem.population is None:
            forecaster = Forecaster(self.job, workspace, ahead, given.sampling, self.seed())
            each = [forecaster.run(given.theta, given.thetas, screening=bool(given.thetas))]
        else:
            each = list(self._each_series(given, index, workspace, ahead))
        error = worst([one.error for one in each])
        return ShardAhead(
            forecast=joined([one.forecast for one in each]),
            error=replace(error, size=min(error.size, HUGE)),
            lost=max(one.lost for one in each),
        )

    def _each_series(
        self, given: WithReplicates, index: int, workspace: Workspace, ahead: Workspace
    ) -> Iterator[Forecasted]:
        shard = shards_of(self.problem, is_quick=False)[index]
        workspace, sampling = workspace.of_series(shard, given.sampling)
        marginal = marginal_of(workspace, sampling, self.seed(0, index))
        rng = generator(self.seed(1, index))
        centres, draws = marginal.centres(given.theta), []
        for number, theta in enumerate(given.thetas[:_DRAWS]):
            marginal.reseed(self.seed(2, index, number))
            draws.append(marginal.posterior(np.array(theta), _CANDIDATES).draws(1, rng))
        if not draws and marginal.population.random:
            posterior = marginal.posterior(given.theta, posterior_size(self.traits(given)))
            draws = [posterior.draws(_DRAWS, rng)]
        for k, (past, own) in enumerate(workspace.each_series(sampling)):
            future, _ = ahead.of_series(shard[[k]], replace(own, stepping=Stepping(1)))
            thetas = [theta.tolist() for some in draws for theta in some[k]]
            forecaster = Forecaster(self.job, past, future, own, self.seed(3, shard[k]))
            yield forecaster.run(centres[k], thetas, screening=False)

    def collect(self, given: WithReplicates, units: Iterable[ShardAhead]) -> Ahead:
        units, replicates = list(units), len(given.thetas)
        error, forecast = worst([u.error for u in units]), joined([u.forecast for u in units])
        warnings, sets = (
            list(step_warnings(self.job.method, FORECAST, error)),
            forecast.parameter_sets,
        )
        if self.problem.free and not replicates:
            warnings.append(catalogue.PARAMETERS_TAKEN_AS_KNOWN())
        if lost := max(unit.lost for unit in units):
            warnings.append(catalogue.FORECAST_PATHS_LOST(share=percent(lost)))
        if self.problem.population is not None:
            sets = min(replicates, _DRAWS) or 1
        elif (ruled_out := replicates - sets) > _MANY_RULED_OUT * replicates:
            warnings.append(catalogue.REPLICATES_RULED_OUT(count=ruled_out, replicates=replicates))
        changes = {"parameter_sets": sets, "step_error": stated(error)}
        return Ahead(forecast=forecast.model_copy(update=changes), warnings=warnings)
