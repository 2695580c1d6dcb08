"""A job as stages of pure units.

A unit's output depends on the job, its data, the stage and the unit's index, and on nothing else.
So it does not matter where, in what order or how often units run: `psml run` and the service give
the same numbers, and a new kind of job needs no change to either.
"""

import operator
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import numpy as np
from pydantic import JsonValue

from psml_core.codegen.jit import compile_clock
from psml_core.data.covariate_table import read_covariate_table
from psml_core.data.panel import arrange
from psml_core.data.reading import read_table, table_from_frame
from psml_core.data.table import Table
from psml_core.errors import FitError, InputError, PsmlError, quote
from psml_core.inference.estimate import Estimate, ZeroLikelihoodError
from psml_core.inference.settings import check_kind, check_method, check_sampler, sampling_of
from psml_core.inference.workload import check_workload
from psml_core.job.files import File
from psml_core.job.spec import Job, parse_job
from psml_core.likelihood.design import Design
from psml_core.likelihood.workspace import Checkpoint, Workspace, keep_going
from psml_core.plan.conclusion import conclude, scored_columns
from psml_core.plan.kinds import stages_of
from psml_core.plan.stages.base import AtEstimate, Findings, Stage
from psml_core.plan.stages.profile import Brackets
from psml_core.plan.stages.repeats import DEFAULT_REPEATS
from psml_core.plan.units import Failure, StageStart, Unit, Usage
from psml_core.problem.assemble import assemble
from psml_core.problem.summary import summarize
from psml_core.report.shortcuts import Result

if TYPE_CHECKING:
    from pandas import DataFrame

# Steps of one path. A larger start is not tried before the job is accepted; its first unit does.
_PREFLIGHT_STEPS = 5e7
# In kernel instructions, and those in a second.
_ENOUGH_TO_TIME, _USUAL_SPEED = 2e10, 2.5e9


