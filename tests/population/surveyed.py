"""A population with a two-stage sample, and the designs that the same sample might have had."""

import numpy as np
import pandas as pd

import fpcore as fp

from common import XY


def _units():
    """Return 40 clusters of 10 units, in two strata. Every unit's response z is known."""
    rng = np.random.default_rng(5)
    cluster = np.arange(400) // 10
    points = rng.random((40, 2))[cluster] + rng.normal(0, 0.03, (400, 2))
    units = pd.DataFrame(points, columns=list(XY))
    units["site"] = [f"s{k}" for k in range(400)]
    units["cluster"] = cluster
    units["stratum"] = np.where(cluster < 24, "north", "south")
    units["kind"] = rng.choice(["bog", "fen", "marsh"], 400)
    units["cover"] = rng.normal(size=400)
    units["area"] = rng.uniform(0.5, 2, 400)
    field = np.sin(5 * units.x) + rng.normal(0, 0.5, 40)[cluster]
    units["z"] = 10 + units.cover + field + rng.normal(size=400)
    return units


UNITS = _units()
IS_SAMPLED = (UNITS.cluster.isin([1, 5, 9, 14, 18, 22, 25, 27, 30, 33, 36, 39])) & (
    UNITS.index % 2 == 0
)
TABLE = UNITS.assign(z=UNITS.z.where(IS_SAMPLED))
REST = UNITS[~IS_SAMPLED].drop(columns="z")
SAMPLE = UNITS[IS_SAMPLED].assign(
    clusters=lambda t: np.where(t.stratum == "north", 24, 16),
    units=lambda t: 10 * t.clusters,
    w=lambda t: t.units / 30,
    uneven=lambda t: t.w * t.area / t.area.mean(),
)

# The variances are far too small, so that they never put a floor under the design's.
TIMID = fp.Exponential(partial_sill=0.02, range=0.3, nugget=0.01)


def _supplied_replicates(sample):
    factors = np.random.default_rng(1).exponential(size=(len(sample), 30))
    columns = pd.DataFrame(factors, sample.index).mul(sample.w, axis=0).add_prefix("r")
    return fp.Design(sample.join(columns), weights="w", replicates=list(columns))


def _calibrated(sample, cover):
    design = fp.Design(sample, strata="stratum", sizes="units")
    return design.calibrate("~ cover", totals={"Intercept": 400, "cover": cover})


def _calibrated_below_one(sample):
    """Calibrate to a total that leaves the least weight at 0.3."""
    usual, high = (_calibrated(SAMPLE, total).weights for total in (0, 100))
    falling = high < usual
    return _calibrated(sample, 100 * np.min((usual - 0.3)[falling] / (usual - high)[falling]))


# Each makes a design from the sample's table, to which a test may have added columns.
DESIGNS = {
    "strata": lambda t: fp.Design(t, strata="stratum", sizes="units"),
    "unequal": lambda t: fp.Design(t, probabilities=1 / t.uneven),
    "clusters": lambda t: fp.Design(t, weights="w", clusters="cluster"),
    "two stages": lambda t: fp.Design(
        t, strata="stratum", clusters=["cluster", "site"], sizes=["clusters", 10]
    ),
    "bootstrap": lambda t: fp.Design(
        t, weights="w", strata="stratum", variance="bootstrap", replicates=50, rng=1
    ),
    "supplied replicates": _supplied_replicates,
    "calibrated": lambda t: _calibrated(t, UNITS.cover.sum()),
    "calibrated below 1": _calibrated_below_one,
    "local": lambda t: fp.Design(t, weights="w", coords=XY),
}

# How many units of its own cluster each observed unit stands for, in the designs with clusters.
WITHIN_CLUSTERS = {"clusters": 1, "two stages": 2}


def ask(population, question, **options):
    """Ask one of the QUESTIONS, with few draws and a fixed seed."""
    if question in ("total", "mean"):
        return getattr(population, question)(**options)
    arguments = {"cdf": [[9.5, 11]], "exceedance": [10], "quantile": [[0.3, 0.6]]}.get(question, [])
    return getattr(population, question)(*arguments, **{"draws": 40, "rng": 1} | options)


QUESTIONS = ["total", "mean", "cdf", "exceedance", "quantile", "standard_deviation"]
