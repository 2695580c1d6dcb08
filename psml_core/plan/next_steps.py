"""What a warning advises, as changes to the job that a button or a command can make."""

import math
from dataclasses import dataclass

import numpy as np
from pydantic import JsonValue

from psml_core import limits
from psml_core.arrays import Floats
from psml_core.engines.marginal.rules import finer
from psml_core.indices.expansion import indices_of, written_out
from psml_core.inference.estimate import UNREACHED
from psml_core.inference.long_series.effort import MOST_SCALE
from psml_core.inference.profiles.calibration import fewest_replicates
from psml_core.inference.profiles.points import Point
from psml_core.inference.settings import DEFAULT_BUDGET, sampler_of
from psml_core.job.spec import Job
from psml_core.model.builtins import template_of
from psml_core.plan.stages.base import AtEstimate
from psml_core.plan.stages.repeats import DEFAULT_REPEATS
from psml_core.problem.problem import Problem
from psml_core.problem.values import standing_still
from psml_core.results.catalogue import NextStep, Notice
from psml_core.results.fields import ResultFields

_CALIBRATION, _REPLICATES, _FORECAST_REPLICATES, _STARTS = 199, 1000, 200, 24
# The warnings which show that `auto` would have done more with a larger budget.
_OVER_BUDGET = {"short_of_aim", "budget_exhausted", "rough_integral"}
Changes = dict[str, JsonValue]


