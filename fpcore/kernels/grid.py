"""The smooth part of a correlation, summed over all pairs by convolution on a grid.

A correlation has a cusp at distance zero, which no grid can resolve. So it is split into a smooth
part and a remainder that is zero beyond a short cutoff, as in the particle-particle particle-mesh
method (Hockney and Eastwood 1981). This module sums the smooth part in three steps: it spreads the
sources' weights onto the grid's nodes, convolves them with the smooth part by fast Fourier
transforms, and interpolates the result at the targets. `sums.GridSum` adds the remainder.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from math import inf
from typing import NamedTuple

import numpy as np
import scipy  # This loads scipy.fft only at its first use.
from numpy.polynomial import chebyshev, polynomial

from fpcore._types import Complexes, Floats, Integers
from fpcore.kernels import _native
from fpcore.kernels.kernel import Kernel
from fpcore.runtime.machine import thread_count

# The cutoff is this many grid spacings. More make the smooth part smoother, and cost more pairs.
CUTOFF_CELLS = 6.0
# A point's weight is spread onto this many nodes along each axis.
STENCIL: int = _native.STENCIL

# Costs are counted in direct evaluations of a correlation.
_COST_PER_CELL = 28.0
_COST_PER_POINT = 100.0
_COST_PER_GRID = 1.5e6
# To bound its memory, a padded grid has at most this many cells, or four for each point if more.
_MOST_CELLS = 2**23
# The Fourier transforms of a grid with more cells than this are worth sharing among threads.
_THREADED_CELLS = 2**17


@dataclass(frozen=True, eq=False)
class Split:
    """A division of a correlation into a smooth part and a short-range remainder.

    At a distance d below `cutoff`, the smooth part is a polynomial in d² / cutoff², whose
    `coefficients` are in ascending powers. Beyond the cutoff it is the correlation itself.
    """

    cutoff: float
    coefficients: Floats

    @classmethod
    def at(cls, kernel: Kernel, cutoff: float) -> "Split":
        """Return the split whose polynomial joins the correlation smoothly at the cutoff.

        The two are equal at Chebyshev nodes of d² / cutoff² between 0.8 and 1.2.
        """
        squares = 1 + 0.2 * chebyshev.chebpts1(_native.REMAINDER_TERMS)
        distances = cutoff * np.sqrt(squares)
        correlations = kernel.correlations(np.zeros((1, 1)), distances[:, None])[0]
        return cls(cutoff, np.linalg.solve(np.vander(squares, increasing=True), correlations))

    @classmethod
    def without_smooth_part(cls, cutoff: float) -> "Split":
        """Return the split that leaves the whole correlation in the remainder."""
        return cls(cutoff, np.zeros(_native.REMAINDER_TERMS))

    def remainder(self, squares: Floats, correlations: Floats) -> Floats:
        """Return the correlations minus their smooth part, given their squared distances."""
        within = squares < self.cutoff**2
        remainder = np.zeros_like(correlations)
        smooth = polynomial.polyval(squares[within] / self.cutoff**2, self.coefficients)
        remainder[within] = correlations[within] - smooth
        return remainder

    def smooth_part(self, squares: Floats, correlations: Floats) -> Floats:
        """Return the correlations minus their remainder, given their squared distances."""
        return correlations - self.remainder(squares, correlations)


def fast_length(least: float) -> int:
    """Return an even length of at least so many nodes, at which Fourier transforms are quick."""
    return 2 * int(scipy.fft.next_fast_len(int(least + 1) // 2, real=True))


class GridLayout:
    """The box around sources and targets, and the grid spacing that makes their sum cheapest.

    `reach` is the distance beyond which the function to be summed is zero, and `finest` is the
    least spacing allowed. `cost` assumes that the points fill the box evenly. It is infinite if no
    grid within the memory bound would help.
    """

    def __init__(
        self, sources: Floats, targets: Floats, *, reach: float, finest: float, cutoff_cells: float
    ) -> None:
        self.reach = reach
        self.finest = finest
        self.cutoff_cells = cutoff_cells
        self._anchor = sources[0]
        self._axes = principal_axes(sources - self._anchor) if sources.shape[1] == 3 else None

        point_sets = [sources] if targets is sources else [sources, targets]
        coordinates = [self._box_coordinates(points) for points in point_sets]
        self._low = np.min([each.min(axis=1) for each in coordinates], axis=0)
        high = np.max([each.max(axis=1) for each in coordinates], axis=0)
        self.extent = high - self._low
        self.spacing, self.cost = self._cheapest_spacing(len(sources), len(targets))

    def node_counts(self) -> list[int]:
        """Return the number of nodes along each axis."""
        return [int(count) for count in self._nodes_at(np.array(self.spacing))]

    def padded_lengths(self) -> list[int]:
        """Return for each axis an even length that transforms quickly, and lets nothing wrap."""
        return [fast_length(length) for length in self._padded_at(np.array(self.spacing))]

    def positions(self, points: Floats) -> Floats:
        """Return the points (n, dims) in units of the spacing, measured from the first node."""
        cells = (self._box_coordinates(points) - self._low[:, None]) / self.spacing
        margin = STENCIL // 2 - 1
        return np.ascontiguousarray((cells + margin).T)

    def _cheapest_spacing(self, source_count: int, target_count: int) -> tuple[float, float]:
        """Return the spacing that best trades the grid's cells against near pairs, and its cost."""
        point_count = source_count + target_count
        # The candidates fall from the size of the box, in eighths of an octave.
        spacings = max(self.extent.max(), self.finest) * 2 ** -np.arange(0, 28, 0.125)
        cutoffs = self.cutoff_cells * spacings
        cells = self._padded_at(spacings[:, None]).prod(axis=1)
        diameters = 2 * cutoffs[:, None]
        share_of_near_pairs = (diameters / np.maximum(self.extent, diameters)).prod(axis=1)
        costs = _COST_PER_CELL * cells + share_of_near_pairs * source_count * target_count

        too_large = cells > max(_MOST_CELLS, 4 * point_count)
        too_fine = spacings < self.finest
        too_coarse = cutoffs > self.reach / 2
        costs[too_large | too_fine | too_coarse] = inf
        cost = float(costs.min()) + _COST_PER_POINT * point_count + _COST_PER_GRID
        return float(spacings[costs.argmin()]), cost

    def _nodes_at(self, spacing: Floats) -> Floats:
        """Return the nodes along each axis that cover the box and the stencils at its edges."""
        nodes: Floats = np.floor(self.extent / spacing) + STENCIL
        return nodes

    def _padded_at(self, spacing: Floats) -> Floats:
        """Return the least length of each axis at which a circular convolution does not wrap."""
        nodes = self._nodes_at(spacing)
        padded: Floats = nodes + np.minimum(nodes, np.ceil(self.reach / spacing))
        return padded

    def _box_coordinates(self, points: Floats) -> Floats:
        """Return the coordinates (dims, n) of points (n, dims) along the box's axes."""
        shifted: Floats = np.subtract(points.T, self._anchor[:, None], order="C")
        return shifted if self._axes is None else np.einsum("ka,kn->an", self._axes, shifted)


