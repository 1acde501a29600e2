"""Predictions from the other units or clusters, against refits in dense NumPy."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.distance import cdist

import fpcore as fp

COVARIANCE = fp.Exponential(partial_sill=2.0, range=0.3, nugget=0.5)


def survey(n, seed=0):
    """Return n observed rows and then 5 unobserved ones. Level c is that of rows 0 and 1 alone."""
    rng = np.random.default_rng(seed)
    table = pd.DataFrame(rng.random((n + 5, 4)), columns=["x", "y", "a", "o"])
    table["z"] = 8 + 5 * table.a + np.sin(6 * table.x) + rng.normal(size=n + 5)
    table["level"] = np.array(["a", "b"])[np.arange(n + 5) % 2]
    table.loc[:1, "level"] = "c"
    table.loc[n:, "z"] = np.nan
    return table


def covariance_of(table):
    distances = cdist(table[["x", "y"]], table[["x", "y"]])
    return 2 * np.exp(-distances / 0.3) + 0.5 * np.eye(len(table))


def refits(design, y, covariance, clusters=None, working=None):
    """Predict each cluster by the BLUP under `working`, with its error under `covariance`."""
    n = len(y)
    working = covariance if working is None else working
    singles = np.arange(n)
    mean = np.array(y, dtype=float)
    sd = np.zeros(n)
    for codes in [singles] if clusters is None else [singles, clusters]:
        for code in np.unique(codes):
            kept = codes != code
            x = design[kept]
            inverse = np.linalg.inv(working[np.ix_(kept, kept)])
            to_beta = np.linalg.pinv(x.T @ inverse @ x, 1e-11) @ x.T @ inverse
            for i in np.flatnonzero(~kept):
                simple = working[i, kept] @ inverse
                w = np.zeros(n)
                w[kept] = simple + (design[i] - simple @ x) @ to_beta
                if np.allclose(w @ design, design[i], atol=1e-7):
                    mean[i] = w @ y
                    w[i] = -1
                    sd[i] = np.sqrt(w @ covariance @ w)
    return mean, sd


def design_of(sample):
    return np.column_stack([pd.get_dummies(sample.level).to_numpy(float), sample.a])


def left_out(fit, clusters=None):
    return fit.population()._predictor.left_out_distributions(clusters)


def assert_matches(found, expected, rtol=1e-7):
    np.testing.assert_allclose(found.mean, expected[0], rtol=rtol)
    np.testing.assert_allclose(found.sd, expected[1], rtol=rtol)


CLUSTERINGS = {
    "units": None,
    "pairs, one of which is a whole level": np.arange(60) // 2,
    "uneven, with unused codes": 2 * np.repeat([3, 0, 1, 2, 4, 5], [5, 1, 3, 2, 40, 9]),
    "scattered": np.arange(60) % 7,
    "one": np.zeros(60, dtype=int),
}


@pytest.mark.parametrize("clusters", CLUSTERINGS.values(), ids=CLUSTERINGS)
@pytest.mark.parametrize("solver", [fp.Dense(), fp.Vecchia(60), fp.Tapered(1e5)], ids=str)
def test_kriging_equals_refits(solver, clusters):
    table = survey(60)
    sample = table[:60]
    model = fp.Kriging(
        "z ~ level + a + offset(o)", ("x", "y"), covariance=COVARIANCE, solver=solver
    )
    y = (sample.z - sample.o).to_numpy()
    mean, sd = refits(design_of(sample), y, covariance_of(sample), clusters)
    assert_matches(left_out(model.fit(table), clusters), (mean + sample.o, sd), rtol=1e-6)


@pytest.mark.parametrize("clusters", CLUSTERINGS.values(), ids=CLUSTERINGS)
@pytest.mark.parametrize("power", [0, 1.5])
def test_regression_equals_refits(power, clusters):
    table = survey(60)
    sample = table[:60]
    fit = fp.Regression("z ~ level + a", variance_power=power).fit(table)
    design = design_of(sample)
    y = sample.z.to_numpy()
    variances = fit.variance * (design @ np.linalg.lstsq(design, y)[0]) ** power
    mean, sd = refits(design, y, np.diag(variances), clusters, working=np.eye(60))
    # A unit's own variance is that of its deleted mean.
    sd = np.sqrt(sd**2 - variances + fit.variance * mean**power)
    assert_matches(left_out(fit, clusters), (mean, sd))


def test_empirical_errors_keep_the_fits_residuals():
    predictor = fp.Regression("z ~ a", errors="empirical").fit(survey(30)).population()._predictor
    found = predictor.left_out_distributions().residuals
    np.testing.assert_array_equal(found, predictor.distributions().residuals)


@pytest.mark.parametrize("clusters", [None, np.arange(30) // 5])
@pytest.mark.parametrize(
    "model",
    [fp.Regression("z ~ level"), fp.Kriging("z ~ level", ("x", "y"), covariance=COVARIANCE)],
)
def test_the_only_unit_of_a_level_is_its_own_prediction(model, clusters):
    table = survey(30)
    table.loc[0, "level"] = "a"
    found = left_out(model.fit(table), clusters)
    assert found.mean[1] == pytest.approx(table.z[1], rel=1e-14)
    assert np.flatnonzero(~(found.sd > 0)).tolist() == [1]
    assert found.sd[1] == 0


def test_strata_are_left_out_apart():
    table = survey(40).assign(stratum=lambda t: np.where(t.index % 3, "p", "q"))
    table.loc[7, "stratum"] = "census"
    clusters = np.arange(40) // 4
    found = left_out(fp.Regression("z ~ a", strata="stratum").fit(table), clusters)
    for name in "pq":
        units = np.flatnonzero(table.stratum[:40] == name)
        alone = left_out(fp.Regression("z ~ a").fit(table[table.stratum == name]), clusters[units])
        assert_matches(found.take(units), (alone.mean, alone.sd))
    assert (found.mean[7], found.sd[7]) == (table.z[7], 0)


def test_large_clusters_under_vecchia_are_close_to_dense():
    table = survey(900)
    clusters = np.digitize(table.x[:900], [0.05, 0.5, 0.6])
    dense, vecchia = (
        left_out(
            fp.Kriging("z ~ a", ("x", "y"), covariance=COVARIANCE, solver=solver).fit(table),
            clusters,
        )
        for solver in (fp.Dense(), fp.Vecchia())
    )
    assert np.sqrt(np.mean(((vecchia.mean - dense.mean) / dense.sd) ** 2)) < 0.05
    # Variances given the nearest observations are upper bounds, and loosest in the widest gaps.
    assert np.median(vecchia.sd / dense.sd) < 1.01
    assert np.all((vecchia.sd > 0.99 * dense.sd) & (vecchia.sd < 1.05 * dense.sd))


def test_errors_are_kept_with_the_fit():
    process = (
        fp.Kriging("z ~ a", ("x", "y"), covariance=COVARIANCE)
        .fit(survey(20))
        .population()
        ._predictor
    )
    process = process.process
    clusters = np.arange(20) // 2
    first = process.left_out(clusters)
    assert process.left_out(clusters.copy()) is first
    assert process.left_out(None) is process.left_out(np.arange(20))
    clusters[0] = 5
    assert process.left_out(clusters).errors[0] != first.errors[0]


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.lists(st.integers(0, 5), min_size=14, max_size=14))
def test_any_clusters_equal_refits(codes):
    table = survey(14)
    sample = table[:14]
    clusters = np.array(codes)
    fit = fp.Kriging("z ~ level + a", ("x", "y"), covariance=COVARIANCE).fit(table)
    expected = refits(design_of(sample), sample.z.to_numpy(), covariance_of(sample), clusters)
    assert_matches(left_out(fit, clusters), expected, rtol=1e-6)
