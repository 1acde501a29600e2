"""Simulation-based calibration (Talts et al. 2018) of the Bayesian spatial models.

Run it as `python examples/calibration.py [TRIALS [MODEL ...]]`. Each trial draws parameters from
the prior and a population from them, in plain NumPy. If the posterior is right, the ranks of those
truths among its draws are uniform.
"""

import sys
import warnings

import numpy as np
import pandas as pd
from scipy import stats
from scipy.spatial.distance import cdist

import fpcore as fp

B, XY, UNITS, REGIONS = fp.bayes, ("x", "y"), 90, 6
PRIORS = dict.fromkeys(("nugget", "partial_sill", "region_variance"), B.InverseGamma(3, 2))
PRIORS |= {"decay": B.Uniform(1, 8), "coefficients": B.Normal(0, 2)}
MODELS = {
    "two_stage": B.TwoStage("z ~ 1", "region", priors=PRIORS),
    "spatial": B.Spatial("z ~ 1", XY, priors=PRIORS),
    "two_stage_spatial": B.TwoStageSpatial("z ~ 1", "region", XY, priors=PRIORS),
    "regional_spatial": B.RegionalSpatial("z ~ 1", "region", XY, priors=PRIORS),
    "vecchia": B.TwoStageSpatial("z ~ 1", "region", XY, priors=PRIORS, solver=fp.Vecchia(15)),
}


def from_the_prior(name: str, rng: np.random.Generator) -> tuple[pd.DataFrame, dict[str, float]]:
    """A population, and its parameters or those of its first region."""
    region = np.arange(UNITS) % REGIONS
    points = (np.column_stack(np.divmod(region, 2)) + rng.random((UNITS, 2))) / [3, 2]
    same = np.equal.outer(region, region)
    nugget, sill, between = 2 / rng.gamma(3, size=(3, REGIONS))
    decay, intercept = rng.uniform(1, 8, REGIONS), rng.normal(0, 2)
    truth = {"coefficients": intercept, "nugget": nugget[0]}
    v = np.diag(nugget[region * (name != "spatial")])
    if name != "spatial":
        v, truth = v + between[0] * same, truth | {"region_variance": between[0]}
    if name != "two_stage":
        own = region * (name == "regional_spatial")
        v += sill[own] * np.exp(-decay[own] * cdist(points, points)) * np.equal.outer(own, own)
        truth |= {"partial_sill": sill[0], "decay": decay[0]}
    z = intercept + np.linalg.cholesky(v) @ rng.standard_normal(UNITS)
    return pd.DataFrame(points, columns=XY).assign(region=region, z=z), truth


def ranks(name: str, trials: int, draws: int = 200, warmup: int = 150) -> pd.DataFrame:
    """As shares of 1, spread evenly within their step. Two of the regions are not sampled."""
    rng, rows = np.random.default_rng(2020), []
    for _ in range(trials):
        table, truth = from_the_prior(name, rng)
        sampled = table.z.where((table.region < 4) & (table.index < 60))
        fit = MODELS[name].fit(
            table.assign(z=sampled), draws=draws, chains=1, warmup=warmup, rng=rng
        )
        found = {key: values.reshape(draws, -1)[:, 0] for key, values in fit.draws.items()}
        found["mean"], truth["mean"] = fit.population().draws(draws=draws, rng=rng), table.z.mean()
        rows.append(
            {k: (np.sum(found[k] < v) + rng.random()) / (draws + 1) for k, v in truth.items()}
        )
    return pd.DataFrame(rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore", fp.FpcoreWarning)  # the chains are short
    count = int(sys.argv[1]) if len(sys.argv) > 1 else 500
    for model in sys.argv[2:] or MODELS:
        table = ranks(model, count)
        results = {
            "p-value of uniformity": table.apply(lambda r: stats.kstest(r, "uniform").pvalue),
            "within the central 90%": ((table - 0.5).abs() < 0.45).mean(),
        }
        print(f"\n{model}\n{pd.DataFrame(results).round(3)}", flush=True)
