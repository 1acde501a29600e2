"""Every kind of model is corrected by a design, in memory and in parts, and gives joint errors."""

import warnings
from functools import cache, partial

import numpy as np
import pytest
from numpy.testing import assert_allclose

import fpcore as fp
from fpcore.population.streaming import query as streamed_query

from common import XY, assert_same, kriging, misfit
from population.surveyed import DESIGNS, QUESTIONS, REST, SAMPLE, TABLE, UNITS, ask

NEAR_TRUTH = fp.Exponential(0.8, 0.2, 1.0)
FREQUENTIST = {
    "dense": kriging(),
    "vecchia": kriging(covariance=NEAR_TRUTH, solver=fp.Vecchia(10)),
    "tapered": kriging(covariance=NEAR_TRUTH, solver=fp.Tapered(0.5)),
    "kriging by stratum": kriging(covariance=NEAR_TRUTH, strata="stratum"),
    "offset": kriging("z ~ offset(cover)", covariance=NEAR_TRUTH),
    "regression": fp.Regression("z ~ cover", variance_power=1),
    "empirical by stratum": fp.Regression("z ~ cover", strata="stratum", errors="empirical"),
    "residual kriging": fp.ResidualKriging("z ~ cover", XY, strata="stratum"),
}
BAYESIAN = {
    "bayes regression": fp.bayes.Regression("z ~ cover"),
    "spatial": fp.bayes.Spatial("z ~ cover", XY),
    "two-stage": fp.bayes.TwoStage("z ~ cover", "cluster"),
    "two-stage spatial": fp.bayes.TwoStageSpatial("z ~ cover", "cluster", XY),
    "regional spatial": fp.bayes.RegionalSpatial("z ~ cover", "stratum", XY),
}
SMALL_AREA = {
    "nested error": fp.smallarea.NestedError("z ~ cover", "cluster"),
    "nested error of logs": fp.smallarea.NestedError("z ~ cover", "cluster", transform="log"),
    "bayesian nested error": fp.smallarea.NestedError("z ~ cover", "cluster", method="bayes"),
    "pseudo-likelihood": fp.smallarea.PseudoLikelihood("z ~ cover", "cluster", "w"),
    "binary": fp.smallarea.PseudoLikelihood("high ~ cover", "cluster", "w", family="bernoulli"),
}
MODELS = FREQUENTIST | BAYESIAN | SMALL_AREA
MEASURED = SAMPLE.assign(high=(SAMPLE.z > 10) * 1.0)
DESIGN = DESIGNS["two stages"](SAMPLE)
KINDS = ["bog", "fen", "marsh"]


@cache
def fitted(name):
    model = MODELS[name]
    options = {"draws": 40, "warmup": 40, "chains": 1, "rng": 1} if hasattr(model, "priors") else {}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The chains have not mixed")
        return model.fit(MEASURED, **options)


def questions_for(name):
    if name == "binary":
        return QUESTIONS[:2]
    return QUESTIONS[:-1] if name == "nested error of logs" else QUESTIONS


@misfit
@pytest.mark.parametrize("name", MODELS)
def test_a_total_is_the_models_plus_the_weighted_errors(name):
    design = DESIGNS["unequal"](SAMPLE)
    population = fitted(name).population(nonsample=REST, design=design)
    left_out = population._predictor.left_out_distributions()
    mean, sd = left_out.model_moments()
    if name == "nested error of logs":
        mean = np.exp(mean + sd**2 / 2)
    errors = (MEASURED.high if name == "binary" else MEASURED.z) - mean
    corrections = ((design.weights - 1) * errors).groupby(SAMPLE.kind).sum()

    found = population.total(by="kind", method="difference")
    by_model = population.total(by="kind", method="model")
    assert_allclose(found.estimate - by_model.estimate, corrections, rtol=1e-6)
    least = DESIGNS["unequal"](SAMPLE.assign(error=errors)).total("error", by="kind").se
    assert np.all(found.se >= least * (1 - 1e-9))
    assert np.all(found.se <= np.maximum(least, by_model.se) * (1 + 1e-9))

    assert ("difference" in population.total().method) == (name in FREQUENTIST)


