"""The simulation study of Chan-Golston, Banerjee and Handcock (2020, section V).

Run it as `python examples/chan_golston.py [POPULATIONS]`. The paper has 20.
"""

import sys

import pandas as pd

import fpcore as fp

B, XY, FORMULA = fp.bayes, ("x", "y"), "observed ~ 1"
VARIANCES = "nugget", "partial_sill", "region_variance"
PRIORS = dict.fromkeys(VARIANCES, B.InverseGamma(2, 10)) | {"decay": B.Uniform(5, 15)}


def models(table: pd.DataFrame) -> dict[str, object]:
    """The exact ones take their ratios from the sample's regions, and from the truth."""
    regions = table.groupby("region")["observed"]
    ratios = regions.var() / regions.mean().var()
    scale = {"scale": B.InverseGamma(3, 5)}
    return {
        "Two-stage, exact": B.TwoStage(
            FORMULA,
            "region",
            ratios={"nugget": ratios.fillna(ratios.mean()), "region_variance": 1},
            priors=scale | {"coefficients": B.Normal(0, 0.5**0.5)},
        ),
        "Spatial, exact": B.Spatial(
            FORMULA, XY, ratios={"partial_sill": 9 / 4}, priors=scale | {"decay": 10}
        ),
        "Two-stage": B.TwoStage(FORMULA, "region", priors=PRIORS),
        "Spatial": B.Spatial(FORMULA, XY, priors=PRIORS),
        "Two-stage + spatial": B.TwoStageSpatial(FORMULA, "region", XY, priors=PRIORS),
        "Regional spatial": B.RegionalSpatial(FORMULA, "region", XY, priors=PRIORS),
    }


def study(populations: int, size: int = 2500, side: int = 10) -> pd.DataFrame:
    """Each model's error, interval and scores, averaged over the populations."""
    rows = []
    for seed in range(populations):
        table = fp.simulate.two_stage_population(size, side, rng=seed)
        truth = table.value.mean()
        for name, model in models(table).items():
            fit = model.fit(table, draws=600, rng=seed)
            mean = fit.population().mean()
            found = {
                "model": name,
                "absolute error": abs(mean.estimate - truth),
                "interval length": mean.upper - mean.lower,
                "coverage": mean.lower <= truth <= mean.upper,
            }
            rows.append(found | fit.scores()[["loo", "waic", "D"]].to_dict())
    return pd.DataFrame(rows).groupby("model", sort=False).mean()


if __name__ == "__main__":
    print(study(int(sys.argv[1]) if len(sys.argv) > 1 else 20).round(2).to_string())
