"""From what the stages gave to a Result."""

import hashlib
import math
from collections.abc import Iterator
from dataclasses import asdict, replace
from itertools import chain

import numpy as np
from pydantic import JsonValue

from psml_core import limits
from psml_core.engines.choose import kind_of, traits_of
from psml_core.engines.marginal.rules import rule
from psml_core.engines.particles.samplers import SAMPLERS
from psml_core.errors import listed, quote
from psml_core.inference.accuracy import MeasuredErrors
from psml_core.inference.estimate import Estimate
from psml_core.inference.profiles.points import Point
from psml_core.inference.settings import is_fitted
from psml_core.inference.steps.staircase import switch_movers
from psml_core.job.spec import Job
from psml_core.kernels.design import Design
from psml_core.kernels.workspace import Workspace
from psml_core.plan.next_steps import Adviser
from psml_core.plan.stages.base import AtEstimate, Findings
from psml_core.plan.units import Usage
from psml_core.problem.grid import Stepping
from psml_core.problem.problem import Problem
from psml_core.problem.singularity import collapsed_column
from psml_core.report.shortcuts import Result, with_job
from psml_core.results import catalogue
from psml_core.results.catalogue import Notice
from psml_core.results.fields import MethodUsed, Scored, Timing
from psml_core.results.verdict import merged
from psml_core.version import __version__

# Values beyond one for each parameter. With fewer, ± 1.96 standard errors covers under 90%.
_FEWEST_TO_SPARE = 10


class _Last(AtEstimate, Findings):
    usage: Usage
    errors: MeasuredErrors = MeasuredErrors()
    reason: str = "The job names this sampler."
    loglik: float | None = None
    steps: int | None = None
    data_stepping: Stepping | None = None
    points: list[list[Point]] = []


def conclude(job: Job, problem: Problem, design: Design, context: dict[str, JsonValue]) -> Result:
    last = _Last.model_validate(context)
    sampling, estimate = last.sampling, last.estimate
    fitted, simulated = is_fitted(job, problem), job.kind in ("simulate", "study")
    if job.kind == "study":
        sampling = replace(sampling, stepping=last.data_stepping or sampling.stepping)
    warnings = [*problem.warnings, *(_fit_warnings(job, problem, estimate) if fitted else ())]
    kind, workspace = kind_of(sampling), Workspace(design, problem)
    if fitted and (movers := list(switch_movers(workspace, sampling.stepping, last.theta))):
        warnings.append(catalogue.MOVED_SWITCH(names=listed(movers)))
    if not simulated:
        warnings += kind.caveats(workspace.pooled, sampling, problem.typical(last.theta))
    scheme = kind.scheme(problem, sampling.stepping)
    effects = 0 if simulated else traits_of(workspace, sampling).effects
    method = MethodUsed(
        name=scheme if simulated else sampling.name,
        engine=None if simulated else kind.title,
        reason=None if simulated else last.reason,
        scheme=scheme,
        steps=last.steps or round(design.step_counts(sampling.stepping)[0]),
        paths=sampling.paths,
        substeps=sampling.stepping.substeps,
        max_step=sampling.stepping.max_step,
        step=problem.model.step,
        resampled=not simulated and sampling.resample and design.has_hidden_states,
        nodes=len(rule(effects, sampling.order)[0]) if effects else None,
        **asdict(last.errors),
    )
    deviance = -2 * last.loglik if fitted and last.loglik is not None else math.inf
    sampler = SAMPLERS.get(sampling.name)
    is_ranked, size = abs(deviance) < 1e300, len(problem.free)
    result = Result.model_validate(
        {
            **context,
            "kind": job.kind,
            "estimates": problem.estimates(estimate.theta),
            "fixed": problem.fixed_names,
            "indices": problem.labelling if problem.labelling.names else None,
            "aic": 2 * size + deviance if is_ranked else None,
            "bic": math.log(problem.scored.sum()) * size + deviance if is_ranked else None,
            "scored": None if simulated else list(scored_columns(problem)),
            "rho": None if simulated or not sampler else sampler.reported_rho(sampling.rho),
            "method": method,
            "converged": estimate.converged if fitted else None,
            "warnings": merged(warnings + last.warnings),
            "evaluations": last.usage.evaluations,
            "timing": Timing(compile_s=last.usage.compile_s, compute_s=last.usage.compute_s),
            "seed": job.seed,
            "version": __version__,
        }
    )
    adviser = Adviser(job, problem, result, last, list(chain(*last.points)))
    advised = list(map(adviser.advised, result.warnings))
    return with_job(result.model_copy(update={"warnings": advised}), job)


def scored_columns(problem: Problem) -> Iterator[Scored]:
    timeline = problem.timeline
    # Neither the order of the series in the file nor the unit of time changes a likelihood.
    ranks = np.argsort(np.argsort(timeline.panel.labels))
    order = np.argsort(ranks[timeline.series], kind="stable")
    for c, observation in enumerate(problem.observations):
        values, sides = (
            x[order, c][problem.scored[order, c]] + 0.0 for x in (problem.values, problem.sides)
        )
        content = np.append(values, sides) if sides.any() else values
        resolution = observation.resolution or None
        if values.size:
            yield Scored(
                column=observation.column,
                values=len(values),
                sha256=hashlib.sha256(content.astype("<f8").tobytes()).hexdigest(),
                scale="probability" if resolution else "density",
                resolution=resolution,
            )


def _fit_warnings(job: Job, problem: Problem, estimate: Estimate) -> Iterator[Notice]:
    if (values := int(problem.scored.sum())) < len(problem.free) + _FEWEST_TO_SPARE:
        yield catalogue.FEW_VALUES(values=values, parameters=len(problem.free))
    if job.states is None and len(problem.values) > limits.STATES_BY_DEFAULT:
        yield catalogue.MODEL_UNCHECKED(rows=limits.STATES_BY_DEFAULT)
    if job.kind == "fit":
        free = problem.pooled.free_names
        if switches := [name for name in problem.model.change_points if name in free]:
            yield catalogue.CHANGE_POINT(names=listed(switches, len(switches)))
    if not estimate.converged:
        yield catalogue.NOT_CONVERGED()
    if column := collapsed_column(problem, estimate.theta):
        yield catalogue.UNBOUNDED_LIKELIHOOD(column=quote(column.column))
