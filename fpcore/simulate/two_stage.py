"""The populations that Chan-Golston, Banerjee and Handcock (2020, section V.I) simulated."""

import numpy as np
import pandas as pd

from fpcore._types import Seed
from fpcore.covariance import Covariance, Exponential
from fpcore.errors import check_integer
from fpcore.kernels.inputs import as_generator
from fpcore.simulate.field import random_field
from fpcore.simulate.sizes import require_room
from fpcore.tables.labels import split

_COVARIANCE = Exponential(partial_sill=9, range=0.1, nugget=4)


def two_stage_population(
    size: int = 2500, side: int = 10, *, covariance: Covariance = _COVARIANCE, rng: Seed = None
) -> pd.DataFrame:
    """Units on the unit square, which has side × side regions, with a field of mean 2.

    The columns are x, y, region, value and observed. The last has the value for 20 to 90% of the
    units in a quarter of the regions, and is missing elsewhere.
    """
    size, side = check_integer("size", size, 1, 10**9), check_integer("side", side, 1, 10**4)
    require_room(size, neighbors=30)
    generator = as_generator(rng)
    points = generator.random((size, 2))
    value = 2 + random_field(covariance, points, rng=generator)
    region, observed = (side * points).astype(int) @ [side, 1], np.full(size, np.nan)
    regions = split(np.unique(region, return_inverse=True)[1])
    for r in generator.choice(len(regions), max(len(regions) // 4, 1), replace=False):
        count = max(round(generator.uniform(0.2, 0.9) * len(regions[r])), 1)
        rows = generator.choice(regions[r], count, replace=False)
        observed[rows] = value[rows]
    columns = {"x": points[:, 0], "y": points[:, 1], "region": region}
    return pd.DataFrame(columns | {"value": value, "observed": observed})
