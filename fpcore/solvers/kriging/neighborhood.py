"""Kriging in a moving neighbourhood, which stays accurate however smooth the field is."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from fpcore._types import Floats
from fpcore.kernels.kernel import Kernel
from fpcore.kernels.local_kriging import LocalKriging
from fpcore.kernels.sums import Summation, direct_sum
from fpcore.kernels.vecchia import conditionals, weight_matrix
from fpcore.solvers.kriging.parameterization import NUGGET_FLOOR

_NEIGHBORS = 60
_PROBES = 32  # A typical variance or error is measured at about this many sites.
_SITES_PER_CHUNK = 2**15
# A grid may err by this share of an observation's standard deviation given its neighbours.
_GRID_TOLERANCE = 0.1


class NeighborhoodKriging:
    """Simple kriging of new sites from the nearest of n observed points. All are placed."""

    def __init__(self, kernel: Kernel, points: Floats) -> None:
        # A tiny nugget keeps every neighbourhood's matrix from being singular.
        nugget = max(kernel.nugget, NUGGET_FLOOR * kernel.partial_sill)
        covariance = replace(kernel.covariance, nugget=nugget)
        self._kernel = Kernel(covariance, kernel.space, factored=True)
        self._points = points
        self._krige = LocalKriging(self._kernel, points, _NEIGHBORS)
        self._search = self._krige.search

    def weights(self, sites: Floats) -> Iterator[tuple[slice, "csr_array[np.float64]"]]:
        """Yield chunks of the sites, each with its kriging weights of shape (chunk, n)."""
        for start in range(0, len(sites), _SITES_PER_CHUNK):
            chunk = slice(start, start + _SITES_PER_CHUNK)
            neighbors = self._search.nearest(sites[chunk], _NEIGHBORS)
            weights, _ = conditionals(self._kernel, self._points, sites[chunk], neighbors)
            yield chunk, weight_matrix(weights, neighbors, len(self._points))

    def krige_columns(self, sites: Floats, columns: Floats) -> Floats:
        """Return the kriging of each column (n, k) at the sites, of shape (sites, k)."""
        return self._krige(sites, columns)[0]

    @cached_property
    def variance(self) -> float:
        """The median variance of an observation given its neighbours.

        Numerical errors are judged against this variance. In a smooth field without much of a
        nugget it is many orders of magnitude below the sill.
        """
        probes = self._points[:: 1 + len(self._points) // _PROBES]
        # The nearest point is the probe itself, or another unit at the same place.
        others = np.ascontiguousarray(self._search.nearest(probes, _NEIGHBORS)[:, 1:])
        _, variances = conditionals(self._kernel, self._points, probes, others)
        return float(np.median(variances))

    def is_resolved_by(self, sums: Summation, sites: Floats) -> bool:
        """Return whether covariance sums from the points to the sites are accurate enough to krige.

        Kriging sums the covariances against Σ⁻¹y, whose entries are irregular and about
        1 / √variance in size. Direct sums at a few sites gauge the error for such weights.
        """
        deviation = np.sqrt(self.variance)
        weights = np.random.default_rng(0).standard_normal(len(self._points)) / deviation
        probes = np.arange(0, len(sites), 1 + len(sites) // _PROBES)
        exact = direct_sum(self._kernel, self._points, weights, sites[probes])
        errors = sums(weights)[probes] - exact
        return bool(np.sqrt(np.mean(errors**2)) <= _GRID_TOLERANCE * deviation)
