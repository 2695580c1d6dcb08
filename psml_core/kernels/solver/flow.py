"""The kernels that carry a mean, and perhaps its covariance, through events and steps.

For dX = f dt + g dW these follow m' = f(m) and P' = A P + P Aᵀ + G, with A the Jacobian of f at m
and G = g gᵀ. That is exact for a linear model, and for any other it is the continuous-discrete
extended Kalman filter (Jazwinski 1970, section 8.3). An ODE has the mean alone.

What an `increment` column counts from joins the mean for the length of a gap. An ODE's running
total begins each gap at zero, and what it had reached is kept apart, so that a small change
keeps its digits.

The covariance of a vague start would swamp the rest in rounding. So it is kept as factors F, whose
F Fᵀ adds to P, and which follow F' = A F.
"""

import math
from collections.abc import Callable
from itertools import chain, pairwise, starmap

import numpy as np

from psml_core.arrays import Floats
from psml_core.codegen.derivative import gradients, jacobian
from psml_core.codegen.expr import (
    ONE,
    ZERO,
    Expr,
    Weights,
    depending,
    finite_or_zero,
    is_finite,
    maximum,
    minimum,
    nodes,
    substitute,
    symbol,
    total,
    vector,
    weighted,
    where,
)
from psml_core.codegen.jit import Kernel
from psml_core.codegen.matrix import (
    Matrix,
    Vector,
    add,
    diagonal,
    identity,
    multiply,
    pack,
    packed_size,
    plus,
    sandwich,
    scaled,
    times,
    transpose,
    unpack,
)
from psml_core.codegen.routine import Buffer, Routine, Store
from psml_core.codegen.variation import variation
from psml_core.kernels.buffers import CONTROLS, PLACE, SIZE, SolverBuffers
from psml_core.kernels.design import MOST_EXACT_STATES, Design
from psml_core.kernels.equations import Equations
from psml_core.kernels.solver.exponential import Transition, doubled, norm_of, reachable
from psml_core.kernels.solver.rosenbrock import SHARE, Attempt, rodas4
from psml_core.kernels.solver.sparse import Pattern
from psml_core.kernels.steps.base import Scheme
from psml_core.model.forcing import separate_forcing
from psml_core.problem.grid import Stepping
from psml_core.problem.problem import Problem
from psml_core.problem.start_law import Independent
from psml_core.problem.totals import running_totals

# A mean, a covariance, and factors.
Law = tuple[Vector, Matrix, Matrix]
# The ways to take a step. The last is adaptive like Rosenbrock's, for a model of many states.
CHAIN, EXACT, ROSENBROCK, STAGED = range(4)
# Dense formulas grow with the cube of the states. Beyond these they take many seconds to compile.
_MOST_CHAINED_COVARIANCES, _MOST_EXACT_COVARIANCES, _MOST_ADAPTIVE_COVARIANCES = 40, 12, 7
# A step may span this many radians or e-foldings of any term, so that no pulse goes unseen.
_MOST_VARIATION = 8.0
# A pivot below the first means growth of over three e-foldings in one step, which is too long. One
# below the second, in a step that fails and cannot be shortened, means a pole just ahead.
_LEAST_PIVOT, _PIVOT_AT_POLE = 0.25, 0.9
# The functions of states that can hide a pulse, and the symbol that runs from 0 to 1 along a step.
_SHARP = ("where", "abs", "floor", "round", "exp", "tanh", "sin", "cos", "bump")
_ALONG = "share of the attempt"
# The error, in tolerances, that makes the driver halve a step.
_HALVED = 10.5
# An entry's error is relative to its size, plus this many tolerances of its peak so far, plus this
# share of the largest entry's peak. The last lets an entry leave zero.
_OF_OWN_PEAK, _OF_LARGEST_PEAK = 10.0, 1e-12
# An epidemic can return from 1e-60 of its peak. So but for rough fits, a state below its peak gets
# no more allowance than this share of its rate's terms, whose rounding no step could undercut.
_OF_TERMS, _UNDERFLOW = 1e-6, 1e-280


