import pickle
from functools import cache

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.special import ndtr

import fpcore as fp

import reference
from common import FIXED, XY, arrays, assert_same, kriging, misfit, survey

TABLE = survey()
AT = np.array([3.0, 5.0, 7.5])
METHODS = ["chambers-dunstan", "weaver", "naive", "difference"]
MODELS = {
    "dense": kriging(),
    "vecchia": kriging(
        covariance=fp.Exponential(anisotropy=fp.Anisotropy()), solver=fp.Vecchia(10)
    ),
    "tapered": kriging(covariance=FIXED, solver=fp.Tapered(0.5)),
    "kriging by stratum": kriging(strata="kind"),
    "regression": fp.Regression("z ~ cover", strata="kind", variance_power=None),
    "empirical": fp.Regression("z ~ cover", errors="empirical"),
    "residual kriging": fp.ResidualKriging("z ~ cover", XY, strata="kind", scaling="heterogeneous"),
    "bayes": fp.bayes.Regression("z ~ cover", variance="area"),
    "empirical bayes": fp.bayes.Regression(
        "z ~ 1", extra="~ cover", variance=FIXED, coords=XY, method="empirical"
    ),
    "supplied": fp.bayes.Regression(
        "z ~ cover", variance=reference.covariance(FIXED, arrays(TABLE)[0])
    ),
}
POPULATION = kriging(covariance=FIXED).fit(TABLE).population()


@cache
def population_of(name):
    return pickle.loads(pickle.dumps(MODELS[name].fit(TABLE))).population()


def dense_law():
    points, x, y = arrays(TABLE)
    return reference.conditional(reference.covariance(FIXED, points), x, y)


@pytest.mark.parametrize("method", METHODS[:3])
def test_estimates_against_a_dense_calculation(method):
    (mean, spread), seen = dense_law(), TABLE.z.notna().to_numpy()
    variances = {"chambers-dunstan": np.diag(spread), "weaver": 2.5, "naive": 1e-300}[method]
    sd = np.sqrt(np.where(seen, 1e-300, variances))
    w = pd.get_dummies(TABLE.kind).to_numpy().T * TABLE.area.to_numpy()
    w /= w.sum(axis=1, keepdims=True)
    options = {"by": "kind", "weights": "area", "method": method, "draws": 0}
    result = POPULATION.cdf(AT, **options)
    assert_allclose(result.estimate, (w @ ndtr((AT - mean[:, None]) / sd[:, None])).ravel(), 1e-10)
    assert result.index.tolist()[:2] == [("bog", 3.0), ("bog", 5.0)]
    assert np.isnan([result.se, result.lower]).all()
    assert "no errors" in result.method
    assert_allclose(POPULATION.exceedance(AT, **options).estimate, 1 - result.estimate)
    wanted = np.sqrt(w @ (mean**2 + sd**2) - (w @ mean) ** 2)
    assert_allclose(POPULATION.standard_deviation(**options).estimate, wanted, 1e-10)


@pytest.mark.parametrize("name", ["dense", "vecchia", "supplied"])
def test_errors_against_dense_simulation(name):
    model = {
        "dense": kriging(covariance=FIXED),
        "vecchia": kriging(covariance=FIXED, solver=fp.Vecchia()),
        "supplied": fp.bayes.Regression("z ~ cover", variance=MODELS["supplied"].variance, scale=1),
    }[name]
    population = model.fit(TABLE).population()
    y = np.random.default_rng(0).multivariate_normal(*dense_law(), 20_000, method="eigh")
    options = {"method": "chambers-dunstan", "draws": 4000, "rng": 1}
    cases = [
        (population.cdf(AT, **options), (y[:, :, None] <= AT).mean(axis=1)),
        (population.quantile(0.3, **options), np.sort(y)[:, 89]),
        (population.standard_deviation(**options), y.std(axis=1)),
    ]
    for result, truths in cases:
        assert_allclose(result.se, np.sqrt(np.mean((truths - result.estimate) ** 2, axis=0)), 0.05)
        limits = np.quantile(truths, [0.025, 0.975], axis=0)
        assert np.all(np.abs([result.lower, result.upper] - limits) < 0.35 * result.se)


