"""Covariance sums Σ_j C(target_i, source_j) w_j at placed points, without the nugget."""

from collections.abc import Callable, Iterator
from functools import partial
from math import inf

import numpy as np
from numpy.typing import ArrayLike

from fpcore._types import Booleans, Floats, Integers
from fpcore.kernels import _native
from fpcore.kernels.grid import CUTOFF_CELLS, Convolution, Layout, Split
from fpcore.kernels.kernel import Kernel
from fpcore.runtime.machine import thread_count

# Sums of up to this many pairs, a second or two of work, are exact unless the caller says not.
EXACT_PAIRS = 2e9

_PAIRS_PER_POINT = {1: 250.0, 2: 500.0, 3: 3000.0}  # the cost of the grid method, by dimension
_CROWDED = 2000  # near sources per target at which a finer grid may pay
_TILE_CUTOFFS = {1: 256, 2: 12, 3: 6}  # the side of a tile that gets a finer grid, by dimension

Summation = Callable[[Floats], Floats]


def grid_pays(pairs: ArrayLike, points: ArrayLike, dims: int) -> Booleans:
    """Whether the grid method on so many sources and targets is likely to beat so many pairs."""
    return np.asarray(np.greater(pairs, np.multiply(points, _PAIRS_PER_POINT[dims]) + 4e6))


def summation(kernel: Kernel, sources: Floats, targets: Floats, exact_pairs: float) -> Summation:
    """A function from weights to sums: direct up to `exact_pairs`, and then the quicker way."""
    m, n = len(sources), len(targets)
    if m * n > exact_pairs and grid_pays(m * n, m + n, sources.shape[1]):
        return GridSum.of(kernel, sources, targets)
    return partial(direct_sum, kernel, sources, targets=targets)


def direct_sum(kernel: Kernel, sources: Floats, weights: Floats, targets: Floats) -> Floats:
    # Threads share out targets and parts of the sources. Parts depend on the sizes alone, and
    # are short enough for Ctrl-C to be noticed.
    parts = 1 + min(len(sources) // 2**13, max(2**16 // max(len(targets), 1), len(sources) >> 20))
    offsets = np.arange(parts + 1) * len(sources) // parts
    sums: Floats = group_sums(kernel, sources, weights, offsets, targets).sum(axis=0)
    return sums


def group_sums(
    kernel: Kernel, sources: Floats, weights: Floats, offsets: Integers, targets: Floats
) -> Floats:
    """Direct sums (groups, targets), where group g is sources[offsets[g] : offsets[g + 1]]."""
    sums = _native.group_sums(kernel.native, sources, weights, offsets, targets, thread_count())
    sums *= kernel.partial_sill
    return sums


def group_forms(kernel: Kernel, points: Floats, weights: Floats, offsets: Integers) -> Floats:
    """Σ_ij w_i C_ij w_j within each group, directly."""
    forms = _native.group_forms(kernel.native, points, weights, offsets, thread_count())
    return kernel.partial_sill * forms


class GridSum:
    """Sums in near-linear time: the smooth part on a grid, and the remainder over near pairs.

    Where points crowd, the remainder is split again on a finer grid that covers one tile, and so
    on. Such a tile has an `outer` split, whose remainder it sums.
    """

    def __init__(
        self, kernel: Kernel, sources: Floats, targets: Floats, layout: Layout, outer: Split | None
    ) -> None:
        self._kernel, self._layout, self._is_tile = kernel, layout, outer is not None
        self._sources = _native.Tree(sources, thread_count())
        self._targets = (
            self._sources if targets is sources else _native.Tree(targets, thread_count())
        )

        cutoff = layout.cutoff_cells * layout.spacing
        self._far: Convolution | None = None
        if outer is None and kernel.support <= 1.5 * cutoff:
            self._split = Split.without_smooth_part(kernel.support)
        else:
            self._split = Split.at(kernel, cutoff)
            ordered = (sources, self._sources.order()), (targets, self._targets.order())
            self._far = Convolution(kernel, layout, self._split, outer, *ordered)

        self._tiles = list(self._refine(sources, targets))
        self._refined = np.zeros(len(targets), dtype=bool)
        for _, members, _ in self._tiles:
            self._refined[members] = True

    @classmethod
    def of(
        cls, kernel: Kernel, sources: Floats, targets: Floats, cutoff_cells: float = CUTOFF_CELLS
    ) -> "GridSum":
        layout = Layout(sources, targets, inf, 1e-12 * kernel.range, cutoff_cells)
        return cls(kernel, sources, targets, layout, None)

    def __call__(self, weights: Floats) -> Floats:
        if not self._is_tile:
            weights = self._kernel.partial_sill * weights
        sums = _native.near_sums(
            self._kernel.native,
            self._split.cutoff,
            self._split.coefficients,
            self._sources,
            weights,
            self._targets,
            self._refined,
            thread_count(),
        )
        for near, members, tile in self._tiles:
            sums[members] = tile(weights[near])
        return sums if self._far is None else sums + self._far(weights)

    def _refine(
        self, sources: Floats, targets: Floats
    ) -> Iterator[tuple[Integers, Integers, "GridSum"]]:
        """The sources, targets and sum of each tile where a finer grid beats the near pairs."""
        cutoff = self._split.cutoff
        pairs = self._sources.candidates(self._targets, cutoff, thread_count())
        crowded = np.flatnonzero(pairs > _CROWDED)
        for tile in _tiles(targets[crowded], _TILE_CUTOFFS[targets.shape[1]] * cutoff):
            members = crowded[tile]
            budget = pairs[members].sum() / 2  # candidates are about twice the pairs evaluated
            if budget < 2e6:
                continue
            inside = targets[members]
            near = self._sources.near_box(inside.min(axis=0), inside.max(axis=0), cutoff)
            if not grid_pays(len(near) * len(members), len(near) + len(members), targets.shape[1]):
                continue
            around = sources[near]
            layout = Layout(around, inside, cutoff, self._layout.finest, self._layout.cutoff_cells)
            if layout.cost < budget:
                yield near, members, GridSum(self._kernel, around, inside, layout, self._split)


def _tiles(points: Floats, side: float) -> list[Integers]:
    """The positions of the points in each occupied cube."""
    if not len(points):
        return []
    cubes = np.floor((points - points.min(axis=0)) / side).T
    order = np.lexsort(cubes)
    return np.split(order, 1 + np.flatnonzero(np.diff(cubes[:, order]).any(axis=0)))
