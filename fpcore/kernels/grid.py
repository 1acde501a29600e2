"""The smooth part of a correlation, summed over all pairs by convolution on a grid."""

from dataclasses import dataclass
from functools import reduce
from math import inf

import numpy as np
import scipy  # which loads scipy.fft at first use
from numpy.polynomial import polynomial

from fpcore._types import Floats, Integers
from fpcore.kernels import _native
from fpcore.kernels.kernel import Kernel
from fpcore.runtime.machine import thread_count

CUTOFF_CELLS = 6.0

# Costs are counted in direct evaluations of a correlation.
_COST_PER_CELL = 28.0
_COST_PER_POINT = 100.0
_COST_PER_GRID = 1.5e6


@dataclass(frozen=True, eq=False)
class Split:
    """Within `cutoff`, the smooth part is a polynomial in d² / cutoff²; beyond, the correlation."""

    cutoff: float
    coefficients: Floats

    @classmethod
    def at(cls, kernel: Kernel, cutoff: float) -> "Split":
        """The polynomial that meets the correlation at several distances close to the cutoff."""
        squares = 1 + 0.2 * np.polynomial.chebyshev.chebpts1(_native.REMAINDER_TERMS)
        values = kernel.correlations(np.zeros((1, 1)), cutoff * np.sqrt(squares)[:, None])[0]
        return cls(cutoff, np.linalg.solve(np.vander(squares, increasing=True), values))

    @classmethod
    def without_smooth_part(cls, cutoff: float) -> "Split":
        return cls(cutoff, np.zeros(_native.REMAINDER_TERMS))

    def remainder(self, squares: Floats, correlations: Floats) -> Floats:
        within = squares < self.cutoff**2
        out = np.zeros_like(correlations)
        smooth = polynomial.polyval(squares[within] / self.cutoff**2, self.coefficients)
        out[within] = correlations[within] - smooth
        return out


