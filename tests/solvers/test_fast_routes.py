"""Each fast route of kriging agrees with the direct one, on every layout and for every family."""

from dataclasses import replace
from itertools import cycle, product

import numpy as np
import pytest
from layouts import LAYOUTS, laid_out
from numpy.testing import assert_allclose

import fpcore as fp
from fpcore.kernels.global_kriging import GlobalKriging
from fpcore.kernels.local_kriging import LocalKriging
from fpcore.solvers.dense import DenseFactor
from fpcore.solvers.kriging import block, out_of_core
from fpcore.solvers.kriging.process import Process

from common import ANISOTROPIC, FAMILIES, FIXED, family_id, misfit

pytestmark = misfit

WITHOUT_NUGGETS = [replace(FIXED, nugget=0), fp.Matern(2.0, 0.1, 1e-6, 1.5)]
QUICK = [*zip(cycle(LAYOUTS), FAMILIES), ("uniform", ANISOTROPIC)]
CASES = [
    pytest.param(
        layout,
        covariance,
        id=f"{layout}-{family_id(covariance)}-{covariance.nugget}",
        marks=[] if (layout, covariance) in QUICK else pytest.mark.slow,
    )
    for layout, covariance in [*product(LAYOUTS, FAMILIES + WITHOUT_NUGGETS), QUICK[-1]]
]


def assert_agree(fast, direct, estimates=1e-4, errors=1e-3):
    assert np.max(np.abs(fast.estimate - direct.estimate) / direct.se) < estimates
    assert_allclose(fast.se, direct.se, rtol=errors)


def count_calls(monkeypatch, owner, name, measure):
    """Return a list that gets a measure of the arguments and the result of each call."""
    original = getattr(owner, name)
    measures = []

    def counted(*arguments, **options):
        result = original(*arguments, **options)
        measures.append(measure(arguments, result))
        return result

    monkeypatch.setattr(owner, name, counted)
    return measures


@pytest.mark.parametrize(("layout", "covariance"), CASES)
def test_tiles_predict_as_a_solve_for_each_unit_does(layout, covariance, monkeypatch):
    table, model = laid_out(layout, covariance, units=20_300, observed=300)
    fit = model.fit(table)
    solved = count_calls(monkeypatch, DenseFactor, "krige_directly", lambda given, _: len(given[1]))
    fast = fit.predict(table[300:])
    if covariance.nugget > 0.1:
        assert sum(solved) < 100
    monkeypatch.setattr(GlobalKriging, "pays", staticmethod(lambda *sizes: False))
    assert_agree(fast, fit.predict(table[300:]))


@pytest.mark.parametrize(("layout", "covariance"), CASES)
def test_shared_neighbors_predict_as_separate_ones_do(layout, covariance, monkeypatch):
    table, model = laid_out(layout, covariance, units=5300, observed=300, solver=fp.Vecchia(10))
    fit = model.fit(table)
    fast = fit.predict(table[300:])
    monkeypatch.setattr(LocalKriging, "__call__", LocalKriging.one_by_one)
    assert_agree(fast, fit.predict(table[300:]), estimates=1e-5, errors=1e-6)


@pytest.mark.parametrize(("layout", "covariance"), CASES)
def test_a_sweep_gives_the_total_that_direct_sums_give(layout, covariance, monkeypatch):
    table, model = laid_out(layout, covariance, units=25_200, observed=200)
    fit = model.fit(table)
    swept = count_calls(monkeypatch, block, "krige_large_domains", lambda _, kriged: kriged[0])
    fast = fit.population().total(weights="area")
    if layout == "uniform" and covariance.nugget > 0.1:
        assert swept[0] is not None
    monkeypatch.setattr(block, "_EXACT_FORM_PAIRS", np.inf)
    assert_agree(fast, fit.population().total(weights="area"))


@pytest.mark.parametrize("layout", ["uniform", pytest.param("globe", marks=pytest.mark.slow)])
def test_a_streamed_sweep_gives_the_total_that_direct_sums_give(layout, monkeypatch):
    table, model = laid_out(layout, FIXED, units=25_200, observed=200)
    fit = model.fit(table[:200])
    rest = table[200:].drop(columns="z")
    parts = [rest[start : start + 9000] for start in range(0, len(rest), 9000)]
    monkeypatch.setattr(out_of_core, "POINTS_IN_MEMORY", 10_000)
    monkeypatch.setattr("fpcore.population.streaming.query.ROWS_IN_MEMORY", 10_000)
    monkeypatch.setattr(block, "_EXACT_FORM_PAIRS", np.inf)
    direct = fit.population(nonsample=rest).total(weights="area")

    swept = count_calls(monkeypatch, Process, "total_by_sweep", lambda _, total: total)
    assert_agree(fit.population(nonsample=parts).total(weights="area"), direct, estimates=1e-3)
    assert swept[0] is not None

    monkeypatch.setattr(Process, "total_by_sweep", lambda *arguments: None)
    assert_agree(fit.population(nonsample=parts).total(weights="area"), direct, estimates=1e-3)


def test_an_adjusted_interval_is_the_same_from_shared_sweeps(monkeypatch):
    table, model = laid_out("clusters", FIXED, units=25_150, observed=150)
    fit = replace(model, covariance=fp.Exponential()).fit(table)
    fast = fit.population().mean(interval="adjusted")
    monkeypatch.setattr(block, "_LEAST_SWEPT_ROWS", 10**9)
    direct = fit.population().mean(interval="adjusted")
    assert_agree(fast, direct)
    assert_allclose([fast.lower, fast.upper], [direct.lower, direct.upper], atol=3e-3 * direct.se)
