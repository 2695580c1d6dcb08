"""Means and variances along a grid, by an extended Kalman filter.

They take no random numbers, so two grids can be compared to many digits.
"""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from psml_core.arrays import Floats, Integers
from psml_core.codegen.call import bound, call_kernel, compiled, row_address
from psml_core.codegen.expr import ZERO, evaluate, symbol
from psml_core.codegen.jit import Kernel
from psml_core.codegen.matrix import (
    Vector,
    add,
    identity,
    multiply,
    pack,
    packed_size,
    sandwich,
    scaled,
    unpack,
)
from psml_core.codegen.routine import Buffer, Routine
from psml_core.kernels.buffers import RHO, MomentBuffers
from psml_core.kernels.equations import Equations
from psml_core.kernels.guide import Guide
from psml_core.kernels.inputs import Inputs, believe, start_series
from psml_core.kernels.local_moments import local_moments
from psml_core.kernels.random_starts import RandomStarts
from psml_core.kernels.steps.base import Scheme
from psml_core.kernels.workspace import Workspace
from psml_core.problem.grid import LENGTH, Stepping, step_keys


class Transitions(NamedTuple):
    """The mean, covariance and slopes at the end of each piece, from a known state."""

    means: Floats
    covariances: Floats
    slopes: Floats


class Moments:
    """`means` and `variances` are gaps by states, then by the residuals of `equations`' columns.

    `nominal` and `stiffness` are steps by states. With many states they are those of
    `local_moments`, and each gap begins where it did in the moments that these are `beside`.
    """

    def __init__(
        self,
        workspace: Workspace,
        equations: Equations,
        stepping: Stepping,
        theta: Floats,
        beside: "Moments | None" = None,
    ) -> None:
        workspace.checkpoint()
        design, size = workspace.design, equations.size
        self._problem, self.unshown = workspace.data, workspace.data.unshown_states
        self._tally, self._scheme = workspace.tally, design.scheme(stepping, equations)
        self.stepping, self.grid = stepping, design.grid(stepping, theta)
        self._inputs, table = design.inputs(
            workspace.data, stepping, self._scheme, restarts=True, theta=theta
        )
        self.theta = self._inputs.theta
        self.theta[:] = [*theta, 1, 0]
        self._tally.work += table.update(self.theta)
        if workspace.data.initial.laws:
            RandomStarts(workspace.data, self._inputs).begin()
        self.nominal, self.stiffness = np.empty((2, len(self.grid.steps), size))
        self.is_local, scheme = equations.has_many_states, self._scheme
        self._kernel = scheme.kernel(
            "moments", lambda: local_moments(scheme) if self.is_local else Guide(scheme).moments()
        )
        inputs = self._inputs
        if self.is_local and beside is not None:
            inputs = self._from(inputs.first_step[:-1], beside.nominal[beside.grid.first_step[:-1]])
        found = self._run(self._kernel, inputs, 2 * (size + len(equations.columns)))
        self.means, self.variances = found[:, ::2], found[:, 1::2]
        if self.is_local:  # No filter keeps its residuals near their usual size.
            residuals, sds = self.means[:, size:], np.sqrt(self.variances[:, size:])
            self._excess: Floats = (
                beside._excess if beside else residuals - residuals.clip(-sds, sds)
            )
            residuals -= self._excess

    @property
    def seen_means(self) -> Floats:
        """`means`, with no nonnegative state below zero."""
        size = self.nominal.shape[1]
        return np.hstack([self._problem.model.as_seen(self.means[:, :size]), self.means[:, size:]])

    def at_steps(self, formulas: Vector) -> Floats:
        """Return the formulas at each step's start, shape (steps, formulas)."""
        return self._evaluated(formulas, self._problem.model.as_seen(self.step_starts))

    def _evaluated(self, formulas: Vector, states: Floats) -> Floats:
        problem = self._problem
        known: dict[str, Any] = problem.named(self.theta[:RHO])
        known |= zip(step_keys(problem), self.grid.steps.T, strict=True)
        known |= zip(problem.model.states, states.T, strict=True)
        return np.column_stack([np.broadcast_to(x, len(states)) for x in evaluate(formulas, known)])

    @cached_property
    def step_starts(self) -> Floats:
        """The states at the start of each step, once its events have happened."""
        model = self._problem.model
        return self._evaluated(model.after_events, self.nominal) if model.changes else self.nominal

    @property
    def chord_ends(self) -> Floats:
        """`step_ends`; but a state that ran dry goes on by its drift, to show when it did."""
        model, starts, ends = self._problem.model, self.step_starts, self.step_ends
        if not model.sinking:
            return ends
        ran_dry = np.isin(model.states, list(model.sinking)) & (starts > 0) & (ends == 0)
        heading = starts + self.at_steps([symbol(LENGTH) * drift for drift in model.drift])
        return np.where(ran_dry & (heading < 0), heading, ends)

    @property
    def step_ends(self) -> Floats:
        """The states at the end of each step, before a row corrects them."""
        ends = np.roll(self.nominal, -1, axis=0)
        ends[self.grid.first_step[1:] - 1] = self.means[:, : ends.shape[1]]
        return ends

    def transitions(self, firsts: Integers, starts: Floats) -> Transitions:
        """Return the transitions from the states `starts`, for pieces that begin at `firsts`."""
        size, pieces = starts.shape[1], self._from(firsts, starts)
        kernel = self._scheme.kernel("transition", lambda: _transition(self._scheme))
        found = self._run(kernel, pieces, size + 2 * size * size)
        covariances, slopes = found[:, size:].reshape(-1, 2, size, size).swapaxes(0, 1)
        return Transitions(found[:, :size], covariances, slopes)

    def own_transitions(self, firsts: Integers, starts: Floats) -> tuple[Floats, Floats]:
        """The same for many states: each piece's means, and each state's own variance."""
        size, rows = starts.shape[1], np.zeros((len(firsts), self._inputs.rows.shape[1]))
        pieces, width = self._from(firsts, starts)._replace(rows=rows), 2 * self.means.shape[1]
        found = self._run(self._kernel, pieces, width, *np.empty((2, *self.nominal.shape)))
        return found[:, : 2 * size : 2], found[:, 1 : 2 * size : 2]

    def _from(self, firsts: Integers, starts: Floats) -> Inputs:
        series = len(self._inputs.starts)
        return self._inputs._replace(
            first_step=np.append(firsts, len(self.grid.steps)),
            origins=np.vstack([self._inputs.origins[:series], starts]),
            origin=series + np.arange(len(firsts)),
        )

    def _run(self, kernel: Kernel, inputs: Inputs, width: int, *by_step: Floats) -> Floats:
        size, (nominal, stiffness) = (
            self.nominal.shape[1],
            by_step or (self.nominal, self.stiffness),
        )
        found = np.empty((len(inputs.origin), width))
        belief = np.empty(size + packed_size(size) * (not self.is_local))
        arguments = kernel.address, inputs, nominal, stiffness, belief, found
        bound(_run_gaps, *arguments)(*arguments)
        self._tally.work += kernel.work(1, len(self.grid.steps), len(found))
        return found


