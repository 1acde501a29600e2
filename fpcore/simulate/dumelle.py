"""The populations that Dumelle et al. (2022, section 2.1) simulated."""

from functools import lru_cache
from math import isqrt, log, sqrt
from typing import Literal

import numpy as np
import pandas as pd

from fpcore._docstrings import shared_parameters
from fpcore._types import Floats, Seed
from fpcore.covariance import Exponential
from fpcore.errors import InputError, check_choice, check_integer, check_number
from fpcore.kernels.inputs import as_generator
from fpcore.kernels.kernel import Kernel, Space
from fpcore.simulate.sizes import require_room
from fpcore.solvers.kriging.random_field import Field

_RANGE = sqrt(2) / 3  # The correlation falls to about 0.05 across the square's diagonal.
_NEIGHBORS = 30  # for Vecchia's approximation to the field


@shared_parameters
def dumelle_population(
    layout: Literal["random", "grid"] = "random",
    response: Literal["normal", "lognormal"] = "normal",
    dependent_share: float = 0.5,
    size: int = 900,
    *,
    rng: Seed = None,
) -> pd.DataFrame:
    """Simulate a population on the unit square, as Dumelle et al. (2022) did.

    The values have a variance of 2, and come from an exponential covariance with range √2 / 3.

    Parameters
    ----------
    layout : {"random", "grid"}, default "random"
        Whether the units lie at random or on a square grid.
    response : {"normal", "lognormal"}, default "normal"
        The distribution of the values.
    dependent_share : float, default 0.5
        The partial sill's share of the Gaussian field's variance. The rest is the nugget.
    size : int, default 900
        The number of units. For a grid it must be a square.
    {rng}

    Returns
    -------
    pandas.DataFrame
        The columns `x`, `y` and `value`.
    """
    check_choice("layout", layout, ("random", "grid"))
    check_choice("response", response, ("normal", "lognormal"))
    share = check_number("dependent_share", dependent_share, 0, 1)
    size = check_integer("size", size, 1, 10**9)
    if layout == "grid" and isqrt(size) ** 2 != size:
        raise InputError(f"The size of a grid must be a square, not {size:,}.")
    require_room(size, _NEIGHBORS if share else 0)
    generator = as_generator(rng)
    points = _grid(size) if layout == "grid" else generator.random((size, 2))
    values = sqrt(1 - share) * generator.standard_normal(size)
    if share:
        field = _field_on_grid(size) if layout == "grid" else _field(points)
        values += sqrt(share) * field(1, generator)[0]
    # The values have variance 1 so far. A lognormal with σ² = log 2 has variance (2 − 1) × 2.
    values = sqrt(2) * values if response == "normal" else np.exp(sqrt(log(2)) * values)
    return pd.DataFrame({"x": points[:, 0], "y": points[:, 1], "value": values})


def _grid(size: int) -> Floats:
    """Return a square grid of `size` points that spans the unit square."""
    side = isqrt(size)
    return np.asarray(np.column_stack(np.divmod(np.arange(size), side)) / max(side - 1, 1))


def _field(points: Floats) -> Field:
    """Return a simulator of the spatially dependent part, with variance 1."""
    kernel = Kernel(Exponential(partial_sill=1, range=_RANGE, nugget=0), Space.around(points))
    return Field(kernel, points, _NEIGHBORS, dense_up_to=0)


@lru_cache(1)
def _field_on_grid(size: int) -> Field:
    """Return the simulator for a grid, which every trial of a study can share."""
    return _field(_grid(size))
