"""Covariance sums over weighted points that lie on disk.

Each file holds points by domain, in compact blocks whose boxes are known. For b'Cb, a domain is cut
into tiles. A tile meets the points within a halo of it as they are, and all others as their weights
spread on one grid. Grids add, so any worker can make its share.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from fpcore._types import Floats, Integers
from fpcore.covariance import Covariance
from fpcore.kernels.grid import STENCIL, spread
from fpcore.kernels.kernel import Kernel, Space
from fpcore.kernels.neighbors import spatial_order
from fpcore.kernels.sums import summation
from fpcore.runtime.scratch import Scratch

POINTS_IN_MEMORY = 2**20
_BLOCK = 2**11
_NODES = 2**18
_HALO_CELLS = 14
_EXACT_PAIRS = 1e8

Map = Callable[[Callable[[Any], Any], Iterable[Any]], Iterator[Any]]


class Blocks(NamedTuple):
    files: Any  # where the rows of each block's chunk are stored
    starts: Integers
    sizes: Integers
    domains: Integers
    low: Floats
    high: Floats

    @classmethod
    def write(cls, scratch: Scratch, points: Floats, b: Floats, domains: Integers) -> "Blocks":
        order = spatial_order(points)
        order = order[np.argsort(domains[order], kind="stable")]
        points, domains = points[order], domains[order]
        stored = scratch.store(np.column_stack([points, b[order]]).tobytes())
        starts = np.flatnonzero(
            (np.arange(len(b)) - np.searchsorted(domains, domains)) % _BLOCK == 0
        )
        low, high = (bound.reduceat(points, starts) for bound in (np.minimum, np.maximum))
        files = np.full(len(starts), stored, dtype=object)
        return cls(files, starts, np.diff(starts, append=len(b)), domains[starts], low, high)

    @classmethod
    def joined(cls, parts: Iterable["Blocks"]) -> "Blocks":
        return cls._make(map(np.concatenate, zip(*parts, strict=True)))

    def take(self, which: Any) -> "Blocks":
        return Blocks._make(field[which] for field in self)

    def read(self) -> tuple[Floats, Floats]:
        """The points and their weights."""
        width = self.low.shape[1] + 1
        ranges = 8 * width * np.column_stack([self.starts, self.sizes])  # in bytes
        pieces = []
        for run in np.split(
            np.arange(len(self.files)), 1 + np.flatnonzero(self.files[1:] != self.files[:-1])
        ):
            pieces.append(np.frombuffer(self.files[run[0]].read(ranges[run].tolist())))
        rows = np.concatenate(pieces).reshape(-1, width)
        return np.ascontiguousarray(rows[:, :-1]), rows[:, -1].copy()

    def runs(self) -> list["Blocks"]:
        """Parts that fit in memory."""
        numbers = (np.cumsum(self.sizes) - 1) // POINTS_IN_MEMORY
        return [self.take(numbers == number) for number in np.unique(numbers)]

    def tiles(self) -> list["Blocks"]:
        """Such parts that are compact."""
        if self.sizes.sum() <= POINTS_IN_MEMORY or len(self.sizes) == 1:
            return [self]
        centres = self.low + self.high
        order = np.argsort(centres[:, np.ptp(centres, axis=0).argmax()], kind="stable")
        return [
            tile for half in np.array_split(order, 2) for tile in self.take(np.sort(half)).tiles()
        ]


def domain_sums(kernel: Kernel, blocks: Blocks, sample: Floats, run: Map) -> tuple[Floats, float]:
    """Cb at the sample's points, and b'Cb, for points that the kernel has placed."""
    low, high = blocks.low.min(axis=0), blocks.high.max(axis=0)
    spacings = max((high - low).max(), 1e-12 * kernel.range) * 2 ** -np.arange(0, 20, 0.125)
    shapes = np.floor((high - low) / spacings[:, np.newaxis]) + STENCIL + 1
    finest = np.flatnonzero(shapes.prod(axis=1) <= _NODES)[-1]
    grid = _Grid(
        kernel.isotropic().covariance,
        kernel.space,
        low,
        spacings[finest],
        tuple(map(int, shapes[finest])),
        sample,
    )
    c, nodes, tiles = np.zeros(len(sample)), np.zeros(grid.shape), blocks.tiles()
    for own_c, own_nodes in run(grid.gather, tiles):
        c, nodes = c + own_c, nodes + own_nodes
    return c, float(sum(run(_Form(grid, blocks, nodes), tiles)))


@dataclass(frozen=True, eq=False)
class _Grid:
    covariance: Covariance
    space: Space
    low: Floats
    spacing: float
    shape: tuple[int, ...]
    sample: Floats

    def gather(self, tile: Blocks) -> tuple[Floats, Floats]:
        points, b = tile.read()
        return self.sums(points, b, self.sample), self.spread(points, b)

    def sums(self, sources: Floats, b: Floats, targets: Floats) -> Floats:
        return summation(Kernel(self.covariance, self.space), sources, targets, _EXACT_PAIRS)(b)

    def spread(self, points: Floats, b: Floats) -> Floats:
        nodes = np.zeros(self.shape)
        spread((points - self.low) / self.spacing + (STENCIL // 2 - 1), b, nodes)
        return nodes

    @property
    def points(self) -> Floats:
        cells = np.indices(self.shape).reshape(len(self.shape), -1).T
        return np.asarray(self.low + self.spacing * (cells - (STENCIL // 2 - 1)))


@dataclass(frozen=True, eq=False)
class _Form:
    grid: _Grid
    blocks: Blocks
    nodes: Floats

    def __call__(self, tile: Blocks) -> float:
        """The tile's part of b'Cb."""
        grid, (targets, b), far, total = self.grid, tile.read(), self.nodes.copy(), 0.0
        halo = _HALO_CELLS * grid.spacing
        low, high = tile.low.min(axis=0) - halo, tile.high.max(axis=0) + halo
        touching = np.all((self.blocks.high >= low) & (self.blocks.low <= high), axis=1)
        held: list[tuple[Floats, Floats]] = []
        for run in (runs := self.blocks.take(touching).runs()):
            points, weights = run.read()
            near = np.all((points >= low) & (points <= high), axis=1)
            held.append((points[near], weights[near]))
            if run is runs[-1] or sum(len(w) for _, w in held) > POINTS_IN_MEMORY:
                points, weights = map(np.concatenate, zip(*held, strict=True))
                held, far = [], far - grid.spread(points, weights)
                total += float(b @ grid.sums(points, weights, targets)) if len(points) else 0.0
        # Seen from afar, the tile is its own grid too.
        own = grid.spread(targets, b).ravel()
        places, used = grid.points, np.flatnonzero(own)
        return total + float(own[used] @ grid.sums(places, far.ravel(), places[used]))
