"""Unconditional Gaussian random fields."""

from collections.abc import Iterator
from typing import overload

from numpy.typing import ArrayLike

from fpcore._docstrings import shared_parameters
from fpcore._types import Floats, Seed
from fpcore.covariance import Covariance
from fpcore.errors import check_integer
from fpcore.kernels.inputs import as_points
from fpcore.kernels.kernel import Kernel, Space, require_nugget
from fpcore.kernels.vecchia import MOST_NEIGHBORS
from fpcore.predictive.draws import deliver
from fpcore.simulate.sizes import require_room
from fpcore.solvers.kriging.random_field import Field


@overload
def random_field(
    covariance: Covariance,
    coords: ArrayLike,
    draws: int | None = None,
    *,
    batch: None = None,
    neighbors: int = 30,
    globe: bool = False,
    rng: Seed = None,
) -> Floats: ...
@overload
def random_field(
    covariance: Covariance,
    coords: ArrayLike,
    draws: int,
    *,
    batch: int,
    neighbors: int = 30,
    globe: bool = False,
    rng: Seed = None,
) -> Iterator[Floats]: ...
@shared_parameters
def random_field(
    covariance: Covariance,
    coords: ArrayLike,
    draws: int | None = None,
    *,
    batch: int | None = None,
    neighbors: int = 30,
    globe: bool = False,
    rng: Seed = None,
) -> Floats | Iterator[Floats]:
    """Draw a Gaussian random field with mean zero at some points.

    The draws are exact for up to 2,000 points. Beyond that, they use Vecchia's approximation.

    Parameters
    ----------
    covariance : Covariance
        The covariance function, with all of its parameters given, the nugget included.
    coords : array_like of shape (points, dimensions)
        The places at which to draw the field.
    draws : int, optional
        The number of independent fields. By default there is one, as a flat array.
    batch : int, optional
        The number of fields to deliver at a time, if all of them would not fit in memory.
    neighbors : int, default 30
        The number of earlier points on which Vecchia's approximation conditions each point.
    globe : bool, default False
        Whether the coordinates are longitude and latitude. Distances are then in km.
    {rng}

    Returns
    -------
    ndarray or iterator of ndarray
        The values, of shape (points,) or (draws, points). With `batch`, parts of the latter.

    Examples
    --------
    >>> import fpcore as fp
    >>> covariance = fp.Exponential(partial_sill=1, range=0.3, nugget=0)
    >>> fp.simulate.random_field(covariance, [[0, 0], [0, 1], [1, 1]], draws=5, rng=1).shape
    (5, 3)
    """
    neighbors = check_integer("neighbors", neighbors, 1, 2**31)
    points = as_points("coords", coords, globe)
    kernel = Kernel(covariance, Space.around(points, globe))
    require_nugget(covariance)
    require_room(len(points), min(neighbors, MOST_NEIGHBORS))
    return deliver(lambda: Field(kernel, points, neighbors), len(points), draws, batch, rng)
