"""Measure how often 95% intervals for the distribution function F(t) cover its true value.

The thresholds t are at about the population's 10th, 50th and 90th percentiles.
"""

import warnings
from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd

import fpcore as fp

from ..workloads import COORDS, read_shared
from .timing import Row, Rows

PROBABILITIES = [0.1, 0.5, 0.9]
HEADER = ("Population", "Estimator", "Trials", "10%", "50%", "90%")


def generate(
    rng: np.random.Generator,
    size: int = 1000,
    covariance: fp.Exponential | None = None,
    power: float = 0,
    skewed: bool = False,
    stratified: bool = False,
) -> pd.DataFrame:
    """Return a population on the unit square whose response z is linear in a covariate u.

    The errors are independent and normal, or exponential if `skewed`, or a Gaussian field if there
    is a `covariance`. Their variance is proportional to mean ** power. If `stratified`, three
    strata each have their own slope and scale of errors.
    """
    table = pd.DataFrame(rng.random((size, 3)), columns=[*COORDS, "u"])
    strata = 3 if stratified else 1
    stratum = np.arange(size) % strata
    table["stratum"] = stratum
    errors = rng.exponential(size=size) - 1 if skewed else rng.standard_normal(size)
    if covariance is not None:
        errors = fp.simulate.random_field(covariance, table[list(COORDS)], rng=rng)
    mean = 4 + (8 - 2 * stratum) * table.u
    sd = (1 + stratum / 2) * mean ** (power / 2)
    return table.assign(z=mean + sd * errors)


def coverage(
    make_population: Callable[[np.random.Generator], pd.DataFrame],
    model: fp.Regression | fp.Kriging | fp.ResidualKriging,
    trials: int,
    n: int = 100,
    method: str = "chambers-dunstan",
) -> Row:
    """Return the cells of a row: the number of trials, and the coverage at each threshold.

    Each trial makes a population, and fits the model to a simple random sample of n of its units.
    """
    rng = np.random.default_rng(0)
    # The thresholds are fixed beforehand, as percentiles of twenty populations together.
    pooled = np.concatenate([make_population(rng).z for _ in range(20)])
    thresholds = np.quantile(pooled, PROBABILITIES)
    times_covered = np.zeros(len(thresholds))
    for _ in range(trials):
        table = make_population(rng)
        truth = np.mean(table.z.to_numpy()[:, None] <= thresholds, axis=0)
        observed = table.z.iloc[rng.choice(len(table), n, replace=False)]
        # Every trial counts, even one whose fit draws a warning, such as of a negative mean.
        with warnings.catch_warnings(action="ignore", category=fp.FpcoreWarning), fp.threads(1):
            population = model.fit(table.assign(z=observed)).population()
            result = population.cdf(thresholds, method=method, draws=200, rng=rng)
        # An interval can end at the true share, and rounding must not count that as a miss.
        times_covered += (result.lower - 1e-9 <= truth) & (truth <= result.upper + 1e-9)
    return f"{trials:,}", *[f"{share:.1%}" for share in times_covered / trials]


def under_regression(trials: int = 2000) -> Rows:
    """Measure coverage in populations with independent errors, each under its true regression."""
    yield HEADER
    # Each case has the options of the population, and then those of the model.
    cases = {
        "Constant variance": ({}, {}),
        "Variance as the mean": ({"power": 1}, {"variance_power": 1}),
        "The same, power estimated": ({"power": 1}, {"variance_power": None}),
        "The same, N = 50,000": ({"power": 1, "size": 50_000}, {"variance_power": 1}),
        "Three strata": ({"stratified": True}, {"strata": "stratum"}),
        "Exponential errors": ({"skewed": True}, {"errors": "empirical"}),
    }
    for name, (population_options, model_options) in cases.items():
        make_population = partial(generate, **population_options)
        model = fp.Regression("z ~ u", **model_options)
        yield name, "`Regression`", *coverage(make_population, model, trials)

    model = fp.Regression("z ~ u")
    yield "Constant variance", "difference", *coverage(generate, model, trials, method="difference")


def under_kriging(trials: int = 1000) -> Rows:
    """Measure coverage in populations whose errors are a Gaussian field, under kriging."""
    yield HEADER
    cases = {
        "Strong field": (fp.Exponential(partial_sill=3.6, range=0.3, nugget=0.4), 1000),
        "Weak field": (fp.Exponential(partial_sill=1, range=0.05, nugget=3), 1000),
        "Field, N = 20,000": (fp.Exponential(partial_sill=3, range=0.1, nugget=1), 20_000),
    }
    for name, (covariance, size) in cases.items():
        make_population = partial(generate, covariance=covariance, size=size)
        yield name, "`Kriging`", *coverage(make_population, fp.Kriging("z ~ u", COORDS), trials)

    covariance = fp.Exponential(partial_sill=0.7, range=0.15, nugget=0.3)
    make_population = partial(generate, covariance=covariance, stratified=True)
    model = fp.ResidualKriging("z ~ u", COORDS, strata="stratum")
    yield "Field, three strata", "`ResidualKriging`", *coverage(make_population, model, trials)


def _same_population(table: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
    """Return the table as it is, because a real population is the same in every trial."""
    return table


def on_real_populations(trials: int = 400) -> Rows:
    """Measure the coverage of both estimators after kriging real, non-normal populations."""
    yield HEADER
    lakes = read_shared("nla2012_lakes.csv")
    canopy = read_shared("bcef_canopy.csv.gz")
    cases = {
        "Lakes, zmmi": (lakes.assign(z=lakes.zmmi), "z ~ 1", 100),
        "Lakes, mercury": (lakes.assign(z=lakes.mercury), "z ~ 1", 100),
        "Lakes, log mercury": (lakes.assign(z=np.log(lakes.mercury)), "z ~ 1", 100),
        "Canopy": (canopy.assign(z=canopy.height), "z ~ cover", 200),
    }
    for name, (table, formula, n) in cases.items():
        make_population = partial(_same_population, table.dropna(subset="z"))
        model = fp.Kriging(formula, COORDS)
        for method in ("chambers-dunstan", "difference"):
            yield name, method, *coverage(make_population, model, trials, n=n, method=method)
