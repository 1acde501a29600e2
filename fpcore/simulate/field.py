"""Unconditional Gaussian random fields."""

from collections.abc import Iterator
from typing import overload

from numpy.typing import ArrayLike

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
    """Gaussian values at an array of points, with mean zero and this covariance, nugget included.

    With `draws` the result is (draws, points), and with `batch` an iterator over parts of that.
    It is exact up to 2,000 points. Beyond, it is Vecchia's approximation with `neighbors`.
    """
    neighbors = check_integer("neighbors", neighbors, 1, 2**31)
    points = as_points("coords", coords, globe)
    kernel = Kernel(covariance, Space.around(points, globe))
    require_nugget(covariance)
    require_room(len(points), min(neighbors, MOST_NEIGHBORS))
    return deliver(lambda: Field(kernel, points, neighbors), len(points), draws, batch, rng)
