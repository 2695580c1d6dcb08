"""The states, the fitted curve, the one-step residuals and some simulations, at the estimates."""

from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property

from psml_core.arrays import Floats
from psml_core.inference.curves import fitted_curve
from psml_core.inference.filtering import (
    filter_and_smooth,
    misfit_warnings,
    residuals_table,
    states_table,
    thin_warnings,
)
from psml_core.inference.steps.control import STATE_RUNS, step_warnings, steps_for, with_paths
from psml_core.inference.workload import check_output, state_paths
from psml_core.kernels.design import Design
from psml_core.kernels.layout.error import SIMULATION, STATES
from psml_core.kernels.noise import Seed
from psml_core.kernels.workspace import Sampling, Workspace
from psml_core.plan.stages.base import AtEstimate, Findings, Stage
from psml_core.plan.stages.simulate import simulation_table
from psml_core.plan.units import Failure, Unit
from psml_core.problem.problem import Problem
from psml_core.results import catalogue
from psml_core.results.catalogue import Notice
from psml_core.results.records import Fitted, Residuals, Simulations, States

_TRAJECTORIES, _TRAJECTORY_ROWS = 30, 20_000


class Hidden(Unit, Findings):
    states: States
    residuals: Residuals
    simulations: Simulations
    fitted: Fitted


class HiddenStates(Stage[AtEstimate, Hidden | Failure, Findings]):
    name = "states"

    def check(self) -> None:
        check_states(self.problem)

    @cached_property
    def _every_row(self) -> Design:
        return self.design.through_every_row()

    def run(self, given: AtEstimate, index: int, workspace: Workspace) -> Hidden:
        workspace, theta = replace(workspace, design=self._every_row), given.theta
        sampling, problem = with_paths(self.problem, given.sampling), self.problem
        warnings: list[Notice] = []
        if (method := self.job.method).lays_steps:
            sampling, error = steps_for(workspace, method, sampling, theta, STATES, STATE_RUNS)
            warnings += step_warnings(method, STATES, error)
        paths = state_paths(self._every_row, problem, sampling)
        sampling = replace(sampling, paths=paths)
        seeds = self.seed(0), self.seed(1)
        past, both = filter_and_smooth(workspace, given.sampling, sampling, theta, seeds)
        states = states_table(problem, past.bands, both.bands)
        residuals = residuals_table(problem, paths, past.gaps, past.predictions)
        warnings += thin_warnings(problem, both.sizes, paths)
        warnings += misfit_warnings(problem, residuals)
        if method.lays_steps:  # These only illustrate, so their error is not reported.
            sampling, _ = steps_for(workspace, method, sampling, theta, SIMULATION, STATE_RUNS)
        simulated = trajectories(workspace, sampling, theta, self.seed(2))
        fitted = fitted_curve(workspace, sampling.stepping, theta, (past, both), self.seed(3))
        return Hidden(
            states=states,
            residuals=residuals,
            simulations=simulated,
            fitted=fitted,
            warnings=warnings,
        )

    def collect(self, given: AtEstimate, units: Iterable[Hidden | Failure]) -> Findings:
        [unit] = units
        if isinstance(unit, Failure):
            return Findings(warnings=[catalogue.NO_STATES(cause=unit.failure)])
        return unit


def trajectories(
    workspace: Workspace, sampling: Sampling, theta: Floats, seed: Seed
) -> Simulations:
    repeats = min(_TRAJECTORIES, max(_TRAJECTORY_ROWS // len(workspace.data.values), 1))
    return simulation_table(workspace, sampling, theta, repeats, seed)[0]


def check_states(problem: Problem) -> None:
    columns = 7 * len(problem.model.states) + 5 * len(problem.observations)
    check_output(len(problem.values) * columns, "states", "fewer rows, or no states")