@pytest.mark.parametrize("name", [name for name in MODELS if name != "binary"])
@pytest.mark.slow
def test_shares_and_quantiles_agree_and_are_near_the_truth(name):
    population = fitted(name).population(nonsample=REST, design=DESIGN)
    median = population.quantile(0.5, method="difference")
    assert abs(median.estimate - UNITS.z.median()) < 3 * median.se < 1.5
    shares = population.cdf(median.estimate + np.array([-1e-6, 1e-6]), method="difference")
    assert shares.estimate[0] < 0.5 <= shares.estimate[1]
    assert np.all((shares.se > 0.02) & (shares.se < 0.15))
    if "standard_deviation" in questions_for(name):
        sd = ask(population, "standard_deviation", method="difference")
        assert abs(sd.estimate - UNITS.z.std()) < 3 * sd.se < 1


@pytest.mark.parametrize("name", ["dense", "empirical by stratum", "two-stage"])
def test_a_nonsample_in_parts_gives_what_it_does_in_memory(name):
    whole = fitted(name).population(nonsample=REST, design=DESIGN)
    streamed = fitted(name).population(nonsample=[REST[:150], REST[150:]], design=DESIGN)
    for question in ("mean", "cdf", "quantile"):
        options = {"by": "stratum", "method": "difference", "joint": True}
        found, expected = (ask(each, question, **options) for each in (streamed, whole))
        assert_same(found, expected, 1e-6)
        assert_allclose(found.covariance, expected.covariance, atol=1e-7)
        assert (found.n.tolist(), found.df.tolist()) == (expected.n.tolist(), expected.df.tolist())


def test_small_areas_in_parts_give_what_they_do_in_memory():
    fit = fp.smallarea.NestedError("z ~ cover + stratum", "cluster").fit(SAMPLE)
    whole = fit.population(nonsample=REST, design=DESIGN)
    streamed = fit.population(nonsample=[REST[:150], REST[150:]], design=DESIGN)
    for question in ("mean", "cdf"):
        options = {"by": "stratum", "method": "difference"}
        assert_same(ask(streamed, question, **options), ask(whole, question, **options), 1e-6)


@pytest.mark.parametrize("design", [DESIGN, None], ids=["design", "none"])
@pytest.mark.parametrize("name", ["vecchia", "empirical by stratum"])
@pytest.mark.slow
def test_a_nonsample_that_does_not_fit_in_memory(monkeypatch, name, design):
    monkeypatch.setattr(streamed_query, "ROWS_IN_MEMORY", 100)
    monkeypatch.setattr(streamed_query, "_LEAST_ROWS_PER_DOMAIN", 50)
    whole = fitted(name).population(nonsample=REST, design=design)
    streamed = fitted(name).population(nonsample=[REST[:150], REST[150:]], design=design)
    for question in ("total", "cdf", "quantile", "standard_deviation"):
        options = {"by": "stratum", "weights": "area", "method": "difference"}
        found, expected = (ask(each, question, **options) for each in (streamed, whole))
        # A standard deviation keeps the product of the correction and the subsample's error in
        # the mean, which shows only in a subsample as small as this.
        tolerance = 0.1 if question == "standard_deviation" else 1e-3
        if question in ("cdf", "quantile") and name == "empirical by stratum":
            tolerance = 0.01  # Lines between knots cannot follow this distribution's steps.
        assert_allclose((found.estimate - expected.estimate) / expected.se, 0, atol=tolerance)
        assert_allclose(found.se, expected.se, rtol=0.2)