@dataclass(frozen=True)
class Adviser:
    """Each step is None if it would not help.

    `last` is what the job's stages ended with, and `points` are those of all its profiles.
    """

    job: Job
    problem: Problem
    result: ResultFields
    last: AtEstimate
    points: list[Point]

    def advised(self, warning: Notice) -> Notice:
        step = _STEPS.get(warning.code) if self.job.kind != "study" else None
        return warning.model_copy(update={"next_step": step(self)}) if step else warning

    def profile(self) -> NextStep | None:
        if self.job.kind == "profile":
            return self.calibrate()
        return self._as_profile("Find profile intervals", {})

    def calibrate(self) -> NextStep | None:
        if self.job.kind == "profile" and self.job.profile.calibrate:
            return None
        if (count := self._steady_calibration) > limits.CALIBRATION:
            return None
        return self._as_profile("Find calibrated profile intervals", {"calibrate": count})

    def more_replicates(self) -> NextStep | None:
        if self.job.kind == "profile":
            key, field, now = "profile", "calibrate", self.job.profile.calibrate or 0
            pairs = [profile.calibration or () for profile in (self.result.profiles or {}).values()]
            succeeded = min((end.succeeded for pair in pairs for end in pair if end), default=0)
            enough, most = self._steady_calibration, limits.CALIBRATION
        else:
            key, field, now = "bootstrap", "replicates", self.job.bootstrap.replicates
            succeeded = self.result.replicates.succeeded if self.result.replicates else 0
            enough = max(_REPLICATES, round(50 / (1 - self.job.bootstrap.level)))
            most = limits.REPLICATES
        if not succeeded:  # More would fail too.
            return None
        wanted = min(math.ceil(enough * now / succeeded), most)
        step = NextStep(label=f"Use {wanted:,} replicates", changes={key: {field: wanted}})
        return step if wanted > now else None

    def restart(self) -> NextStep:
        changes = self._starting_at(self.last.estimate.theta) | self._method_without(
            "max_evaluations"
        )
        return NextStep(label="Start again from these estimates", changes=changes)

    def restart_higher(self) -> NextStep:
        best = max(self.points, key=lambda p: -math.inf if p.loglik is None else p.loglik)
        changes = self._method_without("max_evaluations") | self._unpenalized
        label = self._label("Start again from the better values")
        return NextStep(label=label, changes=self._starting_at(best.theta) | changes)

    def more_starts(self) -> NextStep | None:
        now = max(self.job.method.starts or 0, len(self.result.searches or ()))
        wanted = min(max(_STARTS, 2 * now), limits.STARTS)
        step = NextStep(label=f"Try {wanted} starts", changes={"method": {"starts": wanted}})
        return step if wanted > now else None

    def sharpen(self) -> NextStep | None:
        method = self.job.method
        if method.lays_steps and not method.paths:
            return self.larger_budget()
        keys = ["name", "paths", "substeps", "max_step", "rho", "lambda", "search"]
        # A budget that suited the user's own paths and steps may be too small for auto's.
        keys += ["budget"] * ((method.budget or 0) < DEFAULT_BUDGET)
        label = self._label("Let psml choose paths and steps")
        if method.fixes_steps and self.problem.model.step is None:
            label += ", in continuous time"  # Those steps may have been meant as the model.
        return NextStep(label=label, changes=self._method_without(*keys))

    def larger_budget(self) -> NextStep | None:
        now, effort = self.job.method.budget or DEFAULT_BUDGET, self.last.effort
        if effort is None:
            if _OVER_BUDGET.isdisjoint(warning.code for warning in self.result.warnings):
                return None
            wanted = max(4 * now, DEFAULT_BUDGET)
        elif effort.scale < 1:
            return NextStep(label="Run the usual search", changes=self._method_without("budget"))
        elif effort.scale < MOST_SCALE:
            # A search's default follows its size, so what it was given is the measure.
            now = self.job.method.budget or effort.total(self.job.repeats or DEFAULT_REPEATS) / 1e9
            wanted = 2 * now
        else:
            return None
        wanted = min(math.ceil(wanted), limits.BUDGET)
        step = NextStep(label="Run with a larger budget", changes={"method": {"budget": wanted}})
        return step if wanted > now else None

    def finer_rule(self) -> NextStep | None:
        """Only `auto` has a budget, and none buys more than the finest rule."""
        order = self.last.sampling.order
        size = self.problem.random_count
        can_refine = self.job.method.is_auto and (not size or finer(order, size) > order)
        return self.larger_budget() if can_refine else None

    def forgive_debts(self) -> NextStep | None:
        """A model's own chain keeps its debts, however it is run."""
        return self.sharpen() if self.problem.model.step is None else None

    def more_cells(self) -> NextStep | None:
        if 2 * self.problem.model.memories > self.problem.most_past_values:
            return None
        cells = 2 * self.problem.delay_cells
        changes: Changes = {"method": {"delay_cells": cells}}
        return NextStep(label=f"Keep the past in {cells} cells", changes=changes)

    def reach_beside(self) -> NextStep | None:
        """Unless paths often fail at the estimates too, it is the model's domain that ends."""
        is_by_chance = any(warning.code == "zero_likelihood" for warning in self.result.warnings)
        return self.sharpen() if is_by_chance else None

    def reach_replicates(self) -> NextStep | None:
        """No sampler mends a condition that is never met, or a model that explodes."""
        is_unreached = any(UNREACHED in warning.message for warning in self.result.warnings)
        return self.sharpen() if is_unreached else None

    def converge_replicates(self) -> NextStep | None:
        if changes := self._method_without("max_evaluations"):
            return NextStep(label="Lift the limit on evaluations", changes=changes)
        return self.sharpen()

    def jump(self) -> NextStep | None:
        if self.problem.model.jumps or not self._can_be_counted():
            return None
        changes: Changes = {"dynamics": "jump", **self._without("method")}
        return NextStep(label=self._label("Count whole individuals"), changes=changes)

    def round_counts(self) -> NextStep | None:
        problem = self.problem
        found = standing_still(
            problem.timeline, problem.model, problem.observations, problem.values
        )
        # An entry for one label would lose the general one's other settings.
        keys = indices_of(self.job).entries(self.job.observe or (), "observe")
        steps: dict[str, float] = {}
        for o, size in found:
            if size is not None:
                key = keys[o.column][0] if o.column in keys else o.column
                steps[key] = min(size, steps.get(key, size))
        rounded: Changes = {
            key: {"error": "rounded", **({} if size == 1 else {"resolution": size})}
            for key, size in steps.items()
        }
        # Naming one column would drop the others, if they were found by their names.
        kept: Changes = {o.column: {} for o in problem.observations if self.job.observe is None}
        step = NextStep(label="Treat the values as rounded", changes={"observe": kept | rounded})
        return step if rounded else None

    def add_bootstrap(self) -> NextStep | None:
        changes: Changes = {"bootstrap": {"replicates": _FORECAST_REPLICATES}}
        step = NextStep(label="Allow for the estimates' uncertainty", changes=changes)
        return step if self.problem.free and not self.job.bootstraps else None

    def leave_to_auto(self) -> NextStep:
        return NextStep(label="Let psml choose the method", changes=self._method_without("name"))

    def check_model(self) -> NextStep:
        return NextStep(label="Check the residuals", changes={"states": True})

    def _can_be_counted(self) -> bool:
        """Whether jump dynamics would take this model as it is, and round none of its numbers."""
        problem, spec = self.problem, template_of(written_out(self.job)).model
        changes = [
            change for reaction in spec.reactions or () for change in reaction.change.items()
        ]
        counts = {state for state, _ in changes} - {*(spec.drift or ()), *(spec.diffusion or ())}
        if not counts or spec.covariance is not None or problem.initial.laws:
            return False
        if any(change % 1 for state, change in changes if state in counts):
            return False
        is_count = np.isin(problem.model.states, list(counts))
        direct = [
            (c, o.state, o.error) for c, o in enumerate(problem.observations) if o.state is not None
        ]
        if any(error.is_exact and not is_count[state] for _, state, error in direct):
            return False
        own = self.last.theta if problem.population is None else problem.pooled.start
        starts = problem.initial.states(problem.pooled.named(own))[:, is_count]
        seen = problem.values[:, [c for c, state, _ in direct if is_count[state]]]
        return _are_whole(starts) and _are_whole(seen)

    def _starting_at(self, theta: list[float]) -> Changes:
        """A value at its bound keeps its old start, since a fit cannot leave zero in logs."""
        # The job may spell a name with spaces, and both spellings together would be refused.
        entries = indices_of(self.job).entries(self.job.parameters, "parameters")
        keys = {name: key for name, (key, free) in entries.items() if not free}
        starts: Changes = {
            keys.get(p.name, p.name): {"start": float(f"{value:.6g}")}
            for p, value in zip(self.problem.parameters, theta, strict=True)
            if not p.fixed and p.lower < float(f"{value:.6g}") < p.upper
        }
        return {"parameters": starts}

    @property
    def _level(self) -> float:
        """Of the intervals that the job asked for."""
        return self.job.bootstrap.level if self.job.bootstraps else self.job.profile.level

    @property
    def _steady_calibration(self) -> int:
        return max(_CALIBRATION, 10 * (fewest_replicates(self._level) + 1) - 1)

    def _as_profile(self, label: str, settings: Changes) -> NextStep:
        if self._level != self.job.profile.level:
            settings = settings | {"level": self._level}
        changes: Changes = {"kind": "profile", **({"profile": settings} if settings else {})}
        changes |= self._without("bootstrap", "forecast") | self._unpenalized
        if self.job.kind == "forecast" and self.job.events:  # Some may lie in its horizon.
            changes["forecast"] = {}
        return NextStep(label=self._label(label), changes=changes)

    @property
    def _unpenalized(self) -> Changes:
        return {"method": None} if sampler_of(self.job.method).is_penalized else {}

    def _label(self, label: str) -> str:
        """For a step that drops the penalty, which changes the estimator."""
        return label + ", with no penalty" * bool(self._unpenalized)

    def _without(self, *keys: str) -> Changes:
        return {key: None for key in keys if key in self.job.model_fields_set}

    def _method_without(self, *keys: str) -> Changes:
        given = self.job.method.model_dump(exclude_unset=True, exclude_none=True)
        if not (dropped := [key for key in given if key in keys]):
            return {}
        return {"method": dict.fromkeys(dropped) if len(dropped) < len(given) else None}


