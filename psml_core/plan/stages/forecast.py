"""The kind `forecast`."""

from dataclasses import replace
from functools import cached_property

from psml_core.errors import InputError, percent
from psml_core.inference.forecasting import Forecaster
from psml_core.inference.steps.control import step_warnings
from psml_core.kernels.design import Design
from psml_core.kernels.layout.error import FORECAST, StepError
from psml_core.kernels.workspace import Workspace
from psml_core.plan.stages.base import AnyStage, AtEstimate, Findings, Matrix, Stage
from psml_core.plan.units import Unit
from psml_core.problem.future import future_of
from psml_core.problem.problem import Problem
from psml_core.results import catalogue
from psml_core.results.catalogue import Notice
from psml_core.results.records import Forecast

_LONGEST_STRIDE = 1000
_MANY_RULED_OUT = 0.02


class WithReplicates(AtEstimate):
    thetas: Matrix = []


class Ahead(Unit, Findings):
    forecast: Forecast


class Forecasting(Stage[WithReplicates, Ahead, Ahead]):
    name = "forecast"

    @cached_property
    def _future(self) -> tuple[Design, Problem]:
        return future_design(self)

    def check(self) -> None:
        _ = self._future

    def run(self, given: WithReplicates, index: int, workspace: Workspace) -> Ahead:
        ahead = replace(workspace, design=self._future[0], data=self._future[1])
        sets = len(given.thetas)
        forecast, error, lost = Forecaster(
            self.job, workspace, ahead, given.sampling, given.theta, given.thetas, self.seed()
        ).run(screening=bool(sets))
        warnings = forecast_warnings(self, given, error, lost)
        if (ruled_out := sets - forecast.parameter_sets) > _MANY_RULED_OUT * sets:
            warnings.append(catalogue.REPLICATES_RULED_OUT(count=ruled_out, replicates=sets))
        return Ahead(forecast=forecast, warnings=warnings)


def future_design(stage: AnyStage) -> tuple[Design, Problem]:
    future = future_of(stage.problem.pooled, stage.design.is_end, stage.job.forecast)
    if future.timeline.elapsed.max() > _LONGEST_STRIDE * stage.problem.timeline.elapsed.max():
        raise InputError(
            f"may be at most {_LONGEST_STRIDE:,} times the longest gap between observations.",
            "forecast.step",
        )
    return Design(future, future.timeline.after_start), future


def forecast_warnings(
    stage: AnyStage, given: WithReplicates, error: StepError, lost: float
) -> list[Notice]:
    warnings = list(step_warnings(stage.job.method, FORECAST, error))
    if stage.problem.free and not given.thetas:
        warnings.append(catalogue.PARAMETERS_TAKEN_AS_KNOWN())
    if lost:
        warnings.append(catalogue.FORECAST_PATHS_LOST(share=percent(lost)))
    return warnings
