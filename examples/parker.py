"""The simulation study of Parker, Janicki and Holan (section 7).

Run it as `python examples/parker.py [TRIALS [INCOME_FILE]]`. The paper has 50 trials. The
population is generated, or is the income survey of the R package sae, sampled by its own weights.
"""

import sys
import time
import warnings

import numpy as np
import pandas as pd
from scipy.spatial import Delaunay

import fpcore as fp

S = fp.smallarea


def generated(size: int = 120_000, areas: int = 87) -> tuple[pd.DataFrame, list[str], np.ndarray]:
    """The people, their covariates, and the pairs of neighbouring areas."""
    people = fp.simulate.poverty_population(size, areas, rng=2019)
    triangles = Delaunay(people.groupby("area")[["x", "y"]].first()).simplices
    return people, ["age", "race", "sex"], triangles[:, [0, 1, 1, 2, 2, 0]].reshape(-1, 2)


def incomes(path: str) -> tuple[pd.DataFrame, list[str], None]:
    people = pd.read_csv(path).rename(columns={"prov": "area", "weight": "size"})
    covariates = ["age2", "age3", "age4", "age5", "nat1", "educ1", "educ3", "labor1", "labor2"]
    return people.assign(poor=1 * (people.income < 0.6 * people.income.median())), covariates, None


def study(
    people: pd.DataFrame, covariates: list[str], pairs: np.ndarray | None, n: int, trials: int
) -> pd.DataFrame:
    formula, options = f"poor ~ {' + '.join(covariates)}", {"family": "bernoulli"}
    models = {
        "Model 1": S.PseudoLikelihood(formula, "area", "w", **options),
        "Model 1, corrected": S.PseudoLikelihood(formula, "area", "w", corrected=True, **options),
        "Model 2": S.WeightRegression("poor ~ 1", "area", "w", adjacency=pairs, **options),
        "Model 3": S.JointModel(formula, "area", "w", **options),
    }
    cells = people.groupby(["area", *covariates]).size().reset_index(name="count")
    areas = people.groupby("area").size().reset_index(name="count")
    truth, rng, rows = people.groupby("area").poor.mean(), np.random.default_rng(1), []

    def record(name: str, result: fp.Estimate, seconds: float = 0.0) -> None:
        found = result.to_pandas()
        true = truth[found.index]
        covered = (found.lower - 1e-12 <= true) & (true <= found.upper + 1e-12)
        columns = {"error": found.estimate - true, "coverage": covered}
        rows.append(pd.DataFrame(columns).assign(estimator=name, seconds=seconds))

    for _ in range(trials):
        drawn = fp.sampling.pps(people, n, "size", method="midzuno", rng=rng)
        sample = drawn.table.assign(w=drawn.weights)
        for name, weights in {"Weighted direct": "w", "Unweighted direct": None}.items():
            record(name, fp.Design(sample, weights=weights).mean("poor", by="area"))
        for name, model in models.items():
            start = time.perf_counter()
            fit = model.fit(sample, rng=rng)
            population = fit.population(means=areas if name == "Model 2" else cells, counts="count")
            record(name, population.mean(by="area"), time.perf_counter() - start)

    results = pd.concat(rows).reset_index()
    by = results.assign(MSE=results.error**2).groupby("estimator", sort=False)
    bias = results.groupby(["estimator", "area"]).error.mean().abs().groupby("estimator").mean()
    return by[["MSE", "coverage", "seconds"]].mean().assign(**{"absolute bias": bias})


if __name__ == "__main__":
    warnings.simplefilter("ignore", fp.FpcoreWarning)  # of areas with one sampled unit
    count = int(sys.argv[1]) if len(sys.argv) > 1 else 50
    population = incomes(sys.argv[2]) if len(sys.argv) > 2 else generated()
    print(study(*population, 10_000, count).round(5))
