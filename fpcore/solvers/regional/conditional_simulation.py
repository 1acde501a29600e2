"""Draws of unobserved rows without their noise, given θ and the sample.

Each is an unconditional draw, plus the kriging of its misfit to the observations.
"""

from itertools import pairwise

import numpy as np

from fpcore._types import Floats
from fpcore.kernels.vecchia import substitute
from fpcore.solvers.kriging.random_field import Sites
from fpcore.solvers.regional.factor import Factor
from fpcore.solvers.regional.layout import Layout, Rows, Theta, block_graph

_JITTER = 1e-10  # times the partial sill
_DENSE_SITES = 300


class Simulator:
    def __init__(self, layout: Layout, rows: Rows, neighbors: int, decay: float) -> None:
        """`decay` is any that the field may have."""
        self._layout, self._rows, self._nearest = layout, rows, layout.nearest(rows)
        self._all = Rows._make(map(np.concatenate, zip(layout.rows, rows, strict=True)))
        if layout.shape is not None and layout.separate:
            order = np.argsort(self._all.regions, kind="stable")
            self._sorted, self._restore = self._all.take(order), np.argsort(order)
            edges = np.flatnonzero(np.diff(self._sorted.regions, prepend=-1, append=-1)).tolist()
            blocks = [slice(*ends) for ends in pairwise(edges)]
            self._graph = block_graph(self._sorted.points, blocks, neighbors)
        elif layout.shape is not None:
            self._sites = Sites(layout.kernel(decay), self._all.points, neighbors, _DENSE_SITES)

    def __call__(self, factor: Factor, scales: Floats, rng: np.random.Generator) -> Floats:
        """(draws, rows), with a draw for each multiple of θ's variances."""
        layout, theta, n, count = self._layout, factor.theta, len(factor.nuggets), len(scales)
        effects = factor.delta * rng.standard_normal((len(theta.nugget), count))
        free = np.sqrt(scales) * (effects[self._all.regions] + self._field(theta, count, rng))
        noise = np.sqrt(np.outer(factor.nuggets, scales)) * rng.standard_normal((n, count))
        beta = np.column_stack([factor.coefficients.draw(rng, scale) for scale in scales])
        misfits = layout.residuals[:, np.newaxis] - layout.rows.design @ beta - free[:n] - noise
        kriged = factor.smooth(self._rows, self._nearest, misfits)
        return np.asarray(self._rows.design @ beta + free[n:] + kriged).T

    def _field(self, theta: Theta, count: int, rng: np.random.Generator) -> Floats | float:
        layout = self._layout
        if layout.shape is None:
            return 0.0
        normals = rng.standard_normal((len(self._all.regions), count))
        if not layout.separate:
            colour = self._sites.colouring(layout.kernel(theta.decay[0]))
            return np.asarray(np.sqrt(theta.partial_sill[0]) * colour(normals))
        (order, graph), smooth = self._graph, theta._replace(nugget=_JITTER * theta.partial_sill)
        weights, variances = layout.condition(smooth, self._sorted, self._sorted, graph)
        innovations = np.sqrt(variances)[:, np.newaxis] * normals
        return substitute(order, graph, weights, innovations)[self._restore]
