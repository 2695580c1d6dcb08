"""Matrices of formulas, as lists of rows. Everything unrolls, and zeros drop out.

A large one is mostly zeros, so each function passes over those without making a formula.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from itertools import chain, compress, count, repeat, zip_longest
from operator import is_not

from psml_core.codegen.expr import ONE, ZERO, Expr, maximum, sqrt, total, where

Vector = list[Expr]
Matrix = list[Vector]

# A pivot this small beside its diagonal entry is rounding error: a direction with no noise.
_PIVOT_TOLERANCE = 1e-10
# One this far below zero is not: the matrix is no covariance.
_INDEFINITE = 1e-6
# Below this a pivot's reciprocal overflows.
_SMALLEST_PIVOT = 1e-300


def nonzero(vector: Iterable[Expr]) -> list[int]:
    return list(compress(count(), map(is_not, vector, repeat(ZERO))))


def entries(matrix: Matrix) -> list[tuple[int, int, Expr]]:
    """Return the row, the column and the formula of each entry that is not zero."""
    return [(i, j, row[j]) for i, row in enumerate(matrix) for j in nonzero(row)]


def mapped(matrix: Matrix, rewrite: Callable[[Vector], Iterable[Expr]]) -> Matrix:
    """Rewrite all entries that are not zero at once, so that what they share stays shared."""
    found, old = [[ZERO] * len(row) for row in matrix], entries(matrix)
    for (i, j, _), new in zip(old, rewrite([x for _, _, x in old]), strict=True):
        found[i][j] = new
    return found


def dot(a: Sequence[Expr], b: Sequence[Expr]) -> Expr:
    assert len(a) == len(b)
    return _dot_at(nonzero(a), a, b)


def _dot_at(places: list[int], a: Sequence[Expr], b: Sequence[Expr]) -> Expr:
    return total([a[i] * b[i] for i in places if a[i] is not ZERO and b[i] is not ZERO])


def plus(a: Sequence[Expr], b: Sequence[Expr]) -> Vector:
    assert len(a) == len(b)
    found = list(a)
    for i in nonzero(b):
        found[i] += b[i]
    return found


def minus(a: Sequence[Expr], b: Sequence[Expr]) -> Vector:
    assert len(a) == len(b)
    found = list(a)
    for i in nonzero(b):
        found[i] -= b[i]
    return found


def scaled(factor: Expr, vector: Sequence[Expr]) -> Vector:
    found = list(vector)
    for i in nonzero(vector):
        found[i] = factor * found[i]
    return found


def product(factors: Iterable[Expr]) -> Expr:
    return math.prod(factors, start=ONE)


def diagonal(values: Sequence[Expr]) -> Matrix:
    return [[ZERO] * i + [x] + [ZERO] * (len(values) - i - 1) for i, x in enumerate(values)]


def identity(size: int) -> Matrix:
    return diagonal([ONE] * size)


def transpose(matrix: Matrix) -> Matrix:
    return [list(column) for column in zip(*matrix, strict=True)]


def times(matrix: Matrix, vector: Sequence[Expr]) -> Vector:
    places = nonzero(vector)
    if 8 * len(places) > len(vector):
        return [dot(row, vector) for row in matrix]
    return [_dot_at(places, row, vector) for row in matrix]


def add(a: Matrix, b: Matrix) -> Matrix:
    return [plus(x, y) for x, y in zip(a, b, strict=True)]


def subtract(a: Matrix, b: Matrix) -> Matrix:
    return [minus(x, y) for x, y in zip(a, b, strict=True)]


def gram(matrix: Matrix) -> Matrix:
    """A Aᵀ."""
    return _symmetric(multiply(matrix, transpose(matrix), is_lower=True))


def multiply(a: Matrix, b: Matrix, is_lower: bool = False) -> Matrix:
    """With `is_lower`, the entries above the diagonal are left at zero."""
    places, width = list(map(nonzero, b)), len(b[0]) if b else len(a) * is_lower
    found = [[ZERO] * width for _ in a]
    for i, k, x in entries(a):
        for j in places[k]:
            if j <= i or not is_lower:
                found[i][j] += x * b[k][j]
    return found


def _symmetric(lower: Matrix) -> Matrix:
    return unpack(pack(lower))


def sandwich(outer: Matrix, inner: Matrix) -> Matrix:
    """A S Aᵀ for symmetric S."""
    return _symmetric(multiply(multiply(outer, inner), transpose(outer), is_lower=True))


def inverse(matrix: Matrix, least_pivot: float) -> Matrix:
    """Invert by Gauss-Jordan elimination in this order, raising small pivots to the least."""
    size = len(matrix)
    rows = [row + unit for row, unit in zip(matrix, identity(size), strict=True)]
    for j in range(size):
        rows[j] = scaled(1 / maximum(rows[j][j], least_pivot), rows[j])
        for i in range(size):
            if i != j:
                rows[i] = minus(rows[i], scaled(rows[i][j], rows[j]))
    return [row[size:] for row in rows]


def pack(matrix: Matrix) -> Vector:
    """The lower triangle of a symmetric matrix, row by row."""
    return list(chain.from_iterable(row[: i + 1] for i, row in enumerate(matrix)))


def packed_size(size: int) -> int:
    return size * (size + 1) // 2


def unpack(values: Vector) -> Matrix:
    rows = [values[packed_size(i) : packed_size(i + 1)] for i in range(math.isqrt(2 * len(values)))]
    return [
        row + list(column[len(row) :]) for row, column in zip(rows, zip_longest(*rows), strict=True)
    ]


@dataclass(frozen=True)
class Triangle:
    """A lower triangular matrix. `reciprocals` holds 1 / diagonal, and 0 where that is 0."""

    rows: Matrix
    reciprocals: Vector

    @classmethod
    def of(cls, rows: Matrix) -> "Triangle":
        return cls(rows, [where(row[i] > 0, 1 / row[i], 0) for i, row in enumerate(rows)])

    @property
    def diagonal(self) -> Vector:
        return [row[i] for i, row in enumerate(self.rows)]

    def solve(self, vector: Sequence[Expr]) -> Vector:
        """L⁻¹ v. A shorter v uses the leading block of L."""
        solution: Vector = []
        for i, entry in enumerate(vector):
            solution.append((entry - dot(self.rows[i][:i], solution)) * self.reciprocals[i])
        return solution

    def solve_transposed(self, vector: Sequence[Expr]) -> Vector:
        """L⁻ᵀ v."""
        solution: Vector = []
        for i in reversed(range(len(vector))):
            below = [row[i] for row in self.rows[i + 1 :]]
            solution.insert(0, (vector[i] - dot(below, solution)) * self.reciprocals[i])
        return solution


def cholesky(
    matrix: Matrix, *, definite: bool = False, checked: bool = False, silent: Iterable[int] = ()
) -> Triangle:
    """L with L Lᵀ = matrix, which may be singular unless `definite`.

    A zero pivot gives a zero column; `silent` lists pivots known to be zero. With `checked`, a
    matrix that is not positive semidefinite gives NaN. It goes by way of U D Uᵀ, in which no square
    root waits for another.
    """
    size, known_zero = len(matrix), set(silent)
    rows = [[ZERO] * size for _ in range(size)]
    reciprocals, rest = [ZERO] * size, [list(row) for row in matrix]
    for j in range(size):
        if j in known_zero:
            continue
        entry, pivot = matrix[j][j], rest[j][j]
        if not definite and pivot is not entry:
            negligible = where(pivot < -_INDEFINITE * abs(entry), math.nan, 0) if checked else ZERO
            pivot = where(pivot < _PIVOT_TOLERANCE * entry, negligible, pivot)
        reciprocal = 1 / pivot if definite else where(pivot > _SMALLEST_PIVOT, 1 / pivot, 0)
        root = rows[j][j] = sqrt(pivot)
        reciprocals[j] = root * reciprocal
        below = [i for i in range(j + 1, size) if rest[i][j] is not ZERO]
        for number, i in enumerate(below):
            factor = rest[i][j] * reciprocal
            rows[i][j] = factor * root
            for k in below[: number + 1]:
                rest[i][k] = rest[i][k] - factor * rest[k][j]
    return Triangle(rows, reciprocals)


def fastest(rates: Matrix) -> Vector:
    """For each row, roughly the fastest rate it takes part in, whatever the rows' units."""
    return [
        total(sqrt(abs(row[j] * rates[j][i])) for j in nonzero(row)) for i, row in enumerate(rates)
    ]
