"""Repeat Weaver's (1996, chapter 3) comparison of estimators of a distribution function.

Run it as `python examples/weaver.py [TRIALS [POPULATION ...]]`. Each trial observes the acid
neutralising capacity (anc) of 75 of 600 lakes. The models are not told the lakes' pH.
"""

import sys
import warnings
from collections import defaultdict

import numpy as np
import pandas as pd

import fpcore as fp

COORDS = ("x", "y")
SAMPLE_SIZE = 75
PROBABILITIES = [0.05, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.95]
CONSTANT_VARIANCE_POPULATIONS = ("N1", "S1", "S5")


def models(power: float) -> dict[str, fp.Regression | fp.Kriging | fp.ResidualKriging]:
    """Return the five models under Weaver's names, for a variance that goes as mean ** power."""
    scaling = "heterogeneous" if power else "homogeneous"
    return {
        "REG1": fp.Regression("anc ~ elevation", strata="stratum", variance_power=power),
        "REG2": fp.Regression("anc ~ elevation + x + y", strata="stratum", variance_power=power),
        "UK1": fp.Kriging("anc ~ elevation + x + y", COORDS, strata="stratum"),
        "UK2": fp.ResidualKriging("anc ~ elevation", COORDS, strata="stratum", scaling=scaling),
        "UK3": fp.Kriging("anc ~ elevation", COORDS, strata="stratum"),
    }


def design_estimates(sample: pd.DataFrame, thresholds: np.ndarray) -> np.ndarray:
    """Return the design-based mean, standard deviation and F at each threshold, in one vector."""
    design = fp.Design(sample, strata="stratum")
    mean = design.mean("anc")
    sd = design.standard_deviation("anc")
    cdf = design.cdf("anc", thresholds)
    return np.hstack([mean.estimate, sd.estimate, cdf.estimate])


def model_estimates(population: fp.Population, thresholds: np.ndarray, method: str) -> np.ndarray:
    """Return a model's mean, standard deviation and F at each threshold, in one vector."""
    mean = population.mean()
    # The study needs no standard errors, and draws=0 skips their simulation.
    sd = population.standard_deviation(method=method, draws=0)
    cdf = population.cdf(thresholds, method=method, draws=0)
    return np.hstack([mean.estimate, sd.estimate, cdf.estimate])


def compare(name: str, trials: int) -> pd.DataFrame:
    """Return each estimator's accuracy over stratified samples of the named population.

    There is a row for each model and method. The columns hold the bias and RMSE of the mean and of
    the standard deviation, and the RMSE of the distribution function F over 11 true quantiles.
    """
    rng = np.random.default_rng(1996)
    lakes = fp.simulate.weaver_population(name, rng=rng)
    thresholds = np.quantile(lakes.anc, PROBABILITIES, method="inverted_cdf")
    truth = np.array([lakes.anc.mean(), lakes.anc.std(ddof=0), *PROBABILITIES])
    power = 0 if name in CONSTANT_VARIANCE_POPULATIONS else 1
    per_stratum = SAMPLE_SIZE // lakes.stratum.nunique()

    estimates = defaultdict(list)
    for _ in range(trials):
        sample = lakes.groupby("stratum").sample(per_stratum, random_state=rng)
        estimates["design", ""].append(design_estimates(sample, thresholds))
        # The values align on the index, which leaves those of the unsampled lakes missing.
        frame = lakes.assign(anc=sample.anc)
        for label, model in models(power).items():
            population = model.fit(frame).population()
            for method in ("naive", "chambers-dunstan"):
                estimates[label, method].append(model_estimates(population, thresholds, method))

    # The errors have shape (estimators, trials, quantities).
    errors = np.array(list(estimates.values())) - truth
    bias = errors.mean(axis=1)
    mse = np.mean(errors**2, axis=1)
    columns = {
        "mean bias": bias[:, 0],
        "mean RMSE": np.sqrt(mse[:, 0]),
        "sd bias": bias[:, 1],
        "sd RMSE": np.sqrt(mse[:, 1]),
        "F RMSE": np.sqrt(mse[:, 2:].mean(axis=1)),
    }
    return pd.DataFrame(columns, index=pd.MultiIndex.from_tuples(estimates))


def main() -> None:
    """Print the comparison for each population."""
    # A straight line through these lakes predicts a negative mean for a few of them.
    warnings.filterwarnings("ignore", "The fitted mean is negative", fp.FpcoreWarning)
    # The study measures how far wrong models go astray, so it need not be told that they are wrong.
    warnings.filterwarnings("ignore", "The sample contradicts the model", fp.FpcoreWarning)
    trials = int(sys.argv[1]) if len(sys.argv) > 1 else 100
    for name in sys.argv[2:] or ["N1", "N2", "S1", "S2", "S3"]:
        print(f"\nPopulation {name}\n{compare(name, trials).round(4)}")


if __name__ == "__main__":
    main()
