"""Kriging agrees with dense algebra and with reference values, under every solver."""

import pickle
from dataclasses import FrozenInstanceError, replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import fpcore as fp

import reference
from common import (
    ANISOTROPIC,
    FAMILIES,
    FIXED,
    arrays,
    assert_same,
    family_id,
    kriging,
    misfit,
    shared,
    survey,
)

SOLVERS = [fp.Dense(), fp.Vecchia(8), fp.Tapered(50)]


@pytest.mark.parametrize("covariance", [*FAMILIES, ANISOTROPIC], ids=family_id)
def test_against_dense_algebra(covariance):
    table = survey(120, 50)
    points, x, y = arrays(table)
    v, fit = reference.covariance(covariance, points), kriging(covariance=covariance).fit(table)
    beta, inverse = reference.gls(v[:50, :50], x[:50], y[:50])
    assert list(fit.coefficients.index) == ["Intercept", "cover"]
    assert_allclose(fit.coefficients, beta, rtol=1e-10)
    assert_allclose(fit.standard_errors, np.sqrt(np.diag(inverse)), rtol=1e-10)
    mean, spread = reference.conditional(v, x, y)
    assert_same(fit.predict(table[50:]), (mean[50:], np.sqrt(np.diag(spread)[50:])))
    left_out = fit.leave_one_out()
    for i in (0, 17, 49):
        mean, spread = reference.conditional(v, x, np.where(table.index == i, np.nan, y))
        assert_allclose(
            left_out.loc[i], [y[i], mean[i], y[i] - mean[i], spread[i, i] ** 0.5], rtol=1e-9
        )


class TestPeers:
    """Values from sptotal 1.0.1 and spmodel 0.11.1."""

    @misfit
    def test_moose(self):
        moose = shared("ak_moose.csv")
        theirs = fp.Exponential(7.29021265322, 29.0922725716, 29.6419249809)
        fit = kriging("total ~ strat", covariance=theirs).fit(moose)
        assert_allclose(fit.coefficients, [1.71114747164, 2.43995897983], rtol=1e-8)
        assert_same(fit.population().total(), (1596.18215935, 410.210058448), rtol=1e-8)
        free = kriging("total ~ strat").fit(moose)
        assert 1380.534 < -2 * free.log_likelihood <= 1380.53487356

    def test_lakes(self):
        lakes = shared("nla2012_lakes.csv").dropna(subset="zmmi")
        sample = lakes.iloc[::5]
        theirs = fp.Exponential(157.601403559, 626179.501298, 136.907998934)
        population = (
            kriging("zmmi ~ 1", covariance=theirs).fit(sample).population(lakes, id="site_id")
        )
        assert_same(population.mean(), (55.1282385848, 0.797038239382), rtol=1e-8)
        assert 1685.76 < -2 * kriging("zmmi ~ 1").fit(sample).log_likelihood <= 1685.76095758


def test_aic_counts_what_was_estimated():
    for method, count in (("reml", 2), ("ml", 4)):
        fit = kriging(covariance=fp.Exponential(range=0.3), method=method).fit(survey())
        assert_allclose(fit.aic, 2 * count - 2 * fit.log_likelihood)


def test_the_summary():
    summary = kriging(covariance=fp.Spherical(range=0.25)).fit(survey()).summary()
    for part in ("80 observations", "Dense()", "cover", "Spherical", "0.25 (fixed)", "REML"):
        assert part in summary


