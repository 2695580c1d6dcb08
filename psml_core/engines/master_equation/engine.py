"""The forward algorithm on the master equation, which carries a probability for each state.

Across a gap the probabilities p follow p' = Qᵀ p, with Q the jump rates. A row multiplies them by
its own probability in each state, and their sum is then the row's likelihood. It fails where the
counts can reach more than a few hundred thousand states.
"""

import math
from collections.abc import Iterator
from functools import partial
from itertools import pairwise

import numpy as np

from psml_core.arrays import Floats, Integers
from psml_core.codegen.expr import symbols
from psml_core.engines.base import (
    LARGEST,
    PATHS_LOST,
    RELATIVE_MEAN,
    REPORT_COLUMNS,
    STEPS_OUTSIDE,
    Engine,
    Inspection,
    Offer,
    Request,
    Traits,
)
from psml_core.engines.master_equation.generator import Generator
from psml_core.engines.master_equation.lattice import LEFT_OUT, Lattice
from psml_core.engines.master_equation.scope import SUMMED, affordable_sampling, can_be_summed
from psml_core.engines.master_equation.states import Crossing, SummedStates, Weighed
from psml_core.engines.master_equation.uniformization import carry
from psml_core.engines.states import StateSource
from psml_core.kernels.buffers import LOG_RHO, RHO
from psml_core.kernels.design import Design
from psml_core.kernels.noise import Seed
from psml_core.kernels.workspace import Sampling, Workspace
from psml_core.problem.grid import LENGTH, STEP_FIELDS, Stepping, step_keys
from psml_core.problem.problem import Problem
from psml_core.results.fields import SchemeName

# What may leave a gap's set, as a share of its likelihood. A set that must grow does so until a
# hundredth of that does, so that it seldom changes between near parameters.
_TOLERANCE, _ROUGH_TOLERANCE, _MARGIN = 1e-5, 1e-3, 0.01
# States times moves times ticks: the usual limit for one gap.
MOST_TERMS = 2e8
# An evaluation is cut short once it is this far below the best log-likelihood so far.
_HOPELESS = 40.0
# The largest set of states, and the most jumps by which it grows at once.
_MOST_STATES, _DEEPEST = 200_000, 8
# The counts of all the states that one move can reach from a set, which are held at once.
_MOST_VALUES = 2**25
# States times reactions. Beyond it, not even a few hundred sets of counts would fit.
_LARGEST_MODEL = 2**16
# In kernel instructions: for each of those, and NumPy's for each step and each of its rates.
_WORK_PER_TERM, _WORK_PER_STEP, _WORK_PER_RATE = 0.7, 4e5, 25
# For each state and move of a new set.
_WORK_PER_LINK = 150
_LENGTH = STEP_FIELDS.index(LENGTH)


