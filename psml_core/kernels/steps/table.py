"""What all paths share in a step that follows the model is computed once, into a table."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from psml_core.arrays import Floats
from psml_core.codegen.call import bound, call_kernel, compiled, row_address
from psml_core.codegen.expr import Expr, apply, nodes, substitute, symbol, symbols
from psml_core.codegen.jit import Kernel
from psml_core.codegen.matrix import Vector
from psml_core.codegen.routine import Buffer, Routine
from psml_core.kernels.buffers import RHO, TableBuffers
from psml_core.kernels.equations import Equations
from psml_core.kernels.steps.linearization import Linearization, Moments, Rise
from psml_core.kernels.steps.quadrature import Quadrature
from psml_core.model.forcing import Forcing
from psml_core.problem.grid import Grid
from psml_core.problem.moving_grid import MovingGrid
from psml_core.problem.problem import Problem


@dataclass(frozen=True)
class _Column:
    number: int


class Tabulation:
    """Formulas in forcing `terms`, split into the table's kernel and `formulas` that read it.

    With `is_costly`, what depends on parameters alone is tabulated too.
    """

    def __init__(
        self,
        problem: Problem,
        equations: Equations,
        formulas: Vector,
        terms: Vector,
        is_costly: bool = False,
    ) -> None:
        self._states, self._is_costly = problem.model.places, is_costly
        self._columns: dict[Expr, Expr] = {}
        self.formulas = self._read_from_table(formulas)
        self.width = len(self._columns)
        self.quadrature = Quadrature(problem, equations, terms)
        numbers = range(len(terms))
        keys = [key(number) for number in numbers for key in (Forcing, Rise)]
        forcing = dict(zip(keys, Buffer("forcing", len(keys), per_step=True).row(), strict=True))
        columns = substitute(self._columns, {**equations.step, **forcing})
        stores = Buffer("table", self.width, per_step=True).store(columns)
        self.kernel = Kernel(
            Routine(TableBuffers._fields, lanes=1, step_stores=stores), not problem.has_many_states
        )

    def _read_from_table(self, formulas: Vector) -> Vector:
        """Replace each largest part that is free of states with an entry of the table."""
        of_states: dict[Expr, Expr] = {}
        tabulated: set[Expr] = set()

        def read(node: Expr) -> Expr:
            if node in tabulated and node.op in ("less", "equal"):  # The table holds numbers.
                return apply(node.op, *map(read, node.args))
            if node in tabulated:
                return self._columns.setdefault(node, symbol(_Column(len(self._columns))))
            return of_states.get(node, node)

        if not (
            self._is_costly or any(isinstance(key, Forcing | Rise) for key in symbols(formulas))
        ):
            return formulas
        for node in nodes(formulas):
            if node.value in self._states or any(arg in of_states for arg in node.args):
                of_states[node] = apply(node.op, *map(read, node.args)) if node.args else node
            elif (
                isinstance(node.value, Forcing | Rise)
                or (self._is_costly and node.args)
                or not tabulated.isdisjoint(node.args)
            ):
                tabulated.add(node)
        found = {formula: read(formula) for formula in dict.fromkeys(formulas)}
        return list(map(found.__getitem__, formulas))

    def read(self, table: Buffer) -> dict[Any, Expr]:
        return {_Column(number): value for number, value in enumerate(table.row())}


class LinearTabulation(Tabulation):
    def __init__(self, problem: Problem, equations: Equations, doublings: int) -> None:
        linearization, is_linear = Linearization(problem, doublings), problem.model.has_linear_drift
        super().__init__(
            problem, equations, linearization.moments.flat(), linearization.terms, is_linear
        )
        self._moments = linearization.moments.rewritten(lambda _: self.formulas)

    def instance(self, bindings: Mapping[Any, Expr]) -> Moments:
        return self._moments.rewritten(lambda formulas: substitute(formulas, bindings))


class StepTable:
    """The steps and the table of one grid, which follow the parameters if its events are `moving`.

    Euler's chain, which has no tabulation, has an empty table.
    """

    def __init__(
        self, tabulation: Tabulation | None, grid: Grid, moving: MovingGrid | None
    ) -> None:
        self.values = np.empty((len(grid.steps), tabulation.width if tabulation else 0))
        self.steps = grid.steps.copy() if moving else grid.steps
        self._tabulation, self._grid, self._moving, self._theta = tabulation, grid, moving, b""

    def update(self, theta: Floats) -> float:
        """Fill it for these parameters, and return the work that this took."""
        if self._moving is not None:
            self._grid = self._moving.at(theta[:RHO])
            self.steps[:] = self._grid.steps
        if self._tabulation is None or not self.values.size or theta.tobytes() == self._theta:
            return 0.0
        self._theta, kernel, steps = theta.tobytes(), self._tabulation.kernel, self.steps
        integrals = self._tabulation.quadrature.integrate(self._grid, theta)
        arguments = kernel.address, theta, steps, integrals.averages, self.values
        bound(_fill, *arguments)(*arguments)
        return integrals.work + kernel.work(1, len(steps), 1)


@compiled
def _fill(kernel: int, theta: Floats, steps: Floats, forcing: Floats, table: Floats) -> None:
    buffers = TableBuffers(
        theta=row_address(theta, 0),
        steps=row_address(steps, 0),
        forcing=row_address(forcing, 0),
        table=row_address(table, 0),
    )
    call_kernel(kernel, 1, len(steps), buffers)
