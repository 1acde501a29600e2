"""A smooth surface with next to no nugget, whose kriging equations are very ill-conditioned."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import fpcore as fp
from fpcore.solvers.kriging import block, equations, interpolation, neighborhood

from common import FIXED, kriging, misfit, survey

N = 500
SMOOTH = fp.Gaussian(64, 182, 1e-6 / 12)  # the nugget is the variance of rounding


@cache
def surface():
    table = pd.DataFrame(np.random.default_rng(0).uniform(0, 150, (1200, 2)), columns=["x", "y"])
    table["truth"] = (100 + 10 * np.sin(table.x / 60) * np.cos(table.y / 80)).round(3)
    table["z"] = table.truth.where(table.index < N)
    return table.assign(cell=table.x // 30 * 5 + table.y // 30)


def fitted(solver):
    return kriging("z ~ 1", covariance=SMOOTH, solver=solver).fit(surface())


def assert_honest(estimate, exact, most):
    """Beside the best predictor, another errs by the square root of its excess variance."""
    assert np.all(estimate.se > 0.999 * exact.se)
    assert np.median(estimate.se / exact.se) < most
    excess = np.maximum(estimate.se**2 - exact.se**2, 0) + (0.05 * exact.se) ** 2
    assert np.mean((estimate.estimate - exact.estimate) ** 2 / excess) < 2


@pytest.fixture(params=["as set", "no convergence", "too large for dense", "coarse grid"])
def route(request, monkeypatch):
    """Sends a small sample along each of the routes that a large one can take."""
    monkeypatch.setattr(equations, "_MOST_ITERATIONS", 300 if request.param == "as set" else 2)
    if request.param in ("too large for dense", "coarse grid"):
        monkeypatch.setattr(equations, "DENSE_PRODUCTS", 100)
        monkeypatch.setattr(block, "DENSE_PRODUCTS", 100)
    if request.param == "coarse grid":
        monkeypatch.setattr(equations.KrigingEquations, "sums_to", lambda *_: None)


def test_predictions(route):
    rows = surface()[N:]
    predicted = fitted(fp.Vecchia()).predict(rows)
    assert_honest(predicted, fitted(fp.Dense()).predict(rows), 1.1)
    assert rows.truth.between(predicted.lower, predicted.upper).mean() > 0.95


@pytest.mark.parametrize("solver", [fp.Vecchia(), fp.Tapered(30)], ids=repr)
def test_totals(route, solver):
    totals, exact = (fitted(s).population().total(by="cell") for s in (solver, fp.Dense()))
    assert_honest(totals, exact, 1.5)


def test_conditional_draws(route):
    draws = fitted(fp.Vecchia()).population().simulate(2, rng=0)[:, N:]
    exact = fitted(fp.Dense()).predict(surface()[N:])
    assert 0.9 < np.std((draws - exact.estimate) / exact.se) < 1.3


def test_misfits_of_an_early_stop_are_kriged_away(monkeypatch):
    monkeypatch.setattr(interpolation, "_TOLERANCE", 1e-3)
    rows = surface()[N:]
    assert_honest(fitted(fp.Vecchia()).predict(rows), fitted(fp.Dense()).predict(rows), 1.1)


def test_sums_with_errors_of_the_size_of_the_nugget_are_not_trusted():
    process = fitted(fp.Vecchia())._process
    points = process.system.sample.points
    near = neighborhood.NeighborhoodKriging(process.kernel, points)
    matrix = process.kernel.matrix(points, points)
    assert near.is_resolved_by(lambda w: matrix @ w, points)
    assert not near.is_resolved_by(lambda w: matrix @ w + process.kernel.nugget * w, points)


@misfit
def test_a_total_from_sums_warns_and_keeps_its_error(monkeypatch):
    table = survey(900, 400)
    exact = kriging("z ~ 1", covariance=FIXED).fit(table).population().total()
    monkeypatch.setattr(equations, "_MOST_ITERATIONS", 1)
    monkeypatch.setattr(equations, "DENSE_PRODUCTS", 100)
    process = kriging("z ~ 1", covariance=FIXED, solver=fp.Vecchia(1)).fit(table)._process
    rest = table[["x", "y"]].to_numpy()[400:]
    c = process.kernel.matrix(process.system.sample.points, rest).sum(axis=1)
    form = process.kernel.matrix(rest, rest).sum()
    with pytest.warns(fp.FpcoreWarning, match="could not be solved accurately"):
        total, variance = process.total_from_covariance_sums(c, form, np.array([500.0]), 500)
    assert variance > exact.se**2
    assert abs(total + table.z.sum() - exact.estimate) < 3 * np.sqrt(variance - exact.se**2)


def test_totals_from_neighbours_are_nearly_the_best_on_a_rough_surface(monkeypatch):
    table = survey(900, 400)
    exact = kriging(covariance=FIXED).fit(table).population().total(by="kind")
    monkeypatch.setattr(equations, "_MOST_ITERATIONS", 0)
    monkeypatch.setattr(equations, "DENSE_PRODUCTS", 100)
    fit = kriging(covariance=FIXED, solver=fp.Vecchia()).fit(table)
    total = fit.population().total(by="kind")
    assert_allclose(total.se, exact.se, rtol=0.02)
    assert np.abs((total.estimate - exact.estimate) / exact.se).max() < 0.3
