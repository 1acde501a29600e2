"""The tests of a model by its leave-one-out residuals, and the warnings that follow from them."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from scipy.spatial.distance import cdist

import fpcore as fp
from fpcore.models.check import tabulate_checks
from fpcore.population.checks import SampleChecks
from fpcore.population.left_out_residuals import LeftOutResiduals
from fpcore.tables.table import Table

LINE = fp.Regression("y ~ x")
NO_NUGGET = fp.Kriging(
    "y ~ x", ("a", "b"), covariance=fp.Exponential(partial_sill=1, range=0.2, nugget=0)
)


def predictor_of(fit):
    sample = fit._data.sample
    return fit._predictor(sample.take(sample.rows[:0]), np.ones(0))


def checks_of(model, table, **options):
    fit = model.fit(table)
    return SampleChecks(fit._data.response, predictor_of(fit), **options)


def line(rng, n=200, domains=4):
    x = rng.uniform(1, 5, n)
    return {
        "x": x,
        "y": 10 + 2 * x + rng.standard_normal(n),
        "g": np.arange(n) % domains,
        "w": rng.lognormal(2, 0.5, n),
    }


def close_pairs(rng, n=60):
    points = np.repeat(rng.random((n // 2, 2)), 2, axis=0) + 1e-3 * rng.standard_normal((n, 2))
    root = np.linalg.cholesky(np.exp(-cdist(points, points) / 0.2))
    table = line(rng, n, domains=2)
    return table | {"a": points[:, 0], "b": points[:, 1], "y": root @ rng.standard_normal(n)}


def test_the_covariance_of_kriged_residuals_matches_dense_algebra():
    table = close_pairs(np.random.default_rng(1))
    points = np.column_stack([table["a"], table["b"]])
    x = np.column_stack([np.ones(60), table["x"]])
    inverse = np.linalg.inv(np.exp(-cdist(points, points) / 0.2))
    p = inverse - inverse @ x @ np.linalg.solve(x.T @ inverse @ x, x.T @ inverse)
    correlation = p / np.sqrt(np.outer(p.diagonal(), p.diagonal()))
    residuals = LeftOutResiduals(table["y"], predictor_of(NO_NUGGET.fit(table)))
    np.testing.assert_allclose(residuals.covariances(np.eye(60)), correlation, atol=1e-6)
    assert residuals.mean_redundancy == pytest.approx(np.square(correlation).sum() / 60, rel=0.05)


def test_the_statistics_match_scipy_and_a_refitted_regression():
    table = line(np.random.default_rng(2))
    found = checks_of(LINE, table).table(None, table["w"])
    x = np.column_stack([np.ones(200), table["x"]])
    annihilator = np.eye(200) - x @ np.linalg.pinv(x)
    errors = annihilator @ table["y"]
    z = errors / np.sqrt(annihilator.diagonal())
    assert found.p_value["skewness"] == pytest.approx(stats.skewtest(z).pvalue)
    fitted = stats.norm(z.mean(), z.std(ddof=1))
    logs = fitted.logcdf(np.sort(z)) + fitted.logsf(np.sort(z)[::-1])
    assert found.statistic["shape"] == pytest.approx(-200 - np.mean(np.arange(1, 400, 2) * logs))
    w = annihilator @ table["w"]
    score = w @ errors / np.sqrt(w @ w * (errors @ errors) / 198)
    assert found.statistic["weights"] == pytest.approx(score, rel=0.01)


def outcomes(model, make, samples):
    """Return the shares of samples that pass over the model's estimate, and that get a warning."""
    rng = np.random.default_rng(3)
    results = []
    for _ in range(samples):
        table = make(rng)
        checks = checks_of(model, table)
        g, w = table["g"], table["w"]
        warning = checks.warning_for_distribution(g, None, w)
        warning = warning or checks.warning_for_totals(g, None, w)
        results.append([not checks.supports_distribution(g, w), warning is not None])
    return np.mean(results, axis=0)


def skewed(rng):
    table = line(rng, 100)
    return table | {"y": 2 * table["x"] + rng.lognormal(0, 1.2, 100)}


def test_a_true_regression_is_seldom_rejected():
    passed_over, warned = outcomes(LINE, lambda rng: line(rng, 100), 400)
    assert 0.025 < passed_over < 0.1
    assert warned <= 0.02


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "make"),
    [
        (NO_NUGGET, close_pairs),
        (LINE, lambda rng: line(rng, 12, domains=3)),
        (LINE, lambda rng: line(rng, 100, domains=70)),
        (fp.Regression("y ~ x + C(g)"), lambda rng: line(rng, 40, domains=20)),
        (fp.Regression("y ~ x", errors="empirical"), skewed),
    ],
)
def test_awkward_true_models_are_seldom_rejected(model, make):
    passed_over, warned = outcomes(model, make, 800)
    assert passed_over < 0.1
    assert warned <= 0.02


def test_a_stratum_with_a_growing_variance_shows_no_domain_effect():
    rng = np.random.default_rng(2)
    model = fp.Regression("y ~ x + C(time)", strata="g", variance_power=2)
    contradicted = 0
    for _ in range(30):
        table = pd.DataFrame({"x": rng.random(60), "g": np.arange(60) % 2})
        table["time"] = table.index % 5
        table["y"] = (5 + 2 * table.x) * (1 + rng.normal(size=60) / 6)
        contradicted += model.fit(table).check(by="g").contradicts_totals.any()
    assert contradicted <= 2


