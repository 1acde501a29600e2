"""Compare a small-area sampler with nutpie's NUTS, and time the models on large samples."""

import time
import warnings
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.spatial import Delaunay

import fpcore as fp

from ..workloads import read_shared
from .bayes import RATES_HEADER, beside_nutpie
from .timing import Rows, best_times, memory_row, print_row

# These describe the income survey of the R package sae.
COVARIATES = ["age2", "age3", "age4", "age5", "nat1", "educ1", "educ3", "labor1", "labor2"]
TERMS = " + ".join(COVARIATES)
POVERTY_LINE = 6477


def in_pymc(people: pd.DataFrame) -> Any:
    """Return the survey-weighted pseudo-likelihood model of poverty in PyMC.

    People with the same province and covariates are gathered into cells, and the area effects are
    in their centred form. For areas this large, that suits NUTS best.
    """
    import pymc as pm

    weights = people.weight / people.weight.mean()
    weighted = people.assign(total=weights, poor_total=weights * people.poor)
    cells = weighted.groupby(["prov", *COVARIATES])[["total", "poor_total"]].sum().reset_index()
    area, area_names = pd.factorize(cells.prov)
    model_matrix = np.column_stack([np.ones(len(cells)), cells[COVARIATES]])
    with pm.Model() as model:
        beta = pm.Normal("beta", 0, 10**0.5, shape=model_matrix.shape[1])
        effects = pm.Normal("effects", 0, pm.HalfCauchy("sd", 5), shape=len(area_names))
        logits = model_matrix @ beta + effects[area]
        log_normalizer = cells.total.to_numpy() @ pm.math.log1pexp(logits)
        pm.Potential("y", cells.poor_total.to_numpy() @ logits - log_normalizer)
    return model


def compare() -> Rows:
    """Compare Model 1's effective draws per second with nutpie's, on the income survey."""
    yield RATES_HEADER
    people = read_shared("income_sample.csv.gz")
    people["poor"] = (people.income < 0.6 * people.income.median()).astype(int)
    model = fp.smallarea.PseudoLikelihood(f"poor ~ {TERMS}", "prov", "weight", family="bernoulli")
    # A first fit compiles the sampler, so that compilation is not timed.
    model.fit(people, rng=0)
    for draws in (1000, 5000):
        name = f"Model 1, 2 × {draws:,} draws"
        yield beside_nutpie(name, partial(model.fit, people), in_pymc(people), draws)


def at_scale() -> Rows:
    """Time empirical-best poverty rates, and the three Bayesian models at two sizes."""
    yield "Work", "Time", "Least effective draws", "", ""
    people = read_shared("income_sample.csv.gz")
    cells = read_shared("income_nonsample_cells.csv")
    for draws in (0, 500):
        [seconds] = best_times(partial(_poverty_rates, people, cells, draws))
        yield f"Empirical-best poverty, {draws} replicates", f"{seconds:.2f} s", "", "", ""

    _print_times(size=120_000, areas=87, n=10_000, school_levels=1)
    large = partial(_print_times, size=5_000_000, areas=3000, n=1_000_000, school_levels=8)
    yield memory_row("Peak memory, 3,000 areas", large)


def _poverty_rates(people: pd.DataFrame, cells: pd.DataFrame, draws: int) -> fp.Estimate:
    """Fit the nested-error model, and estimate poverty with `draws` bootstrap replicates."""
    model = fp.smallarea.NestedError(f"income ~ {TERMS}", "prov", transform="log", shift=3500)
    fit = model.fit(people)
    # The nonsample covers five provinces, and only their rates are wanted.
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The nonsample has no row", fp.FpcoreWarning)
        population = fit.population(nonsample=cells, counts="count")
        return population.cdf(POVERTY_LINE, by="prov", draws=draws)


def _print_times(size: int, areas: int, n: int, school_levels: int) -> None:
    """Print a row for each model, with the time of a default fit and of the areas' means.

    The sample is n of `size` people. With more than one of `school_levels`, the models get a
    further covariate, which has no effect but multiplies the number of cells.
    """
    rng = np.random.default_rng(1)
    people = fp.simulate.poverty_population(size, areas, rng=1)
    people["school"] = rng.integers(school_levels, size=size)
    covariates = ["age", "race", "sex"]
    if school_levels > 1:
        covariates.append("school")

    # Two areas are neighbours if an edge of the Delaunay triangulation joins them.
    triangles = Delaunay(people.groupby("area")[["x", "y"]].first()).simplices
    adjacency = triangles[:, [[0, 1], [1, 2], [2, 0]]].reshape(-1, 2)
    cell_counts = people.groupby(["area", *covariates]).size().reset_index(name="count")
    area_counts = cell_counts.groupby("area")["count"].sum().reset_index()
    drawn = fp.sampling.pps(people, n, "size", rng=rng)
    sample = drawn.table.assign(w=drawn.weights)
    # A user would not hold the whole population, so it should not count towards the models' memory.
    del people, drawn

    formula = "poor ~ " + " + ".join(f"C({name})" for name in covariates)
    models = {
        "Model 1": fp.smallarea.PseudoLikelihood(formula, "area", "w", family="bernoulli"),
        "Model 2": fp.smallarea.WeightRegression(
            "poor ~ 1", "area", "w", family="bernoulli", adjacency=adjacency
        ),
        "Model 3": fp.smallarea.JointModel(formula, "area", "w", family="bernoulli"),
    }
    for name, model in models.items():
        # Model 2 has no covariates, so it needs only the size of each area.
        counts = area_counts if name == "Model 2" else cell_counts
        start = time.perf_counter()
        fit = model.fit(sample, rng=1)
        fit.population(means=counts, counts="count").mean(by="area")
        seconds = time.perf_counter() - start
        work = f"{name}, n = {n:,}, {len(counts):,} cells"
        print_row([work, f"{seconds:.1f} s", f"{fit.parameters.ess.min():.0f}", "", ""])
