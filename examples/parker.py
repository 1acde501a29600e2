"""Repeat the simulation study of Parker, Janicki and Holan (2019, section 7).

Two direct estimators and three unit-level models estimate each area's poverty rate from an
informative sample. Run it as `python examples/parker.py [TRIALS [INCOME_FILE]]`. The paper has 50
trials. The population is generated, unless INCOME_FILE names the income survey of the R package
sae. That survey is then the population, and is sampled in proportion to its own weights.
"""

import sys
import time
import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.spatial import Delaunay

import fpcore as fp


class StudyPopulation(NamedTuple):
    """A population to sample from, with what the models need to know about it."""

    people: pd.DataFrame  # It has the columns area, poor and size, and the covariates.
    covariates: list[str]
    adjacency: np.ndarray | None  # Pairs of neighbouring areas, of shape (pairs, 2), if known.


def generated(size: int = 120_000, areas: int = 87) -> StudyPopulation:
    """Return a simulated population, whose areas are neighbours if a Delaunay edge joins them."""
    people = fp.simulate.poverty_population(size, areas, rng=2019)
    centres = people.groupby("area")[["x", "y"]].first()
    triangles = Delaunay(centres).simplices
    edges = triangles[:, [[0, 1], [1, 2], [2, 0]]].reshape(-1, 2)
    return StudyPopulation(people, ["age", "race", "sex"], edges)


def incomes(path: str) -> StudyPopulation:
    """Return sae's income survey, in which the poor have under 60% of the median income."""
    people = pd.read_csv(path).rename(columns={"prov": "area", "weight": "size"})
    poverty_line = 0.6 * people.income.median()
    people["poor"] = (people.income < poverty_line).astype(int)
    covariates = ["age2", "age3", "age4", "age5", "nat1", "educ1", "educ3", "labor1", "labor2"]
    return StudyPopulation(people, covariates, None)


def score(name: str, result: fp.Estimate, truth: pd.Series, seconds: float = 0.0) -> pd.DataFrame:
    """Return each area's error in one trial, and whether its interval covers the true rate."""
    estimates = result.to_pandas()
    true_rates = truth[estimates.index]
    # An interval can end at the true rate, and rounding must not count that as a miss.
    covered = true_rates.between(estimates.lower - 1e-12, estimates.upper + 1e-12)
    scores = pd.DataFrame({"error": estimates.estimate - true_rates, "coverage": covered})
    return scores.assign(estimator=name, seconds=seconds)


def summarize(scores: pd.DataFrame) -> pd.DataFrame:
    """Return each estimator's MSE, coverage, time and absolute bias, averaged over the areas."""
    by_estimator = scores.assign(MSE=scores.error**2).groupby("estimator", sort=False)
    summary = by_estimator[["MSE", "coverage", "seconds"]].mean()
    area_bias = scores.groupby(["estimator", "area"]).error.mean()
    summary["absolute bias"] = area_bias.abs().groupby("estimator").mean()
    return summary


def study(
    people: pd.DataFrame, covariates: list[str], adjacency: np.ndarray | None, n: int, trials: int
) -> pd.DataFrame:
    """Return each estimator's accuracy over repeated samples of n, drawn in proportion to size."""
    formula = "poor ~ " + " + ".join(covariates)
    models = {
        "Model 1": fp.smallarea.PseudoLikelihood(formula, "area", "w", family="bernoulli"),
        "Model 1, corrected": fp.smallarea.PseudoLikelihood(
            formula, "area", "w", family="bernoulli", corrected=True
        ),
        "Model 2": fp.smallarea.WeightRegression(
            "poor ~ 1", "area", "w", family="bernoulli", adjacency=adjacency
        ),
        "Model 3": fp.smallarea.JointModel(formula, "area", "w", family="bernoulli"),
    }
    cell_counts = people.groupby(["area", *covariates]).size().reset_index(name="count")
    area_counts = people.groupby("area").size().reset_index(name="count")
    truth = people.groupby("area").poor.mean()

    rng = np.random.default_rng(1)
    scores = []
    for _ in range(trials):
        drawn = fp.sampling.pps(people, n, "size", method="midzuno", rng=rng)
        sample = drawn.table.assign(w=drawn.weights)
        for name, weights in {"Weighted direct": "w", "Unweighted direct": None}.items():
            rates = fp.Design(sample, weights=weights).mean("poor", by="area")
            scores.append(score(name, rates, truth))
        for name, model in models.items():
            # Model 2 has no covariates, so it needs only the size of each area.
            counts = area_counts if name == "Model 2" else cell_counts
            start = time.perf_counter()
            fit = model.fit(sample, rng=rng)
            rates = fit.population(means=counts, counts="count").mean(by="area")
            seconds = time.perf_counter() - start
            scores.append(score(name, rates, truth, seconds))
    return summarize(pd.concat(scores).reset_index())


def main() -> None:
    """Print the study's table, for samples of 10,000."""
    # Some samples leave an area with too few units for a direct estimate's standard error.
    warnings.simplefilter("ignore", fp.FpcoreWarning)
    trials = int(sys.argv[1]) if len(sys.argv) > 1 else 50
    population = incomes(sys.argv[2]) if len(sys.argv) > 2 else generated()
    people, covariates, adjacency = population
    print(study(people, covariates, adjacency, n=10_000, trials=trials).round(5))


if __name__ == "__main__":
    main()
