"""Refuse a job that would take more memory or work than the limits allow, before it starts."""

from psml_core import limits
from psml_core.codegen.routine import LANES
from psml_core.errors import InputError
from psml_core.inference.penalty import PREDICTION_PATHS
from psml_core.inference.settings import PENALIZED, is_fitted, penalties_of
from psml_core.job import Job
from psml_core.likelihood.filter import Sampling
from psml_core.likelihood.guide import Outlook
from psml_core.likelihood.noise import KEPT_VALUES
from psml_core.likelihood.route import Route
from psml_core.problem.problem import Problem

# Typical counts, for an estimate made before anything has run.
_EVALUATIONS_PER_PARAMETER = 100
_LAMBDAS_PER_SEARCH = 4

_TRACKING_PATHS, _TRACKING_STEPS = 4000, 1e7


def memory_needed(route: Route, problem: Problem, sampling: Sampling) -> float:
    """Bytes for one likelihood: its step tables, its paths, and its random numbers."""
    steps, longest = route.step_counts(sampling.stepping)
    size, paths = len(problem.model.states), sampling.paths + LANES
    # Laying out the steps takes about three times the table that results.
    per_step = 3 * (4 + len(problem.covariates.names))
    if sampling.name == "guided":
        per_step += size + Outlook.width(size + sum(o.increment for o in problem.observations))
    normals = max(min(steps * paths * size, KEPT_VALUES), 2 * longest * paths * size)
    return 8 * (steps * per_step + paths * (2 * size + 8) + normals)


def fits_in_memory(route: Route, problem: Problem, sampling: Sampling) -> bool:
    return memory_needed(route, problem, sampling) <= limits.MEMORY_BYTES


def tracking_paths(route: Route, problem: Problem, sampling: Sampling) -> int:
    """For the states' bands: at least the fit's J, and more where that is cheap."""
    steps, longest = route.step_counts(sampling.stepping)
    wanted = max(sampling.paths, min(_TRACKING_PATHS, _TRACKING_STEPS / steps), 256)
    # The smoother keeps every path at every row, and a gap's normals are held whole.
    kept = max(len(problem.values), longest) * (len(problem.model.states) + 2)
    return int(max(min(wanted, KEPT_VALUES / kept), LANES))


def check_workload(job: Job, problem: Problem, route: Route, sampling: Sampling) -> None:
    penalized = job.method.name in PENALIZED and is_fitted(job, problem)
    paths, runs = sampling.paths, float(job.repeats or 8)
    if job.kind == "simulate":
        paths, runs = job.repeats or 1, 1
        columns = 3 + len(problem.model.states) + len(problem.observations)
        _check_output(paths * len(problem.values) * columns, "repeats", "fewer repeats or rows")
    elif is_fitted(job, problem):
        penalties = penalties_of(job.method)
        fits = _LAMBDAS_PER_SEARCH if penalties is None else len(penalties)
        if job.bootstraps:
            fits += job.bootstrap.replicates * min(fits, _LAMBDAS_PER_SEARCH)
        if job.kind == "profile":
            fits += job.profile.points * len(job.profile.parameters or problem.free)
        prediction = penalized * PREDICTION_PATHS / paths
        runs += fits * (_EVALUATIONS_PER_PARAMETER * len(problem.free) + prediction)
    if job.states:
        columns = 7 * len(problem.model.states) + 5 * len(problem.observations)
        _check_output(len(problem.values) * columns, "states", "fewer rows, or no states")

    steps, _ = route.step_counts(sampling.stepping)
    widest = max(paths, penalized * PREDICTION_PATHS)
    memory = memory_needed(route, problem, Sampling(sampling.name, widest, sampling.stepping))
    advice = "Use fewer paths or substeps, or a larger max_step"
    if not memory <= limits.MEMORY_BYTES:
        raise InputError(
            f"{steps:.3g} Euler steps for {widest:,} paths need {memory / 2**30:.3g} GiB of "
            f"memory; the limit is {limits.MEMORY_BYTES >> 30} GiB. {advice}.",
            "method",
        )
    work = runs * steps * paths * len(problem.model.states)
    if work > limits.WORK:
        raise InputError(
            f"the job would take about {work:.1e} steps of one state of one path; the limit is "
            f"{limits.WORK:.0e}. {advice}, or fewer replicates, repeats or values of lambda.",
            "method",
        )


def _check_output(values: int, field: str, remedy: str) -> None:
    if values > limits.RESULT_VALUES:
        raise InputError(
            f"the result would hold {values:,} values; the limit is {limits.RESULT_VALUES:,}. "
            f"Ask for {remedy}.",
            field,
        )
