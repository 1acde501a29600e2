"""Sparse matrices of tapered covariances."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from fpcore._types import Floats
from fpcore.covariance import Covariance
from fpcore.errors import InputError
from fpcore.kernels import _native
from fpcore.kernels.inputs import as_points
from fpcore.kernels.kernel import Kernel, Space, Taper, require_nugget
from fpcore.runtime.machine import memory_limit, thread_count

if TYPE_CHECKING:
    from scipy.sparse import csr_array


def tapered_covariance(
    covariance: Covariance, a: ArrayLike, radius: float, *, order: int = 1, globe: bool = False
) -> csr_array[np.float64]:
    """The covariance matrix of the units of `a`, nugget included, times a Wendland taper.

    With r = distance / radius, the taper of order 0 is (1 − r)², of order 1 (1 − r)⁴(1 + 4r), and
    of order 2 (1 − r)⁶(1 + 6r + 35r²/3). Only pairs closer than the radius are stored.
    """
    points = as_points("a", a, globe)
    kernel = Kernel(covariance, Space.around(points, globe), taper=Taper(radius, order))
    require_nugget(covariance)
    return tapered_matrix(kernel, _native.Tree(kernel.place(points), thread_count()))


def tapered_matrix(
    kernel: Kernel, columns: _native.Tree, rows: Floats | None = None
) -> csr_array[np.float64]:
    """Covariances with other units at `rows`, or without them among the tree's own units."""
    from scipy.sparse import csr_array

    threads, most = thread_count(), min(2**31 - 1, memory_limit() // 16)
    row_tree = columns if rows is None else _native.Tree(rows, threads)
    nugget = kernel.nugget if rows is None else 0.0
    result = _native.tapered(
        kernel.native, kernel.partial_sill, nugget, row_tree, columns, most, threads
    )
    if isinstance(result, int):
        raise InputError(
            f"{result:,} pairs lie within the taper's radius, and at most {most:,} fit. "
            "Choose a smaller radius."
        )
    values, indices, offsets = result
    shape = len(row_tree), len(columns)
    matrix = csr_array((values, indices, offsets.astype(np.int32)), shape=shape, dtype=np.float64)
    matrix.has_canonical_format = True
    return matrix


def search_tree(points: Floats) -> _native.Tree:
    """Return the k-d tree over placed points that `tapered_matrix` takes."""
    return _native.Tree(points, thread_count())
