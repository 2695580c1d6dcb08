"""A job as stages of pure units.

A unit's output depends on the job, its data, the stage and the unit's index, and on nothing else.
So it does not matter where, in what order or how often units run: `psml run` and the service give
the same numbers, and a new kind of job needs no change to either.
"""

import time
from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from psml_core.codegen.jit import compile_clock
from psml_core.data.panel import arrange
from psml_core.data.reading import read_table, table_from_frame
from psml_core.data.table import Table
from psml_core.errors import FitError, InputError
from psml_core.inference.estimate import Estimate, ZeroLikelihoodError
from psml_core.inference.settings import check_kind, check_method, is_fitted, sampling_of
from psml_core.inference.workload import check_workload
from psml_core.inference.workspace import Workspace
from psml_core.job import Job, parse_job
from psml_core.likelihood.filter import keep_going
from psml_core.likelihood.route import Route
from psml_core.problem.assemble import assemble
from psml_core.problem.problem import Problem
from psml_core.problem.summary import summarize
from psml_core.result import Result
from psml_core.stage import Checkpoint, Output, Stage
from psml_core.stages.auto import Starts, Tuning
from psml_core.stages.base import Findings, Step, raise_failure
from psml_core.stages.bootstrap import Bootstrap
from psml_core.stages.conclusion import conclude, scored_columns
from psml_core.stages.fit import Fit
from psml_core.stages.forecast import Forecasting
from psml_core.stages.profile import Points, Reach
from psml_core.stages.repeats import Repeats
from psml_core.stages.review import Review
from psml_core.stages.simulate import Simulate
from psml_core.stages.standard_errors import StandardErrors
from psml_core.stages.states import HiddenStates

if TYPE_CHECKING:
    from pandas import DataFrame

# Steps of one path. A larger start is not tried before the job is accepted; its first unit does.
_PREFLIGHT_STEPS = 5e7
# Rows. For more, the tables would make a result of many megabytes.
_STATES_BY_DEFAULT = 2000
_USAGE = ("evaluations", "work", "compile_s", "compute_s")


class Plan:
    """`data` is the table, or the bytes of the file `name`, unless the job holds it as `csv`."""

    def __init__(
        self, job: Job, data: "bytes | DataFrame | None" = None, name: str | None = None
    ) -> None:
        if job.seed is None:
            raise ValueError("a plan needs a seeded job")
        unused = check_method(job.method) + check_kind(job)
        self.job, self.source = job, (job, data, name)
        with np.errstate(all="ignore"):  # What is not finite is refused by name.
            self.problem = assemble(job, arrange(_table(job, data, name), job.data))
            self.problem.warnings.extend(unused)
            every_row = np.ones(len(self.problem.values), dtype=bool)
            self.route = Route(self.problem, every_row if job.kind == "simulate" else None)
            self._sampling = sampling_of(job, self.problem)
            check_workload(job, self.problem, self.route, self._sampling)
            steps = [step(job, self.problem, self.route) for step in _steps(job, self.problem)]
            for step in steps:
                step.check()
        self._steps = {step.name: step for step in steps}
        self._preflight_compile_s = 0.0

    def summary(self) -> dict[str, Any]:
        return summarize(self.problem)

    def mismatch(self, result: Result) -> str | None:
        """Why `result` is plainly not this job's."""
        names = list(self.problem.estimates(self.problem.start))
        if (result.kind, list(result.estimates)) != (self.job.kind, names):
            return "its kind or its parameters differ"
        if result.scored and result.scored != list(scored_columns(self.problem)):
            return "its data differ"
        return None

    def preflight(self) -> None:
        """Compile the model, and refuse a job whose likelihood is zero at the start."""
        steps, _ = self.route.step_counts(self._sampling.stepping)
        if steps * self._sampling.paths > _PREFLIGHT_STEPS:
            return
        compiled = compile_clock.seconds
        try:
            first = next(iter(self._steps.values()))
            with np.errstate(all="ignore"):
                first.check_start(self._first_findings(), Workspace(self.route, self.problem))
        except ZeroLikelihoodError as error:
            raise InputError(str(error)) from None
        self._preflight_compile_s += compile_clock.seconds - compiled

    def first_stage(self) -> Stage:
        return self._stage(next(iter(self._steps)), self._first_findings())

    def run_unit(self, stage: Stage, index: int, checkpoint: Checkpoint | None = None) -> Output:
        workspace = Workspace(self.route, self.problem, checkpoint or keep_going)
        started, compiled = time.perf_counter(), compile_clock.seconds
        try:
            with np.errstate(all="ignore"):
                output = self._steps[stage.name].run(Findings(**stage.context), index, workspace)
        except (FitError, InputError) as error:
            is_input = isinstance(error, ZeroLikelihoodError | InputError)
            output = {"failure": str(error), "bad_start": is_input}
        compile_s = compile_clock.seconds - compiled
        compute_s = time.perf_counter() - started - compile_s
        usage = [workspace.tally.evaluations, workspace.tally.work, compile_s, compute_s]
        return output | {"usage": usage}

    def advance(self, stage: Stage, outputs: Iterable[Output]) -> Stage | Result:
        """What follows a stage, given its units' outputs in order."""
        step, findings = self._steps[stage.name], Findings(**stage.context).model_copy(deep=True)
        with np.errstate(all="ignore"):
            step.collect_stream(findings, _tallied(outputs, findings, step))
        names = list(self._steps)
        if later := names[names.index(stage.name) + 1 :]:
            return self._stage(later[0], findings)
        return conclude(self.job, self.problem, self.route, findings)

    def following_on(self, last: Stage, outputs: Iterable[Output]) -> Stage:
        """Where this profile or forecast goes on from the last stage of its fit or bootstrap."""
        if last.name not in self._steps:  # A profile has no use for replicates.
            return self._stage(Reach.name, Findings(**last.context))
        following = self.advance(last, outputs)
        assert isinstance(following, Stage)
        return following

    def _first_findings(self) -> Findings:
        return Findings(
            sampling=self._sampling,
            estimate=Estimate(theta=self.problem.start.tolist()),
            compile_s=self._preflight_compile_s,
        )

    def _stage(self, name: str, findings: Findings) -> Stage:
        steps = list(self._steps.values())
        step = self._steps[name]
        return Stage(
            name=name,
            units=step.units(),
            units_after=sum(later.units() for later in steps[list(self._steps).index(name) + 1 :]),
            tolerates_failures=step.tolerates_failures,
            context=findings.model_dump(),
        )


