"""From the findings of the last stage to a Result."""

from collections.abc import Iterator

from psml_core.errors import quote
from psml_core.inference.estimate import Estimate
from psml_core.inference.settings import has_rho
from psml_core.job import Job
from psml_core.likelihood.route import Route
from psml_core.problem.problem import Problem
from psml_core.problem.singularity import collapsed_column
from psml_core.result import Notice, Result
from psml_core.stages.base import Findings
from psml_core.version import __version__

# On the log scale zero and infinity are never reached; this far from the start counts as there.
_RUN_OFF = 1e6


def conclude(job: Job, problem: Problem, route: Route, findings: Findings) -> Result:
    sampling, estimate = findings.sampling, findings.estimate
    fitted, simulated = job.kind in ("fit", "bootstrap"), job.kind == "simulate"
    warnings = [*problem.warnings, *(_fit_warnings(problem, estimate) if fitted else ())]
    method = {
        "name": "euler" if simulated else sampling.name,
        "paths": (job.repeats or 1) if simulated else sampling.paths,
        "substeps": sampling.stepping.substeps,
        "max_step": sampling.stepping.max_step,
        "resampled": not simulated and sampling.resample and route.has_hidden_states,
    }
    return Result.model_validate(
        {
            **findings.result,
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
        size = abs(p.start) or 1.0
        near = [edge for edge in (p.lower, p.upper) if abs(value - edge) <= size / _RUN_OFF]
        if near:
            yield Notice(
                code="at_bound",
                message=f"{quote(p.name)} ended at its bound, {near[0]:g}, where intervals are not "
                "reliable. Widen the bound, or fix the parameter there.",
            )
        elif abs(value) > size * _RUN_OFF:
            yield Notice(
                code="ran_off",
                message=f"{quote(p.name)} ran from {p.start:g} to {value:.3g}; the data may set no "
                "limit to it. Give it a bound or a better start, or simplify the model.",
            )
