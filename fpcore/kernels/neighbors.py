"""Nearest-neighbour search, and the spatial order of points."""

import numpy as np

from fpcore._types import Booleans, Floats, Integers
from fpcore.kernels import _native
from fpcore.runtime.machine import thread_count


def spatial_order(points: Floats) -> Integers:
    """An order that keeps near points close, and coincident ones adjacent and as given."""
    return _native.Tree(points, thread_count()).order()


def repeated(points: Floats) -> Integers:
    """The positions of points, given in spatial order, that share their location."""
    same = np.flatnonzero(np.logical_and.reduce([axis[1:] == axis[:-1] for axis in points.T]))
    return np.union1d(same, same + 1)


class Lattice:
    """Rounds points to 2⁻³² of their extent, for searching.

    The distances on a regular grid are tied, but for rounding errors that change with the units
    and the origin. On the lattice, such ties break the same way every time.
    """

    def __init__(self, points: Floats) -> None:
        self._low, extent = bounds(points)
        self._step = max(extent.max() * 2.0**-32, 1e-50 * np.abs(self._low).max()) or 1.0

    def __call__(self, points: Floats) -> Floats:
        steps: Floats = (points - self._low) / self._step
        return np.rint(np.clip(steps, -1e150, 1e150))


def bounds(points: Floats) -> tuple[Floats, Floats]:
    """The lowest corner and the sides of the box around the points."""
    axes = points.T if len(points) else np.zeros((points.shape[1], 1))
    low = np.array([axis.min() for axis in axes])
    return low, np.array([axis.max() for axis in axes]) - low


class NeighborSearch:
    def __init__(self, points: Floats) -> None:
        self._lattice = Lattice(points)
        self._tree = _native.Tree(self._lattice(points), thread_count())

    def nearest(self, targets: Floats, count: int) -> Integers:
        count = min(count, len(self._tree))
        return self._tree.nearest(self._lattice(targets), count, thread_count())


def local_pivotal(points: Floats, probabilities: Floats, uniforms: Floats) -> Booleans:
    """Return which points the local pivotal method selects, given a uniform number for each."""
    return _native.local_pivotal(points, probabilities, uniforms, thread_count())
