"""The kind `simulate`: states and observations at every row, at the starting values."""

from dataclasses import replace

import numpy as np

from psml_core.arrays import Floats, nullable
from psml_core.inference.accuracy import MeasuredErrors
from psml_core.inference.steps.control import simulation_steps, stated, step_warnings
from psml_core.inference.workload import check_output
from psml_core.kernels.layout.error import SIMULATION
from psml_core.kernels.noise import Seed
from psml_core.kernels.simulation import simulate_series
from psml_core.kernels.workspace import Sampling, Workspace
from psml_core.plan.stages.base import AtEstimate, Findings, Stage
from psml_core.plan.units import Unit
from psml_core.problem.totals import reported
from psml_core.results import catalogue
from psml_core.results.records import Numbers, Simulations


class Simulated(Unit, Findings):
    simulations: Simulations
    sampling: Sampling
    errors: MeasuredErrors


class Simulate(Stage[AtEstimate, Simulated, Simulated]):
    name = "simulate"

    def check(self) -> None:
        columns = 3 + len(self.problem.model.states) + len(self.problem.observations)
        values = (self.job.repeats or 1) * len(self.problem.values) * columns
        check_output(values, "repeats", "fewer repeats or rows")

    def run(self, given: AtEstimate, index: int, workspace: Workspace) -> Simulated:
        method, repeats = self.job.method, given.sampling.paths
        stepping, error = simulation_steps(
            workspace, method, given.sampling, [given.theta], SIMULATION, self.seed(3)
        )
        sampling = replace(given.sampling, stepping=stepping)
        table, lost = simulation_table(workspace, sampling, given.theta, repeats, self.seed())
        warnings = list(step_warnings(method, SIMULATION, error))
        warnings += [catalogue.SIMULATIONS_LOST(count=lost, repeats=repeats)] if lost else []
        empty = np.isnan(np.array(list(table.states.values()), dtype=float)).any(axis=0)
        if (rows := np.flatnonzero(empty.reshape(repeats, -1).mean(axis=0) > 0.5)).size:
            warnings.append(
                catalogue.MOST_SIMULATIONS_LOST(when=f"time {table.time[rows[0]]:.10g}")
            )
        errors = MeasuredErrors(euler_bias=stated(error))
        return Simulated(simulations=table, sampling=sampling, errors=errors, warnings=warnings)


def simulation_table(
    workspace: Workspace, sampling: Sampling, theta: Floats, repeats: int, seed: Seed
) -> tuple[Simulations, int]:
    """A result's `simulations`, and how many blew up. Every row after a start must end a gap."""
    problem, timeline, ends = workspace.data, workspace.data.timeline, workspace.design.is_end
    starts, draws = simulate_series(workspace, sampling.stepping, theta, repeats, seed)
    states = np.empty((repeats, len(timeline.time), len(problem.model.states)))
    states[:, timeline.firsts] = starts
    states[:, ends] = problem.model.as_seen(draws.states)
    seen = np.tile(problem.values, (repeats, 1, 1))
    seen[:, ends] = np.where(reported(problem)[ends], draws.observations, np.nan)
    for c, observation in enumerate(problem.observations):
        seen[:, ~timeline.panel.samples(observation.column)[timeline.source], c] = np.nan
        if observation.increment:  # A row that no time leads up to has none.
            seen[:, timeline.elapsed == 0, c] = np.nan
    shown = ~timeline.added

    def columns(names: list[str], values: Floats) -> dict[str, Numbers]:
        return {name: nullable(values[:, shown, i].ravel()) for i, name in enumerate(names)}

    labels = timeline.labels(shown)
    table = Simulations(
        series=labels["series"] and labels["series"] * repeats,
        time=labels["time"] * repeats,
        date=labels["date"] and labels["date"] * repeats,
        repeat=np.repeat(np.arange(1, repeats + 1), shown.sum()).tolist(),
        states=columns(problem.model.own_states, states),
        observations=columns([o.column for o in problem.observations], seen),
    )
    return table, int((~np.isfinite(draws.states)).any(axis=(1, 2)).sum())