def method_for(problem: Problem, stepping: Stepping, has_covariance: bool) -> int | None:
    """Return the way to take steps, or None if the covariance has too many entries for any."""
    model, size = problem.model, len(problem.model.states)
    if problem.has_many_states:
        return None if has_covariance else CHAIN if stepping.is_euler else STAGED
    if stepping.is_euler:
        return (
            None
            if has_covariance and size > _MOST_CHAINED_COVARIANCES and model.has_delays
            else CHAIN
        )
    most = _MOST_EXACT_COVARIANCES if has_covariance else MOST_EXACT_STATES
    if size <= most and has_constant_rates(problem, has_covariance):
        return EXACT
    return None if has_covariance and size > _MOST_ADAPTIVE_COVARIANCES else ROSENBROCK


def has_constant_rates(problem: Problem, has_covariance: bool) -> bool:
    """Whether the model is linear, and changes in time only at the ends of steps."""
    model = problem.model
    is_linear = model.has_linear_drift and (model.has_additive_noise or not has_covariance)
    return is_linear and not (problem.varies_in_time or model.sinking)


def _uncancelled(formulas: Vector) -> Vector:
    """Return each formula's size if none of its terms cancelled, which bounds its rounding."""
    size: dict[Expr, Expr] = {}
    for node in nodes(formulas):
        inner = [size[arg] for arg in node.args]
        match node.op:
            case "add" | "sub" | "neg":
                size[node] = total(inner)
            case "vector":
                size[node] = vector(inner)
            case "weighted":
                places, values = node.args[0].value.places, node.args[0].value.values
                size[node] = weighted(Weights(places, np.abs(values)), inner[1])
            case "mul":
                size[node] = inner[0] * inner[1]
            case "div":
                size[node] = inner[0] / abs(node.args[1])
            case "where":
                size[node] = where(node.args[0], *inner[1:])
            case _:
                size[node] = abs(node)
    return [finite_or_zero(size[formula]) for formula in formulas]


