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


class Theta(NamedTuple):
    """The first three have a value for each region. Sampled regions come first."""

    nugget: Floats
    partial_sill: Floats
    decay: Floats
    region_variance: float


class Rows(NamedTuple):
    points: Floats  # isotropic
    design: Floats  # rotated like the sample's, which is orthonormal
    regions: Integers

    def take(self, rows: Integers | slice) -> "Rows":
        return Rows(self.points[rows], self.design[rows], self.regions[rows])


@dataclass(frozen=True, eq=False)
class Layout:
    """The sample, sorted by region.

    A block is a set of units that share a field: each region if they are `separate`, or else all.
    """

    rows: Rows
    residuals: Floats
    prior: Floats  # pseudo-observations of [X y] with variance 1, for normal priors on β
    shape: Covariance | None  # the field's family, if there is a field
    space: Space
    separate: bool
    neighbors: int | None  # None for one dense block

    @cached_property
    def columns(self) -> Floats:
        """[X y]."""
        return np.column_stack([self.rows.design, self.residuals])

    @cached_property
    def offsets(self) -> Integers:
        return np.append(0, np.cumsum(np.bincount(self.rows.regions)))

    @property
    def regions(self) -> int:
        return len(self.offsets) - 1

    @cached_property
    def membership(self) -> "csr_array[np.float64]":
        return self.indicators(self.rows.regions)

    @cached_property
    def blocks(self) -> list[slice]:
        edges = self.offsets.tolist() if self.separate else [0, len(self.residuals)]
        return [slice(*ends) for ends in pairwise(edges)]

    @property
    def is_exact(self) -> bool:
        widest = max(block.stop - block.start for block in self.blocks)
        return self.shape is None or self.neighbors is None or self.neighbors >= widest - 1

    @cached_property
    def graph(self) -> Integers:
        return block_graph(self.rows.points, self.blocks, self.neighbors or 0)[1]

    def indicators(self, regions: Integers) -> "csr_array[np.float64]":
        """Z, with a column for each sampled region."""
        sampled, n = regions < self.regions, len(regions)
        return csr_array(
            (sampled.astype(float), regions * sampled, np.arange(n + 1)), shape=(n, self.regions)
        )

    def block_of(self, regions: Integers) -> Integers:
        return regions if self.separate else np.zeros_like(regions)

    def kernel(self, decay: float) -> Kernel:
        """The field's correlation."""
        assert self.shape is not None
        return Kernel(replace(self.shape, range=1 / decay), self.space, factored=True)

    def correlations(self, thetas: Sequence[Theta]) -> Floats:
        """Of the whole sample, along the last axis, in column-major order."""
        points, decays = self.rows.points, [theta.decay[0] for theta in thetas]
        if self.space.globe:
            return np.array([self.kernel(d).correlations(points, points) for d in decays]).T
        return self._unit_kernel.among([self._centred * decay for decay in decays]).T

    def condition(
        self, theta: Theta, sources: Rows, targets: Rows, graph: Integers
    ) -> tuple[Floats, Floats]:
        """Kriging weights of the field at each target from noisy sources, and its variance."""
        noise = (theta.nugget / theta.partial_sill)[sources.regions]
        if self.separate:  # each region's points, in units of its own range
            kernel = self._unit_kernel
            a: Floats = sources.points * theta.decay[sources.regions, np.newaxis]
            b: Floats = targets.points * theta.decay[targets.regions, np.newaxis]
        else:
            kernel, a, b = self.kernel(theta.decay[0]), sources.points, targets.points
        weights, variances = conditionals(kernel, a, b, graph, noise)
        return weights, variances * theta.partial_sill[targets.regions]

    def nearest(self, targets: Rows) -> Integers | None:
        """The observations in its own block from which each target is kriged, if not from all."""
        if self.shape is None or self.neighbors is None:
            return None
        count = min(2 * self.neighbors + 1, max(b.stop - b.start for b in self.blocks))
        out = np.full((len(targets.regions), count), -1, dtype=np.int32)
        codes = self.block_of(targets.regions)
        order = np.argsort(codes, kind="stable")
        edges = np.searchsorted(codes[order], np.arange(len(self.blocks) + 1))
        for block, search, ends in zip(self.blocks, self._searches, pairwise(edges), strict=True):
            if len(rows := order[slice(*ends)]):
                found = search.nearest(targets.points[rows], count)
                out[rows, : found.shape[1]] = block.start + found
        return out

    def __getstate__(self) -> dict[str, object]:
        return {name: getattr(self, name) for name in self.__dataclass_fields__}

    @cached_property
    def _unit_kernel(self) -> Kernel:
        return self.kernel(1.0)

    @cached_property
    def _centred(self) -> Floats:
        return np.asarray(self.rows.points - self.rows.points[0])

    @cached_property
    def _searches(self) -> list[NeighborSearch]:
        return [NeighborSearch(self.rows.points[block]) for block in self.blocks]


def block_graph(points: Floats, blocks: list[slice], neighbors: int) -> tuple[Integers, Integers]:
    """Maximin orders and neighbours within consecutive blocks."""
    width = min(neighbors, max(block.stop - block.start for block in blocks) - 1)
    order = np.empty(len(points), dtype=np.int32)
    graph = np.full((len(points), width), -1, dtype=np.int32)
    for block in blocks:
        ranked, found = ordered_graph(points[block], width)
        order[block] = block.start + ranked
        graph[block, : found.shape[1]] = np.where(found < 0, -1, block.start + found)
    return order, graph
