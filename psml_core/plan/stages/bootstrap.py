"""The parametric bootstrap: simulate data like the real ones, and fit each as they were fitted."""

from array import array
from collections import Counter
from collections.abc import Iterable
from functools import partial

import numpy as np

from psml_core.errors import FitError
from psml_core.inference.estimate import UNREACHED, Estimate, ZeroLikelihoodError
from psml_core.inference.maximum import refit
from psml_core.inference.penalized import Fitter
from psml_core.inference.penalty import TYPICAL_SEARCH_FITS, search_penalty
from psml_core.inference.percentiles import SamplingSpread, count_warnings, too_short
from psml_core.inference.profiles.adjustment import plain_cutoff
from psml_core.inference.profiles.points import Bracket
from psml_core.inference.replicates import replicate_steps, simulate_replicate
from psml_core.inference.settings import penalties_of
from psml_core.job.spec import SearchSpec
from psml_core.kernels.noise import Seed, child
from psml_core.kernels.workspace import Workspace
from psml_core.plan.stages.base import AtEstimate, Findings, Matrix, Stage
from psml_core.plan.stages.profile import Side, paired, side_of
from psml_core.plan.units import REPLICATES, Failure, Replicate, Unit, Usage
from psml_core.problem.grid import Stepping
from psml_core.results.fields import Histogram, Interval, Replicates

_FOR_A_FORECAST = 500
_MOST_PROFILED = 16


class DataSteps(Unit, Findings):
    data_stepping: Stepping
    data_step_error: float | None


class BootstrapSteps(Stage[AtEstimate, DataSteps, DataSteps]):
    name = "steps"

    def run(self, given: AtEstimate, index: int, workspace: Workspace) -> DataSteps:
        stepping, error, warnings = replicate_steps(
            workspace, self.job.method, given.sampling, given.theta, self.seed()
        )
        return DataSteps(data_stepping=stepping, data_step_error=error, warnings=warnings)


class AfterFit(AtEstimate):
    usage: Usage


class Measured(Findings):
    # For a profile that goes on from the fit alone.
    fit_usage: Usage
    rough_profiles: list[tuple[Bracket, Bracket]]


class RoughProfiles(Stage[AfterFit, Side, Measured]):
    """A few points of each profile, by which the percentile intervals are checked."""

    name = "yardsticks"

    def units_at(self, given: AtEstimate) -> int:
        return self.units() * (not self.traits(given).needs_scores)

    def units(self) -> int:
        count = len(self.problem.varying_names)
        return 2 * count * (count <= _MOST_PROFILED)

    def run(self, given: AtEstimate, index: int, workspace: Workspace) -> Side:
        names, cutoff = self.problem.varying_names, plain_cutoff(self.job.bootstrap.level)
        return side_of(self, given, names, index, cutoff / 2, workspace)

    def collect(self, given: AfterFit, units: Iterable[Side]) -> Measured:
        return Measured(fit_usage=given.usage, rough_profiles=paired(units))


class WithDataSteps(AtEstimate):
    data_stepping: Stepping
    data_step_error: float | None
    rough_profiles: list[tuple[Bracket, Bracket]] = []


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
    name = REPLICATES

    def units(self) -> int:
        return self.job.bootstrap.replicates

    def fits(self) -> float:
        is_searched = len(penalties_of(self.job.method) or ()) != 1
        return self.units() * (TYPICAL_SEARCH_FITS if is_searched else 1)

    def run(self, given: WithDataSteps, index: int, workspace: Workspace) -> Replicate:
        theta, seed = given.theta, self.seed(index)
        data, left_out = simulate_replicate(workspace, given.data_stepping, theta, child(seed, 0))
        try:
            found = self._refit(given, workspace.with_data(data), child(seed, 1))
        except ZeroLikelihoodError:
            raise FitError(UNREACHED) from None
        return Replicate(
            estimates=self.problem.estimates(found.theta),
            converged=found.converged,
            left_out=left_out,
        )

    def _refit(self, given: AtEstimate, workspace: Workspace, seed: Seed) -> Estimate:
        method, theta = self.job.method, given.theta
        if method.is_auto or self.problem.population is not None:
            curvature = np.array(given.curvature)
            best = refit(workspace, given.sampling, theta, curvature, seed, method.max_evaluations)
            return Estimate(theta=best.theta.tolist(), converged=best.converged)
        fit = partial(Fitter(workspace, method, given.sampling, seed).fit, theta)
        if len(penalties_of(method) or ()) == 1:
            return fit(given.estimate.penalty)
        search = (method.search or SearchSpec()).model_copy(
            update={"start": given.estimate.penalty}
        )
        return search_penalty(fit, search)[0]

    def collect(self, given: WithDataSteps, units: Iterable[Replicate | Failure]) -> Bootstrapped:
        names, rows, unconverged, left_out = self.problem.uncertain_names, array("d"), 0, 0
        failures: Counter[str] = Counter()
        thetas: Matrix = []
        for unit in units:
            if isinstance(unit, Failure):
                failures[unit.failure] += 1
                continue
            found = {name: np.nan if x is None else x for name, x in unit.estimates.items()}
            rows.extend(found[name] for name in names)
            unconverged += not unit.converged
            left_out += unit.left_out
            if len(thetas) < _FOR_A_FORECAST:
                thetas.append([found[p.name] for p in self.problem.parameters])
        table, level = np.array(rows).reshape(-1, len(names)), self.job.bootstrap.level
        counts = Replicates(
            requested=len(table) + failures.total(),
            succeeded=len(table),
            failed=failures.total(),
            failures=dict(failures.most_common()),
            left_out=None if self.problem.condition is None else left_out,
            step_error=given.data_step_error,
        )
        spread = SamplingSpread(dict(zip(names, table.T, strict=True)))
        estimates = self.problem.estimates(given.theta)
        intervals = spread.intervals(level)
        rough_profiles = dict(zip(self.problem.varying_names, given.rough_profiles, strict=False))
        warnings = [*count_warnings(counts, level, unconverged), *spread.warnings(estimates)]
        warnings += too_short(intervals, rough_profiles, level, counts.succeeded)
        return Bootstrapped(
            level=level,
            replicates=counts,
            intervals=intervals,
            standard_errors=spread.standard_errors(),
            correlations=spread.correlations(),
            histograms=spread.histograms(level),
            thetas=thetas,
            warnings=warnings,
        )