def assert_consistent(joint, alone):
    """Check that joint errors change nothing else, and give contrasts by their covariance."""
    assert_same(joint, alone)
    assert alone.covariance is None
    covariance = joint.covariance.to_numpy()
    assert_allclose(np.diag(covariance), joint.se**2)
    assert np.linalg.eigvalsh(covariance).min() > -1e-9 * covariance.max()
    assert np.all(joint["fen"].n == np.sum(SAMPLE.kind == "fen"))
    assert np.all(joint.df > 0)

    contrast = joint.contrast({"bog": 1, "fen": -1})
    coefficients = np.kron([1, -1, 0], np.eye(len(covariance) // 3))
    assert_allclose(contrast.estimate, coefficients @ joint.estimate, atol=1e-12)
    assert_allclose(contrast.se**2, np.diag(coefficients @ covariance @ coefficients.T))


@misfit
@pytest.mark.parametrize("question", QUESTIONS)
@pytest.mark.parametrize("method", ["auto", "model", "difference", "weaver", "naive"])
def test_every_question_and_method_has_joint_errors(question, method):
    population = fitted("offset").population(nonsample=REST)
    if question in ("total", "mean") and method in ("weaver", "naive"):
        with pytest.raises(fp.InputError, match="method must be one of"):
            ask(population, question, method=method)
        return
    options = {"by": "kind", "method": method}
    assert_consistent(*(ask(population, question, joint=j, **options) for j in (True, False)))


@misfit
@pytest.mark.parametrize("name", ["residual kriging", "bayes regression", "spatial", *SMALL_AREA])
def test_other_models_have_joint_errors(name):
    population = fitted(name).population(nonsample=REST)
    for question in {"mean", "cdf"} & set(questions_for(name)):
        assert_consistent(*(ask(population, question, by="kind", joint=j) for j in (True, False)))


@misfit
@pytest.mark.parametrize("name", ["offset", "nested error", "nested error of logs"])
def test_joint_errors_have_the_correlations_of_simulated_populations(name):
    population = fitted(name).population(nonsample=REST)
    values = population.simulate(3000, rng=2)
    members = np.append(SAMPLE.kind, REST.kind) == np.c_[KINDS]
    options = {"by": "kind", "joint": True, "draws": 1000, "rng": 1}
    cases = [
        (population.mean(by="kind", joint=True), values[:, None]),
        (population.cdf([9.5, 11], method="model", **options), values[:, None] <= np.c_[[9.5, 11]]),
    ]
    if name in SMALL_AREA:
        gaps = np.maximum(1 - values / 11, 0)
        cases.append((population.poverty_gap(11, **options), gaps[:, None]))
    for found, by_unit in cases:
        sums = np.einsum("du,sku->sdk", members * 1.0, by_unit).reshape(len(values), -1)
        correlations = found.covariance / np.outer(found.se, found.se)
        expected = np.corrcoef(sums, rowvar=False)
        assert expected.min() > 0.15
        assert_allclose(correlations, expected, atol=0.1)


def test_joint_errors_need_draws():
    with pytest.raises(fp.InputError, match="cannot give joint ones"):
        fitted("offset").population(nonsample=REST).cdf(10, draws=0, joint=True)


SAMPLERS = {
    "stratified": partial(fp.sampling.stratified, UNITS, 80, "stratum"),
    "unequal": partial(fp.sampling.pps, UNITS, 80, "area"),
    "two stages": partial(fp.sampling.two_stage, UNITS, (20, 4), "cluster"),
}


@pytest.mark.parametrize(
    ("sampler", "trials"),
    [("stratified", 120), *(pytest.param(name, 400, marks=pytest.mark.slow) for name in SAMPLERS)],
)
def test_standard_errors_match_those_over_repeated_samples(sampler, trials):
    rng = np.random.default_rng(0)
    model = fp.Regression("z ~ cover")
    true_median = np.quantile(UNITS.z, 0.5, method="inverted_cdf")
    results = []
    covered = 0
    for _ in range(trials):
        sample = SAMPLERS[sampler](rng=rng)
        table = TABLE.assign(z=sample.table.z)
        population = model.fit(table).population(design=sample.design())
        means = population.mean(by="kind", joint=True)
        median = population.quantile(0.5)
        covered += median.lower <= true_median <= median.upper
        estimates = [
            means["fen"],
            means.contrast({"bog": 1, "fen": -1}),
            population.cdf(10),
            median,
            population.standard_deviation(draws=10, rng=rng),
        ]
        results.append([(each.estimate, each.se) for each in estimates])
    estimates, errors = np.array(results).T
    ratios = np.sqrt(np.mean(errors**2, axis=1)) / estimates.std(axis=1)
    if sampler == "two stages":
        # The wide interval of this design reaches where the population is sparser than at its
        # median, which lengthens Woodruff's standard error. So the interval itself is scored.
        assert 0.93 <= covered / trials <= 0.99
        ratios = np.delete(ratios, 3)
    assert_allclose(ratios, 1, rtol=0.17)
