"""The covariance sums Cb and b'Cb of block kriging, in one sweep over the weighted points.

The correlation is split as in `grid.py`. The points come in parts, in any order. Each part spreads
its weights b on one grid, and adds its remainders at the few targets near it. Both add over the
parts, so the points are never sorted or held as a whole, and the time is linear in their number.

The form b'Cb = Σ b_i (Cb)_i would need the remainder at every point. Only a small share of the form
lies there, and the grid predicts most of that share. So it comes from a sample of the points, the
probes, by the regression estimator.

The sweep measures its own errors: that of sampling from the probes, and that of the grid from a few
exact sums. The caller decides whether they are small enough.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from math import inf
from typing import Any, NamedTuple, Protocol

import numpy as np

from fpcore._types import Complexes, Floats
from fpcore.covariance import Covariance
from fpcore.kernels import _native
from fpcore.kernels.grid import CUTOFF_CELLS, STENCIL, Fourier, Split, fast_length, spread
from fpcore.kernels.kernel import Kernel, Space
from fpcore.kernels.neighbors import bounds
from fpcore.kernels.sums import direct_sum
from fpcore.runtime.machine import thread_count
from fpcore.runtime.parallel import in_order

ROWS_PER_PART = 2**18
CHECKS = 16  # The grid's sums are compared with exact ones at this many probes.

# Costs are counted in direct evaluations of a correlation.
_COST_PER_PADDED_CELL = 25.0
_COST_PER_NEAR_PAIR = {1: 2.0, 2: 2.5, 3: 5.0}
# A sweep is not worth more than this for each point and target, for `GridSum` is then quicker.
_MOST_COST_PER_POINT = {1: 500.0, 2: 1000.0, 3: 4000.0}
_MOST_PADDED_CELLS = 2**23
_PLANNING_POINTS = 192  # The near pairs are counted among about so many probes and targets.
_MARGIN = STENCIL // 2 - 1  # So many nodes lie below the lowest point, for its stencil.

# A function like the built-in `map`, which may run on other workers.
Map = Callable[[Callable[[Any], Any], Iterable[Any]], Iterator[Any]]


class Extent(NamedTuple):
    """What is known of some weighted points without reading them."""

    size: int
    mass: float  # Σ |b|
    low: Floats  # (dims,): the lowest corner of their box
    high: Floats


class Part(Protocol):
    """Some placed points with weights other than 0, which fit in memory."""

    @property
    def extent(self) -> Extent: ...

    def read(self) -> tuple[Floats, Floats]:
        """Return the points (rows, dims) and their weights (rows,)."""


@dataclass(frozen=True, eq=False)
class _PartInMemory:
    points: Floats
    weights: Floats

    @cached_property
    def extent(self) -> Extent:
        low, sides = bounds(self.points)
        return Extent(len(self.weights), float(np.abs(self.weights).sum()), low, low + sides)

    def read(self) -> tuple[Floats, Floats]:
        return self.points, self.weights


def _on_threads(job: Callable[[Any], Any], items: Iterable[Any]) -> Iterator[Any]:
    return in_order(job, list(items), "Covariance sums")


@dataclass(frozen=True, eq=False)
class WeightedPoints:
    """Weighted points in parts, with the workers that `run` a job on each part."""

    parts: Sequence[Part]
    run: Map = _on_threads

    @classmethod
    def in_memory(cls, points: Floats, weights: Floats) -> "WeightedPoints":
        """Cut placed points (rows, dims) and their weights (rows,) into parts, without copying."""
        count = -(-len(weights) // ROWS_PER_PART)
        parts = map(_PartInMemory, np.array_split(points, count), np.array_split(weights, count))
        return cls(list(parts))

    @cached_property
    def extent(self) -> Extent:
        """The extent of all the parts together."""
        sizes, masses, lows, highs = zip(*(part.extent for part in self.parts), strict=True)
        return Extent(sum(sizes), sum(masses), np.min(lows, axis=0), np.max(highs, axis=0))

    def sample(self, count: int) -> "Probes":
        """Draw points with probability proportional to |b|, one from each equal share of Σ |b|.

        The seed is fixed. The draws are not systematic, which would fall in step with a lattice.
        """
        ends = np.cumsum([part.extent.mass for part in self.parts])
        marks = (np.arange(count) + np.random.default_rng(0).random(count)) * (ends[-1] / count)
        by_part = np.split(marks, np.searchsorted(marks, ends[:-1]))
        jobs = [
            (part, own - start)
            for part, own, start in zip(self.parts, by_part, [0, *ends[:-1]], strict=True)
            if len(own)
        ]
        points, signs = zip(*self.run(_points_at_marks, jobs), strict=True)
        return Probes(np.concatenate(points), np.concatenate(signs))


class Probes(NamedTuple):
    """A sample of the points, each of which stands for an equal share of Σ |b|."""

    points: Floats  # (probes, dims)
    signs: Floats  # (probes,): those of their weights


def _points_at_marks(job: tuple[Part, Floats]) -> Probes:
    """Return the points of a part at which the running sum of |b| passes each mark."""
    part, marks = job
    points, weights = part.read()
    running = np.abs(weights)
    np.cumsum(running, out=running)
    rows = np.minimum(np.searchsorted(running, marks), len(weights) - 1)
    return Probes(points[rows], np.sign(weights[rows]))


class Effort(NamedTuple):
    """How accurate a sweep is to be."""

    probes: int
    widest_spacing: float = inf


class SweptSums(NamedTuple):
    """The covariance sums under one kernel, without its nugget, and the sizes of their errors."""

    at_targets: Floats  # Cb, of shape (targets,)
    form: float  # b'Cb
    sampling_error: float  # a bound on the form's error from sampling the probes
    grid_error: float  # a bound on the form's error from the grid
    sum_error: float  # the root mean square of the grid's error in Cb, among the points
    spacing: float  # of the grid


def sweep(
    kernels: Sequence[Kernel], sources: WeightedPoints, targets: Floats, effort: Effort
) -> list[SweptSums] | None:
    """Return the sums under each of some like kernels, or None if a sweep would be slow.

    The kernels share the grid and the near pairs. The grid's errors are measured under the first,
    and taken to be the same share of the remainder under the others.
    """
    probe_count = effort.probes
    probes = sources.sample(probe_count)
    finest = 1e-9 * kernels[0].range
    grid = _cheapest_grid(sources.extent, probes.points, targets, finest, effort.widest_spacing)
    if grid is None:
        return None
    splits = [Split.at(kernel, grid.cutoff) for kernel in kernels]
    checked = (2 * np.arange(CHECKS) + 1) * probe_count // (2 * CHECKS)
    visit = _Visit(
        covariances=[kernel.isotropic().covariance for kernel in kernels],
        space=kernels[0].space,
        splits=splits,
        grid=grid,
        targets=np.concatenate([probes.points, targets]),
        checks=probes.points[checked],
    )
    visited = _added(sources.run(visit, sources.parts))

    positions = grid.positions(visit.targets)
    convolved = partial(_convolved, grid, visited.nodes, positions)
    fourier = grid.fourier
    transform = fourier.forward(visited.nodes)
    # The remainder, summed as if the grid could resolve it, predicts the true one at the probes.
    predictor = convolved(transform * fourier.spectrum(kernels[0], splits[0].remainder))

    mass = sources.extent.mass
    results: list[SweptSums] = []
    for kernel, split, near in zip(kernels, splits, visited.near, strict=True):
        smooth = convolved(transform * fourier.spectrum(kernel, split.smooth_part))
        sums = kernel.partial_sill * (smooth.at_targets + near)
        near_form, standard_error = _regression_estimate(
            terms=mass * probes.signs * near[:probe_count],
            predictions=mass * probes.signs * predictor.at_targets[:probe_count],
            predicted_total=predictor.form,
        )
        at_zero = abs(1 - split.coefficients[0])
        unseen = at_zero * _unseen_heap(visited.nodes, mass / probe_count) ** 2
        cusp = kernel.partial_sill * at_zero + 1e-300
        if not results:
            errors_per_cusp = probes.signs[checked] * (sums[checked] - visited.exact) / cusp
        results.append(
            SweptSums(
                at_targets=sums[probe_count:],
                form=kernel.partial_sill * (smooth.form + near_form),
                sampling_error=kernel.partial_sill * (3 * standard_error + unseen),
                grid_error=cusp * mass * bound_on_mean(errors_per_cusp),
                sum_error=cusp * float(np.sqrt(np.mean(errors_per_cusp**2))),
                spacing=grid.spacing,
            )
        )
    return results


def bound_on_mean(errors: Floats) -> float:
    """Return the size of the mean of some sampled errors, plus two standard errors."""
    return float(abs(errors.mean()) + 2 * errors.std() / np.sqrt(len(errors)))


def _regression_estimate(
    terms: Floats, predictions: Floats, predicted_total: float
) -> tuple[float, float]:
    """Return the regression estimate of a total, and its standard error.

    Each probe's term alone estimates the total, and its prediction the `predicted_total`.
    """
    centred = predictions - predictions.mean()
    # Where the predictions hardly vary, this floor keeps rounding errors from setting the slope.
    variance = np.mean(centred**2) + 1e-12 * np.mean(predictions**2) + 1e-300
    slope = np.mean(centred * terms) / variance
    residuals = terms - slope * predictions
    gap = predicted_total - predictions.mean()
    leverage = 1 / len(terms) + gap**2 / (len(terms) * variance)
    estimate = residuals.mean() + slope * predicted_total
    return float(estimate), float(residuals.std() * np.sqrt(leverage))


def _unseen_heap(nodes: Floats, mass_per_probe: float) -> float:
    """Return the most weight that may be heaped at one place without any probe falling on it."""
    # A point leaves at least 0.59 of its weight on the nearest node along each axis.
    return float(min(4 * mass_per_probe, np.abs(nodes).max() / 0.59**nodes.ndim))


@dataclass(frozen=True, eq=False)
class _Grid:
    """A regular grid over the sources and the targets."""

    origin: Floats  # (dims,): the first node
    spacing: float
    shape: tuple[int, ...]

    @property
    def cutoff(self) -> float:
        """The distance at which the remainder ends."""
        return CUTOFF_CELLS * self.spacing

    @property
    def fourier(self) -> Fourier:
        """The transforms by which the nodes are convolved."""
        return Fourier(self.spacing, self.shape, [fast_length(2 * count) for count in self.shape])

    def positions(self, points: Floats) -> Floats:
        """Return the points (n, dims) in units of the spacing, measured from the first node."""
        return np.asarray((points - self.origin) / self.spacing)


def _cheapest_grid(
    sources: Extent, probes: Floats, targets: Floats, finest: float, widest: float
) -> _Grid | None:
    """Return the grid that best trades cells against near pairs, or None if all cost too much."""
    low = sources.low
    high = sources.high
    if len(targets):
        targets_low, targets_sides = bounds(targets)
        low = np.minimum(low, targets_low)
        high = np.maximum(high, targets_low + targets_sides)
    sides = high - low
    dims = len(sides)

    # The candidates fall from a quarter of the box, in eighths of an octave.
    spacings = max(sides.max() / 4, finest) * 2 ** -np.arange(0, 20, 0.125)
    shapes = np.floor(sides / spacings[:, np.newaxis]) + STENCIL
    cells = (2 * shapes).prod(axis=1)
    cutoffs = CUTOFF_CELLS * spacings
    some = probes[:: 1 + len(probes) // _PLANNING_POINTS]
    near_targets = len(probes) * _share_within(some, probes[1:], cutoffs)
    near_targets += len(targets) * _share_within(some, targets, cutoffs)
    costs = _COST_PER_PADDED_CELL * cells + _COST_PER_NEAR_PAIR[dims] * sources.size * near_targets
    costs[(cells > _MOST_PADDED_CELLS) | (spacings < finest) | (spacings > widest)] = np.inf
    best = costs.argmin()
    if costs[best] > _MOST_COST_PER_POINT[dims] * (sources.size + len(targets)):
        return None
    spacing = float(spacings[best])
    return _Grid(low - _MARGIN * spacing, spacing, tuple(int(count) for count in shapes[best]))


def _share_within(sources: Floats, targets: Floats, cutoffs: Floats) -> Floats:
    """Estimate the share of the pairs of a source and a target that lie within each cutoff."""
    if not len(targets):
        return np.zeros(len(cutoffs))
    some = targets[np.random.default_rng(0).integers(len(targets), size=_PLANNING_POINTS)]
    squares = sum(np.subtract.outer(a, b) ** 2 for a, b in zip(sources.T, some.T, strict=True))
    ordered = np.sort(squares, axis=None)
    return np.asarray(np.searchsorted(ordered, cutoffs**2) / len(ordered))


class _Visited(NamedTuple):
    """What some parts add to the sweep."""

    nodes: Floats  # their weights, spread on the grid
    near: Floats  # (kernels, targets): their sums of the remainder
    exact: Floats  # (checks,): their exact sums under the first kernel


def _added(visits: Iterator[_Visited]) -> _Visited:
    """Add up the visits in their order, so that the rounding does not depend on the workers."""
    total = _Visited._make(array.copy() for array in next(visits))
    for visited in visits:
        for running, array in zip(total, visited, strict=True):
            running += array
    return total


@dataclass(frozen=True, eq=False)
class _Visit:
    """The work on one part, in a form that can be sent to a worker."""

    covariances: list[Covariance]  # A kernel holds compiled objects, so it cannot be sent.
    space: Space
    splits: list[Split]
    grid: _Grid
    targets: Floats  # the probes, and then the caller's targets
    checks: Floats

    def __call__(self, part: Part) -> _Visited:
        points, weights = part.read()
        kernels = [Kernel(covariance, self.space) for covariance in self.covariances]
        nodes = np.zeros(self.grid.shape)
        spread(self.grid.positions(points), weights, nodes)
        threads = thread_count()
        sources = _native.Tree(points, threads)
        targets = _native.Tree(self.targets, threads)
        skip = np.zeros(len(self.targets), dtype=bool)
        near = np.array(
            [
                _native.near_sums(
                    kernel.native,
                    split.cutoff,
                    split.coefficients,
                    sources,
                    weights,
                    targets,
                    skip,
                    threads,
                )
                for kernel, split in zip(kernels, self.splits, strict=True)
            ]
        )
        return _Visited(nodes, near, direct_sum(kernels[0], points, weights, self.checks))


class _Convolved(NamedTuple):
    """The sums of a function of distance over the weights on the grid."""

    at_targets: Floats
    form: float  # the sum over all pairs of points


def _convolved(grid: _Grid, nodes: Floats, positions: Floats, transform: Complexes) -> _Convolved:
    """Return the sums whose values at the nodes have this Fourier transform."""
    sums = np.ascontiguousarray(grid.fourier.backward(transform))
    form = float(np.einsum("i,i", nodes.ravel(), sums.ravel()))
    return _Convolved(_native.interpolate(positions, sums, thread_count()), form)
