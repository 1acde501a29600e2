"""Check the Bayesian spatial models by simulation-based calibration (Talts et al. 2018).

Run it as `python examples/calibration.py [TRIALS [MODEL ...]]`. Each trial draws parameters from
the prior, and a population from those parameters, in plain NumPy. If the posterior is right, the
rank of each true value among its posterior draws is uniformly distributed.
"""

import sys
import warnings

import numpy as np
import pandas as pd
from scipy import stats
from scipy.spatial.distance import cdist

import fpcore as fp

COORDS = ("x", "y")
UNITS = 90
REGIONS = 6
PRIORS = {
    "nugget": fp.bayes.InverseGamma(3, 2),
    "partial_sill": fp.bayes.InverseGamma(3, 2),
    "region_variance": fp.bayes.InverseGamma(3, 2),
    "decay": fp.bayes.Uniform(1, 8),
    "coefficients": fp.bayes.Normal(0, 2),
}
MODELS = {
    "two_stage": fp.bayes.TwoStage("z ~ 1", "region", priors=PRIORS),
    "spatial": fp.bayes.Spatial("z ~ 1", COORDS, priors=PRIORS),
    "two_stage_spatial": fp.bayes.TwoStageSpatial("z ~ 1", "region", COORDS, priors=PRIORS),
    "regional_spatial": fp.bayes.RegionalSpatial("z ~ 1", "region", COORDS, priors=PRIORS),
    "vecchia": fp.bayes.TwoStageSpatial(
        "z ~ 1", "region", COORDS, priors=PRIORS, solver=fp.Vecchia(15)
    ),
}


def draw_from_prior(name: str, rng: np.random.Generator) -> tuple[pd.DataFrame, dict[str, float]]:
    """Return a population drawn from the named model's prior, and its true parameters.

    Where each region has its own value of a parameter, the first region's is returned.
    """
    # The regions divide the unit square into a grid of 3 × 2 rectangles.
    region = np.arange(UNITS) % REGIONS
    corners = np.column_stack([region // 2, region % 2])
    points = (corners + rng.random((UNITS, 2))) / [3, 2]
    same_region = np.equal.outer(region, region)

    # These draws follow PRIORS. A parameter that all regions share takes the first value.
    nugget = 2 / rng.gamma(3, size=REGIONS)
    partial_sill = 2 / rng.gamma(3, size=REGIONS)
    region_variance = 2 / rng.gamma(3, size=REGIONS)
    decay = rng.uniform(1, 8, REGIONS)
    intercept = rng.normal(0, 2)
    truth = {"coefficients": intercept, "nugget": nugget[0]}

    if name == "spatial":
        covariance = nugget[0] * np.eye(UNITS)
    else:
        covariance = np.diag(nugget[region]) + region_variance[0] * same_region
        truth["region_variance"] = region_variance[0]

    if name != "two_stage":
        distances = cdist(points, points)
        if name == "regional_spatial":
            covariance += partial_sill[region] * np.exp(-decay[region] * distances) * same_region
        else:
            covariance += partial_sill[0] * np.exp(-decay[0] * distances)
        truth["partial_sill"] = partial_sill[0]
        truth["decay"] = decay[0]

    z = intercept + np.linalg.cholesky(covariance) @ rng.standard_normal(UNITS)
    return pd.DataFrame(points, columns=COORDS).assign(region=region, z=z), truth


def ranks(name: str, trials: int, draws: int = 200, warmup: int = 150) -> pd.DataFrame:
    """Return the rank of each true value among its posterior draws, scaled to lie in (0, 1).

    There is a row for each trial, and a column for each parameter and for the population mean.
    """
    rng = np.random.default_rng(2020)
    rows = []
    for _ in range(trials):
        table, truth = draw_from_prior(name, rng)
        truth["mean"] = table.z.mean()

        # Ten units are sampled in each of four regions, and none in the other two.
        is_sampled = (table.region < 4) & (table.index < 60)
        frame = table.assign(z=table.z.where(is_sampled))
        fit = MODELS[name].fit(frame, draws=draws, chains=1, warmup=warmup, rng=rng)
        posterior = {key: values.reshape(draws, -1)[:, 0] for key, values in fit.draws.items()}
        posterior["mean"] = fit.population().draws(draws=draws, rng=rng)

        row = {}
        for quantity, true_value in truth.items():
            rank = np.sum(posterior[quantity] < true_value)
            # The jitter makes the rank continuous, as the Kolmogorov-Smirnov test requires.
            row[quantity] = (rank + rng.random()) / (draws + 1)
        rows.append(row)
    return pd.DataFrame(rows)


def main() -> None:
    """Print, for each model, how close to uniform the ranks are."""
    # The chains are short on purpose, so that there can be many trials.
    warnings.filterwarnings("ignore", "The chains have not mixed", fp.FpcoreWarning)
    trials = int(sys.argv[1]) if len(sys.argv) > 1 else 500
    for name in sys.argv[2:] or MODELS:
        table = ranks(name, trials)
        checks = {
            "p-value of uniformity": table.apply(lambda rank: stats.kstest(rank, "uniform").pvalue),
            "within the central 90%": ((table - 0.5).abs() < 0.45).mean(),
        }
        print(f"\n{name}\n{pd.DataFrame(checks).round(3)}", flush=True)


if __name__ == "__main__":
    main()
