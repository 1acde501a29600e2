# cython: language_level=3, boundscheck=False, wraparound=False, cdivision=True
"""Small dense likelihoods, on SciPy's BLAS and LAPACK and without the GIL.

Matrices are column-major, and only their lower triangles count. Units are sorted by region, and
region r has the rows from offsets[r] to offsets[r + 1].
"""

from libc.math cimport INFINITY, NAN, log
from libc.string cimport memcpy
from scipy.linalg.cython_blas cimport dgemm, dgemv, dsyrk, dtrsm
from scipy.linalg.cython_lapack cimport dpotrf

import numpy as np

cdef double one = 1, zero = 0, minus = -1
cdef int step = 1


cdef struct Block:
    double* at
    int rows, columns, stride


cdef Block whole(double[::1, :] matrix) noexcept:
    return Block(&matrix[0, 0], matrix.shape[0], matrix.shape[1], matrix.shape[0])


cdef Block part(Block a, int top, int left, int rows, int columns) noexcept nogil:
    return Block(a.at + top + <Py_ssize_t> left * a.stride, rows, columns, a.stride)


cdef Block copied(Block a, double** spare) noexcept nogil:
    """Into spare memory, past which it moves the pointer."""
    cdef Block out = Block(spare[0], a.rows, a.columns, a.rows)
    cdef Py_ssize_t j
    for j in range(a.columns):
        memcpy(out.at + j * a.rows, a.at + j * a.stride, a.rows * sizeof(double))
    spare[0] += <Py_ssize_t> a.rows * a.columns
    return out


cdef void add_to_diagonal(Block a, int start, int stop, double value) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(start, stop):
        a.at[i * (a.stride + 1)] += value


cdef void solve(Block lower, Block b) noexcept nogil:
    dtrsm(b"L", b"L", b"N", b"N", &b.rows, &b.columns, &one, lower.at, &lower.stride, b.at, &b.stride)


cdef double whiten(Block a, Block columns) noexcept nogil:
    """Turns a into its Cholesky factor L, and columns into L⁻¹ columns. Returns log |a|, or NaN."""
    cdef int failed
    cdef Py_ssize_t i
    cdef double logdet = 0
    dpotrf(b"L", &a.rows, a.at, &a.stride, &failed)
    if failed:
        return NAN
    for i in range(a.rows):
        logdet += 2 * log(a.at[i * (a.stride + 1)])
    solve(a, columns)
    return logdet


cdef void condition(Block a, Block columns, Block links, Block white, char* turn) noexcept nogil:
    """Takes links links' from a, and links white from columns. With "T" the links come turned."""
    dsyrk(b"L", turn, &a.rows, &white.rows, &minus, links.at, &links.stride, &one, a.at, &a.stride)
    dgemm(turn, b"N", &a.rows, &white.columns, &white.rows, &minus, links.at, &links.stride,
          white.at, &white.stride, &one, columns.at, &columns.stride)


cdef void to_covariances(
    Block a, const Py_ssize_t[::1] offsets, double sill, const double[::1] nuggets, double between
) noexcept nogil:
    cdef Py_ssize_t r, i, j
    cdef double* column
    for r in range(nuggets.shape[0]):
        for j in range(offsets[r], offsets[r + 1]):
            column = a.at + j * a.stride
            for i in range(j, offsets[r + 1]):
                column[i] = sill * column[i] + between
            for i in range(offsets[r + 1], a.rows):
                column[i] *= sill
            column[j] += nuggets[r]


cdef require_fit(double[::1, :] matrix, const Py_ssize_t[::1] offsets, regions, double[::1, :] columns):
    cdef Py_ssize_t r, count = offsets.shape[0] - 1
    if count < 1 or offsets[0] or not matrix.shape[0] == matrix.shape[1] == offsets[count]:
        raise ValueError("the regions must cover a square matrix")
    if regions != count or columns.shape[0] != matrix.shape[0] or columns.shape[1] == 0:
        raise ValueError("the nuggets or columns do not suit the matrix")
    for r in range(count):
        if offsets[r + 1] <= offsets[r]:
            raise ValueError("a region is empty")


def factor(
    double[::1, :, :] matrices,
    const Py_ssize_t[::1] offsets,
    const double[::1] partial_sills,
    const double[:, ::1] nuggets,
    const double[::1] region_variances,
    double[::1, :, :] columns,
):
    """Turns correlations into L, the covariance's Cholesky factor, and columns into L⁻¹ columns.

    It does so for each θ: along the last axis of those two, and the first of the variances. One
    call for several saves turns at the GIL. Returns their log determinants, or NaN.
    """
    cdef Py_ssize_t t, count = matrices.shape[2]
    cdef int n = matrices.shape[0], q = columns.shape[1]
    if not 0 < count == columns.shape[2] == partial_sills.shape[0] == nuggets.shape[0] == region_variances.shape[0]:
        raise ValueError("the arguments differ in their number of θ")
    require_fit(matrices[:, :, 0], offsets, nuggets.shape[1], columns[:, :, 0])
    cdef double[::1] logdets = np.empty(count)
    cdef Block a
    with nogil:
        for t in range(count):
            a = Block(&matrices[0, 0, t], n, n, n)
            to_covariances(a, offsets, partial_sills[t], nuggets[t], region_variances[t])
            logdets[t] = whiten(a, Block(&columns[0, 0, t], n, q, n))
    return np.asarray(logdets)


