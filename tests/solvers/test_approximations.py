"""The Vecchia and tapered solvers, against the dense one."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

import fpcore as fp
from fpcore.solvers import dense, sparse, tapered
from fpcore.solvers.kriging import block
from fpcore.solvers.kriging.conditional_simulation import conditional_draws

import reference
from common import (
    ANISOTROPIC,
    FAMILIES,
    FIXED,
    arrays,
    assert_same,
    family_id,
    kriging,
    shared,
    survey,
)


@pytest.mark.parametrize("covariance", [*FAMILIES, ANISOTROPIC, fp.Exponential()], ids=family_id)
@pytest.mark.parametrize("method", ["reml", "ml"])
def test_vecchia_with_every_neighbour_is_dense(covariance, method):
    table = survey(150, 60)
    exact, fit = (
        kriging(covariance=covariance, solver=s, method=method).fit(table)
        for s in (fp.Dense(), fp.Vecchia(60))
    )
    assert_allclose(fit.log_likelihood, exact.log_likelihood, rtol=1e-9)
    exact = kriging(covariance=fit.covariance, solver=fp.Dense(), method=method).fit(table)
    assert_allclose(fit.coefficients, exact.coefficients, rtol=1e-9)
    assert_allclose(fit.leave_one_out(), exact.leave_one_out(), rtol=1e-9)
    assert_same(fit.predict(table), exact.predict(table))
    assert_same(fit.population().total(by="kind"), exact.population().total(by="kind"))


@pytest.mark.slow
@pytest.mark.parametrize("share", [0, 0.1, 0.5])
def test_vecchia_totals_at_3000_of_20000(share):
    table = survey(20_000, 3000, fp.Exponential(1 - share, 0.1, share))
    fit = kriging(solver=fp.Vecchia()).fit(table)
    exact = kriging(solver=fp.Dense()).fit(table).population().total()
    total = fit.population().total()
    assert abs(total.estimate - exact.estimate) < 0.1 * exact.se
    assert_allclose(total.se, exact.se, rtol=0.01)


@pytest.mark.parametrize("solver", [fp.Vecchia(2), fp.Tapered(0.05)], ids=repr)
def test_totals_use_the_true_covariance_however_rough_the_solver(solver):
    table = survey(900, 400)
    exact, total = (
        kriging(covariance=FIXED, solver=s).fit(table).population().total(by="kind")
        for s in (fp.Dense(), solver)
    )
    assert np.abs((total.estimate - exact.estimate) / exact.se).max() < 1e-3
    assert_allclose(total.se, exact.se, rtol=1e-6)


@pytest.mark.parametrize(
    "covariance", [FIXED, replace(FIXED, anisotropy=ANISOTROPIC.anisotropy)], ids=family_id
)
def test_many_domains_of_a_large_sample_get_close_upper_bounds(monkeypatch, covariance):
    monkeypatch.setattr(block, "DENSE_PRODUCTS", 100)
    table = survey(3000, 1500, covariance)
    table["cell"] = np.where(table.index % 9, 5 * np.floor(5 * table.x) + np.floor(5 * table.y), -1)
    exact, total = (
        kriging(covariance=covariance, solver=s).fit(table).population().total(by="cell")
        for s in (fp.Dense(), fp.Vecchia())
    )
    assert "upper bounds" in total.method
    assert np.abs((total.estimate - exact.estimate) / exact.se).max() < 1e-3
    assert np.all((total.se > exact.se * (1 - 1e-6)) & (total.se < exact.se * 1.002))


@pytest.mark.parametrize("solver", [fp.Dense(), fp.Vecchia(3), fp.Tapered(0.3)], ids=repr)
def test_conditional_draws_are_centred_on_the_solvers_predictions(solver):
    table = survey(70, 60)
    points, x, _ = arrays(table)
    fit = kriging(covariance=FIXED, solver=solver).fit(table)
    count = 10_000
    rng = np.random.default_rng(0)
    draws = next(conditional_draws(fit._process, FIXED, points[60:], x[60:], [count], rng)).mean
    errors = draws.mean(axis=0) - fit.predict(table[60:]).estimate
    assert np.all(np.abs(errors) < 4 * draws.std(axis=0) / np.sqrt(count))


@pytest.mark.parametrize("band", [True, False])
def test_tapering_is_kriging_with_the_tapered_covariance(monkeypatch, band):
    if not band:
        monkeypatch.setattr(sparse, "_LARGEST_BAND", 0)
    table = survey(140, 90)
    points, x, y = arrays(table)
    fit = kriging(solver=fp.Tapered(0.4, order=2)).fit(table)
    taper = reference.wendland(reference.distances(FIXED, points, points) / 0.4, order=2)
    v = reference.covariance(fit.covariance, points) * taper
    assert fit.converged
    assert_allclose(
        fit.log_likelihood, reference.log_likelihood(v[:90, :90], x[:90], y[:90]), rtol=1e-10
    )
    mean, spread = reference.conditional(v, x, y)
    assert_same(fit.predict(table[90:]), (mean[90:], np.sqrt(np.diag(spread)[90:])))
    mean, spread = reference.conditional(v, x, np.r_[np.nan, y[1:]])
    assert_allclose(fit.leave_one_out().loc[0, ["predicted", "se"]], [mean[0], spread[0, 0] ** 0.5])
    with pytest.warns(fp.FpcoreWarning, match="taper is short"):
        fit.population()


def test_the_tapered_pilot_leads_to_the_same_optimum(monkeypatch):
    table, model = survey(600, 600, replace(FIXED, range=0.03)), kriging(solver=fp.Tapered(0.15))
    alone = model.fit(table)
    monkeypatch.setattr(tapered, "_PILOT_PATCH_SIZE", 20)
    assert_allclose(model.fit(table).log_likelihood, alone.log_likelihood, atol=1e-5, rtol=0)


def test_the_dense_pilot_leads_to_the_same_optimum(monkeypatch):
    table = survey(400, 400)
    piloted = kriging().fit(table)
    monkeypatch.setattr(dense, "_PILOT_FROM", 1000)
    assert_allclose(kriging().fit(table).log_likelihood, piloted.log_likelihood, atol=1e-5, rtol=0)


def test_a_dense_solver_too_large_for_memory_is_refused():
    values = np.random.default_rng(0).random((3, 400_000))
    with pytest.raises(fp.InputError, match=r"GB.*fp.Vecchia\(\).*fp.Tapered"):
        kriging("z ~ 1", solver=fp.Dense()).fit(dict(zip("xyz", values, strict=True)))


@pytest.mark.slow
def test_modis():
    cells = shared("modis_temperature.csv.gz")
    hidden = cells[cells.temp.isna() & cells.true_temp.notna()]
    fit = fp.Kriging("temp ~ lon + lat", ("lon", "lat"), crs="planar").fit(cells)
    predicted = fit.predict(hidden)
    assert (fit.converged, fit.boundary) == (True, ("nugget",))
    assert np.sqrt(np.mean((predicted.estimate - hidden.true_temp) ** 2)) <= 1.67
    assert 0.93 < hidden.true_temp.between(predicted.lower, predicted.upper).mean() < 0.97