def _are_whole(values: Floats) -> bool:
    return not np.nan_to_num(values % 1).any()


_CODES = {
    Adviser.profile: "weakly_identified rough_standard_errors understated_errors no_variation "
    "replicates_ruled_out",
    Adviser.calibrate: "biased_replicates percentiles_too_short few_values",
    Adviser.more_replicates: "few_replicates not_calibrated",
    Adviser.restart: "not_converged",
    Adviser.restart_higher: "better_optimum",
    Adviser.more_starts: "lone_optimum",
    Adviser.sharpen: "monte_carlo_error euler_bias short_of_aim budget_exhausted step_error "
    "zero_likelihood collapsed_weights noisy_loglik profile_unreliable",
    Adviser.forgive_debts: "negative_debt",
    Adviser.more_cells: "delay_bias delay_error",
    Adviser.reach_beside: "no_standard_errors",
    Adviser.finer_rule: "rough_integral",
    Adviser.larger_budget: "search_cut_short",
    Adviser.reach_replicates: "replicates_failed",
    Adviser.converge_replicates: "replicates_not_converged",
    Adviser.jump: "boundary small_counts",
    Adviser.round_counts: "exact_counts",
    Adviser.add_bootstrap: "parameters_taken_as_known",
    Adviser.leave_to_auto: "approximate_likelihood",
    Adviser.check_model: "model_unchecked",
}
_STEPS = {code: step for step, codes in _CODES.items() for code in codes.split()}