cdef class Sweep:
    cdef const Py_ssize_t[::1] offsets
    cdef const double[::1] contrast
    cdef const double[:, ::1] nuggets, weights, hurdles
    cdef Py_ssize_t[::1] chosen
    cdef double[:, ::1] densities

    cdef double visit(self, Block a, Block z, int first, int last, double* spare) noexcept nogil:
        """The covariance a and columns z of these regions are given all other regions."""
        if last - first == 1:
            self.choose(a, z, first, spare)
            self.adopt(a, first, last)
            return whiten(a, z)
        cdef int middle = (first + last) // 2, q = z.columns
        cdef int m = self.offsets[middle] - self.offsets[first], k = a.rows - m
        cdef Block a1 = part(a, 0, 0, m, m), a2 = part(a, m, m, k, k), links = part(a, m, 0, k, m)
        cdef Block z1 = part(z, 0, 0, m, q), z2 = part(z, m, 0, k, q)

        cdef double* free = spare
        cdef Block b1 = copied(a1, &free), y1 = copied(z1, &free)
        cdef double* beyond = free
        cdef Block b2 = copied(a2, &free), y2 = copied(z2, &free), turned = copied(links, &free)
        cdef double logdet = whiten(b2, y2)
        if logdet == logdet:
            solve(b2, turned)
            condition(b1, y1, turned, y2, b"T")
            self.visit(b1, y1, first, middle, beyond)

        self.adopt(a1, first, middle)
        logdet = whiten(a1, z1)
        dtrsm(b"R", b"L", b"T", b"N", &k, &m, &one, a1.at, &a.stride, links.at, &a.stride)
        condition(a2, z2, links, z1, b"N")
        return logdet + self.visit(a2, z2, middle, last, spare)

    cdef void choose(self, Block a, Block z, int r, double* spare) noexcept nogil:
        cdef Py_ssize_t t, i
        cdef double best = -INFINITY, score
        cdef double* free
        cdef Block tried, residuals = Block(spare, a.rows, 1, a.rows), white
        dgemv(b"N", &z.rows, &z.columns, &one, z.at, &z.stride, <double*> &self.contrast[0], &step,
              &zero, residuals.at, &step)
        for t in range(self.nuggets.shape[0]):
            free = spare + a.rows
            tried, white = copied(a, &free), copied(residuals, &free)
            add_to_diagonal(tried, 0, a.rows, self.nuggets[t, r] - self.nuggets[0, r])
            score = -whiten(tried, white) / 2
            for i in range(a.rows):
                score -= white.at[i] * white.at[i] / 2
            self.densities[t, r] = score
            score += self.weights[t, r]
            if score - self.hurdles[t, r] > best:
                best, self.chosen[r] = score, t

    cdef void adopt(self, Block a, int first, int last) noexcept nogil:
        cdef Py_ssize_t r, top = self.offsets[first]
        for r in range(first, last):
            add_to_diagonal(a, self.offsets[r] - top, self.offsets[r + 1] - top,
                            self.nuggets[self.chosen[r], r] - self.nuggets[0, r])


def sweep(
    double[::1, :] matrix,
    const Py_ssize_t[::1] offsets,
    double partial_sill,
    const double[:, ::1] nuggets,
    double region_variance,
    double[::1, :] columns,
    const double[::1] contrast,
    const double[:, ::1] weights,
    const double[:, ::1] hurdles,
):
    """As `factor`, after Metropolis steps on each region's nugget in turn.

    The residuals are columns @ contrast. The nuggets have a row for each candidate, of which the
    first is the present one. One wins if its log-likelihood plus weight, less its hurdle, beats the
    holder's. Each half of the regions is visited given the other, so all of it costs under three
    factorisations. Returns the log determinant, each region's winner and those log-likelihoods.
    """
    require_fit(matrix, offsets, nuggets.shape[1], columns)
    cdef int n = matrix.shape[0], q = columns.shape[1], regions = nuggets.shape[1]
    for shape in (weights.shape[0], weights.shape[1]), (hurdles.shape[0], hurdles.shape[1]):
        if shape != (nuggets.shape[0], regions) or not shape[0] or contrast.shape[0] != q:
            raise ValueError("the candidates or the contrast do not suit the matrix")
    cdef Sweep state = Sweep()
    state.offsets, state.contrast, state.chosen = offsets, contrast, np.zeros(regions, np.intp)
    state.nuggets, state.weights, state.hurdles = nuggets, weights, hurdles
    state.densities = np.full((nuggets.shape[0], regions), NAN)
    cdef double[::1] spare = np.empty((int(regions).bit_length() + 2) * n * int(n + q + 2))
    cdef Block a = whole(matrix), z = whole(columns)
    cdef double logdet
    with nogil:
        to_covariances(a, offsets, partial_sill, nuggets[0], region_variance)
        logdet = state.visit(a, z, 0, regions, &spare[0])
    return logdet, np.asarray(state.chosen), np.asarray(state.densities)
