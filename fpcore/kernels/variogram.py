"""Sums over pairs of points, by bins of distance."""

from dataclasses import dataclass
from math import asin

import numpy as np

from fpcore._types import Floats
from fpcore.kernels import _native
from fpcore.kernels.inputs import EARTH_RADIUS
from fpcore.kernels.kernel import distance_function, pairwise
from fpcore.kernels.neighbors import bounds
from fpcore.runtime.machine import thread_count


def diameter(points: Floats, globe: bool) -> float:
    """The diagonal of the box around the points, as a distance."""
    chord = float(np.linalg.norm(bounds(points)[1]))
    return 2 * EARTH_RADIUS * asin(min(chord / (2 * EARTH_RADIUS), 1)) if globe else chord


@dataclass(frozen=True, eq=False)
class Binning:
    """Sums (4, bins): the pairs, their weight, and with that weight their distance and their term.

    The term is the product of the two values, or else half their squared difference.
    """

    edges: Floats
    products: bool
    globe: bool

    def sums(self, points: Floats, values: Floats, weights: Floats) -> Floats:
        """A pair weighs as the product of its units' weights."""
        threads, metric = thread_count(), distance_function(self.globe)
        tree = _native.Tree(points, threads)
        sums = _native.binned_pairs(
            metric, tree, values, weights, self.edges, self.products, threads
        )
        return sums.T

    def sums_by_matrix(self, points: Floats, values: Floats, weights: Floats) -> Floats:
        i, j = np.triu_indices(len(points), 1)
        if self.globe:
            distances = pairwise(distance_function(True), points, points)[i, j]
        else:  # correctly rounded, for on a grid many distances equal an edge
            distances = np.linalg.norm(points[i] - points[j], axis=1)
        terms = values[i] * values[j] if self.products else (values[i] - values[j]) ** 2 / 2
        bins = np.maximum(np.searchsorted(self.edges, distances), self.edges[0] == 0)
        columns = None, weights[i, j], weights[i, j] * distances, weights[i, j] * terms
        return np.array([np.bincount(bins, c, len(self.edges) + 1)[1:-1] for c in columns], float)
