"""Short fits of the four regional models: repeatability, exact cases and bad settings."""

import pickle

import numpy as np
import pandas as pd
import pytest

import fpcore as fp

from common import XY, assert_same, survey

B = fp.bayes
SHORT = {"draws": 20, "warmup": 20, "rng": 1}
unmixed = pytest.mark.filterwarnings("ignore:The chains have not mixed")
MODELS = {
    "two_stage": lambda f, r, xy, **o: B.TwoStage(f, r, **o),
    "spatial": lambda f, r, xy, **o: B.Spatial(f, xy, **o),
    "two_stage_spatial": B.TwoStageSpatial,
    "regional_spatial": B.RegionalSpatial,
}
every_model = pytest.mark.parametrize("name", MODELS)


def small(name, table=None, **options):
    table = survey(120, 50) if table is None else table
    return MODELS[name]("z ~ cover", "kind", XY, **options).fit(table, **SHORT)


def test_short_chains_get_a_warning():
    with pytest.warns(fp.FpcoreWarning, match="R-hat is up to"):
        fit = small("spatial")
    assert not fit.converged
    assert "have not mixed" in fit.summary()


@unmixed
@pytest.mark.parametrize(
    "name",
    [
        "two_stage",
        "spatial",
        pytest.param("two_stage_spatial", marks=pytest.mark.slow),
        pytest.param("regional_spatial", marks=pytest.mark.slow),
    ],
)
@pytest.mark.slow
def test_results_repeat_whatever_the_threads_order_or_units(name):
    table = survey(220, 160)
    fit = small(name, table)
    mean = fit.population().mean(by="kind")
    with fp.threads(1):
        assert_same(
            small(name, table.sample(frac=1, random_state=0)).population().mean(by="kind"), mean
        )
    assert_same(pickle.loads(pickle.dumps(fit)).population().mean(by="kind"), mean)
    moved = table.assign(z=table.z * 1e-9, x=table.x * 1e3 + 5e6, y=table.y * 1e3 + 5e6)
    other = small(name, moved).population().mean(by="kind")
    assert_same(other, (1e-9 * mean.estimate, 1e-9 * mean.se), 1e-3)


@unmixed
@every_model
def test_a_constant_and_a_census_are_exact(name):
    table = survey(120, 50)
    constant = small(name, table.assign(z=table.z * 0 + 7)).population()
    assert (constant.mean().estimate, constant.mean().se) == (pytest.approx(7), 0)
    assert constant.cdf([6.9, 7], rng=0).estimate.tolist() == [0, 1]
    census = small(name, table.dropna()).population(table.dropna(), id="site")
    assert_same(census.total(), (table.z.sum(), 0))
    assert np.ptp(census.draws(draws=5)) == 0


@unmixed
def test_compare_puts_the_true_model_first():
    table = survey(200, 150)
    fits = {name: small(name, table) for name in ("two_stage", "spatial")}
    result = B.compare(fits)
    assert list(result.index) == ["spatial", "two_stage"]
    assert result.loo_difference.tolist() == pytest.approx(result.loo - result.loo.min())
    with pytest.raises(fp.InputError, match="same observations"):
        B.compare(fits | {"other": small("spatial")})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"priors": {"sill": 1}}, "must be one of"),
        ({"priors": {"nugget": B.Normal(0, 1)}}, "nugget must be a number"),
        ({"priors": {"decay": {"bog": 1}}}, "share one decay"),
        ({"priors": {"nugget": {"bog": 1}}}, "'fen', 'marsh'"),
        ({"priors": {"coefficients": {"covr": B.Normal(0, 1)}}}, "'cover'"),
        ({"priors": {"decay": 1}, "covariance": fp.Exponential(range=1)}, "fixes the decay"),
        ({"ratios": {"partial_sill": 1}}, "'decay', 'region_variance'"),
        ({"covariance": fp.Matern()}, "'smoothness'"),
        ({"solver": fp.Tapered(0.1)}, "taper"),
        ({"nuggets": "own"}, "nuggets must be"),
    ],
)
def test_bad_settings_are_named(options, message):
    with pytest.raises(fp.InputError, match=message):
        small("two_stage_spatial", **options)


def test_one_place_twice_needs_a_nugget():
    table = pd.concat([survey(60, 30)] * 2, ignore_index=True)
    with pytest.raises(fp.InputError, match="share a location in rows 0"):
        small("spatial", table, priors={"nugget": 0})
