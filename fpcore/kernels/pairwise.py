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
    """Return the distance from each point of `a` to each point of `b`.

    Parameters
    ----------
    a : array_like of shape (n, dims)
        Points with one to three coordinates. A flat array holds points on a line.
    b : array_like of shape (m, dims), optional
        Other points, by default those of `a`.
    globe : bool, default False
        Whether the points are longitudes and latitudes in degrees. The distances are then
        great-circle distances in km.

    Returns
    -------
    numpy.ndarray of shape (n, m)
        The distances.

    Examples
    --------
    >>> from fpcore.kernels import distances
    >>> distances([[0, 0]], [[3, 4], [0, 1]]).round(3)
    array([[5., 1.]])
    """
    rows = as_points("a", a, globe)
    columns = rows if b is None else as_points("b", b, globe, like=rows)
    return pairwise(distance_function(globe), rows, columns)


def covariance_matrix(
    covariance: Covariance, a: ArrayLike, b: ArrayLike | None = None, *, globe: bool = False
) -> Floats:
    """Return the covariance of each unit of `a` with each unit of `b`.

    Parameters
    ----------
    covariance : Covariance
        A covariance whose parameters are all given. The nugget is needed only without `b`.
    a : array_like of shape (n, dims)
        The units' locations, with one to three coordinates.
    b : array_like of shape (m, dims), optional
        The locations of other units. No nugget enters, even where two locations coincide. Without
        `b`, the result is the covariance matrix of the units of `a`, with the nugget on its
        diagonal.
    globe : bool, default False
        Whether the points are longitudes and latitudes in degrees, with the range in km.

    Returns
    -------
    numpy.ndarray of shape (n, m) or (n, n)
        The covariances.

    Examples
    --------
    >>> import fpcore as fp
    >>> covariance = fp.Exponential(partial_sill=2, range=1, nugget=0.5)
    >>> fp.kernels.covariance_matrix(covariance, [0, 1]).round(3)
    array([[2.5  , 0.736],
           [0.736, 2.5  ]])
    """
    rows = as_points("a", a, globe)
    kernel = Kernel(covariance, Space.around(rows, globe))
    if b is None:
        require_nugget(covariance)
        return kernel.matrix(kernel.place(rows))
    columns = as_points("b", b, globe, like=rows)
    return kernel.matrix(kernel.place(rows), kernel.place(columns))


def covariance_sum(
    covariance: Covariance,
    sources: ArrayLike,
    weights: ArrayLike,
    targets: ArrayLike,
    *,
    method: Literal["auto", "direct", "grid"] = "auto",
    globe: bool = False,
) -> Floats:
    """Return the weighted sum of each target's covariances with the sources.

    For target i this is Σ_j C(target_i, source_j) w_j, without the nugget. The matrix of
    covariances is never stored.

    Parameters
    ----------
    covariance : Covariance
        A covariance whose parameters are all given, apart from the nugget.
    sources : array_like of shape (m, dims)
        The points to sum over, with one to three coordinates.
    weights : array_like of shape (m,)
        The weight w_j of each source.
    targets : array_like of shape (n, dims)
        The points at which to evaluate the sum.
    method : {"auto", "direct", "grid"}, default "auto"
        ``"direct"`` is exact. ``"grid"`` takes near-linear time, and docs/performance.md gives its
        accuracy. ``"auto"`` is direct up to two billion pairs, and beyond that takes the quicker of
        the two.
    globe : bool, default False
        Whether the points are longitudes and latitudes in degrees, with the range in km.

    Returns
    -------
    numpy.ndarray of shape (n,)
        The sum at each target.

    Examples
    --------
    >>> import fpcore as fp
    >>> covariance = fp.Exponential(partial_sill=2, range=1)
    >>> fp.kernels.covariance_sum(covariance, [0, 1], [1, 3], [0, 2]).round(3)
    array([4.207, 2.478])
    """
    check_choice("method", method, ("auto", "direct", "grid"))
    source_points = as_points("sources", sources, globe)
    source_weights = as_vector("weights", weights, len(source_points))
    kernel = Kernel(covariance, Space.around(source_points, globe))
    placed_sources = kernel.place(source_points)
    if targets is sources:
        # The grid method shares its work when it sees the same array twice.
        placed_targets = placed_sources
    else:
        placed_targets = kernel.place(as_points("targets", targets, globe, like=source_points))

    if not len(placed_sources) or not len(placed_targets):
        return np.zeros(len(placed_targets))
    if method == "direct":
        return direct_sum(kernel, placed_sources, source_weights, placed_targets)
    if method == "grid":
        return GridSum.of(kernel, placed_sources, placed_targets)(source_weights)
    return summation(kernel, placed_sources, placed_targets, EXACT_PAIRS)(source_weights)
