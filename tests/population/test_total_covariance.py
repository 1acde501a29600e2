"""The joint covariance of domains' totals, against dense NumPy and against contrasts of totals."""

import warnings
from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import cdist

import fpcore as fp
from fpcore.errors import InputError
from fpcore.solvers.kriging import block, joint
from fpcore.solvers.kriging.equations import IllConditionedError

COORDS = ("x", "y")
COVARIANCE = fp.Exponential(partial_sill=2.0, range=0.3, nugget=0.5)
N = 70
SIZE = 5  # Domain 2 is empty.
RUN = {"draws": 50, "warmup": 100, "rng": 1}


@cache
def frame(rows=150):
    """Return a frame whose first N rows are observed. Area 7 has none of those."""
    rng = np.random.default_rng(3)
    table = pd.DataFrame(rng.random((rows, 5)), columns=["x", "y", "a", "o", "u"])
    table["area"] = np.arange(rows) % np.where(np.arange(rows) < N, 7, 8)
    table["half"] = np.where(table.x < 0.5, "west", "east")
    table["z"] = 9 + 4 * table.a + 2 * np.sin(5 * table.x) + np.cos(table.area)
    table["z"] += rng.normal(size=rows)
    table["w"] = 1.5 + table.u
    table["yes"] = (table.z > 11).astype(float)
    table.loc[N:, ["z", "yes"]] = np.nan
    return table


def question(table):
    """Return the weights and domains of the unobserved rows."""
    rest = table[N:]
    domains = np.array([0, 1, 3, 4])[np.digitize(rest.y, [0.1, 0.4, 0.8])]
    return 0.5 + rest.o.to_numpy(), domains


def error_covariance(table, covariance, working=None):
    """Return the covariance of the errors of the BLUP under `working`, with the design [1 a]."""
    working = covariance if working is None else working
    weights, domains = question(table)
    b = np.eye(SIZE)[domains] * weights[:, np.newaxis]
    x = np.column_stack([np.ones(len(table)), table.a])
    system = np.block([[working[:N, :N], x[:N]], [x[:N].T, np.zeros((2, 2))]])
    kriging = np.linalg.solve(system, np.vstack([working[:N, N:] @ b, x[N:].T @ b]))[:N]
    w = np.vstack([kriging, -b])
    return w.T @ covariance @ w


def spatial(table):
    return 2 * np.exp(-cdist(table[["x", "y"]], table[["x", "y"]]) / 0.3) + 0.5 * np.eye(len(table))


def found(fit, table):
    return fit.population()._predictor.total_covariance(*question(table), SIZE)


def assert_close(actual, expected, tolerance):
    """Compare covariances on the scale of correlations."""
    sds = np.sqrt(np.diagonal(expected))
    assert np.all(np.abs(actual - expected) <= tolerance * np.outer(sds, sds))


@pytest.mark.parametrize("solver", [fp.Dense(), fp.Vecchia(10), fp.Tapered(0.6)], ids=str)
def test_kriging_equals_dense(solver):
    table = frame()
    fit = fp.Kriging("z ~ a + offset(o)", COORDS, covariance=COVARIANCE, solver=solver).fit(table)
    assert_close(found(fit, table), error_covariance(table, spatial(table)), 1e-5)


def test_kriging_on_grids_equals_dense(monkeypatch):
    monkeypatch.setattr(joint, "_sums_directly", lambda *_: False)
    monkeypatch.setattr(joint, "grid_pays", lambda *_: True)
    table = frame(2000)
    fit = fp.Kriging("z ~ a", COORDS, covariance=COVARIANCE).fit(table)
    assert_close(found(fit, table), error_covariance(table, spatial(table)), 1e-3)


def test_a_grid_that_is_too_coarse_gives_way_or_warns(monkeypatch):
    monkeypatch.setattr(joint, "_sums_directly", lambda *_: False)
    monkeypatch.setattr(joint, "grid_pays", lambda *_: True)
    monkeypatch.setattr(joint, "_TOLERANCE", -1.0)
    table = frame()
    fit = fp.Kriging("z ~ a", COORDS, covariance=COVARIANCE).fit(table)
    assert_close(found(fit, table), error_covariance(table, spatial(table)), 1e-9)
    monkeypatch.setattr(joint, "_LAST_RESORT_PAIRS", 0)
    with pytest.warns(UserWarning, match="cannot resolve the covariances"):
        found(fit, table)


@pytest.mark.parametrize("power", [0, 2])
def test_regression_equals_dense(power):
    table = frame()
    fit = fp.Regression("z ~ a", variance_power=power).fit(table)
    mean = fit.coefficients.iloc[0] + fit.coefficients.iloc[1] * table.a
    expected = error_covariance(table, np.diag(fit.variance * mean**power), np.eye(len(table)))
    assert_close(found(fit, table), expected, 1e-9)


def test_a_supplied_matrix_equals_dense():
    table = frame()
    fit = fp.bayes.Regression("z ~ a", variance=spatial(table), scale=1).fit(table)
    assert_close(found(fit, table), error_covariance(table, spatial(table)), 1e-9)


def same_area(table):
    return np.equal.outer(table.area.to_numpy(), table.area.to_numpy())


