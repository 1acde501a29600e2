"""The sums of cross-products from which the covariances of domains' totals are made.

Each domain has columns of its own, which are zero in the rows of other domains. Such a matrix is
kept sparse, so that the work does not grow with the number of domains.
"""

from typing import Any, Protocol, TypeAlias, runtime_checkable

import numpy as np
from scipy import sparse

from fpcore._types import Floats, Integers
from fpcore.design.base import Members
from fpcore.runtime.machine import require_memory

Matrix: TypeAlias = "Floats | sparse.csr_array"

_ENTRIES_PER_CHUNK = 2**17  # This keeps a dense chunk of rows to 1 MB, which stays in the cache.
_SPARSE_BELOW = 0.05  # With a larger share of its entries filled, a dense product is quicker.
_COVARIANCE_COPIES = 6  # the covariance matrices that are alive at once
_DENSE_COPIES = 4  # the dense arrays with a column for each estimate that are alive at once


@runtime_checkable
class Covariance(Protocol):
    """A variance method that also gives the covariances of its totals."""

    def covariance(self, z: Floats, members: Members, is_mean: bool) -> Floats:
        """Return the covariance of the sums that `Variance.of_totals` describes.

        The matrix has a row for each domain and column of z, with the domain varying slowest.
        """


def require_room_for_covariance(size: int, dense_rows: int = 0) -> None:
    """Refuse the covariance of so many estimates, from so many dense rows, if it cannot fit."""
    require_memory(
        8.0 * size * (_COVARIANCE_COPIES * size + _DENSE_COPIES * dense_rows),
        f"The covariance of {size:,} estimates",
        "Leave out joint=True, or ask for fewer domains or values at a time.",
    )


def by_domain(
    values: Floats, rows: Integers, domains: Integers, row_count: int, domain_count: int
) -> Matrix:
    """Put each row of the values in the given row, and in its domain's own columns.

    The result has the shape (row_count, domain_count × columns). No pair of a row and a domain
    may be repeated. It may share its memory with the values.
    """
    column_count = values.shape[1]
    if domain_count == 1:
        if np.array_equal(rows, np.arange(row_count)):
            return values
        matrix = np.zeros((row_count, column_count))
        matrix[rows] = values
        return matrix
    order = np.argsort(rows, kind="stable")
    columns = domains[order, None] * column_count + np.arange(column_count)
    starts = np.append(0, np.cumsum(np.bincount(rows, minlength=row_count))) * column_count
    return sparse.csr_array(
        (values[order].ravel(), columns.ravel(), starts),
        shape=(row_count, domain_count * column_count),
    )


def cross_products(left: Matrix, weights: Floats, right: Matrix) -> Floats:
    """Return A' diag(weights) B for two matrices A and B with the same rows."""
    if _is_sparse(left):
        weighted: Any = sparse.diags_array(weights) @ left
        return _dense(weighted.T @ right)
    if _is_sparse(right):
        return cross_products(right, weights, left).T
    products = np.zeros((left.shape[1], right.shape[1]))
    column_count = max(*products.shape, 1)
    step = max(_ENTRIES_PER_CHUNK // column_count, column_count)
    for start in range(0, len(weights), step):
        chunk = slice(start, start + step)
        products += _dense(left[chunk]).T @ (weights[chunk, None] * _dense(right[chunk]))
    return products


def _is_sparse(matrix: Matrix) -> bool:
    """Return whether a matrix has so few entries that a sparse product is the quicker."""
    row_count, column_count = matrix.shape
    if isinstance(matrix, np.ndarray):
        return False
    return bool(matrix.nnz < _SPARSE_BELOW * row_count * column_count)


def _dense(matrix: Matrix) -> Floats:
    """Return a matrix as an ordinary array."""
    return matrix if isinstance(matrix, np.ndarray) else np.asarray(matrix.toarray())
