"""The formula for the errors of kriged shares and quantiles, against simulated populations."""

from dataclasses import replace

import numpy as np
import pytest
from layouts import LAYOUTS, laid_out
from numpy.testing import assert_allclose

import fpcore as fp
from fpcore.population.chambers_dunstan import ChambersDunstan

import reference
from common import FAMILIES, FIXED, misfit

pytestmark = misfit

SHARES = [0.1, 0.5, 0.9]


@pytest.mark.parametrize(
    ("layout", "covariance"),
    [
        ("clusters", FAMILIES[1]),
        *(pytest.param(LAYOUTS[k], FAMILIES[k], marks=pytest.mark.slow) for k in (0, 2, 3)),
    ],
)
def test_under_a_known_covariance(layout, covariance, monkeypatch):
    table, model = laid_out(layout, covariance, units=700, observed=80)
    y = table.z.to_numpy()
    is_unobserved = np.isnan(y)
    matrix = reference.covariance(covariance, table[list(model.coords)].to_numpy())
    mean, spread = reference.conditional(matrix, np.c_[np.ones(700), table.cover], y)
    root = np.linalg.cholesky(spread[np.ix_(is_unobserved, is_unobserved)])
    drawn = np.tile(mean, (10_000, 1))
    drawn[:, is_unobserved] += np.random.default_rng(1).normal(size=(10_000, 620)) @ root.T

    monkeypatch.delattr(ChambersDunstan, "_simulated_deviations")
    population = model.fit(table).population()
    at = np.nanquantile(y, SHARES)
    shares = population.cdf(at, method="model")
    truths = np.column_stack([np.mean(drawn <= threshold, axis=1) for threshold in at])
    assert_allclose(shares.se, np.sqrt(np.mean((truths - shares.estimate) ** 2, axis=0)), 0.03)

    quantiles = population.quantile(SHARES, method="model")
    truths = np.sort(drawn)[:, [69, 349, 629]]
    errors = np.sqrt(np.mean((truths - quantiles.estimate) ** 2, axis=0))
    assert_allclose(quantiles.se, errors, 0.06)


@pytest.mark.slow
def test_a_lopsided_posterior_gets_more_nodes(monkeypatch):
    table, model = laid_out("three dimensions", FIXED, units=1240, observed=40, seed=18)
    population = replace(model, covariance=fp.Exponential()).fit(table).population()
    at = table.z.quantile(SHARES)
    by_formula = population.cdf(at, by="side", method="model")
    monkeypatch.setattr(ChambersDunstan, "_by_formula", lambda *arguments: None)
    simulated = population.cdf(at, by="side", method="model", draws=10_000, rng=1)
    assert_allclose(by_formula.se, simulated.se, 0.1)  # Three nodes alone err by a third.
