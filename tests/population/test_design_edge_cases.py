"""The difference estimator on awkward populations, and the properties that it always has."""

import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import fpcore as fp

from common import FIXED, assert_same, kriging
from population.surveyed import DESIGNS, IS_SAMPLED, QUESTIONS, REST, SAMPLE, TABLE, UNITS, ask

MODELS = {"kriging": kriging(covariance=FIXED), "regression": fp.Regression("z ~ cover")}
DESIGN = DESIGNS["two stages"](SAMPLE)
FEW = settings(max_examples=8)
each_model = pytest.mark.parametrize("model", MODELS.values(), ids=MODELS)
each_question = pytest.mark.parametrize("question", QUESTIONS)


def exact(values, question):
    """Answer one of the QUESTIONS from all of a population's values."""
    return {
        "total": values.sum(),
        "mean": values.mean(),
        "cdf": [np.mean(values <= 9.5), np.mean(values <= 11)],
        "exceedance": np.mean(values > 10),
        "quantile": np.quantile(values, [0.3, 0.6], method="inverted_cdf"),
        "standard_deviation": np.std(values),
    }[question]


def assert_exact(found, expected):
    for values in (found.estimate, found.lower, found.upper):
        np.testing.assert_allclose(values, expected, rtol=1e-7, atol=1e-7)
    np.testing.assert_allclose(found.se, 0, atol=1e-7)


@each_model
@each_question
def test_a_census_is_exact(model, question):
    census = SAMPLE[:47]
    population = model.fit(census).population(
        census, id="site", design=fp.Design(census, sizes=len(census))
    )
    assert_exact(ask(population, question), exact(census.z, question))


@each_model
@each_question
def test_a_fully_observed_domain_is_exact(model, question):
    table = TABLE.assign(is_known=IS_SAMPLED & (TABLE.kind == "fen"))
    found = ask(model.fit(table).population(design=DESIGN), question, by="is_known")
    assert_exact(found[True], exact(table.z[table.is_known], question))
    assert np.all(found[False].se > 0)


@each_question
def test_an_unsampled_domain_has_the_models_estimate_and_a_warning(question):
    table = TABLE.assign(part=np.where(TABLE.cluster.isin([2, 3]), "far", "near"))
    fit = MODELS["kriging"].fit(table)
    with pytest.warns(fp.FpcoreWarning, match="'far' has no sampled unit"):
        found = ask(fit.population(design=DESIGN), question, by="part")["far"]
    by_model = ask(fit.population(), question, by="part", method="model")["far"]
    np.testing.assert_allclose(found.estimate, by_model.estimate, rtol=1e-6)
    assert np.all(found.n == 0)
    assert np.all(np.isfinite([found.lower, found.upper]))
    assert np.all(found.upper - found.lower > 3 * by_model.se)


@pytest.mark.filterwarnings("ignore:.*constant")
@pytest.mark.parametrize("model", [kriging(), fp.Regression("z ~ cover")], ids=MODELS)
@each_question
def test_a_constant_response(model, question):
    population = model.fit(TABLE.assign(z=TABLE.z * 0 + 10.25)).population(
        design=DESIGNS["strata"](SAMPLE.drop(columns="z"))
    )
    found = ask(population, question)
    np.testing.assert_allclose(found.estimate, exact(np.full(400, 10.25), question), atol=1e-7)
    np.testing.assert_allclose(found.se, 0, atol=1e-7)


@each_model
@each_question
def test_units_of_weight_zero_are_outside_the_domain(model, question):
    table = TABLE.assign(is_fen=TABLE.kind == "fen", fen=(TABLE.kind == "fen") * 1.0)
    population = model.fit(table).population(design=DESIGN)
    weighted = ask(population, question, weights="fen")
    domain = ask(population, question, by="is_fen")[True]
    np.testing.assert_allclose(weighted.estimate, domain.estimate, rtol=1e-7)
    if question != "standard_deviation":  # Its floor is simulated.
        np.testing.assert_allclose(weighted.se, domain.se, rtol=1e-6)
    assert np.all(weighted.df == domain.df)


@each_model
def test_unit_weights_of_either_sign(model):
    signs = TABLE.kind.map({"bog": 1.0, "fen": 0.0, "marsh": -1.0})
    population = model.fit(TABLE.assign(sign=signs, opposite=-signs)).population(design=DESIGN)
    found = population.total(weights="sign")
    totals = population.total(by="kind")
    assert found.estimate == pytest.approx(totals["bog"].estimate - totals["marsh"].estimate)
    opposite = population.total(weights="opposite")
    assert (opposite.lower, opposite.upper) == pytest.approx((-found.upper, -found.lower))


