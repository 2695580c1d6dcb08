"""The parametric bootstrap: simulate data like the real ones, and fit each as they were fitted."""

from array import array
from collections import Counter
from collections.abc import Iterable
from dataclasses import replace
from functools import partial

import numpy as np

from psml_core.errors import FitError
from psml_core.inference.auto.refinement import refine
from psml_core.inference.estimate import Estimate, ZeroLikelihoodError
from psml_core.inference.fitting import Fitter
from psml_core.inference.penalty import TYPICAL_SEARCH_FITS, search_penalty
from psml_core.inference.percentiles import SamplingSpread, count_warnings
from psml_core.inference.settings import penalties_of
from psml_core.inference.steps.control import simulation_steps, stated, step_warnings
from psml_core.inference.steps.error import BOOTSTRAP_DATA
from psml_core.job.spec import SearchSpec
from psml_core.likelihood.noise import Seed, child
from psml_core.likelihood.simulation import simulate_like
from psml_core.likelihood.workspace import Workspace
from psml_core.plan.stages.base import AtEstimate, Findings, Matrix, Stage
from psml_core.plan.units import Failure, Unit
from psml_core.problem.grid import Stepping
from psml_core.results.fields import Histogram, Interval, Replicates

_FOR_A_FORECAST = 500


class DataSteps(Unit, Findings):
    data_stepping: Stepping
    data_step_error: float | None


class BootstrapSteps(Stage[AtEstimate, DataSteps, DataSteps]):
    """Simulated data stray from the real ones, so they may need more steps than the fit."""

    name = "steps"

    def run(self, given: AtEstimate, index: int, workspace: Workspace) -> DataSteps:
        method, one = self.job.method, replace(given.sampling, paths=1)
        stepping, error = simulation_steps(
            workspace, method, one, [given.theta], BOOTSTRAP_DATA, self.seed()
        )
        warnings = list(step_warnings(method, BOOTSTRAP_DATA, error))
        return DataSteps(data_stepping=stepping, data_step_error=stated(error), warnings=warnings)


class WithDataSteps(AtEstimate):
    data_stepping: Stepping
    data_step_error: float | None


class Replicate(Unit):
    estimates: dict[str, float | None]
    converged: bool


class Bootstrapped(Findings):
    level: float
    replicates: Replicates
    intervals: dict[str, Interval | None]
    standard_errors: dict[str, float | None]
    correlations: dict[str, dict[str, float | None]]
    histograms: dict[str, Histogram]
    # For a forecast: the parameters of some replicates.
    thetas: Matrix


class Bootstrap(Stage[WithDataSteps, Replicate | Failure, Bootstrapped]):
    name = "replicates"

    def units(self) -> int:
        return self.job.bootstrap.replicates

    def fits(self) -> float:
        is_searched = len(penalties_of(self.job.method) or ()) != 1
        return self.units() * (TYPICAL_SEARCH_FITS if is_searched else 1)

    def run(self, given: WithDataSteps, index: int, workspace: Workspace) -> Replicate:
        theta, seed = given.theta, self.seed(index)
        data = simulate_like(workspace, given.data_stepping, theta, child(seed, 0))
        try:
            refit = self._refit(given, replace(workspace, data=data), child(seed, 1))
        except ZeroLikelihoodError:
            raise FitError("no path could reach the simulated data") from None
        return Replicate(estimates=self.problem.estimates(refit.theta), converged=refit.converged)

    def _refit(self, given: AtEstimate, workspace: Workspace, seed: Seed) -> Estimate:
        method, theta = self.job.method, given.theta
        if method.is_auto:
            curvature = np.array(given.curvature)
            best = refine(workspace, given.sampling, theta, curvature, seed, method.max_evaluations)
            return Estimate(theta=best.theta.tolist(), converged=best.converged)
        fit = partial(Fitter(workspace, method, given.sampling, seed).fit, theta)
        if len(penalties_of(method) or ()) == 1:
            return fit(given.estimate.penalty)
        search = (method.search or SearchSpec()).model_copy(
            update={"start": given.estimate.penalty}
        )
        return search_penalty(fit, search)[0]

    def collect(self, given: WithDataSteps, units: Iterable[Replicate | Failure]) -> Bootstrapped:
        names, rows, unconverged = self.problem.uncertain_names, array("d"), 0
        failures: Counter[str] = Counter()
        thetas: Matrix = []
        for unit in units:
            if isinstance(unit, Failure):
                failures[unit.failure] += 1
                continue
            found = {name: np.nan if x is None else x for name, x in unit.estimates.items()}
            rows.extend(found[name] for name in names)
            unconverged += not unit.converged
            if len(thetas) < _FOR_A_FORECAST:
                thetas.append([found[p.name] for p in self.problem.parameters])
        table, level = np.array(rows).reshape(-1, len(names)), self.job.bootstrap.level
        counts = Replicates(
            requested=len(table) + failures.total(),
            succeeded=len(table),
            failed=failures.total(),
            failures=dict(failures.most_common()),
            step_error=given.data_step_error,
        )
        spread = SamplingSpread(dict(zip(names, table.T, strict=True)))
        estimates = self.problem.estimates(given.theta)
        return Bootstrapped(
            level=level,
            replicates=counts,
            intervals=spread.intervals(level),
            standard_errors=spread.standard_errors(),
            correlations=spread.correlations(),
            histograms=spread.histograms(level),
            thetas=thetas,
            warnings=[*count_warnings(counts, level, unconverged), *spread.warnings(estimates)],
        )
