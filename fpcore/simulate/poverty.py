"""A population like the one on which Parker, Janicki and Holan compared their models."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from fpcore._docstrings import shared_parameters
from fpcore._types import Seed
from fpcore.covariance import Exponential
from fpcore.errors import check_integer
from fpcore.kernels.inputs import as_generator
from fpcore.simulate.field import random_field
from fpcore.simulate.sizes import require_room


class _Category(NamedTuple):
    """One level of a demographic factor."""

    share: float  # of the population
    poverty_effect: float  # on the logit of poverty
    size_effect: float  # on the logarithm of the measure of size


_FACTORS = {
    "age": {
        "child": _Category(0.24, 0.3, 0.1),
        "adult": _Category(0.6, 0.0, 0.0),
        "senior": _Category(0.16, -0.3, -0.2),
    },
    "race": {
        "white": _Category(0.88, 0.0, 0.0),
        "black": _Category(0.04, 1.3, 0.4),
        "other": _Category(0.08, 0.9, 0.2),
    },
    "sex": {"female": _Category(0.5, 0.1, 0.0), "male": _Category(0.5, -0.1, 0.0)},
}
_AREA_COVARIANCE = Exponential(partial_sill=0.05, range=0.3, nugget=0.04)


@shared_parameters
def poverty_population(size: int = 120_000, areas: int = 87, *, rng: Seed = None) -> pd.DataFrame:
    """Simulate people in small areas, some of them poor, after Parker, Janicki and Holan (2019).

    Sampling in proportion to the column `size` is informative, for it is larger in large areas and
    for the poor. The paper's own population is confidential, so the parameters are invented.

    Parameters
    ----------
    size : int, default 120000
        The number of people.
    areas : int, default 87
        The number of areas. Each has at least one person.
    {rng}

    Returns
    -------
    pandas.DataFrame
        Each person's `area`, its centre `x` and `y`, their `age`, `race` and `sex`, a 0 or 1 for
        `poor`, and a measure of `size`.
    """
    areas = check_integer("areas", areas, 1, 10**6)
    size = check_integer("size", size, areas, 10**9)
    generator = as_generator(rng)
    require_room(size)

    centres = generator.random((areas, 2))
    relative_sizes = generator.lognormal(0, 0.9, areas)
    counts = 1 + generator.multinomial(size - areas, relative_sizes / relative_sizes.sum())
    area = np.repeat(np.arange(areas), counts)
    table = pd.DataFrame({"area": area, "x": centres[area, 0], "y": centres[area, 1]})

    logits = -2.4 + random_field(_AREA_COVARIANCE, centres, rng=generator)[area]
    log_sizes = 2.5 + 0.25 * np.log(counts / counts.mean())[area] + generator.normal(0, 0.7, size)
    for name, categories in _FACTORS.items():
        shares, poverty_effects, size_effects = np.transpose(list(categories.values()))
        codes = generator.choice(len(categories), size, p=shares)
        table[name] = np.array(list(categories))[codes]
        logits += poverty_effects[codes]
        log_sizes += size_effects[codes]
    poor = (generator.random(size) < special.expit(logits)).astype(int)
    return table.assign(poor=poor, size=np.ceil(np.exp(log_sizes + 0.3 * poor)))