class Plan:
    """`data` is the table, or the bytes of the file `name`, unless the job holds it as `csv`.

    Likewise `covariates` is the file of the job's second table.
    """

    def __init__(
        self,
        job: Job,
        data: "bytes | DataFrame | None" = None,
        name: str | None = None,
        covariates: File | None = None,
    ) -> None:
        if job.seed is None:
            raise ValueError("a plan needs a seeded job")
        unused = check_method(job.method) + check_kind(job)
        self.job, self.source = job, (job, data, name, covariates)
        with np.errstate(all="ignore"):  # What is not finite is refused by name.
            panel = arrange(_table(job, data, name), job.data)
            spec = job.covariates
            table = read_covariate_table(spec, covariates, panel) if spec else None
            self.problem = assemble(job, panel, table)
            self.problem.warnings.extend(unused)
            if job.kind != "simulate":
                check_sampler(job.method, self.problem)
            every_row = np.ones(len(self.problem.values), dtype=bool)
            self.design = Design(self.problem, every_row if job.kind == "simulate" else None)
            self._sampling = sampling_of(job, self.problem, self.design)
            stages = [
                kind(job, self.problem, self.design)
                for kind in stages_of(job, self.problem, self.design)
            ]
            for stage in stages:
                stage.check()
            repeats = 1 if job.kind == "simulate" else job.repeats or DEFAULT_REPEATS
            fits = sum(stage.fits() for stage in stages)
            check_workload(self.design, self.problem, self._sampling, repeats, fits)
        self._stages = {stage.name: stage for stage in stages}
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
        steps, _ = self.design.step_counts(self._sampling.stepping)
        if steps * self._sampling.paths > _PREFLIGHT_STEPS:
            return
        compiled = compile_clock.seconds
        try:
            first, given = self._open(self.first_stage())
            with _computing(first.name):
                first.check_start(given, Workspace(self.design, self.problem))
        except ZeroLikelihoodError as error:
            raise InputError(str(error)) from None
        self._preflight_compile_s += compile_clock.seconds - compiled

    def first_stage(self) -> StageStart:
        start = Estimate(theta=self.problem.start.tolist())
        given = AtEstimate(sampling=self._sampling, estimate=start).model_dump(mode="json")
        totals = _Totals(usage=Usage(compile_s=self._preflight_compile_s))
        return self._start(next(iter(self._stages)), given | totals.model_dump(mode="json"))

    def run_unit(self, start: StageStart, index: int, checkpoint: Checkpoint | None = None) -> Unit:
        workspace = Workspace(self.design, self.problem, checkpoint or keep_going)
        started, compiled = time.perf_counter(), compile_clock.seconds
        stage, given = self._open(start)
        try:
            with _computing(start.name):
                unit: Unit = stage.run(given, index, workspace)
        except (FitError, InputError) as error:
            is_input = isinstance(error, ZeroLikelihoodError | InputError)
            unit = Failure(failure=str(error), bad_start=is_input)
        compile_s = compile_clock.seconds - compiled
        compute_s = time.perf_counter() - started - compile_s
        usage = Usage(workspace.tally.evaluations, workspace.tally.work, compile_s, compute_s)
        return unit.model_copy(update={"usage": usage})

    def advance(self, start: StageStart, units: Iterable[Unit | JsonValue]) -> StageStart | Result:
        """What follows a stage, given its units in order, as they were returned or stored."""
        (stage, given), so_far = self._open(start), _Totals.model_validate(start.context)
        usage = so_far.usage

        def counted() -> Iterator[Unit]:
            nonlocal usage
            for unit in map(stage.read_unit, units):
                usage = Usage._make(map(operator.add, usage, unit.usage))
                yield unit

        with _computing(start.name):
            findings = stage.collect(given, counted())
        totals = _Totals(usage=usage, warnings=so_far.warnings + findings.warnings)
        context = start.context | findings.model_dump(mode="json") | totals.model_dump(mode="json")
        names, now = list(self._stages), AtEstimate.model_validate(context)
        for name in names[names.index(start.name) + 1 :]:
            if self._stages[name].units_at(now):
                return self._start(name, context)
        with _computing("conclusion"):
            return conclude(self.job, self.problem, self.design, context)

    def following_on(self, last: StageStart, units: Iterable[JsonValue]) -> StageStart:
        """Where this profile or forecast goes on from the last stage of its fit or bootstrap."""
        if last.name not in self._stages:  # A profile has no use for replicates.
            return self._start(Brackets.name, last.context)
        following = self.advance(last, units)
        assert isinstance(following, StageStart)
        return following

    def _open(self, start: StageStart) -> tuple[Stage[Any, Any, Any], Any]:
        stage = self._stages[start.name]
        return stage, stage.types()[0].model_validate(start.context)

    def _start(self, name: str, context: dict[str, JsonValue]) -> StageStart:
        given, usage = AtEstimate.model_validate(context), _Totals.model_validate(context).usage
        stages = list(self._stages.values())[list(self._stages).index(name) :]
        units, *later = [stage.units_at(given) for stage in stages]
        work = sum(stage.work(given) for stage in stages if stage.units_at(given))
        speed = usage.work / usage.compute_s if usage.work > _ENOUGH_TO_TIME else _USUAL_SPEED
        return StageStart(
            name=name,
            units=units,
            units_after=sum(later),
            seconds_left=work / speed or None,
            best_loglik=given.best_loglik,
            context=context,
        )


@contextmanager
def _computing(stage: str) -> Iterator[None]:
    """NaN and infinity are results. What they break in NumPy or a record is a failure, by name."""
    try:
        with np.errstate(all="ignore"):
            yield
    except (ArithmeticError, ValueError) as error:
        if isinstance(error, PsmlError):
            raise
        raise FitError(
            f"the numbers left the range that can be computed with, in the stage {quote(stage)} "
            f"({type(error).__name__}). Bound the parameters, or rescale the data or the time."
        ) from error


class _Totals(Findings):
    usage: Usage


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
