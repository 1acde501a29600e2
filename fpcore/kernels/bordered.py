"""The Cholesky factor of a sparse matrix with a dense border, compiled by Numba.

The matrix is the precision of a vector whose first coordinates, the head, are sparsely linked to
each other, as the effects of neighbouring areas are. The last few, the tail, may be linked to all.
The head is factored column by column from the left (Davis 2006, chapter 4), and the tail is dense.

Numba is slow to load, so import this module only where it is first needed.
"""

from math import inf, log, sqrt
from typing import NamedTuple

import numpy as np

from fpcore._types import Floats, Integers
from fpcore.kernels.jit import numeric

# A pivot below this share of its diagonal entry is rounding error, and the matrix is singular.
_SINGULAR = 1e-13


class Pattern(NamedTuple):
    """Where a flat array holds the lower triangle of a symmetric matrix, or its Cholesky factor.

    The array starts with the head's own columns, each from its diagonal down, with room for the
    entries that factoring fills in. The `border` follows. The arrays are unsigned, which spares
    Numba its checks for negative indices.
    """

    size: int
    starts: Integers  # (head + 1,): where each of the head's columns begins
    rows: Integers  # the row of each entry of those columns, ascending within a column
    row_starts: Integers  # (head + 1,): where each of the head's rows begins in the next two
    row_columns: Integers  # the columns in which that row has an entry left of the diagonal
    row_positions: Integers  # where the flat array holds each of those entries


@numeric
def border(pattern: Pattern, values: Floats) -> Floats:
    """Return a view, of shape (size, tail), of the columns of the tail.

    Its first rows link the head to the tail. Its last rows hold the tail's own lower triangle.
    """
    tail = pattern.size - (len(pattern.starts) - 1)
    return values[len(pattern.rows) :].reshape(pattern.size, tail)


@numeric
def inner(a: Floats, i: int, b: Floats, j: int, count: int) -> float:
    """Return the inner product of a[i : i + count] and b[j : j + count]."""
    # Unsigned positions spare Numba its check for negative indices, so the loop is vectorised.
    a_start = np.uint64(i)
    b_start = np.uint64(j)
    total = 0.0
    for k in range(np.uint64(count)):
        total += a[a_start + k] * b[b_start + k]
    return total


@numeric
def factor(pattern: Pattern, lower: Floats, white: Floats) -> float:
    """Replace a matrix by its Cholesky factor L, and a vector r by L⁻¹r, and return log |L|.

    It returns ∞ if the matrix is singular.
    """
    logdet = _factor_head(pattern, lower, white)
    if logdet == inf:
        return inf
    return logdet + _factor_tail(pattern, lower, white)


@numeric
def _factor_head(pattern: Pattern, lower: Floats, white: Floats) -> float:
    """Compute the head's columns of L and its part of L⁻¹r, and return its part of log |L|."""
    starts = pattern.starts
    rows = pattern.rows
    links = border(pattern, lower)
    head = len(starts) - 1
    tail = links.shape[1]
    one = np.uint64(1)
    column = np.empty(head)  # the column in hand, spread out by row
    link = np.empty(tail)  # its part in the tail's rows
    logdet = 0.0
    for j in range(head):
        for position in range(starts[j], starts[j + 1]):
            column[rows[position]] = lower[position]
        for i in range(tail):
            link[i] = links[j, i]
        solved = white[j]

        # Each earlier column with an entry in row j takes a multiple of itself from column j.
        for entry in range(pattern.row_starts[j], pattern.row_starts[j + 1]):
            earlier = pattern.row_columns[entry]
            first = pattern.row_positions[entry]
            multiple = lower[first]
            for position in range(first, starts[earlier + one]):
                column[rows[position]] -= multiple * lower[position]
            for i in range(tail):
                link[i] -= multiple * links[earlier, i]
            solved -= multiple * white[earlier]

        if not _SINGULAR * lower[starts[j]] < column[j] < inf:
            return inf
        inverse = 1 / sqrt(column[j])
        for position in range(starts[j], starts[j + 1]):
            lower[position] = inverse * column[rows[position]]
        for i in range(tail):
            links[j, i] = inverse * link[i]
        white[j] = inverse * solved
        logdet -= log(inverse)
    return logdet


@numeric
def explained_by_head(pattern: Pattern, lower: Floats, white: Floats) -> tuple[Floats, Floats]:
    """Return what eliminating the head takes from the tail's matrix and from its part of r."""
    head = len(pattern.starts) - 1
    links = border(pattern, lower)[:head]
    tail = links.shape[1]
    if not links.size:
        return np.zeros((tail, tail)), np.zeros(tail)
    return np.dot(links.T, links), np.dot(white[:head], links)


@numeric
def _factor_tail(pattern: Pattern, lower: Floats, white: Floats) -> float:
    """Complete L and L⁻¹r once the head is factored, and return the tail's part of log |L|."""
    explained, explained_side = explained_by_head(pattern, lower, white)
    tail = len(explained)
    head = pattern.size - tail
    corner = len(lower) - tail * tail
    logdet = 0.0
    for i in range(tail):
        row = corner + i * tail
        for j in range(i):
            overlap = explained[i, j] + inner(lower, row, lower, corner + j * tail, j)
            lower[row + j] = (lower[row + j] - overlap) / lower[corner + j * tail + j]
        pivot = lower[row + i] - explained[i, i] - inner(lower, row, lower, row, i)
        if not _SINGULAR * lower[row + i] < pivot < inf:
            return inf
        diagonal = sqrt(pivot)
        lower[row + i] = diagonal
        solved = explained_side[i] + inner(lower, row, white, head, i)
        white[head + i] = (white[head + i] - solved) / diagonal
        logdet += log(diagonal)
    return logdet


@numeric
def multiply_upper(pattern: Pattern, lower: Floats, x: Floats, out: Floats) -> None:
    """Set `out` to L'x."""
    head = len(pattern.starts) - 1
    tail = pattern.size - head
    for j in range(head):
        total = inner(lower, len(pattern.rows) + j * tail, x, head, tail)
        for position in range(pattern.starts[j], pattern.starts[j + 1]):
            total += lower[position] * x[pattern.rows[position]]
        out[j] = total
    corner = border(pattern, lower)[head:]
    for i in range(tail):
        out[head + i] = 0
        for j in range(i + 1):
            out[head + j] += corner[i, j] * x[head + i]


@numeric
def solve_upper(pattern: Pattern, lower: Floats, x: Floats) -> None:
    """Replace x by the solution z of L'z = x."""
    head = len(pattern.starts) - 1
    corner = border(pattern, lower)[head:]
    for i in range(len(corner) - 1, -1, -1):
        value = x[head + i] / corner[i, i]
        x[head + i] = value
        for j in range(i):
            x[head + j] -= corner[i, j] * value
    solve_upper_head(pattern, lower, x)


@numeric
def solve_upper_head(pattern: Pattern, lower: Floats, x: Floats) -> None:
    """Replace the head of x by that of the solution z of L'z = x, given z's tail in x's."""
    starts = pattern.starts
    head = len(starts) - 1
    tail = pattern.size - head
    for j in range(head - 1, -1, -1):
        known = inner(lower, len(pattern.rows) + j * tail, x, head, tail)
        for position in range(starts[j] + np.uint64(1), starts[j + 1]):
            known += lower[position] * x[pattern.rows[position]]
        x[j] = (x[j] - known) / lower[starts[j]]
