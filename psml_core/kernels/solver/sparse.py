"""LU factors of a sparse matrix I - c J, with a matrix in each lane (Davis 2006, chapter 6).

The order of the rows is fixed beforehand, by minimum degree, so that all lanes share one pattern.
There is no pivoting: a short step makes the matrix nearly I, and a small pivot shortens the step.
"""

from typing import NamedTuple

import numpy as np

from psml_core.arrays import Floats, Integers
from psml_core.codegen.call import compiled, row_address, subtract_product
from psml_core.codegen.routine import LANES


class Pattern(NamedTuple):
    """The factors' entries, in the `order` of elimination. Row k has `firsts[k]:firsts[k + 1]`."""

    order: Integers
    firsts: Integers
    diagonals: Integers
    # For each entry: its column in the matrix's own order, and that column's place in `order`.
    columns: Integers
    ranks: Integers
    # The entry of each of J's values.
    places: Integers

    @classmethod
    def of(cls, size: int, rows: Integers, columns: Integers) -> "Pattern":
        rank = _minimum_degree(size, rows, columns)
        order, filled = np.argsort(rank), np.eye(size, dtype=bool)
        filled[rank[rows], rank[columns]] = True
        for k in range(size * bool(len(rows))):
            filled[k + 1 + np.flatnonzero(filled[k + 1 :, k]), k + 1 :] |= filled[k, k + 1 :]
        flat = np.flatnonzero(filled)
        firsts, diagonals, places = (
            np.searchsorted(flat, wanted)
            for wanted in (
                size * np.arange(size + 1),
                (size + 1) * np.arange(size),
                size * rank[rows] + rank[columns],
            )
        )
        return cls(order, firsts, diagonals, order[flat % size], flat % size, places)

    @property
    def work(self) -> int:
        """The products in one factorisation."""
        rows = np.repeat(np.arange(len(self.order)), np.diff(self.firsts))
        return int((self.firsts[1:] - self.diagonals)[self.ranks[self.ranks < rows]].sum())


def _minimum_degree(size: int, rows: Integers, columns: Integers) -> Integers:
    """Return each row's place in the order, which SuperLU finds for a matrix of this shape."""
    if not len(rows):
        return np.arange(size)
    from scipy.sparse import csc_array, eye_array
    from scipy.sparse.linalg import splu

    matrix = csc_array((np.ones(len(rows)), (rows, columns)), (size, size))
    dominant = csc_array(matrix + 2 * size * eye_array(size))
    return np.asarray(
        splu(dominant, "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True}).perm_c, int
    )


@compiled
def factorise(
    pattern: Pattern, slopes: Floats, factor: float, values: Floats, work: Floats, least: Floats
) -> None:
    """Fill `values` with the factors of I - factor J, and `least` with each lane's least pivot.

    A slope that is not finite counts as zero. The diagonal holds the pivots' reciprocals.
    `work` has a row for each of the matrix's.
    """
    for entry in range(len(pattern.columns)):
        for lane in range(LANES):
            values[entry, lane] = 0.0
    for number, entry in enumerate(pattern.places):
        for lane in range(LANES):
            slope = slopes[number, lane]
            values[entry, lane] = -factor * slope if abs(slope) < np.inf else 0.0
    for k, row in enumerate(pattern.order):
        for entry in range(pattern.firsts[k], pattern.firsts[k + 1]):
            for lane in range(LANES):
                work[pattern.columns[entry], lane] = values[entry, lane]
        for lane in range(LANES):
            work[row, lane] += 1.0
        for entry in range(pattern.firsts[k], pattern.diagonals[k]):
            above, column = pattern.ranks[entry], pattern.columns[entry]
            for lane in range(LANES):
                values[entry, lane] = work[column, lane] * values[pattern.diagonals[above], lane]
            multiple = row_address(values, entry)
            for other in range(pattern.diagonals[above] + 1, pattern.firsts[above + 1]):
                target = row_address(work, pattern.columns[other])
                subtract_product(target, multiple, row_address(values, other))
        for entry in range(pattern.diagonals[k], pattern.firsts[k + 1]):
            for lane in range(LANES):
                values[entry, lane] = work[pattern.columns[entry], lane]
        for lane in range(LANES):
            least[lane] = min(least[lane], work[row, lane])
            values[pattern.diagonals[k], lane] = 1 / work[row, lane]


@compiled
def solve_in_place(pattern: Pattern, values: Floats, x: Floats) -> None:
    for k, row in enumerate(pattern.order):
        for entry in range(pattern.firsts[k], pattern.diagonals[k]):
            known = row_address(x, pattern.columns[entry])
            subtract_product(row_address(x, row), row_address(values, entry), known)
    for k in range(len(pattern.order) - 1, -1, -1):
        row = pattern.order[k]
        for entry in range(pattern.diagonals[k] + 1, pattern.firsts[k + 1]):
            known = row_address(x, pattern.columns[entry])
            subtract_product(row_address(x, row), row_address(values, entry), known)
        for lane in range(LANES):
            x[row, lane] *= values[pattern.diagonals[k], lane]
