"""With its scale estimated, the Bayesian regression's posterior is Student's t."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import fpcore as fp

import reference
from common import FIXED, XY, arrays, assert_same, survey

Y = np.array([3.0, 7, 4, 9, 6, 1, 5, 8])
TABLE = pd.DataFrame({"y": np.append(Y, np.full(92, np.nan))})
S = Y.std(ddof=1)
TOTAL = stats.t(7, 100 * Y.mean(), 100 * S * np.sqrt(0.92 / 8))
UNIT = stats.t(7, Y.mean(), S * np.sqrt(1 + 1 / 8))


def population(table=TABLE, formula="y ~ 1", **options):
    return fp.bayes.Regression(formula, **options).fit(table).population()


@pytest.mark.parametrize("interval", ["standard", "adjusted"])
def test_a_total_is_t(interval):
    total = population().total(level=0.9, interval=interval)
    assert_allclose([total.se, total.lower, total.upper], [TOTAL.std(), *TOTAL.interval(0.9)])


def test_a_normal_interval_keeps_the_posterior_sd():
    total = population().total(interval="normal")
    assert_allclose(total.upper, stats.norm(TOTAL.mean(), TOTAL.std()).ppf(0.975))


def test_a_known_scale_is_normal():
    total = population(scale=S**2).total()
    assert_allclose(total.upper, stats.norm(TOTAL.mean(), TOTAL.args[2]).ppf(0.975))


def test_coefficients_units_and_distributions_are_t():
    fit = fp.bayes.Regression("y ~ 1").fit(TABLE)
    assert_allclose(fit.standard_errors, stats.t(7, 0, S / np.sqrt(8)).std())
    whole = fit.population()
    unit = whole.units(above=13).iloc[-1]
    assert unit.sd == pytest.approx(UNIT.std())
    assert unit.exceedance == pytest.approx(UNIT.sf(13), rel=0.01)
    assert whole.exceedance(13, draws=0).estimate == pytest.approx(0.92 * UNIT.sf(13), rel=0.01)
    assert whole.quantile(0.98, draws=0).estimate == pytest.approx(UNIT.isf(2 / 92), rel=0.005)


def test_simulated_populations_are_t():
    whole = population()
    drawn = whole.simulate(20_000, rng=0)
    assert stats.kstest(drawn.sum(axis=1), TOTAL.cdf).pvalue > 0.01
    assert drawn.sum(axis=1).std() == pytest.approx(TOTAL.std(), rel=0.03)
    share = whole.cdf(9.5, draws=4000, rng=0)
    assert share.se == pytest.approx((drawn <= 9.5).mean(axis=1).std(), rel=0.06)


def test_an_estimated_sill_is_a_scale_too():
    table = survey(60, 12)
    covariance = fp.Exponential(range=0.3, nugget=0)
    spatial = population(table, "z ~ cover", variance=covariance, coords=XY)
    matrix = reference.covariance(fp.Exponential(1, 0.3, 0), arrays(table)[0])
    supplied = population(table, "z ~ cover", variance=matrix)
    assert_allclose(spatial.total().to_pandas(), supplied.total().to_pandas(), rtol=1e-6)
    assert spatial.total(interval="adjusted").estimate == pytest.approx(spatial.total().estimate)


def test_two_degrees_of_freedom_give_an_interval_but_no_sd():
    with pytest.warns(fp.FpcoreWarning, match="2 degrees of freedom"):
        whole = population(TABLE[5:])
    total = whole.total()
    exact = stats.t(2, 95 * Y[5:].mean(), 95 * Y[5:].std(ddof=1) * np.sqrt(92 / 95 / 3))
    assert total.se == np.inf
    assert_allclose([total.lower, total.upper], exact.interval(0.95))


def test_a_fit_of_the_first_release_says_so_and_stays_one(tmp_path):
    fit = fp.load(Path(__file__).parents[1] / "saved" / "1" / "bayes-regression.fpcore")
    fit.save(tmp_path / "fit")
    again = fp.load(tmp_path / "fit")
    assert "fit it again" in repr(again)
    assert_allclose(again.standard_errors, fit.standard_errors)


class TestLabelledVariances:
    table = survey(40, 15).set_axis([f"u{k}" for k in range(40)])
    matrix = reference.covariance(FIXED, arrays(table)[0])

    def total(self, variance):
        return population(self.table, "z ~ cover", variance=variance).total()

    def test_a_frame_is_matched_on_both_axes(self, tmp_path):
        labelled = pd.DataFrame(self.matrix, self.table.index, self.table.index)
        shuffled = labelled.sample(frac=1, random_state=0).iloc[:, ::-1]
        assert_same(self.total(shuffled), self.total(self.matrix))
        fp.bayes.Regression("z ~ cover", variance=shuffled).fit(self.table).save(tmp_path / "fit")
        assert_same(fp.load(tmp_path / "fit").population().total(), self.total(self.matrix))

    def test_a_series_is_the_diagonal(self):
        assert_same(self.total(self.table.area[::-1]), self.total("area"))

    def test_missing_labels_are_named(self):
        with pytest.raises(fp.InputError, match="lacks the labels 'u0'"):
            self.total(self.table.area[1:])
        with pytest.warns(fp.FpcoreWarning, match="by position"):
            assert_same(self.total(pd.DataFrame(self.matrix)), self.total(self.matrix))
