"""The populations of lakes that Weaver (1996, section 2.8) simulated."""

import numpy as np
import pandas as pd

from fpcore._docstrings import shared_parameters
from fpcore._types import Seed
from fpcore.errors import check_choice, check_integer
from fpcore.kernels.inputs import as_generator
from fpcore.simulate.sizes import require_room

# Each stratum's intercept, and its coefficients of elevation and pH.
_SURVEY = [(-4900, -0.49, 1270), (-7535, 0.564, 1783), (17730, -1.57, -3833)]
_SAME_PH = [(400, -0.49, 50), (200, 0.564, 50), (2000, -1.57, 50)]

# Each population's equations, and the factor and the power in its error variance, which is
# factor × mean^power. The errors of S5 are uniform instead.
_POPULATIONS = {
    "N1": (_SURVEY[:1], 1, 0),
    "N2": (_SURVEY[:1], 25, 1),
    "N3": (_SURVEY[:1], 100, 1),
    "S1": (_SURVEY, 1, 0),
    "S2": (_SURVEY, 1, 1),
    "S3": (_SAME_PH, 1, 1),
    "S4": (_SURVEY, 4, 1),
    "S5": (_SURVEY, 0, 0),
}


@shared_parameters
def weaver_population(name: str, size: int = 600, *, rng: Seed = None) -> pd.DataFrame:
    """Simulate lakes and their acid neutralising capacity, as Weaver (1996) did.

    The thesis does not give its covariates. Here the lakes lie at random on a square of 200 km,
    at 200 to 700 m, and pH is a plane from 4.2 to 4.32. That keeps every mean positive.

    Parameters
    ----------
    name : str
        The population: ``"N1"`` to ``"N3"`` have one stratum, and ``"S1"`` to ``"S5"`` have three.
    size : int, default 600
        The number of lakes.
    {rng}

    Returns
    -------
    pandas.DataFrame
        The columns `x`, `y`, `elevation`, `ph`, `stratum` and `anc`.
    """
    check_choice("name", name, _POPULATIONS)
    size = check_integer("size", size, 3, 10**9)
    generator = as_generator(rng)
    require_room(size)
    equations, factor, power = _POPULATIONS[name]
    x, y = generator.uniform(0, 200, (2, size))
    elevation = generator.uniform(200, 700, size)
    ph = 4.2 + 0.12 * (x + 3 * y) / 800
    stratum = np.arange(size) % len(equations)
    intercept, elevation_slope, ph_slope = np.array(equations)[stratum].T
    mean = intercept + elevation_slope * elevation + ph_slope * ph
    if name == "S5":
        errors = generator.uniform(0.5, 1.2, size)
    else:
        errors = np.sqrt(factor * mean**power) * generator.standard_normal(size)
    columns = {"x": x, "y": y, "elevation": elevation, "ph": ph, "stratum": stratum + 1}
    return pd.DataFrame(columns | {"anc": mean + errors})
