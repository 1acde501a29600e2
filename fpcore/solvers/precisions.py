"""Forms of a precision matrix Q whose blocks are at hand. `Precision` describes their methods."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from fpcore._types import Floats, Integers
from fpcore.runtime.machine import require_memory
from fpcore.solvers.left_out import (
    BlockSolution,
    Clusters,
    Precision,
    cluster_gains,
    gather,
    solve_blocks,
    through_gains,
)
from fpcore.solvers.sparse import cholesky

_DENSE_UP_TO = 256  # A sparse block of up to this many units is inverted.


@dataclass(frozen=True, eq=False)
class DiagonalPrecision:
    """The precision of independent errors."""

    diagonal: Floats

    def solve(self, columns: Floats) -> Floats:
        return self.diagonal[:, np.newaxis] * columns

    def solve_blocks(self, clusters: Clusters, columns: Floats) -> BlockSolution:
        return BlockSolution(columns / self.diagonal[:, np.newaxis], 1 / self.diagonal)


@dataclass(frozen=True, eq=False)
class DensePrecision:
    """The precision R'R, where R is the inverse of a covariance matrix's Cholesky factor."""

    root: Floats  # R', with a row for each unit

    def solve(self, columns: Floats) -> Floats:
        return self.root @ (self.root.T @ columns)

    def solve_blocks(self, clusters: Clusters, columns: Floats) -> BlockSolution:
        return solve_blocks(self._blocks, clusters.batches(), columns)

    def _blocks(self, batch: Integers) -> Floats:
        rows = self.root[batch]
        return np.asarray(rows @ rows.swapaxes(1, 2))


@dataclass(frozen=True, eq=False)
class SparsePrecision:
    """Vecchia's approximation to a precision matrix, R'R with a sparse R.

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


class EffectCovariance:
    """The inverse C of a sparse precision matrix. Effects that it does not link are independent."""

    def __init__(self, precision: Any) -> None:
        matrix = csr_array(precision)
        matrix.sort_indices()
        size = matrix.shape[0]
        self.multiply = cholesky(matrix).solve
        self._parts = connected_components(matrix, directed=False)[1]
        self._slots = Clusters(self._parts).slots()
        width = int(self._slots.max()) + 1
        what = f"Leaving observations out of a model with {width:,} linked effects"
        require_memory(24 * size * width, what, "Use fewer areas.")
        # The parts are independent, so one solve finds a column of each part's block.
        indicators = np.zeros((size, width), order="F")
        indicators[np.arange(size), self._slots] = 1
        self._blocks = self.multiply(indicators)

    def among(self, effects: Integers) -> Floats:
        """Return the covariances (sets, t, t) within each set of effects (sets, t)."""
        rows = effects[:, :, np.newaxis]
        columns = effects[:, np.newaxis, :]
        is_linked = self._parts[rows] == self._parts[columns]
        return np.asarray(self._blocks[rows, self._slots[columns]] * is_linked)


class _Packed(NamedTuple):
    """The columns of a sparse matrix that each cluster uses, moved to the left."""

    values: Floats  # (n, t)
    columns: Integers  # (clusters, t): the column that each place holds, or any if it is spare


@dataclass(frozen=True, eq=False)
class MixedPrecision:
    """The precision Q − BCB' of errors plus random effects Zu, where B = QZ.

    Q is the errors' precision, and C is the effects' covariance given the sample and the trend. A
    cluster involves few of the effects, so Woodbury's identity needs only their part of C.
    """

    errors: Precision
    loadings: "csr_array[np.float64]"  # B, of shape (n, effects)
    covariance: EffectCovariance

    def solve(self, columns: Floats) -> Floats:
        effects = self.covariance.multiply(self.loadings.T @ columns)
        return np.asarray(self.errors.solve(columns) - self.loadings @ effects)

    def solve_blocks(self, clusters: Clusters, columns: Floats) -> BlockSolution:
        packed = self._packed(clusters)
        t = packed.values.shape[1]
        within = self.errors.solve_blocks(clusters, np.column_stack([packed.values, columns]))
        gaps = within.solved[:, :t]
        times_covariance = np.empty(gaps.shape)
        for batch in clusters.batches(depth=t):
            covariances = self.covariance.among(packed.columns[clusters.codes[batch[:, 0]]])
            times_covariance[batch[batch >= 0]] = (gather(gaps, batch) @ covariances)[batch >= 0]
        gains = cluster_gains(clusters.batches(depth=t), times_covariance, packed.values)
        return BlockSolution(
            through_gains(clusters, gains, packed.values, within.solved[:, t:]),
            within.variances + np.einsum("nt,nt->n", gains, gaps),
        )

    def _packed(self, clusters: Clusters) -> _Packed:
        """Return each unit's loadings on the effects that its cluster involves."""
        n, size = self.loadings.shape
        entries = self.loadings.tocoo()
        keys = clusters.codes[entries.row].astype(np.int64) * size + entries.col
        pairs, pair_of_entry = np.unique(keys, return_inverse=True)
        slots = Clusters(pairs // size).slots()
        t = int(slots.max(initial=0)) + 1
        what = f"Leaving out a cluster that spans {t:,} random effects"
        require_memory(48 * n * t, what, "Use smaller clusters, or fewer areas.")
        packed = _Packed(np.zeros((n, t)), np.zeros((len(clusters.sizes), t), dtype=np.intp))
        packed.values[entries.row, slots[pair_of_entry]] = entries.data
        packed.columns[pairs // size, slots] = pairs % size
        return packed