@pytest.mark.parametrize("units", [5, 4000, 10**8])
def test_errors_of_a_thinned_population_against_theory(units):
    """For a normal sample, the posterior of F is known up to two independent draws."""
    rng, n = np.random.default_rng(0), 30
    y = rng.normal(size=n)
    cells = pd.DataFrame({"count": [units - 2, 0, 2]})
    fit = fp.Regression("y ~ 1").fit({"y": y})
    population = fit.population(nonsample=cells, counts="count")
    result = population.cdf([-1, 0.2], method="chambers-dunstan", draws=3000, rng=1)
    sd = y.std(ddof=1) * np.sqrt((n - 1) / rng.chisquare(n - 1, (50_000, 1)))
    mean = y.mean() + sd * rng.normal(size=sd.shape) / np.sqrt(n)
    hits = np.sum(y[:, None] <= [-1, 0.2], axis=0) + rng.binomial(
        units, ndtr(([-1, 0.2] - mean) / sd)
    )
    assert_allclose(
        result.se, np.sqrt(np.mean((hits / (n + units) - result.estimate) ** 2, 0)), 0.05
    )


def test_errors_of_a_thinned_field_against_whole_populations():
    table = survey(units=12_000, observed=40, covariance=(short := fp.Exponential(2, 0.03, 0.5)))
    population = kriging(covariance=short).fit(table).population()
    y, area = population.simulate(400, rng=0), table.area.to_numpy()
    shares = (y <= 5) @ area / area.sum()
    result = population.cdf(5, weights="area", method="chambers-dunstan", draws=1500, rng=0)
    assert result.se == pytest.approx(shares.std(), rel=0.1)


def test_an_estimated_covariance_widens_the_errors():
    fit = kriging().fit(table := survey(units=1000, observed=30))
    known = kriging(covariance=fit.covariance).fit(table)
    options = {"method": "chambers-dunstan", "rng": 0}
    free, fixed = (f.population().standard_deviation(**options).se for f in (fit, known))
    assert free > 1.15 * fixed


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("name", MODELS)
@pytest.mark.slow
def test_every_model_gives_a_distribution(name, method):
    population = population_of(name)
    options = {"by": "kind", "method": method, "draws": 0}
    curves = population.cdf([-1e9, *np.linspace(0, 10, 400), 1e9], **options).estimate.reshape(
        3, -1
    )
    assert np.all(np.diff(curves) >= 0)
    assert_array_equal(curves[:, [0, -1]], [[0, 1]] * 3)
    for (kind, q), value in population.quantile([0.1, 0.5], **options).to_pandas().estimate.items():
        below, at = population.cdf([value - 1e-9, value], **options).to_pandas().estimate[kind]
        assert below < q <= at + 1e-11

    result = population.cdf(AT, method=method, draws=30, rng=1)
    assert np.all((result.lower >= 0) & (result.lower <= result.estimate) & (result.upper <= 1))
    assert np.all((result.upper >= result.estimate) & (result.se > 0.003) & (result.se < 0.15))
    assert_same(population.cdf(AT, method=method, draws=30, rng=1), result, rtol=0)


