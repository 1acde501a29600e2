# cython: language_level=3, boundscheck=False, wraparound=False, cdivision=True
"""Small dense likelihoods, on SciPy's BLAS and LAPACK and without the GIL.

Matrices are column-major, and only their lower triangles count. Units are sorted by region, and
region r has the rows from offsets[r] to offsets[r + 1].
"""

from libc.math cimport INFINITY, NAN, log
from scipy.linalg.cython_blas cimport dgemv, dsymv, dsyrk, dtrsm, dtrsv
from scipy.linalg.cython_lapack cimport dpotrf, dpotri

import numpy as np

cdef double one = 1, zero = 0
cdef int step = 1


cdef double cholesky(double* matrix, int n) noexcept nogil:
    """In place. Returns log |matrix|, or NaN if it is not positive definite."""
    cdef int failed, i
    cdef double logdet = 0
    dpotrf(b"L", &n, matrix, &n, &failed)
    if failed:
        return NAN
    for i in range(n):
        logdet += 2 * log(matrix[i * <Py_ssize_t> (n + 1)])
    return logdet


cdef require_regions(double[::1, :] matrix, const Py_ssize_t[::1] offsets):
    cdef Py_ssize_t r, regions = offsets.shape[0] - 1
    if regions < 1 or offsets[0] or not matrix.shape[0] == matrix.shape[1] == offsets[regions]:
        raise ValueError("the regions must cover a square matrix")
    for r in range(regions):
        if offsets[r + 1] <= offsets[r]:
            raise ValueError("a region is empty")


def factor(
    double[::1, :] matrix,
    const Py_ssize_t[::1] offsets,
    double partial_sill,
    const double[::1] nuggets,
    double region_variance,
    double[::1, :] columns,
):
    """Turns correlations into L, the covariance's Cholesky factor, and columns into L⁻¹ columns.

    Returns the log determinant, or NaN.
    """
    require_regions(matrix, offsets)
    cdef int n = matrix.shape[0], q = columns.shape[1]
    if nuggets.shape[0] != offsets.shape[0] - 1 or columns.shape[0] != n or q == 0:
        raise ValueError("the nuggets or columns do not suit the matrix")
    cdef Py_ssize_t r, i, j
    cdef double logdet
    with nogil:
        for r in range(nuggets.shape[0]):
            for j in range(offsets[r], offsets[r + 1]):
                for i in range(j, offsets[r + 1]):
                    matrix[i, j] = partial_sill * matrix[i, j] + region_variance
                for i in range(offsets[r + 1], n):
                    matrix[i, j] *= partial_sill
                matrix[j, j] += nuggets[r]
        logdet = cholesky(&matrix[0, 0], n)
        dtrsm(b"L", b"L", b"N", b"N", &n, &q, &one, &matrix[0, 0], &n, &columns[0, 0], &n)
    return logdet


cdef double gain(
    const double* block, int n, const double* solved, int m, double change, double* root, double* z
) noexcept nogil:
    """The rise in log-likelihood if `change` is added to the variances of m units.

    With P their block of V⁻¹ and a their part of V⁻¹ r, root becomes the factor of I + change P,
    and z its inverse times a.
    """
    cdef Py_ssize_t i, j
    for j in range(m):
        for i in range(j, m):
            root[j * m + i] = change * block[j * n + i] + (i == j)
        z[j] = solved[j]
    cdef double logdet = cholesky(root, m), squares = 0
    if logdet != logdet:
        return -INFINITY
    dtrsv(b"L", b"N", b"N", &m, root, &m, z, &step)
    for j in range(m):
        squares += z[j] * z[j]
    return 0.5 * (change * squares - logdet)


def sweep(
    double[::1, :] lower,
    const Py_ssize_t[::1] offsets,
    double[::1] residuals,
    const double[:, ::1] nuggets,
    const double[:, ::1] weights,
    const double[:, ::1] hurdles,
):
    """Metropolis steps on each region's nugget in turn. It overwrites the factor.

    Arrays have a row for each candidate, of which the first is the present one. A candidate wins if
    its log-likelihood plus weight, less its hurdle, beats the holder's. V⁻¹ follows by Woodbury's
    identity, for the regions still to come. Returns each region's winner.
    """
    require_regions(lower, offsets)
    cdef Py_ssize_t regions = offsets.shape[0] - 1, tries = nuggets.shape[0], r, t
    cdef int n = lower.shape[0], m, rest, failed, first, last
    shapes = {np.shape(nuggets), np.shape(weights), np.shape(hurdles)}
    if shapes != {(tries, regions)} or tries == 0 or residuals.shape[0] != n:
        raise ValueError("the candidates or residuals do not suit the matrix")
    widest = np.diff(offsets).max()
    cdef double[::1] root = np.empty(widest**2), z = np.empty(widest), solved = np.empty(n)
    winners = np.zeros(regions, dtype=np.intp)
    cdef Py_ssize_t[::1] chosen = winners
    cdef double best, score, change
    cdef double* below
    with nogil:
        dpotri(b"L", &n, &lower[0, 0], &n, &failed)
        dsymv(b"L", &n, &one, &lower[0, 0], &n, &residuals[0], &step, &zero, &solved[0], &step)
        for r in range(regions):
            first, last, best = offsets[r], offsets[r + 1], weights[0, r]
            m, rest = last - first, n - last
            for t in range(1, tries):
                change = nuggets[t, r] - nuggets[0, r]
                score = gain(&lower[first, first], n, &solved[first], m, change, &root[0], &z[0])
                if score + weights[t, r] - hurdles[t, r] > best:
                    best, chosen[r] = score + weights[t, r], t
            if chosen[r] == 0 or rest == 0:
                continue
            change = nuggets[chosen[r], r] - nuggets[0, r]
            gain(&lower[first, first], n, &solved[first], m, change, &root[0], &z[0])
            change, below = -change, &lower[last, first]
            dtrsm(b"R", b"L", b"T", b"N", &rest, &m, &one, &root[0], &m, below, &n)
            dsyrk(b"L", b"N", &rest, &m, &change, below, &n, &one, &lower[last, last], &n)
            dgemv(b"N", &rest, &m, &change, below, &n, &z[0], &step, &one, &solved[last], &step)
    return winners