def _steps(job: Job, problem: Problem) -> list[type[Step]]:
    """Stages that kinds share come first, so that a finished job can go on as another kind."""
    if job.kind == "simulate":
        return [Simulate]
    auto, fitted = job.method.name == "auto", is_fitted(job, problem)
    steps: list[type[Step]] = [Tuning, Repeats] if auto else [Repeats]
    if fitted:
        steps = [Starts, *steps] if auto else [Fit, Review, *steps]
        steps.append(StandardErrors)
    by_default = job.kind != "loglik" and len(problem.values) <= _STATES_BY_DEFAULT
    if by_default if job.states is None else job.states:
        steps.append(HiddenStates)
    if job.bootstraps:
        steps.append(Bootstrap)
    if job.kind == "profile":
        steps += [Reach, Points]
    return [*steps, Forecasting] if job.kind == "forecast" else steps


def _tallied(outputs: Iterable[Output], findings: Findings, step: Step) -> Iterator[Output]:
    for output in outputs:
        if not step.tolerates_failures:
            raise_failure(output)
        for key, used in zip(_USAGE, output.get("usage", ()), strict=False):
            setattr(findings, key, getattr(findings, key) + used)
        yield output


def _table(job: Job, data: "bytes | DataFrame | None", name: str | None) -> Table:
    spec = job.data
    given = [key for key in ("path", "csv", "dataset") if getattr(spec, key) is not None]
    is_frame = data is not None and not isinstance(data, bytes)
    if len(given) + is_frame != 1:
        found = " and ".join(given + ["a DataFrame"] * is_frame) or "none"
        raise InputError(f"give exactly one of path, csv and dataset; this has {found}.", "data")
    if is_frame:
        return table_from_frame(data, spec.time)
    if spec.csv is not None:
        return read_table(spec.csv, name or "data.csv", spec)
    if data is None:
        raise InputError("an uploaded data set exists only on a server. Use path or csv.", "data")
    return read_table(data, name or spec.path or "the data", spec)


def warm_up() -> None:
    """Compile the loops that every job shares, or load them from the cache."""
    data = {"csv": "t,X\n0,1\n1,0.8\n2,0.7\n3,0.4\n4,0.5\n", "time": "t"}
    noisy = {"observe": {"X": {"error": "normal", "sd": 0.1}}, "initial": {"X": 1}}
    for job, method in (({}, {"name": "guided"}), (noisy, {"name": "psml-mbb", "lambda": 0.1})):
        small = method | {"paths": 8, "substeps": 2, "max_evaluations": 10}
        plan = Plan(parse_job({"model": "ou", "data": data, "method": small, "seed": 0, **job}))
        plan.run_unit(plan.first_stage(), 0)
