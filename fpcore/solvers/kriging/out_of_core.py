"""The covariance sums Cb and b'Cb of block kriging, over weighted points that lie on disk.

Each file holds points by domain, in blocks whose bounding boxes are known. The blocks serve as the
parts of a sweep (`kernels/sweep.py`), which is quickest and takes them in any order.

Where a sweep is not accurate enough, the points are stored again in compact blocks. For b'Cb, the
domain is then cut into tiles that fit in memory. A tile's covariances with the points within a halo
of it are summed from those points. All other points act through their weights spread on one grid.
Grids add, so any worker can make its share.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from fpcore._types import Booleans, Floats, Integers
from fpcore.covariance import Covariance
from fpcore.kernels.grid import STENCIL, spread
from fpcore.kernels.groups import group_order
from fpcore.kernels.kernel import Kernel, Space
from fpcore.kernels.neighbors import spatial_order
from fpcore.kernels.sums import summation
from fpcore.kernels.sweep import ROWS_PER_PART, Extent, Map
from fpcore.runtime.scratch import Scratch

POINTS_IN_MEMORY = 2**20
_BLOCK = 2**11  # A block has at most this many points.
_NODES = 2**18  # The grid has at most this many nodes.
_HALO_CELLS = 14  # Beyond so many cells, the covariance is smooth enough for the grid.
_EXACT_PAIRS = 1e8  # Sums over up to this many pairs are direct.
_MARGIN = STENCIL // 2 - 1  # So many nodes lie below the lowest point, for its stencil.


class Blocks(NamedTuple):
    """An index of blocks of weighted points on disk. Each array has one entry for each block."""

    files: Any  # the stored file that holds the block
    starts: Integers  # its first row in that file
    sizes: Integers
    domains: Integers
    masses: Floats  # its Σ |b|
    low: Floats  # (blocks, dimensions): the lowest corner of its bounding box
    high: Floats  # the highest corner

    @classmethod
    def write(cls, scratch: Scratch, points: Floats, b: Floats, domains: Integers) -> "Blocks":
        """Store points and their weights b in one file, by domain and then in their order."""
        order, offsets = group_order(domains, int(domains.max()) + 1)
        points = points[order]
        b = b[order]
        stored = scratch.store(np.column_stack([points, b]).tobytes())
        occupied = np.flatnonzero(np.diff(offsets))
        starts = np.concatenate([np.arange(offsets[d], offsets[d + 1], _BLOCK) for d in occupied])
        return cls(
            files=np.full(len(starts), stored, dtype=object),
            starts=starts,
            sizes=np.diff(starts, append=len(b)),
            domains=np.searchsorted(offsets, starts, side="right") - 1,
            masses=np.add.reduceat(np.abs(b), starts),
            low=np.column_stack([np.minimum.reduceat(axis, starts) for axis in points.T]),
            high=np.column_stack([np.maximum.reduceat(axis, starts) for axis in points.T]),
        )

    @classmethod
    def joined(cls, parts: Iterable["Blocks"]) -> "Blocks":
        """Return one index of the blocks of several."""
        return cls._make(np.concatenate(arrays) for arrays in zip(*parts, strict=True))

    def take(self, which: Booleans | Integers) -> "Blocks":
        """Return the index of the blocks that a mask or some positions select."""
        return Blocks._make(array[which] for array in self)

    def read(self) -> tuple[Floats, Floats]:
        """Read the blocks' points (rows, dimensions) and their weights (rows,)."""
        width = self.low.shape[1] + 1
        byte_ranges = 8 * width * np.column_stack([self.starts, self.sizes])
        file_changes = 1 + np.flatnonzero(self.files[1:] != self.files[:-1])
        pieces = []
        for in_one_file in np.split(np.arange(len(self.files)), file_changes):
            stored = self.files[in_one_file[0]]
            pieces.append(np.frombuffer(stored.read(byte_ranges[in_one_file].tolist())))
        rows = np.concatenate(pieces).reshape(-1, width)
        return np.ascontiguousarray(rows[:, :-1]), rows[:, -1].copy()

    @property
    def extent(self) -> Extent:
        """What a sweep needs to know of the blocks before it reads them."""
        size = int(self.sizes.sum())
        return Extent(size, float(self.masses.sum()), self.low.min(axis=0), self.high.max(axis=0))

    def batches(self, most: int | None = None) -> list["Blocks"]:
        """Split the blocks, in their order, into parts that fit in memory, or of `most` points."""
        numbers = (np.cumsum(self.sizes) - 1) // min(most or POINTS_IN_MEMORY, POINTS_IN_MEMORY)
        changes = 1 + np.flatnonzero(np.diff(numbers))
        return [self.take(own) for own in np.split(np.arange(len(numbers)), changes)]

    def parts(self) -> list["Blocks"]:
        """Split the blocks into the parts of a sweep."""
        return self.batches(ROWS_PER_PART)

    def compacted(self, scratch: Scratch) -> "Blocks":
        """Store one domain's points again in spatial order, which makes the blocks compact."""
        points, b = self.read()
        order = spatial_order(points)
        return Blocks.write(scratch, points[order], b[order], np.zeros(len(b), dtype=np.intp))

    def tiles(self) -> list["Blocks"]:
        """Split the blocks into compact parts that fit in memory, by halving the longest axis."""
        if self.sizes.sum() <= POINTS_IN_MEMORY or len(self.sizes) == 1:
            return [self]
        doubled_centres = self.low + self.high
        longest_axis = np.ptp(doubled_centres, axis=0).argmax()
        order = np.argsort(doubled_centres[:, longest_axis], kind="stable")
        first, second = np.array_split(order, 2)
        return self.take(np.sort(first)).tiles() + self.take(np.sort(second)).tiles()


