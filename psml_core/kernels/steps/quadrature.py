"""Each forcing term's average and rise over each step.

A step is halved until interval arithmetic shows that Gauss's rule of eight points follows every
term, so the integrals hold to about eight digits however narrow a pulse is, or wherever it moves.
"""

from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from psml_core.arrays import Floats
from psml_core.codegen.call import bound, call_kernel, compiled, row_address
from psml_core.codegen.expr import Expr, substitute, symbol, symbols
from psml_core.codegen.jit import Kernel
from psml_core.codegen.routine import LANES, Buffer, Routine
from psml_core.codegen.variation import BROKEN, variation
from psml_core.expressions.parser import TIME
from psml_core.kernels.buffers import ForcingBuffers
from psml_core.kernels.equations import Equations
from psml_core.problem.grid import LENGTH, STEP_FIELDS, Grid, Stepping, make_grid, widths_of
from psml_core.problem.nodes import SAME_PLACE
from psml_core.problem.problem import Problem

_NODES, _WEIGHTS = (x / 2 for x in np.polynomial.legendre.leggauss(LANES))
_MOST_VARIATION = 8.0
# As shares of a step, and of the time itself, whose digits run out.
_NARROWEST, _TIME_RESOLUTION = 2.0**-44, 1e-14
_MOST_HALVINGS = 2**20
# At every evaluation, only so many more than the starting values need.
_MORE_HALVINGS, _TIMES_MORE = 2**11, 16
_TIME_COLUMN, _LENGTH_COLUMN = STEP_FIELDS.index(TIME), STEP_FIELDS.index(LENGTH)
_SHARE = "share of the step"


class Integrals(NamedTuple):
    """Steps by terms' averages and rises; and the places of the halvings, unless too many.

    `switches` are those of the halvings that close in on a jump or a kink.
    """

    averages: Floats
    halvings: Floats | None
    switches: Floats
    work: float


class Quadrature:
    """Averages `terms` over steps. They may read the states, if taken `along` a path."""

    def __init__(self, problem: Problem, equations: Equations, terms: list[Expr]) -> None:
        self._count, read = len(terms), symbols(terms)
        self._reads = [i for i, p in enumerate(problem.parameters) if p.name in read]
        # The estimated parameters that can move or reshape a term.
        self.moved_by = [i for i in self._reads if i in problem.free]
        self._latest: WeakKeyDictionary[Grid, tuple[bytes, Integrals]] = WeakKeyDictionary()
        self._most = _MOST_HALVINGS
        if terms:
            self._kernel = Kernel(_routine(problem, equations, terms))
        if (
            self.moved_by
            and read.isdisjoint(problem.model.states)
            and problem.timeline.after_start.any()
        ):
            rows = make_grid(problem, Stepping(1), problem.timeline.after_start, problem.start)
            if (needed := self._integrate(rows, problem.start).halvings) is not None:
                self._most = min(_MORE_HALVINGS + _TIMES_MORE * len(needed), _MOST_HALVINGS)

    def along(self, grid: Grid, theta: Floats, starts: Floats, ends: Floats) -> Floats | None:
        """Return the halvings, while the states go straight from each step's start to its end."""
        return (
            self._integrate(grid, theta, starts, ends - starts).halvings
            if self._count
            else np.empty(0)
        )

    def integrate(self, grid: Grid, theta: Floats) -> Integrals:
        """The work is the same whether or not it had been done before, so that seeds fix it."""
        if not self._count:
            return Integrals(np.empty((len(grid.steps), 0)), np.empty(0), np.empty(0), 0.0)
        key = theta[self._reads].tobytes()
        if self._latest.get(grid, (None,))[0] != key:
            self._latest[grid] = key, self._integrate(grid, theta)
        return self._latest[grid][1]

    def _integrate(self, grid: Grid, theta: Floats, *path: Floats) -> Integrals:
        steps = len(grid.steps)
        most = 8 * steps + self._most
        averages, halvings = np.zeros((steps, 2 * self._count)), np.empty(most)
        scratch = np.empty(2), np.empty(LANES), np.empty((self._count + 1, LANES))
        spans = np.hstack([grid.steps, grid.rises, *path])
        arguments = self._kernel.address, theta, spans, averages, halvings, *scratch
        count = bound(_integrate, *arguments)(*arguments)
        work = self._kernel.work(1, 0, steps + 2 * count) * bool(self.moved_by)
        if count == most:
            return Integrals(averages, None, np.empty(0), work)
        # A halving at the very end of a step can round up to the next, which may not exist.
        step = np.abs(halvings[:count]).astype(np.int64).clip(max=steps - 1)
        places = (
            grid.places[step] + (np.abs(halvings[:count]) - step) * widths_of(grid.places)[step]
        )
        # After many rows a place has few digits left, and one beside a row would round onto it.
        is_apart = np.abs(places - places.round()) > SAME_PLACE
        return Integrals(
            averages, places[is_apart], places[is_apart & (halvings[:count] < 0)], work
        )


