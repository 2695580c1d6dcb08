"""The moments of a step, from the drift linearised at its start: f + A (y - x) + forcing.

The step is cut into 2^doublings equal parts. Each is the implicit midpoint rule, which is stable at
any rate and keeps a stationary variance; squaring joins them. So with no doublings the step is of
second order, with a few it suits stiff models, and with many it is exact for a linear one.

These formulas are in the model's own symbols, and in those below.
"""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import chain
from typing import NamedTuple

from psml_core.codegen.derivative import jacobian
from psml_core.codegen.expr import (
    ONE,
    ZERO,
    Expr,
    finite_or_zero,
    lift,
    maximum,
    minimum,
    sqrt,
    substitute,
    symbol,
    symbols,
    total,
    where,
)
from psml_core.codegen.matrix import (
    Matrix,
    Vector,
    add,
    diagonal,
    dot,
    fastest,
    identity,
    inverse,
    minus,
    multiply,
    plus,
    sandwich,
    scaled,
    subtract,
    times,
    transpose,
    unpack,
)
from psml_core.kernels.steps.floor import Floors
from psml_core.model.forcing import Forcing, separate_forcing
from psml_core.problem.grid import LENGTH
from psml_core.problem.problem import Problem

# A dense inverse of more states takes too long to compile; their step is explicit instead.
_MOST_IMPLICIT_STATES = 12
# Operations that the doublings may take, at about 3 n³ each.
_DOUBLING_OPERATIONS = 9000
MOST_DOUBLINGS = 14
_LEVELS = (0, 5, 10, MOST_DOUBLINGS)
_TINY = 1e-100
_LENGTH = symbol(LENGTH)


@dataclass(frozen=True)
class Rise:
    """The rise of a forcing term over the step, along the line that fits it best."""

    number: int


class SquareRoot(NamedTuple):
    """A state that moves as `scale` times a noncentral χ², and keeps `kept` of its mean from x."""

    scale: Expr
    kept: Expr


class Moments(NamedTuple):
    """See `Step`."""

    advance: Vector
    noiseless_advance: Vector
    covariance: Matrix
    sensitivity: Matrix
    stiffness: Vector
    square_roots: dict[int, SquareRoot]

    def flat(self) -> Vector:
        rows = [*self.covariance, *self.sensitivity, *self.square_roots.values()]
        return [*self.advance, *self.noiseless_advance, *self.stiffness, *chain.from_iterable(rows)]

    def rewritten(self, rewrite: Callable[[Vector], Vector]) -> "Moments":
        """Rewrite all formulas at once, so that what they share stays shared."""
        new = dict(zip(self.flat(), rewrite(self.flat()), strict=True)).__getitem__
        return Moments(
            list(map(new, self.advance)),
            list(map(new, self.noiseless_advance)),
            [list(map(new, row)) for row in self.covariance],
            [list(map(new, row)) for row in self.sensitivity],
            list(map(new, self.stiffness)),
            {i: SquareRoot(*map(new, root)) for i, root in self.square_roots.items()},
        )


def doubling_levels(problem: Problem) -> list[int]:
    """Return the choices for a model, from the cheapest; only the last, where that costs little."""
    if (model := problem.model).jumps or problem.has_many_states:
        return [0]
    size = len(model.states)
    most = _DOUBLING_OPERATIONS // (3 * size**3) * (size <= _MOST_IMPLICIT_STATES)
    levels = sorted({min(level, most) for level in _LEVELS})
    is_cheap = model.has_linear_drift and (model.has_additive_noise or size == 1)
    return levels[-1:] if is_cheap else levels


def stiffness_limit(doublings: int) -> float:
    """Return the largest rate times δ at which fast movements still die out within a step."""
    return max(4.0**doublings / 16, 2.0 ** (doublings + 1) if doublings else 1.5)


