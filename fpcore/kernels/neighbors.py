"""Nearest-neighbour search, and the spatial order of points."""

import numpy as np

from fpcore._types import Booleans, Floats, Integers
from fpcore.kernels import _native
from fpcore.runtime.machine import thread_count


def spatial_order(points: Floats) -> Integers:
    """Return an order (n,) of the points that keeps near ones close together.

    It is the order of a k-d tree's leaves. Coincident points are adjacent, in their given order.
    """
    return _native.Tree(points, thread_count()).order()


def repeated(points: Floats) -> Integers:
    """Return the positions of the points that share a location. They must be in spatial order."""
    equal_by_axis = [axis[1:] == axis[:-1] for axis in points.T]
    same_as_next = np.flatnonzero(np.logical_and.reduce(equal_by_axis))
    return np.union1d(same_as_next, same_as_next + 1)


class Lattice:
    """Rounds points to 2⁻³² of their extent, so that a search breaks ties in a repeatable way.

    On a regular grid many distances are equal but for rounding errors, which change with the units
    and the origin. After rounding to the lattice, those errors no longer choose the neighbours.
    """

    def __init__(self, points: Floats) -> None:
        self._low, extent = bounds(points)
        # The floor keeps the lattice's coordinates finite if the points hardly differ.
        least_step = 1e-50 * np.abs(self._low).max()
        self._step = max(extent.max() * 2.0**-32, least_step) or 1.0

    def __call__(self, points: Floats) -> Floats:
        """Return the points (n, dims) in whole steps, clipped so that their squares are finite."""
        steps: Floats = (points - self._low) / self._step
        return np.rint(np.clip(steps, -1e150, 1e150))


def bounds(points: Floats) -> tuple[Floats, Floats]:
    """Return the lowest corner and the sides of the box around the points, each (dims,)."""
    axes = points.T if len(points) else np.zeros((points.shape[1], 1))
    low = np.array([axis.min() for axis in axes])
    high = np.array([axis.max() for axis in axes])
    return low, high - low


class NeighborSearch:
    """Finds the nearest of a fixed set of points (n, dims), with a k-d tree."""

    def __init__(self, points: Floats) -> None:
        self.lattice = Lattice(points)
        self.tree = _native.Tree(self.lattice(points), thread_count())

    def nearest(self, targets: Floats, count: int) -> Integers:
        """Return the positions (targets, min(count, n)) of the neighbours, nearest first."""
        count = min(count, len(self.tree))
        return self.tree.nearest(self.lattice(targets), count, thread_count())


def local_pivotal(points: Floats, probabilities: Floats, uniforms: Floats) -> Booleans:
    """Return which points the local pivotal method selects, given a uniform number for each.

    The method is that of Grafström, Lundström and Schelin (2012). The inclusion probabilities (n,)
    must have a whole sum.
    """
    return _native.local_pivotal(points, probabilities, uniforms, thread_count())
