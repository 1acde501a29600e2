"""The nested error model's standard errors, on the boundary and away from it."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import fpcore as fp

from common import shared

NestedError = fp.smallarea.NestedError


def balanced(rng, areas, size, area_sd):
    area = np.repeat(np.arange(areas), size)
    z = rng.normal(0, area_sd, areas)[area] + rng.normal(0, 0.5, len(area))
    return pd.DataFrame({"area": area, "z": z, "y": np.exp(z)})


class TestAgainstClosedForms:
    """With 200 areas of 6 observations, estimating the parameters adds little to the errors."""

    sample = balanced(np.random.default_rng(0), 200, 6, 0.4)
    cells = pd.DataFrame({"area": range(201), "n": 5000})

    def fit(self, formula="z ~ 1", **options):
        return NestedError(formula, "area", **options).fit(self.sample, rng=0)

    def g1(self, fit):
        return 1 / (1 / fit.area_variance + 6 / fit.unit_variance)

    def test_coefficients_effects_and_new_units(self):
        fit = self.fit()
        v = fit.area_variance
        e = fit.unit_variance
        assert_allclose(fit.standard_errors, np.sqrt((v + e / 6) / 200))
        assert_allclose(fit.area_effects().se, np.sqrt(self.g1(fit)), rtol=0.03)
        expected = np.sqrt([e + self.g1(fit), e + v])
        assert_allclose(fit.predict(self.cells.iloc[[0, 200]]).se, expected, rtol=0.01)

    @pytest.mark.parametrize("options", [{}, {"method": "ml"}, {"mse": "bootstrap"}], ids=str)
    def test_means(self, options):
        fit = self.fit(**options)
        se = fit.population(nonsample=self.cells, counts="n").mean(by="area").se
        assert_allclose(
            [se[:200].mean(), se[200]], np.sqrt([self.g1(fit), fit.area_variance]), rtol=0.05
        )

    def test_under_the_logarithm(self):
        fit = self.fit("y ~ 1", transform="log")
        mu = fit.coefficients.item()
        v = fit.area_variance
        e = fit.unit_variance
        population = fit.population(nonsample=self.cells, counts="n")

        # The error of a best predictor is the variance given the sample, averaged over samples.
        rng = np.random.default_rng(0)
        means = rng.normal(mu, np.sqrt(v - self.g1(fit)), (4000, 1))
        means = means + rng.normal(0, np.sqrt(self.g1(fit)), (4000, 50))
        truths = np.exp(means + e / 2), stats.norm.cdf(0, means, np.sqrt(e))
        results = population.mean(by="area"), population.cdf(1, by="area", draws=100, rng=0)
        for result, truth in zip(results, truths, strict=True):
            expected = np.sqrt(truth.var(axis=1, ddof=1).mean())
            assert result.se[:200].mean() == pytest.approx(expected, rel=0.05)

        unit = stats.lognorm(np.sqrt(v + e), scale=np.exp(mu))
        assert fit.predict(self.cells[200:]).se == pytest.approx(unit.std(), rel=0.02)
        assert population.units().sd.iloc[-1] == pytest.approx(unit.std(), rel=0.02)

    def test_a_transformed_quantile(self):
        fit = self.fit("y ~ 1", transform="log")
        for area, variance in ((0, self.g1(fit)), (200, fit.area_variance)):
            cells = self.cells.assign(n=np.where(self.cells.area == area, 10**6, 0))
            median = fit.population(nonsample=cells, counts="n").quantile(0.5, rng=0)
            assert median.se == pytest.approx(median.estimate * np.sqrt(variance), rel=0.1)


def test_on_the_boundary_the_errors_take_the_variance_that_equals_its_standard_error():
    sample = balanced(np.random.default_rng(0), 20, 8, 0)
    sample["z"] -= sample.groupby("area").z.transform("mean")
    with pytest.warns(fp.FpcoreWarning, match="estimated as 0, on the boundary"):
        fit = NestedError("z ~ 1", "area").fit(sample, rng=0)
    # In a balanced sample that standard error is near (v + e / 8) √(2 / 19).
    e = fit.unit_variance
    v = e / 8 / (np.sqrt(19 / 2) - 1)
    sd = np.sqrt(v + (v + e / 8) / 20)
    population = fit.population(
        nonsample=pd.DataFrame({"area": range(21), "n": [0] * 20 + [10**5]}), counts="n"
    )
    assert population.mean().se == pytest.approx(sd, rel=0.06)
    assert population.quantile(0.5, rng=0).se == pytest.approx(sd, rel=0.15)
    assert population.cdf(0, rng=0).se == pytest.approx(sd / np.sqrt(2 * np.pi * e), rel=0.1)


@pytest.mark.slow
def test_errors_on_the_boundary_match_the_real_ones():
    """The areas do differ, and only the samples that estimate their variance as 0 are kept."""
    rng = np.random.default_rng(0)
    cells = pd.DataFrame({"area": range(30), "n": 1000})
    results = []
    truths = []
    while len(results) < 12:
        table = balanced(rng, 30, 1000, 0.12)
        sample = table[(table.index % 1000 < 8) & (table.area < 20)]
        groups = sample.groupby("area").z
        if 8 * groups.mean().var() > groups.var().mean():
            continue
        with pytest.warns(fp.FpcoreWarning, match="estimated as 0, on the boundary"):
            fit = NestedError("z ~ 1", "area").fit(sample, draws=100, rng=0)
        population = fit.population(means=cells, counts="n")
        share = population.cdf(-0.3, by="area", draws=50, rng=0)
        median = population.quantile(0.5, by="area", draws=20, rng=0)
        results.append([(r.estimate, r.se) for r in (population.mean(by="area"), share, median)])
        z = table.z.to_numpy().reshape(30, -1)
        truths.append([z.mean(axis=1), np.mean(z <= -0.3, axis=1), np.median(z, axis=1)])
    estimates, stated = np.moveaxis(results, 2, 0)
    for areas in (slice(20), slice(20, 30)):
        real = np.square(estimates - truths)[..., areas].mean(axis=(0, 2))
        ratios = np.sqrt(np.square(stated)[..., areas].mean(axis=(0, 2)) / real)
        assert np.all((ratios > 0.9) & (ratios < 1.3))
    assert "the errors take it as" in str(fit.summary())


def test_a_small_but_resolved_variance_is_left_alone():
    model = NestedError("corn_ha ~ corn_pix + soy_pix", "county")
    assert "the errors take" not in str(model.fit(shared("iowa_segments.csv")).summary())


@pytest.mark.slow
def test_a_fit_of_many_areas_keeps_few_draws():
    fit = NestedError("z ~ 1", "area").fit(balanced(np.random.default_rng(0), 40_000, 2, 0.4))
    assert fit.area_variance == pytest.approx(0.16, rel=0.05)
    assert fit._drawn.latent.nbytes < 2e8
