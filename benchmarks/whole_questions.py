"""Whole questions as a user asks them, each as a job that both suites of benchmarks can time.

Each entry is a function that makes the data, and returns the job. A question about a population
starts from `fit.population()`, so it reuses nothing from another question except the fit.
"""

import warnings
from collections.abc import Callable
from functools import cache, partial
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import fpcore as fp

from .workloads import COORDS, cluster_sample, model, population

Job = Callable[[], object]

# These are near the quartiles of the response, whose mean is 11 and standard deviation 1.26.
THRESHOLDS = [10, 11, 12]
QUARTILES = [0.25, 0.5, 0.75]
LATTICE_SIDE = 2000
ROWS_PER_FILE = 10**6
REPLICATES = 80
STUDY_TRIALS = 200


def strips(units: int, observed: int) -> pd.DataFrame:
    """Return a population whose column `strip` has ten domains of equal width."""
    table = population(units, observed).drop(columns=["compact", "scattered"])
    return table.assign(strip=(10 * table.x).astype(int))


@cache
def fitted(units: int, observed: int) -> fp.KrigingFit:
    """Return the default fit to such a population."""
    return model().fit(strips(units, observed))


def asking(
    question: str, *arguments: Any, units: int = 10**6, observed: int = 1000, **options: Any
) -> Job:
    """Return the job of asking a new population one question."""
    fit = fitted(units, observed)
    return lambda: getattr(fit.population(), question)(*arguments, **options)


def lattice_mean() -> Job:
    """Return the job of kriging the mean of a square of pixels from 1,000 plots."""
    fit = model().fit(population(units=1000, observed=1000))
    x, y = (np.indices((LATTICE_SIDE, LATTICE_SIDE)).reshape(2, -1) + 0.5) / LATTICE_SIDE
    pixels = pd.DataFrame({"x": x, "y": y, "cover": np.random.default_rng(2).random(len(x))})
    return lambda: fit.population(nonsample=pixels).mean()


def write_units(folder: Path, files: int) -> list[Path]:
    """Write Parquet files of a million unobserved units each, in 20 zones, and return the paths."""
    paths = [folder / f"{number:03}.parquet" for number in range(files)]
    for number, path in enumerate(paths):
        x, y, cover = np.random.default_rng(number + 1).random((3, ROWS_PER_FILE), dtype=np.float32)
        units = pd.DataFrame({"x": x, "y": y, "cover": cover, "zone": (20 * x).astype(np.int8)})
        units.to_parquet(path, use_dictionary=["zone"])
    return paths


def mean_of(nonsample: list[Path] | pd.DataFrame) -> Job:
    """Return the job of kriging the mean of some files or of a table, from 1,000 plots."""
    fit = model().fit(population(units=1000, observed=1000))
    return lambda: fit.population(nonsample=nonsample).mean()


LARGE: dict[str, Callable[[], Job]] = {
    "Mean": partial(asking, "mean"),
    "Adjusted mean": partial(asking, "mean", interval="adjusted"),
    "`units()`": partial(asking, "units"),
    "3 shares in 10 domains": partial(asking, "cdf", THRESHOLDS, by="strip"),
    "Quartiles": partial(asking, "quantile", QUARTILES),
    "3 shares, n = 100,000": partial(asking, "cdf", THRESHOLDS, observed=10**5),
    "Means of 10 domains, n = 100,000": partial(asking, "mean", by="strip", observed=10**5),
    "Mean, N = 10,000,000": partial(asking, "mean", units=10**7),
    "Mean of a 2,000 × 2,000 lattice": lattice_mean,
}


def small_fit() -> Job:
    """Return the job of fitting 100 of 1,000 units."""
    return partial(model().fit, strips(1000, 100))


def _study_arguments() -> dict[str, Any]:
    units = fp.simulate.dumelle_population(size=1000, rng=1)
    return {
        "population": units,
        "variable": "value",
        "trials": STUDY_TRIALS,
        "rng": 1,
        "workers": 1,
    }


def study() -> Job:
    """Return the job of a study with two samplers, the design and kriging, on one worker."""
    samplers = {
        "SRS": partial(fp.sampling.simple_random, n=100),
        "GRTS": partial(fp.sampling.grts, n=100, coords=COORDS),
    }
    estimators = {"DB": "design", "MB": fp.Kriging("value ~ 1", COORDS)}
    run = partial(fp.simulate.study, samplers=samplers, estimators=estimators, **_study_arguments())

    def quietly() -> None:
        # A few samples in every study contradict the model by chance.
        with warnings.catch_warnings(action="ignore", category=fp.FpcoreWarning):
            run()

    return quietly


def comparison() -> Job:
    """Return the job of the same study by `compare`."""
    return partial(fp.simulate.compare, coords=COORDS, n=100, **_study_arguments())


SMALL: dict[str, Callable[[], Job]] = {
    "Fit": small_fit,
    "3 shares": partial(asking, "cdf", THRESHOLDS, units=1000, observed=100),
    "3 quantiles": partial(asking, "quantile", QUARTILES, units=1000, observed=100),
    "`study`": study,
    "`compare`": comparison,
}


def survey(domains: int) -> pd.DataFrame:
    """Return a cluster sample of a million rows, in so many domains."""
    table = cluster_sample(10**6)
    table["domain"] %= domains
    return table


def further_means(domains: int, is_calibrated: bool = False) -> Job:
    """Return the job of estimating another variable's means, from a design that is in use."""
    table = survey(domains)
    design = fp.Design(table, weights="weight", strata="stratum", clusters="cluster")
    if is_calibrated:
        size = table.weight.sum()
        totals = {"Intercept": size, "x": size / 2, "y": size / 2}
        design = design.calibrate("~ x + y", totals=totals)
    by = None if domains == 1 else "domain"
    design.mean("weight", by=by)
    variables = (("z", "x", "y")[number % 3] for number in count())
    if is_calibrated:
        return partial(design.mean, "z", by=by)
    return lambda: design.mean(next(variables), by=by)


@cache
def replicate_weights() -> np.ndarray:
    """Return Fay's factors times the weights of a million rows, of shape (replicates, rows)."""
    table = survey(1)
    signs = np.random.default_rng(2).choice([-0.5, 0.5], (REPLICATES, table.cluster.max() + 1))
    return np.ascontiguousarray((1 + signs[:, table.cluster]) * table.weight.to_numpy())


def replicated_mean() -> Job:
    """Return the job of estimating a mean from a design that has those replicates."""
    columns = {f"r{number}": weights for number, weights in enumerate(replicate_weights())}
    table = pd.concat([survey(1), pd.DataFrame(columns)], axis=1)
    design = fp.Design(
        table, weights="weight", replicates=list(columns), replicate_scale=4 / REPLICATES
    )
    return partial(design.mean, "z")


SURVEYS: dict[str, Callable[[], Job]] = {
    "A further mean": partial(further_means, 1),
    "Further means of 10 domains": partial(further_means, 10),
    "Further means of 1,000 domains": partial(further_means, 1000),
    "Calibrated means of 1,000 domains": partial(further_means, 1000, is_calibrated=True),
    "A mean with 80 replicates": replicated_mean,
}
