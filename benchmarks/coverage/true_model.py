"""The defaults where the model is true: python -m benchmarks.coverage.true_model.

Each trial draws a new Gaussian population. Its sample is either a simple random one, or the units
around a few places, which no design describes.
"""

import warnings
from argparse import ArgumentParser
from concurrent.futures import ProcessPoolExecutor
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

import fpcore as fp
from benchmarks.coverage.scores import SHARES

UNITS = 1000
SAMPLE_SIZE = 100
PLACES = 5
FIELDS = {
    "short range": fp.Exponential(partial_sill=0.7, range=0.1, nugget=0.3),
    "long range": fp.Exponential(partial_sill=0.9, range=0.4, nugget=0.1),
}
SAMPLES = ("simple random", "convenient clusters")


def convenient_rows(points: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Return the units that are nearest to any of a few random places."""
    places = rng.random((PLACES, 1, 2))
    distances = np.linalg.norm(points - places, axis=2).min(axis=0)
    return np.argsort(distances)[:SAMPLE_SIZE]


def trial(field: str, sample: str, number: int) -> dict[str, Any]:
    """Return whether each default share covers the truth, and what else the trial showed."""
    rng = np.random.default_rng([list(FIELDS).index(field), SAMPLES.index(sample), number])
    table = pd.DataFrame(rng.random((UNITS, 2)), columns=["x", "y"])
    values = pd.Series(fp.simulate.random_field(FIELDS[field], table, rng=rng))
    rows = np.arange(SAMPLE_SIZE)
    if sample == "convenient clusters":
        rows = convenient_rows(table.to_numpy(), rng)
    at = stats.norm.ppf(SHARES)
    truth = (values.to_numpy()[:, np.newaxis] <= at).mean(axis=0)
    table = table.assign(value=values[rows], side=table.x > 0.5)

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("ignore")
        population = fp.Kriging("value ~ 1", ("x", "y")).fit(table).population()
        shares = population.cdf(at, rng=rng)
        warnings.simplefilter("always")
        population.mean(by="side")
    covers = (shares.lower <= truth) & (truth <= shares.upper)
    return {
        "field": field,
        "sample": sample,
        **{f"covers at {share:g}": hit for share, hit in zip(SHARES, covers, strict=True)},
        "Chambers-Dunstan": shares.method.startswith("Chambers"),
        "means warn": bool(caught),
    }


def main() -> None:
    parser = ArgumentParser(description="Score the default shares under a true model.")
    parser.add_argument("--trials", type=int, default=1000, help="The populations for each row.")
    parser.add_argument("--workers", type=int, help="The processes, by default one for each core.")
    options = parser.parse_args()
    tasks = product(FIELDS, SAMPLES, range(options.trials))
    with ProcessPoolExecutor(options.workers) as pool:
        trials = pd.DataFrame(pool.map(trial, *zip(*tasks, strict=True), chunksize=20))
    print((100 * trials.groupby(["field", "sample"], sort=False).mean()).round(1).to_string())


if __name__ == "__main__":
    main()
