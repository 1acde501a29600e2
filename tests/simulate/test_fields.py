"""Random fields and simulated populations."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import fpcore as fp
from fpcore.solvers.kriging import random_field as field

import reference
from common import ANISOTROPIC, FAMILIES, FIXED, arrays, family_id, kriging, survey

DRAWS = 6000


@pytest.fixture(params=["dense", "vecchia"], autouse=True)
def route(request, monkeypatch):
    if request.param == "vecchia":
        monkeypatch.setattr(field, "_DENSE_UP_TO", 0)


def assert_drawn_from(draws, mean, covariance):
    """Every mean and covariance lies within five Monte Carlo errors."""
    variances = np.diag(covariance)
    assert np.abs((draws.mean(axis=0) - mean) / np.sqrt(variances / DRAWS)).max() < 5
    errors = np.sqrt((np.outer(variances, variances) + covariance**2) / DRAWS)
    assert np.abs((np.cov(draws.T) - covariance) / errors).max() < 5


@pytest.mark.parametrize("covariance", [*FAMILIES[:4], ANISOTROPIC], ids=family_id)
def test_unconditional_moments(covariance):
    points = np.random.default_rng(0).random((100, 2))
    points[:3] = points[3]
    draws = fp.simulate.random_field(covariance, points, DRAWS, rng=1)
    assert_drawn_from(draws, 0, reference.covariance(covariance, points))


@pytest.mark.parametrize("solver", [fp.Dense(), fp.Vecchia(5)], ids=repr)
def test_conditional_moments(solver):
    table = survey(80, 20)[::-1]
    points, x, y = arrays(table)
    mean, spread = reference.conditional(reference.covariance(FIXED, points), x, y)
    draws = kriging(covariance=FIXED, solver=solver).fit(table).population().simulate(DRAWS, rng=2)
    assert_array_equal(draws[-1, 60:], y[60:])
    assert_drawn_from(draws[:, :60], mean[:60], spread[:60, :60])


def test_rows_with_counts_get_their_mean():
    table = survey(60, 40).assign(count=25)
    population = kriging().fit(table[:40]).population(nonsample=table[40:], counts="count")
    totals, total = (
        population.simulate(DRAWS, rng=3) @ np.repeat([1, 25], [40, 20]),
        population.total(),
    )
    assert abs(totals.mean() - total.estimate) < 4 * total.se / np.sqrt(DRAWS)
    assert_allclose(totals.std(), total.se, rtol=0.04)


def test_batches_hold_the_same_draws():
    points = np.random.default_rng(0).random((50, 2))
    whole = fp.simulate.random_field(FIXED, points, 7, rng=4)
    batches = list(fp.simulate.random_field(FIXED, points, 7, batch=3, rng=4))
    assert [len(batch) for batch in batches] == [3, 3, 1]
    assert_allclose(np.concatenate(batches), whole, atol=1e-12)
    assert_allclose(fp.simulate.random_field(FIXED, points, rng=4), whole[0], atol=1e-12)
    assert fp.simulate.random_field(FIXED, points[:0], 2).shape == (2, 0)


@pytest.mark.parametrize(
    ("options", "message"),
    [({"draws": 10**12}, "batch="), ({"rng": "x"}, "rng"), ({"draws": -1}, "draws")],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(fp.InputError, match=message):
        fp.simulate.random_field(FIXED, np.arange(50), **options)
