"""The parametric bootstrap: simulate data like the real ones, and fit each as they were fitted."""

from array import array
from collections import Counter
from collections.abc import Iterable
from dataclasses import replace
from functools import partial

import numpy as np

from psml_core.arrays import Floats
from psml_core.auto.climb import climb
from psml_core.errors import FitError, quote
from psml_core.inference.estimate import Estimate, ZeroLikelihoodError
from psml_core.inference.fitting import Fitter
from psml_core.inference.penalty import search_penalty
from psml_core.inference.percentiles import SamplingSpread, count_warnings
from psml_core.inference.settings import penalties_of
from psml_core.inference.workspace import Workspace
from psml_core.job import SearchSpec
from psml_core.likelihood.filter import Sampling
from psml_core.likelihood.noise import child
from psml_core.problem.problem import Problem
from psml_core.result import Replicates
from psml_core.stage import Output
from psml_core.stages.base import Findings, Step

_FOR_A_FORECAST = 500


class Bootstrap(Step):
    name = "replicates"
    tolerates_failures = True

    def units(self) -> int:
        return self.job.bootstrap.replicates

    def run(self, findings: Findings, index: int, workspace: Workspace) -> Output:
        theta, seed = np.array(findings.estimate.theta), self.seed(index)
        data = simulate_like(workspace, findings.sampling, theta, child(seed, 0))
        try:
            refit = self._refit(findings, replace(workspace, data=data), child(seed, 1))
        except ZeroLikelihoodError:
            raise FitError("no path could reach the simulated data") from None
        return {"estimates": self.problem.estimates(refit.theta), "converged": refit.converged}

    def _refit(
        self, findings: Findings, workspace: Workspace, seed: np.random.SeedSequence
    ) -> Estimate:
        method, theta = self.job.method, np.array(findings.estimate.theta)
        if method.name == "auto":
            curvature = np.array(findings.curvature)
            peak = climb(
                workspace, findings.sampling, theta, curvature, seed, method.max_evaluations
            )
            return Estimate(theta=peak.theta.tolist(), converged=peak.converged)
        fit = partial(Fitter(workspace, method, findings.sampling, seed).fit, theta)
        if len(penalties_of(method) or ()) == 1:
            return fit(findings.estimate.penalty)
        search = (method.search or SearchSpec()).model_copy(
            update={"start": findings.estimate.penalty}
        )
        return search_penalty(fit, search)[0]

    def collect(self, findings: Findings, outputs: list[Output]) -> None:
        self.collect_stream(findings, outputs)

    def collect_stream(self, findings: Findings, outputs: Iterable[Output]) -> None:
        names, rows, unconverged = self.problem.uncertain_names, array("d"), 0
        failures: Counter[str] = Counter()
        for output in outputs:
            if "failure" in output:
                failures[output["failure"]] += 1
                continue
            found = output["estimates"]
            rows.extend(np.nan if found[name] is None else found[name] for name in names)
            unconverged += not output["converged"]
            if self.job.kind == "forecast" and len(findings.replicates) < _FOR_A_FORECAST:
                findings.replicates.append([found[p.name] for p in self.problem.parameters])
        table, level = np.array(rows).reshape(-1, len(names)), self.job.bootstrap.level
        counts = Replicates(
            requested=len(table) + failures.total(),
            succeeded=len(table),
            failed=failures.total(),
            failures=dict(failures.most_common()),
        )
        spread = SamplingSpread(dict(zip(names, table.T, strict=True)))
        findings.result |= {"replicates": counts.model_dump(), **spread.summary(level)}
        findings.warnings += count_warnings(counts, level, unconverged)
        findings.warnings += spread.warnings(self.problem.estimates(findings.estimate.theta))


def simulate_like(
    workspace: Workspace, sampling: Sampling, theta: Floats, seed: np.random.SeedSequence
) -> Problem:
    """A data set with the original's times, covariates, series, starts and empty cells."""
    original, simulator = workspace.data, workspace.simulator(sampling, 1, seed)
    ends, values = simulator.grid.ends, original.values.copy()
    replaced = ~np.isnan(values)
    replaced[original.timeline.firsts] = original.scored[original.timeline.firsts]
    values[ends] = np.where(replaced[ends], simulator.draw(theta).observations[0], values[ends])
    for observation, column, used in zip(original.observations, values.T, replaced.T, strict=True):
        if not np.isfinite(column[used]).all():
            raise FitError("the simulated data blew up")
        if not observation.direct and not observation.noise.allows(column[used]).all():
            raise FitError(f"the simulated {quote(observation.column)} reached zero")
    return replace(original, values=values)
