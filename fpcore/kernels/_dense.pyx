# cython: language_level=3, boundscheck=False, wraparound=False, cdivision=True
"""Dense likelihoods of a model with regions and a field, on SciPy's LAPACK and without the GIL.

The covariance of units i and j is

    V_ij = partial_sill × R_ij + region_variance × 1[same region] + nugget_r × 1[i = j],

where R is the spatial correlation and r is the units' region (Chan-Golston, Banerjee and Handcock
2019). Matrices are stored column by column, and only their lower triangles count. Units are sorted
by region, and region r has the rows from offsets[r] up to offsets[r + 1].
"""

from libc.math cimport INFINITY, NAN, isnan, log
from libc.string cimport memcpy
from scipy.linalg.cython_blas cimport dgemm, dgemv, dsyrk, dtrsm
from scipy.linalg.cython_lapack cimport dpotrf

import numpy as np

# BLAS takes every number by its address, so these constants are variables.
cdef double one = 1
cdef double zero = 0
cdef double minus_one = -1
cdef int unit_stride = 1


# A view of a matrix, whose entry (i, j) is data[i + j * stride].
cdef struct Block:
    double* data
    int rows
    int columns
    int stride


cdef Block view_of(double[::1, :] matrix) noexcept:
    """Return a view of a whole matrix."""
    return Block(&matrix[0, 0], matrix.shape[0], matrix.shape[1], matrix.shape[0])


cdef Block submatrix(Block a, int top, int left, int rows, int columns) noexcept nogil:
    """Return a view of a[top : top + rows, left : left + columns]."""
    return Block(a.data + top + <Py_ssize_t> left * a.stride, rows, columns, a.stride)


cdef Block copied(Block a, double** workspace) noexcept nogil:
    """Copy a matrix to the start of the workspace, and move that pointer past the copy."""
    cdef Block out = Block(workspace[0], a.rows, a.columns, a.rows)
    cdef Py_ssize_t j
    for j in range(a.columns):
        memcpy(out.data + j * a.rows, a.data + j * a.stride, a.rows * sizeof(double))
    workspace[0] += <Py_ssize_t> a.rows * a.columns
    return out


cdef void add_to_diagonal(Block a, int start, int stop, double value) noexcept nogil:
    """Add a value to the diagonal entries from `start` up to `stop`."""
    cdef Py_ssize_t i
    for i in range(start, stop):
        a.data[i * (a.stride + 1)] += value


cdef void solve_lower(Block lower, Block b) noexcept nogil:
    """Replace b by L⁻¹b, for the lower triangular matrix L."""
    dtrsm(b"L", b"L", b"N", b"N", &b.rows, &b.columns, &one, lower.data, &lower.stride,
          b.data, &b.stride)


cdef double whiten(Block covariance, Block columns) noexcept nogil:
    """Replace a covariance V (n, n) by its Cholesky factor L, and columns Z (n, q) by L⁻¹Z.

    Returns log |V|, or NaN if V is not positive definite.
    """
    cdef int failed
    cdef Py_ssize_t i
    cdef double logdet = 0
    dpotrf(b"L", &covariance.rows, covariance.data, &covariance.stride, &failed)
    if failed:
        return NAN
    for i in range(covariance.rows):
        logdet += 2 * log(covariance.data[i * (covariance.stride + 1)])
    solve_lower(covariance, columns)
    return logdet


cdef void condition(
    Block covariance, Block columns, Block cross, Block whitened, char* transpose
) noexcept nogil:
    """Condition the covariance V (m, m) and columns Z (m, q) of some units on k other units.

    With L the others' Cholesky factor, `cross` (m, k) holds W, the covariances with them times
    L'⁻¹, and `whitened` (k, q) holds L⁻¹ times their columns. V becomes V − WW', and Z becomes
    Z − W whitened. If `transpose` is "T" and not "N", `cross` holds W'.
    """
    dsyrk(b"L", transpose, &covariance.rows, &whitened.rows, &minus_one, cross.data, &cross.stride,
          &one, covariance.data, &covariance.stride)
    dgemm(transpose, b"N", &covariance.rows, &whitened.columns, &whitened.rows, &minus_one,
          cross.data, &cross.stride, whitened.data, &whitened.stride, &one,
          columns.data, &columns.stride)


cdef void to_covariances(
    Block matrix,
    const Py_ssize_t[::1] offsets,
    double partial_sill,
    const double[::1] nuggets,
    double region_variance,
) noexcept nogil:
    """Replace the correlations R (n, n) by the covariances V, given the nuggets (regions,)."""
    cdef Py_ssize_t region, i, j
    cdef double* column
    for region in range(nuggets.shape[0]):
        for j in range(offsets[region], offsets[region + 1]):
            column = matrix.data + j * matrix.stride
            for i in range(j, offsets[region + 1]):
                column[i] = partial_sill * column[i] + region_variance
            for i in range(offsets[region + 1], matrix.rows):
                column[i] *= partial_sill
            column[j] += nuggets[region]


