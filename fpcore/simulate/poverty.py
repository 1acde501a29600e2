"""A population like the one on which Parker, Janicki and Holan compared their models."""

import numpy as np
import pandas as pd
from scipy import special

from fpcore._types import Seed
from fpcore.covariance import Exponential
from fpcore.errors import check_integer
from fpcore.kernels.inputs import as_generator
from fpcore.simulate.field import random_field
from fpcore.simulate.sizes import require_room

# Each level's share, and its effects on the logit of poverty and on the log size.
_LEVELS = {
    "age": {"child": (0.24, 0.3, 0.1), "adult": (0.6, 0.0, 0.0), "senior": (0.16, -0.3, -0.2)},
    "race": {"white": (0.88, 0.0, 0.0), "black": (0.04, 1.3, 0.4), "other": (0.08, 0.9, 0.2)},
    "sex": {"female": (0.5, 0.1, 0.0), "male": (0.5, -0.1, 0.0)},
}


def poverty_population(size: int = 120_000, areas: int = 87, *, rng: Seed = None) -> pd.DataFrame:
    """People with an area, its centre x and y, an age, race and sex, and a 0 or 1 for `poor`.

    Sampling in proportion to the column `size` is informative: it is larger in large areas, and
    for the poor. The paper's own population is confidential, so the parameters are invented.
    """
    areas = check_integer("areas", areas, 1, 10**6)
    size, generator = check_integer("size", size, areas, 10**9), as_generator(rng)
    require_room(size)
    centres, shares = generator.random((areas, 2)), generator.lognormal(0, 0.9, areas)
    counts = 1 + generator.multinomial(size - areas, shares / shares.sum())
    area = np.repeat(np.arange(areas), counts)
    table = pd.DataFrame({"area": area, "x": centres[area, 0], "y": centres[area, 1]})
    logits = -2.4 + random_field(Exponential(0.05, 0.3, 0.04), centres, rng=generator)[area]
    logs = 2.5 + 0.25 * np.log(counts / counts.mean())[area] + generator.normal(0, 0.7, size)
    for name, levels in _LEVELS.items():
        chances, on_poverty, on_size = np.transpose(list(levels.values()))
        codes = generator.choice(len(levels), size, p=chances)
        table[name] = np.array(list(levels))[codes]
        logits, logs = logits + on_poverty[codes], logs + on_size[codes]
    poor = (generator.random(size) < special.expit(logits)).astype(int)
    return table.assign(poor=poor, size=np.ceil(np.exp(logs + 0.3 * poor)))
