"""Run the stages of a job whose data have been read, and pass on what each one gives."""

import operator
import time
from collections.abc import Iterable, Iterator
from typing import Any

from pydantic import JsonValue

from psml_core.codegen.jit import compile_clock
from psml_core.errors import FitError, InputError
from psml_core.inference.estimate import Estimate, ZeroLikelihoodError
from psml_core.inference.settings import sampling_of
from psml_core.inference.workload import check_workload
from psml_core.job.spec import Job
from psml_core.kernels.design import Design
from psml_core.kernels.workspace import Checkpoint, Workspace, keep_going
from psml_core.plan.conclusion import conclude
from psml_core.plan.faults import CallerError, computing
from psml_core.plan.stages.base import AnyStage, AtEstimate, Findings
from psml_core.plan.stages.bootstrap import DataSteps
from psml_core.plan.stages.profile import Brackets
from psml_core.plan.stages.repeats import DEFAULT_REPEATS
from psml_core.plan.units import Failure, StageStart, Unit, Usage
from psml_core.problem.problem import Problem
from psml_core.report.shortcuts import Result

# Steps of one path. A larger start is not tried before the job is accepted; its first unit does.
_PREFLIGHT_STEPS = 5e7
# In kernel instructions, and those in a second.
_ENOUGH_TO_TIME, _USUAL_SPEED = 2e10, 2.5e9


class Pipeline:
    def __init__(self, job: Job, problem: Problem, design: Design, stages: list[AnyStage]) -> None:
        self.job, self.problem, self.design = job, problem, design
        self._sampling = sampling_of(job, problem, design)
        for stage in stages:
            stage.check()
        repeats = 1 if job.kind == "simulate" else job.repeats or DEFAULT_REPEATS
        fits = sum(stage.fits() for stage in stages)
        check_workload(design, problem, self._sampling, repeats, fits)
        self._stages = {stage.name: stage for stage in stages}
        self._preflight_compile_s = 0.0

    def preflight(self) -> None:
        """Compile the model, and refuse a job whose likelihood is zero at the start."""
        steps, _ = self.design.step_counts(self._sampling.stepping)
        if steps * self._sampling.paths > _PREFLIGHT_STEPS:
            return
        compiled = compile_clock.seconds
        try:
            with computing(next(iter(self._stages))):
                first, given = self._open(self.first_stage())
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
        checkpoint = _guarded(checkpoint) if checkpoint else keep_going
        workspace = Workspace(self.design, self.problem, checkpoint)
        started, compiled = time.perf_counter(), compile_clock.seconds
        try:
            with computing(start.name):
                stage, given = self._open(start)
                unit: Unit = stage.run(given, index, workspace)
        except (FitError, InputError) as error:
            is_input = isinstance(error, ZeroLikelihoodError | InputError)
            unit = Failure(failure=str(error), bad_start=is_input)
        compile_s = compile_clock.seconds - compiled
        compute_s = time.perf_counter() - started - compile_s
        usage = Usage(workspace.tally.evaluations, workspace.tally.work, compile_s, compute_s)
        return unit.but(usage=usage)

    def advance(self, start: StageStart, units: Iterable[Unit | JsonValue]) -> StageStart | Result:
        """What follows a stage, given its units in order, as they were returned or stored."""
        with computing(start.name):
            return self._advance(start, _fetched(units))

    def _advance(self, start: StageStart, units: Iterable[Unit | JsonValue]) -> StageStart | Result:
        (stage, given), so_far = self._open(start), _Totals.model_validate(start.context)
        usage = so_far.usage

        def counted() -> Iterator[Unit]:
            nonlocal usage
            for unit in map(stage.read_unit, units):
                usage = Usage._make(map(operator.add, usage, unit.usage))
                yield unit

        findings = stage.collect(given, counted())
        totals = _Totals(usage=usage, warnings=so_far.warnings + findings.warnings)
        context = start.context | findings.model_dump(mode="json") | totals.model_dump(mode="json")
        names, now = list(self._stages), AtEstimate.model_validate(context)
        following = names.index(start.name) + 1
        if findings.back_to:
            if findings.units_then:
                return self._start(findings.back_to, context).but(units=findings.units_then)
            following = names.index(findings.back_to)
        for name in names[following:]:
            if self._stages[name].units_at(now):
                return self._start(name, context)
        with computing("conclusion"):
            return conclude(self.job, self.problem, self.design, context)

    def following_on(self, last: StageStart, units: Iterable[JsonValue]) -> StageStart:
        """Where this profile or forecast goes on from the last stage of its fit or bootstrap."""
        if last.name not in self._stages:  # A profile has no use for replicates.
            usage = last.context.get("fit_usage", last.context["usage"])
            return self._start(Brackets.name, last.context | {"usage": usage})
        following = self.advance(last, units)
        assert isinstance(following, StageStart)
        return following

    def adopted(self, replicates: StageStart) -> StageStart:
        """An earlier release's stage of replicates, in a form that serves only to sum them up.

        Every release has stored the estimate and the warnings so far under these names.
        """
        context = self.first_stage().context
        context |= {key: replicates.context[key] for key in ("estimate", "warnings")}
        steps = DataSteps(data_stepping=self._sampling.stepping, data_step_error=None)
        return replicates.but(context=steps.model_dump(mode="json") | context)

    def _open(self, start: StageStart) -> tuple[AnyStage, Any]:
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


def _guarded(checkpoint: Checkpoint) -> Checkpoint:
    """What a checkpoint raises to stop a unit is no bug."""

    def guarded() -> None:
        try:
            checkpoint()
        except Exception as error:
            raise CallerError(error) from None

    return guarded


def _fetched(units: Iterable[Unit | JsonValue]) -> Iterator[Unit | JsonValue]:
    """Nor is what their store raises, such as a database that is away."""
    try:
        yield from units
    except Exception as error:
        raise CallerError(error) from None


class _Totals(Findings):
    usage: Usage
