"""The kind `simulate`: states and observations at every row, at the starting values."""

import numpy as np

from psml_core.arrays import Floats
from psml_core.inference.workspace import Workspace
from psml_core.result import Notice
from psml_core.stage import Output
from psml_core.stages.base import Findings, Step


class Simulate(Step):
    name = "simulate"

    def units(self) -> int:
        return 1

    def run(self, findings: Findings, index: int, workspace: Workspace) -> Output:
        problem, repeats = self.problem, self.job.repeats or 1
        timeline = problem.timeline
        draws = workspace.simulator(findings.sampling, repeats, self.seed()).draw(problem.start)
        shown = ~timeline.added
        observations = dict(zip(problem.observations, draws.observations.T, strict=True))
        for observation, values in observations.items():
            if observation.increment:  # A row that no time leads up to has none.
                values[timeline.elapsed == 0] = np.nan

        def column(values: Floats) -> list[float | None]:
            flat = values[shown].T.ravel()
            return list(np.where(np.isfinite(flat), flat.astype(object), np.array(None)))

        labels = [timeline.panel.labels[series] for series in timeline.series[shown]]
        simulations = {
            "repeat": np.repeat(np.arange(1, repeats + 1), shown.sum()).tolist(),
            "series": labels * repeats if self.job.data.series else None,
            "time": timeline.time[shown].tolist() * repeats,
            "states": {
                state: column(values)
                for state, values in zip(problem.model.states, draws.states.T, strict=True)
            },
            "observations": {o.column: column(values) for o, values in observations.items()},
        }
        lost = int((~np.isfinite(draws.states)).any(axis=(1, 2)).sum())
        return {"simulations": simulations, "lost": lost}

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