def _transition(scheme: Scheme) -> Routine:
    routine, size = Routine(MomentBuffers._fields, lanes=1), scheme.equations.size
    x = routine.carry(Buffer("belief", size).row())
    spread = routine.carry([ZERO] * packed_size(size))
    slopes = [routine.carry(row) for row in identity(size)]
    step = scheme.step(x)
    transition = add(identity(size), step.sensitivity_with_events)
    noise = [scaled(scheme.equations.length, row) for row in step.covariance]
    routine.update(x, step.noiseless_mean)
    routine.update(spread, pack(add(sandwich(transition, unpack(spread)), noise)))
    for row, following in zip(slopes, multiply(transition, slopes), strict=True):
        routine.update(row, following)
    found = x + [entry for row in unpack(spread) + slopes for entry in row]
    routine.final_stores = Buffer("moments", len(found)).store(found)
    return routine


@compiled
def _run_gaps(
    kernel: int, inputs: Inputs, nominal: Floats, stiffness: Floats, belief: Floats, found: Floats
) -> None:
    start_series(inputs)
    for gap in range(len(found)):
        step, origin = inputs.first_step[gap], inputs.origin[gap]
        if origin >= 0:
            believe(belief, inputs, origin)
        buffers = MomentBuffers(
            theta=row_address(inputs.theta, 0),
            row=row_address(inputs.rows, gap),
            steps=row_address(inputs.steps, step),
            table=row_address(inputs.table, step),
            nominal=row_address(nominal, step),
            stiffness=row_address(stiffness, step),
            belief=row_address(belief, 0),
            moments=row_address(found, gap),
        )
        call_kernel(kernel, 1, inputs.first_step[gap + 1] - step, buffers)
