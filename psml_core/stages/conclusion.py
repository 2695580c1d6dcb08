"""From the findings of the last stage to a Result."""

import hashlib
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from psml_core.errors import quote
from psml_core.inference.estimate import Estimate
from psml_core.inference.settings import has_rho, is_fitted
from psml_core.job import Job
from psml_core.likelihood.route import Route
from psml_core.model.measurement import Poisson
from psml_core.problem.problem import Problem
from psml_core.problem.singularity import collapsed_column
from psml_core.result import Notice, Result, Scored, with_job
from psml_core.stages.base import Findings
from psml_core.version import __version__


def conclude(job: Job, problem: Problem, route: Route, findings: Findings) -> Result:
    sampling, estimate = findings.sampling, findings.estimate
    fitted, simulated = is_fitted(job, problem), job.kind == "simulate"
    warnings = [*problem.warnings, *(_fit_warnings(problem, estimate) if fitted else ())]
    method = {
        "name": "euler" if simulated else sampling.name,
        "paths": (job.repeats or 1) if simulated else sampling.paths,
        "substeps": sampling.stepping.substeps,
        "max_step": sampling.stepping.max_step,
        "resampled": not simulated and sampling.resample and route.has_hidden_states,
    }
    result = Result.model_validate(
        {
            **findings.result,
            **({} if simulated else _criteria(problem, fitted, findings.result.get("loglik"))),
            "kind": job.kind,
            "estimates": problem.estimates(estimate.theta),
            "fixed": problem.fixed_names,
            "rho": sampling.rho if has_rho(sampling) and not simulated else None,
            "method": method | findings.method,
            "converged": estimate.converged if fitted else None,
            "warnings": warnings + findings.warnings,
            "evaluations": findings.evaluations,
            "timing": {"compile_s": findings.compile_s, "compute_s": findings.compute_s},
            "seed": job.seed,
            "version": __version__,
        }
    )
    return with_job(result, job)


def _criteria(problem: Problem, fitted: bool, loglik: float | None) -> dict[str, Any]:
    """What a comparison of fits needs."""
    found: dict[str, Any] = {"scored": list(scored_columns(problem))}
    if fitted and loglik is not None and abs(loglik) < 1e300:
        found["aic"] = 2 * len(problem.free) - 2 * loglik
        found["bic"] = math.log(problem.scored.sum()) * len(problem.free) - 2 * loglik
    return found


def scored_columns(problem: Problem) -> Iterator[Scored]:
    timeline = problem.timeline
    # Neither the order of the series in the file nor the unit of time changes a likelihood.
    ranks = np.argsort(np.argsort(timeline.panel.labels))
    order = np.argsort(ranks[timeline.series], kind="stable")
    for c, observation in enumerate(problem.observations):
        values = problem.values[order, c][problem.scored[order, c]] + 0.0
        is_count = not observation.direct and isinstance(observation.noise, Poisson)
        resolution = 1.0 if is_count else observation.resolution or None
        if values.size:
            yield Scored(
                column=observation.column,
                values=len(values),
                sha256=hashlib.sha256(values.astype("<f8").tobytes()).hexdigest(),
                scale="probability" if resolution else "density",
                resolution=resolution,
            )


def _fit_warnings(problem: Problem, estimate: Estimate) -> Iterator[Notice]:
    if not estimate.converged:
        yield Notice(
            code="not_converged",
            message="The optimiser stopped before it converged, so these may not be the maximum. "
            "Start again from them, with more paths or a higher method.max_evaluations.",
        )
    if column := collapsed_column(problem, estimate.theta):
        yield Notice(
            code="unbounded_likelihood",
            message=f"The sd of {quote(column.column)} went to nearly zero. If the initial state "
            "matches the first row, the likelihood then has no upper bound, and its value means "
            'nothing. Give the sd a lower bound or a fixed value, or use the error "exact".',
        )
    for i in problem.free:
        p, value = problem.parameters[i], estimate.theta[i]
        if (edge := p.bound_near(value)) is not None:
            yield Notice(
                code="at_bound",
                message=f"{quote(p.name)} ended at its bound, {edge:g}, where intervals are not "
                "reliable. Widen the bound, or fix the parameter there.",
            )
        elif p.ran_off(value):
            yield Notice(
                code="ran_off",
                message=f"{quote(p.name)} ran from {p.start:g} to {value:.3g}; the data may set no "
                "limit to it. Give it a bound or a better start, or simplify the model.",
            )
