"""A typical analysis, as a user's strict mypy sees it. CI checks this file, and does not run it."""

from typing import assert_type

import pandas as pd

import fpcore as fp


def sample_and_estimate(frame: pd.DataFrame) -> None:
    sample = fp.sampling.grts(frame, 100, ("x", "y"), rng=1)
    assert_type(sample, fp.sampling.Sample)
    design = sample.design()
    assert_type(design.calibrate("~ cover", frame), fp.Design)
    assert_type(design.mean("height", by="stand"), fp.Estimate)
    assert_type(design.total("height").to_pandas(), pd.DataFrame)


def krige(plots: pd.DataFrame) -> float | None:
    fit = fp.Kriging("height ~ cover", ("x", "y"), covariance=fp.Matern()).fit(plots)
    assert_type(fit, fp.KrigingFit)
    assert_type(fit.leave_one_out(), pd.DataFrame)
    assert_type(fit.predict(plots), fp.Estimate)

    population = fit.population()
    assert_type(population, fp.Population)
    assert_type(population.size, int)
    assert_type(population.cdf([10, 20], by="stand", rng=1), fp.Estimate)
    assert_type(population.units(above=20), pd.DataFrame)
    fit.population(nonsample="pixels/").to_parquet("predictions/", keep=["x", "y"])
    return fit.covariance.range


def correct_by_the_design(frame: pd.DataFrame, measured: pd.DataFrame) -> None:
    design = fp.sampling.grts(frame, 100, ("x", "y"), rng=1).design(measured, id="plot")
    fit = fp.Kriging("height ~ cover", ("x", "y")).fit(measured)
    assert_type(fit.check(by="stand", design=design, id="plot"), pd.DataFrame)

    population = fit.population(frame, id="plot", design=design)
    assert_type(population.quantile(0.5, method="difference"), fp.Estimate)
    means = population.mean(by="stand", method="model", joint=True)
    assert_type(means["M"], fp.Estimate)
    assert_type(means.contrast({"M": 1, "L": -1}), fp.Estimate)
    assert_type(means.covariance, pd.DataFrame | None)
    assert_type(design.mean("height", by="stand", joint=True)[["M", "L"]], fp.Estimate)


def fit_by_stratum(plots: pd.DataFrame) -> float:
    stratified = fp.Kriging("height ~ cover", ("x", "y"), strata="stand").fit(plots)
    assert_type(stratified, fp.StratifiedFit[fp.KrigingFit])
    assert_type(stratified.population().total(), fp.Estimate)
    return fp.Regression("height ~ cover").fit(plots).variance


def draw_from_a_posterior(plots: pd.DataFrame) -> float:
    fit = fp.bayes.Spatial("height ~ cover", ("x", "y")).fit(plots, rng=1)
    assert_type(fit, fp.bayes.RegionalFit)
    assert_type(fp.bayes.Regression("height ~ cover").fit(plots).population(), fp.Population)
    return float(fit.population().draws("mean", rng=1).std())


def estimate_small_areas(households: pd.DataFrame, census: pd.DataFrame) -> float | None:
    fit = fp.smallarea.NestedError("income ~ age", "district", transform="log").fit(households)
    gaps = fit.population(nonsample=census).poverty_gap(9000, by="district")
    assert_type(gaps, fp.Estimate)
    return fit.area_variance
