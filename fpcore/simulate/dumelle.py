"""The populations that Dumelle et al. (2022, section 2.1) simulated."""

from functools import lru_cache
from math import isqrt, log, sqrt
from typing import Literal

import numpy as np
import pandas as pd

from fpcore._types import Floats, Seed
from fpcore.covariance import Exponential
from fpcore.errors import InputError, check_choice, check_integer, check_number
from fpcore.kernels.inputs import as_generator
from fpcore.kernels.kernel import Kernel, Space
from fpcore.simulate.sizes import require_room
from fpcore.solvers.kriging.random_field import Field

_RANGE = sqrt(2) / 3
_NEIGHBORS = 30


def dumelle_population(
    layout: Literal["random", "grid"] = "random",
    response: Literal["normal", "lognormal"] = "normal",
    dependent_share: float = 0.5,
    size: int = 900,
    *,
    rng: Seed = None,
) -> pd.DataFrame:
    """Units x, y on the unit square. Their `value` has a variance of 2, and a range of √2 / 3."""
    check_choice("layout", layout, ("random", "grid"))
    check_choice("response", response, ("normal", "lognormal"))
    share, size = (
        check_number("dependent_share", dependent_share, 0, 1),
        check_integer("size", size, 1, 10**9),
    )
    if layout == "grid" and isqrt(size) ** 2 != size:
        raise InputError(f"The size of a grid must be a square, not {size:,}.")
    require_room(size, _NEIGHBORS if share else 0)
    generator = as_generator(rng)
    points = _grid(size) if layout == "grid" else generator.random((size, 2))
    values = sqrt(1 - share) * generator.standard_normal(size)
    if share:
        field = _field_on_grid(size) if layout == "grid" else _field(points)
        values += sqrt(share) * field(1, generator)[0]
    values = sqrt(2) * values if response == "normal" else np.exp(sqrt(log(2)) * values)
    return pd.DataFrame({"x": points[:, 0], "y": points[:, 1], "value": values})


def _grid(size: int) -> Floats:
    side = isqrt(size)
    return np.asarray(np.column_stack(np.divmod(np.arange(size), side)) / max(side - 1, 1))


def _field(points: Floats) -> Field:
    kernel = Kernel(Exponential(1, _RANGE, 0), Space.around(points))
    return Field(kernel, points, _NEIGHBORS, dense_up_to=0)


@lru_cache(1)
def _field_on_grid(size: int) -> Field:
    return _field(_grid(size))