def test_the_difference_estimator_against_its_formula():
    rng = np.random.default_rng(0)
    u = rng.uniform(1, 3, 20_000)
    y, chance = u**4 + rng.exponential(size=len(u)), u / 20
    seen = rng.random(len(u)) < chance
    table = pd.DataFrame({"u": u, "y": np.where(seen, y, np.nan), "chance": chance})
    fit, at = fp.Regression("y ~ u").fit(table), np.array([4.0, 15, 60])
    g = ndtr((at - fit.predict(table).estimate[:, None]) / fit.variance**0.5)
    z = ((y[:, None] <= at) - g)[seen] / chance[seen, None] / len(u)
    result = fit.population().cdf(at, method="difference", probabilities="chance", rng=0)
    assert_allclose(result.estimate, g.mean(axis=0) + z.sum(axis=0), atol=1e-3)
    spare = 1 - chance[seen]
    # The variance is that of the errors of predictions from the other units.
    left_out = fit.population()._predictor.left_out_distributions()
    g = ndtr((at - left_out.mean[:, None]) / left_out.sd[:, None])
    z = ((y[seen, None] <= at) - g) / chance[seen, None] / len(u)
    variances = spare @ (z - spare @ z / spare.sum()) ** 2 * len(z) / (len(z) - 1)
    assert_allclose(result.se, np.sqrt(variances), rtol=1e-9)

    # The model is wrong, and only the design's correction finds the truth.
    truth, options = np.mean(y[:, None] <= at, axis=0), {"probabilities": "chance", "rng": 0}
    assert np.all(np.abs(result.estimate - truth) < 3 * result.se)
    with pytest.warns(fp.FpcoreWarning, match="The sample contradicts the model"):
        by_model = fit.population().cdf(at, method="chambers-dunstan", draws=0)
    assert np.abs((by_model.estimate - truth) / result.se).max() > 6
    quantile = fit.population().quantile(0.2, method="difference", draws=50, **options)
    assert abs(quantile.estimate - np.quantile(y, 0.2)) < 3 * quantile.se < 1.5
    spread = fit.population().standard_deviation(method="difference", draws=50, **options)
    assert abs(spread.estimate - y.std()) < 3 * spread.se < 1.5


def test_the_difference_estimator_takes_equal_probabilities_within_strata():
    table = TABLE.assign(chance=TABLE.z.notna().groupby(TABLE.kind).transform("mean"))
    population = MODELS["regression"].fit(table).population()
    options = {"method": "difference", "draws": 20, "rng": 0}
    assert_same(
        population.cdf(AT, **options), population.cdf(AT, probabilities="chance", **options)
    )


@pytest.mark.slow
@misfit
def test_intervals_cover_under_a_regression():
    rng, hits = np.random.default_rng(0), []
    u = rng.uniform(2, 10, 500)
    for _ in range(200):
        y = u + np.sqrt(u / 4) * rng.normal(size=500)
        table = {"u": u, "y": np.where(np.arange(500) < 40, y, np.nan)}
        population = fp.Regression("y ~ u", variance_power=1).fit(table).population()
        result = population.cdf([3, 8], method="chambers-dunstan", draws=100, rng=rng)
        truth = np.mean(y[:, None] <= [3, 8], 0)
        hits.append((result.lower <= truth) & (truth <= result.upper))
    assert stats.binomtest(int(np.sum(hits)), 400, 0.95).pvalue > 0.01


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("name", ["dense", "regression", "empirical", "residual kriging"])
def test_a_census_and_a_constant_are_exact(name, method):
    census = TABLE.dropna()
    population = MODELS[name].fit(census).population(census, id="site")
    assert_same(population.cdf(5, method=method), ((census.z <= 5).mean(), 0))
    assert_same(population.quantile(0.25, method=method), (np.sort(census.z)[19], 0), rtol=0)
    assert_same(population.standard_deviation(method=method), (census.z.std(ddof=0), 0))

    population = MODELS[name].fit(TABLE.assign(z=0 * TABLE.z + 0.7)).population()
    assert_same(population.cdf([0.6999, 0.7], method=method), ([0, 1], [0, 0]))
    assert_same(population.quantile(0.5, method=method), (0.7, 0), rtol=0)
    assert_same(population.mean(), (0.7, 0))


@given(st.sampled_from([1e-9, 1.0, 1e9]), st.sampled_from([0.0, -1e3]), st.integers(0, 5))
def test_units_and_row_order_do_not_matter(scale, shift, seed):
    table = TABLE.assign(z=scale * (TABLE.z + shift)).sample(frac=1, random_state=seed)
    population = (
        kriging(covariance=fp.Exponential(2 * scale**2, 0.3, scale**2 / 2)).fit(table).population()
    )
    for quantity, change in (("quantile", shift), ("cdf", 0)):
        argument = 0.4 if quantity == "quantile" else scale * (5 + shift)
        found = getattr(population, quantity)(argument, draws=0).estimate
        wanted = getattr(POPULATION, quantity)(
            0.4 if quantity == "quantile" else 5, draws=0
        ).estimate
        assert found == pytest.approx(
            (wanted + change) * (scale if quantity == "quantile" else 1), 1e-8
        )


