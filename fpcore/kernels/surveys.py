"""The sums by group from which design-based estimates are made.

Each takes one pass over the rows, and adds them in their given order.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from fpcore._types import Floats, Integers
from fpcore.kernels import _native
from fpcore.runtime.machine import thread_count

_THREADED_FROM = 10_000  # With fewer rows, it does not pay to ask how many threads there are.


class Crossing(NamedTuple):
    """The cells of a two-way classification that are not empty."""

    cells: Integers  # the cell of each item
    first: Integers  # each cell's level of the first factor
    second: Integers  # each cell's level of the second factor


class RatioTerms(NamedTuple):
    """The rows of a sample that lie in some domain, with their numerators and denominators."""

    rows: Integers | None  # each member's row, or None if member i is row i
    domains: Integers
    domain_count: int
    y: Floats  # (members, columns)
    x: Floats | None  # (members,), or None for ones

    def sums(self, weights: Sequence[Floats]) -> Floats:
        """Return Σ w y for each column of y and then Σ w x, under each set of the rows' weights.

        The result has the shape (sets of weights, domains, columns + 1). No set is copied.
        """
        threads = _threads(len(self.y)) if len(weights) > 1 else 1
        return _native.ratio_sums(list(weights), *self, threads)

    def linearized(self, weights: Floats, sums: Floats) -> Floats:
        """Return w (y − R x) / Σ w x for each member, where R is its domain's ratio.

        `sums` are those for these weights. A ratio to zero gives zeros.
        """
        return _native.linearize(weights, self.rows, self.domains, self.y, self.x, sums)


class ReplicateSummary(NamedTuple):
    """What the replicates do to each row. A change is a replicate's factor for it, less one."""

    averages: Floats  # the mean of its replicate weights
    squares: Floats  # the sum of its squared changes
    largest: Floats  # its largest absolute change
    omissions: Floats  # the number of replicates that leave it out
    patterns: Integers  # a hash of the signs of its marked changes

    @classmethod
    def of(cls, replicates: Sequence[Floats], full: Floats, marked: float) -> "ReplicateSummary":
        """Summarise the rows. A change is marked if it exceeds that share of the row's largest."""
        multipliers = np.random.default_rng(0).integers(2**62, size=len(replicates))
        threads = _threads(len(full))
        return cls(
            *_native.summarize_replicates(list(replicates), full, multipliers, marked, threads)
        )


def cross_classify(
    first: Integers, first_count: int, second: Integers, second_count: int
) -> Crossing:
    """Number the combinations of two factors that occur, in order of first appearance.

    Each factor's levels are numbered from 0, and are below its count.
    """
    return Crossing(*_native.cross_classify(first, first_count, second, second_count))


def group_sums(
    groups: Integers, values: Floats, group_count: int, weights: Floats | None = None
) -> Floats:
    """Sum values of shape (rows, columns) times any weights (rows,), giving (groups, columns)."""
    return _native.group_moments(groups, group_count, values, weights, None, 1)


def group_moments(
    groups: Integers,
    values: Floats,
    group_count: int,
    weights: Floats | None,
    power: int,
    centres: Floats | None = None,
) -> Floats:
    """Sum weight × (value − the group's centre)^power by group, for a power from 1 to 4.

    The values have the shape (rows, columns). The centres and the result have (groups, columns).
    """
    return _native.group_moments(groups, group_count, values, weights, centres, power)


def domain_products(
    rows: Integers,
    domains: Integers,
    domain_count: int,
    values: Floats,
    matrix: "Floats | sparse.csr_array",
) -> Floats:
    """Return Z' matrix, where Z holds each item's values in its row and its domain's own columns.

    The values have the shape (items, columns), and the result (domains × columns, matrix columns).
    """
    if isinstance(matrix, np.ndarray):
        return _native.dense_domain_products(rows, domains, domain_count, values, matrix)
    compressed = matrix.data, matrix.indices, matrix.indptr, matrix.shape[1]
    return _native.sparse_domain_products(rows, domains, domain_count, values, *compressed)


def tapered_neighbors(
    points: Floats, weights: Floats, group_sizes: Integers, size: int
) -> tuple[Integers, Integers, Floats]:
    """Return the weight w[k] that site i[k] gives its neighbour j[k], before any balancing.

    The sites are sorted by group. Two are neighbours if either is among the other's `size` nearest
    in their group. A neighbour's weight is its survey weight, tapered linearly by its rank in
    distance, and each site's weights sum to 1.
    """
    offsets = [0, *group_sizes.cumsum().tolist()]
    return _native.tapered_neighbors(points, weights, offsets, size, _threads(len(points)))


def solve_on_neighbors(i: Integers, j: Integers, sign: int, right_side: Floats) -> Floats:
    """Return a solution of (G + sign × A) x = right_side, by a Cholesky factor.

    A is the 0-1 matrix of the pairs (i, j), and G the diagonal matrix of its row sums. This suits
    up to a few thousand sites, in spatial order.
    """
    return _native.solve_on_neighbors(i, j, sign, right_side)


def local_moments(
    neighbors: tuple[Integers, Integers, Floats],
    factors: Floats,
    rows: Integers,
    domains: Integers,
    domain_count: int,
    z: Floats,
    power: int,
) -> Floats:
    """Return Σ_i factor_i Σ_j w_ij (z_j − Σ_k w_ik z_k)^power, with z = 0 outside each domain.

    `neighbors` holds i, j and w, with the entries of each site i together. z has a row for each of
    the sites `rows`, and the result has the shape (domains, columns). The power is 2 or 3.
    """
    return _native.local_moments(*neighbors, factors, rows, domains, domain_count, z, power)


def _threads(row_count: int) -> int:
    """Return the most threads that work on so many rows may use."""
    return thread_count() if row_count >= _THREADED_FROM else 1
