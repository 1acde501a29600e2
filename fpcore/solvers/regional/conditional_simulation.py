"""Conditional simulation of unobserved rows without their noise, given θ and the sample.

Each draw is an unconditional one, plus the kriging of its misfit to the observations (Journel and
Huijbregts 1978).
"""

from itertools import pairwise

import numpy as np

from fpcore._types import Floats
from fpcore.kernels.vecchia import substitute
from fpcore.solvers.kriging.random_field import Sites
from fpcore.solvers.regional.factor import Factor
from fpcore.solvers.regional.layout import Layout, Rows, Theta, block_graph

_JITTER = 1e-10  # This share of the partial sill is a nugget that lets points coincide.
_DENSE_SITES = 300  # A field at up to this many sites is drawn by a dense Cholesky factor.


class Simulator:
    """Draws the trend, the region effect and the field at some rows, under any θ.

    The order of the sites and their neighbours do not depend on θ, and are found once. `decay` is
    any value that the field's decay may take.
    """

    def __init__(self, layout: Layout, rows: Rows, neighbors: int, decay: float) -> None:
        self._layout = layout
        self._rows = rows
        self._nearest = layout.nearest(rows)
        self._all_rows = layout.rows.followed_by(rows)
        if layout.has_field and layout.separate:
            by_region = np.argsort(self._all_rows.regions, kind="stable")
            self._sorted_rows = self._all_rows.take(by_region)
            self._unsort = np.argsort(by_region)
            changes = np.diff(self._sorted_rows.regions, prepend=-1, append=-1)
            edges = np.flatnonzero(changes).tolist()
            blocks = [slice(start, stop) for start, stop in pairwise(edges)]
            self._order, self._graph = block_graph(self._sorted_rows.points, blocks, neighbors)
        elif layout.has_field:
            kernel = layout.kernel(decay)
            self._sites = Sites(kernel, self._all_rows.points, neighbors, _DENSE_SITES)

    def __call__(self, factor: Factor, scales: Floats, rng: np.random.Generator) -> Floats:
        """Return a draw for each multiple of θ's variances in `scales`, of shape (draws, rows)."""
        layout = self._layout
        theta = factor.theta
        n = layout.size
        count = len(scales)
        effects = factor.delta * rng.standard_normal((len(theta.nugget), count))
        field = self._unconditional_field(theta, count, rng)
        unconditional = np.sqrt(scales) * (effects[self._all_rows.regions] + field)
        noise = np.sqrt(np.outer(factor.nuggets, scales)) * rng.standard_normal((n, count))
        beta = np.column_stack([factor.coefficients.draw(rng, scale) for scale in scales])

        residuals = layout.residuals[:, np.newaxis] - layout.rows.design @ beta
        kriged = factor.smooth(self._rows, self._nearest, residuals - unconditional[:n] - noise)
        return np.asarray(self._rows.design @ beta + unconditional[n:] + kriged).T

    def _unconditional_field(
        self, theta: Theta, count: int, rng: np.random.Generator
    ) -> Floats | float:
        """Draw the field at the sample and then the rows, of shape (n + rows, count)."""
        layout = self._layout
        if not layout.has_field:
            return 0.0
        normals = rng.standard_normal((len(self._all_rows.regions), count))
        if not layout.separate:
            correlate = self._sites.field_from_normals(layout.kernel(theta.decay[0]))
            return np.asarray(np.sqrt(theta.partial_sill[0]) * correlate(normals))
        noiseless = theta._replace(nugget=_JITTER * theta.partial_sill)
        rows = self._sorted_rows
        weights, variances = layout.condition(noiseless, rows, rows, self._graph)
        innovations = np.sqrt(variances)[:, np.newaxis] * normals
        return substitute(self._order, self._graph, weights, innovations)[self._unsort]