@pytest.mark.filterwarnings("ignore:The nonsample has no row in the domain")
@pytest.mark.filterwarnings("ignore:Domain 'lake' has no sampled unit")
def test_counts_stand_for_rows_and_a_domain_may_be_unobserved():
    cells = TABLE[80:90].assign(count=np.arange(10), kind="lake")
    fit = kriging(covariance=FIXED).fit(TABLE)
    counted = fit.population(nonsample=cells, counts="count")
    listed = fit.population(nonsample=cells.loc[cells.index.repeat(cells["count"])])
    for method in METHODS:
        a, b = (p.cdf(AT, by="kind", method=method, draws=1500, rng=0) for p in (counted, listed))
        assert_allclose(a.estimate, b.estimate, rtol=1e-12)
        assert_allclose(a.se[6:9], b.se[6:9], rtol=0.15)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda p: p.cdf([]), "one or more"),
        (lambda p: p.cdf([np.nan]), "at is missing"),
        (lambda p: p.quantile([0.5, 1]), "between 0 and 1"),
        (lambda p: p.cdf(0, method="best"), "method must be one of"),
        (lambda p: p.cdf(0, draws=1), "no spread"),
        (lambda p: p.cdf(0, draws=-1), "draws must be"),
        (lambda p: p.cdf(0, method="naive", probabilities="area"), "Only method='difference'"),
        (lambda p: p.cdf(0, method="difference", probabilities="area"), "exceeds 1"),
        (lambda p: p.cdf(0, weights="cover"), "'cover' is negative"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(fp.InputError, match=message):
        call(POPULATION)


@pytest.mark.parametrize("name", ["kriging by stratum", "empirical by stratum"])
def test_a_constant_stratum_adds_its_value_and_nothing_else(name):
    model = MODELS.get(name) or fp.Regression("z ~ cover", strata="kind", errors="empirical")
    bog = TABLE.kind == "bog"
    table = TABLE.assign(z=TABLE.z.mask(bog & TABLE.z.notna(), 4.1))
    result = model.fit(table).population().cdf([4.0, 4.1], by="kind", draws=20, rng=0)
    assert_array_equal([result.estimate[:2], result.se[:2]], [[0, 1], [0, 0]])
    others = model.fit(table[~bog]).population().cdf([4.0, 4.1], by="kind", draws=0)
    assert_allclose(result.estimate[2:], others.estimate, rtol=1e-9)


def test_without_a_nugget_a_unit_at_an_observed_place_has_that_value():
    sample = TABLE.dropna()
    fit = kriging(covariance=fp.Exponential(nugget=0)).fit(sample)
    twins = sample.drop(columns="z").assign(site="twin")
    population = fit.population(nonsample=twins)
    result = population.cdf(np.sort(sample.z), method="chambers-dunstan", draws=20, rng=0)
    assert_allclose(result.estimate, np.arange(1, 81) / 80, rtol=1e-12)
    assert_array_equal(result.se, 0)


def test_a_share_of_zero_has_wilsons_width_under_the_design():
    result = POPULATION.cdf(-100, method="difference", draws=20, rng=0)
    pull = stats.norm.ppf(0.975) ** 2 * (1 - 80 / 300) / 80
    assert_allclose([result.estimate, result.lower, result.upper], [0, 0, pull / (1 + pull)])


def test_probabilities_may_be_in_the_fitted_table_alone():
    table = TABLE.assign(p=TABLE.area / 4)
    options = {"method": "difference", "probabilities": "p", "draws": 0}
    joined = kriging(covariance=FIXED).fit(table.dropna()).population(TABLE, id="site")
    whole = kriging(covariance=FIXED).fit(table).population()
    assert_allclose(joined.cdf(AT, **options).estimate, whole.cdf(AT, **options).estimate)


def test_floored_means_do_not_inflate_the_variance_of_the_others():
    rng = np.random.default_rng(0)
    u = rng.uniform(-0.5, 10, 2000)
    table = {"u": u, "z": u + np.maximum(0.2 * u, 0.5 * (u < 0)) * rng.normal(size=2000)}
    with pytest.warns(fp.FpcoreWarning, match="negative or near 0"):
        fit = fp.Regression("z ~ u", variance_power=2).fit(table)
    assert fit.variance == pytest.approx(0.04, rel=0.15)