def _routine(problem: Problem, equations: Equations, terms: list[Expr]) -> Routine:
    """Return the routine for the terms at each node, and then their variation over the panel."""
    names, width = problem.covariates.names, equations.step_width
    states = [] if symbols(terms).isdisjoint(problem.model.states) else problem.model.states
    span = Buffer("span", width + len(names) + 2 * len(states))
    step, share, rest = equations.read_step(span), symbol(_SHARE), iter(span.row()[width:])
    rises = {TIME: step[LENGTH]} | dict(zip(names, rest, strict=False))
    step |= zip(states, rest, strict=False)
    rises |= zip(states, rest, strict=False)
    rises = {key: x for key, x in rises.items() if key in problem.timed_names or key in states}
    terms = substitute(terms, step | {key: step[key] + share * x for key, x in rises.items()})
    values = substitute(terms, {_SHARE: Buffer("nodes", 1, per_path=True).row()[0]})
    values.append(variation(terms, _SHARE, *Buffer("panel", 2).row()))
    stores = Buffer("values", len(values), per_path=True).store(values)
    return Routine(ForcingBuffers._fields, final_stores=stores)


@compiled
def _integrate(
    kernel: int,
    theta: Floats,
    spans: Floats,
    averages: Floats,
    halvings: Floats,
    panel: Floats,
    nodes: Floats,
    values: Floats,
) -> int:
    """Fill `averages`, and `halvings` with step + share, negated at a switch; give their count."""
    count = 0
    for step in range(len(spans)):
        buffers = ForcingBuffers(
            theta=row_address(theta, 0),
            span=row_address(spans, step),
            panel=row_address(panel, 0),
            nodes=row_address(nodes, 0),
            values=row_address(values, 0),
        )
        time, length = abs(spans[step, _TIME_COLUMN]), spans[step, _LENGTH_COLUMN]
        start, width = 0.0, 1.0
        while start < 1:
            panel[0], panel[1] = start, start + width
            for lane in range(LANES):
                nodes[lane] = start + width * (0.5 + _NODES[lane])
            call_kernel(kernel, 1, 0, buffers)
            is_a_point = width <= _NARROWEST or width * length <= _TIME_RESOLUTION * time
            if values[-1, 0] > _MOST_VARIATION and not is_a_point and count < len(halvings):
                width /= 2
                halvings[count], count = step + start + width, count + 1
                continue
            if is_a_point and values[-1, 0] >= BROKEN and count:
                halvings[count - 1] = -abs(halvings[count - 1])
            for term in range(len(values) - 1):
                for lane in range(LANES):
                    part = width * _WEIGHTS[lane] * values[term, lane]
                    if is_a_point and not abs(part) < np.inf:  # Such as 0/0 at a jump.
                        continue
                    averages[step, 2 * term] += part
                    averages[step, 2 * term + 1] += 12 * (nodes[lane] - 0.5) * part
            start += width
            while width < 1 and start % (2 * width) == 0:
                width *= 2
    return count
