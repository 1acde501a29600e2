"""Kriging and regression of a transformed response, against dense formulas and simulation."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import special, stats
from scipy.spatial.distance import cdist

import fpcore as fp
from fpcore.population.streaming import query as streamed_query

pytestmark = pytest.mark.filterwarnings("ignore:The sample contradicts the model")

XY = ("x", "y")
N, SAMPLED = 400, 60
KNOWN = fp.Exponential(partial_sill=1.0, range=0.12, nugget=0.15)
BY_MODEL = {"method": "chambers-dunstan"}


def covariances(table):
    points = table[list(XY)].to_numpy()
    return np.exp(-cdist(points, points) / 0.12) + 0.15 * np.eye(len(table))


def population(seed=0, size=N, sampled=SAMPLED, is_spatial=True):
    """All units, with the true value `truth` and the response `z`, which the first ones have."""
    rng = np.random.default_rng(seed)
    table = pd.DataFrame(rng.random((size, 3)), columns=["x", "y", "u"])
    errors = rng.standard_normal(size)
    if is_spatial:
        errors = np.linalg.cholesky(covariances(table)) @ errors
    table["truth"] = np.exp(2 + table.u + errors)
    return table.assign(z=table.truth.where(table.index < sampled), half=table.x > 0.5)


TABLE = population()
REST = TABLE[SAMPLED:].drop(columns=["z", "truth"])


def dense_kriging(table, values):
    """Universal kriging's predictions, their errors' covariance, and their own variances."""
    n = len(values)
    sigma = covariances(table)
    x = np.column_stack([np.ones(len(table)), table.u])
    system = np.block([[sigma[:n, :n], x[:n]], [x[:n].T, np.zeros((2, 2))]])
    weights = np.linalg.solve(system, np.vstack([sigma[:n, n:], x[n:].T]))[:n]
    errors = np.vstack([-weights, np.eye(len(table) - n)])
    own_variances = np.diagonal(weights.T @ sigma[:n, :n] @ weights)
    return weights.T @ values, errors.T @ sigma @ errors, own_variances


def kriging(**options):
    return fp.Kriging("z ~ u", XY, **({"covariance": KNOWN, "transform": "log"} | options))


@pytest.mark.parametrize(("solver", "rtol"), [(fp.Dense(), 1e-8), (fp.Vecchia(), 1e-3)])
def test_lognormal_kriging_matches_dense_formulas(solver, rtol):
    mean, errors, own_variances = dense_kriging(TABLE, np.log(TABLE.z[:SAMPLED]))
    sd = np.sqrt(np.diagonal(errors))
    unbiased = np.exp(mean + (1.15 - own_variances) / 2)
    law = stats.lognorm(sd, scale=np.exp(mean))
    fit = kriging(solver=solver).fit(TABLE)
    found = fit.predict(REST)
    assert_allclose(found.estimate, unbiased, rtol)
    assert_allclose([found.se, found.lower, found.upper], [law.std(), *law.interval(0.95)], rtol)

    members = np.column_stack([~REST.half, REST.half])
    covariance = members.T @ (np.outer(law.mean(), law.mean()) * np.expm1(errors)) @ members
    total = fit.population().total(by="half", joint=True)
    assert_allclose(total.estimate, TABLE.groupby("half").z.sum() + unbiased @ members, rtol)
    assert_allclose(total.se, np.sqrt(np.diagonal(covariance)), 0.01)
    assert_allclose(np.asarray(total.covariance), covariance, atol=0.02 * covariance.max())
    assert_allclose(fit.population().units()["mean"].sum(), total.estimate.sum())


def test_a_row_of_several_units_is_like_several_rows():
    cells = REST[:12].assign(n=np.arange(1, 13), w=np.linspace(-1, 3, 12))
    repeated = cells.loc[cells.index.repeat(cells.n)]
    fit = kriging().fit(TABLE.assign(w=1.0))
    expected = fit.population(nonsample=repeated).total(weights="w")
    found = fit.population(nonsample=cells, counts="n").total(weights="w")
    assert found.estimate == pytest.approx(expected.estimate)
    assert found.se == pytest.approx(expected.se, rel=0.01)
    with pytest.raises(fp.InputError, match="a row for each unit"):
        fit.population(nonsample=cells, counts="n").simulate()


@pytest.mark.parametrize("power", [0.3, -0.2])
def test_box_cox_totals_have_the_error_of_simulated_ones(power):
    known = fp.Exponential(0.05, 0.12, 0.01) if power < 0 else KNOWN
    pop = kriging(transform="box-cox", power=power, covariance=known).fit(TABLE).population()
    simulated = pop.simulate(3000, rng=1)
    assert_allclose(simulated[:, :SAMPLED], np.tile(TABLE.z[:SAMPLED], (3000, 1)))
    totals = simulated.sum(axis=1)
    total = pop.total()
    assert total.se == pytest.approx(totals.std(), rel=0.05)
    limits = np.quantile(totals, [0.025, 0.975])
    assert_allclose([total.lower, total.upper], limits, atol=0.25 * total.se)


@pytest.mark.parametrize("model", [kriging, lambda **own: fp.Regression("z ~ u", **own)])
def test_a_power_of_one_is_no_transform(model):
    table = TABLE.assign(z=50 + np.log(TABLE.z))
    plain = model(transform=None).fit(table).population().mean(by="half")
    found = model(transform="box-cox", power=1).fit(table).population().mean(by="half")
    assert_allclose(found.to_pandas(), plain.to_pandas(), rtol=1e-6)


@pytest.mark.parametrize("strata", [None, "half"])
@pytest.mark.parametrize("coords", [[XY], []])
def test_shares_and_quantiles_are_those_of_the_logarithm(coords, strata):
    model = fp.Kriging if coords else fp.Regression
    own = model("z ~ u", *coords, strata=strata, transform="log").fit(TABLE).population()
    logs = model("log(z) ~ u", *coords, strata=strata).fit(TABLE).population()
    options = {"draws": 30, "rng": 1, **BY_MODEL}
    assert_allclose(own.cdf(20, **options).to_pandas(), logs.cdf(np.log(20), **options).to_pandas())
    found = own.quantile(0.8, **options)
    expected = logs.quantile(0.8, **options)
    assert_allclose(found.estimate, np.exp(expected.estimate))
    assert_allclose(found.upper, np.exp(expected.upper), rtol=1e-3)
    assert_allclose(own.units(above=20).exceedance, logs.units(above=np.log(20)).exceedance)
    assert_allclose(own.simulate(2, rng=1), np.exp(logs.simulate(2, rng=1)))


def test_a_standard_deviation_is_that_of_the_lognormal_mixture():
    mean, errors, _ = dense_kriging(TABLE, np.log(TABLE.z[:SAMPLED]))
    law = stats.lognorm(np.sqrt(np.diagonal(errors)), scale=np.exp(mean))
    first = (TABLE.z.sum() + law.mean().sum()) / N
    second = ((TABLE.z**2).sum() + law.moment(2).sum()) / N
    found = kriging().fit(TABLE).population().standard_deviation(draws=0, **BY_MODEL)
    assert found.estimate == pytest.approx(np.sqrt(second - first**2))


def test_regression_matches_the_closed_form():
    fit = fp.Regression("z ~ 1", transform="log").fit(TABLE)
    logs = np.log(TABLE.z[:SAMPLED])
    v = logs.var()
    total = fit.population().total()
    unobserved = N - SAMPLED
    estimate = unobserved * np.exp(logs.mean() + v * (1 - 1 / SAMPLED) / 2)
    assert total.estimate == pytest.approx(TABLE.z.sum() + estimate)

    whole = v * (1 + 1 / SAMPLED)
    relative = np.expm1(whole) / unobserved + (1 - 1 / unobserved) * np.expm1(v / SAMPLED)
    relative += whole**2 / (2 * (SAMPLED - 1))  # Cox's term for the estimated variance
    se = unobserved * np.exp(logs.mean() + whole / 2) * np.sqrt(relative)
    assert total.se == pytest.approx(se, rel=1e-4)


def test_smearing_about_a_mean_gives_the_sample_mean():
    fit = fp.Regression("z ~ 1", transform="log", errors="empirical").fit(TABLE)
    mean = fit.population().mean()
    plain = fp.Regression("z ~ 1").fit(TABLE).population().mean()
    assert mean.estimate == pytest.approx(plain.estimate)
    assert mean.se == pytest.approx(plain.se, rel=0.1)


def test_strata_add_up():
    fit = fp.Kriging("z ~ 1", XY, strata="half", transform="log").fit(TABLE)
    apart = [own.population().total() for own in fit.fits.values()]
    total = fit.population().total()
    assert total.estimate == pytest.approx(sum(own.estimate for own in apart))
    assert total.se**2 == pytest.approx(sum(own.se**2 for own in apart))
    assert_allclose(fit.predict(REST).estimate, fit.population().units()["mean"][SAMPLED:])
    own = fit.fits[True].leave_one_out()
    assert_allclose(fit.leave_one_out().loc[own.index], own)


def test_leaving_one_out_is_predicting_from_the_others():
    found = kriging().fit(TABLE).leave_one_out().iloc[0]
    expected = kriging().fit(TABLE[1:SAMPLED]).predict(TABLE[:1])
    assert found.observed == TABLE.z[0]
    assert_allclose([found.predicted, found.se], [expected.estimate[0], expected.se[0]])


def test_an_offset_is_on_the_models_scale():
    table = TABLE.assign(area=1 + 5 * TABLE.u)
    table["density"] = table.z / table.area
    found = fp.Kriging("z ~ offset(log(area))", XY, transform="log").fit(table).population()
    expected = fp.Kriging("density ~ 1", XY, transform="log").fit(table).population()
    assert_allclose(found.total().to_pandas(), expected.total(weights="area").to_pandas(), 1e-5)


def test_the_likelihood_is_that_of_the_response():
    fit = kriging(method="ml", transform="box-cox", power=0.3, shift=2).fit(TABLE)
    sample = TABLE[:SAMPLED]
    trend = fit.coefficients["Intercept"] + fit.coefficients["u"] * sample.u
    law = stats.multivariate_normal(trend, covariances(sample))
    expected = law.logpdf(special.boxcox(sample.z + 2, 0.3)) - 0.7 * np.log(sample.z + 2).sum()
    assert fit.log_likelihood == pytest.approx(expected)
    assert "Box-Cox transform of (y + 2), with power 0.3" in fit.summary()


@settings(max_examples=3, deadline=None, derandomize=True)
@given(st.floats(-20, 20))
def test_nothing_depends_on_the_unit_of_the_response(log_unit):
    def summarised(unit):
        table = TABLE.assign(z=unit * (3 + TABLE.z))
        fit = fp.Regression("z ~ u", transform="box-cox").fit(table)
        correlation = fp.Exponential(range=0.1, nugget=0)
        plain, logged = (
            kriging(covariance=correlation, transform=name).fit(table) for name in (None, "log")
        )
        return [fit.power, fit.predict(REST[:1]).upper[0] / unit, plain.aic - logged.aic]

    assert_allclose(summarised(np.exp(log_unit)), summarised(1), rtol=2e-3)


def test_the_estimated_power_is_scipys_for_independent_errors():
    fit = fp.Regression("z ~ 1", transform="box-cox").fit(TABLE.assign(z=np.log1p(TABLE.z) ** 3))
    assert fit.power == pytest.approx(stats.boxcox(np.log1p(TABLE.z[:SAMPLED]) ** 3)[1], abs=1e-3)


def test_kriging_estimates_the_power_of_greatest_likelihood():
    fit = fp.Kriging("z ~ u", XY, transform="box-cox").fit(TABLE)
    at, *beside = (
        fp.Kriging("z ~ u", XY, transform="box-cox", power=fit.power + step).fit(TABLE)
        for step in (0, -0.02, 0.02)
    )
    assert fit.log_likelihood > max(other.log_likelihood for other in beside)
    assert fit.aic == pytest.approx(at.aic + 2)


@pytest.mark.parametrize("interval", ["standard", "adjusted"])
@pytest.mark.parametrize("shift", [0, 20])
def test_limits_lean_upward_and_stay_above_what_was_observed(interval, shift):
    table = TABLE.assign(group=TABLE.index % SAMPLED)[: 2 * SAMPLED]
    fit = fp.Kriging("z ~ u", XY, transform="log", shift=shift).fit(table)
    total = fit.population().total(by="group", interval=interval)
    assert np.all(total.lower >= np.minimum(TABLE.z[:SAMPLED], total.estimate))
    assert np.all(total.upper - total.estimate > total.estimate - total.lower)


def test_an_adjusted_interval_is_wider():
    pop = fp.Kriging("z ~ u", XY, transform="log").fit(TABLE).population()
    standard, adjusted = pop.total(), pop.total(interval="adjusted")
    assert adjusted.estimate == standard.estimate
    assert adjusted.lower < standard.lower < standard.upper < adjusted.upper
    assert standard.se < adjusted.se < 1.2 * standard.se


MODELS = [
    kriging(),
    fp.Kriging("z ~ 1", XY, strata="half", transform="box-cox", power=0.2),
    fp.Regression("z ~ u", transform="box-cox", errors="empirical", shift=-0.5),
]


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.filterwarnings("ignore:Under the negative Box-Cox power")
@pytest.mark.slow
def test_a_saved_fit_streams_the_same_answers(model, tmp_path, monkeypatch):
    fit = model.fit(TABLE)
    fit.save(tmp_path / "fit")
    loaded = fp.load(tmp_path / "fit")
    assert loaded.power == fit.power
    monkeypatch.setattr(streamed_query, "ROWS_IN_MEMORY", 300)
    streamed = loaded.population(nonsample=iter([REST[:100], REST[100:]]))
    in_memory = fit.population()
    assert streamed.total().estimate == pytest.approx(in_memory.total().estimate)
    assert streamed.total().se == pytest.approx(in_memory.total().se, rel=0.1)
    for question, arguments in [("cdf", [20]), ("quantile", [0.7]), ("standard_deviation", [])]:
        found, expected = (
            getattr(pop, question)(*arguments, draws=0, **BY_MODEL) for pop in (streamed, in_memory)
        )
        assert found.estimate == pytest.approx(expected.estimate, rel=0.02)


@pytest.mark.parametrize("model", [kriging(), fp.Regression("z ~ u", transform="log")])
def test_a_census_and_a_constant_have_no_error(model):
    census = TABLE[:SAMPLED].assign(id=range(SAMPLED))
    total = model.fit(census).population(census, id="id").total()
    assert (total.estimate, total.se, total.lower) == (
        pytest.approx(census.z.sum()),
        0,
        total.upper,
    )
    constant = TABLE.assign(z=TABLE.z * 0 + 7)
    mean = fp.Kriging("z ~ u", XY, transform="box-cox").fit(constant).population().mean()
    assert_allclose(mean.to_pandas(), [[7, 0, 7, 7]], atol=1e-12)


def test_a_truncated_total_and_quantile_warn():
    pop = fp.Regression("z ~ 1", transform="box-cox", power=-1).fit(TABLE).population()
    with pytest.warns(fp.FpcoreWarning, match="has no mean"):
        pop.total()
    with pytest.warns(fp.FpcoreWarning, match="that much or more"):
        quantile = pop.quantile(0.99, draws=0, **BY_MODEL)
    assert quantile.estimate == pytest.approx(10 * TABLE.z.max())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"transform": "log", "shift": -5}, "not positive.*shift="),
        ({"transform": "sqrt"}, "transform must be"),
        ({"shift": 1}, "needs a transform"),
        ({"transform": "log", "power": 1}, "box-cox"),
        ({"transform": "box-cox", "power": 9}, "power"),
        ({"transform": "log", "variance_power": 1}, "variance_power= or transform="),
    ],
)
def test_bad_settings_are_refused(options, message):
    with pytest.raises(fp.InputError, match=message):
        fp.Regression("z ~ u", **options).fit(TABLE)


def test_a_prediction_that_overflows_is_refused():
    with pytest.raises(fp.InputError, match="overflows"):
        kriging().fit(TABLE).predict(REST.assign(u=1e4))


@pytest.mark.slow
@pytest.mark.parametrize("is_spatial", [False, True])
def test_totals_are_unbiased_and_cover_under_a_lognormal_model(is_spatial):
    model = (
        kriging(covariance=fp.Exponential())
        if is_spatial
        else fp.Regression("z ~ u", transform="log")
    )
    errors = []
    covered = []
    for seed in range(400):
        table = population(seed, sampled=80, is_spatial=is_spatial)
        total = model.fit(table).population().total()
        errors.append(total.estimate - table.truth.sum())
        covered.append(total.lower <= table.truth.sum() <= total.upper)
    assert abs(np.mean(errors)) < 3 * stats.sem(errors)
    assert 0.92 < np.mean(covered) < 0.98
