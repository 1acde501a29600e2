"""How often 95% intervals for F(t) cover it, at about the 10th, 50th and 90th percentiles."""

import warnings
from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd

import fpcore as fp

from ..workloads import shared
from .timing import Rows

XY, SHARES = ("x", "y"), [0.1, 0.5, 0.9]
HEADER = "Population", "Estimator", "Trials", "10%", "50%", "90%"
Generator = Callable[[np.random.Generator], pd.DataFrame]


def generated(
    rng: np.random.Generator,
    size: int = 1000,
    covariance: fp.Exponential | None = None,
    power: float = 0,
    skewed: bool = False,
    stratified: bool = False,
) -> pd.DataFrame:
    table = pd.DataFrame(rng.random((size, 3)), columns=[*XY, "u"])
    table["stratum"] = stratum = np.arange(size) % 3 * stratified
    errors = rng.exponential(size=size) - 1 if skewed else rng.standard_normal(size)
    if covariance is not None:
        errors = fp.simulate.random_field(covariance, table[list(XY)], rng=rng)
    mean = 4 + (8 - 2 * stratum) * table.u
    return table.assign(z=mean + (1 + stratum / 2) * mean ** (power / 2) * errors)


def cover(
    make: Generator, model: object, n: int, trials: int, method: str = "chambers-dunstan"
) -> tuple[str, ...]:
    rng = np.random.default_rng(0)
    at = np.quantile(np.concatenate([make(rng).z for _ in range(20)]), SHARES)
    hits = np.zeros(len(at))
    for _ in range(trials):
        table = make(rng)
        truth = np.mean(table.z.to_numpy()[:, None] <= at, axis=0)
        sampled = table.z.iloc[rng.choice(len(table), n, replace=False)]
        with warnings.catch_warnings(), fp.threads(1):
            warnings.simplefilter("ignore", fp.FpcoreWarning)  # of the floor on the mean
            population = model.fit(table.assign(z=sampled)).population()
            result = population.cdf(at, method=method, draws=200, rng=rng)
        hits += (result.lower - 1e-9 <= truth) & (truth <= result.upper + 1e-9)
    return f"{trials:,}", *(f"{share:.1%}" for share in hits / trials)


def under_regression(trials: int = 2000) -> Rows:
    yield HEADER
    cases = {
        "Constant variance": ({}, {}),
        "Variance as the mean": ({"power": 1}, {"variance_power": 1}),
        "The same, power estimated": ({"power": 1}, {"variance_power": None}),
        "The same, N = 50,000": ({"power": 1, "size": 50_000}, {"variance_power": 1}),
        "Three strata": ({"stratified": True}, {"strata": "stratum"}),
        "Exponential errors": ({"skewed": True}, {"errors": "empirical"}),
    }
    for name, (truth, options) in cases.items():
        model = fp.Regression("z ~ u", **options)
        yield name, "`Regression`", *cover(partial(generated, **truth), model, 100, trials)
    model = fp.Regression("z ~ u")
    yield "Constant variance", "difference", *cover(generated, model, 100, trials, "difference")


def under_kriging(trials: int = 1000) -> Rows:
    yield HEADER
    cases = {
        "Strong field": {"covariance": fp.Exponential(3.6, 0.3, 0.4)},
        "Weak field": {"covariance": fp.Exponential(1, 0.05, 3)},
        "Field, N = 20,000": {"covariance": fp.Exponential(3, 0.1, 1), "size": 20_000},
    }
    for name, truth in cases.items():
        model = fp.Kriging("z ~ u", XY)
        yield name, "`Kriging`", *cover(partial(generated, **truth), model, 100, trials)
    make = partial(generated, covariance=fp.Exponential(0.7, 0.15, 0.3), stratified=True)
    model = fp.ResidualKriging("z ~ u", XY, strata="stratum")
    yield "Field, three strata", "`ResidualKriging`", *cover(make, model, 100, trials)


def on_real_populations(trials: int = 400) -> Rows:
    yield HEADER
    lakes, canopy = shared("nla2012_lakes.csv"), shared("bcef_canopy.csv.gz")
    cases = {
        "Lakes, zmmi": (lakes.assign(z=lakes.zmmi), "z ~ 1", 100),
        "Lakes, mercury": (lakes.assign(z=lakes.mercury), "z ~ 1", 100),
        "Lakes, log mercury": (lakes.assign(z=np.log(lakes.mercury)), "z ~ 1", 100),
        "Canopy": (canopy.assign(z=canopy.height), "z ~ cover", 200),
    }
    for name, (table, formula, n) in cases.items():
        table, model = table.dropna(subset="z"), fp.Kriging(formula, XY)
        for method in ("chambers-dunstan", "difference"):
            yield name, method, *cover(lambda _, table=table: table, model, n, trials, method)
