"""Covariance sums Σ_j C(target_i, source_j) w_j at placed points, without the nugget.

Block kriging needs these for the covariance between a unit and a total. The direct method is exact,
and takes time in proportion to the pairs. The grid method takes near-linear time.
"""

from collections.abc import Callable, Iterator
from functools import partial
from math import inf
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from fpcore._types import Booleans, Floats, Integers
from fpcore.kernels import _native
from fpcore.kernels.grid import CUTOFF_CELLS, Convolution, GridLayout, OrderedPoints, Split
from fpcore.kernels.kernel import Kernel
from fpcore.runtime.machine import thread_count

# Sums of up to this many pairs, a second or two of work, are exact unless the caller says not.
EXACT_PAIRS = 2e9

# The grid method costs as much as this many pairs for each point, by dimension, and some to set up.
_PAIRS_PER_POINT = {1: 250.0, 2: 500.0, 3: 3000.0}
_PAIRS_TO_SET_UP = 4e6
# A target is crowded if it has more near sources than this. A finer grid may then pay.
_CROWDED = 2000
# The side of a tile that gets a finer grid is this many cutoffs, by dimension.
_TILE_CUTOFFS = {1: 256, 2: 12, 3: 6}
# With fewer near pairs than this, a tile cannot repay the setting up of a grid.
_LEAST_TILE_PAIRS = 2e6

# A summation takes the sources' weights, and returns the sum at each target.
Summation = Callable[[Floats], Floats]


def grid_pays(pairs: ArrayLike, points: ArrayLike, dims: int) -> Booleans:
    """Return whether the grid method is likely to be quicker than summing `pairs` directly.

    `points` is the number of sources plus the number of targets. Both may be arrays.
    """
    grid_cost = np.multiply(points, _PAIRS_PER_POINT[dims]) + _PAIRS_TO_SET_UP
    return np.asarray(np.greater(pairs, grid_cost))


def summation(kernel: Kernel, sources: Floats, targets: Floats, exact_pairs: float) -> Summation:
    """Return a function from the weights (sources,) to the covariance sums (targets,).

    It is direct for up to `exact_pairs` pairs, and beyond that uses the quicker method.
    """
    pairs = len(sources) * len(targets)
    points = len(sources) + len(targets)
    if pairs > exact_pairs and grid_pays(pairs, points, sources.shape[1]):
        return GridSum.of(kernel, sources, targets)
    return partial(direct_sum, kernel, sources, targets=targets)


def direct_sum(kernel: Kernel, sources: Floats, weights: Floats, targets: Floats) -> Floats:
    """Return the exact covariance sums (targets,), given the weights (sources,)."""
    # The sources are cut into parts, so that threads have tasks even if the targets are few, and
    # so that no task is too long for Ctrl-C to be noticed. The parts depend on the sizes alone, so
    # rounding does not change with the number of threads.
    cuts_for_threads = 2**16 // max(len(targets), 1)
    cuts_for_interrupts = len(sources) // 2**20
    most_cuts = len(sources) // 2**13
    parts = 1 + min(most_cuts, max(cuts_for_threads, cuts_for_interrupts))
    offsets = np.arange(parts + 1) * len(sources) // parts
    sums: Floats = group_sums(kernel, sources, weights, offsets, targets).sum(axis=0)
    return sums


def group_sums(
    kernel: Kernel, sources: Floats, weights: Floats, offsets: Integers, targets: Floats
) -> Floats:
    """Return the exact covariance sums (groups, targets) over each group of sources.

    Group g is sources[offsets[g] : offsets[g + 1]].
    """
    sums = _native.group_sums(kernel.native, sources, weights, offsets, targets, thread_count())
    sums *= kernel.partial_sill
    return sums


def group_forms(kernel: Kernel, points: Floats, weights: Floats, offsets: Integers) -> Floats:
    """Return the exact quadratic form Σ_ij w_i C_ij w_j (groups,) within each group of points.

    Group g is points[offsets[g] : offsets[g + 1]].
    """
    forms = _native.group_forms(kernel.native, points, weights, offsets, thread_count())
    return kernel.partial_sill * forms


class _Tile(NamedTuple):
    """A crowded region in which a finer grid sums the remainder."""

    sources: Integers  # the positions of the sources within the cutoff of the tile
    targets: Integers  # the positions of the tile's targets
    summation: "GridSum"