def test_nested_error_equals_dense_but_for_the_estimated_variances():
    table = frame()
    fit = fp.smallarea.NestedError("z ~ a", "area").fit(table, **RUN)
    covariance = fit.area_variance * same_area(table) + fit.unit_variance * np.eye(len(table))
    weights, domains = question(table)
    masses = pd.crosstab(domains, table.area[N:].to_numpy(), weights, aggfunc="sum")
    masses = masses.reindex(range(SIZE)).fillna(0).to_numpy()[:, :7]
    g3 = masses * fit._eblup.errors.g3_correction @ masses.T
    assert_close(found(fit, table), error_covariance(table, covariance) + g3, 1e-8)


def test_a_posterior_with_fixed_variances_equals_dense():
    table = frame()
    priors = {"nugget": 0.5, "partial_sill": 2, "decay": 1 / 0.3, "region_variance": 1.5}
    fit = fp.bayes.RegionalSpatial("z ~ a", "area", COORDS, priors=priors).fit(table, **RUN)
    covariance = (1.5 + spatial(table)) * same_area(table)
    assert_close(found(fit, table), error_covariance(table, covariance), 1e-8)


FITS = {
    "two stages": lambda t: fp.bayes.TwoStage("z ~ a", "area").fit(t, **RUN),
    "one field": lambda t: fp.bayes.TwoStageSpatial("z ~ a", "area", COORDS).fit(t, **RUN),
    "separate fields": lambda t: fp.bayes.RegionalSpatial("z ~ a", "area", COORDS).fit(t, **RUN),
    "binary": lambda t: fp.smallarea.PseudoLikelihood(
        "yes ~ a", "area", "w", family="bernoulli"
    ).fit(t, **RUN),
    "kriging strata": lambda t: fp.Kriging("z ~ a", COORDS, strata="half").fit(t),
    "regression strata": lambda t: fp.Regression("z ~ a", strata="half").fit(t),
    "residual kriging": lambda t: fp.ResidualKriging("z ~ a", COORDS, strata="half").fit(t),
    "student": lambda t: fp.bayes.Regression("z ~ a + offset(o)", variance="w").fit(t),
    "empirical": lambda t: fp.bayes.Regression("z ~ a", extra="u", method="empirical").fit(t),
    "nested error": lambda t: fp.smallarea.NestedError("z ~ a", "area").fit(t, **RUN),
    "you-rao": lambda t: fp.smallarea.NestedError(
        "z ~ a", "area", weights="w", adjustment="you-rao"
    ).fit(t, **RUN),
    "pfeffermann-sverchkov": lambda t: fp.smallarea.NestedError(
        "z ~ a", "area", weights="w", adjustment="pfeffermann-sverchkov"
    ).fit(t, **RUN),
}


def assert_agrees_with_totals(predictor, table, rtol=1e-7):
    """The diagonal is that of `totals`, and so is the variance of a difference."""
    weights, domains = question(table)
    covariance = predictor.total_covariance(weights, domains, SIZE)
    np.testing.assert_allclose(covariance, covariance.T, rtol=1e-12)
    variances = predictor.totals(weights, domains, SIZE)[1]
    np.testing.assert_allclose(np.diagonal(covariance), variances, rtol=rtol)
    for contrast in np.array([[0, 1, 0, -1, 0], [1, 1, 0, 1, 1], [-1, 0, 0, 0, 1]]):
        _, variance = predictor.totals(weights * contrast[domains], 0 * domains, 1)
        assert contrast @ covariance @ contrast == pytest.approx(variance[0], rel=rtol)


@pytest.mark.parametrize("fit", FITS.values(), ids=FITS)
@pytest.mark.slow
def test_contrasts_agree_with_totals(fit):
    with warnings.catch_warnings(action="ignore"):  # The chains are short.
        predictor = fit(frame()).population()._predictor
    assert_agrees_with_totals(predictor, frame())


def test_kriging_from_neighbors_agrees_with_totals(monkeypatch):
    def fail(*_):
        raise IllConditionedError

    monkeypatch.setattr(block, "kriged_batches", fail)
    fit = fp.Kriging("z ~ a", COORDS, covariance=COVARIANCE).fit(frame())
    assert_agrees_with_totals(fit.population()._predictor, frame())


def test_bounds_on_variances_keep_the_correlations(monkeypatch):
    monkeypatch.setattr(block, "needs_variance_bounds", lambda *_: True)
    monkeypatch.setattr(block, "_LOCAL_NEIGHBORS", 3)
    table = frame()
    fit = fp.Kriging("z ~ a", COORDS, covariance=COVARIANCE).fit(table)
    bounds = fit.population()._predictor.totals(*question(table), SIZE)[1]
    exact = error_covariance(table, spatial(table))
    stretch = np.sqrt(bounds / np.maximum(np.diagonal(exact), 1e-300))
    assert stretch.max() > 1.001
    assert_close(found(fit, table), exact * np.outer(stretch, stretch), 1e-9)


def test_a_bootstrap_rescales_the_errors_of_the_means():
    table = frame()
    fit = fp.smallarea.NestedError("z ~ a", "area", mse="bootstrap").fit(table, draws=200, rng=1)
    variances = fit.population()._predictor.totals(*question(table), SIZE)[1]
    np.testing.assert_allclose(np.diagonal(found(fit, table)), variances)
    assert_close(found(fit, table), found(FITS["nested error"](table), table), 0.1)


def test_too_many_domains_are_refused():
    predictor = fp.Kriging("z ~ a", COORDS).fit(frame()).population()._predictor
    with pytest.raises(InputError, match="joint covariance of 10,000,000 domains"):
        predictor.total_covariance(*question(frame()), 10**7)
