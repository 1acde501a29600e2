"""Weighted models on known populations: unequal sampling rates, and large sampling fractions."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import fpcore as fp
from fpcore.smallarea.remainder import Bias

from smallarea.cases import BINARY, small, unmixed

S = fp.smallarea
RUN = {"draws": 200, "warmup": 40, "rng": 1}
pytestmark = unmixed

OF_WEIGHTS = {
    "joint-normal": S.JointModel("y ~ x", "area", "w"),
    "joint-binary": S.JointModel("b ~ x", "area", "w", **BINARY),
    "malec": S.Malec("b ~ x", "area", "w"),
    "malec-groups": S.Malec("b ~ x", "area", "w", demographics="x"),
}
OF_POPULATION = {
    "normal": S.PseudoLikelihood("y ~ x", "area", "w", corrected=True),
    "binary": S.PseudoLikelihood("b ~ x", "area", "w", corrected=True, **BINARY),
    "normal-ml": S.PseudoLikelihood("y ~ x", "area", "w", method="ml"),
    "binary-ml": S.PseudoLikelihood("b ~ x", "area", "w", method="ml", **BINARY),
    "effective": S.EffectiveBinomial("b ~ x", "area", "w"),
}


def each(models):
    return pytest.mark.parametrize("model", models.values(), ids=list(models))


def people(sizes, gradient=0.5):
    """Later areas have larger values."""
    rng = np.random.default_rng(0)
    area = np.repeat(np.arange(len(sizes)), sizes)
    x = rng.integers(2, size=len(area))
    y = np.linspace(-gradient, gradient, len(sizes))[area] + 0.5 * x + rng.normal(size=len(area))
    return pd.DataFrame({"area": area, "x": x, "y": y, "b": 1 * (y > 0.5)})


def select(table, sizes, n):
    """Poisson sampling of about n units in each area, in proportion to the sizes."""
    sizes = pd.Series(sizes, table.index)
    chances = np.minimum(n * sizes / sizes.groupby(table.area).transform("sum"), 1)
    return table.assign(w=1 / chances)[np.random.default_rng(1).random(len(table)) < chances]


def population(model, sample, table):
    cells = table.groupby(["area", "x"]).size().reset_index(name="count")
    return model.fit(sample, **RUN).population(means=cells, counts="count")


def response(model):
    return model.formula[0]


def unweighted(model):
    family = "bernoulli" if response(model) == "b" else "gaussian"
    return S.PseudoLikelihood(model.formula, "area", family=family)


UNEQUAL = people(np.geomspace(300, 10_000, 30).astype(int), 0.8)
EQUAL = people([2000] * 20)


@each(OF_WEIGHTS)
@pytest.mark.parametrize("by_covariate", [0, 2])
def test_rates_that_follow_areas_or_covariates_are_not_informative(model, by_covariate):
    sample = select(UNEQUAL, 1 + by_covariate * UNEQUAL.x, 50)
    found = population(model, sample, UNEQUAL).mean(by="area")
    expected = population(unweighted(model), sample, UNEQUAL).mean(by="area")
    assert abs(np.mean((found.estimate - expected.estimate) / expected.se)) < 0.06
    assert np.mean(found.se / expected.se) == pytest.approx(1, abs=0.05)


@each(OF_WEIGHTS)
def test_selection_within_areas_is_corrected_at_unequal_rates(model):
    sample = select(UNEQUAL, np.exp(0.5 * UNEQUAL.y), 80)
    sample = sample[sample.area % 5 != 2]
    truth = UNEQUAL.groupby("area")[response(model)].mean()
    found = population(model, sample, UNEQUAL).mean(by="area")
    errors = found.estimate - truth
    bias = (sample.groupby("area")[response(model)].mean() - truth).mean()
    assert abs(errors[found.sampled].mean()) < 0.12 * bias
    assert abs(errors[~found.sampled].mean()) < 0.15 * bias


@each(OF_WEIGHTS | OF_POPULATION)
@pytest.mark.slow
def test_areas_sampled_with_equal_probabilities_are_left_alone(model):
    sample = select(EQUAL, np.exp(0.5 * EQUAL.y * (EQUAL.area % 2)), 500)
    found = population(model, sample, EQUAL).mean(by="area")
    scores = (found.estimate - EQUAL.groupby("area")[response(model)].mean()) / found.se
    assert np.abs(scores.groupby(scores.index % 2).mean()).max() < 0.9


@each(OF_WEIGHTS)
def test_areas_of_one_unit_cannot_show_informative_sampling(model):
    sample = select(UNEQUAL, np.ones(len(UNEQUAL)), 50).groupby("area").head(1)
    with pytest.warns(fp.FpcoreWarning, match="taken to be uninformative"):
        found = population(model, sample, UNEQUAL).mean()
    assert found.estimate == pytest.approx(
        population(unweighted(model), sample, UNEQUAL).mean().estimate
    )


def test_the_log_weight_model_is_least_squares_with_area_intercepts():
    t = small().assign(w=lambda t: t.w * (1 + t.area))
    t = t[(t.area > 0) | ~t.area.duplicated()]  # one area has one unit
    found = S.JointModel("z ~ x", "area", "w").fit(t, draws=2000, rng=0).parameters
    x = np.column_stack([t.x, t.z, pd.get_dummies(t.area)]).astype(float)
    slopes, (squares,), *_ = np.linalg.lstsq(x, np.log(t.w))
    errors = np.sqrt(np.diag(np.linalg.inv(x.T @ x)) * squares / (len(t) - 10))
    rows = found.loc[["log_weight[x]", "log_weight[response]"]]
    np.testing.assert_allclose((rows["mean"] - slopes[:2]) / errors[:2], 0, atol=0.05)
    np.testing.assert_allclose(rows.sd, errors[:2], rtol=0.04)
    assert found["mean"]["log_weight[Intercept]"] == pytest.approx(slopes[2:].mean(), abs=0.01)


@pytest.mark.parametrize(("slope", "most"), [(0, 1.15), (0.4, 1.5)])
def test_the_regression_on_weights_takes_an_unsampled_area_for_a_typical_one(slope, most):
    noise = np.random.default_rng(2).normal(size=len(UNEQUAL))
    sample = select(UNEQUAL, np.exp(slope * (UNEQUAL.y + noise)), 80)
    model = S.WeightRegression("y ~ x", "area", "w", smoother="spline")
    found = population(model, sample[sample.area % 5 != 2], UNEQUAL).mean(by="area")
    truth = UNEQUAL.groupby("area").y.mean()
    assert abs((found.estimate - truth)[~found.sampled].mean()) < 0.15
    assert 0.95 < found.se[~found.sampled].mean() / truth.std() < most


@each(OF_WEIGHTS | OF_POPULATION)
def test_a_large_informative_sample_gives_the_design_based_mean(model):
    noise = np.random.default_rng(2).normal(0, 0.4, len(EQUAL))
    sample = select(EQUAL, np.exp(0.4 * EQUAL.y + noise), 500)
    found = population(model, sample, EQUAL).mean()
    y = sample[response(model)]
    cells = [sample.area, sample.x]
    means = (sample.w * y).groupby(cells).transform("sum") / sample.w.groupby(cells).transform(
        "sum"
    )
    poisson_se = np.sqrt(np.sum(sample.w * (sample.w - 1) * (y - means) ** 2)) / len(EQUAL)
    assert abs(found.estimate - EQUAL[response(model)].mean()) < 2.5 * poisson_se
    assert abs(y.mean() - EQUAL[response(model)].mean()) / 4 > 5 * poisson_se  # n / N of the bias
    assert found.se == pytest.approx(poisson_se, rel=0.14)


@pytest.mark.parametrize(
    "sizes", [np.exp(0.4 * EQUAL.y), 1 + 0.5 * EQUAL.y**2], ids=["high", "far"]
)
def test_the_distribution_of_a_large_informative_sample(sizes):
    found = population(OF_POPULATION["normal"], select(EQUAL, sizes, 500), EQUAL)
    at = np.quantile(EQUAL.y, [0.1, 0.5, 0.9])
    np.testing.assert_allclose(found.cdf(at, rng=0).estimate, [0.1, 0.5, 0.9], atol=0.01)
    np.testing.assert_allclose(found.quantile([0.1, 0.9], draws=0).estimate, at[::2], atol=0.045)
    assert found.standard_deviation(draws=0).estimate == pytest.approx(EQUAL.y.std(), abs=0.02)


def test_selection_of_one_group_is_corrected_in_that_group():
    sample = select(EQUAL, np.exp(0.6 * EQUAL.y * EQUAL.x), 500)
    found = population(OF_POPULATION["normal"], sample, EQUAL).mean(by="x")
    np.testing.assert_allclose(found.estimate, EQUAL.groupby("x").y.mean(), atol=0.035)


@each(OF_WEIGHTS | OF_POPULATION)
@pytest.mark.slow
def test_a_census_area_stays_exact_and_a_near_census_sound(model):
    table = people([400] * 8)
    whole = table[table.area < 2].assign(w=1.0).iloc[:-3]
    sample = pd.concat([whole, select(table, np.exp(0.5 * table.y), 100).query("area >= 2")])
    found = population(model, sample, table).mean(by="area")
    truth = table.groupby("area")[response(model)].mean()
    assert (found.estimate[0], found.se[0]) == pytest.approx((truth[0], 0), abs=1e-12)
    assert abs(found.estimate[1] - truth[1]) < 3 * found.se[1] < 0.015


def test_the_weights_scale_and_the_populations_form_do_not_matter():
    table = people([300] * 8).assign(x=lambda t: t.x + t.index % 7 / 10)
    sample = select(table, np.exp(0.5 * table.y + table.x), 90)
    rest = table.drop(sample.index)[["area", "x"]]
    model = OF_POPULATION["normal-ml"]
    fit = model.fit(sample, **RUN)
    expected = fit.population(nonsample=rest).mean(by="area")
    means = table.groupby("area").x.agg(x="mean", count="size").reset_index()
    for other in (
        model.fit(sample.assign(w=sample.w / 1000), **RUN).population(nonsample=rest),
        fit.population(nonsample=iter([rest[:500], rest[500:]])),
        fit.population(means=means, counts="count"),
    ):
        found = other.mean(by="area")
        np.testing.assert_allclose(found.estimate, expected.estimate, atol=1e-6)
        np.testing.assert_allclose(found.se, expected.se, rtol=1e-3)


def test_a_new_unit_follows_the_population():
    sample = select(EQUAL, np.exp(0.4 * EQUAL.y), 500)
    fit = S.PseudoLikelihood("y ~ 1", None, "w", method="ml").fit(sample, **RUN)
    assert fit.predict(sample.head(1)).estimate == pytest.approx(fit.coefficients.item())


@given(st.integers(0, 999))
def test_the_bias_is_the_direct_one_shrunk_towards_zero(seed):
    rng = np.random.default_rng(seed)
    weights = rng.lognormal(size=40)
    y = stats.zscore(rng.normal() * np.log(weights) + rng.normal(size=40))
    relative = weights / weights.mean()
    scales = np.full(40, relative.var())
    bias = Bias.of(y, relative, scales, np.zeros(40, dtype=int), np.zeros((40, 0)))
    direct = y.mean() - np.average(y, weights=weights)
    assert 0 <= bias.common * relative.var() / direct <= 1