cdef require_matching_shapes(
    double[::1, :] matrix, const Py_ssize_t[::1] offsets, regions, double[::1, :] columns
):
    """Raise ValueError unless the offsets cut the matrix and the columns into so many regions."""
    cdef Py_ssize_t region
    cdef Py_ssize_t count = offsets.shape[0] - 1
    if count < 1 or offsets[0] or not matrix.shape[0] == matrix.shape[1] == offsets[count]:
        raise ValueError("the regions must cover a square matrix")
    if regions != count or columns.shape[0] != matrix.shape[0] or columns.shape[1] == 0:
        raise ValueError("the nuggets or columns do not suit the matrix")
    for region in range(count):
        if offsets[region + 1] <= offsets[region]:
            raise ValueError("a region is empty")


def factor(
    double[::1, :, :] matrices,
    const Py_ssize_t[::1] offsets,
    const double[::1] partial_sills,
    const double[:, ::1] nuggets,
    const double[::1] region_variances,
    double[::1, :, :] columns,
):
    """Factor the covariance V = LL' for several values θ of the parameters, in place.

    `matrices` (n, n, count) come with the correlations and leave with L. `columns` (n, q, count)
    come with Z and leave with L⁻¹Z. `partial_sills` and `region_variances` have the shape (count,),
    and `nuggets` (count, regions). One call for several θ has to wait for the GIL only once.

    Returns log |V| (count,), which is NaN where V is not positive definite.
    """
    cdef Py_ssize_t t
    cdef Py_ssize_t count = matrices.shape[2]
    cdef int n = matrices.shape[0]
    cdef int q = columns.shape[1]
    counts = {
        columns.shape[2], partial_sills.shape[0], nuggets.shape[0], region_variances.shape[0]
    }
    if count == 0 or counts != {count}:
        raise ValueError("the arguments differ in their number of θ")
    require_matching_shapes(matrices[:, :, 0], offsets, nuggets.shape[1], columns[:, :, 0])
    cdef double[::1] logdets = np.empty(count)
    cdef Block matrix
    with nogil:
        for t in range(count):
            matrix = Block(&matrices[0, 0, t], n, n, n)
            to_covariances(matrix, offsets, partial_sills[t], nuggets[t], region_variances[t])
            logdets[t] = whiten(matrix, Block(&columns[0, 0, t], n, q, n))
    return np.asarray(logdets)


