"""The weighted neighbourhoods of the local variance (Stevens and Olsen 2003)."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import cg, splu

from fpcore._types import Floats, Integers
from fpcore.kernels.neighbors import Lattice, NeighborSearch, spatial_order

SITES = 4  # a site and its three nearest
_DENSE_UP_TO = 300  # sites
_RIDGE = 1e-9


@dataclass(frozen=True, eq=False)
class Neighborhoods:
    """Site i[k] gives its neighbour j[k] the weight w[k]."""

    i: Integers
    j: Integers
    w: Floats

    @classmethod
    def of(cls, points: Floats, weights: Floats, groups: Integers) -> "Neighborhoods":
        """Sites have neighbours only within their group. Those of too small a group have none."""
        n, order = len(points), np.argsort(weights, kind="stable")
        order = order[spatial_order(points[order])]  # so that ties do not depend on the rows' order
        order = order[np.argsort(groups[order], kind="stable")]
        points, weights = points[order], weights[order]
        i, j = _nearest_pairs(points, np.append(0, np.cumsum(np.bincount(groups))))
        sizes = np.bincount(i, minlength=n)

        # Each row by distance, the site itself first. One key sorts far quicker than two.
        squares = sum(np.square(axis[i] - axis[j]) for axis in Lattice(points)(points).T)
        within = np.where(i == j, -0.25, squares / (1 + 2 * np.bincount(i, squares)[i]))
        j = j[np.argsort(i + within, kind="stable")]
        w = (1 - (np.arange(len(i)) - (np.cumsum(sizes) - sizes)[i]) / sizes[i]) * weights[j]
        w /= np.bincount(i, w, n)[i]
        balance = _balance_few if n <= _DENSE_UP_TO else _balance
        total, difference = balance(i, j, np.where(sizes > 0, 1 - np.bincount(j, w, n), 0))
        return cls(order[i], order[j], w + ((total - difference)[i] + (total + difference)[j]) / 2)

    def spreads(self, z: Floats, power: int = 2) -> Floats:
        """Σ_j w_ij (z_j − Σ_k w_ik z_k)^power at each site i."""
        gaps = z[self.j] - z[self.i]  # which leaves the result as it is, and keeps its digits
        gaps -= np.bincount(self.i, self.w * gaps, len(z))[self.i]
        return np.asarray(np.bincount(self.i, self.w * gaps**power, len(z)), dtype=float)

    def moments(self, z: Floats, power: int) -> Floats:
        """Spreads, each over its expectation for independent values with a unit moment."""
        return self.spreads(z, power) / self.expectations(power, len(z))

    def expectations(self, power: int, n: int) -> Floats:
        """Return the expected spread at each of n sites, for independent values of unit moment."""
        squares = np.bincount(self.i, self.w**2, n)
        if power == 2:
            return np.maximum(1 - squares, 0.05)
        cubes = np.bincount(self.i, self.w**3, n)
        return np.asarray(np.maximum(1 - 3 * squares + 2 * cubes, 0.05))


def _nearest_pairs(points: Floats, offsets: Integers) -> tuple[Integers, Integers]:
    """In order: the pairs in which either site is among the other's nearest, or is the other."""
    n, keys = len(points), [np.empty(0, dtype=np.intp)]
    for group in np.flatnonzero(np.diff(offsets) >= SITES):
        own = np.arange(offsets[group], offsets[group + 1])
        near = own[NeighborSearch(points[own]).nearest(points[own], SITES)]
        crowded_out = (near != own[:, None]).all(axis=1)
        near[crowded_out, -1] = own[crowded_out]
        keys += [(n * own[:, None] + near).ravel(), (n * near + own[:, None]).ravel()]
    ordered = np.sort(np.concatenate(keys))
    return np.divmod(ordered[np.diff(ordered, prepend=-1) > 0], n)


def _balance(i: Integers, j: Integers, deficits: Floats) -> tuple[Floats, Floats]:
    """c + a and c − a, for the least-squares a_i + c_j that fill the columns' deficits only.

    With G the neighbourhood sizes and A the pattern, (G + A)(c + a) and (G − A)(c − a) both equal
    the deficits. G + A is well conditioned. G − A is a graph Laplacian, on which iterations are
    slow; but the graph is nearly planar, so its factor is small. Tying down one site of each
    component makes it regular.
    """
    pattern = sparse.csr_array((np.ones(len(i)), (i, j)), shape=(len(deficits),) * 2)
    sizes = np.diff(pattern.indptr).astype(float)
    anchors = np.zeros(len(sizes))
    anchors[np.unique(connected_components(pattern, directed=False)[1], return_index=True)[1]] = 1

    total = cg(sparse.diags_array(sizes) + pattern, deficits, rtol=1e-14)[0]
    laplacian = sparse.csc_array((sparse.diags_array(sizes + anchors) - pattern).T)
    factor = splu(laplacian, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
    return total, factor.solve(deficits)


def _balance_few(i: Integers, j: Integers, deficits: Floats) -> tuple[Floats, Floats]:
    """The same by dense factors. A ridge makes them regular, and a second solve undoes it."""
    n, found = len(deficits), []
    for sign in (1, -1):
        matrix = np.zeros((n, n))
        matrix[i, j] = sign
        matrix.flat[:: n + 1] += np.bincount(i, minlength=n) + _RIDGE
        lower, first, _ = lapack.dposv(matrix.T, deficits, lower=1, overwrite_a=1)
        found.append(first + _RIDGE * lapack.dpotrs(lower, first, lower=1)[0])
    return found[0], found[1]
