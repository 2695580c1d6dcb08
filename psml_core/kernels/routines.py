"""The kernels that simulate a problem, and that start its series."""

from psml_core.codegen.expr import (
    ZERO,
    Expr,
    equal,
    exp,
    sqrt,
    substitute,
    where,
)
from psml_core.codegen.matrix import Vector
from psml_core.codegen.routine import Buffer, Routine
from psml_core.kernels.buffers import (
    SimulationBuffers,
    StartBuffers,
    WeightBuffers,
)
from psml_core.kernels.equations import Equations
from psml_core.kernels.steps.base import Scheme
from psml_core.problem.initial import Initial


def simulation(scheme: Scheme) -> Routine:
    """Move paths across a gap unsteered, and record `simulated_row`."""
    routine, equations = Routine(SimulationBuffers._fields), scheme.equations
    paths = Buffer("paths", equations.size, per_path=True)
    x = routine.carry(paths.row())
    step, normals = scheme.random_step(x)
    routine.update(x, step.end(normals))
    record = simulated_row(equations, x, equations.baselines(paths.row()))
    routine.final_stores = paths.store(x) + Buffer("records", len(record), per_path=True).store(
        record
    )
    return routine


def simulated_row(equations: Equations, x: Vector, baselines: Vector) -> Vector:
    """Return the states, each column's mean and settings, and the means' distance from the data."""
    record, squares = list(x), ZERO
    for column, baseline in zip(equations.columns, baselines, strict=True):
        mean = equations.mean(column, x, baseline)
        record += [mean, *equations.settings(column, x, baseline)]
        miss = where(column.is_measured, mean - column.value, 0)
        squares = squares + miss * miss
    return [*record, sqrt(squares)]


def starting(equations: Equations, initial: Initial) -> Routine:
    """Return the routine for a series' initial state.

    It reads a row of observed states followed by `initial.inputs`.
    """
    row = Buffer("starts", equations.size + len(initial.inputs), per_path=True).row()
    stores = Buffer("origins", equations.size, per_path=True).store(
        initial_states(initial, row, equations.parameters)
    )
    return Routine(StartBuffers._fields, lanes=1, final_stores=stores)


def initial_states(initial: Initial, row: Vector, parameters: dict[str, Expr]) -> Vector:
    observed, inputs = row[: len(initial.formulas)], row[len(initial.formulas) :]
    computed = substitute(
        initial.formulas, dict(zip(initial.inputs, inputs, strict=True)) | parameters
    )
    return [where(equal(x, x), x, other) for x, other in zip(observed, computed, strict=True)]


def exponential() -> Routine:
    """Return the routine that turns log weights into weights, relative to the largest."""
    [x], [largest] = Buffer("log_weights", 1, per_path=True).row(), Buffer("largest", 1).row()
    stores = Buffer("weights", 1, per_path=True).store([exp(x - largest)])
    return Routine(WeightBuffers._fields, final_stores=stores)