cdef class Sweep:
    """The state of one pass of Metropolis steps over the nuggets. `sweep` describes its arrays."""

    cdef const Py_ssize_t[::1] offsets
    cdef const double[::1] contrast
    cdef const double[:, ::1] nuggets
    cdef const double[:, ::1] log_weights
    cdef const double[:, ::1] hurdles
    cdef Py_ssize_t[::1] chosen
    cdef double[:, ::1] log_likelihoods

    cdef double visit(
        self, Block v, Block z, int first, int last, double* workspace
    ) noexcept nogil:
        """Update the nuggets of the regions from `first` up to `last`, and return log |V|.

        On entry, the covariance v and the columns z of these regions are conditional on all other
        regions. On return they hold L and L⁻¹Z under the chosen nuggets.
        """
        if last - first == 1:
            self.choose_nugget(v, z, first, workspace)
            self.apply_chosen(v, first, last)
            return whiten(v, z)

        # Cut the regions into two halves, of m and k units.
        cdef int middle = (first + last) // 2
        cdef int q = z.columns
        cdef int m = self.offsets[middle] - self.offsets[first]
        cdef int k = v.rows - m
        cdef Block v11 = submatrix(v, 0, 0, m, m)
        cdef Block v22 = submatrix(v, m, m, k, k)
        cdef Block v21 = submatrix(v, m, 0, k, m)
        cdef Block z1 = submatrix(z, 0, 0, m, q)
        cdef Block z2 = submatrix(z, m, 0, k, q)

        # Update the first half given the second. This works on copies, and those of the second
        # half are spent before the recursion reuses their memory.
        cdef double* unused = workspace
        cdef Block v11_copy = copied(v11, &unused)
        cdef Block z1_copy = copied(z1, &unused)
        cdef double* inner_workspace = unused
        cdef Block v22_copy = copied(v22, &unused)
        cdef Block z2_copy = copied(z2, &unused)
        cdef Block v21_copy = copied(v21, &unused)
        cdef double logdet = whiten(v22_copy, z2_copy)
        if not isnan(logdet):
            solve_lower(v22_copy, v21_copy)
            condition(v11_copy, z1_copy, v21_copy, z2_copy, b"T")
            self.visit(v11_copy, z1_copy, first, middle, inner_workspace)

        # Factor the first half with its new nuggets, and update the second half given it.
        self.apply_chosen(v11, first, middle)
        logdet = whiten(v11, z1)
        dtrsm(b"R", b"L", b"T", b"N", &k, &m, &one, v11.data, &v.stride, v21.data, &v.stride)
        condition(v22, z2, v21, z1, b"N")
        return logdet + self.visit(v22, z2, middle, last, workspace)

    cdef void choose_nugget(self, Block v, Block z, int region, double* workspace) noexcept nogil:
        """Try each candidate for one region's nugget, given v and z conditional on the others."""
        cdef Py_ssize_t candidate, i
        cdef double current_score = -INFINITY
        cdef double score
        cdef double* unused
        cdef Block trial
        cdef Block whitened
        cdef Block residuals = Block(workspace, v.rows, 1, v.rows)
        dgemv(b"N", &z.rows, &z.columns, &one, z.data, &z.stride, <double*> &self.contrast[0],
              &unit_stride, &zero, residuals.data, &unit_stride)
        for candidate in range(self.nuggets.shape[0]):
            unused = workspace + v.rows
            trial = copied(v, &unused)
            whitened = copied(residuals, &unused)
            add_to_diagonal(
                trial, 0, v.rows, self.nuggets[candidate, region] - self.nuggets[0, region]
            )
            score = -whiten(trial, whitened) / 2
            for i in range(v.rows):
                score -= whitened.data[i] * whitened.data[i] / 2
            self.log_likelihoods[candidate, region] = score
            score += self.log_weights[candidate, region]
            if score - self.hurdles[candidate, region] > current_score:
                current_score = score
                self.chosen[region] = candidate

    cdef void apply_chosen(self, Block v, int first, int last) noexcept nogil:
        """Put the chosen nuggets in place of the old on the diagonal of these regions' block."""
        cdef Py_ssize_t region
        cdef Py_ssize_t top = self.offsets[first]
        cdef double change
        for region in range(first, last):
            change = self.nuggets[self.chosen[region], region] - self.nuggets[0, region]
            add_to_diagonal(v, self.offsets[region] - top, self.offsets[region + 1] - top, change)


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
    """Take Metropolis steps on each region's nugget in turn, and factor the resulting V = LL'.

    `matrix` (n, n) comes with the correlations and leaves with L. `columns` (n, q) come with Z and
    leave with L⁻¹Z. The residuals are Z times `contrast` (q,).

    `nuggets`, `weights` and `hurdles` have the shape (candidates, regions), and their first row is
    for the present nuggets. A candidate's score is its conditional log-likelihood plus its weight.
    It is accepted if its score exceeds the current one by more than its hurdle. Each half of the
    regions is visited given the other half, so the sweep costs less than three factorisations.

    Returns log |V|, each region's chosen candidate, and the log-likelihoods (candidates, regions).
    """
    require_matching_shapes(matrix, offsets, nuggets.shape[1], columns)
    cdef int n = matrix.shape[0]
    cdef int q = columns.shape[1]
    cdef int regions = nuggets.shape[1]
    cdef Py_ssize_t candidates = nuggets.shape[0]
    shapes = {(weights.shape[0], weights.shape[1]), (hurdles.shape[0], hurdles.shape[1])}
    if shapes != {(candidates, regions)} or candidates == 0 or contrast.shape[0] != q:
        raise ValueError("the candidates or the contrast do not suit the matrix")

    cdef Sweep state = Sweep()
    state.offsets = offsets
    state.contrast = contrast
    state.nuggets = nuggets
    state.log_weights = weights
    state.hurdles = hurdles
    state.chosen = np.zeros(regions, np.intp)
    state.log_likelihoods = np.full((candidates, regions), NAN)

    # Each level of the recursion copies at most the whole matrix and the columns.
    levels = int(regions).bit_length() + 2
    cdef double[::1] workspace = np.empty(levels * n * int(n + q + 2))
    cdef Block v = view_of(matrix)
    cdef Block z = view_of(columns)
    cdef double logdet
    with nogil:
        to_covariances(v, offsets, partial_sill, nuggets[0], region_variance)
        logdet = state.visit(v, z, 0, regions, &workspace[0])
    return logdet, np.asarray(state.chosen), np.asarray(state.log_likelihoods)
