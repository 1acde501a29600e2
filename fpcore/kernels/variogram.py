"""Sums over pairs of points by bins of distance, for empirical semivariograms and covariograms."""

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
    """Return the diagonal of the box around the points, which on the globe is taken as an arc."""
    chord = float(np.linalg.norm(bounds(points)[1]))
    if not globe:
        return chord
    return 2 * EARTH_RADIUS * asin(min(chord / (2 * EARTH_RADIUS), 1))


@dataclass(frozen=True, eq=False)
class Binning:
    """The distance bins of a semivariogram, and the sums over the pairs of points in each.

    Bin k is (edges[k], edges[k + 1]], and a bin that starts at zero includes zero. A pair's term is
    half the squared difference of its values, or with `products` their product.

    The sums have the shape (4, bins). Their rows are the number of pairs, the sum of their weights,
    the weighted sum of their distances and the weighted sum of their terms.
    """

    edges: Floats
    products: bool
    globe: bool

    def sums(self, points: Floats, values: Floats, weights: Floats) -> Floats:
        """Return the sums (4, bins) for points (n, dims) and their values and weights (n,).

        A pair's weight is the product of its units' weights.
        """
        threads = thread_count()
        metric = distance_function(self.globe)
        tree = _native.Tree(points, threads)
        sums = _native.binned_pairs(
            metric, tree, values, weights, self.edges, self.products, threads
        )
        return sums.T

    def sums_by_matrix(self, points: Floats, values: Floats, weights: Floats) -> Floats:
        """Return the sums (4, bins) when each pair has its own weight, in a matrix (n, n)."""
        i, j = np.triu_indices(len(points), 1)
        if self.globe:
            distances = pairwise(distance_function(True), points, points)[i, j]
        else:
            # These must be correctly rounded, because on a grid many distances equal an edge.
            distances = np.linalg.norm(points[i] - points[j], axis=1)
        terms = values[i] * values[j] if self.products else (values[i] - values[j]) ** 2 / 2
        pair_weights = weights[i, j]

        # Slot 0 holds the pairs below the first bin, and the last slot those beyond the last bin.
        slots = np.searchsorted(self.edges, distances)
        if self.edges[0] == 0:
            slots = np.maximum(slots, 1)
        summands = [None, pair_weights, pair_weights * distances, pair_weights * terms]
        sums = [np.bincount(slots, each, minlength=len(self.edges) + 1) for each in summands]
        return np.array([row[1:-1] for row in sums], dtype=float)