@pytest.mark.parametrize("solver", SOLVERS, ids=repr)
class TestEverySolver:
    def test_one_site_and_none(self, solver):
        table = survey()
        fit = kriging(solver=solver).fit(table)
        one, every = fit.predict(table[99:100]), fit.predict(table)
        assert list(one.to_pandas().index) == [99]
        assert_same(one, (every.estimate[99], every.se[99]))
        assert fit.predict(table[:0]).to_pandas().shape == (0, 4)

    def test_refitting_pickling_and_shuffling_change_nothing(self, solver):
        grid = np.mgrid[:15, :10].reshape(2, -1).T / 10
        table = survey(points=np.random.default_rng(0).permutation(np.r_[grid, grid]))
        model = kriging("z ~ bs(cover, df=4) + kind", solver=solver)
        fit = model.fit(table)
        expected = fit.population().total(by="kind")
        shuffled = table.sample(frac=1, random_state=0)
        for other in (model.fit(table), pickle.loads(pickle.dumps(fit)), model.fit(shuffled)):
            assert_same(other.population().total(by="kind"), expected)

    def test_shared_locations_need_a_nugget(self, solver):
        table = survey()[::-1]
        table.loc[7, ["x", "y"]] = table.loc[3, ["x", "y"]]
        assert kriging(solver=solver).fit(table).covariance.nugget > 0.01
        with pytest.raises(fp.InputError, match="rows 292, 296"):
            kriging(covariance=fp.Exponential(nugget=0), solver=solver).fit(table)

    @pytest.mark.parametrize("value", [0, 7.3, -1e9])
    def test_a_constant_response(self, solver, value):
        table = survey()
        fit = kriging(solver=solver).fit(table.assign(z=0 * table.z + value))
        assert_same(fit.population().total(), (300 * value, 0), rtol=1e-14)
        assert_same(fit.predict(table), (value, 0), rtol=1e-14)
        assert_allclose(fit.population().simulate(), value, rtol=1e-14)
        assert fit.boundary == ("partial_sill", "nugget")

    @pytest.mark.parametrize("coords", ["x", ("x", "y", "area")])
    def test_one_and_three_dimensions(self, solver, coords):
        table = survey(100, 40)
        _, x, y = arrays(table)
        v = reference.covariance(FIXED, table[list(coords)].to_numpy())
        fit = fp.Kriging("z ~ cover", coords, covariance=FIXED, solver=solver).fit(table)
        assert_same(
            fit.population().total(), reference.block_kriging(v, x, y, np.ones(100)), rtol=1e-6
        )

    def test_no_trend(self, solver):
        table = survey(100, 40)
        points, x, y = arrays(table)
        expected = reference.block_kriging(
            reference.covariance(FIXED, points), x[:, :0], y, np.ones(100)
        )
        fit = kriging("z ~ 0", covariance=FIXED, solver=solver).fit(table)
        assert_same(fit.population().total(), expected, rtol=1e-5)

    @pytest.mark.parametrize("n", [2, 3, 5])
    def test_a_handful_of_observations_at_one_place(self, solver, n):
        table = survey(20, n).assign(x=1.0, y=2.0)
        mean = kriging("z ~ 1", solver=solver).fit(table).population().mean()
        assert_same(mean, (table.z.mean(), table.z.sem() * np.sqrt(1 - n / 20)), rtol=1e-5)


def test_without_a_nugget_predictions_interpolate():
    table = survey(60, 60)
    predicted = kriging(covariance=replace(FIXED, nugget=0)).fit(table).predict(table)
    assert_allclose(predicted.estimate, table.z, rtol=1e-10)
    assert predicted.se.max() < 1e-6


def test_a_fit_is_immutable_and_keeps_its_own_table():
    table = survey()
    fit = kriging().fit(table)
    before = fit.population().total(weights="area")
    table.loc[:, ["x", "area", "z"]] = 1.0
    assert_same(fit.population().total(weights="area"), before, rtol=0)
    with pytest.raises(FrozenInstanceError):
        fit.covariance = FIXED


@pytest.mark.parametrize(
    ("options", "table", "message"),
    [
        ({"solver": "dense"}, survey(), "solver must be"),
        ({"method": "ols"}, survey(), "'reml', 'ml'"),
        ({"covariance": "exponential"}, survey(), "The covariance must be"),
        ({"covariance": fp.Exponential(0, 1, 0)}, survey(), "both fixed at 0"),
        ({"covariance": fp.Gaussian(1, 50, 0)}, survey(), "singular"),
        ({}, survey(9, 1), "1 observations for the 2 coefficients 'Intercept', 'cover'"),
        ({}, survey(9, 2), "nothing to estimate"),
        ({}, survey().assign(z=np.nan), "No row has the response"),
        ({}, pd.DataFrame(columns=["x", "y", "z", "cover"]), "No row has the response"),
        ({}, np.zeros((3, 3)), "not a ndarray"),
    ],
)
def test_bad_input_is_named(options, table, message):
    with pytest.raises(fp.InputError, match=message):
        kriging(**options).fit(table)
