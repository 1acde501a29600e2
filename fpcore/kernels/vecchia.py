"""Vecchia's (1988) approximation to the density of a Gaussian process.

The points are put in maximin order (Guinness 2018). The joint density is then approximated by the
product of each point's density given its nearest neighbours among the points before it.
"""

from dataclasses import dataclass
from math import log, pi
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import csr_array

from fpcore._types import Floats, Integers
from fpcore.covariance import Covariance
from fpcore.errors import InputError, check_integer, name_rows
from fpcore.kernels import _native
from fpcore.kernels.inputs import as_points, as_vector
from fpcore.kernels.kernel import Kernel, Space, require_nugget
from fpcore.kernels.neighbors import Lattice, repeated, spatial_order
from fpcore.runtime.machine import require_memory, thread_count

MOST_NEIGHBORS = 4000

# A conditional variance below this share of the total variance counts as zero.
SINGULAR: float = _native.SINGULAR


class SingularError(InputError):
    """Raised when a covariance matrix is singular to working precision."""

    def __init__(self, *args: object) -> None:
        if not args:
            args = (
                "The covariance matrix is singular to working precision: some units are too close "
                "for so smooth a covariance. Estimate the nugget, or fix it above 0.",
            )
        super().__init__(*args)


class Terms(NamedTuple):
    """The terms of a Gaussian log-likelihood, for a covariance V of n units and q columns Z.

    Derivatives are by the k parameters that `Kernel.derivatives` names: the partial sill, the
    nugget, the angle in radians, and the logarithms of the others. They are empty if none vary.
    """

    n: int
    logdet: float  # log |V|
    gram: Floats  # (q, q): Z' V⁻¹ Z
    d_logdet: Floats = np.empty(0)  # (k,): the derivatives of logdet
    d_gram: Floats = np.empty(0)  # (k, q, q): the derivatives of gram
    information: Floats = np.empty(0)  # (k, k): the Fisher information


@dataclass(frozen=True, eq=False, repr=False)
class VecchiaGraph:
    """The order and the neighbours of a set of points, as made by `vecchia_graph`.

    It depends on the points alone, so one graph serves `vecchia_loglik` for any covariance.
    """

    _points: Floats  # laid out so that neighbours in space are close in memory
    _rows: Integers  # where each of them was in the caller's array
    _order: Integers  # (n,): positions in _points
    _neighbors: Integers  # (n, m): positions in _points, padded with −1
    _space: Space

    @property
    def order(self) -> Integers:
        """The points' positions in the given coordinates, in maximin order, of shape (n,)."""
        return self._rows[self._order]

    @property
    def neighbors(self) -> Integers:
        """The positions of each point's neighbours, of shape (n, m).

        Row i is for point i of the given coordinates. It lists the nearest first, and is padded
        with −1 if fewer than m points come before that point.
        """
        # The padding −1 picks the appended entry, and so stays −1.
        given_positions = np.append(self._rows, -1)
        neighbors = np.empty_like(self._neighbors)
        neighbors[self._rows] = given_positions[self._neighbors]
        return neighbors

    def __repr__(self) -> str:
        points, neighbors = self._neighbors.shape
        return f"<VecchiaGraph of {points:,} points with {neighbors} neighbors>"


def vecchia_graph(coords: ArrayLike, neighbors: int = 30, *, globe: bool = False) -> VecchiaGraph:
    """Put points in maximin order, and find each one's nearest neighbours among those before it.

    In maximin order, each point is the one farthest from all the points before it (Guinness 2018).

    Parameters
    ----------
    coords : array_like of shape (n, dims)
        Points with one to three coordinates.
    neighbors : int, default 30
        The most neighbours that a point is conditioned on. With n − 1, the likelihood is exact.
    globe : bool, default False
        Whether the points are longitudes and latitudes in degrees.

    Returns
    -------
    VecchiaGraph
        The order and the neighbours, for `vecchia_loglik`.

    Examples
    --------
    >>> from fpcore.kernels import vecchia_graph
    >>> graph = vecchia_graph([0, 4, 5, 9], neighbors=2)
    >>> graph.order.tolist()
    [1, 3, 0, 2]
    >>> graph.neighbors.tolist()
    [[1, 3], [-1, -1], [1, 3], [1, -1]]
    """
    neighbors = check_integer("neighbors", neighbors, 1, 2**31)
    points = as_points("coords", coords, globe)
    rows = spatial_order(points)
    points = points.take(rows, axis=0)
    order, neighbor_lists = ordered_graph(points, neighbors)
    return VecchiaGraph(
        _points=points,
        _rows=rows,
        _order=order,
        _neighbors=neighbor_lists,
        _space=Space.around(points, globe),
    )