def principal_axes(points: Floats) -> Floats:
    """Return the principal axes (3, 3) as columns. Along them, a patch of the globe is thin."""
    subsample = points[:: 1 + len(points) // 1000]
    centred = subsample - subsample.mean(axis=0)
    return np.linalg.eigh(np.einsum("ni,nj->ij", centred, centred)).eigenvectors


class OrderedPoints(NamedTuple):
    """Points, and an order of them in which neighbours in space are close in memory."""

    points: Floats  # (n, dims)
    order: Integers  # (n,)

    def in_order(self) -> Floats:
        """Return the points in that order."""
        return self.points.take(self.order, axis=0)


class Convolution:
    """Sums the smooth part of the split `inner` from sources to targets, on a grid.

    If an `outer` split is given, a coarser grid has summed its smooth part, and that is left out.
    """

    def __init__(
        self,
        kernel: Kernel,
        layout: GridLayout,
        *,
        inner: Split,
        outer: Split | None,
        sources: OrderedPoints,
        targets: OrderedPoints,
    ) -> None:
        self._fourier = Fourier(layout.spacing, layout.node_counts(), layout.padded_lengths())
        self._source_order = sources.order
        self._target_order = targets.order
        self._sources = layout.positions(sources.in_order())
        if targets.points is sources.points:
            self._targets = self._sources
        else:
            self._targets = layout.positions(targets.in_order())

        def smooth_part(squares: Floats, correlations: Floats) -> Floats:
            unsummed = correlations if outer is None else outer.remainder(squares, correlations)
            return unsummed - inner.remainder(squares, correlations)

        self._spectrum = self._fourier.spectrum(kernel, smooth_part)

    def __call__(self, weights: Floats) -> Floats:
        """Return the smooth part's sum at each target, given the sources' weights."""
        nodes: Floats = np.zeros(self._fourier.node_counts)
        spread(self._sources, weights[self._source_order], nodes)
        transform = self._fourier.forward(nodes)
        transform *= self._spectrum
        nodes = self._fourier.backward(transform)
        sums = np.empty(len(self._targets))
        sums[self._target_order] = _native.interpolate(self._targets, nodes, thread_count())
        return sums


@dataclass(frozen=True, eq=False)
class Fourier:
    """The Fourier transforms of a grid that is padded with zeros, laid out as by `rfftn`.

    They go axis by axis, so that rows of padding are neither transformed nor brought back.
    """

    spacing: float
    node_counts: Sequence[int]
    padded_lengths: Sequence[int]

    def forward(self, nodes: Floats) -> Complexes:
        """Return the transform of the nodes' values."""
        workers = self._workers
        lengths = self.padded_lengths
        transform: Complexes = scipy.fft.rfft(nodes, lengths[-1], workers=workers)
        for axis in reversed(range(nodes.ndim - 1)):
            transform = scipy.fft.fft(
                transform, lengths[axis], axis, overwrite_x=True, workers=workers
            )
        return transform

    def backward(self, transform: Complexes) -> Floats:
        """Return the values at the nodes that have this transform, which is overwritten."""
        workers = self._workers
        for axis in range(transform.ndim - 1):
            transform = scipy.fft.ifft(transform, axis=axis, overwrite_x=True, workers=workers)
            unpadded = [slice(None)] * transform.ndim
            unpadded[axis] = slice(self.node_counts[axis])
            transform = transform[tuple(unpadded)]
        padded: Floats = scipy.fft.irfft(transform, self.padded_lengths[-1], workers=workers)
        return padded[..., : self.node_counts[-1]]

    def spectrum(self, kernel: Kernel, part: Callable[[Floats, Floats], Floats]) -> Floats:
        """Return the transform of the part(squared distances, correlations) of a correlation.

        The function is even along every axis, so a cosine transform of the nonnegative lags serves.
        """
        lags = [self.spacing * np.arange(length // 2 + 1) for length in self.padded_lengths]
        # A lag is the hypotenuse of its part along the last axis and its part across that axis.
        along = lags[-1]
        squares_across = np.zeros(1)
        for lag in lags[:-1]:
            squares_across = np.add.outer(squares_across, lag**2)
        across = np.sqrt(squares_across).ravel()
        correlations = kernel.correlations(
            np.column_stack([across, np.zeros_like(across)]),
            np.column_stack([np.zeros_like(along), along]),
        )
        squares = np.add.outer(across**2, along**2)

        values = part(squares, correlations).reshape([len(lag) for lag in lags])
        spectrum: Floats = scipy.fft.dctn(values, type=1, overwrite_x=True, workers=self._workers)
        # The leading axes need their negative frequencies too, which mirror the positive ones.
        for axis, length in enumerate(self.padded_lengths[:-1]):
            frequencies = np.minimum(np.arange(length), np.arange(length, 0, -1))
            spectrum = spectrum.take(frequencies, axis)
        return spectrum

    @property
    def _workers(self) -> int:
        """The number of threads for the transforms."""
        return thread_count() if np.prod(self.padded_lengths) > _THREADED_CELLS else 1


def spread(cells: Floats, weights: Floats, nodes: Floats) -> None:
    """Add the weights of points, given in units of the grid's spacing, to the nodes around them."""
    _native.spread(cells, weights, nodes)
