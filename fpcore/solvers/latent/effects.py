"""Gaussian random effects. Each is a sparse basis times coordinates with a sparse precision."""

from abc import ABC, abstractmethod
from typing import Any, TypeAlias

import numpy as np
from scipy import linalg, sparse
from scipy.interpolate import BSpline, make_interp_spline
from scipy.sparse.csgraph import connected_components, reverse_cuthill_mckee

from fpcore._types import Floats, Integers

Sparse: TypeAlias = Any  # a SciPy sparse array of any format

_MOST_SITES = 40  # A curve has at most this many coordinates.
_JITTER = 1e-6  # This keeps a squared exponential correlation matrix positive definite.


class Effect(ABC):
    """A normal vector of `size` coordinates with mean 0, and the map from it to any level."""

    size: int
    pattern: tuple[Integers, Integers]  # the rows and columns of the precision's lower triangle

    @abstractmethod
    def precision(self, *parameters: Floats) -> tuple[Floats, Floats]:
        """Return the precision's entries, and its log determinant up to a constant.

        Each parameter has k values. The results have the shapes (k, entries) and (k,).
        """

    def basis(self, levels: Any) -> Sparse:
        """Return the matrix (levels, size) that takes the coordinates to the effects at levels."""
        return indicators(levels, self.size)


def indicators(codes: Integers, size: int) -> Sparse:
    """Return the matrix (codes, size) that has a 1 in the column of each row's code."""
    count = len(codes)
    return sparse.csr_array((np.ones(count), codes, np.arange(count + 1)), (count, size))


class _Combination(Effect):
    """An effect whose precision is a weighted sum of fixed matrices."""

    def __init__(self, *matrices: Sparse) -> None:
        self.size = matrices[0].shape[0]
        any_nonzero = sum(map(abs, matrices[1:]), abs(matrices[0]))
        self.pattern = sparse.tril(any_nonzero).nonzero()
        self._terms = np.array([sparse.csr_array(matrix)[self.pattern] for matrix in matrices])

    def _combined(self, *weights: Floats) -> Floats:
        """Return the entries (k, entries) of the sum, given k weights for each matrix."""
        return np.asarray(np.transpose(weights) @ self._terms)


class _Scaled(_Combination):
    """An effect whose precision is one fixed matrix divided by a variance."""

    def precision(self, *parameters: Floats) -> tuple[Floats, Floats]:
        (variance,) = parameters
        return self._combined(1 / variance), -self.size * np.log(variance)


class Independent(_Scaled):
    """Independent effects with one variance."""

    def __init__(self, size: int) -> None:
        super().__init__(sparse.eye_array(size))


class Car(_Combination):
    """The conditional autoregressive effect, whose precision is (D − αW) / variance.

    W is the adjacency matrix, and D holds the numbers of neighbours, with 1 for an island.
    """

    def __init__(self, adjacency: Sparse) -> None:
        degrees = np.maximum(adjacency.sum(axis=1), 1)
        super().__init__(sparse.diags_array(degrees), adjacency)
        # |D − αW| is |D| Π (1 − αλ) over the eigenvalues of D^(−1/2) W D^(−1/2), which is banded.
        positions = np.argsort(banded_order(adjacency))
        edges = sparse.coo_array(adjacency)
        i = positions[edges.row]
        j = positions[edges.col]
        band = np.zeros((np.abs(i - j).max(initial=0) + 1, self.size))
        band[np.abs(i - j), np.minimum(i, j)] = (degrees[edges.row] * degrees[edges.col]) ** -0.5
        self._eigenvalues = np.clip(linalg.eigvals_banded(band, lower=True), -1, 1)

    def precision(self, *parameters: Floats) -> tuple[Floats, Floats]:
        variance, alpha = parameters
        entries = self._combined(1 / variance, -alpha / variance)
        logdet = np.log1p(-np.outer(alpha, self._eigenvalues)).sum(axis=1)
        return entries, logdet - self.size * np.log(variance)


class Icar(_Scaled):
    """Besag's intrinsic autoregressive effect, which sums to zero on each connected part.

    Its coordinates are running sums along each part, so the constraint keeps everything sparse.
    Islands have independent effects.
    """

    def __init__(self, adjacency: Sparse) -> None:
        _, parts = connected_components(adjacency)
        degrees = adjacency.sum(axis=1)
        size = len(degrees)
        order = banded_order(adjacency)
        order = order[np.argsort(parts[order], kind="stable")]
        steps = np.flatnonzero(np.diff(parts[order]) == 0)
        differences = indicators(order[steps], size) - indicators(order[steps + 1], size)
        islands = indicators(np.flatnonzero(degrees == 0), size)
        self._basis = sparse.csr_array(sparse.vstack([differences, islands]).T)
        laplacian = sparse.diags_array(np.maximum(degrees, 1)) - adjacency
        super().__init__(self._basis.T @ laplacian @ self._basis)

    def basis(self, levels: Any) -> Sparse:
        return self._basis[levels]


