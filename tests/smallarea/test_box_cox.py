"""Box-Cox transforms of negative power, and offsets under a transform."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

import fpcore as fp

from common import misfit

NestedError = fp.smallarea.NestedError
RNG = np.random.default_rng(0)
AREA = np.repeat(np.arange(40), 50)
Z = RNG.normal(0, 0.15, 40)[AREA] + RNG.normal(0, 0.5, len(AREA))
CELLS = pd.DataFrame({"area": range(41), "n": 1000})


def fitted(y, formula="y ~ 1", columns=None, **options):
    table = pd.DataFrame({"area": AREA, "y": y} | (columns or {}))
    return NestedError(formula, "area", transform="box-cox", **options).fit(table, rng=0)


@pytest.mark.parametrize("method", ["reml", pytest.param("bayes", marks=pytest.mark.slow)])
def test_a_negative_power_is_found(method):
    y = special.inv_boxcox(Z, -0.4)
    fit = fitted(y, method=method)
    assert "with power -0." in str(fit.summary())
    population = fit.population(nonsample=CELLS, counts="n")
    assert population.cdf(0.4, draws=0).estimate == pytest.approx(np.mean(y <= 0.4), abs=0.005)
    assert population.mean().estimate == pytest.approx(y.mean(), rel=0.03)
    if method == "reml":
        assert fit.power == pytest.approx(stats.boxcox_normmax(y, method="mle"), abs=0.02)


@pytest.mark.parametrize("power", [-4, 4])
def test_a_search_that_stops_at_a_bound_says_so(power):
    with pytest.warns(fp.FpcoreWarning, match=f"bound of {power // 2}"):
        fitted(special.inv_boxcox(Z / 9, power))


@misfit
def test_moments_are_those_of_the_truncated_distribution():
    y = np.exp(Z)
    fit = fitted(y, power=-1)
    ceiling = 10 * y.max()
    unit = stats.gmean(y)
    law = stats.norm(fit.coefficients.item(), np.sqrt(fit.area_variance + fit.unit_variance))
    expected = integrate.quad(lambda t: law.sf(special.boxcox(t / unit, -1)), 0, ceiling)[0]
    population = fit.population(nonsample=CELLS, counts="n")
    with pytest.warns(fp.FpcoreWarning, match="has no mean"):
        mean = population.mean(by="area")
    assert np.isfinite(mean.to_pandas()[["se", "lower", "upper"]]).all(axis=None)
    assert mean.estimate[40] == pytest.approx(expected, rel=0.002)
    assert fit.predict(CELLS[40:]).estimate == pytest.approx(expected, rel=0.02)
    assert population.cdf(ceiling, draws=0).estimate == pytest.approx(1)
    with pytest.warns(fp.FpcoreWarning, match="that much or more"):
        assert population.quantile(0.999, draws=0).estimate == pytest.approx(ceiling)


@pytest.mark.parametrize("power", [0, 0.5, None])
def test_an_offset_is_on_the_transformed_scale(power):
    offset = 3 + 4 * np.random.default_rng(1).random(len(AREA))
    y = special.inv_boxcox(Z + offset, 0.5 if power is None else power)
    fit = fitted(y, "y ~ 1 + offset(o)", {"o": offset}, power=power)
    if power is None:
        assert fit.power == pytest.approx(0.5, abs=0.02)
        return
    plain = NestedError("z ~ 1", "area").fit(pd.DataFrame({"area": AREA, "z": Z}))
    rows = pd.DataFrame({"area": [0, 0, 40], "o": [3.0, 5.0, 4.0]})
    expected = special.inv_boxcox(plain.predict(rows).upper + rows.o, power)
    assert_allclose(fit.predict(rows).upper, expected, rtol=1e-6)


def test_an_offset_reaches_the_weighted_predictions():
    rng = np.random.default_rng(2)
    table = pd.DataFrame(
        {"area": AREA, "o": rng.normal(0, 5, len(Z)), "w": rng.uniform(1, 3, len(Z))}
    )
    table["z"] = np.where(rng.random(len(Z)) < 0.5, Z, np.nan)
    with_offset, without = (
        NestedError(formula, "area", "w").fit(table.assign(y=table.z + table.o), rng=0).population()
        for formula in ("y ~ offset(o)", "z ~ 1")
    )
    assert with_offset.mean().estimate == pytest.approx(without.mean().estimate + table.o.mean())
    assert_allclose(with_offset.simulate(rng=0), without.simulate(rng=0) + table.o)
