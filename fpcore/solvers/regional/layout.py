"""A sample in regions, and the parameters of its covariance."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from fpcore._types import Floats, Integers
from fpcore.covariance import Covariance
from fpcore.kernels.kernel import Kernel, Space
from fpcore.kernels.neighbors import NeighborSearch
from fpcore.kernels.vecchia import conditionals, ordered_graph

# These are the parameters of which `Theta` holds a value for each region.
REGIONAL = "nugget", "partial_sill", "decay"


class Theta(NamedTuple):
    """The covariance parameters. The arrays have a value for each region, sampled ones first."""

    nugget: Floats
    partial_sill: Floats
    decay: Floats  # 1 / range
    region_variance: float


class Rows(NamedTuple):
    """What the model reads from some units, whether observed or not."""

    points: Floats  # (rows, dimensions), transformed so that the field is isotropic
    design: Floats  # (rows, p), in the basis in which the sample's design is orthonormal
    regions: Integers  # (rows,). Unsampled regions are numbered after the sampled ones.

    def take(self, rows: Integers | slice) -> "Rows":
        """Return the rows at these positions."""
        return Rows(self.points[rows], self.design[rows], self.regions[rows])

    def followed_by(self, others: "Rows") -> "Rows":
        """Return these rows and then the others."""
        return Rows(
            points=np.concatenate([self.points, others.points]),
            design=np.concatenate([self.design, others.design]),
            regions=np.concatenate([self.regions, others.regions]),
        )


@dataclass(frozen=True, eq=False)
class Layout:
    """The sample, sorted by region.

    A block is a set of units that share a field. Each region is a block if the regions are
    `separate`, and otherwise the whole sample is one.
    """

    rows: Rows
    residuals: Floats  # y, the response less its least squares trend
    prior: Floats  # pseudo-observations of [X y] with variance 1, for normal priors on β
    family: Covariance | None  # the field's covariance family, or None without a field
    space: Space
    separate: bool
    neighbors: int | None  # of Vecchia's approximation, or None for one dense block

    @property
    def size(self) -> int:
        """The number of observations, n."""
        return len(self.residuals)

    @property
    def has_field(self) -> bool:
        return self.family is not None

    @cached_property
    def columns(self) -> Floats:
        """The matrix [X y], of shape (n, p + 1)."""
        return np.column_stack([self.rows.design, self.residuals])

    @cached_property
    def offsets(self) -> Integers:
        """The row at which each region starts, followed by n."""
        return np.append(0, np.cumsum(np.bincount(self.rows.regions)))

    @property
    def regions(self) -> int:
        """The number of sampled regions, m."""
        return len(self.offsets) - 1

    @cached_property
    def membership(self) -> "csr_array[np.float64]":
        """The sample's region indicators Z, of shape (n, m)."""
        return self.indicators(self.rows.regions)

    @cached_property
    def blocks(self) -> list[slice]:
        """The rows of each block."""
        edges = self.offsets.tolist() if self.separate else [0, self.size]
        return [slice(start, stop) for start, stop in pairwise(edges)]

    @property
    def is_exact(self) -> bool:
        """Whether the likelihood involves no approximation."""
        if not self.has_field or self.neighbors is None:
            return True
        return self.neighbors >= _largest_size(self.blocks) - 1

    @cached_property
    def graph(self) -> Integers:
        """Each observation's Vecchia neighbours, of shape (n, neighbours), padded with −1."""
        _, graph = block_graph(self.rows.points, self.blocks, self.neighbors or 0)
        return graph

    def theta(self, values: dict[str, Floats]) -> Theta:
        """Return θ from values by name, each of which is one number or one for each region."""
        ones = np.ones(self.regions)
        return Theta(
            nugget=values["nugget"] * ones,
            partial_sill=values["partial_sill"] * ones,
            decay=values["decay"] * ones,
            region_variance=float(values["region_variance"].item()),
        )

    def indicators(self, regions: Integers) -> "csr_array[np.float64]":
        """Return Z for any rows, of shape (rows, m). A row of an unsampled region is zero."""
        is_sampled = regions < self.regions
        columns = np.where(is_sampled, regions, 0)
        row_starts = np.arange(len(regions) + 1)
        shape = len(regions), self.regions
        return csr_array((is_sampled.astype(float), columns, row_starts), shape=shape)

    def block_of(self, regions: Integers) -> Integers:
        """Return the block to which each of these regions belongs."""
        return regions if self.separate else np.zeros_like(regions)

    def kernel(self, decay: float) -> Kernel:
        """Return the field's correlation function at this decay."""
        assert self.family is not None
        return Kernel(replace(self.family, range=1 / decay), self.space, factored=True)

    def correlations(self, thetas: Sequence[Theta]) -> Floats:
        """Return the sample's correlation matrices, of shape (n, n, thetas), column-major."""
        points = self.rows.points
        decays = [theta.decay[0] for theta in thetas]
        if self.space.globe:
            return np.array([self.kernel(decay).correlations(points, points) for decay in decays]).T
        return self._unit_kernel.upper_correlations(
            [self._centred_points * decay for decay in decays]
        ).T

    def condition(
        self, theta: Theta, sources: Rows, targets: Rows, graph: Integers
    ) -> tuple[Floats, Floats]:
        """Krige the field at each target from the noisy sources that `graph` lists for it.

        Return the weights, of the graph's shape, and the kriging variances.
        """
        noise_ratios = (theta.nugget / theta.partial_sill)[sources.regions]
        source_points = sources.points
        target_points = targets.points
        if self.separate:
            # With each region's points in units of its own range, one kernel serves them all.
            kernel = self._unit_kernel
            source_points = source_points * theta.decay[sources.regions, np.newaxis]
            target_points = target_points * theta.decay[targets.regions, np.newaxis]
        else:
            kernel = self.kernel(theta.decay[0])
        weights, variances = conditionals(kernel, source_points, target_points, graph, noise_ratios)
        return weights, variances * theta.partial_sill[targets.regions]

    def nearest(self, targets: Rows) -> Integers | None:
        """Return the observations in its own block from which each target is kriged.

        The shape is (targets, neighbours), padded with −1. It is None if there is no field, or if
        all observations are used.
        """
        if not self.has_field or self.neighbors is None:
            return None
        # Prediction uses more neighbours than the likelihood, since it is done less often.
        count = min(2 * self.neighbors + 1, _largest_size(self.blocks))
        nearest = np.full((len(targets.regions), count), -1, dtype=np.int32)
        target_blocks = self.block_of(targets.regions)
        order = np.argsort(target_blocks, kind="stable")
        edges = np.searchsorted(target_blocks[order], np.arange(len(self.blocks) + 1))
        for number, block in enumerate(self.blocks):
            rows = order[edges[number] : edges[number + 1]]
            if len(rows):
                found = self._searches[number].nearest(targets.points[rows], count)
                nearest[rows, : found.shape[1]] = block.start + found
        return nearest

    def __getstate__(self) -> dict[str, object]:
        """Leave the cached properties out of a pickle, since some hold compiled objects."""
        return {name: getattr(self, name) for name in self.__dataclass_fields__}

    @cached_property
    def _unit_kernel(self) -> Kernel:
        return self.kernel(1.0)

    @cached_property
    def _centred_points(self) -> Floats:
        """The points relative to the first, so that scaling them keeps their distances' digits."""
        return np.asarray(self.rows.points - self.rows.points[0])

    @cached_property
    def _searches(self) -> list[NeighborSearch]:
        return [NeighborSearch(self.rows.points[block]) for block in self.blocks]


def block_graph(points: Floats, blocks: list[slice], neighbors: int) -> tuple[Integers, Integers]:
    """Return the maximin order of each consecutive block, and each point's earlier neighbours.

    The order has shape (points,). The graph has shape (points, neighbours), padded with −1.
    """
    width = min(neighbors, _largest_size(blocks) - 1)
    order = np.empty(len(points), dtype=np.int32)
    graph = np.full((len(points), width), -1, dtype=np.int32)
    for block in blocks:
        block_order, found = ordered_graph(points[block], width)
        order[block] = block.start + block_order
        graph[block, : found.shape[1]] = np.where(found < 0, -1, block.start + found)
    return order, graph


def _largest_size(blocks: list[slice]) -> int:
    return int(max(block.stop - block.start for block in blocks))
