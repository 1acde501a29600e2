"""The weighted neighbourhoods of the local variance (Stevens and Olsen 2003)."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import cg, splu

from fpcore._types import Floats, Integers
from fpcore.kernels.neighbors import spatial_order
from fpcore.kernels.surveys import solve_on_neighbors, tapered_neighbors

NEIGHBORHOOD_SIZE = 4  # A neighbourhood has at least a site and its three nearest.
_DIRECT_UP_TO = 2000  # With up to this many sites, a plain Cholesky factor is the quickest.
_LEAST_EXPECTATION = 0.05  # This bounds the bias correction where one site has most of the weight.


@dataclass(frozen=True, eq=False)
class Neighborhoods:
    """A sparse matrix of weights: site i[k] gives its neighbour j[k] the weight w[k].

    A site is its own neighbour. The weights of each row sum to 1, and so do those of each column.
    The entries of each row are together.
    """

    i: Integers
    j: Integers
    w: Floats

    @classmethod
    def of(cls, points: Floats, weights: Floats, groups: Integers) -> "Neighborhoods":
        """Return the neighbourhoods of sites with these survey weights, within their groups.

        The sites of a group that is too small for a neighbourhood have no neighbours.
        """
        # Sorting by group, place and weight makes ties independent of the order of the rows.
        order = np.argsort(weights, kind="stable")
        order = order[spatial_order(points[order])]
        order = order[np.argsort(groups[order], kind="stable")]
        i, j, w = tapered_neighbors(
            points[order], weights[order], np.bincount(groups), NEIGHBORHOOD_SIZE
        )
        column_deficits = np.zeros(len(points))
        column_deficits[i] = 1
        column_deficits -= np.bincount(j, w, len(points))
        return cls(order[i], order[j], w + _balancing_changes(i, j, column_deficits))

    def moments(self, z: Floats, power: int = 2) -> Floats:
        """Return the local central moment Σ_j w_ij (z_j − Σ_k w_ik z_k)^power at each site i."""
        # Measuring from the site's own value changes no moment, and keeps its digits.
        deviations = z[self.j] - z[self.i]
        deviations -= np.bincount(self.i, self.w * deviations, len(z))[self.i]
        return np.asarray(np.bincount(self.i, self.w * deviations**power, len(z)), dtype=float)

    def unbiased_moments(self, z: Floats, power: int) -> Floats:
        """Return each site's local moment, scaled to be unbiased for independent values."""
        return self.moments(z, power) / self.expectations(power, len(z))

    def expectations(self, power: int, n: int) -> Floats:
        """Return each of n sites' expected local moment, for independent values of moment 1.

        The power is 2 or 3.
        """
        squares = np.bincount(self.i, self.w**2, n)
        if power == 2:
            return np.maximum(1 - squares, _LEAST_EXPECTATION)
        cubes = np.bincount(self.i, self.w**3, n)
        return np.asarray(np.maximum(1 - 3 * squares + 2 * cubes, _LEAST_EXPECTATION))


def _balancing_changes(i: Integers, j: Integers, deficits: Floats) -> Floats:
    """Return the least-squares changes to the weights that fill the deficits of the column sums.

    The row sums stay as they are. By Lagrange's method, the changes have the form a_i + c_j. Let A
    be the 0-1 matrix of the pairs, and G the diagonal matrix of the neighbourhood sizes. Then
    (G + A)(c + a) and (G − A)(c − a) both equal the deficits.
    """
    if len(deficits) <= _DIRECT_UP_TO:
        c_plus_a = solve_on_neighbors(i, j, 1, deficits)
        c_minus_a = solve_on_neighbors(i, j, -1, deficits)
    else:
        c_plus_a, c_minus_a = _solve_sparse(i, j, deficits)
    return np.asarray(((c_plus_a - c_minus_a)[i] + (c_plus_a + c_minus_a)[j]) / 2)


def _solve_sparse(i: Integers, j: Integers, deficits: Floats) -> tuple[Floats, Floats]:
    """Solve (G + A) x = deficits and (G − A) x = deficits, as `_balancing_changes` defines them.

    G + A is well conditioned, and suits conjugate gradients. G − A is a graph Laplacian, on which
    iterations are slow. But the graph is nearly planar, so its factor is small.
    """
    n = len(deficits)
    adjacency = sparse.csr_array((np.ones(len(i)), (i, j)), shape=(n, n))
    sizes = np.diff(adjacency.indptr).astype(float)
    c_plus_a, _ = cg(sparse.diags_array(sizes) + adjacency, deficits, rtol=1e-14)

    # Tying down one site of each connected component makes the Laplacian nonsingular.
    _, components = connected_components(adjacency, directed=False)
    _, first_sites = np.unique(components, return_index=True)
    anchors = np.zeros(n)
    anchors[first_sites] = 1
    laplacian = sparse.csc_array((sparse.diags_array(sizes + anchors) - adjacency).T)
    factor = splu(
        laplacian,
        permc_spec="MMD_AT_PLUS_A",
        diag_pivot_thresh=0.0,
        options={"SymmetricMode": True},
    )
    return c_plus_a, factor.solve(deficits)