def vecchia_loglik(covariance: Covariance, graph: VecchiaGraph, residuals: ArrayLike) -> float:
    """Return Vecchia's (1988) approximation to the log density of Gaussian residuals.

    It is Σ_i log p(r_i | the residuals at the neighbours of i), including the constant term.

    Parameters
    ----------
    covariance : Covariance
        A covariance whose parameters are all given, including the nugget.
    graph : VecchiaGraph
        The order and the neighbours, from `vecchia_graph`.
    residuals : array_like of shape (n,)
        Values with a mean of zero, in the order of the coordinates that made the graph.

    Returns
    -------
    float
        The log density.

    Examples
    --------
    >>> import fpcore as fp
    >>> covariance = fp.Exponential(partial_sill=2, range=1, nugget=0.5)
    >>> graph = fp.kernels.vecchia_graph([0, 1])
    >>> round(fp.kernels.vecchia_loglik(covariance, graph, [1, -1]), 3)
    -3.276
    """
    if not isinstance(graph, VecchiaGraph):
        raise InputError(f"graph must come from vecchia_graph, not be a {type(graph).__name__}.")
    kernel = Kernel(covariance, graph._space, factored=True)
    require_nugget(covariance)
    values = as_vector("residuals", residuals, len(graph._rows))[graph._rows, np.newaxis]
    if kernel.nugget == 0:
        require_distinct(graph._points, graph._rows)
    terms = likelihood_terms(kernel, kernel.place(graph._points), graph._neighbors, values)
    return -0.5 * (terms.n * log(2 * pi) + terms.logdet + float(terms.gram[0, 0]))


def require_distinct(points: Floats, rows: Integers) -> None:
    """Refuse points that share a location, which without a nugget make the covariance singular.

    The points must be in spatial order. `rows` holds their original positions, for the message.
    """
    shared = repeated(points)
    if len(shared):
        raise SingularError(
            f"Units share a location in {name_rows(np.sort(rows[shared]))}, which a nugget of 0 "
            "does not allow. Estimate the nugget, fix it above 0, or merge those rows."
        )


def ordered_graph(points: Floats, neighbors: int) -> tuple[Integers, Integers]:
    """Return the maximin order (n,), and each point's nearest earlier neighbours (n, m).

    m is `neighbors`, or n − 1 if that is less. Short rows are padded with −1. This is quickest for
    points that come in spatial order.
    """
    m = min(neighbors, max(len(points) - 1, 0))
    if m > MOST_NEIGHBORS:
        raise InputError(f"At most {MOST_NEIGHBORS:,} neighbors are possible. Use fp.Dense().")
    what = f"A graph of {len(points):,} points with {m:,} neighbors"
    # Each neighbour takes four bytes for its position, and later eight for its kriging weight.
    require_memory(12 * len(points) * m, what, "Use fewer neighbors.")
    lattice = Lattice(points)
    return _native.ordered_graph(lattice(points), m, thread_count())


def likelihood_terms(
    kernel: Kernel,
    points: Floats,
    neighbors: Integers,
    columns: Floats,
    rows: Integers | slice = slice(None),
) -> Terms:
    """Return the terms of the product of the densities of `rows`, each given its neighbours.

    `points` (n, dims) are placed, and `columns` (n, q) holds Z. `neighbors` (rows, m) holds
    positions among the points, padded with −1. The derivatives follow Guinness (2021).
    """
    targets = points[rows]
    sums = _native.likelihood(
        kernel.native,
        kernel.partial_sill,
        kernel.nugget,
        points,
        targets,
        neighbors,
        columns,
        columns[rows],
        bool(kernel.varying),
        thread_count(),
    )
    if sums is None:
        raise SingularError
    logdet, gram, d_logdet, half_d_gram, information = sums
    return Terms(
        n=len(targets),
        logdet=logdet,
        gram=gram,
        d_logdet=d_logdet,
        d_gram=half_d_gram + half_d_gram.swapaxes(1, 2),
        information=information,
    )


def conditionals(
    kernel: Kernel,
    sources: Floats,
    targets: Floats,
    neighbors: Integers,
    noise: Floats | None = None,
) -> tuple[Floats, Floats]:
    """Return the simple kriging weights (targets, m) and the kriging variances (targets,).

    Each target is kriged from its row of `neighbors` (targets, m), which holds positions among the
    sources, padded with −1. `noise` (sources,) is added to each source's nugget.
    """
    result = _native.conditionals(
        kernel.native,
        kernel.partial_sill,
        kernel.nugget,
        sources,
        targets,
        neighbors,
        noise,
        thread_count(),
    )
    if result is None:
        raise SingularError
    return result


def weight_matrix(weights: Floats, neighbors: Integers, width: int) -> "csr_array[np.float64]":
    """Return the sparse matrix (rows, width) that has each row's weights at its neighbours.

    `weights` and `neighbors` have shape (rows, m).
    """
    rows, m = neighbors.shape
    index_type = np.int32 if neighbors.size < 2**31 else np.int64
    offsets = m * np.arange(rows + 1, dtype=index_type)
    # An absent neighbour is marked −1 and has weight zero, so any column serves for it.
    columns = np.maximum(neighbors, 0).ravel()
    return csr_array((weights.ravel(), columns, offsets), shape=(rows, width))


def substitute(
    order: Integers, neighbors: Integers, weights: Floats, innovations: Floats
) -> Floats:
    """Return the values (n, q) that each equal an innovation plus a weighted sum of neighbours.

    The rows are filled in `order` (n,), in which each must come after its `neighbors` (n, m). With
    the kriging `weights` (n, m), and independent `innovations` (n, q) that have the kriging
    variances, each column is a draw of the field.
    """
    values = np.array(innovations, dtype=np.float64, order="C")
    _native.substitute(order, neighbors, weights, values)
    return values
