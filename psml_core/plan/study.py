"""The kind `study`: simulate at known values, and run a whole job on each data set."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from itertools import islice

from scipy.special import ndtri

from psml_core.data.panel import Panel
from psml_core.errors import InputError, quote, unknown
from psml_core.inference.estimate import Estimate
from psml_core.inference.replicates import simulate_replicate
from psml_core.inference.settings import check_method, check_sampler
from psml_core.inference.workload import check_output
from psml_core.job.spec import IntervalKind, Job, MethodSpec, ObservationSpec
from psml_core.kernels.design import Design
from psml_core.kernels.workspace import Workspace
from psml_core.plan.kinds import stages_of
from psml_core.plan.pipeline import Pipeline
from psml_core.plan.stages.base import AnyStage, AtEstimate, Findings, Stage
from psml_core.plan.stages.bootstrap import BootstrapSteps, RoughProfiles, WithDataSteps
from psml_core.plan.units import Failure, StageStart, Unit
from psml_core.problem.assemble import assemble
from psml_core.problem.problem import Problem
from psml_core.report.shortcuts import Result
from psml_core.results import catalogue
from psml_core.results.performance import Ends, Performance, Trial, performance

_MOST_DESIGNS = 32


def study_stages(
    job: Job, problem: Problem, design: Design, covariates: Panel | None
) -> list[AnyStage]:
    return [
        Truth(job, problem, design),
        BootstrapSteps(job, problem, design),
        Study(job, problem, design, covariates),
    ]


class AtTruth(Unit, Findings):
    estimate: Estimate


class Truth(Stage[AtEstimate, AtTruth, AtTruth]):
    name = "truth"

    def check(self) -> None:
        parameters = {p.name: p for p in self.problem.parameters}
        for name, value in self.job.study.truth.items():
            if name not in parameters:
                raise unknown(name, parameters, "study.truth")
            if not (p := parameters[name]).lower <= value <= p.upper:
                raise InputError(
                    f"{quote(name)} is outside its bounds, {p.lower:g} to {p.upper:g}.",
                    "study.truth",
                )

    def run(self, given: AtEstimate, index: int, workspace: Workspace) -> AtTruth:
        theta = [self.job.study.truth.get(p.name, p.start) for p in self.problem.parameters]
        return AtTruth(estimate=Estimate(theta=theta))


class Tried(Unit):
    trial: Trial
    left_out: int


class Studied(Findings):
    level: float
    study: list[Performance]


@dataclass(frozen=True)
class Study(Stage[WithDataSteps, Tried | Failure, Studied]):
    """One unit for each method and data set. Every method gets the same data sets."""

    covariates: Panel | None
    # Data sets share their kernels, unless they differ in what is scored.
    _designs: dict[object, Design] = field(default_factory=dict)

    name = "study"

    @property
    def _methods(self) -> list[MethodSpec]:
        return self.job.study.methods or [self.job.method]

    def units(self) -> int:
        return len(self._methods) * self.job.study.replicates

    def fits(self) -> float:
        job, profiles = self.job, self.job.profile.points * len(self.problem.varying_names)
        costs = {"wald": 0, "profile": profiles, "bootstrap": job.bootstrap.replicates}
        calibrated = profiles + 4 * len(self.problem.varying_names) * self._calibration
        return self.units() * (1 + sum(costs.get(kind, calibrated) for kind in job.study.intervals))

    @property
    def _calibration(self) -> int:
        return self.job.profile.calibrate or round(5 / (1 - self.job.study.level)) - 1

    def check(self) -> None:
        """By setting up each method's jobs for the design alone."""
        check_output(self.units() * len(self.problem.varying_names), "study", "fewer replicates")
        for number, method in enumerate(self._methods):
            try:
                self.problem.warnings.extend(check_method(method) if self.job.study.methods else [])
                check_sampler(method, self.problem)
            except InputError as error:
                raise InputError(
                    error.message,
                    (error.field or "").replace("method", f"study.methods[{number}]", 1),
                ) from None
        for job in self._jobs(self._methods[0], 0).values():
            for kind in stages_of(job, self.problem):
                kind(job, self.problem, self.design).check()

    def _jobs(self, method: MethodSpec, seed: int) -> dict[IntervalKind, Job]:
        """The one that gives each kind of interval. All give standard errors, but a bootstrap."""
        job, level = self.job, {"level": self.job.study.level}
        fit = job.model_copy(
            update={"kind": "fit", "method": method, "states": False, "seed": seed}
        )
        if job.observe is None:  # The columns that would be found by their names may be absent.
            columns = (o.column for o in self.problem.observations)
            fit = fit.model_copy(update={"observe": dict.fromkeys(columns, ObservationSpec())})
        plain = job.profile.model_copy(update=level | {"calibrate": None})
        calibrated = plain.model_copy(update={"calibrate": self._calibration})
        changes: dict[IntervalKind, dict[str, object]] = {
            "profile": {"kind": "profile", "profile": plain},
            "calibrated": {"kind": "profile", "profile": calibrated},
            "bootstrap": {"kind": "bootstrap", "bootstrap": job.bootstrap.model_copy(update=level)},
        }
        jobs: dict[IntervalKind, Job] = {"wald": fit}
        return jobs | {
            kind: fit.model_copy(update=changes[kind])
            for kind in job.study.intervals
            if kind in changes
        }

    def run(self, given: WithDataSteps, index: int, workspace: Workspace) -> Tried:
        number, replicate = divmod(index, self.job.study.replicates)
        data, left_out = simulate_replicate(
            workspace, given.data_stepping, given.theta, self.seed(replicate, 0)
        )
        jobs = self._jobs(
            self._methods[number], int(self.seed(replicate, 1).generate_state(1)[0] >> 1)
        )
        problem = assemble(jobs["wald"], data.timeline.panel, self.covariates, data.values)
        problem = replace(problem, condition=self.problem.condition)
        design = self._design_for(problem, number)
        fit, last = _run(jobs["wald"], problem, design, workspace, None)
        intervals = {"wald": _wald(fit, self.job.study.level)}
        for kind, job in islice(jobs.items(), 1, None):
            intervals[kind] = _run(job, problem, design, workspace, last)[0].intervals or {}
        trial = Trial(
            estimates=fit.estimates,
            intervals={kind: intervals[kind] for kind in self.job.study.intervals},
            converged=bool(fit.converged),
            warnings=sorted({warning.code for warning in fit.warnings}),
        )
        return Tried(trial=trial, left_out=left_out)

    def _design_for(self, problem: Problem, method: int) -> Design:
        model = problem.model
        key = (
            method,
            model.nonnegative,
            model.square_root,
            problem.scored.tobytes(),
            problem.sides.tobytes(),
        )
        if len(self._designs) > _MOST_DESIGNS:
            self._designs.clear()
        if key not in self._designs:
            self._designs[key] = Design(problem)
        return self._designs[key]

    def collect(self, given: WithDataSteps, units: Iterable[Tried | Failure]) -> Studied:
        spec, units, values = self.job.study, iter(units), self.problem.estimates(given.theta)
        truth = {name: x for name in self.problem.varying_names if (x := values[name]) is not None}
        found, warnings = [], []
        for label in _labels(self._methods):
            own = list(islice(units, spec.replicates))
            outcomes = [unit.trial if isinstance(unit, Tried) else unit.failure for unit in own]
            left_out = sum(unit.left_out for unit in own if isinstance(unit, Tried))
            found.append(one := performance(label, truth, spec.intervals, outcomes, left_out))
            if one.failed:
                cause = next(iter(one.failures)).rstrip(".")
                warnings.append(
                    catalogue.FITS_FAILED(
                        count=one.failed, requested=len(own), method=quote(label), cause=cause
                    )
                )
        return Studied(level=spec.level, study=found, warnings=warnings)


