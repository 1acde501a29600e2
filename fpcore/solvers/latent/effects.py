"""Gaussian effects. Each is a sparse basis times coordinates that have a sparse precision."""

from abc import ABC, abstractmethod
from typing import Any, TypeAlias

import numpy as np
from scipy import linalg, sparse
from scipy.interpolate import BSpline, make_interp_spline
from scipy.sparse.csgraph import connected_components, reverse_cuthill_mckee

from fpcore._types import Floats, Integers

Sparse: TypeAlias = Any

_KNOTS = 40
_JITTER = 1e-6


class Effect(ABC):
    size: int
    pattern: tuple[Integers, Integers]  # the rows and columns of the precision's lower triangle

    @abstractmethod
    def precision(self, *parameters: Floats) -> tuple[Floats, Floats]:
        """For each of several values: its entries, and its log determinant up to a constant."""

    def basis(self, levels: Any) -> Sparse:
        return indicators(levels, self.size)


def indicators(codes: Integers, size: int) -> Sparse:
    return sparse.csr_array(
        (np.ones(len(codes)), codes, np.arange(len(codes) + 1)), (len(codes), size)
    )


class _Combination(Effect):
    """The precision is a weighted sum of fixed matrices."""

    def __init__(self, *matrices: Sparse) -> None:
        self.size = matrices[0].shape[0]
        self.pattern = sparse.tril(sum(map(abs, matrices[1:]), abs(matrices[0]))).nonzero()
        self._terms = np.array([sparse.csr_array(matrix)[self.pattern] for matrix in matrices])

    def _combined(self, *weights: Floats) -> Floats:
        return np.asarray(np.transpose(weights) @ self._terms)


class Independent(_Combination):
    def __init__(self, size: int) -> None:
        super().__init__(sparse.eye_array(size))

    def precision(self, *parameters: Floats) -> tuple[Floats, Floats]:
        (variance,) = parameters
        return self._combined(1 / variance), -self.size * np.log(variance)


class Car(_Combination):
    """The precision is (D − αW) / variance. An island counts as having one neighbour in D."""

    def __init__(self, adjacency: Sparse) -> None:
        degrees = np.maximum(adjacency.sum(axis=1), 1)
        super().__init__(sparse.diags_array(degrees), adjacency)
        order, edges = banded_order(adjacency), sparse.coo_array(adjacency)
        i, j = np.argsort(order)[edges.row], np.argsort(order)[edges.col]
        band = np.zeros((np.abs(i - j).max(initial=0) + 1, self.size))
        band[np.abs(i - j), np.minimum(i, j)] = (degrees[edges.row] * degrees[edges.col]) ** -0.5
        self._eigenvalues = np.clip(linalg.eigvals_banded(band, lower=True), -1, 1)

    def precision(self, *parameters: Floats) -> tuple[Floats, Floats]:
        variance, alpha = parameters
        logdet = np.log1p(-np.outer(alpha, self._eigenvalues)).sum(axis=1)
        return self._combined(1 / variance, -alpha / variance), logdet - self.size * np.log(
            variance
        )


class Icar(Independent):
    """Besag's intrinsic effect, which sums to zero on each connected part. Islands are independent.

    Its coordinates are running sums along each part, so the constraint keeps everything sparse.
    """

    def __init__(self, adjacency: Sparse) -> None:
        parts, degrees = connected_components(adjacency)[1], adjacency.sum(axis=1)
        order, size = banded_order(adjacency), len(degrees)
        order = order[np.argsort(parts[order], kind="stable")]
        steps = np.flatnonzero(np.diff(parts[order]) == 0)
        differences = indicators(order[steps], size) - indicators(order[steps + 1], size)
        islands = indicators(np.flatnonzero(degrees == 0), size)
        self._basis = sparse.csr_array(sparse.vstack([differences, islands]).T)
        laplacian = sparse.diags_array(np.maximum(degrees, 1)) - adjacency
        _Combination.__init__(self, self._basis.T @ laplacian @ self._basis)

    def basis(self, levels: Any) -> Sparse:
        return self._basis[levels]


