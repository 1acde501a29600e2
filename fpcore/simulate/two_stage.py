"""The populations that Chan-Golston, Banerjee and Handcock (2020, section V.I) simulated."""

import numpy as np
import pandas as pd

from fpcore._docstrings import shared_parameters
from fpcore._types import Seed
from fpcore.covariance import Covariance, Exponential
from fpcore.errors import check_integer
from fpcore.kernels.inputs import as_generator
from fpcore.simulate.field import random_field
from fpcore.simulate.sizes import require_room
from fpcore.tables.labels import split

_COVARIANCE = Exponential(partial_sill=9, range=0.1, nugget=4)


@shared_parameters
def two_stage_population(
    size: int = 2500, side: int = 10, *, covariance: Covariance = _COVARIANCE, rng: Seed = None
) -> pd.DataFrame:
    """Simulate a spatial population and a two-stage sample, after Chan-Golston et al. (2020).

    The units lie at random on the unit square, and their values are a Gaussian field of mean 2.
    The sample has 20 to 90% of the units in a quarter of the regions.

    Parameters
    ----------
    size : int, default 2500
        The number of units.
    side : int, default 10
        The square is divided into side × side regions.
    covariance : Covariance, optional
        The field's covariance, by default exponential with partial sill 9, range 0.1 and nugget 4.
    {rng}

    Returns
    -------
    pandas.DataFrame
        The columns `x`, `y`, `region`, `value` and `observed`. The last has the values of the
        sample, and is missing elsewhere.
    """
    size = check_integer("size", size, 1, 10**9)
    side = check_integer("side", side, 1, 10**4)
    require_room(size, neighbors=30)
    generator = as_generator(rng)
    points = generator.random((size, 2))
    values = 2 + random_field(covariance, points, rng=generator)
    regions = (side * points).astype(int) @ [side, 1]

    _, codes = np.unique(regions, return_inverse=True)  # Some regions may be empty.
    region_rows = split(codes)
    observed = np.full(size, np.nan)
    for region in generator.choice(len(region_rows), max(len(region_rows) // 4, 1), replace=False):
        count = max(round(generator.uniform(0.2, 0.9) * len(region_rows[region])), 1)
        rows = generator.choice(region_rows[region], count, replace=False)
        observed[rows] = values[rows]
    x, y = points.T
    return pd.DataFrame({"x": x, "y": y, "region": regions, "value": values, "observed": observed})
