"""Survey-weighted nested error models, when much of the population is sampled informatively."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import fpcore as fp

from common import assert_same

NestedError = fp.smallarea.NestedError
pytestmark = pytest.mark.filterwarnings("ignore:The area variance is estimated as 0")


def step(errors):
    return np.where(errors > 0.8, 0.45, 0.14)


def people(seed=0, areas=20, size=1000, chance=step):
    """The weights are calibrated to the areas' sizes. `truth` has every response."""
    rng = np.random.default_rng(seed)
    area = np.repeat(np.arange(areas), size)
    x = rng.integers(3, size=len(area))
    errors = rng.normal(size=len(area))
    truth = x / 2 + rng.normal(0, 0.4, areas)[area] + errors
    chances = chance(errors) * rng.uniform(0.6, 1.4, areas)[area]
    seen = rng.random(len(area)) < chances
    weights = size / chances / np.bincount(area, seen / chances)[area]
    columns = {"area": area, "x": x, "truth": truth, "w": weights}
    return pd.DataFrame(columns | {"y": np.where(seen, truth, np.nan)})


def population(table, **options):
    return NestedError("y ~ x", "area", "w", **options).fit(table, rng=0).population()


@settings(max_examples=10)
@given(st.integers(0, 999), st.booleans())
def test_areas_add_up_to_the_survey_regression_estimate(seed, with_census):
    table = people(seed, 8, 80)
    if with_census:
        table.loc[table.area == 0, "y"] = table.truth
        table.loc[table.area == 0, "w"] = 1.0
    fit = NestedError("y ~ x", "area", "w").fit(table, draws=4)
    sample = table.dropna()
    direct = sample.w @ sample.y + fit.coefficients["x"] * (table.x.sum() - sample.w @ sample.x)
    totals = fit.population().total(by="area")
    assert totals.estimate.sum() == pytest.approx(direct)
    if with_census:
        assert totals.estimate[0] == pytest.approx(table.truth[:80].sum())
        assert totals.se[0] == 0


def test_equal_weights_give_the_eblup_and_scaled_ones_change_nothing():
    table = people(1, 10, 100)
    plain = NestedError("y ~ x", "area").fit(table).population()
    assert_same(population(table.assign(w=7.0)).mean(by="area"), plain.mean(by="area"))
    scaled = population(table.assign(w=table.w / 1000))
    assert_same(scaled.mean(by="area"), population(table).mean(by="area"))


def test_shares_gaps_and_quantiles_lose_the_samples_bias():
    table = people(2, size=3000)
    truth = np.exp(table.truth)
    whole = population(table.assign(y=np.exp(table.y)), transform="log")
    assert whole.mean().estimate == pytest.approx(truth.mean(), rel=0.03)
    assert whole.cdf(4, draws=0).estimate == pytest.approx(np.mean(truth <= 4), abs=0.008)
    gap = np.maximum(1 - truth / 4, 0).mean()
    assert whole.poverty_gap(4, draws=0).estimate == pytest.approx(gap, abs=0.008)
    quartile = whole.quantile(0.75, draws=0).estimate
    assert quartile == pytest.approx(truth.quantile(0.75), rel=0.03)
    assert whole.cdf(quartile, draws=0).estimate == pytest.approx(0.75, abs=1e-4)


def test_simulated_populations_centre_on_the_estimate():
    whole = population(people(3))
    mean = whole.mean(by="area")
    draws = whole.draws(by="area", draws=2000, rng=0)
    assert_allclose(draws.mean(axis=0), mean.estimate, atol=0.01)
    assert_allclose(draws.std(axis=0), mean.se, rtol=0.12)


def test_pfeffermann_sverchkov_loses_the_bias_and_states_its_error():
    errors = []
    stated = []
    for seed in range(40):
        table = people(seed, 10, 400, lambda e: np.minimum(0.2 * np.exp(0.35 * e), 0.7))
        model = NestedError("y ~ x", "area", "w", adjustment="pfeffermann-sverchkov")
        result = model.fit(table, draws=4).population().mean(by="area")
        errors.append(result.estimate - table.groupby("area").truth.mean())
        stated.append(result.se)
    assert abs(np.mean(errors)) < 0.02
    assert np.mean(np.square(stated)) == pytest.approx(np.mean(np.square(errors)), rel=0.2)


@pytest.mark.parametrize("mse", ["prasad-rao", "bootstrap"])
def test_stated_errors_of_means_and_shares_match_the_real_ones(mse):
    errors = []
    stated = []
    for seed in range(8):
        table = people(seed, 40, 300)
        fit = NestedError("y ~ x", "area", "w", mse=mse).fit(table, draws=20, rng=0)
        whole = fit.population()
        results = whole.mean(by="area"), whole.cdf(1, by="area", draws=30, rng=0)
        truths = table.truth, table.truth <= 1
        errors.append(
            [
                r.estimate - t.groupby(table.area).mean()
                for r, t in zip(results, truths, strict=True)
            ]
        )
        stated.append([r.se for r in results])
    real = np.sqrt(np.square(errors).mean(axis=(0, 2)))
    assert_allclose(np.sqrt(np.square(stated).mean(axis=(0, 2))), real, rtol=0.1)


def test_fractional_counts_lie_between_whole_ones():
    fit = NestedError("y ~ 1", "area", "w").fit(people(4, 10, 100).dropna(), rng=0)
    results = []
    for count in (80, 80.5, 81):
        cells = pd.DataFrame({"area": range(10), "n": count})
        whole = fit.population(nonsample=cells, counts="n")
        parts = whole.mean(), whole.cdf(1, draws=50, rng=0), whole.quantile(0.5, draws=0)
        results.append([parts[0].se, parts[1].se, *(part.estimate for part in parts)])
    assert_allclose(results[1], np.mean(results[::2], axis=0), rtol=0.005)


def test_a_fit_of_the_first_release_says_so_and_stays_one(tmp_path):
    fit = fp.load(Path(__file__).parents[1] / "saved" / "1" / "nested-error.fpcore")
    fit.save(tmp_path / "fit")
    again = fp.load(tmp_path / "fit")
    rest = pd.DataFrame({"area": list("abcd"), "u": 0.5})
    first, second = (f.population(nonsample=rest).mean() for f in (fit, again))
    assert_same(first, second)
    assert "fit it again" in second.method
    assert "Fit the model again" in str(again.summary())


def test_a_wrong_model_warns_only_where_the_sample_should_follow_it():
    informative = people(0)
    population(informative).mean(by="area")
    uninformative = people(0, chance=lambda errors: np.full(len(errors), 0.2))
    skewed = population(uninformative.assign(y=np.exp(uninformative.y - uninformative.x / 2)))
    with pytest.warns(fp.FpcoreWarning, match="The sample contradicts the model"):
        skewed.cdf(1, by="area", draws=0)