_LastStage = tuple[StageStart, list[Unit]]


def _run(
    job: Job, problem: Problem, design: Design, outer: Workspace, fitted: _LastStage | None
) -> tuple[Result, _LastStage]:
    """A whole job in this process, going on from the last stage of its fit if that has run."""
    # The rough profiles only warn, and a study measures what they warn of.
    kinds = [kind for kind in stages_of(job, problem) if kind is not RoughProfiles]
    pipeline = Pipeline(job, problem, design, [kind(job, problem, design) for kind in kinds])
    stage = pipeline.first_stage() if fitted is None else pipeline.advance(*fitted)
    while isinstance(stage, StageStart):
        units = [pipeline.run_unit(stage, index, outer.checkpoint) for index in range(stage.units)]
        outer.tally.evaluations += sum(unit.usage.evaluations for unit in units)
        fitted = stage, units
        stage = pipeline.advance(*fitted)
    assert fitted is not None
    return stage, fitted


def _wald(fit: Result, level: float) -> dict[str, Ends]:
    reach, errors = float(ndtri((1 + level) / 2)), fit.standard_errors or {}
    return {
        name: None
        if x is None or (error := errors.get(name)) is None
        else (x - reach * error, x + reach * error)
        for name, x in fit.estimates.items()
    }


def _labels(methods: list[MethodSpec]) -> list[str]:
    """Each one's name, with the settings that tell it from others of that name."""
    labels = []
    for method in methods:
        rivals = [other.model_dump() for other in methods if other.name == method.name]
        own = method.model_dump(exclude_none=True)
        differences = [f"{key} = {x}" for key, x in own.items() if any(r[key] != x for r in rivals)]
        labels.append(", ".join([method.name, *differences]))
    return labels