class Autoregressive(_Combination):
    """A stationary AR(1) series in each area. Level a × periods + t is area a in period t."""

    def __init__(self, areas: int, periods: int) -> None:
        self._steps = areas * (periods - 1)
        size = areas * periods
        earlier = np.flatnonzero((np.arange(size) + 1) % periods)
        later = indicators(earlier, size).T @ indicators(earlier + 1, size)
        inner = sparse.diags_array((later + later.T).sum(axis=1) - 1)
        super().__init__(sparse.eye_array(areas * periods), inner, later + later.T)

    def precision(self, *parameters: Floats) -> tuple[Floats, Floats]:
        variance, phi = parameters
        scale = 1 / (variance * (1 - phi**2))
        logdet = -self.size * np.log(variance) - self._steps * np.log1p(-(phi**2))
        return self._combined(scale, scale * phi**2, -scale * phi), logdet


class _Curve(Effect):
    """A cubic spline in one variable, constant beyond the values seen."""

    def __init__(self, values: Floats) -> None:
        self.sites = spread_over(values, _KNOTS)
        self.size = len(self.sites)
        self._degree = 3 if self.size > 3 else 1
        self._knots = make_interp_spline(self.sites, self.sites, self._degree).t
        self.pattern = np.tril_indices(self.size)

    def basis(self, levels: Any) -> Sparse:
        if not len(levels):
            return sparse.csr_array((0, self.size))
        return BSpline.design_matrix(
            np.clip(levels, *self.sites[[0, -1]]), self._knots, self._degree
        )


class GaussianProcess(_Curve):
    """The covariance is variance × exp(−d² / 2 range²) at the sites, with the spline between."""

    def __init__(self, values: Floats) -> None:
        super().__init__(values)
        self._at_sites = self.basis(self.sites).toarray()
        self._squares = np.subtract.outer(self.sites, self.sites) ** 2

    def precision(self, *parameters: Floats) -> tuple[Floats, Floats]:
        from fpcore.kernels.gp_precision import process_precision

        variance, reach = map(np.ascontiguousarray, parameters)
        return process_precision(self._squares, self._at_sites, variance, reach, _JITTER)


class PenalizedSpline(_Curve):
    """The penalty is ∫ f″² / variance on a range of 1, as are those on the level and slope."""

    def __init__(self, values: Floats) -> None:
        super().__init__(values)
        extent, grid = np.ptp(self.sites), np.linspace(0, self.size - 1, 16 * self.size)
        edges = np.interp(grid, np.arange(self.size), self.sites)
        curves = BSpline(self._knots, np.eye(self.size), self._degree)
        slopes = extent * curves(edges, 1)
        bends = np.diff(slopes, axis=0) / np.sqrt(np.diff(edges) / extent)[:, np.newaxis]
        rows = np.vstack([bends, curves(edges).mean(axis=0), slopes.mean(axis=0)])
        self._entries = (rows.T @ rows)[self.pattern]

    def precision(self, *parameters: Floats) -> tuple[Floats, Floats]:
        (variance,) = parameters
        return np.outer(1 / variance, self._entries), -self.size * np.log(variance)


def spread_over(values: Floats, most: int) -> Floats:
    """The distinct values if few and well apart. Else half follow their spread, half are even."""
    distinct = np.unique(values)
    if len(distinct) <= most and np.diff(distinct).min(initial=np.inf) > 1e-4 * np.ptp(distinct):
        return distinct
    even = np.linspace(distinct[0], distinct[-1], 20 * most)
    heights = np.searchsorted(np.sort(values), even, "right") / len(values)
    heights += np.linspace(0, 1, len(even))
    return np.interp(np.linspace(heights[0], 2, most), heights, even)


def banded_order(matrix: Sparse) -> Integers:
    return reverse_cuthill_mckee(sparse.csr_array(matrix), symmetric_mode=True)
