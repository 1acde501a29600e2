"""Vecchia's approximation: each point conditions on the nearest of those before it."""

from dataclasses import dataclass
from math import log, pi
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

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
    def __init__(self, *args: object) -> None:
        super().__init__(
            *args
            or [
                "The covariance matrix is singular to working precision: some units are too close "
                "for so smooth a covariance. Estimate the nugget, or fix it above 0."
            ]
        )


class Terms(NamedTuple):
    """What the Gaussian likelihood needs from a covariance V of n units and their columns Z.

    Derivatives are by the parameters that `Kernel.derivatives` names: the partial sill, the
    nugget, the angle in radians, and the logarithms of the others. They are empty if none vary.
    """

    n: int
    logdet: float  # log |V|
    gram: Floats  # Z' V⁻¹ Z
    d_logdet: Floats = np.empty(0)
    d_gram: Floats = np.empty(0)
    information: Floats = np.empty(0)


@dataclass(frozen=True, eq=False, repr=False)
class VecchiaGraph:
    """An order and neighbours for a set of points, made by `vecchia_graph`."""

    _points: Floats  # laid out so that neighbours in space are close in memory
    _rows: Integers  # where each of them was in the caller's array
    _order: Integers
    _neighbors: Integers
    _space: Space

    @property
    def order(self) -> Integers:
        """The points' positions, in maximin order."""
        return self._rows[self._order]

    @property
    def neighbors(self) -> Integers:
        """Row i holds the positions of point i's neighbours, nearest first, padded with −1."""
        out = np.empty_like(self._neighbors)
        out[self._rows] = np.append(self._rows, -1)[self._neighbors]
        return out

    def __repr__(self) -> str:
        return "<VecchiaGraph of {:,} points with {} neighbors>".format(*self._neighbors.shape)


def vecchia_graph(coords: ArrayLike, neighbors: int = 30, *, globe: bool = False) -> VecchiaGraph:
    """The maximin order of the points, and each one's nearest neighbours among those before it."""
    neighbors = check_integer("neighbors", neighbors, 1, 2**31)
    points = as_points("coords", coords, globe)
    rows = spatial_order(points)
    points = points.take(rows, axis=0)
    return VecchiaGraph(
        points, rows, *ordered_graph(points, neighbors), Space.around(points, globe)
    )


def vecchia_loglik(covariance: Covariance, graph: VecchiaGraph, residuals: ArrayLike) -> float:
    """The log density, with its constant, of residuals that have mean zero.

    They come in the order of the coordinates that made the graph.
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
    if len(shared := repeated(points)):
        raise SingularError(
            f"Units share a location in {name_rows(np.sort(rows[shared]))}, which a nugget of 0 "
            "does not allow. Estimate the nugget, fix it above 0, or merge those rows."
        )


def ordered_graph(points: Floats, neighbors: int) -> tuple[Integers, Integers]:
    """The maximin order and the ordered neighbours, quickest for points in spatial order."""
    m = min(neighbors, max(len(points) - 1, 0))
    if m > MOST_NEIGHBORS:
        raise InputError(f"At most {MOST_NEIGHBORS:,} neighbors are possible. Use fp.Dense().")
    what = f"A graph of {len(points):,} points with {m:,} neighbors"
    require_memory(12 * len(points) * m, what, "Use fewer neighbors.")
    return _native.ordered_graph(Lattice(points)(points), m, thread_count())


def likelihood_terms(
    kernel: Kernel,
    points: Floats,
    neighbors: Integers,
    columns: Floats,
    rows: Integers | slice = slice(None),
) -> Terms:
    """The product of the conditional densities of `rows`, whose neighbours are given."""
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
    logdet, gram, d_logdet, half, information = sums
    return Terms(len(targets), logdet, gram, d_logdet, half + half.swapaxes(1, 2), information)


def conditionals(
    kernel: Kernel,
    sources: Floats,
    targets: Floats,
    neighbors: Integers,
    noise: Floats | None = None,
) -> tuple[Floats, Floats]:
    """The simple kriging weights of each target's neighbours, and its variance given them.

    `noise` adds to each source's nugget.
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


def substitute(
    order: Integers, neighbors: Integers, weights: Floats, innovations: Floats
) -> Floats:
    """Values (n, q) that are each an innovation plus a weighted sum of their neighbours'."""
    values = np.array(innovations, dtype=np.float64, order="C")
    _native.substitute(order, neighbors, weights, values)
    return values
