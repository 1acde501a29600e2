"""Sparse matrices of tapered covariances (Kaufman, Schervish and Nychka 2008)."""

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
    """Return the covariance matrix of some units times a Wendland taper, as a sparse matrix.

    With r = distance / radius, the taper of order 0 is (1 − r)², that of order 1 is (1 − r)⁴(1 +
    4r), and that of order 2 is (1 − r)⁶(1 + 6r + 35r²/3). All are zero from r = 1 on.

    Parameters
    ----------
    covariance : Covariance
        A covariance whose parameters are all given, including the nugget.
    a : array_like of shape (n, dims)
        The units' locations, with one to three coordinates.
    radius : float
        The distance at which the taper reaches zero. Only closer pairs are stored.
    order : {0, 1, 2}, default 1
        The taper is 2 × `order` times differentiable at distance zero.
    globe : bool, default False
        Whether the points are longitudes and latitudes in degrees, with distances in km.

    Returns
    -------
    scipy.sparse.csr_array of shape (n, n)
        The tapered covariances, with the nugget on the diagonal.

    Examples
    --------
    >>> import fpcore as fp
    >>> covariance = fp.Exponential(partial_sill=2, range=1, nugget=0.5)
    >>> fp.kernels.tapered_covariance(covariance, [0, 1, 5], radius=2).toarray().round(3)
    array([[2.5  , 0.138, 0.   ],
           [0.138, 2.5  , 0.   ],
           [0.   , 0.   , 2.5  ]])
    """
    points = as_points("a", a, globe)
    kernel = Kernel(covariance, Space.around(points, globe), taper=Taper(radius, order))
    require_nugget(covariance)
    return tapered_matrix(kernel, search_tree(kernel.place(points)))


def tapered_matrix(
    kernel: Kernel, columns: _native.Tree, rows: Floats | None = None
) -> csr_array[np.float64]:
    """Return the tapered covariances (rows, columns) between other units and a tree's units.

    `rows` holds the other units' placed points. Without it, return the covariance matrix of the
    tree's own units, with the nugget on its diagonal.
    """
    from scipy.sparse import csr_array

    threads = thread_count()
    # Entries are numbered by 32-bit integers, and each is allowed 16 bytes.
    most_entries = min(2**31 - 1, memory_limit() // 16)
    row_tree = columns if rows is None else _native.Tree(rows, threads)
    nugget = kernel.nugget if rows is None else 0.0
    result = _native.tapered(
        kernel.native, kernel.partial_sill, nugget, row_tree, columns, most_entries, threads
    )
    if isinstance(result, int):
        raise InputError(
            f"{result:,} pairs lie within the taper's radius, and at most {most_entries:,} fit. "
            "Choose a smaller radius."
        )
    values, indices, offsets = result
    shape = (len(row_tree), len(columns))
    matrix = csr_array((values, indices, offsets.astype(np.int32)), shape=shape, dtype=np.float64)
    # The columns already ascend within each row, so SciPy need not sort them.
    matrix.has_canonical_format = True
    return matrix


def search_tree(points: Floats) -> _native.Tree:
    """Return the k-d tree over placed points that `tapered_matrix` takes."""
    return _native.Tree(points, thread_count())
