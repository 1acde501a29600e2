"""The data that benchmarks run on."""

import os
from pathlib import Path

import numpy as np
import pandas as pd

import fpcore as fp

COVARIANCE = fp.Exponential(partial_sill=1.0, range=0.1, nugget=0.25)


def points(size: int, seed: int = 0) -> np.ndarray:
    return np.random.default_rng(seed).random((size, 2))


def population(units: int, observed: int) -> pd.DataFrame:
    """Units on the unit square, with 1,000 compact and 1,000 scattered domains."""
    rng, where = np.random.default_rng(1), points(units)
    cover, response = rng.random(units), np.full(units, np.nan)
    field = fp.simulate.random_field(COVARIANCE, where[:observed], rng=rng)
    response[:observed] = 10 + 2 * cover[:observed] + field
    x, y = where.T
    compact = (40 * x).astype(int) * 25 + (25 * y).astype(int)
    columns = {"compact": compact, "scattered": rng.integers(1000, size=units)}
    return pd.DataFrame({"x": x, "y": y, "cover": cover, "z": response} | columns)


def model(**options: object) -> fp.Kriging:
    return fp.Kriging("z ~ cover", ("x", "y"), **options)


def shared(name: str) -> pd.DataFrame:
    """Raises NotImplementedError without the data, which asv takes as a skip."""
    path = Path(os.environ.get("FPCORE_SHARED", Path(__file__).parents[2] / "shared")) / "data"
    if not (path / name).exists():
        raise NotImplementedError(f"Set FPCORE_SHARED to a folder that has data/{name}.")
    return pd.read_csv(path / name)


def modis() -> tuple[pd.DataFrame, pd.DataFrame]:
    """The observed cells, and those that are hidden but known."""
    cells = shared("modis_temperature.csv.gz")
    return cells[cells.temp.notna()], cells[cells.temp.isna() & cells.true_temp.notna()]


def modis_job(observed: pd.DataFrame, hidden: pd.DataFrame, **options: object) -> fp.Estimate:
    kriging = fp.Kriging("temp ~ lon + lat", ("lon", "lat"), crs="planar", **options)
    return kriging.fit(observed).predict(hidden)


def rmse(predicted: fp.Estimate, hidden: pd.DataFrame) -> float:
    return float(np.sqrt(np.mean((predicted.estimate - hidden.true_temp) ** 2)))


def taper_radius(size: int, neighbors: int = 50) -> float:
    return float(np.sqrt(neighbors / (np.pi * size)))


def frame(units: int) -> pd.DataFrame:
    x, y, z, weight = np.random.default_rng(0).random((4, units))
    return pd.DataFrame({"x": x, "y": y, "z": z, "weight": 10 + 10 * weight})


def cluster_sample(rows: int) -> pd.DataFrame:
    """100 strata of 100 clusters, and 1,000 domains that cut across them."""
    rng = np.random.default_rng(1)
    cluster, domain = rng.integers(10_000, size=rows), rng.integers(1000, size=rows)
    return frame(rows).assign(stratum=cluster // 100, cluster=cluster, domain=domain)


THRESHOLDS = np.linspace(-8, 8, 200)


def distributions(size: int, seed: int = 0, decades: float = 0.6) -> tuple[np.ndarray, np.ndarray]:
    """Means, and standard deviations that span so many orders of magnitude."""
    rng = np.random.default_rng(seed)
    return 2 * rng.standard_normal(size), 10 ** (decades * (rng.random(size) - 0.5))
