"""The seeded data sets and the models that the benchmarks share."""

import os
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import fpcore as fp

COORDS = ("x", "y")
COVARIANCE = fp.Exponential(partial_sill=1.0, range=0.1, nugget=0.25)
THRESHOLDS = np.linspace(-8, 8, 200)


def points(size: int, seed: int = 0) -> np.ndarray:
    """Return uniform points on the unit square, of shape (size, 2)."""
    return np.random.default_rng(seed).random((size, 2))


def population(units: int, observed: int) -> pd.DataFrame:
    """Return units on the unit square, with the response z known in the first `observed` rows.

    The response is linear in the covariate `cover`, plus a Gaussian field with `COVARIANCE`. Two
    columns each give 1,000 domains: `compact` is a 40 × 25 grid, and `scattered` is random.
    """
    rng = np.random.default_rng(1)
    locations = points(units)
    cover = rng.random(units)
    field = fp.simulate.random_field(COVARIANCE, locations[:observed], rng=rng)
    response = np.full(units, np.nan)
    response[:observed] = 10 + 2 * cover[:observed] + field
    x, y = locations.T
    compact = (40 * x).astype(int) * 25 + (25 * y).astype(int)
    scattered = rng.integers(1000, size=units)
    return pd.DataFrame(
        {"x": x, "y": y, "cover": cover, "z": response, "compact": compact, "scattered": scattered}
    )


def model(**options: Any) -> fp.Kriging:
    """Return the kriging model under which `population` is generated."""
    return fp.Kriging("z ~ cover", COORDS, **options)


def read_shared(name: str) -> pd.DataFrame:
    """Read a real data set from the `data` folder under FPCORE_SHARED.

    A missing file raises NotImplementedError, which tells asv to skip the benchmark.
    """
    default_folder = Path(__file__).parents[2] / "shared"
    path = Path(os.environ.get("FPCORE_SHARED", default_folder)) / "data" / name
    if not path.exists():
        raise NotImplementedError(f"Set FPCORE_SHARED to a folder that has data/{name}.")
    return pd.read_csv(path)


def modis() -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return the observed and the hidden cells of the MODIS temperatures (Heaton et al. 2019).

    The hidden cells keep their temperature in `true_temp`, against which predictions are scored.
    """
    cells = read_shared("modis_temperature.csv.gz")
    observed = cells[cells.temp.notna()]
    hidden = cells[cells.temp.isna() & cells.true_temp.notna()]
    return observed, hidden


def krige_modis(observed: pd.DataFrame, hidden: pd.DataFrame, **options: Any) -> fp.Estimate:
    """Fit a kriging model to the observed MODIS cells, and predict the hidden ones."""
    kriging = fp.Kriging("temp ~ lon + lat", ("lon", "lat"), crs="planar", **options)
    return kriging.fit(observed).predict(hidden)


def rmse(predicted: fp.Estimate, hidden: pd.DataFrame) -> float:
    """Return the root mean squared error of predictions for the hidden MODIS cells."""
    return float(np.sqrt(np.mean((predicted.estimate - hidden.true_temp) ** 2)))


def taper_radius(size: int, neighbors: int = 50) -> float:
    """Return the radius of a disc that holds `neighbors` of `points(size)` on average."""
    return float(np.sqrt(neighbors / (np.pi * size)))


def frame(units: int) -> pd.DataFrame:
    """Return units on the unit square, with a uniform response z and weights from 10 to 20."""
    x, y, z, weight = np.random.default_rng(0).random((4, units))
    return pd.DataFrame({"x": x, "y": y, "z": z, "weight": 10 + 10 * weight})


def cluster_sample(rows: int) -> pd.DataFrame:
    """Return a sample in 100 strata of 100 clusters, with 1,000 domains that cut across them."""
    rng = np.random.default_rng(1)
    cluster = rng.integers(10_000, size=rows)
    domain = rng.integers(1000, size=rows)
    return frame(rows).assign(stratum=cluster // 100, cluster=cluster, domain=domain)


def distributions(size: int, seed: int = 0, decades: float = 0.6) -> tuple[np.ndarray, np.ndarray]:
    """Return the means and standard deviations of units' predictive distributions.

    Both have shape (size,). The standard deviations span `decades` orders of magnitude, so by
    default the largest is four times the smallest.
    """
    rng = np.random.default_rng(seed)
    mean = 2 * rng.standard_normal(size)
    sd = 10 ** (decades * (rng.random(size) - 0.5))
    return mean, sd
