"""Strata and factor levels with too few observations to predict from."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import fpcore as fp

import reference
from common import FIXED, arrays, assert_same, kriging, misfit, survey


def with_town(size):
    table = survey(120, 60)
    return table.assign(zone=np.where(table.index < size, "a town", "rest"))


@pytest.mark.parametrize("size", [1, 2])
def test_a_census_stratum_adds_its_values_and_no_error(size, tmp_path):
    table = with_town(size)
    fit = kriging(strata="zone").fit(table)
    rest = kriging().fit(table[size:]).population().total()
    town = table.z[:size].sum()
    expected = [town, rest.estimate], [0, rest.se]
    assert_same(fit.population().total(by="zone"), expected)
    assert_allclose(fit.population().simulate(2, rng=0)[:, 0], table.z[0])
    assert fit.population().cdf(5, draws=20, rng=0).se > 0
    assert "'a town' has no model" in fit.summary()

    fit.save(tmp_path / "fit")
    with pytest.warns(fp.FpcoreWarning, match="no row in the stratum 'a town'"):
        loaded = fp.load(tmp_path / "fit").population(nonsample=table[60:])
    assert_same(loaded.total(), (town + rest.estimate, rest.se), 1e-7)


def test_a_stratum_without_a_model_predicts_nothing():
    table = with_town(1)
    fit = kriging(strata="zone").fit(table)
    with pytest.warns(fp.FpcoreWarning, match=r"NaN in row 0 .*'a town'"):
        predicted = fit.predict(table)
    assert np.flatnonzero(np.isnan(predicted.estimate)).tolist() == [0]
    with pytest.raises(fp.InputError, match="'a town' has no model"):
        fit.population(nonsample=table[60:].assign(zone="a town"))
    table.loc[100, "zone"] = "a town"
    with pytest.raises(fp.InputError, match="In the stratum 'a town'"):
        kriging(strata="zone").fit(table)


@misfit
def test_leaving_out_the_only_observation_of_a_level():
    table = survey(60, 40)
    table.loc[11, "kind"] = "swamp"
    fit = kriging("z ~ kind", covariance=FIXED).fit(table)
    with pytest.warns(fp.FpcoreWarning, match="no prediction of row 11 "):
        left_out = fit.leave_one_out()
    assert left_out.index[left_out.predicted.isna()].tolist() == [11]

    points, _, y = arrays(table)
    design = pd.get_dummies(table.kind).to_numpy(float)
    v = reference.covariance(FIXED, points)
    mean, spread = reference.conditional(v, design, np.r_[np.nan, y[1:]])
    assert_allclose(left_out.loc[0, ["predicted", "se"]], [mean[0], spread[0, 0] ** 0.5])
    assert np.isfinite(fit.population().total(interval="adjusted").upper)


def test_leaving_out_within_strata():
    table = survey(120, 60)
    table.loc[7, "kind"] = "swamp"
    with pytest.warns(fp.FpcoreWarning, match="no prediction of row 7 "):
        left_out = kriging(covariance=FIXED, strata="kind").fit(table).leave_one_out()
    others = table.drop(7).groupby("kind")
    apart = pd.concat([kriging(covariance=FIXED).fit(rows).leave_one_out() for _, rows in others])
    assert_allclose(left_out.drop(7), apart.sort_index())


@pytest.mark.parametrize("response", ["center(z)", "I(z - z.mean())"])
def test_strata_must_share_the_scale_of_the_response(response):
    with pytest.raises(fp.InputError, match="as a column first"):
        kriging(f"{response} ~ 1", strata="kind").fit(survey())
