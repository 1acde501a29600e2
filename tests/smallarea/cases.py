"""The small sample and population that the unit-level models are tested on."""

import numpy as np
import pandas as pd
import pytest
from scipy import special

BINARY = {"family": "bernoulli"}
PAIRS = [(a, a + 1) for a in range(6)] + [(0, 3)]
SHORT = {"draws": 50, "warmup": 20, "rng": 1}
unmixed = pytest.mark.filterwarnings("ignore:The chains have not mixed")


def small():
    rng = np.random.default_rng(7)
    area, x, w = rng.integers(8, size=500), rng.integers(2, size=500), rng.integers(2, 14, 500)
    logits = -0.5 + 0.6 * x + np.sin(w / 3) + np.linspace(-0.8, 0.8, 8)[area]
    y = 1 * (rng.random(500) < special.expit(logits))
    return pd.DataFrame({"area": area, "x": x, "w": w, "y": y, "z": logits + rng.normal(size=500)})


def cells(areas=8):
    return pd.DataFrame({"area": np.repeat(range(areas), 2), "x": [0, 1] * areas, "count": 200})


def means(fit, rest=None, by="area"):
    return fit.population(nonsample=cells() if rest is None else rest, counts="count").mean(by=by)
