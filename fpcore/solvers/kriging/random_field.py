"""Draws of a Gaussian field with mean zero."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from fpcore._types import Floats, Integers
from fpcore.kernels.kernel import Kernel
from fpcore.kernels.neighbors import spatial_order
from fpcore.kernels.vecchia import conditionals, ordered_graph, substitute
from fpcore.solvers.base import SampleArrays
from fpcore.solvers.dense import DenseSystem
from fpcore.solvers.kriging.equations import product

_DENSE_UP_TO = 2000  # points
_JITTER = 1e-10  # times the partial sill: it lets smooth fields and repeated points be factored


class Sites:
    """Points at which to draw a field without its nugget: exactly if few, else as Vecchia did."""

    def __init__(
        self, kernel: Kernel, points: Floats, neighbors: int, dense_up_to: int = _DENSE_UP_TO
    ) -> None:
        placed = kernel.place(points)
        rows = spatial_order(placed)
        self._points, self._restore = points.take(rows, axis=0), np.argsort(rows)
        dense = 0 < len(rows) <= dense_up_to
        self._graph = None if dense else ordered_graph(placed.take(rows, axis=0), neighbors)

    def colouring(self, kernel: Kernel) -> Callable[[Floats], Floats]:
        """A function from standard normal values (points, draws) to the field's."""
        unit = replace(kernel.covariance, partial_sill=1.0, nugget=_JITTER, anisotropy=None)
        smooth, placed = Kernel(unit, kernel.space, factored=True), kernel.place(self._points)
        graph, root = self._graph, np.sqrt(kernel.partial_sill)
        colour = _dense(smooth, placed) if graph is None else _vecchia(smooth, placed, *graph)
        return lambda normals: root * colour(normals).take(self._restore, axis=0)


class Field:
    """The nugget is drawn apart. A row that stands for `counts` units gets their mean."""

    def __init__(
        self,
        kernel: Kernel,
        points: Floats,
        neighbors: int,
        counts: Floats | float = 1.0,
        dense_up_to: int = _DENSE_UP_TO,
    ) -> None:
        self._size, self._noise = len(points), np.sqrt(kernel.nugget / counts)
        self._colour = Sites(kernel, points, neighbors, dense_up_to).colouring(kernel)

    def __call__(self, draws: int, rng: np.random.Generator) -> Floats:
        # Draw by draw, so that the values do not depend on how the draws are batched.
        normals = rng.standard_normal((draws, 2, self._size))
        return np.asarray(self._noise * normals[:, 1] + self._colour(normals[:, 0].T).T)


def _dense(kernel: Kernel, points: Floats) -> Callable[[Floats], Floats]:
    lower = DenseSystem(SampleArrays(points, points[:, :0], kernel.space)).factor(kernel).lower
    return lambda normals: product(lower, normals)


def _vecchia(
    kernel: Kernel, points: Floats, order: Integers, graph: Integers
) -> Callable[[Floats], Floats]:
    weights, variances = conditionals(kernel, points, points, graph)
    spreads = np.sqrt(variances)[:, np.newaxis]
    return lambda normals: substitute(order, graph, weights, spreads * normals)
