"""A small fit of every model. Run this to keep a file of each in a new format's own folder."""

import json
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import fpcore as fp

B, S, XY = fp.bayes, fp.smallarea, ("x", "y")
PAIRS = [("a", "b"), ("b", "c"), ("c", "e")]
MODELS = {
    "kriging": fp.Kriging(
        "z ~ bs(u, df=4)",
        XY,
        covariance=fp.Exponential(anisotropy=fp.Anisotropy()),
        solver=fp.Vecchia(5),
    ),
    "kriging-strata": fp.Kriging("np.log(z) ~ u", XY, strata="half", crs="EPSG:4326", method="ml"),
    "regression": fp.Regression(
        "z ~ u + C(time)", strata="half", variance_power=None, errors="empirical"
    ),
    "kriging-box-cox": fp.Kriging("z ~ u", XY, strata="half", transform="box-cox", shift=-3),
    "residual-kriging": fp.ResidualKriging("z ~ I(u**2)", XY, strata="half"),
    "bayes-regression": B.Regression("z ~ 1", extra="~ u", variance="w", method="empirical"),
    "two-stage": B.TwoStage(
        "z ~ u", "area", ratios={"region_variance": 0.5}, priors={"scale": B.InverseGamma(3, 2)}
    ),
    "spatial": B.Spatial("z ~ u", XY, priors={"coefficients": {"u": B.Normal(0, 3)}}),
    "two-stage-spatial": B.TwoStageSpatial("z ~ 1", "area", XY, priors={"decay": B.Uniform(1, 9)}),
    "regional-spatial": B.RegionalSpatial("z ~ 1", "area", XY, priors={"decay": 3}),
    "nested-error": S.NestedError("z ~ u", "area", "w", transform="box-cox"),
    "nested-error-bayes": S.NestedError("z ~ u", "area", method="bayes"),
    "pseudo-likelihood": S.PseudoLikelihood(
        "b ~ u", "area", "w", family="bernoulli", groups="half", corrected=True
    ),
    "pseudo-likelihood-ml": S.PseudoLikelihood("z ~ u", "area", "w", method="ml"),
    "weight-regression": S.WeightRegression("z ~ 1", "area", "w", adjacency=PAIRS),
    "joint": S.JointModel("b ~ u", "area", "w", family="bernoulli"),
    "effective-binomial": S.EffectiveBinomial("b ~ 1", "area", "w", time="time", adjacency=PAIRS),
    "malec": S.Malec("b ~ half", "area", "w", demographics="half"),
}


def tables():
    """All the units, and those not observed. They need no random generator, which might change."""
    k = np.arange(90)
    x, y, u, e = (k * root % 1 for root in np.sqrt([2, 3, 5, 7]))
    area = np.where(k < 80, np.array(list("abcd"))[k % 4], "e")
    z = 5 + 2 * u + np.sin(5 * x + 2 * y) + 0.5 * (k % 4) + e
    columns = {
        "x": x,
        "y": y,
        "u": u,
        "area": area,
        "half": k % 3 == 0,
        "time": k % 5,
        "w": 2 + k % 7,
    }
    table = pd.DataFrame(
        columns | {"z": np.where(k < 60, z, np.nan), "b": np.where(k < 60, e > 0.6, np.nan)}
    )
    return table, table[60:].drop(columns=["z", "b"])


def fitted(name):
    options = {"draws": 20, "warmup": 20, "rng": 1} if hasattr(MODELS[name], "priors") else {}
    with warnings.catch_warnings(action="ignore", category=fp.FpcoreWarning):
        return MODELS[name].fit(tables()[0], **options)


def results(fit):
    mean = fit.population(nonsample=tables()[1]).mean(by="half")
    return [*fit.coefficients, *mean.estimate, *mean.se]


if __name__ == "__main__":
    (folder := Path(sys.argv[1])).mkdir()
    fits = {name: fitted(name) for name in MODELS}
    for name, fit in fits.items():
        fit.save(folder / f"{name}.fpcore")
    lines = (f"{json.dumps(name)}: {json.dumps(results(fit))}" for name, fit in fits.items())
    (folder / "results.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
