"""Sums over pairs of points, by bins of distance."""

from math import asin

import numpy as np

from fpcore._types import Floats
from fpcore.kernels import _native
from fpcore.kernels._inputs import EARTH_RADIUS
from fpcore.kernels._kernel import distance_function
from fpcore.kernels._runtime import thread_count
from fpcore.kernels._vecchia import bounds


def diameter(points: Floats, globe: bool) -> float:
    """The diagonal of the box around the points, as a distance."""
    chord = float(np.linalg.norm(bounds(points)[1]))
    return 2 * EARTH_RADIUS * asin(min(chord / (2 * EARTH_RADIUS), 1)) if globe else chord


def binned_pairs(points: Floats, values: Floats, edges: Floats, globe: bool) -> Floats:
    """(3, bins): the number of pairs, their summed distance and their summed squared difference."""
    threads = thread_count()
    tree = _native.Tree(points, threads)
    return _native.binned_pairs(distance_function(globe), tree, values, edges, threads).T
