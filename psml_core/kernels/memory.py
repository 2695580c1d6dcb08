"""The memory that paths on a grid need, estimated before anything is allocated."""

from psml_core import limits
from psml_core.codegen.routine import LANES
from psml_core.expressions.draws import count_normals
from psml_core.kernels.design import Design
from psml_core.kernels.guide import GUIDED, LookAhead
from psml_core.kernels.noise import KEPT_VALUES
from psml_core.kernels.workspace import Sampling
from psml_core.problem.grid import step_keys
from psml_core.problem.problem import Problem


def memory_needed(design: Design, problem: Problem, sampling: Sampling) -> float:
    """Return the bytes for one likelihood: its step tables, its paths, and its random numbers."""
    steps, longest = design.step_counts(sampling.stepping)
    size, paths = len(problem.model.states), sampling.paths + LANES
    # Laying out the steps takes about three times the table that results.
    per_step = 3 * len(step_keys(problem))
    if sampling.name == GUIDED:
        per_step += size + LookAhead.width(size + sum(o.increment for o in problem.observations))
    noises = size + count_normals(problem.model.sudden_formulas)
    if problem.model.jumps:
        noises += sum(1 if r.noise.equals(0) else 6 for r in problem.model.reactions)
    elif problem.has_many_states:
        noises += len(problem.model.noises or ())
    normals = max(min(steps * paths * size, KEPT_VALUES), 2 * longest * paths * noises)
    # Drawing random starts takes a few arrays of them.
    starts = 6 * problem.timeline.count * (size + 1) * bool(problem.initial.laws)
    spreads = problem.timeline.count * size**2 * 4 * bool(problem.initial.laws)
    return 8 * (steps * per_step + paths * (2 * size + 8 + starts) + normals + spreads)


def fits_in_memory(design: Design, problem: Problem, sampling: Sampling) -> bool:
    return memory_needed(design, problem, sampling) <= limits.MEMORY_BYTES
