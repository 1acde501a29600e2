"""Unconditional simulation of a Gaussian field with mean zero.

Independent normal values are multiplied by a Cholesky factor of the covariance matrix: the exact
one at a few sites, and that of Vecchia's (1988) approximation at many.
"""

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

_DENSE_UP_TO = 2000  # By default, a field is drawn exactly at up to this many sites.
# A nugget of this share of the partial sill lets smooth fields and repeated points be factored.
_JITTER = 1e-10

# A function from independent standard normal values to correlated ones, both (sites, draws).
Colouring = Callable[[Floats], Floats]


class Sites:
    """The points at which to draw a field without its nugget, under one covariance or several.

    Beyond `dense_up_to` points, each conditions on so many `neighbors`, which are found once under
    the given kernel's anisotropy.
    """

    def __init__(
        self, kernel: Kernel, points: Floats, neighbors: int, dense_up_to: int = _DENSE_UP_TO
    ) -> None:
        placed = kernel.place(points)
        order = spatial_order(placed)
        self._points = points.take(order, axis=0)
        self._inverse_order = np.argsort(order)
        is_dense = 0 < len(order) <= dense_up_to
        self._graph = None if is_dense else ordered_graph(placed.take(order, axis=0), neighbors)

    def field_from_normals(self, kernel: Kernel) -> Colouring:
        """Return the function that turns standard normal values (sites, draws) into the field's."""
        correlation = replace(kernel.covariance, partial_sill=1.0, nugget=_JITTER, anisotropy=None)
        unit_kernel = Kernel(correlation, kernel.space, factored=True)
        placed = kernel.place(self._points)
        if self._graph is None:
            correlate = _dense_colouring(unit_kernel, placed)
        else:
            order, neighbors = self._graph
            correlate = _vecchia_colouring(unit_kernel, placed, order, neighbors)
        sd = np.sqrt(kernel.partial_sill)
        return lambda normals: sd * correlate(normals).take(self._inverse_order, axis=0)


class Field:
    """Draws a field plus its nugget at fixed points.

    A row that stands for `counts` units gets their mean, whose nugget is smaller by that factor.
    """

    def __init__(
        self,
        kernel: Kernel,
        points: Floats,
        neighbors: int,
        counts: Floats | float = 1.0,
        dense_up_to: int = _DENSE_UP_TO,
    ) -> None:
        self._size = len(points)
        self._nugget_sd = np.sqrt(kernel.nugget / counts)
        self._field_from_normals = Sites(kernel, points, neighbors, dense_up_to).field_from_normals(
            kernel
        )

    def __call__(self, draws: int, rng: np.random.Generator) -> Floats:
        """Return simulated values of shape (draws, points)."""
        # The draws come first in the shape, so the values do not depend on how they are batched.
        normals = rng.standard_normal((draws, 2, self._size))
        field = self._field_from_normals(normals[:, 0].T).T
        return np.asarray(self._nugget_sd * normals[:, 1] + field)


def _dense_colouring(kernel: Kernel, points: Floats) -> Colouring:
    """Return multiplication by the exact Cholesky factor of the covariance at placed points."""
    without_data = SampleArrays(points, np.empty((len(points), 0)), kernel.space)
    lower = DenseSystem(without_data).factor(kernel).lower
    return lambda normals: product(lower, normals)


def _vecchia_colouring(
    kernel: Kernel, points: Floats, order: Integers, neighbors: Integers
) -> Colouring:
    """Return sequential simulation, in which each point is drawn given its earlier neighbours."""
    weights, variances = conditionals(kernel, points, points, neighbors)
    sd = np.sqrt(variances)[:, np.newaxis]
    return lambda normals: substitute(order, neighbors, weights, sd * normals)
