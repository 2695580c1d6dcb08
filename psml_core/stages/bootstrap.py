"""The parametric bootstrap: simulate data like the real ones, and fit each as they were fitted."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from psml_core.arrays import Floats
from psml_core.auto.climb import climb
from psml_core.errors import FitError, quote
from psml_core.inference.estimate import Estimate, ZeroLikelihoodError
from psml_core.inference.fitting import Fitter
from psml_core.inference.penalty import search_penalty
from psml_core.inference.settings import penalties_of
from psml_core.inference.workspace import Workspace
from psml_core.job import SearchSpec
from psml_core.likelihood.filter import Sampling
from psml_core.likelihood.noise import child
from psml_core.problem.problem import Problem
from psml_core.result import Notice, Replicates
from psml_core.stage import Output
from psml_core.stages.base import Findings, Step

_LOPSIDED = 0.8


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
        fits = [output for output in outputs if "failure" not in output]
        failures = Counter(output["failure"] for output in outputs if "failure" in output)
        level, fixed = self.job.bootstrap.level, self.problem.fixed_names
        names = [name for name in self.problem.estimates(self.problem.start) if name not in fixed]
        table = np.array([[fit["estimates"][name] for name in names] for fit in fits], dtype=float)
        columns = dict(zip(names, table.reshape(-1, len(names)).T, strict=True))
        usable = {n: x for n, x in columns.items() if len(x) > 1 and np.isfinite(x).all()}
        counts = Replicates(
            requested=len(outputs),
            succeeded=len(fits),
            failed=len(outputs) - len(fits),
            failures=dict(failures.most_common()),
        )
        findings.result |= {
            "level": level,
            "replicates": counts.model_dump(),
            "intervals": dict.fromkeys(names)
            | {name: percentile_interval(x, level) for name, x in usable.items()},
            "standard_errors": dict.fromkeys(names)
            | {name: _standard_deviation(x) for name, x in usable.items()},
        }
        undefined = [name for name in names if name not in usable] if len(fits) > 1 else []
        unconverged = sum(not fit["converged"] for fit in fits)
        findings.warnings += _warnings(counts, level, unconverged, undefined)
        findings.warnings += _shape_warnings(
            usable, self.problem.estimates(findings.estimate.theta)
        )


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


def percentile_interval(values: Floats, level: float) -> list[float]:
    # The k-th of B sorted values leaves k / (B + 1) below it, which keeps the level for small B.
    tail = (1 - level) / 2
    return [float(x) for x in np.quantile(values, [tail, 1 - tail], method="weibull")]


def _standard_deviation(values: Floats) -> float:
    size = np.abs(values).max() or 1.0
    return float(size * (values / size).std(ddof=1))


def _warnings(
    counts: Replicates, level: float, unconverged: int, undefined: list[str]
) -> Iterator[Notice]:
    if counts.failed:
        reason = next(iter(counts.failures))
        yield Notice(
            code="replicates_failed",
            message=f"{counts.failed} of {counts.requested} replicates failed, most often because "
            f"{reason.rstrip('.')}. The intervals describe only the others, and may be too narrow. "
            "Try more paths or substeps.",
        )
    if unconverged:
        yield Notice(
            code="replicates_not_converged",
            message=f"{unconverged} of {counts.requested} replicates stopped before converging; "
            "the intervals use where they stopped. If they are many, use more paths, or raise "
            "method.max_evaluations.",
        )
    if (counts.succeeded + 1) * (1 - level) / 2 < 2.4:
        yield Notice(
            code="few_replicates",
            message=f"{counts.succeeded} replicates are too few to place the ends of a "
            f"{100 * level:g}% interval. Use {50 / (1 - level):.0f} or more for publication.",
        )
    for name in undefined:
        yield Notice(
            code="undefined_derived",
            message=f"{quote(name)} is not finite in some replicates, so it has no interval. "
            "Bound the parameters that it depends on.",
        )


def _shape_warnings(
    replicates: dict[str, Floats], estimates: dict[str, float | None]
) -> Iterator[Notice]:
    lopsided, wild = [], []
    for name, values in replicates.items():
        if len(values) < 20 or (estimate := estimates[name]) is None:
            continue
        if max((values > estimate).mean(), (values < estimate).mean()) > _LOPSIDED:
            lopsided.append(quote(name))
        low, high = percentile_interval(values, 0.95)
        if _standard_deviation(values) > high - low:
            wild.append(quote(name))
    if lopsided:
        yield Notice(
            code="biased_replicates",
            message=f"Over {_LOPSIDED:.0%} of the replicates fall on one side of the estimate of "
            f"{', '.join(lopsided)}. The estimator is biased there, so the interval covers the "
            "truth less often than it says. With a psml method, try a smaller lambda or auto.",
        )
    if wild:
        yield Notice(
            code="heavy_tails",
            message=f"A few extreme replicates dominate the standard error of {', '.join(wild)}. "
            "Report the interval instead.",
        )
