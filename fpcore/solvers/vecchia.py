"""The nearest-neighbour solver (Vecchia 1988), with the maximin order of Guinness (2018).

The joint density is the product of each observation's density given those before it. The
approximation conditions on the nearest few of those only.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, NamedTuple

import numpy as np
from scipy.sparse import csr_array, diags_array

from fpcore._types import Floats, Integers
from fpcore.errors import check_integer
from fpcore.kernels.kernel import Kernel
from fpcore.kernels.local_kriging import LocalKriging
from fpcore.kernels.neighbors import NeighborSearch
from fpcore.kernels.vecchia import (
    SINGULAR,
    SingularError,
    Terms,
    conditionals,
    likelihood_terms,
    ordered_graph,
    weight_matrix,
)
from fpcore.solvers.base import Likelihood, SampleArrays, Solver, System
from fpcore.solvers.precisions import SparsePrecision

_PILOT_FROM = 8000  # A likelihood of this many rows has a pilot.
_PILOT_HEAD = 300  # The pilot keeps these first rows of the order, which carry the long range.
_PILOT_STRIDE = 12  # Of the others it keeps one in this many.


@dataclass(frozen=True)
class Vecchia(Solver):
    """The solver that conditions each observation on its nearest neighbours (Vecchia 1988).

    For n observations it takes O(n × neighbors³) time and O(n × neighbors) memory. With as many
    neighbours as observations it is exact. Kriging uses it by default for over 2,000 observations.

    Parameters
    ----------
    neighbors : int, default 30
        How many earlier observations, in maximin order, each one is conditioned on. A prediction's
        variance is conditioned on twice as many.

    Examples
    --------
    >>> import fpcore as fp
    >>> fp.Kriging("height ~ 1", ("x", "y"), solver=fp.Vecchia(neighbors=60)).solver
    Vecchia(neighbors=60)
    """

    neighbors: int = 30

    def __post_init__(self) -> None:
        check_integer("neighbors", self.neighbors, 1, 2**31)

    def _prepare(self, sample: SampleArrays) -> System:
        return VecchiaSystem(sample, int(self.neighbors))


class NeighborGraph(NamedTuple):
    """An order of n points, and each one's nearest neighbours among those before it."""

    order: Integers  # (n,)
    neighbors: Integers  # (n, m), padded with −1


class _SimpleKriging(NamedTuple):
    """The simple kriging of some targets from their neighbours among the observations."""

    weights: "csr_array[np.float64]"  # (targets, n)
    variances: Floats  # (targets,)


@dataclass(frozen=True, eq=False)
class VecchiaSystem:
    """Vecchia's likelihood of a sample. `System` describes the methods."""

    sample: SampleArrays
    neighbors: int
    placed: Floats | None = None  # Under an anisotropy, neighbours are found among these points.

    exact: ClassVar[bool] = False
    tapered: ClassVar[bool] = False
    kriges_from_neighbors: ClassVar[bool] = True
    reach = np.inf

    @cached_property
    def graph(self) -> NeighborGraph:
        """The observations' maximin order and their neighbours."""
        points = self.sample.points if self.placed is None else self.placed
        order, neighbors = ordered_graph(points, self.neighbors)
        return NeighborGraph(order, neighbors)

    def terms(self, kernel: Kernel) -> Terms:
        points = kernel.place(self.sample.points)
        return likelihood_terms(kernel, points, self.graph.neighbors, self.sample.columns)

    def factor(self, kernel: Kernel) -> "VecchiaFactor":
        return VecchiaFactor(self, kernel)

    def pilot(self) -> Likelihood | None:
        if len(self.sample.points) < _PILOT_FROM:
            return None
        return _CompositeLikelihood(self.sample, self.graph)

    def adapted(self, kernel: Kernel) -> System:
        return replace(self, placed=kernel.place(self.sample.points))


class _CompositeLikelihood:
    """The product of the conditional densities of a fraction of the rows in a graph's order."""

    def __init__(self, sample: SampleArrays, graph: NeighborGraph) -> None:
        # So few rows may not identify the trend, so the least squares residuals serve as they are.
        self.sample = replace(sample, columns=np.ascontiguousarray(sample.response))
        kept = np.concatenate([graph.order[:_PILOT_HEAD], graph.order[_PILOT_HEAD::_PILOT_STRIDE]])
        self._thinned_graph = NeighborGraph(kept, graph.neighbors)
        self._rows = np.sort(kept)
        self._neighbors = graph.neighbors[self._rows]

    def terms(self, kernel: Kernel) -> Terms:
        points = kernel.place(self.sample.points)
        return likelihood_terms(kernel, points, self._neighbors, self.sample.columns, self._rows)

    def pilot(self) -> Likelihood | None:
        if len(self._rows) < _PILOT_FROM:
            return None
        return _CompositeLikelihood(self.sample, self._thinned_graph)


class VecchiaFactor:
    """The sparse approximation Σ⁻¹ ≈ (I − B)' D⁻¹ (I − B). `Factor` describes the methods.

    Row i of B holds the weights that krige observation i from its neighbours, and the diagonal
    matrix D holds the kriging variances.
    """

    exact: ClassVar[bool] = False

    def __init__(self, system: VecchiaSystem, kernel: Kernel) -> None:
        self._system = system
        self._kernel = kernel
        self._points = kernel.place(system.sample.points)

    @cached_property
    def _conditionals(self) -> _SimpleKriging:
        """The matrix B and the diagonal of D."""
        kernel = self._kernel
        neighbors = self._system.graph.neighbors
        weights, variances = conditionals(kernel, self._points, self._points, neighbors)
        if not variances.min() > SINGULAR * (kernel.partial_sill + kernel.nugget):
            raise SingularError
        return _SimpleKriging(weight_matrix(weights, neighbors, len(neighbors)), variances)

    @cached_property
    def _from_neighbors(self) -> LocalKriging:
        return LocalKriging(self._kernel, self._points, 2 * self._system.neighbors)

    def solve(self, columns: Floats) -> Floats:
        weights, variances = self._conditionals
        scaled = (columns - weights @ columns) / variances[:, np.newaxis]
        return np.asarray(scaled - weights.T @ scaled)

    def inverse_diagonal(self) -> Floats:
        weights, variances = self._conditionals
        squares = csr_array((weights.data**2, weights.indices, weights.indptr), weights.shape)
        return np.asarray(1 / variances + squares.T @ (1 / variances))

    def precision(self) -> SparsePrecision:
        weights, variances = self._conditionals
        identity = csr_array(diags_array(np.ones(len(variances))))
        root = csr_array((diags_array(variances**-0.5) @ (identity - weights)).T)
        return SparsePrecision(root, self._variances_given)

    def _variances_given(self, units: Integers, others: Integers) -> Floats:
        """Return the simple kriging variances of some observations, from the nearest of others."""
        if not len(others):
            return np.full(len(units), self._kernel.partial_sill + self._kernel.nugget)
        sources = self._points[others]
        targets = self._points[units]
        count = min(2 * self._system.neighbors, len(others))
        neighbors = NeighborSearch(sources).nearest(targets, count)
        return conditionals(self._kernel, sources, targets, neighbors)[1]

    def krige(self, points: Floats) -> tuple[Floats, Floats]:
        """Return the simple kriging of Z from the nearest observations, and its variances."""
        return self._from_neighbors(points, self._system.sample.columns)

    def krige_columns(self, points: Floats, columns: Floats) -> Floats:
        """Return the simple kriging of columns from the nearest observations."""
        return self._from_neighbors(points, columns)[0]
