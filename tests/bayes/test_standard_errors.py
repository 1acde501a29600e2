"""The posterior standard deviations of a regional fit, against dense normal-gamma algebra."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist

import fpcore as fp

from common import XY, arrays, survey

TABLE = survey(50, 30)
POINTS, X, Y = arrays(TABLE)
REGIONS = pd.get_dummies(TABLE.kind).to_numpy(float)
FIELD = 2 * np.exp(-3 * cdist(POINTS, POINTS))
V = FIELD + 0.5 * REGIONS @ REGIONS.T + np.eye(50)


@pytest.fixture(scope="module")
def fit():
    ratios = {"nugget": 1, "partial_sill": 2, "region_variance": 0.5}
    model = fp.bayes.TwoStageSpatial("z ~ cover", "kind", XY, ratios=ratios, priors={"decay": 3})
    return model.fit(TABLE, rng=0)


def posterior_sd(variances, crossed, design):
    """Of quantities with these prior variances, covariances with the sample, and trends."""
    inverse = np.linalg.inv(V[:30, :30])
    x = X[:30]
    spread = np.linalg.inv(x.T @ inverse @ x)
    residuals = Y[:30] - x @ spread @ x.T @ inverse @ Y[:30]
    scale = residuals @ inverse @ residuals / (30 - 2 - 2)
    gaps = design - crossed @ inverse @ x
    explained = np.sum(crossed @ inverse * crossed, axis=1)
    return np.sqrt(scale * (variances - explained + np.sum(gaps @ spread * gaps, axis=1)))


def test_coefficients(fit):
    assert_allclose(fit.standard_errors, posterior_sd(0, np.zeros((2, 30)), np.eye(2)), rtol=0.05)


def test_region_effects(fit):
    expected = posterior_sd(0.5, 0.5 * REGIONS[:30].T, np.zeros((3, 2)))
    assert_allclose(fit.region_effects().se, expected, rtol=0.01)


def test_spatial_effects(fit):
    expected = posterior_sd(2, FIELD[:, :30], np.zeros((50, 2)))
    assert_allclose(fit.spatial_effects(TABLE).se, expected, rtol=0.01)


def test_predictions_and_units(fit):
    expected = posterior_sd(3.5, V[30:, :30], X[30:])
    assert_allclose(fit.predict(TABLE[30:]).se, expected, rtol=0.01)
    assert_allclose(fit.population().units().sd[30:], expected, rtol=0.01)


def test_totals_and_their_draws(fit):
    crossed = V[30:, :30].sum(axis=0, keepdims=True)
    expected = posterior_sd(V[30:, 30:].sum(), crossed, X[30:].sum(axis=0)).item()
    population = fit.population()
    assert population.total().se == pytest.approx(expected, rel=0.01)
    assert population.draws("total", draws=3000, rng=0).std() == pytest.approx(expected, rel=0.05)


def test_shares_spread_as_simulated_populations_do(fit):
    population = fit.population()
    median = np.median(Y[:30])
    shares = np.mean(population.simulate(1500, rng=0) <= median, axis=1)
    assert population.cdf(median, draws=1500, rng=1).se == pytest.approx(shares.std(), rel=0.08)
