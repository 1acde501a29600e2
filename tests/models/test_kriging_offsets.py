"""An offset moves every result of kriging by a known amount, and changes no error."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import fpcore as fp

from common import FIXED, XY, assert_same, kriging, survey


def both_fits(**options):
    """A table, its fit with an offset, and the fit of the response less that offset."""
    table = survey(150, 90)
    table["base"] = 50 * table.area
    table["shifted"] = table.z + table.base
    with_offset = kriging("shifted ~ cover + offset(base)", **options).fit(table)
    return table, with_offset, kriging("z ~ cover", **options).fit(table)


@pytest.mark.parametrize("options", [{}, {"strata": "kind"}, {"solver": fp.Vecchia()}], ids=repr)
def test_predictions_totals_and_draws(options):
    table, fit, plain = both_fits(covariance=FIXED, **options)
    predicted = plain.predict(table)
    assert_same(fit.predict(table), (predicted.estimate + table.base, predicted.se), 1e-7)
    assert_allclose(fit.leave_one_out().residual, plain.leave_one_out().residual, atol=1e-9)
    assert_allclose(fit.leave_one_out().observed, table.shifted[:90])

    cells = table[90:].assign(count=3)
    ours, theirs = (f.population(nonsample=cells, counts="count") for f in (fit, plain))
    total = theirs.total(by="kind", weights="area")
    bases = (table.base * table.area * np.where(table.z.isna(), 3, 1)).groupby(table.kind).sum()
    assert_same(ours.total(by="kind", weights="area"), (total.estimate + bases, total.se), 1e-7)
    shifts = ours.simulate(3, rng=1) - theirs.simulate(3, rng=1)
    assert_allclose(shifts, np.tile(table.base, (3, 1)), rtol=1e-7)


@pytest.mark.parametrize("options", [{}, {"strata": "kind"}], ids=repr)
def test_a_nonsample_in_parts(options):
    table, fit, _ = both_fits(covariance=FIXED, **options)
    streamed = fit.population(nonsample=iter([table[90:120], table[120:]]))
    assert_same(streamed.total(), fit.population().total(), 1e-7)


def test_adjusted_intervals():
    table, fit, plain = both_fits()
    ours, theirs = (f.population().total(interval="adjusted") for f in (fit, plain))
    assert_allclose(
        [ours.lower - table.base.sum(), ours.upper - table.base.sum()],
        [theirs.lower, theirs.upper],
        rtol=1e-6,
    )


def test_shares_and_their_errors():
    table = survey(150, 90).assign(base=100.0)
    fit = kriging("I(z + base) ~ cover + offset(base)", covariance=FIXED).fit(table)
    plain = kriging(covariance=FIXED).fit(table)
    assert_same(
        fit.population().cdf([104, 106], draws=50, rng=1),
        plain.population().cdf([4, 6], draws=50, rng=1),
        1e-6,
    )


def test_an_observed_site_without_a_nugget_takes_its_own_offset():
    table, fit, _ = both_fits(covariance=fp.Exponential(2, 0.3, 0))
    again = table[:1].assign(base=7.0, shifted=np.nan)
    unit = fit.population(nonsample=again).units().iloc[-1]
    assert_allclose([unit["mean"], unit["sd"]], [table.z[0] + 7, 0])


@pytest.mark.parametrize("binned", [fp.semivariogram, fp.covariogram])
@pytest.mark.parametrize(
    ("formula", "column"),
    [("z ~ offset(area)", "gap"), ("z - area", "gap"), ("log(area)", "logarithm"), ("z (m)", "z")],
)
def test_variograms_of_offsets_and_expressions(binned, formula, column):
    table = survey(80, 80)
    table = table.assign(gap=table.z - table.area, logarithm=np.log(table.area))
    table["z (m)"] = table.z
    pd.testing.assert_frame_equal(binned(table, formula, XY), binned(table, column, XY))