class Layout:
    """The box around sources and targets, and the grid spacing that makes their sum cheapest.

    `reach` is the distance beyond which the function to be summed is zero. The cost assumes that
    points fill the box evenly, and is infinite if no grid within the memory bound would help.
    """

    def __init__(
        self, sources: Floats, targets: Floats, reach: float, finest: float, cutoff_cells: float
    ) -> None:
        self.reach, self.finest, self.cutoff_cells = reach, finest, cutoff_cells
        self._anchor = sources[0]
        self._axes = _principal_axes(sources - self._anchor) if sources.shape[1] == 3 else None
        parts = [self._turn(p) for p in ([sources] if targets is sources else [sources, targets])]
        self._low = np.min([part.min(axis=1) for part in parts], axis=0)
        self.extent = np.max([part.max(axis=1) for part in parts], axis=0) - self._low

        count = len(sources) + len(targets)
        spacings = max(self.extent.max(), finest) * 2 ** -np.arange(0, 28, 0.125)
        cutoffs = cutoff_cells * spacings
        cells = self._lengths(spacings[:, None])[1].prod(axis=1)
        near_share = (2 * cutoffs[:, None] / np.maximum(self.extent, 2 * cutoffs[:, None])).prod(1)
        costs = _COST_PER_CELL * cells + near_share * len(sources) * len(targets)
        costs[(cells > max(2**23, 4 * count)) | (spacings < finest) | (cutoffs > reach / 2)] = inf
        self.spacing = float(spacings[costs.argmin()])
        self.cost = float(costs.min()) + _COST_PER_POINT * count + _COST_PER_GRID

    def shapes(self) -> tuple[list[int], list[int]]:
        """The nodes per axis, and the even FFT lengths at which nothing wraps around."""
        nodes, padded = self._lengths(np.array(self.spacing))
        return [int(n) for n in nodes], [
            2 * scipy.fft.next_fast_len(int(n + 1) // 2, True) for n in padded
        ]

    def positions(self, points: Floats) -> Floats:
        """The points in grid units."""
        cells = (self._turn(points) - self._low[:, None]) / self.spacing
        return np.ascontiguousarray((cells + (_native.STENCIL // 2 - 1)).T)

    def _lengths(self, spacing: Floats) -> tuple[Floats, Floats]:
        nodes = np.floor(self.extent / spacing) + _native.STENCIL
        return nodes, nodes + np.minimum(nodes, np.ceil(self.reach / spacing))

    def _turn(self, points: Floats) -> Floats:
        """Coordinates along the box's axes, one axis to a row."""
        shifted: Floats = np.subtract(points.T, self._anchor[:, None], order="C")
        return shifted if self._axes is None else np.einsum("ka,kn->an", self._axes, shifted)


def _principal_axes(points: Floats) -> Floats:
    """Along these, a patch of the globe fits a thin box."""
    some = points[:: 1 + len(points) // 1000]
    centred = some - some.mean(axis=0)
    return np.linalg.eigh(np.einsum("ni,nj->ij", centred, centred))[1]


class Convolution:
    """Sums the smooth part of `inner`, less that of `outer`, which a coarser grid has summed.

    Each order lists its points so that neighbours in space are close in memory.
    """

    def __init__(
        self,
        kernel: Kernel,
        layout: Layout,
        inner: Split,
        outer: Split | None,
        sources: tuple[Floats, Integers],
        targets: tuple[Floats, Integers],
    ) -> None:
        self._nodes, self._padded = layout.shapes()
        self._source_order, self._target_order = sources[1], targets[1]
        self._sources = layout.positions(sources[0].take(sources[1], axis=0))
        same = targets[0] is sources[0]
        self._targets = self._sources if same else layout.positions(targets[0].take(targets[1], 0))
        self._spectrum = self._transform_kernel(kernel, layout.spacing, inner, outer)

    def __call__(self, weights: Floats) -> Floats:
        workers = self._workers
        nodes = np.zeros(self._nodes)
        _native.spread(self._sources, weights[self._source_order], nodes)
        # Axis by axis, so that rows of padding are neither transformed nor brought back.
        waves = scipy.fft.rfft(nodes, self._padded[-1], workers=workers)
        leading = range(nodes.ndim - 1)
        for axis in reversed(leading):
            waves = scipy.fft.fft(
                waves, self._padded[axis], axis, overwrite_x=True, workers=workers
            )
        waves *= self._spectrum
        for axis in leading:
            waves = scipy.fft.ifft(waves, axis=axis, overwrite_x=True, workers=workers)
            waves = waves[(slice(None),) * axis + (slice(self._nodes[axis]),)]
        nodes = scipy.fft.irfft(waves, self._padded[-1], workers=workers)[..., : self._nodes[-1]]
        out = np.empty(len(self._targets))
        out[self._target_order] = _native.interpolate(self._targets, nodes, thread_count())
        return out

    @property
    def _workers(self) -> int:
        return thread_count() if np.prod(self._padded) > 2**17 else 1

    def _transform_kernel(
        self, kernel: Kernel, spacing: float, inner: Split, outer: Split | None
    ) -> Floats:
        """The function is even along every axis, so a cosine transform of one orthant serves."""
        lags = [spacing * np.arange(length // 2 + 1) for length in self._padded]
        across = np.sqrt(reduce(np.add.outer, [lag**2 for lag in lags[:-1]], np.zeros(1))).ravel()
        values = kernel.correlations(
            np.column_stack([across, np.zeros_like(across)]),
            np.column_stack([np.zeros_like(lags[-1]), lags[-1]]),
        )
        squares = np.add.outer(across**2, lags[-1] ** 2)
        whole = values if outer is None else outer.remainder(squares, values)
        smooth = (whole - inner.remainder(squares, values)).reshape([len(lag) for lag in lags])
        spectrum: Floats = scipy.fft.dctn(smooth, type=1, overwrite_x=True, workers=self._workers)
        for axis, length in enumerate(self._padded[:-1]):
            spectrum = spectrum.take(np.minimum(np.arange(length), np.arange(length, 0, -1)), axis)
        return spectrum


# How many nodes along each axis a point's weight is spread onto.
STENCIL: int = _native.STENCIL


def spread(cells: Floats, weights: Floats, nodes: Floats) -> None:
    """Add the weights of points, given in units of the grid's spacing, to the nodes around them."""
    _native.spread(cells, weights, nodes)