def test_a_domain_effect_is_named_until_it_joins_the_formula():
    table = line(np.random.default_rng(4))
    table["y"] += 1.5 * (table["g"] == 2)
    codes = 2 * table["g"]  # The odd domains have no observations.
    labels = pd.Index(list("aBcDeFgH"))
    message = checks_of(LINE, table).warning_for_totals(codes, labels, None)
    assert "too low in domain 'e'" in message
    assert "Add the domain to the formula" in message
    cured = checks_of(fp.Regression("y ~ x + C(g)"), table)
    assert cured.warning_for_totals(codes, labels, None) is None
    assert "domain effects" not in cured.table(codes, None).index


def test_informative_weights_and_unequal_variances_contradict_totals():
    rng = np.random.default_rng(5)
    table = line(rng, 400)
    informative = checks_of(LINE, table | {"y": table["y"] + np.log(table["w"])})
    assert "rise with the survey weights" in informative.warning_for_totals(None, None, table["w"])
    assert "weights" not in informative.table(None, np.full(400, 0.1)).index

    noise = rng.standard_normal(400)
    growing = checks_of(LINE, table | {"y": 10 + 2 * table["x"] + 0.3 * table["x"] * noise})
    assert growing.table(None, None).contradicts_totals["variance by prediction"]
    uneven = checks_of(LINE, table | {"y": table["y"] + 2 * noise * (table["g"] == 1)})
    assert "strata=" in uneven.warning_for_totals(table["g"], None, None)


def test_only_heavy_skew_contradicts_a_mean():
    rng = np.random.default_rng(6)
    heavy = checks_of(LINE, skewed(rng))
    assert 'method="difference"' in heavy.warning_for_totals(None, None, None)
    assert heavy.warning_for_totals(None, None, None, allows_for_skew=True) is None

    table = line(rng, 2000)
    mild = checks_of(LINE, table | {"y": table["x"] + rng.exponential(size=2000)})
    assert mild.warning_for_totals(None, None, None) is None
    assert 'transform="log"' in mild.warning_for_distribution(None, None, None)
    assert not mild.supports_distribution(None, None)


def test_a_slight_departure_in_a_huge_sample_gets_no_warning():
    rng = np.random.default_rng(7)
    table = line(rng, 200_000)
    checks = checks_of(LINE, table | {"y": table["x"] + rng.gamma(600, size=200_000)})
    assert checks.table(None, None).p_value["skewness"] < 1e-9
    assert checks.warning_for_distribution(None, None, None) is None


def test_skew_of_both_signs_is_found():
    rng = np.random.default_rng(8)
    table = line(rng, 400)
    errors = np.sign(table["x"] - 3) * (rng.gamma(4, size=400) - 4)
    found = checks_of(LINE, table | {"y": 5 * table["x"] + errors}).table(None, None)
    assert found.contradicts_shares["skewness by prediction"]
    assert not found.contradicts_totals.any()


def test_many_zeros_and_a_wrong_variance_are_found():
    rng = np.random.default_rng(9)
    table = line(rng)
    zeros = checks_of(LINE, table | {"y": np.maximum(table["y"] - 14, 0)})
    assert "have the same value" in zeros.warning_for_distribution(None, None, None)
    pairs = close_pairs(rng)
    too_rough = checks_of(NO_NUGGET, pairs | {"y": 3 * pairs["y"]})
    assert "times as large" in too_rough.warning_for_totals(None, None, None)


def test_a_response_that_is_not_normal_has_no_tests_of_shape_or_variance():
    table = skewed(np.random.default_rng(10))
    found = checks_of(LINE, table, is_normal=False).table(table["g"], table["w"])
    assert found.index.tolist() == ["domain effects", "weights"]


@pytest.mark.parametrize("case", ["tiny", "constant", "exact", "census"])
def test_samples_that_can_show_nothing_pass(case):
    table = skewed(np.random.default_rng(11))
    if case == "tiny":
        table = {name: column[:5] for name, column in table.items()}
    elif case != "census":
        table["y"] = 3 + table["x"] * (case == "exact")
    checks = checks_of(LINE, table, is_census=case == "census")
    assert checks.supports_distribution(table["g"], table["w"])
    assert checks.warning_for_totals(table["g"], None, table["w"]) is None
    with pytest.warns(fp.FpcoreWarning, match="allows no test"):
        assert tabulate_checks(checks, Table.of(table), "g", "w", None).empty


def test_bad_weights_are_refused():
    table = line(np.random.default_rng(12))
    checks = checks_of(LINE, table)
    with pytest.raises(fp.InputError, match="Leave out weights="):
        tabulate_checks(checks, Table.of(table), None, "w", table["w"])
    with pytest.raises(fp.InputError, match="'w' is negative"):
        tabulate_checks(checks, Table.of(table | {"w": -table["w"]}), None, "w", None)


@settings(max_examples=20, deadline=None, derandomize=True)
@given(seed=st.integers(0, 1000), n=st.integers(12, 60), exponent=st.integers(-9, 9))
def test_units_and_the_order_of_rows_do_not_matter(seed, n, exponent):
    rng = np.random.default_rng(seed)
    table = pd.DataFrame(line(rng, n))
    table.loc[0, "g"] = 9  # The others cannot predict the only unit of a level.
    moved = table.iloc[rng.permutation(n)].assign(y=lambda t: (t.y + 100) * 10.0**exponent)
    model = fp.Regression("y ~ x + C(g)")
    first, second = (
        checks_of(model, t).table(t.g.to_numpy() % 3, t.w.to_numpy()) for t in (table, moved)
    )
    assert first.p_value.between(0, 1).all()
    pd.testing.assert_frame_equal(first, second, atol=1e-6)