class Flow:
    """Each lane holds a log-likelihood, a mean, its packed covariance and factors, and peaks."""

    def __init__(
        self, design: Design, equations: Equations, stepping: Stepping, has_covariance: bool
    ) -> None:
        self.equations, self._model, size = equations, equations.model, equations.size
        self.method = method_for(design.problem, stepping, has_covariance)
        self._counted = [c for c, x in enumerate(equations.columns) if x.observation.increment]
        self._totals = [] if has_covariance or not self._counted else running_totals(design.problem)
        self.extended = size + len(self._counted) + len(self._totals)
        self._packed = self.extended + packed_size(self.extended) * has_covariance
        # The states whose starting sd is held as a factor.
        self.factored = self._factored(design.problem) if has_covariance else []
        self._entries = self._packed + len(self.factored) * self.extended
        self.width = 1 + self._entries * (1 + (self.method in (ROSENBROCK, STAGED)))
        self._paths = Buffer("paths", self.width, per_path=True)
        self.loglik, *rest = self._paths.row()
        self.mean, self.covariance, self.factors = self._split(rest)
        self.x, self._peaks = self.mean[:size], rest[self._entries :]
        self._control = Buffer("control", len(CONTROLS)).row()
        self.transition_width, none = 0, np.empty(0, dtype=np.int64)
        self.pattern = Pattern.of(size * (self.method == STAGED), none, none)
        self.kernels: dict[str, Kernel] = {}
        if self._counted:
            self._add("opening", self._opening())
        if self.method == CHAIN:
            self._add("step", self._along_chain(design.scheme(stepping, equations)))
            return
        if self._model.changes:
            slopes = equations.event_slopes(self.x) if has_covariance else []
            self._add("events", self._moved(equations.after_events(self.x), slopes))
        if self.method == EXACT:
            self._add_exact_step()
        else:
            self._add_attempt(design.problem)

    @classmethod
    def of(
        cls, design: Design, equations: Equations, stepping: Stepping, has_covariance: bool = False
    ) -> "Flow":
        key = equations, stepping.is_euler, stepping.forgives, has_covariance
        if key not in design.flows:
            design.flows[key] = cls(design, equations, stepping, has_covariance)
        found: Flow = design.flows[key]
        return found

    def _factored(self, problem: Problem) -> list[int]:
        found = [law.states[0] for law in problem.initial.laws if isinstance(law, Independent)]
        most = _MOST_ADAPTIVE_COVARIANCES + packed_size(_MOST_ADAPTIVE_COVARIANCES)
        is_slow = self.method == ROSENBROCK and self._packed + len(found) * self.extended > most
        return [] if is_slow or self.extended == 1 or problem.initial.copies else found

    def _split(self, entries: Vector) -> tuple[Vector, Matrix, Matrix]:
        """Return the mean, the covariance, and a vector for each factor."""
        size, firsts = self.extended, range(self._packed, self._entries, self.extended)
        factors = [entries[first : first + size] for first in firsts]
        return entries[:size], unpack(entries[size : self._packed]), factors

    def _stored(
        self, loglik: Expr, mean: Vector, covariance: Matrix, factors: Matrix
    ) -> list[Store]:
        return self._paths.store([loglik, *mean, *pack(covariance), *chain(*factors)])

    def lanes_for(self, logliks: Floats, means: Floats, covariances: Floats) -> Floats:
        """Return the values with which lanes begin, from the states' laws, one for each."""
        size, found = len(self.x), np.zeros((len(means), 1 + self._entries))
        found[:, 0], found[:, 1 : 1 + size], covariances = logliks, means, covariances.copy()
        for k, i in enumerate(self.factored):
            found[:, 1 + self._packed + k * self.extended + i] = np.sqrt(
                covariances[:, i, i].clip(0)
            )
            covariances[:, i, i] = 0
        first = 1 + self.extended
        found[:, first : first + packed_size(size)] = covariances[:, np.tri(size, dtype=bool)]
        return found

    def spread_in(self, lane: Floats) -> tuple[Floats, Floats]:
        """Return the covariance in one lane's values, and its factors as columns."""
        size, (i, j) = self.extended, np.tril_indices(self.extended)
        covariance = np.empty((size, size))
        covariance[i, j] = covariance[j, i] = lane[1 + size : 1 + self._packed]
        return covariance, lane[1 + self._packed : 1 + self._entries].reshape(-1, size).T

    @property
    def states(self) -> Vector:
        """`x`, with each running total's earlier gaps added."""
        found = list(self.x)
        for members, earlier in zip(self._totals, self._earlier, strict=True):
            for i in members:
                found[i] += earlier
        return found

    @property
    def _earlier(self) -> Vector:
        return self.mean[self.extended - len(self._totals) :]

    @property
    def baselines(self) -> Vector:
        """What each column counts from."""
        held = dict(zip(self._counted, self.mean[len(self.x) :], strict=False))
        return [held.get(c, ZERO) for c in range(len(self.equations.columns))]

    def gradient(self, c: int) -> Vector:
        """Return the slopes of column number c by each entry of the mean."""
        *slopes, by_baseline = self.equations.gradient(
            self.equations.columns[c], self.x, self.baselines[c]
        )
        return slopes + [by_baseline if c == other else ZERO for other in self._counted]

    def add_row(self, loglik: Expr, law: Law, record: Vector) -> None:
        """Say what happens at a gap's end: the row's log-likelihood, the new law, and a record."""
        self.record_width, records = len(record), Buffer("records", len(record), per_path=True)
        self._add("row", self._stored(self.loglik + loglik, *law) + records.store(record))

    def _add(self, name: str, stores: list[Store], routine: Routine | None = None) -> None:
        routine = routine or Routine(SolverBuffers._fields)
        routine.final_stores = stores
        self.kernels[name] = Kernel(routine, not self.equations.has_many_states)

    def _opening(self) -> list[Store]:
        equations, x, size, earlier = self.equations, list(self.x), len(self.x), self._earlier
        for k, members in enumerate(self._totals):
            earlier[k] += self.x[members[0]]
            for i in members:
                x[i] = ZERO if i == members[0] else x[i] - self.x[members[0]]
        baselines = equations.baselines(x)
        mean = x + [baselines[c] for c in self._counted] + earlier
        if not self.covariance:
            return self._stored(self.loglik, mean, [], [])
        slopes = [equations.baseline_gradient(equations.columns[c], x) for c in self._counted]
        slopes, own = identity(size) + slopes, [row[:size] for row in self.covariance[:size]]
        factors = [times(slopes, factor[:size]) for factor in self.factors]
        return self._stored(self.loglik, mean, sandwich(slopes, own), factors)

    def _padded(self, matrix: Matrix, corner: Expr = ZERO) -> Matrix:
        """Extend a matrix of the states to the baselines, with `corner` on their diagonal."""
        found = diagonal([corner] * self.extended)
        for row, own in zip(found, matrix, strict=False):
            row[: len(own)] = own
        return found

    def _moved(self, x: Vector, slopes: Matrix, noise: Matrix | None = None) -> list[Store]:
        """Store the law after a map to x, which has these slopes and adds this covariance."""
        if not self.covariance:
            return self._stored(self.loglik, x + self.mean[len(x) :], [], [])
        slopes, noise = self._padded(slopes, ONE), self._padded(noise or [])
        covariance = add(sandwich(slopes, self.covariance), noise)
        factors = [times(slopes, factor) for factor in self.factors]
        return self._stored(self.loglik, x + self.mean[len(x) :], covariance, factors)

    def _along_chain(self, scheme: Scheme) -> list[Store]:
        step = scheme.step(self.x)
        if not self.covariance:
            return self._moved(step.mean, [])
        slopes = add(identity(len(self.x)), step.sensitivity_with_events)
        return self._moved(
            step.mean, slopes, [scaled(self.equations.length, r) for r in step.covariance]
        )

    def _add_exact_step(self) -> None:
        model, size, length = self._model, len(self.x), self.equations.length

        def over_step(formulas: Vector) -> Vector:
            return scaled(length, self.equations.in_step(formulas, [ZERO] * size))

        rates = [over_step(row) for row in jacobian(model.drift, model.states)]
        self._add("norm", Buffer("errors", 1, per_path=True).store([norm_of(rates)]))
        routine, share = Routine(SolverBuffers._fields), self._control[SIZE]
        noise = unpack(scaled(share, over_step(pack(model.covariance)))) if self.covariance else []
        found = doubled(
            routine,
            [scaled(share, row) for row in rates],
            scaled(share, over_step(model.drift)),
            noise,
        )
        self.transition_width = len(found.flat())
        stored = Buffer("transition", self.transition_width, per_path=True)
        self._add("transition", stored.store(found.flat()), routine)
        matrix, offset, noise = Transition.read(stored.row(), reachable(rates))
        self._add("step", self._moved(plus(times(matrix, self.x), offset), matrix, noise))

    def _add_attempt(self, problem: Problem) -> None:
        """A small model's whole step is one kernel. A large one's has `staged` around its rates."""
        equations, (begun, size, margin, *_) = self.equations, self._control
        known = equations.step | {
            name: equations.step[name] + symbol(SHARE) * rise
            for name, rise in equations.rises.items()
        }

        def place(time: float) -> Expr:
            return minimum(maximum(begun + time * size, margin), 1 - margin)

        self._keys = keys = [*self._model.states, *range(len(self.x), self._entries)]
        rates = self._rates(list(map(symbol, keys)))
        self._formulas = rates = scaled(equations.length, substitute(rates, known))
        y = [*self.mean, *pack(self.covariance), *chain(*self.factors)]
        if self.method == ROSENBROCK:
            attempt = rodas4(rates, keys, y, place, size)
        else:
            moving = len(self.x)
            self._add(
                "rates",
                Buffer("rates", moving, per_path=True).store(self._at_point(rates[:moving])),
            )
            *misses, pivot = Buffer("rates", moving + 1, per_path=True).row()
            misses = [ZERO if rate is ZERO else x for rate, x in zip(rates, misses, strict=False)]
            end = Buffer("point", moving, per_path=True).row() + y[moving:]
            attempt = Attempt(end, misses + [ZERO] * (len(y) - moving), pivot)
        self._add("step", self._judged(problem, known, place, y, attempt))

    def _at_point(self, formulas: Vector) -> Vector:
        point = Buffer("point", len(self.x), per_path=True).row()
        return substitute(
            formulas, dict(zip(self._keys, point, strict=False)) | {SHARE: self._control[PLACE]}
        )

    def add_jacobian(self) -> None:
        """Write the kernel for a large model's slopes, which only a stiff one needs."""
        places = self._model.places
        rows = gradients(self._formulas[: len(places)], [*places, SHARE])
        found = [
            (i, places[key], x)
            for i, row in enumerate(rows)
            for key, x in row.items()
            if key != SHARE
        ]
        by_time = [finite_or_zero(row.get(SHARE, ZERO)) for row in rows]
        values = self._at_point([x for _, _, x in found] + by_time)
        self._add("jacobian", Buffer("rates", len(values), per_path=True).store(values))
        where_found = np.array([entry[:2] for entry in found], dtype=np.int64).reshape(-1, 2)
        self.pattern = Pattern.of(len(places), *where_found.T)

    def _judged(
        self,
        problem: Problem,
        known: dict[str, Expr],
        place: Callable[[float], Expr],
        y: Vector,
        attempt: Attempt,
    ) -> list[Store]:
        """Store an attempt's end in `arrivals`, and its error in `errors`."""
        _, size, _, tolerance, is_shortest, is_rough, _ = self._control
        (end, misses, least_pivot), keys, rates = attempt, self._keys, self._formulas
        sizes = [maximum(abs(a), abs(b)) for a, b in zip(end, y, strict=True)]
        peaks, error = list(map(maximum, sizes, self._peaks)), ZERO
        at_start = dict(zip(keys, y, strict=True)) | {SHARE: place(0)}
        terms = scaled(_OF_TERMS * size, substitute(_uncancelled(rates[: len(self.x)]), at_start))
        for part in starmap(range, pairwise([0, self.extended, self._packed, self._entries])):
            least = _OF_LARGEST_PEAK * total([peaks[i] for i in part])
            for i in (i for i in part if not misses[i].equals(0)):
                allowance = _OF_OWN_PEAK * tolerance * peaks[i] + least
                if i < len(terms):
                    strict = where(sizes[i] < peaks[i], minimum(terms[i], allowance), allowance)
                    allowance = where(is_rough > 0, allowance, strict)
                error = maximum(error, abs(misses[i]) / (sizes[i] + allowance + _UNDERFLOW))
        error = maximum(error / tolerance, where(least_pivot < _LEAST_PIVOT, _HALVED, 0))
        is_at_pole = where(least_pivot < _PIVOT_AT_POLE, is_shortest * error, 0) > 1
        error = maximum(
            error, where(self._variation(problem, known, place, end) > _MOST_VARIATION, _HALVED, 0)
        )
        end = [where(is_at_pole, math.nan, x) for x in end]
        # A lane that has blown up already must not hold the others back.
        error = where(is_finite(total(y)), where(is_finite(total(end)), error, math.inf), 0)
        stores = Buffer("arrivals", self.width, per_path=True).store([self.loglik, *end, *peaks])
        return stores + Buffer("errors", 1, per_path=True).store([error])

    def _variation(
        self, problem: Problem, known: dict[str, Expr], place: Callable[[float], Expr], end: Vector
    ) -> Expr:
        """Bound how much any term varies in the step, if the states go straight to their `end`.

        The error's estimate sees the drift at a few points, and a pulse can lie between them.
        """
        model, along = self._model, symbol(_ALONG)
        in_time: list[Expr] = []
        if problem.varies_in_time:
            _, in_time = separate_forcing(model.formulas, problem.timed_names, model.states)
        sharp = [x for x in depending(model.drift, model.places) if x.op in _SHARP]
        ends = zip(
            model.states, *map(self.equations.clipped, (self.x, end[: len(self.x)])), strict=True
        )
        terms = substitute(
            in_time + sharp, known | {state: a + along * (b - a) for state, a, b in ends}
        )
        terms = substitute(terms, {SHARE: place(0) + along * (place(1) - place(0))})
        return variation(terms, _ALONG, ZERO, ONE)

    def _rates(self, y: Vector) -> Vector:
        """Return the derivatives of the mean, the covariance and its factors, at the symbols y."""
        model, x = self._model, y[: len(self.x)]
        seen = dict(zip(model.states, self.equations.clipped(x), strict=True))
        drift = [
            where(value > 0, rate, maximum(rate, 0)) if state in model.sinking else rate
            for state, value, rate in zip(
                model.states, x, substitute(model.drift, seen), strict=True
            )
        ] + [ZERO] * (self.extended - len(x))
        if not self.covariance:
            return drift
        slopes = [
            list(map(finite_or_zero, substitute(row, seen)))
            for row in jacobian(model.drift, model.states)
        ]
        slopes, (_, covariance, factors) = self._padded(slopes), self._split(y)
        moved = multiply(slopes, covariance)
        noise = self._padded(unpack(substitute(pack(model.covariance), seen)))
        spreading = pack(add(noise, add(moved, transpose(moved))))
        return drift + spreading + [x for factor in factors for x in times(slopes, factor)]
