"""What a warning advises, as changes to the job that a button or a command can make."""

import math
from dataclasses import dataclass

import numpy as np
from pydantic import JsonValue

from psml_core import limits
from psml_core.arrays import Floats
from psml_core.inference.settings import DEFAULT_BUDGET, sampler_of
from psml_core.job.spec import Job
from psml_core.model.builtins import template_of
from psml_core.problem.problem import Problem
from psml_core.problem.values import standing_still
from psml_core.results.catalogue import NextStep, Notice

_CALIBRATION, _REPLICATES, _FORECAST_REPLICATES, _STARTS = 199, 1000, 200, 24
Changes = dict[str, JsonValue]


@dataclass(frozen=True)
class Adviser:
    """`work` is what the job took, in the budget's unit. Each step is None if it would not help."""

    job: Job
    problem: Problem
    theta: list[float]
    work: float

    def advised(self, warning: Notice) -> Notice:
        step = _STEPS.get(warning.code) if self.job.kind != "study" else None
        return warning.model_copy(update={"next_step": step(self)}) if step else warning

    def profile(self) -> NextStep | None:
        if self.job.kind == "profile":
            return self.calibrate()
        return NextStep(label="Find profile intervals", changes=self._as_profile())

    def calibrate(self) -> NextStep | None:
        if self.job.kind == "profile" and self.job.profile.calibrate:
            return None
        changes = self._as_profile() | {"profile": {"calibrate": _CALIBRATION}}
        return NextStep(label="Find calibrated profile intervals", changes=changes)

    def more_replicates(self) -> NextStep | None:
        key, field, now = "bootstrap", "replicates", self.job.bootstrap.replicates
        wanted = min(max(_REPLICATES, 4 * now), limits.REPLICATES)
        if self.job.kind == "profile":
            key, field, now = "profile", "calibrate", self.job.profile.calibrate or 0
            wanted = min(max(_CALIBRATION, 4 * now + 3), limits.CALIBRATION)
        step = NextStep(label=f"Use {wanted:,} replicates", changes={key: {field: wanted}})
        return step if wanted > now else None

    def restart(self) -> NextStep:
        starts: Changes = {
            p.name: {"start": float(f"{value:.4g}")}
            for p, value in zip(self.problem.parameters, self.theta, strict=True)
            if not p.fixed and p.lower < float(f"{value:.4g}") < p.upper
        }
        return NextStep(label="Start again from these estimates", changes={"parameters": starts})

    def more_starts(self) -> NextStep | None:
        if not self.job.method.is_auto:
            return self.sharpen()
        wanted = min(max(_STARTS, 2 * (self.job.method.starts or 0)), limits.STARTS)
        step = NextStep(label=f"Try {wanted} starts", changes={"method": {"starts": wanted}})
        return step if wanted != self.job.method.starts else None

    def sharpen(self) -> NextStep | None:
        method = self.job.method
        if not method.lays_steps or method.paths:
            return NextStep(label="Let psml choose paths and steps", changes={"method": None})
        now = method.budget or DEFAULT_BUDGET
        # A search's default follows its size, so what it took is the measure.
        wanted = min(
            math.ceil(max(4 * now, 2 * self.work * (self.job.kind == "fit"))), limits.BUDGET
        )
        step = NextStep(label="Run with a larger budget", changes={"method": {"budget": wanted}})
        return step if wanted > now else None

    def jump(self) -> NextStep | None:
        counts = self.problem.values[:, [o.direct for o in self.problem.observations]]
        has_reactions = template_of(self.job).model.reactions
        if self.problem.model.jumps or not has_reactions or not _are_whole(counts):
            return None
        changes: Changes = {"dynamics": "jump", **self._without("method")}
        return NextStep(label="Count whole individuals", changes=changes)

    def round_counts(self) -> NextStep | None:
        problem = self.problem
        found = standing_still(
            problem.timeline, problem.model, problem.observations, problem.values
        )
        rounded: Changes = {
            o.column: {"error": "rounded"} | ({} if step == 1 else {"resolution": step})
            for o, step in found
            if step is not None
        }
        # Naming one column would drop the others, if they were found by their names.
        kept: Changes = {o.column: {} for o in problem.observations if self.job.observe is None}
        step = NextStep(label="Treat the values as rounded", changes={"observe": kept | rounded})
        return step if rounded else None

    def add_bootstrap(self) -> NextStep | None:
        changes: Changes = {"bootstrap": {"replicates": _FORECAST_REPLICATES}}
        step = NextStep(label="Allow for the estimates' uncertainty", changes=changes)
        return step if self.problem.free else None

    def check_model(self) -> NextStep:
        return NextStep(label="Check the residuals", changes={"states": True})

    def _as_profile(self) -> Changes:
        penalty = ["method"] * sampler_of(self.job.method).is_penalized
        return {"kind": "profile"} | self._without("bootstrap", "forecast", *penalty)

    def _without(self, *keys: str) -> Changes:
        return {key: None for key in keys if key in self.job.model_fields_set}


def _are_whole(values: Floats) -> bool:
    return not np.nan_to_num(values % 1).any()


_CODES = {
    Adviser.profile: "weakly_identified rough_standard_errors understated_errors no_variation "
    "replicates_ruled_out",
    Adviser.calibrate: "biased_replicates percentiles_too_short few_values",
    Adviser.more_replicates: "few_replicates not_calibrated",
    Adviser.restart: "not_converged lone_optimum",
    Adviser.more_starts: "better_optimum",
    Adviser.sharpen: "monte_carlo_error euler_bias short_of_aim budget_exhausted step_error "
    "zero_likelihood collapsed_weights noisy_loglik no_standard_errors rough_integral "
    "search_cut_short profile_unreliable replicates_failed replicates_not_converged",
    Adviser.jump: "boundary small_counts",
    Adviser.round_counts: "exact_counts",
    Adviser.add_bootstrap: "parameters_taken_as_known",
    Adviser.check_model: "model_unchecked",
}
_STEPS = {code: step for step, codes in _CODES.items() for code in codes.split()}
