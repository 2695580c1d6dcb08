"""Refuse a job that would take more memory or work than the limits allow, before it starts."""

from psml_core import limits
from psml_core.codegen.routine import LANES
from psml_core.engines.particles.samplers import SAMPLERS
from psml_core.errors import InputError
from psml_core.inference.penalty import PREDICTION_PATHS
from psml_core.kernels.design import Design
from psml_core.kernels.memory import memory_needed
from psml_core.kernels.noise import KEPT_VALUES
from psml_core.kernels.workspace import Sampling
from psml_core.problem.problem import Problem

# A typical count, for an estimate made before anything has run.
_EVALUATIONS_PER_PARAMETER = 100

_STATE_PATHS, _STATE_STEPS = 4000, 1e7


def state_paths(design: Design, problem: Problem, sampling: Sampling) -> int:
    """Return the paths for the states' bands: the fit's J, or more where that is cheap."""
    steps, longest = design.step_counts(sampling.stepping)
    wanted = max(sampling.paths, min(_STATE_PATHS, _STATE_STEPS / steps / problem.bulk), 256)
    wanted = min(wanted, _STATE_PATHS) if sampling.is_long else wanted
    # The smoother keeps every path at every row, and a gap's normals are held whole.
    noises = max(
        len(problem.model.states), len(problem.model.noises or ()) * problem.has_many_states
    )
    kept = max(len(problem.values) * (len(problem.model.states) + 2), longest * (noises + 2))
    return int(max(min(wanted, KEPT_VALUES / kept), LANES))


def check_workload(
    design: Design, problem: Problem, sampling: Sampling, repeats: int, fits: float
) -> None:
    """Refuse a job that is too large.

    It runs the paths `repeats` times, and maximises the likelihood `fits` times.
    """
    penalized, paths = SAMPLERS[sampling.name].is_penalized and fits > 0, sampling.paths
    prediction = penalized * PREDICTION_PATHS / paths
    runs = repeats + fits * (_EVALUATIONS_PER_PARAMETER * len(problem.free) + prediction)
    steps, _ = design.step_counts(sampling.stepping)
    widest = max(paths, penalized * PREDICTION_PATHS)
    memory = memory_needed(design, problem, Sampling(sampling.name, widest, sampling.stepping))
    advice = "Use fewer paths or substeps, or a larger max_step"
    if not memory <= limits.MEMORY_BYTES:
        raise InputError(
            f"{steps:.3g} Euler steps for {widest:,} paths need {memory / 2**30:.3g} GiB of "
            f"memory; the limit is {limits.MEMORY_BYTES >> 30} GiB. {advice}.",
            "method",
        )
    if fits and (memory := _memory_for_slopes(design, problem)) > limits.MEMORY_BYTES:
        raise InputError(
            f"the slopes by {len(problem.free)} parameters need {memory / 2**30:.3g} GiB of "
            f"memory; the limit is {limits.MEMORY_BYTES >> 30} GiB. Use fewer rows, states or "
            "parameters.",
            "parameters",
        )
    work = runs * steps * paths * len(problem.model.states)
    if work > limits.WORK:
        raise InputError(
            f"the job would take about {work:.1e} steps of one state of one path; the limit is "
            f"{limits.WORK:.0e}. {advice}, or fewer replicates, repeats or values of lambda.",
            "method",
        )


def _memory_for_slopes(design: Design, problem: Problem) -> float:
    """Return the bytes for Fisher scoring, which holds every row for each parameter at once."""
    if problem.population is not None or not (
        problem.has_many_states or problem.has_many_parameters
    ):
        return 0
    size, series = len(problem.model.states), problem.timeline.count
    records = design.is_end.sum() * (size + 6 * len(problem.observations))
    starts = series * size * (8 + 4 * size * bool(problem.initial.laws))
    return float(8 * (len(problem.free) + LANES) * (2 * records + starts))


def check_output(values: int, field: str, remedy: str) -> None:
    if values > limits.RESULT_VALUES:
        raise InputError(
            f"the result would hold {values:,} values; the limit is {limits.RESULT_VALUES:,}. "
            f"Ask for {remedy}.",
            field,
        )