@pytest.mark.parametrize("question", QUESTIONS[:-1])
def test_counts_stand_for_repeated_rows(question):
    rest = REST[::4].assign(copies=np.resize([2, 6, 0, 8], 85))
    fit = MODELS["regression"].fit(SAMPLE)
    counted = fit.population(nonsample=rest, counts="copies", design=DESIGN)
    listed = rest.loc[rest.index.repeat(rest.copies)].drop(columns="site").reset_index(drop=True)
    repeated = fit.population(nonsample=listed, design=DESIGN)
    assert_same(ask(counted, question, by="kind"), ask(repeated, question, by="kind"), 1e-6)


@pytest.mark.parametrize("design", [DESIGN, None], ids=["design", "none"])
@pytest.mark.parametrize("question", QUESTIONS[2:])
def test_no_draws_give_the_same_estimate_without_errors(question, design):
    population = MODELS["kriging"].fit(TABLE).population(design=design)
    found = ask(population, question, by="kind", draws=0)
    np.testing.assert_allclose(found.estimate, ask(population, question, by="kind").estimate)
    assert np.isnan(found.se).all()
    assert "(no errors)" in found.method


@pytest.mark.parametrize("name", DESIGNS)
def test_a_population_with_a_design_can_be_pickled(name):
    population = MODELS["kriging"].fit(TABLE).population(design=DESIGNS[name](SAMPLE))
    unused = pickle.dumps(population)
    expected = population.cdf(10, by="kind")
    for pickled in (unused, pickle.dumps(population)):
        assert_same(pickle.loads(pickled).cdf(10, by="kind"), expected)


@FEW
@given(seed=st.integers(0, 10**6), name=st.sampled_from(["unequal", "two stages", "calibrated"]))
def test_the_order_of_the_rows_does_not_matter(seed, name):
    model = MODELS["kriging"]
    ordered = model.fit(TABLE).population(design=DESIGNS[name](SAMPLE))
    design = DESIGNS[name](SAMPLE.sample(frac=1, random_state=seed))
    shuffled = model.fit(TABLE.sample(frac=1, random_state=seed + 1)).population(design=design)
    for question in ("total", "cdf"):
        found, expected = (ask(each, question, by="kind") for each in (shuffled, ordered))
        assert_same(found, expected, 1e-7)
        np.testing.assert_allclose(found.lower, expected.lower, rtol=1e-7)


@FEW
@given(shift=st.floats(-1e4, 1e4), exponent=st.integers(-9, 9))
def test_answers_follow_a_shift_and_a_change_of_scale(shift, exponent):
    scale = 10.0**exponent
    design = DESIGNS["two stages"](SAMPLE.drop(columns="z"))
    plain = MODELS["regression"].fit(TABLE).population(design=design)
    table = TABLE.assign(z=scale * (TABLE.z + shift))
    moved = MODELS["regression"].fit(table).population(design=design)
    for question in ("mean", "quantile"):
        found, expected = (ask(each, question).to_pandas() for each in (moved, plain))
        np.testing.assert_allclose(found / scale - [shift, 0, shift, shift], expected, atol=1e-4)
    shares = moved.cdf(scale * (10 + shift)).to_pandas()
    np.testing.assert_allclose(shares, plain.cdf(10).to_pandas(), atol=1e-6)
    found, expected = (ask(each, "standard_deviation").to_pandas() for each in (moved, plain))
    np.testing.assert_allclose(found / scale, expected, rtol=1e-5)


@FEW
@given(seed=st.integers(0, 10**6), name=st.sampled_from(list(DESIGNS)))
def test_the_domains_totals_add_up(seed, name):
    table = TABLE.assign(part=np.random.default_rng(seed).integers(0, 4, 400))
    population = MODELS["kriging"].fit(table).population(design=DESIGNS[name](SAMPLE))
    parts = population.total(by="part", weights="cover")
    assert parts.estimate.sum() == pytest.approx(population.total(weights="cover").estimate)


@FEW
@given(seed=st.integers(0, 10**6), name=st.sampled_from(list(DESIGNS)))
def test_a_cdf_rises_from_zero_to_one(seed, name):
    rng = np.random.default_rng(seed)
    table = TABLE.assign(z=TABLE.z * 0 + rng.lognormal(size=400).round(1) + UNITS.cover.round())
    design = DESIGNS[name](SAMPLE.drop(columns="z"))
    population = MODELS["regression"].fit(table).population(design=design)
    at = np.r_[-1e3, np.sort(rng.uniform(-4, 8, 20)), 1e3]
    found = population.cdf(at, by="kind")
    shares = found.estimate.reshape(3, -1)
    assert np.all(np.diff(shares) >= 0)
    np.testing.assert_allclose(shares[:, [0, -1]], [[0, 1]] * 3, atol=1e-12)
    assert np.all((found.lower >= 0) & (found.lower <= found.estimate))
    assert np.all((found.estimate <= found.upper) & (found.upper <= 1))
