"""Distances, covariance matrices and covariance sums, for callers' arrays."""

from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from fpcore._types import Floats
from fpcore.covariance import Covariance
from fpcore.errors import check_choice
from fpcore.kernels.inputs import as_points, as_vector
from fpcore.kernels.kernel import Kernel, Space, distance_function, pairwise, require_nugget
from fpcore.kernels.sums import EXACT_PAIRS, GridSum, direct_sum, summation


def distances(a: ArrayLike, b: ArrayLike | None = None, *, globe: bool = False) -> Floats:
    """The distance from each point of `a` to each of `b`, which defaults to `a`."""
    rows = as_points("a", a, globe)
    columns = rows if b is None else as_points("b", b, globe, like=rows)
    return pairwise(distance_function(globe), rows, columns)


def covariance_matrix(
    covariance: Covariance, a: ArrayLike, b: ArrayLike | None = None, *, globe: bool = False
) -> Floats:
    """The covariance of each unit of `a` with each of `b`.

    These are different units, so no nugget enters. Without `b`, it is the covariance matrix of the
    units of `a`, with the nugget on its diagonal.
    """
    rows = as_points("a", a, globe)
    kernel = Kernel(covariance, Space.around(rows, globe))
    if b is None:
        require_nugget(covariance)
        return kernel.matrix(kernel.place(rows))
    return kernel.matrix(kernel.place(rows), kernel.place(as_points("b", b, globe, like=rows)))


def covariance_sum(
    covariance: Covariance,
    sources: ArrayLike,
    weights: ArrayLike,
    targets: ArrayLike,
    *,
    method: Literal["auto", "direct", "grid"] = "auto",
    globe: bool = False,
) -> Floats:
    """Σ_j C(target_i, source_j) w_j for each target, without the nugget and without the matrix.

    "direct" is exact. "grid" takes near-linear time, and docs/performance.md gives its accuracy.
    "auto" is direct up to two billion pairs, and beyond that takes the quicker of the two.
    """
    check_choice("method", method, ("auto", "direct", "grid"))
    points = as_points("sources", sources, globe)
    values = as_vector("weights", weights, len(points))
    kernel = Kernel(covariance, Space.around(points, globe))
    placed = kernel.place(points)
    at = (
        placed if targets is sources else kernel.place(as_points("targets", targets, globe, points))
    )
    if not len(placed) or not len(at):
        return np.zeros(len(at))
    if method == "direct":
        return direct_sum(kernel, placed, values, at)
    if method == "grid":
        return GridSum.of(kernel, placed, at)(values)
    return summation(kernel, placed, at, EXACT_PAIRS)(values)
