"""Offsets, fractional counts, misspelt areas, sizes beyond memory, and saved fits."""

import json
import runpy
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, special

import fpcore as fp
from fpcore.predictive.unit_groups import UnitGroups

from common import assert_same
from smallarea.cases import BINARY, SHORT, cells, means, small, unmixed

S = fp.smallarea
SAVED = Path(__file__).parents[1] / "saved"
pytestmark = unmixed


@pytest.mark.parametrize(
    "model",
    [
        S.PseudoLikelihood("z ~ x", "area"),
        S.PseudoLikelihood("z ~ x", "area", method="ml"),
        S.NestedError("z ~ x", "area", method="bayes"),
    ],
)
def test_a_normal_offset_is_taken_from_the_response_and_given_back(model):
    t = small().assign(o=lambda t: t.index % 3)
    rest = pd.concat([cells().assign(o=o) for o in range(3)], ignore_index=True)
    plain = model.fit(t, **SHORT)
    fit = replace(model, formula="z ~ x + offset(o)").fit(t.assign(z=t.z + t.o), **SHORT)
    np.testing.assert_allclose(fit.coefficients, plain.coefficients, atol=1e-6)
    expected = means(plain, rest, "o")
    for nonsample in (rest, iter([rest])):
        found = means(fit, nonsample, "o")
        np.testing.assert_allclose(found.estimate, expected.estimate + np.arange(3), atol=1e-6)
        np.testing.assert_allclose(found.se, expected.se, atol=1e-6)


@pytest.mark.filterwarnings("ignore:The area variance is estimated as 0")
@pytest.mark.parametrize(
    "model",
    [
        S.PseudoLikelihood("y ~ 1", "area", "w", corrected=True, **BINARY),
        S.PseudoLikelihood("y ~ 1", "area", "w", method="ml", **BINARY),
        S.WeightRegression("y ~ 1", "area", "w", smoother="spline", **BINARY),
        S.JointModel("y ~ 1", "area", "w", **BINARY),
        S.EffectiveBinomial("y ~ 1", "area", "w"),
        S.Malec("y ~ 1", "area", "w"),
    ],
)
def test_a_binary_offset_adds_to_the_logit(model):
    rng = np.random.default_rng(0)
    o = rng.choice([0.0, 3.0], 4000)
    y = 1 * (rng.random(4000) < special.expit(o - 2))
    t = pd.DataFrame({"area": np.arange(4000) % 8, "o": o, "y": y, "w": rng.uniform(50, 60, 4000)})
    fit = replace(model, formula="y ~ 1 + offset(o)").fit(t, **SHORT)
    rest = cells().assign(o=lambda t: 3.0 * t.x, count=10_000)
    intercept = optimize.brentq(lambda b: np.sum(y - special.expit(b + o)), -5, 5)
    expected = special.expit(intercept + np.array([0, 3]))
    np.testing.assert_allclose(means(fit, rest, "o").estimate, expected, atol=0.006)


def test_the_weight_formula_takes_no_offset():
    with pytest.raises(fp.InputError, match="offset"):
        S.JointModel("z ~ 1", "area", "w", weight_formula="~ offset(x)").fit(small())


@pytest.mark.parametrize("count", [0.25, 2.4, 50_000.4])
def test_fractional_counts_scale_the_mean_and_the_variance(count):
    fit = S.PseudoLikelihood("y ~ 1", None, **BINARY).fit(small(), draws=500, rng=0)
    rest = pd.DataFrame({"count": [count] * 20})
    population = fit.population(nonsample=rest, counts="count")
    p = special.expit(fit.draws["coefficients"])
    units = 20 * count
    mean = small().y.sum() + units * p.mean()
    sd = np.sqrt(units * np.mean(p * (1 - p)) + units**2 * p.var())
    assert_same(population.total(), (mean, sd), 1e-9)
    draws = population.draws("total", draws=4000, rng=0)
    assert (draws.mean(), draws.std()) == pytest.approx((mean, sd), abs=0.06 * sd)


def test_a_domain_of_less_than_one_unit_has_a_possible_share():
    fit = S.PseudoLikelihood("y ~ x", "area", **BINARY).fit(small(), **SHORT)
    found = means(fit, cells(9).assign(count=lambda t: np.where(t.area == 8, 0.1, 20.5)))
    assert 0 <= found.lower[8] < found.estimate[8] < found.upper[8] <= 1
    assert found.se[8] == pytest.approx(0.5, abs=0.03)


