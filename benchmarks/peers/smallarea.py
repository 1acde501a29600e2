"""Small-area models, beside nutpie and at scale."""

import time
import warnings
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.spatial import Delaunay

import fpcore as fp

from ..workloads import shared
from .bayes import RATES, beside_nutpie
from .timing import Rows, memory, race

S = fp.smallarea
COVARIATES = ["age2", "age3", "age4", "age5", "nat1", "educ1", "educ3", "labor1", "labor2"]
TERMS = " + ".join(COVARIATES)


def in_pymc(people: pd.DataFrame) -> Any:
    """On cells, and centred, which for areas this large suits NUTS best."""
    import pymc as pm

    w = people.weight / people.weight.mean()
    cells = people.assign(w=w, wy=w * people.poor).groupby(["prov", *COVARIATES])
    cells = cells[["w", "wy"]].sum().reset_index()
    codes, areas = pd.factorize(cells.prov)
    with pm.Model() as model:
        beta = pm.Normal("beta", 0, 10**0.5, shape=10)
        effects = pm.Normal("effects", 0, pm.HalfCauchy("sd", 5), shape=len(areas))
        eta = np.c_[np.ones(len(cells)), cells[COVARIATES]] @ beta + effects[codes]
        pm.Potential("y", cells.wy.to_numpy() @ eta - cells.w.to_numpy() @ pm.math.log1pexp(eta))
    return model


def compare() -> Rows:
    yield RATES
    people = shared("income_sample.csv.gz")
    people["poor"] = 1 * (people.income < 0.6 * people.income.median())
    model = S.PseudoLikelihood(f"poor ~ {TERMS}", "prov", "weight", family="bernoulli")
    model.fit(people, rng=0)  # loads the compiled sweeps
    for draws in (1000, 5000):
        name = f"Model 1, 2 × {draws:,} draws"
        yield beside_nutpie(name, partial(model.fit, people), in_pymc(people), draws)


def at_scale() -> Rows:
    yield "Work", "Time", "Least effective draws", "", ""
    people, cells = shared("income_sample.csv.gz"), shared("income_nonsample_cells.csv")
    model = S.NestedError(f"income ~ {TERMS}", "prov", transform="log", shift=3500)
    warnings.filterwarnings("ignore", "The nonsample has no rows")
    for draws in (0, 500):

        def poverty(draws: int = draws) -> None:
            model.fit(people).population(nonsample=cells, counts="count").cdf(
                6477, by="prov", draws=draws
            )

        yield f"Empirical-best poverty, {draws} replicates", f"{race(poverty)[0]:.2f} s", "", "", ""
    _models(120_000, 87, 10_000, 0)
    yield memory("Peak memory, 3,000 areas", _models, 5_000_000, 3000, 1_000_000, 8)


def _models(size: int, areas: int, n: int, classes: int) -> None:
    people, rng = fp.simulate.poverty_population(size, areas, rng=1), np.random.default_rng(1)
    people["school"] = rng.integers(classes or 1, size=size)
    covariates = ["age", "race", "sex", *["school"] * bool(classes)]
    pairs = Delaunay(people.groupby("area")[["x", "y"]].first()).simplices[:, [0, 1, 1, 2, 2, 0]]
    cells = people.groupby(["area", *covariates]).size().reset_index(name="count")
    sizes = cells.groupby("area")["count"].sum().reset_index()
    drawn = fp.sampling.pps(people, n, "size", rng=rng)
    sample, options = drawn.table.assign(w=drawn.weights), {"family": "bernoulli"}
    del people, drawn
    formula = "poor ~ " + " + ".join(f"C({name})" for name in covariates)
    models = {
        "Model 1": (S.PseudoLikelihood(formula, "area", "w", **options), cells),
        "Model 2": (
            S.WeightRegression("poor ~ 1", "area", "w", adjacency=pairs.reshape(-1, 2), **options),
            sizes,
        ),
        "Model 3": (S.JointModel(formula, "area", "w", **options), cells),
    }
    for name, (model, table) in models.items():
        start = time.perf_counter()
        fit = model.fit(sample, rng=1)
        fit.population(means=table, counts="count").mean(by="area")
        work, seconds = f"{name}, n = {n:,}, {len(table):,} cells", time.perf_counter() - start
        print(f"| {work} | {seconds:.1f} s | {fit.parameters.ess.min():.0f} | | |", flush=True)