class Autoregressive(_Combination):
    """A stationary AR(1) series in each area. Level a × periods + t is area a in period t."""

    def __init__(self, areas: int, periods: int) -> None:
        self._transitions = areas * (periods - 1)
        size = areas * periods
        not_last = np.flatnonzero((np.arange(size) + 1) % periods)
        to_next = indicators(not_last, size).T @ indicators(not_last + 1, size)
        adjacency = to_next + to_next.T
        interior = sparse.diags_array(adjacency.sum(axis=1) - 1)
        super().__init__(sparse.eye_array(size), interior, adjacency)

    def precision(self, *parameters: Floats) -> tuple[Floats, Floats]:
        variance, phi = parameters
        scale = 1 / (variance * (1 - phi**2))  # the precision of an innovation
        logdet = -self.size * np.log(variance) - self._transitions * np.log1p(-(phi**2))
        return self._combined(scale, scale * phi**2, -scale * phi), logdet


class _Curve(Effect):
    """A cubic spline in one variable, which is constant beyond the observed values."""

    def __init__(self, values: Floats) -> None:
        self.sites = spread_over(values, _MOST_SITES)
        self.size = len(self.sites)
        self._degree = 3 if self.size > 3 else 1
        self._knots = make_interp_spline(self.sites, self.sites, self._degree).t
        self.pattern = np.tril_indices(self.size)

    def basis(self, levels: Any) -> Sparse:
        if not len(levels):
            return sparse.csr_array((0, self.size))
        within_range = np.clip(levels, self.sites[0], self.sites[-1])
        return BSpline.design_matrix(within_range, self._knots, self._degree)


class GaussianProcess(_Curve):
    """A curve with the covariance variance × exp(−d² / (2 range²)) at its sites."""

    def __init__(self, values: Floats) -> None:
        super().__init__(values)
        self._basis_at_sites = self.basis(self.sites).toarray()
        self._squared_distances = np.subtract.outer(self.sites, self.sites) ** 2

    def precision(self, *parameters: Floats) -> tuple[Floats, Floats]:
        from fpcore.kernels.gp_precision import process_precision  # Numba is slow to import.

        variances, ranges = map(np.ascontiguousarray, parameters)
        return process_precision(
            self._squared_distances, self._basis_at_sites, variances, ranges, _JITTER
        )


class PenalizedSpline(_Curve):
    """A curve f with the penalty ∫ f″² / variance, where its variable is scaled to a range of 1.

    Its mean level and mean slope are penalised alike, which makes the prior proper.
    """

    def __init__(self, values: Floats) -> None:
        super().__init__(values)
        extent = np.ptp(self.sites)
        # The integral is taken by differences, on a grid with about 16 points between two sites.
        positions = np.linspace(0, self.size - 1, 16 * self.size)
        grid = np.interp(positions, np.arange(self.size), self.sites)
        splines = BSpline(self._knots, np.eye(self.size), self._degree)
        slopes = extent * splines(grid, 1)
        curvatures = np.diff(slopes, axis=0) / np.sqrt(np.diff(grid) / extent)[:, np.newaxis]
        penalized = np.vstack([curvatures, splines(grid).mean(axis=0), slopes.mean(axis=0)])
        self._entries = (penalized.T @ penalized)[self.pattern]

    def precision(self, *parameters: Floats) -> tuple[Floats, Floats]:
        (variance,) = parameters
        return np.outer(1 / variance, self._entries), -self.size * np.log(variance)


def spread_over(values: Floats, most: int) -> Floats:
    """Return at most `most` ascending sites that cover the values.

    They are the distinct values, if those are few and well apart. Otherwise they are quantiles of
    an equal mixture of the values' distribution and a uniform one, so that no stretch is left bare.
    """
    distinct = np.unique(values)
    if len(distinct) <= most and np.diff(distinct).min(initial=np.inf) > 1e-4 * np.ptp(distinct):
        return distinct
    grid = np.linspace(distinct[0], distinct[-1], 20 * most)
    empirical_cdf = np.searchsorted(np.sort(values), grid, "right") / len(values)
    sum_of_cdfs = empirical_cdf + np.linspace(0, 1, len(grid))
    return np.interp(np.linspace(sum_of_cdfs[0], 2, most), sum_of_cdfs, grid)


def banded_order(matrix: Sparse) -> Integers:
    """Return the reverse Cuthill-McKee order, which gives a symmetric matrix a narrow band."""
    return reverse_cuthill_mckee(sparse.csr_array(matrix), symmetric_mode=True)