class GridSum:
    """Computes covariance sums in near-linear time. Make one with `GridSum.of`.

    The correlation is split in two, as `grid.py` describes. Its smooth part is summed on a grid,
    and its short-range remainder over near pairs. Where points crowd, near pairs are too many, so
    the remainder is split again on a finer grid that covers one tile, and so on. The `GridSum` of
    such a tile sums only the remainder of the `outer` split.
    """

    def __init__(
        self,
        kernel: Kernel,
        sources: Floats,
        targets: Floats,
        layout: GridLayout,
        outer: Split | None,
    ) -> None:
        self._kernel = kernel
        self._layout = layout
        self._is_tile = outer is not None
        self._source_tree = _native.Tree(sources, thread_count())
        if targets is sources:
            self._target_tree = self._source_tree
        else:
            self._target_tree = _native.Tree(targets, thread_count())

        cutoff = layout.cutoff_cells * layout.spacing
        self._smooth_sum: Convolution | None = None
        if outer is None and kernel.support <= 1.5 * cutoff:
            # The correlation dies out so soon that near pairs can sum all of it.
            self._split = Split.without_smooth_part(kernel.support)
        else:
            self._split = Split.at(kernel, cutoff)
            self._smooth_sum = Convolution(
                kernel,
                layout,
                inner=self._split,
                outer=outer,
                sources=OrderedPoints(sources, self._source_tree.order()),
                targets=OrderedPoints(targets, self._target_tree.order()),
            )

        self._tiles = list(self._crowded_tiles(sources, targets))
        self._is_in_tile = np.zeros(len(targets), dtype=bool)
        for tile in self._tiles:
            self._is_in_tile[tile.targets] = True

    @classmethod
    def of(
        cls, kernel: Kernel, sources: Floats, targets: Floats, cutoff_cells: float = CUTOFF_CELLS
    ) -> "GridSum":
        """Prepare the sums from sources to targets. A larger `cutoff_cells` is more accurate."""
        layout = GridLayout(
            sources, targets, reach=inf, finest=1e-12 * kernel.range, cutoff_cells=cutoff_cells
        )
        return cls(kernel, sources, targets, layout, outer=None)

    def __call__(self, weights: Floats) -> Floats:
        """Return the covariance sums (targets,), given the weights (sources,)."""
        # A tile receives weights that already include the partial sill.
        if not self._is_tile:
            weights = self._kernel.partial_sill * weights
        sums = _native.near_sums(
            self._kernel.native,
            self._split.cutoff,
            self._split.coefficients,
            self._source_tree,
            weights,
            self._target_tree,
            self._is_in_tile,
            thread_count(),
        )
        for tile in self._tiles:
            sums[tile.targets] = tile.summation(weights[tile.sources])
        if self._smooth_sum is None:
            return sums
        return sums + self._smooth_sum(weights)

    def _crowded_tiles(self, sources: Floats, targets: Floats) -> Iterator[_Tile]:
        """Yield the tiles in which a finer grid is cheaper than the near pairs."""
        cutoff = self._split.cutoff
        dims = targets.shape[1]
        candidates = self._source_tree.candidates(self._target_tree, cutoff, thread_count())
        crowded = np.flatnonzero(candidates > _CROWDED)
        for cube in _group_by_cube(targets[crowded], side=_TILE_CUTOFFS[dims] * cutoff):
            target_rows = crowded[cube]
            # About half of the candidates are near enough to be evaluated.
            near_pairs = candidates[target_rows].sum() / 2
            if near_pairs < _LEAST_TILE_PAIRS:
                continue
            tile_targets = targets[target_rows]
            low = tile_targets.min(axis=0)
            high = tile_targets.max(axis=0)
            source_rows = self._source_tree.near_box(low, high, cutoff)
            all_pairs = len(source_rows) * len(target_rows)
            if not grid_pays(all_pairs, len(source_rows) + len(target_rows), dims):
                continue
            tile_sources = sources[source_rows]
            layout = GridLayout(
                tile_sources,
                tile_targets,
                reach=cutoff,
                finest=self._layout.finest,
                cutoff_cells=self._layout.cutoff_cells,
            )
            if layout.cost < near_pairs:
                finer = GridSum(self._kernel, tile_sources, tile_targets, layout, outer=self._split)
                yield _Tile(source_rows, target_rows, finer)


def _group_by_cube(points: Floats, side: float) -> list[Integers]:
    """Cut space into cubes, and return the positions of the points in each occupied cube."""
    if not len(points):
        return []
    cubes = np.floor((points - points.min(axis=0)) / side).T
    order = np.lexsort(cubes)
    differs_from_next = np.diff(cubes[:, order]).any(axis=0)
    return np.split(order, 1 + np.flatnonzero(differs_from_next))
