"""Predictions from the other units or clusters, against refits in dense NumPy."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special
from scipy.spatial.distance import cdist

import fpcore as fp
from fpcore.solvers import precisions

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
    sample = fit._data.sample
    return fit._predictor(sample.take(sample.rows[:0]), np.ones(0)).left_out_distributions(clusters)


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


@pytest.mark.parametrize("clusters", CLUSTERINGS.values(), ids=CLUSTERINGS)
@pytest.mark.parametrize("kind", ["column", "matrix", "function"])
def test_bayesian_regression_equals_refits(kind, clusters):
    table = survey(60).assign(v=lambda t: 0.5 + t.x)
    sample = table[:60]
    settings, covariance = {
        "column": ({"variance": "v", "scale": 3}, np.diag(3 * sample.v)),
        "matrix": ({"variance": covariance_of(table), "scale": 3}, 3 * covariance_of(sample)),
        "function": ({"variance": COVARIANCE, "coords": ("x", "y")}, covariance_of(sample)),
    }[kind]
    fit = fp.bayes.Regression("z ~ level + a + offset(o)", **settings).fit(table)
    mean, sd = refits(design_of(sample), (sample.z - sample.o).to_numpy(), covariance, clusters)
    assert_matches(left_out(fit, clusters), (mean + sample.o, sd))


def test_a_unit_of_probability_one_is_its_own_prediction():
    table = survey(20).assign(pi=lambda t: np.where(t.index == 4, 1, 0.1 + t.x / 2))
    fit = fp.bayes.Regression("z ~ a", probabilities="pi").fit(table)
    found = left_out(fit, np.arange(20) // 2)
    assert np.flatnonzero(~(found.sd > 0)).tolist() == [4]
    assert found.mean[4] == table.z[4]


@pytest.mark.parametrize("clusters", [None, np.arange(60) // 3, np.arange(60) % 4])
@pytest.mark.parametrize("scaling", ["none", "homogeneous"])
def test_residual_kriging_equals_refits(scaling, clusters):
    table = survey(60).assign(half=lambda t: t.x < 0.5)
    sample = table[:60]
    settings = {"covariance": COVARIANCE, "scaling": scaling, "trend": "constant"}
    fit = fp.ResidualKriging("z ~ a", ("x", "y"), strata="half", **settings).fit(table)
    halves = np.eye(2)[sample.half.to_numpy(int)]
    design = np.column_stack([halves, halves * sample[["a"]].to_numpy()])
    y = sample.z.to_numpy()
    scale = (y - design @ np.linalg.lstsq(design, y)[0]) / fit.residuals.to_numpy()
    codes = np.arange(60) if clusters is None else clusters
    covariance = covariance_of(sample)
    expected = np.empty(60)
    for code in np.unique(codes):
        kept = codes != code
        trend = design @ np.linalg.lstsq(design[kept], y[kept])[0]
        residuals = ((y - trend) / scale)[kept]
        inverse = np.linalg.inv(covariance[np.ix_(kept, kept)])
        level = inverse.sum(axis=0) @ residuals / inverse.sum()
        kriged = level + covariance[:, kept] @ inverse @ (residuals - level)
        expected[~kept] = (trend + scale * kriged)[~kept]
    joint = np.column_stack([np.ones(60), design / scale[:, np.newaxis]])
    _, sd = refits(joint, y, covariance, clusters)
    assert_matches(left_out(fit, clusters), (expected, scale * sd), rtol=1e-6)


def with_areas(table):
    """Add areas, of which area 9 has one observation, and a group that crosses them."""
    area = np.where(table.index == 20, 9, table.index // 8)
    return table.assign(
        area=area, group=table.index % 3, z=table.z + 2 * np.cos(area), w=1 + table.o
    )


def same(labels):
    return np.equal.outer(labels.to_numpy(), labels.to_numpy())


FIXED = {"nugget": 0.5, "partial_sill": 2, "decay": 1 / 0.3, "region_variance": 1.5}
RUN = {"draws": 200, "warmup": 50, "rng": 1}


def regional_model(kind, sample, **settings):
    """Return a model with fixed variances, and its covariance."""
    formula = "z ~ level + a"
    field = covariance_of(sample)
    effects = 1.5 * same(sample.area)
    if kind == "TwoStage":
        return fp.bayes.TwoStage(formula, "area", priors=FIXED), effects + 0.5 * np.eye(len(sample))
    if kind == "Spatial":
        return fp.bayes.Spatial(formula, ("x", "y"), priors=FIXED, **settings), field
    model = getattr(fp.bayes, kind)(formula, "area", ("x", "y"), priors=FIXED, **settings)
    return model, effects + field * (same(sample.area) if kind == "RegionalSpatial" else 1)


@pytest.mark.parametrize("solver", [fp.Dense(), fp.Vecchia(60)], ids=str)
@pytest.mark.parametrize("kind", ["TwoStage", "Spatial", "TwoStageSpatial", "RegionalSpatial"])
def test_regional_models_equal_refits(kind, solver):
    table = with_areas(survey(60))
    sample = table[:60]
    model, covariance = regional_model(kind, sample, solver=solver)
    fit = model.fit(table, **RUN)
    for clusters in [*CLUSTERINGS.values(), sample.area.to_numpy()]:
        expected = refits(design_of(sample), sample.z.to_numpy(), covariance, clusters)
        assert_matches(left_out(fit, clusters), expected, rtol=1e-6)


@pytest.mark.parametrize("kind", ["TwoStageSpatial", "RegionalSpatial"])
def test_regional_models_solve_large_clusters_sparsely(kind, monkeypatch):
    monkeypatch.setattr(precisions, "_DENSE_UP_TO", 4)
    table = with_areas(survey(60))
    sample = table[:60]
    model, covariance = regional_model(kind, sample, solver=fp.Vecchia(60))
    fit = model.fit(table, **RUN)
    for clusters in [np.arange(60) // 11, sample.area.to_numpy()]:
        expected = refits(design_of(sample), sample.z.to_numpy(), covariance, clusters)
        assert_matches(left_out(fit, clusters), expected, rtol=1e-6)


def test_a_prior_on_the_coefficients_predicts_a_lone_level():
    table = with_areas(survey(60))
    sample = table[:60]
    prior = {"coefficients": fp.bayes.Normal(1, 2)}
    area_priors = {"area_variance": 1.5, "unit_variance": 0.5} | prior
    design = np.column_stack([np.ones(60), design_of(sample)[:, 1:]])
    covariance = 1.5 * same(sample.area) + 0.5 * np.eye(60) + 4 * design @ design.T
    clusters = np.arange(60) // 2
    centre = design.sum(axis=1)
    mean, sd = refits(design[:, :0], sample.z.to_numpy() - centre, covariance, clusters)
    for model in (
        fp.bayes.TwoStage("z ~ level + a", "area", priors=FIXED | prior),
        fp.smallarea.NestedError("z ~ level + a", "area", method="bayes", priors=area_priors),
    ):
        assert_matches(left_out(model.fit(table, **RUN), clusters), (centre + mean, sd))


def test_nested_error_equals_refits_on_the_models_scale():
    table = with_areas(survey(60))
    sample = table[:60]
    fit = fp.smallarea.NestedError("z ~ level + a", "area", transform="log").fit(table, **RUN)
    covariance = fit.area_variance * same(sample.area) + fit.unit_variance * np.eye(60)
    for clusters in [*CLUSTERINGS.values(), sample.area.to_numpy()]:
        expected = refits(design_of(sample), np.log(sample.z.to_numpy()), covariance, clusters)
        assert_matches(left_out(fit, clusters), expected)


def test_a_fit_can_be_pickled_with_what_it_keeps():
    fit = fp.smallarea.NestedError("z ~ a", "area").fit(with_areas(survey(60)), **RUN)
    before = left_out(fit)
    assert_matches(left_out(pickle.loads(pickle.dumps(fit))), (before.mean, before.sd))


def test_no_area_variance_leaves_a_regression():
    table = survey(40).assign(area=lambda t: t.index // 4)
    table["z"] -= table.groupby("area").z.transform("mean") - 5
    with warnings.catch_warnings(action="ignore"):
        fit = fp.smallarea.NestedError("z ~ 1", "area").fit(table, **RUN)
        found = left_out(fit)
    assert fit.area_variance == 0
    plain = left_out(fp.Regression("z ~ 1").fit(table))
    assert_matches(found, (plain.mean, plain.sd))


def test_crossed_and_spatial_effects_equal_refits():
    table = with_areas(survey(60)).replace({"area": {9: 2, 8: 7}})
    sample = table[:60]
    priors = {"area_variance": 1.5, "unit_variance": 0.5, "group_variance": 0.7}
    priors |= {"spatial_variance": 0.9, "spatial_correlation": 0.6}
    pairs = [(k, k + 1) for k in range(7)]
    model = fp.smallarea.PseudoLikelihood(
        "z ~ level + a", "area", groups=["group"], adjacency=pairs, priors=priors
    )
    fit = model.fit(table, **RUN)
    adjacency = np.eye(8, k=1) + np.eye(8, k=-1)
    car = 0.9 * np.linalg.inv(np.diag(adjacency.sum(axis=1)) - 0.6 * adjacency)
    covariance = 1.5 * same(sample.area) + 0.7 * same(sample.group) + 0.5 * np.eye(60)
    covariance += car[np.ix_(sample.area, sample.area)]
    for clusters in CLUSTERINGS.values():
        expected = refits(design_of(sample), sample.z.to_numpy(), covariance, clusters)
        assert_matches(left_out(fit, clusters), expected)


@pytest.mark.parametrize("by_area", [False, True])
def test_binary_probabilities_are_close_to_exact_posteriors(by_area):
    rng = np.random.default_rng(2)
    area = np.arange(160) // 8
    y = 1.0 * (rng.random(160) < special.expit(rng.normal(size=20)[area] - 0.5))
    priors = {"area_variance": 1.0, "coefficients": fp.bayes.Normal(0, 2)}
    model = fp.smallarea.PseudoLikelihood("y ~ 1", "area", family="bernoulli", priors=priors)
    fit = model.fit({"y": [*y, np.nan], "area": [*area, 0]}, draws=2000, rng=1)
    found = left_out(fit, area if by_area else None)

    # Given the intercept, on a grid, each area's effect is integrated out on another.
    intercepts = np.linspace(-3, 3, 61)
    effects = np.linspace(-5, 5, 81)
    p = special.expit(np.add.outer(intercepts, effects))
    density = np.exp(-(effects**2) / 2)
    ones = np.bincount(area, y)
    by_areas = np.array([p**k * (1 - p) ** (8 - k) @ density for k in ones])
    exact = np.empty(160)
    for i, a in enumerate(area):
        others = np.exp(-(intercepts**2) / 8) * by_areas.prod(axis=0) / by_areas[a]
        k = ones[a] - y[i]
        posterior = np.outer(others, density) * (1 if by_area else p**k * (1 - p) ** (7 - k))
        exact[i] = (posterior * p).sum() / posterior.sum()
    probabilities, sd = found.moments()
    np.testing.assert_allclose(probabilities, exact, atol=0.015)
    np.testing.assert_allclose(sd**2, probabilities * (1 - probabilities))