class MasterEquation(Engine):
    """Where a set would grow too large the value is a lower bound, and `PATHS_LOST` says so.

    Shorter steps also lower the tolerance, so the usual measure of their error covers both.
    """

    title, names = "master equation", [SUMMED]

    @classmethod
    def offer(cls, request: Request) -> Offer:
        if not (request.method.lays_steps and can_be_summed(request.workspace.data)):
            return Offer(None)
        model = request.workspace.data.model
        is_small = len(model.states) * len(model.reactions) <= _LARGEST_MODEL
        make = partial(cls, most_terms=MOST_TERMS / 4)
        if is_small and (sampling := affordable_sampling(request, make)):
            return Offer(
                sampling, "all states are small counts, so their probabilities can be summed"
            )
        return Offer(None, "the counts can reach too many values to sum over")

    @classmethod
    def traits_of(cls, design: Design, sampling: Sampling) -> Traits:
        problem = design.problem
        in_starts = not symbols(problem.initial.in_use).isdisjoint(problem.free_names)
        in_events = not symbols(problem.model.after_events).isdisjoint(problem.free_names)
        is_smooth = not in_events and (sampling.rounds_at_random or not in_starts)
        return Traits(is_smooth=is_smooth, has_kinks=in_starts, may_truncate=True)

    @classmethod
    def scheme(cls, problem: Problem, stepping: Stepping) -> SchemeName:
        return "master equation"

    @classmethod
    def exact_states(
        cls, workspace: Workspace, fitted: Sampling, wanted: Sampling, theta: Floats, seed: Seed
    ) -> StateSource | None:
        engine = cls(workspace, fitted, seed, most_terms=MOST_TERMS / 4, keeps_all=True)
        found = SummedStates(engine, wanted.paths, seed)
        return found if found.serves(theta) else None

    def __init__(
        self,
        workspace: Workspace,
        sampling: Sampling,
        seed: Seed,
        reused: bool = True,
        most_terms: float = MOST_TERMS,
        keeps_all: bool = False,
    ) -> None:
        super().__init__(workspace, sampling, seed)
        design, data = workspace.design, workspace.data
        self.grid, self._most_terms = design.grid(sampling.stepping), most_terms
        # With `keeps_all`, the outcome of each gap of the last evaluation.
        self.outcomes: list[Weighed] | None = [] if keeps_all else None
        scheme = design.scheme(sampling.stepping, design.equations)
        self._inputs, self._table = design.inputs(data, sampling.stepping, scheme, restarts=False)
        self.arguments = self._inputs.theta[:LOG_RHO]
        self.generator, self._keys = Generator(data, scheme, keeps_all), step_keys(data)
        tolerance = _ROUGH_TOLERANCE if sampling.is_rough else _TOLERANCE
        self._tolerance = max(tolerance / sampling.stepping.substeps**4, 1e-11)
        self._events = [self._keys.index(change.key) for change in data.model.changes]
        # The steps' columns that the rates read, apart from what the table holds.
        self._varying = [i for i, key in enumerate(self._keys) if key in data.covariates.names]
        self._boxes = self._make_boxes()
        self._lattices: dict[int, Lattice] = workspace.memo.setdefault(
            (design, keeps_all, data.values.tobytes()), {}
        )
        self._likelihoods = np.full(len(self.grid.ends), 0.01)
        # The running log-likelihood of the best evaluation so far.
        self._best = np.full(len(self.grid.ends), -np.inf)
        self._report = np.zeros((len(self.grid.ends), len(REPORT_COLUMNS)))
        self._states = np.zeros((1, len(data.model.states)), dtype=np.int64)

    def inspect(self, theta: Floats) -> Inspection:
        self._best[:], self.outcomes = -np.inf, self.outcomes and []
        loglik = self.at(theta)
        return Inspection(
            loglik, self._report, self._states.astype(float), self.grid, len(self.grid.steps)
        )

    def evaluate(self) -> tuple[float, float]:
        generator, theta = self.generator, self._inputs.theta
        self.tally.evaluations += 1
        self.tally.work += self._table.update(theta)
        self._named = self.data.named(theta[:RHO])
        initial, loglik, chances = self.data.initial, 0.0, np.ones(1)
        if self.sampling.rounds_at_random:
            initial = initial.unrounded(self.workspace.design.problem.free_names)
        starts = initial.states(self._named)
        self._report[:] = 0
        for gap, origin in enumerate(self._inputs.origin):
            if origin >= 0:
                self._states, chances = _rounded_at_random(starts[origin])
                self._states *= generator.kept
            self._states, chances = self._filtered(gap, self._states * ~generator.counters, chances)
            if (loglik := loglik + self._report[gap, LARGEST]) == -math.inf:
                break
            if loglik < self._best[gap] - _HOPELESS:
                # Far from the data the sums are costliest, and an optimiser needs only the gist.
                return float(loglik + (self._best[-1] - self._best[gap]) - _HOPELESS), 0.0
        if loglik > self._best[-1]:
            self._best = np.cumsum(self._report[:, LARGEST])
        return float(loglik), 0.0

    def _filtered(self, gap: int, states: Integers, chances: Floats) -> tuple[Integers, Floats]:
        """Return the states that can follow a gap, and their probabilities given its row."""
        report, known = self._report[gap], self._lattices.pop(gap, None)
        # A set that suited other parameters may be too large for these.
        found = known and self._weighed(gap, known, states, chances)
        found = found or self._weighed(gap, self._lattice(gap, states), states, chances)
        if found is None:
            report[[LARGEST, PATHS_LOST]] = -np.inf, 1
            return states, chances
        found, report[PATHS_LOST] = self._grown(gap, found, states, chances)
        report[[LARGEST, RELATIVE_MEAN, STEPS_OUTSIDE]] = found.loglik, 1, found.crossing.negative
        if found.loglik == -np.inf:
            return states, chances
        if self.outcomes is not None:
            self.outcomes.append(found)
        self._lattices[gap] = self._pruned(found.lattice, found.crossing, found.mass)
        kept = found.joint > _MARGIN**2 * self._tolerance * found.mass / len(found.joint)
        return found.lattice.states.compress(kept, axis=0), found.joint[kept] / found.mass

    def _grown(
        self, gap: int, found: Weighed, states: Integers, chances: Floats
    ) -> tuple[Weighed, float]:
        """Cross a gap with a set that is large enough.

        Also return the share that may be missing.
        """
        allowed, depth = self._tolerance, 1
        while (lost := found.crossing.losses.sum()) > allowed * found.mass:
            self.workspace.checkpoint()
            allowed = _MARGIN * self._tolerance
            depth = min(2 * depth, _DEEPEST)
            losses = found.crossing.losses
            frontier = found.crossing.missed[losses > allowed * found.mass / len(losses)]
            most = min(_MOST_STATES, _MOST_VALUES // found.lattice.moves.size)
            reached = found.lattice.beyond(frontier, self.generator.steps, depth, most)
            if reached is None:
                break
            if (wider := self._weighed(gap, self._lattice(gap, reached), states, chances)) is None:
                break
            # What leaves may never come back to where the row would have it.
            if depth == _DEEPEST and (gain := abs(np.expm1(wider.loglik - found.loglik))) < allowed:
                return found, float(gain)
            found = wider
        return found, float(lost / (lost + found.mass + 1e-300))

    def carried_back(self, gap: int, found: Weighed, later: Floats | float) -> Floats:
        """Return how likely each state at a gap's start makes its row and the `later` ones."""
        values = found.weights * later
        for moved, rates, length in reversed(list(self._pieces(gap, found.lattice))):
            self._flow(gap, found.lattice, np.maximum(rates, 0), length, values, backwards=True)
            values = values if moved is None else found.lattice.looked_up(values, moved)
        return values

    def _lattice(self, gap: int, states: Integers) -> Lattice:
        moves = self.generator.moves(states)
        self.tally.work += _WORK_PER_LINK * len(states) * len(moves)
        return Lattice.of(states, moves, self._boxes[gap])

    def _weighed(
        self, gap: int, lattice: Lattice, states: Integers, chances: Floats
    ) -> Weighed | None:
        weights = self.generator.log_probabilities(
            lattice, self._inputs.theta, self._inputs.rows[gap]
        )
        largest = max(weights.max(), -1e300)
        weights = np.exp(weights - largest)
        while (crossing := self._cross(gap, lattice, states, chances)) is not None:
            joint = crossing.probabilities * weights
            mass, counted_for = float(joint.sum()), self._likelihoods[gap]
            self._likelihoods[gap] = mass if mass > 1e-200 else counted_for
            # A much less likely row may take more jumps than were counted.
            if self._likelihoods[gap] >= _MARGIN * counted_for:
                return Weighed(
                    lattice, crossing, weights, joint, mass, float(largest + np.log(mass))
                )
        return None

    def _pruned(self, lattice: Lattice, found: Crossing, likelihood: float) -> Lattice:
        needed = found.passed > _MARGIN * self._tolerance * likelihood / len(found.passed)
        if needed.mean() > 0.7 or not needed.any():
            return lattice
        states = lattice.states.compress(needed, axis=0)
        return Lattice.of(states, self.generator.moves(states), lattice.box)

    def _cross(
        self, gap: int, lattice: Lattice, states: Integers, chances: Floats
    ) -> Crossing | None:
        """Cross a gap. Return None if that would take too long, or a rate is not a number."""
        probabilities, missed, losses = _placed(lattice, states, chances)
        exits, leavers = lattice.exits
        passed, leaks, negative = probabilities.copy(), np.zeros(len(exits)), 0.0
        for moved, rates, length in self._pieces(gap, lattice):
            if moved is not None:
                probabilities, gone, amounts = _placed(lattice, moved, probabilities)
                missed, losses = np.vstack([missed, gone]), np.append(losses, amounts)
                passed += probabilities
            flows = np.maximum(rates, 0)
            if (times := self._flow(gap, lattice, flows, length, probabilities)) is None:
                return None
            leaks += times[leavers] * flows[exits, leavers]
            passed += times * flows.sum(axis=0) + probabilities
            if rates.min() < 0:
                negative += float(probabilities @ (rates < 0).any(axis=0))
        exits, leavers, leaks = exits[leaks > 0], leavers[leaks > 0], leaks[leaks > 0]
        outside = lattice.states.take(leavers, axis=0) + lattice.moves.take(exits, axis=0)
        return Crossing(
            probabilities, passed, np.vstack([missed, outside]), np.append(losses, leaks), negative
        )

    def _pieces(
        self, gap: int, lattice: Lattice
    ) -> Iterator[tuple[Integers | None, Floats, float]]:
        """Yield for each stretch of a gap the states after its events, its rates and its length."""
        inputs, generator = self._inputs, self.generator
        for step, length in self._runs(gap):
            values = self._named | dict(zip(self._keys, inputs.steps[step], strict=True))
            has_events = bool(self._events) and inputs.steps[step, self._events].any()
            rates = generator.rates(lattice, values, inputs.table[step])
            self.tally.work += _WORK_PER_STEP + _WORK_PER_RATE * rates.size
            moved = generator.after_events(lattice.states, values) if has_events else None
            yield moved, rates, length

    def _flow(
        self,
        gap: int,
        lattice: Lattice,
        rates: Floats,
        length: float,
        values: Floats,
        backwards: bool = False,
    ) -> Floats | None:
        """Carry `values` across a stretch, in place; gives the time spent in each state."""
        if not rates.sum(axis=0).max() * length * rates.size < self._most_terms:
            return None
        windows = lattice.backwards if backwards else lattice.forwards
        tail = _MARGIN**2 * self._tolerance * self._likelihoods[gap]
        times, ticks = carry(windows, rates, length, tail, values)
        self.tally.work += _WORK_PER_TERM * windows.rates.size * ticks
        return times

    def _runs(self, gap: int) -> list[tuple[int, float]]:
        """Return the first step and the length of each run of steps with the same rates."""
        first, stop = self._inputs.first_step[gap : gap + 2]
        steps = self._inputs.steps[first:stop]
        if len(steps) == 1:
            return [(first, steps[0, _LENGTH])]
        settings = np.hstack([steps[:, self._varying], self._inputs.table[first:stop]])
        is_same = np.isclose(settings[1:], settings[:-1], 1e-12, 0).all(axis=1)
        is_new = ~is_same | steps[1:, self._events].any(axis=1)
        edges = [0, *(np.flatnonzero(is_new) + 1), len(steps)]
        return [(first + a, steps[a:b, _LENGTH].sum()) for a, b in pairwise(edges)]

    def _make_boxes(self) -> Floats:
        """Return bounds on the counts, shape (gaps, 2, states).

        A count that moves one way cannot pass its next value.
        """
        data, steps, model = self.data, self.generator.steps, self.data.model
        boxes = np.tile([[0], [np.inf]], (len(self.grid.ends), 1, len(model.states)))
        boxes[:, 0, [state not in model.jumping for state in model.states]] = -np.inf
        changed = {s for change in model.changes for s in (*change.added, *change.replaced)}
        for o, values in zip(data.observations, data.measured[self.grid.ends].T, strict=True):
            if o.state is None or o.accumulates or model.states[o.state] in changed:
                continue
            half = o.error.resolution / 2
            if (steps[:, o.state] >= 0).all():
                boxes[:, 1, o.state] = np.fmin(boxes[:, 1, o.state], values + half)
            elif (steps[:, o.state] <= 0).all() and not o.increment:
                boxes[:, 0, o.state] = np.fmax(boxes[:, 0, o.state], values - half)
        return boxes


def _placed(lattice: Lattice, states: Integers, chances: Floats) -> tuple[Floats, Integers, Floats]:
    """Return a probability for each of the lattice's states, and those left out with theirs."""
    places = lattice.find(states)
    found = np.bincount(places[places >= 0], chances[places >= 0], len(lattice.states))
    # With nothing to count, bincount gives integers.
    return found.astype(float, copy=False), states[places == LEFT_OUT], chances[places == LEFT_OUT]


def _rounded_at_random(start: Floats) -> tuple[Integers, Floats]:
    """Return the values of floor(start + u) for a uniform u, and their probabilities."""
    is_sound, start = (np.abs(start) < 1e15).all(), np.nan_to_num(start).clip(-1e15, 1e15)
    edges = np.unique(np.append(np.ceil(start) - start, [0, 1]))
    counts = np.floor(start + (edges[:-1, None] + edges[1:, None]) / 2)
    return counts.astype(np.int64), np.diff(edges) * is_sound
