"""Cholesky factors of sparse symmetric matrices, from LAPACK or SuperLU."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack
from scipy.sparse import csr_array
from scipy.sparse.linalg import splu

from fpcore._types import Floats
from fpcore.errors import InputError
from fpcore.kernels.vecchia import SingularError
from fpcore.runtime.machine import require_memory

# A band this much larger than the matrix is still factored sooner, being all dense products.
_BAND_PER_ENTRY = 30
_LARGEST_BAND = 2**27
_BYTES_PER_ENTRY = 24  # the least that SuperLU's factors and their copies take
_REMEDY = "Use a shorter radius, or solver=fp.Vecchia()."


class Cholesky(NamedTuple):
    pivots: Floats  # D of L D L', in some order
    solve: Callable[[Floats], Floats]


def cholesky(matrix: "csr_array[np.float64]") -> Cholesky:
    """The matrix has sorted columns and a full diagonal."""
    n = matrix.shape[0]
    width = int((matrix.indices[matrix.indptr[1:] - 1] - np.arange(n)).max()) + 1
    if n * width <= min(_BAND_PER_ENTRY * matrix.nnz, _LARGEST_BAND):
        return _banded(matrix, width)
    require_memory(
        _BYTES_PER_ENTRY * matrix.nnz,
        f"Factoring a tapered matrix of {matrix.nnz:,} entries",
        _REMEDY,
    )
    try:  # pivoting on the diagonal alone makes LU the root-free Cholesky factorisation
        factor = splu(matrix.T, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
    except RuntimeError:
        raise SingularError from None
    except MemoryError:  # how much the factor fills in is known only by trying
        raise InputError(f"The tapered matrix's factor does not fit in memory. {_REMEDY}") from None
    return Cholesky(factor.U.diagonal(), factor.solve)


def _banded(matrix: "csr_array[np.float64]", width: int) -> Cholesky:
    n = matrix.shape[0]
    rows = np.repeat(np.arange(n), np.diff(matrix.indptr))
    upper = np.flatnonzero(matrix.indices >= rows)
    require_memory(8 * n * width, f"A band of {n:,} × {width:,} covariances", _REMEDY)
    band = np.zeros(n * width)
    band[rows[upper] * (width - 1) + matrix.indices[upper]] = matrix.data[upper]
    lower, failed = lapack.dpbtrf(band.reshape(n, width).T, lower=1, overwrite_ab=1)
    if failed:
        raise SingularError
    return Cholesky(lower[0] ** 2, lambda columns: lapack.dpbtrs(lower, columns, lower=1)[0])
