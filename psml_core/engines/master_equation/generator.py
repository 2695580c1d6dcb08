"""The moves of a jump process, their rates at many states, and its events and rows."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from psml_core.arrays import Floats, Integers
from psml_core.codegen.call import bound, call_kernel, compiled, row_address
from psml_core.codegen.expr import evaluate, lift, symbols, total, where
from psml_core.codegen.routine import LANES, Buffer, Routine
from psml_core.engines.master_equation.lattice import Lattice
from psml_core.engines.master_equation.uniformization import burst_rates
from psml_core.kernels.buffers import CellBuffers
from psml_core.kernels.steps.base import Scheme
from psml_core.kernels.steps.jump import sources_of
from psml_core.problem.problem import Problem

# The most that a noisy reaction fires at once: of those it takes from, and if it takes from none.
_LARGEST_BURST, _LARGEST_BIRTH = 400, 120


class Generator:
    """Counters start each gap at zero. Unless it `keeps_all`, unread states stay there."""

    def __init__(self, problem: Problem, scheme: Scheme, keeps_all: bool) -> None:
        model = self._model = problem.model
        assert scheme.tabulation is not None
        self._formulas = scheme.tabulation.formulas[: 2 * len(model.reactions)]
        self._columns = list(scheme.tabulation.read(Buffer("table", scheme.tabulation.width)))
        self._sources = sources_of(model)
        taken = {s for r in model.reactions for s, change in r.change.items() if change < 0}
        read = model.reads | taken | symbols(x for o in problem.observations for x in o.formulas)
        read |= set(model.states) - set(model.own_states)
        self.kept = np.array([keeps_all or state in read for state in model.states])
        counted = symbols(
            o.counted for o in problem.observations if o.counted is not None and not o.accumulates
        )
        self.counters = np.array([state in counted for state in model.states])
        changes = [[r.change.get(state, 0) for state in model.states] for r in model.reactions]
        self.steps = np.array(changes, dtype=np.int64) * self.kept
        self._kernel = scheme.kernel("cells", lambda: _cells(scheme))

    def moves(self, states: Integers) -> Integers:
        """Return each reaction's change, and its multiples if its rate is noisy."""
        multiples = [
            np.arange(1, most + 1)[:, None] * step
            for step, most in zip(self.steps, self._bursts(states), strict=True)
        ]
        return np.concatenate(multiples)

    def _bursts(self, states: Integers) -> list[int]:
        model = self._model
        return [
            1
            if reaction.noise.equals(0)
            else _LARGEST_BIRTH
            if source is None
            else int(np.clip(states[:, model.states.index(source)].max(), 1, _LARGEST_BURST))
            for reaction, source in zip(model.reactions, self._sources, strict=True)
        ]

    def rates(self, lattice: Lattice, step: Mapping[Any, float], table: Floats) -> Floats:
        """Return the rates, shape (moves, states). A rate as it was written may be below zero."""
        model, counts = self._model, dict(zip(self._model.states, lattice.counts, strict=True))
        found = evaluate(
            self._formulas, {**step, **dict(zip(self._columns, table, strict=True)), **counts}
        )
        rates, first = np.empty(lattice.links.targets.shape), 0
        for k, (source, most) in enumerate(
            zip(self._sources, self._bursts(lattice.states), strict=True)
        ):
            rate = np.where(lattice.links.is_possible[first], found[k], 0)
            members = None if source is None else counts[source]
            if model.reactions[k].noise.equals(0):
                rates[first] = rate if members is None else rate * members
            else:
                variance = np.maximum(found[len(self.steps) + k] ** 2, 1e-14) + 0 * rate
                rates[first : first + most] = _bursts(
                    members, np.maximum(rate, 0), variance, most
                ).T
            first += most
        return rates

    def after_events(self, states: Integers, step: Mapping[Any, float]) -> Integers:
        counts = dict(zip(self._model.states, states.T.astype(float), strict=True))
        found = np.broadcast_arrays(
            *evaluate(self._model.after_events, {**step, **counts}), states[:, 0]
        )
        return np.asarray(
            np.nan_to_num(np.column_stack(found[:-1])).clip(-1e15, 1e15).astype(np.int64)
            * self.kept
        )

    def log_probabilities(self, lattice: Lattice, theta: Floats, row: Floats) -> Floats:
        """Return the log probability of a gap's row, given each state."""
        found = np.empty(len(lattice.packed) * LANES)
        arguments = self._kernel.address, theta, row, lattice.packed, found
        bound(_score, *arguments)(*arguments)
        return np.fmax(found[: len(lattice.states)], -np.inf)


def _bursts(members: Floats | None, rate: Floats, variance: Floats, most: int) -> Floats:
    if members is None:  # A logarithmic series.
        sizes, odds = np.arange(1, most + 1), (rate * variance)[:, None]
        return np.asarray((odds / (1 + odds)) ** sizes / sizes / variance[:, None])
    cases, which = np.unique(
        np.column_stack([members, rate, variance]), axis=0, return_inverse=True
    )
    rates, fill = np.zeros((len(cases), most)), bound(burst_rates, 0.0, 0.0, 0.0, np.empty(0))
    for case, row in zip(cases.tolist(), rates, strict=True):
        if case[1] != 0:
            fill(case[0], case[1], case[2], row)
    return np.asarray(rates[which.ravel()])


def _cells(scheme: Scheme) -> Routine:
    equations, states = scheme.equations, scheme.equations.model.states
    x = Buffer("paths", equations.size, per_path=True).row()
    terms = []
    for column in equations.columns:
        # A total began where its memories say, and a counter at zero.
        memories = column.observation.memories(states)
        begun = [x[states.index(memories[s])] if s in memories else lift(0) for s in states]
        begun = [x[i] if i >= len(equations.model.own_states) else y for i, y in enumerate(begun)]
        [baseline] = [
            b
            for c, b in zip(equations.columns, equations.baselines(begun), strict=True)
            if c is column
        ]
        terms.append(where(column.present, equations.log_probability(column, x, baseline), 0))
    return Routine(
        CellBuffers._fields,
        final_stores=Buffer("log_weights", 1, per_path=True).store([total(terms)]),
    )


@compiled
def _score(kernel: int, theta: Floats, row: Floats, paths: Floats, found: Floats) -> None:
    buffers = CellBuffers(
        theta=row_address(theta, 0),
        row=row_address(row, 0),
        paths=row_address(paths, 0),
        log_weights=row_address(found, 0),
    )
    call_kernel(kernel, len(paths), 0, buffers)