def domain_sums(
    kernel: Kernel, blocks: Blocks, sample: Floats, run: Map, scratch: Scratch
) -> tuple[Floats, float]:
    """Return Cb at the sample's points, and b'Cb, for one domain. All points are placed."""
    blocks = Blocks.joined(run(partial(Blocks.compacted, scratch=scratch), blocks.batches()))
    grid = _Grid.covering(kernel, blocks, sample)
    tiles = blocks.tiles()
    c = np.zeros(len(sample))
    node_weights = np.zeros(grid.shape)
    for tile_c, tile_node_weights in run(grid.first_pass, tiles):
        c += tile_c
        node_weights += tile_node_weights
    b_c_b = sum(run(_QuadraticForm(grid, blocks, node_weights), tiles))
    return c, float(b_c_b)


@dataclass(frozen=True, eq=False)
class _Grid:
    """A regular grid over a domain, with what a worker needs to sum covariances."""

    covariance: Covariance  # A kernel holds compiled objects, so it cannot be sent to a worker.
    space: Space
    low: Floats
    spacing: float
    shape: tuple[int, ...]
    sample: Floats

    @classmethod
    def covering(cls, kernel: Kernel, blocks: Blocks, sample: Floats) -> "_Grid":
        """Return the finest grid over the blocks that has no more than the allowed nodes."""
        low = blocks.low.min(axis=0)
        sides = blocks.high.max(axis=0) - low
        coarsest = max(sides.max(), 1e-12 * kernel.range)
        spacings = coarsest * 2 ** -np.arange(0, 20, 0.125)
        shapes = np.floor(sides / spacings[:, np.newaxis]) + STENCIL + 1
        finest = np.flatnonzero(shapes.prod(axis=1) <= _NODES)[-1]
        return cls(
            covariance=kernel.isotropic().covariance,
            space=kernel.space,
            low=low,
            spacing=spacings[finest],
            shape=tuple(int(nodes) for nodes in shapes[finest]),
            sample=sample,
        )

    def first_pass(self, tile: Blocks) -> tuple[Floats, Floats]:
        """Return a tile's part of Cb at the sample, and its weights spread on the nodes."""
        points, b = tile.read()
        return self.sums(points, b, self.sample), self.spread(points, b)

    def sums(self, sources: Floats, b: Floats, targets: Floats) -> Floats:
        """Return Σ_j C(target, source_j) b_j for each target."""
        kernel = Kernel(self.covariance, self.space)
        return summation(kernel, sources, targets, _EXACT_PAIRS)(b)

    def spread(self, points: Floats, b: Floats) -> Floats:
        """Return weights on the nodes that, seen from afar, act as the points' weights b do."""
        node_weights = np.zeros(self.shape)
        spread((points - self.low) / self.spacing + _MARGIN, b, node_weights)
        return node_weights

    @property
    def nodes(self) -> Floats:
        """The nodes' locations, of shape (nodes, dimensions)."""
        cells = np.indices(self.shape).reshape(len(self.shape), -1).T
        return np.asarray(self.low + self.spacing * (cells - _MARGIN))


@dataclass(frozen=True, eq=False)
class _QuadraticForm:
    """The second pass, which sums b'Cb tile by tile once all weights are spread on the grid."""

    grid: _Grid
    blocks: Blocks
    node_weights: Floats

    def __call__(self, tile: Blocks) -> float:
        """Return the terms b_i C_ij b_j for which point i is in the tile, summed."""
        grid = self.grid
        targets, b = tile.read()
        near_sum = 0.0
        far_weights = self.node_weights.copy()
        for points, weights in self._near(tile):
            far_weights -= grid.spread(points, weights)
            if len(points):
                near_sum += float(b @ grid.sums(points, weights, targets))

        # Seen from the far points, the tile too acts through its weights on the grid.
        tile_weights = grid.spread(targets, b).ravel()
        used = np.flatnonzero(tile_weights)
        nodes = grid.nodes
        far_sum = float(tile_weights[used] @ grid.sums(nodes, far_weights.ravel(), nodes[used]))
        return near_sum + far_sum

    def _near(self, tile: Blocks) -> Iterator[tuple[Floats, Floats]]:
        """Yield the points in a tile's box or halo, with weights, in parts that fit in memory."""
        halo = _HALO_CELLS * self.grid.spacing
        low = tile.low.min(axis=0) - halo
        high = tile.high.max(axis=0) + halo
        overlaps = np.all((self.blocks.high >= low) & (self.blocks.low <= high), axis=1)
        batches = self.blocks.take(overlaps).batches()
        held_points = []
        held_weights = []
        for batch in batches:
            points, weights = batch.read()
            is_near = np.all((points >= low) & (points <= high), axis=1)
            held_points.append(points[is_near])
            held_weights.append(weights[is_near])
            if batch is batches[-1] or sum(map(len, held_weights)) > POINTS_IN_MEMORY:
                points = np.concatenate(held_points)
                weights = np.concatenate(held_weights)
                held_points.clear()
                held_weights.clear()
                yield points, weights