class Linearization:
    def __init__(self, problem: Problem, doublings: int) -> None:
        self._model = model = problem.model
        self._size, self._parts = len(model.states), 2**doublings
        formulas, self.terms = separate_forcing(model.formulas, problem.timed_names, model.states)
        self._x = [symbol(state) for state in model.states]
        self._drift, self._noise = formulas[: self._size], formulas[self._size :]

        rates = self._rates(self._x)
        self._factorize([scaled(lift(1 / self._parts), row) for row in rates], doublings)
        floors = Floors(
            model, self._drift, unpack(self._noise), lambda x: self._at(x, self._x), _LENGTH
        )
        drift, pushes = floors.drift, self._pushes(self._x)
        advance = scaled(_LENGTH, plus(self._averaged(drift), self._response_to_rise(pushes)))
        middle = plus(self._x, floors.advance(scaled(lift(0.5), advance)))
        # A rising rate meets a state that has moved.
        moved = _changes(self._pushes(middle), pushes, model.states)
        noiseless = plus(advance, self._averaged(scaled(_LENGTH / 6, moved)))
        halfway, covariance = self._covariances(middle)
        sensitivity, advance = subtract(self._powers[-1], identity(self._size)), noiseless
        if not model.has_linear_drift:
            advance = plus(advance, self._ito_correction(advance, halfway, covariance))
            sensitivity = add(sensitivity, self._drift_of_rates(rates, middle))
        sensitivity = floors.sensitivity(sensitivity, advance)
        self._advance, noiseless = floors.advance(advance), floors.advance(noiseless)
        roots = {
            i: self._square_root(i, middle)
            for i, state in enumerate(model.states)
            if state in model.square_root
        }
        covariance = self._with_square_roots(covariance, roots)
        self.moments = Moments(
            self._advance, noiseless, covariance, sensitivity, fastest(rates), roots
        )

    def _rates(self, x: Vector) -> Matrix:
        """Return A δ, the drift's Jacobian times the step's length."""
        slopes = [self._at(row, x) for row in jacobian(self._drift, self._model.states)]
        return [[_LENGTH * finite_or_zero(slope) for slope in row] for row in slopes]

    def _pushes(self, x: Vector) -> Vector:
        """Return how much the drift rises over the step, as its forcing terms do."""
        numbers = range(len(self.terms))
        slopes = jacobian(self._drift, [Forcing(number) for number in numbers])
        rises = [symbol(Rise(number)) for number in numbers]
        return [dot([finite_or_zero(slope) for slope in self._at(row, x)], rises) for row in slopes]

    def _drift_of_rates(self, rates: Matrix, middle: Vector) -> Matrix:
        """Return what A's change along the step adds to the slow movements' sensitivity."""
        pairs = zip(self._rates(middle), rates, strict=True)
        change = [_changes(later, first, self._model.states) for later, first in pairs]
        damping = transpose([self._averaged(unit) for unit in identity(self._size)])
        return multiply(damping, multiply(change, damping))

    def _at(self, formulas: Vector, x: Vector) -> Vector:
        states, nonnegative = self._model.states, self._model.nonnegative
        seen = {s: maximum(y, 0) if s in nonnegative else y for s, y in zip(states, x, strict=True)}
        return substitute(formulas, seen)

    def _factorize(self, rates: Matrix, doublings: int) -> None:
        """Form W = (I - Z/2)⁻¹ for one part, and the transition over 1, 2, 4, … parts."""
        unit, halves = identity(self._size), [scaled(lift(0.5), row) for row in rates]
        if self._size > _MOST_IMPLICIT_STATES:
            self._midpoint = add(unit, halves)
            self._powers = [add(unit, multiply(rates, self._midpoint))]
            return
        # The rule has a pole at fast growth, and a local rate of growth does not last.
        least = 0.5 if self._model.has_linear_drift else max(0.5, 1 - 2 / self._parts)
        self._midpoint = inverse(subtract(unit, halves), least)
        self._powers = [subtract([scaled(lift(2), row) for row in self._midpoint], unit)]
        for _ in range(doublings):
            self._powers.append(multiply(self._powers[-1], self._powers[-1]))

    def _linear(self, response: Callable[[Vector], Vector], vector: Vector) -> Vector:
        """With a linear drift the response's matrix is the same for all paths, so form that."""
        if not self._model.has_linear_drift:
            return response(vector)
        return times(transpose([response(unit) for unit in identity(self._size)]), vector)

    def _averaged(self, push: Vector) -> Vector:
        """Return what a constant push has done by the step's end, for a unit of time."""

        def response(vector: Vector) -> Vector:
            vector = times(self._midpoint, vector)
            for power in self._powers[:-1]:
                vector = plus(vector, times(power, vector))
            return scaled(lift(1 / self._parts), vector)

        return self._linear(response, push)

    def _response_to_rise(self, pushes: Vector) -> Vector:
        """Return the effect of a push that rises through zero at the step's middle."""

        def response(vector: Vector) -> Vector:
            level = times(self._midpoint, vector)
            ramp = scaled(lift(1 / 6), minus(level, times(self._midpoint, level)))
            for doubled, power in enumerate(self._powers[:-1]):
                offset = scaled(lift(2**doubled / 2), level)
                ramp = plus(times(power, minus(ramp, offset)), plus(ramp, offset))
                level = plus(level, times(power, level))
            return scaled(lift(self._parts**-2), ramp)

        return self._linear(response, pushes)

    def _covariances(self, middle: Vector) -> tuple[Matrix, Matrix]:
        """Return the covariance halfway and at the end, each divided by the step's length."""
        noise = unpack(self._at(self._noise, middle))
        if self.terms and not self._model.may_be_indefinite:  # Averages carry rounding errors.
            for i, row in enumerate(noise):
                row[i] = maximum(row[i], 0)
        whole = sandwich(self._midpoint, [scaled(lift(1 / self._parts), row) for row in noise])
        half = [scaled(lift(0.5), row) for row in whole]
        for power in self._powers[:-1]:
            half, whole = whole, add(whole, sandwich(power, whole))
        return half, whole

    def _ito_correction(self, advance: Vector, halfway: Matrix, whole: Matrix) -> Vector:
        """Return what the drift's curvature makes of the step's own noise."""
        states = self._model.states
        hessians = [
            [self._at(row, self._x) for row in jacobian(slopes, states)]
            for slopes in jacobian(self._drift, states)
        ]
        middle, end = (
            [finite_or_zero(_LENGTH / 2 * total(map(dot, hessian, spread))) for hessian in hessians]
            for spread in (halfway, whole)
        )
        moves = self._averaged(middle)
        if self._parts > 1:  # A fast state follows the push at the step's end, not its average.
            moves = plus(moves, self._response_to_rise(scaled(lift(2), minus(end, middle))))
        moves, excess = scaled(_LENGTH, moves), ONE
        # Beyond the step's own reach a Taylor series means little. One factor for all states
        # keeps what the model conserves.
        for i, move in enumerate(moves):
            excess = maximum(
                excess, abs(move) / (abs(advance[i]) + sqrt(abs(_LENGTH * whole[i][i])))
            )
        return [move / excess for move in moves]

    def _square_root(self, i: int, middle: Vector) -> SquareRoot:
        x, unit = self._x[i], identity(self._size)[i]
        middle = [maximum(y, _TINY) if j == i else y for j, y in enumerate(middle)]
        [variance] = self._at([unpack(self._noise)[i][i]], middle)
        scale = variance / middle[i] * (_LENGTH * self._averaged(unit)[i] / 4)
        kept = minimum(self._powers[-1][i][i] * maximum(x, 0), x + self._advance[i])
        return SquareRoot(maximum(scale, 0), maximum(kept, 0))

    def _with_square_roots(self, covariance: Matrix, roots: dict[int, SquareRoot]) -> Matrix:
        """Give those states their own law's variance, and keep their correlations."""
        factors = [ONE] * self._size
        for i, (scale, kept) in roots.items():
            variance = 2 * scale * (maximum(self._x[i] + self._advance[i], 0) + kept)
            usual = _LENGTH * covariance[i][i]
            factors[i] = where(usual > 0, sqrt(variance / usual), 0)
        return sandwich(diagonal(factors), covariance)


def _changes(later: Vector, first: Vector, states: list[str]) -> Vector:
    pairs = zip(later, first, strict=True)
    return [ZERO if symbols([b]).isdisjoint(states) else a - b for a, b in pairs]
