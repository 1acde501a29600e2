"""The nearest-neighbour solver (Vecchia 1988; Guinness 2018)."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar

import numpy as np
from scipy.sparse import csr_array

from fpcore._types import Floats, Integers
from fpcore.errors import check_integer
from fpcore.kernels.kernel import Kernel
from fpcore.kernels.neighbors import NeighborSearch
from fpcore.kernels.vecchia import (
    SINGULAR,
    SingularError,
    Terms,
    conditionals,
    likelihood_terms,
    ordered_graph,
)
from fpcore.runtime.machine import require_memory
from fpcore.solvers.base import Likelihood, SampleArrays, Solver, System

_PILOT_FROM = 8000  # rows
_PILOT_SHARE = 12  # the pilot keeps one row in this many
_PILOT_HEAD = 300  # and the first rows of the order, which carry the long range


@dataclass(frozen=True)
class Vecchia(Solver):
    """An observation conditions on `neighbors` earlier ones, and a prediction on twice as many.

    Time is O(n × neighbors³) and memory O(n × neighbors). With as many neighbours as observations
    it is exact.
    """

    neighbors: int = 30

    def __post_init__(self) -> None:
        check_integer("neighbors", self.neighbors, 1, 2**31)

    def _prepare(self, sample: SampleArrays) -> System:
        return VecchiaSystem(sample, int(self.neighbors))


@dataclass(frozen=True, eq=False)
class VecchiaSystem:
    sample: SampleArrays
    neighbors: int
    placed: Floats | None = None  # the points as an anisotropy sees them
    reach = np.inf

    @cached_property
    def graph(self) -> tuple[Integers, Integers]:
        points = self.sample.points if self.placed is None else self.placed
        return ordered_graph(points, self.neighbors)

    def terms(self, kernel: Kernel) -> Terms:
        points = kernel.place(self.sample.points)
        return likelihood_terms(kernel, points, self.graph[1], self.sample.columns)

    def factor(self, kernel: Kernel) -> "VecchiaFactor":
        return VecchiaFactor(self, kernel)

    def pilot(self) -> Likelihood | None:
        return _Pilot(self.sample, *self.graph) if len(self.sample.points) >= _PILOT_FROM else None

    def adapted(self, kernel: Kernel) -> System:
        return replace(self, placed=kernel.place(self.sample.points))


class _Pilot:
    """A composite likelihood: the conditional densities of some of the rows in `order`."""

    def __init__(self, sample: SampleArrays, order: Integers, neighbors: Integers) -> None:
        # Some rows need not span the trend, so the least squares residuals serve as they are.
        self.sample = replace(sample, columns=np.ascontiguousarray(sample.columns[:, -1:]))
        self._order = np.concatenate([order[:_PILOT_HEAD], order[_PILOT_HEAD::_PILOT_SHARE]])
        self._rows, self._all_neighbors = np.sort(self._order), neighbors
        self._neighbors = neighbors[self._rows]

    def terms(self, kernel: Kernel) -> Terms:
        points = kernel.place(self.sample.points)
        return likelihood_terms(kernel, points, self._neighbors, self.sample.columns, self._rows)

    def pilot(self) -> Likelihood | None:
        large = len(self._order) >= _PILOT_FROM
        return _Pilot(self.sample, self._order, self._all_neighbors) if large else None


class VecchiaFactor:
    """Σ⁻¹ ≈ (I − B)' D⁻¹ (I − B), for conditional weights B and conditional variances D."""

    exact: ClassVar[bool] = False

    def __init__(self, system: VecchiaSystem, kernel: Kernel) -> None:
        self._system, self._kernel = system, kernel
        self._points = kernel.place(system.sample.points)

    @cached_property
    def _conditionals(self) -> tuple["csr_array[np.float64]", Floats]:
        kernel, neighbors = self._kernel, self._system.graph[1]
        weights, variances = conditionals(kernel, self._points, self._points, neighbors)
        if not variances.min() > SINGULAR * (kernel.partial_sill + kernel.nugget):
            raise SingularError
        return weight_matrix(weights, neighbors, len(neighbors)), variances

    @cached_property
    def _search(self) -> NeighborSearch:
        return NeighborSearch(self._points)

    def solve(self, columns: Floats) -> Floats:
        weights, variances = self._conditionals
        scaled = (columns - weights @ columns) / variances[:, np.newaxis]
        return np.asarray(scaled - weights.T @ scaled)

    def inverse_diagonal(self) -> Floats:
        weights, variances = self._conditionals
        squares = csr_array((weights.data**2, weights.indices, weights.indptr), weights.shape)
        return np.asarray(1 / variances + squares.T @ (1 / variances))

    def krige(self, points: Floats) -> tuple[Floats, Floats]:
        weights, variances = self._weigh(points)
        return weights @ self._system.sample.columns, variances

    def smooth(self, points: Floats, columns: Floats) -> Floats:
        return np.asarray(self._weigh(points)[0] @ columns)

    def _weigh(self, points: Floats) -> tuple["csr_array[np.float64]", Floats]:
        count = min(2 * self._system.neighbors, len(self._points))
        require_memory(
            16 * len(points) * count,
            f"Kriging {len(points):,} sites from {count:,} neighbors each",
            "Use fewer neighbors.",
        )
        neighbors = self._search.nearest(points, count)
        weights, variances = conditionals(self._kernel, self._points, points, neighbors)
        return weight_matrix(weights, neighbors, len(self._points)), variances


def weight_matrix(weights: Floats, neighbors: Integers, width: int) -> "csr_array[np.float64]":
    """Absent neighbours have weight zero, so any column serves for them."""
    rows, m = neighbors.shape
    offsets = m * np.arange(rows + 1, dtype=np.int32 if neighbors.size < 2**31 else np.int64)
    columns = np.maximum(neighbors, 0).ravel()
    return csr_array((weights.ravel(), columns, offsets), shape=(rows, width))
