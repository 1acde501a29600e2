"""Weaver's (1996, chapter 3) comparison of estimators of a distribution function.

Run it as `python examples/weaver.py [TRIALS [POPULATION ...]]`. Each trial observes 75 of 600
lakes, and the models are not told the pH.
"""

import sys
import warnings

import numpy as np
import pandas as pd

import fpcore as fp

XY = ("x", "y")
SHARES = [0.05, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.95]


def models(power: float) -> dict[str, object]:
    scaling = "heterogeneous" if power else "homogeneous"
    return {
        "REG1": fp.Regression("anc ~ elevation", strata="stratum", variance_power=power),
        "REG2": fp.Regression("anc ~ elevation + x + y", strata="stratum", variance_power=power),
        "UK1": fp.Kriging("anc ~ elevation + x + y", XY, strata="stratum"),
        "UK2": fp.ResidualKriging("anc ~ elevation", XY, strata="stratum", scaling=scaling),
        "UK3": fp.Kriging("anc ~ elevation", XY, strata="stratum"),
    }


def compare(name: str, trials: int) -> pd.DataFrame:
    """The bias and RMSE of the mean and the standard deviation, and the RMSE of F at 11 points."""
    rng = np.random.default_rng(1996)
    lakes = fp.simulate.weaver_population(name, rng=rng)
    at = np.quantile(lakes.anc, SHARES, method="inverted_cdf")
    truth = np.array([lakes.anc.mean(), lakes.anc.std(ddof=0), *SHARES])
    found: dict[tuple[str, str], list[np.ndarray]] = {}
    for _ in range(trials):
        sample = lakes.groupby("stratum").sample(75 // lakes.stratum.nunique(), random_state=rng)
        design = fp.Design(sample, strata="stratum")
        results = design.mean("anc"), design.standard_deviation("anc"), design.cdf("anc", at)
        found.setdefault(("design", ""), []).append(np.hstack([r.estimate for r in results]))
        for label, model in models(power=0 if name in ("N1", "S1", "S5") else 1).items():
            population = model.fit(lakes.assign(anc=sample.anc)).population()
            for method in ("naive", "chambers-dunstan"):
                results = (
                    population.mean(),
                    population.standard_deviation(method=method, draws=0),
                    population.cdf(at, method=method, draws=0),
                )
                found.setdefault((label, method), []).append(
                    np.hstack([r.estimate for r in results])
                )

    errors = np.array(list(found.values())) - truth
    bias, squares = errors.mean(axis=1), np.mean(errors**2, axis=1)
    columns = {
        "mean bias": bias[:, 0],
        "mean RMSE": np.sqrt(squares[:, 0]),
        "sd bias": bias[:, 1],
        "sd RMSE": np.sqrt(squares[:, 1]),
        "F RMSE": np.sqrt(squares[:, 2:].mean(axis=1)),
    }
    return pd.DataFrame(columns, index=pd.MultiIndex.from_tuples(found))


if __name__ == "__main__":
    warnings.simplefilter("ignore", fp.FpcoreWarning)  # some fitted means fall below zero
    count = int(sys.argv[1]) if len(sys.argv) > 1 else 100
    for population_name in sys.argv[2:] or ["N1", "N2", "S1", "S2", "S3"]:
        print(f"\nPopulation {population_name}\n{compare(population_name, count).round(4)}")
