"""Draws of a Gaussian field with mean zero."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from fpcore._progress import progress
from fpcore._types import Floats, Seed
from fpcore.errors import check_integer
from fpcore.kernels._inputs import as_generator
from fpcore.kernels._kernel import Kernel
from fpcore.kernels._runtime import require_memory
from fpcore.kernels._vecchia import conditionals, ordered_graph, spatial_order, substitute
from fpcore.solvers.base import Sample
from fpcore.solvers.dense import DenseSystem
from fpcore.solvers.equations import product

_DENSE_UP_TO = 2000  # points
_JITTER = 1e-10  # times the partial sill: it lets smooth fields and repeated points be factored
_ENTRIES_PER_BATCH = 2**23

Draw = Callable[[int, np.random.Generator], Floats]  # gives (draws, units)


class Field:
    """The spatial part is exact for few points, and Vecchia's approximation for many.

    The nugget is drawn apart, which the approximation then need not carry. A row that stands for
    `counts` units gets their mean.
    """

    def __init__(
        self, kernel: Kernel, points: Floats, neighbors: int, counts: Floats | float = 1.0
    ) -> None:
        self._sill_root, self._noise = np.sqrt(kernel.partial_sill), np.sqrt(kernel.nugget / counts)
        unit = replace(kernel.covariance, partial_sill=1.0, nugget=_JITTER, anisotropy=None)
        smooth, placed = Kernel(unit, kernel.space, factored=True), kernel.place(points)
        rows = spatial_order(placed)
        placed, self._restore = placed.take(rows, axis=0), np.argsort(rows)
        self._colour = (_dense if 0 < len(rows) <= _DENSE_UP_TO else _vecchia)(
            smooth, placed, neighbors
        )

    def __call__(self, draws: int, rng: np.random.Generator) -> Floats:
        # Draw by draw, so that the values do not depend on how the draws are batched.
        normals = rng.standard_normal((draws, 2, len(self._restore)))
        spatial = self._colour(normals[:, 0].T).take(self._restore, axis=0).T
        return np.asarray(self._noise * normals[:, 1] + self._sill_root * spatial)


def _dense(kernel: Kernel, points: Floats, neighbors: int) -> Callable[[Floats], Floats]:
    lower = DenseSystem(Sample(points, points[:, :0], kernel.space)).factor(kernel).lower
    return lambda normals: product(lower, normals)


def _vecchia(kernel: Kernel, points: Floats, neighbors: int) -> Callable[[Floats], Floats]:
    order, graph = ordered_graph(points, neighbors)
    weights, variances = conditionals(kernel, points, points, graph)
    spreads = np.sqrt(variances)[:, np.newaxis]
    return lambda normals: substitute(order, graph, weights, spreads * normals)


def deliver(
    prepare: Callable[[], Draw], units: int, draws: int | None, batch: int | None, rng: Seed
) -> Floats | Iterator[Floats]:
    """One draw (units), all the draws (draws, units), or with `batch` an iterator over them."""
    count = 1 if draws is None else check_integer("draws", draws, 0, 2**62)
    held = count if batch is None else min(count, check_integer("batch", batch, 1, 2**62))
    require_memory(8 * held * units, f"Holding {held:,} draws", "Ask for them with batch=.")
    generator = as_generator(rng)
    draw, step = prepare(), max(_ENTRIES_PER_BATCH // max(units, 1), 1)

    def take(size: int) -> Floats:
        out = np.empty((size, units))
        for start in progress(range(0, size, step), "Drawing"):
            out[start : start + step] = draw(min(step, size - start), generator)
        return out

    if batch is not None:
        return (take(min(batch, count - start)) for start in range(0, count, batch))
    return take(1)[0] if draws is None else take(count)
