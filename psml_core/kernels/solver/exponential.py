"""The exact step of a linear model, by scaling and squaring (Moler & Van Loan 2003).

For dX = (A X + b) dt + g dW, a step of length h has the mean Φ x + c and the covariance Q, where

    Φ = exp(Ah),   c = ∫ exp(As) b ds,   Q = ∫ exp(As) G exp(As)ᵀ ds,   for s from 0 to h.

Taylor's series gives them for h / 2ⁿ, and n doublings give them for h. A diagonal entry of Φ is
carried both as itself and as its distance from 1, so that a slow rate keeps its digits beside one
that is any number of times faster.
"""

from itertools import chain, islice
from typing import NamedTuple

import numpy as np

from psml_core.arrays import Flags
from psml_core.codegen.expr import ZERO, Expr, lift, sqrt, total, where
from psml_core.codegen.matrix import (
    Matrix,
    Vector,
    add,
    identity,
    multiply,
    pack,
    plus,
    sandwich,
    scaled,
    times,
    transpose,
    unpack,
)
from psml_core.codegen.routine import Routine

# Taylor's series has so many terms, and starts from a step that makes ‖Ah‖ at most this. Together
# they leave an error of about 10⁻¹⁴.
_TERMS, LARGEST_NORM = 7, 1 / 32


class Transition(NamedTuple):
    """Φ, c and Q. Q is empty for an ODE."""

    matrix: Matrix
    offset: Vector
    noise: Matrix

    def flat(self) -> Vector:
        return [*chain.from_iterable(self.matrix), *self.offset, *pack(self.noise)]

    @classmethod
    def read(cls, values: Vector, reaches: Flags) -> "Transition":
        """The inverse of `flat`. Entries of Φ are zero where one state never `reaches` another."""
        size, entries = len(reaches), iter(values)
        matrix = [
            [x if on else ZERO for on, x in zip(row, entries, strict=False)] for row in reaches
        ]
        return cls(matrix, list(islice(entries, size)), unpack(list(entries)))


def reachable(rates: Matrix) -> Flags:
    """Return which entries of exp(A) can differ from zero."""
    links = np.array([[not x.equals(0) for x in row] for row in rates]) | np.eye(
        len(rates), dtype=bool
    )
    return np.asarray(np.linalg.matrix_power(links, len(rates)))


def norm_of(rates: Matrix) -> Expr:
    """Return ‖A⁴‖^¼, which the states' units inflate far less than ‖A‖ (Al-Mohy & Higham 2009)."""
    square = multiply(rates, rates)
    return sqrt(sqrt(total(abs(x) for row in multiply(square, square) for x in row)))


def doubled(routine: Routine, rates: Matrix, push: Vector, noise: Matrix) -> Transition:
    """Return the transition after a doubling in each step of `routine`.

    `rates`, `push` and `noise` are A, b and G, each times the length before any doubling.
    """
    size, reaches = len(rates), reachable(rates)
    integral, spread = identity(size), noise
    for n in range(_TERMS, 1, -1):
        part = [scaled(lift(1 / n), row) for row in rates]
        integral = add(identity(size), multiply(part, integral))
        if noise:
            moved = multiply(part, spread)
            spread = unpack(pack(add(noise, add(moved, transpose(moved)))))
    change = multiply(rates, integral)
    first = Transition(add(identity(size), change), times(integral, push), spread)
    carried = routine.carry(first.flat())
    now = Transition.read(carried, reaches)
    excess = routine.carry(r[i] for i, r in enumerate(change))
    square = multiply(now.matrix, now.matrix)
    for i, row in enumerate(now.matrix):
        through_others = total(x * now.matrix[j][i] for j, x in enumerate(row) if j != i)
        grown = excess[i] * (2 + excess[i]) + through_others
        is_near_one = abs(grown) < 0.5
        routine.update([excess[i]], [where(is_near_one, grown, square[i][i] - 1)])
        square[i][i] = where(is_near_one, 1 + grown, square[i][i])
    spread = noise and add(now.noise, sandwich(now.matrix, now.noise))
    routine.update(
        carried, Transition(square, plus(now.offset, times(now.matrix, now.offset)), spread).flat()
    )
    return now
