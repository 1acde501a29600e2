"""Cholesky factors of sparse symmetric matrices, from LAPACK's band routines or from SuperLU."""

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

# A band with this many times the matrix's entries is still the quicker, for its products are dense.
_BAND_PER_ENTRY = 30
_LARGEST_BAND = 2**27  # So many entries take 1 GiB.
_BYTES_PER_ENTRY = 24  # SuperLU's factors and their copies take at least this much.
_REMEDY = "Use a shorter radius, or solver=fp.Vecchia()."


class Cholesky(NamedTuple):
    """A factorisation LDL' of a matrix, and the function that solves equations with it."""

    pivots: Floats  # the diagonal of D, in any order
    solve: Callable[[Floats], Floats]


def cholesky(matrix: "csr_array[np.float64]") -> Cholesky:
    """Factor a positive definite matrix that has sorted column indices and a full diagonal."""
    n = matrix.shape[0]
    last_columns = matrix.indices[matrix.indptr[1:] - 1]
    width = int((last_columns - np.arange(n)).max()) + 1
    if n * width <= min(_BAND_PER_ENTRY * matrix.nnz, _LARGEST_BAND):
        return _banded_cholesky(matrix, width)
    return _general_cholesky(matrix)


def _general_cholesky(matrix: "csr_array[np.float64]") -> Cholesky:
    """Factor a matrix by SuperLU, in a minimum-degree order."""
    require_memory(
        _BYTES_PER_ENTRY * matrix.nnz,
        f"Factoring a tapered matrix of {matrix.nnz:,} entries",
        _REMEDY,
    )
    try:
        # Pivoting on the diagonal alone makes LU the root-free Cholesky factorisation.
        factor = splu(
            matrix.T,
            permc_spec="MMD_AT_PLUS_A",
            diag_pivot_thresh=0.0,
            options={"SymmetricMode": True},
        )
    except RuntimeError:
        raise SingularError from None
    except MemoryError:  # How much the factor fills in is known only by trying.
        raise InputError(f"The tapered matrix's factor does not fit in memory. {_REMEDY}") from None
    return Cholesky(factor.U.diagonal(), factor.solve)


def _banded_cholesky(matrix: "csr_array[np.float64]", width: int) -> Cholesky:
    """Factor a matrix whose upper triangle lies within `width` diagonals, the main one included."""
    n = matrix.shape[0]
    rows = np.repeat(np.arange(n), np.diff(matrix.indptr))
    upper = np.flatnonzero(matrix.indices >= rows)
    require_memory(8 * n * width, f"A band of {n:,} × {width:,} covariances", _REMEDY)
    # LAPACK's band storage puts entry (i, j) at position i × width + (j − i).
    band = np.zeros(n * width)
    band[rows[upper] * (width - 1) + matrix.indices[upper]] = matrix.data[upper]
    lower, failed = lapack.dpbtrf(band.reshape(n, width).T, lower=1, overwrite_ab=1)
    if failed:
        raise SingularError

    def solve(columns: Floats) -> Floats:
        return np.asarray(lapack.dpbtrs(lower, columns, lower=1)[0])

    return Cholesky(lower[0] ** 2, solve)
