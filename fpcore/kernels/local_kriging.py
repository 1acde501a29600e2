"""Simple kriging of each of many targets from its own nearest observations.

Targets that lie close together share most of their neighbours, and most of the work. The method is
described in csrc/vector/local_kriging.hpp. Scattered targets are kriged one by one, and both routes
give the same results to rounding error.
"""

import numpy as np

from fpcore._progress import progress
from fpcore._types import Floats
from fpcore.kernels import _native
from fpcore.kernels.kernel import Kernel
from fpcore.kernels.neighbors import NeighborSearch, spatial_order
from fpcore.kernels.vecchia import conditionals, weight_matrix
from fpcore.runtime.machine import require_memory, thread_count

_TARGETS_PER_CHUNK = 2**15
_LEAST_TARGETS = 256
_MOST_SHARED_NEIGHBORS = 256  # With more, the factor of a tile would be too large.


class LocalKriging:
    """Kriges placed targets from the nearest `count` of n placed observations.

    `noise` (n,) is added to each observation's nugget. A target's variance includes the nugget.
    """

    def __init__(
        self, kernel: Kernel, observed: Floats, count: int, noise: Floats | None = None
    ) -> None:
        self._kernel = kernel
        self._observed = observed
        self._count = min(count, len(observed))
        self._noise = noise
        self.search = NeighborSearch(observed)
        self._searched = self.search.lattice(observed)

    def __call__(self, targets: Floats, columns: Floats) -> tuple[Floats, Floats]:
        """Return the kriging (targets, q) of columns (n, q), and its variances (targets,)."""
        if len(targets) < _LEAST_TARGETS or self._count > _MOST_SHARED_NEIGHBORS:
            return self.one_by_one(targets, columns)
        kriged, variances = _native.krige_locally(
            self._kernel.native,
            self._kernel.partial_sill,
            self._kernel.nugget,
            self._observed,
            targets,
            self._searched,
            self.search.tree,
            self.search.lattice(targets),
            self._count,
            columns,
            self._noise,
            thread_count(),
        )
        undone = np.flatnonzero(np.isnan(variances))
        kriged[undone], variances[undone] = self.one_by_one(targets[undone], columns)
        return kriged, variances

    def one_by_one(self, targets: Floats, columns: Floats) -> tuple[Floats, Floats]:
        """Return the same results from a factorisation for each target."""
        at_once = min(len(targets), _TARGETS_PER_CHUNK)
        require_memory(
            16 * at_once * self._count,
            f"Kriging {at_once:,} sites from {self._count:,} neighbors each",
            "Use fewer neighbors.",
        )
        kriged = np.empty((len(targets), columns.shape[1]))
        variances = np.empty(len(targets))
        # The search is quickest for targets in spatial order.
        order = spatial_order(targets)
        for start in progress(range(0, len(targets), _TARGETS_PER_CHUNK), "Predicting"):
            rows = order[start : start + _TARGETS_PER_CHUNK]
            chunk = targets[rows]
            neighbors = self.search.nearest(chunk, self._count)
            weights, variances[rows] = conditionals(
                self._kernel, self._observed, chunk, neighbors, self._noise
            )
            kriged[rows] = weight_matrix(weights, neighbors, len(self._observed)) @ columns
        return kriged, variances