@given(st.lists(st.floats(0.01, 3), min_size=1, max_size=8))
def test_cases_among_fractional_counts_are_unbiased_and_possible(counts):
    counts = np.array(counts)
    groups = UnitGroups(np.arange(len(counts)), counts, counts * 0 + 1, np.array([0, len(counts)]))
    shares = (
        groups.draw_successes(np.full((len(counts), 4000), 0.3), np.random.default_rng(0)).T
        / counts
    )
    assert 0 <= shares.min() <= shares.max() <= 1 + 1e-12
    np.testing.assert_allclose(shares.mean(axis=0), 0.3, atol=0.04)


def test_many_small_counts_vary_as_whole_units_do():
    groups = UnitGroups(np.arange(200), np.full(200, 0.2), np.ones(200), np.array([0, 200]))
    totals = groups.draw_successes(np.full((200, 4000), 0.3), np.random.default_rng(0)).sum(axis=0)
    assert totals.var() == pytest.approx(40 * 0.3 * 0.7, rel=0.08)


def named(table, **changes):
    names = dict(enumerate(["Ash", "Box", "Elm", "Fir", "Oak", "Yew", "Bay", "Fig"]))
    return table.assign(area=table.area.map(names).replace(changes))


def test_an_area_spelt_in_two_ways_is_named():
    fit = S.PseudoLikelihood("z ~ x", "area", method="ml").fit(named(small()), **SHORT)
    for rest in (named(cells(), Elm="Ulmus"), iter([named(cells(), Elm="Ulmus")])):
        with pytest.warns(fp.FpcoreWarning, match="'Elm'.*'Ulmus'"):
            fit.population(nonsample=rest, counts="count")
    rest = named(cells())
    rest.loc[0, "area"] = "ash "
    with pytest.warns(fp.FpcoreWarning, match="'Ash' and 'ash '"):
        fit.population(nonsample=rest, counts="count")
    with pytest.raises(fp.InputError, match=r"'Elm'.*'ELM'"):
        fit.population(means=named(cells(), Elm="ELM"), counts="count")


def test_an_area_spelt_otherwise_in_the_adjacency_is_named():
    def fit(name):
        pairs = [("Ash", "Box"), ("Box", name), ("Fir", "Oak")]
        return S.PseudoLikelihood("z ~ x", "area", adjacency=pairs).fit(named(small()), **SHORT)

    with pytest.warns(fp.FpcoreWarning, match="'elm'.*'Elm'"):
        fit("elm")
    with pytest.warns(fp.FpcoreWarning, match="'Elm'.*'Ulmus'"):
        means(fit("Ulmus"), named(cells()))
    means(fit("Elm"), named(cells()))


def test_a_population_that_is_only_the_sample_is_marked():
    fit = S.PseudoLikelihood("z ~ x", "area", method="ml").fit(small(), **SHORT)
    with pytest.warns(fp.FpcoreWarning, match="no unobserved unit"):
        assert fit.population().mean().sample_only


@pytest.mark.parametrize(
    "model",
    [
        S.PseudoLikelihood("z ~ x", "area", method="ml"),
        S.PseudoLikelihood("I(0 * z) ~ 1", "area"),
        S.JointModel("z ~ x", "area", "w"),
    ],
)
def test_draws_beyond_memory_are_refused(model):
    with pytest.raises(fp.InputError, match="fewer draws"):
        model.fit(small(), draws=10**8, chains=10**4)


@pytest.mark.parametrize(
    "name", ["joint", "malec", "pseudo-likelihood", "pseudo-likelihood-ml", "weight-regression"]
)
@pytest.mark.slow
def test_a_fit_of_the_first_release_says_so_and_stays_itself(name, tmp_path):
    script = runpy.run_path(str(SAVED / "models.py"))
    fp.load(SAVED / "1" / f"{name}.fpcore").save(tmp_path / "old")
    old = fp.load(tmp_path / "old")
    expected = json.loads((SAVED / "1" / "results.json").read_text())[name]
    np.testing.assert_allclose(script["results"](old), expected, rtol=1e-5)
    assert "Fit the model again" in str(old.summary())
    assert "fit it again" in old.population(nonsample=script["tables"]()[1]).mean().method

    script["fitted"](name).save(tmp_path / "new")
    assert "again" not in str(fp.load(tmp_path / "new").summary())
