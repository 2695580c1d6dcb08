"""The kind `simulate`: states and observations at every row, at the starting values."""

import numpy as np

from psml_core.arrays import Floats, nullable
from psml_core.hidden.bands import as_seen
from psml_core.inference.workspace import Workspace
from psml_core.likelihood.filter import Sampling
from psml_core.result import Notice
from psml_core.stage import Output
from psml_core.stages.base import Findings, Step


class Simulate(Step):
    name = "simulate"

    def units(self) -> int:
        return 1

    def run(self, findings: Findings, index: int, workspace: Workspace) -> Output:
        theta, repeats = self.problem.start, self.job.repeats or 1
        table, lost = simulation_table(workspace, findings.sampling, theta, repeats, self.seed())
        return {"simulations": table, "lost": lost}

    def collect(self, findings: Findings, outputs: list[Output]) -> None:
        findings.result["simulations"] = outputs[0]["simulations"]
        if lost := outputs[0]["lost"]:
            findings.warnings.append(
                Notice(
                    code="paths_lost",
                    message=f"{lost} of {self.job.repeats or 1} simulations blew up or left the "
                    "model's domain, and are empty from there on. Use more substeps, or list "
                    "states under nonnegative.",
                )
            )


def simulation_table(
    workspace: Workspace,
    sampling: Sampling,
    theta: Floats,
    repeats: int,
    seed: np.random.SeedSequence,
) -> tuple[Output, int]:
    """A result's `simulations`, and how many blew up. Every row after a start must end a gap."""
    problem, simulator = workspace.data, workspace.simulator(sampling, repeats, seed)
    timeline, draws, ends = problem.timeline, simulator.draw(theta), simulator.grid.ends
    states = np.empty((repeats, len(timeline.time), len(problem.model.states)))
    states[:, timeline.firsts] = problem.initial.states(problem.named(theta))
    states[:, ends] = as_seen(problem.model, draws.states)
    seen = np.tile(problem.values, (repeats, 1, 1))
    seen[:, ends] = draws.observations
    for c, observation in enumerate(problem.observations):
        if observation.increment:  # A row that no time leads up to has none.
            seen[:, timeline.elapsed == 0, c] = np.nan
    shown = ~timeline.added

    def columns(names: list[str], values: Floats) -> Output:
        return {name: nullable(values[:, shown, i].ravel()) for i, name in enumerate(names)}

    table = {key: column and column * repeats for key, column in timeline.labels(shown).items()}
    table |= {
        "repeat": np.repeat(np.arange(1, repeats + 1), shown.sum()).tolist(),
        "states": columns(problem.model.states, states),
        "observations": columns([o.column for o in problem.observations], seen),
    }
    return table, int((~np.isfinite(draws.states)).any(axis=(1, 2)).sum())
