"""Repeat the simulation study of Chan-Golston, Banerjee and Handcock (2020, section V).

Six Bayesian models estimate the mean of a spatially correlated population from a two-stage sample.
Run it as `python examples/chan_golston.py [POPULATIONS]`. The paper has 20 populations.
"""

import sys
from typing import Any

import pandas as pd

import fpcore as fp

COORDS = ("x", "y")
FORMULA = "observed ~ 1"
PRIORS = {
    "nugget": fp.bayes.InverseGamma(2, 10),
    "partial_sill": fp.bayes.InverseGamma(2, 10),
    "region_variance": fp.bayes.InverseGamma(2, 10),
    "decay": fp.bayes.Uniform(5, 15),
}


def models(table: pd.DataFrame) -> dict[str, Any]:
    """Return the six models by name.

    The two "exact" models fix the ratios of their variances, so they need no Markov chain. The
    two-stage one takes its ratios from the sampled regions of `table`. The spatial one is given the
    true ratio and the true decay.
    """
    by_region = table.groupby("region")["observed"]
    within_over_between = by_region.var() / by_region.mean().var()
    nugget_ratios = within_over_between.fillna(within_over_between.mean())
    scale_prior = fp.bayes.InverseGamma(3, 5)
    return {
        "Two-stage, exact": fp.bayes.TwoStage(
            FORMULA,
            "region",
            ratios={"nugget": nugget_ratios, "region_variance": 1},
            priors={"scale": scale_prior, "coefficients": fp.bayes.Normal(0, 0.5**0.5)},
        ),
        "Spatial, exact": fp.bayes.Spatial(
            FORMULA,
            COORDS,
            ratios={"partial_sill": 9 / 4},
            priors={"scale": scale_prior, "decay": 10},
        ),
        "Two-stage": fp.bayes.TwoStage(FORMULA, "region", priors=PRIORS),
        "Spatial": fp.bayes.Spatial(FORMULA, COORDS, priors=PRIORS),
        "Two-stage + spatial": fp.bayes.TwoStageSpatial(FORMULA, "region", COORDS, priors=PRIORS),
        "Regional spatial": fp.bayes.RegionalSpatial(FORMULA, "region", COORDS, priors=PRIORS),
    }


def study(populations: int, size: int = 2500, side: int = 10) -> pd.DataFrame:
    """Return each model's error, interval length, coverage and scores, averaged over populations.

    Each population has `size` units in a grid of `side` × `side` regions.
    """
    rows = []
    for seed in range(populations):
        table = fp.simulate.two_stage_population(size, side, rng=seed)
        true_mean = table.value.mean()
        for name, model in models(table).items():
            fit = model.fit(table, draws=600, rng=seed)
            mean = fit.population().mean()
            accuracy = {
                "model": name,
                "absolute error": abs(mean.estimate - true_mean),
                "interval length": mean.upper - mean.lower,
                "coverage": mean.lower <= true_mean <= mean.upper,
            }
            scores = fit.scores()[["loo", "waic", "D"]].to_dict()
            rows.append(accuracy | scores)
    return pd.DataFrame(rows).groupby("model", sort=False).mean()


def main() -> None:
    """Print the study's table."""
    populations = int(sys.argv[1]) if len(sys.argv) > 1 else 20
    print(study(populations).round(2).to_string())


if __name__ == "__main__":
    main()
