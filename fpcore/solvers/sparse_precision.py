"""A precision matrix Q = R'R with a sparse root, from which clusters can be left out."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from fpcore._types import Floats, Integers
from fpcore.solvers.left_out import BlockSolution, Clusters, solve_blocks
from fpcore.solvers.sparse import cholesky

_DENSE_UP_TO = 256  # The block of a cluster with up to this many units is inverted.


@dataclass(frozen=True, eq=False)
class SparsePrecision:
    """Vecchia's approximation to Σ⁻¹. `Precision` describes the methods.

    The block of a large cluster is solved but not inverted. Its units' variances are conditioned on
    their nearest observations outside it, as those of any prediction are.
    """

    root: "csr_array[np.float64]"  # R', with a row for each unit and a column for each conditional
    # This returns the simple kriging variances of some units, given the nearest of some others.
    variances_given: Callable[[Integers, Integers], Floats]

    def solve(self, columns: Floats) -> Floats:
        return np.asarray(self.root @ (self.root.T @ columns))

    def solve_blocks(self, clusters: Clusters, columns: Floats) -> BlockSolution:
        is_small = clusters.sizes <= _DENSE_UP_TO
        solution = solve_blocks(self._blocks, clusters.batches(is_small), columns)
        for cluster in np.flatnonzero(~is_small).tolist():
            units = clusters.members(cluster)
            rows = self.root[units]
            # Given the units that share a conditional with it, a cluster depends on no others.
            linked = np.unique(self._conditionals[np.unique(rows.indices)].indices)
            outside = linked[clusters.codes[linked] != cluster]
            if len(outside):
                block = rows @ rows.T
                block.sort_indices()
                solution.solved[units] = cholesky(block).solve(columns[units])
                solution.variances[units] = self.variances_given(units, outside)
        return solution

    @cached_property
    def _conditionals(self) -> "csr_array[np.float64]":
        """R, whose row i holds the units in the conditional of unit i."""
        return self.root.T.tocsr()

    def _blocks(self, batch: Integers) -> Floats:
        """Return the blocks Q_gg of a batch of clusters, of shape (clusters, width, width)."""
        count, width = batch.shape
        slots = np.flatnonzero(batch.ravel() >= 0)
        rows = self.root[batch.ravel()[slots]]
        # Each cluster gets its own copy of the conditionals, so that only pairs within one meet.
        owners = np.repeat(slots // width, np.diff(rows.indptr))
        copies, columns = np.unique(owners * rows.shape[1] + rows.indices, return_inverse=True)
        separate = csr_array((rows.data, columns, rows.indptr), shape=(len(slots), len(copies)))
        products = (separate @ separate.T).tocoo()
        blocks = np.zeros((count * width, width))
        blocks[slots[products.row], slots[products.col] % width] = products.data
        return blocks.reshape(count, width, width)
