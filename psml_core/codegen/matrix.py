"""Small matrices of formulas, as lists of rows. Everything unrolls, and zeros drop out."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from psml_core.codegen.expr import ONE, ZERO, Expr, maximum, sqrt, total, where

Vector = list[Expr]
Matrix = list[Vector]

# A pivot this small beside its diagonal entry is rounding error: a direction with no noise.
_PIVOT_TOLERANCE = 1e-10
# One this far below zero is not: the matrix is no covariance.
_INDEFINITE = 1e-6
# Below this a pivot's reciprocal overflows.
_SMALLEST_PIVOT = 1e-300


def dot(a: Sequence[Expr], b: Sequence[Expr]) -> Expr:
    return total(x * y for x, y in zip(a, b, strict=True))


def plus(a: Sequence[Expr], b: Sequence[Expr]) -> Vector:
    return [x + y for x, y in zip(a, b, strict=True)]


def minus(a: Sequence[Expr], b: Sequence[Expr]) -> Vector:
    return [x - y for x, y in zip(a, b, strict=True)]


def scaled(factor: Expr, vector: Sequence[Expr]) -> Vector:
    return [factor * x for x in vector]


def product(factors: Iterable[Expr]) -> Expr:
    return math.prod(factors, start=ONE)


def diagonal(entries: Sequence[Expr]) -> Matrix:
    return [[x if i == j else ZERO for j in range(len(entries))] for i, x in enumerate(entries)]


def identity(size: int) -> Matrix:
    return diagonal([ONE] * size)


def transpose(matrix: Matrix) -> Matrix:
    return [list(column) for column in zip(*matrix, strict=True)]


def times(matrix: Matrix, vector: Sequence[Expr]) -> Vector:
    return [dot(row, vector) for row in matrix]


def add(a: Matrix, b: Matrix) -> Matrix:
    return [plus(x, y) for x, y in zip(a, b, strict=True)]


def subtract(a: Matrix, b: Matrix) -> Matrix:
    return [minus(x, y) for x, y in zip(a, b, strict=True)]


def gram(matrix: Matrix) -> Matrix:
    """A Aᵀ."""
    return unpack([dot(a, b) for i, a in enumerate(matrix) for b in matrix[: i + 1]])


def multiply(a: Matrix, b: Matrix) -> Matrix:
    columns = transpose(b)
    return [times(columns, row) for row in a]


def sandwich(outer: Matrix, inner: Matrix) -> Matrix:
    """A S Aᵀ for symmetric S."""
    halves = [times(inner, row) for row in outer]
    return unpack([dot(a, b) for i, a in enumerate(halves) for b in outer[: i + 1]])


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
    return [entry for i, row in enumerate(matrix) for entry in row[: i + 1]]


def packed_size(size: int) -> int:
    return size * (size + 1) // 2


def unpack(entries: Sequence[Expr]) -> Matrix:
    size = math.isqrt(2 * len(entries))
    return [[entries[packed_size(max(i, j)) + min(i, j)] for j in range(size)] for i in range(size)]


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
        for i in range(j + 1, size):
            factor = rest[i][j] * reciprocal
            rows[i][j] = factor * root
            for k in range(j + 1, i + 1):
                rest[i][k] = rest[i][k] - factor * rest[k][j]
    return Triangle(rows, reciprocals)


def fastest(rates: Matrix) -> Vector:
    """For each row, roughly the fastest rate it takes part in, whatever the rows' units."""
    return [
        total(sqrt(abs(x * rates[j][i])) for j, x in enumerate(row)) for i, row in enumerate(rates)
    ]
