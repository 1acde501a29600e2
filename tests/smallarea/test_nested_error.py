"""The nested error regression, against dense algebra and reference values."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, optimize, stats

import fpcore as fp

from common import assert_same, shared

S = fp.smallarea
INCOME = "income ~ age2 + age3 + age4 + age5 + nat1 + educ1 + educ3 + labor1 + labor2"
unlisted = pytest.mark.filterwarnings("ignore:The nonsample has no row")
on_boundary = pytest.mark.filterwarnings("ignore:The area variance is estimated as 0")


def people(seed=0, areas=12, size=30, informative=0.0, observed=0.2):
    """The first area is not sampled. `truth` has every response."""
    rng = np.random.default_rng(seed)
    area = np.repeat(np.arange(areas), size)
    x, errors = rng.normal(size=(2, len(area)))
    truth = 5 + x + rng.normal(0, 0.7, areas)[area] + errors
    chances = np.minimum(observed * np.exp(informative * errors + rng.normal(0, 0.3, len(area))), 1)
    seen = (rng.random(len(area)) < chances) & (area > 0)
    columns = {
        "area": area,
        "x": x,
        "truth": truth,
        "w": 1 / chances,
        "kind": np.arange(len(area)) % 3,
    }
    return pd.DataFrame(columns | {"y": np.where(seen, truth, np.nan)})


def dense(table, v, e):
    x, seen = np.c_[np.ones(len(table)), table.x], table.y.notna().to_numpy()
    cov = v * np.equal.outer(*[table.area.to_numpy()] * 2) + e * np.eye(len(table))
    return x, seen, cov


def blup_weights(table, v, e, b):
    """Of the sample, in the predictor of b'y."""
    x, seen, cov = dense(table, v, e)
    system = np.block([[cov[seen][:, seen], x[seen]], [x[seen].T, np.zeros((2, 2))]])
    return np.linalg.solve(system, np.append(cov[seen] @ b, x.T @ b))[:-2]


def test_iowa_matches_sae():
    fit = S.NestedError("corn_ha ~ corn_pix + soy_pix", area="county").fit(
        shared("iowa_segments.csv")
    )
    assert (fit.area_variance, fit.unit_variance) == pytest.approx(
        (63.3148954, 297.7128453), rel=1e-6
    )
    np.testing.assert_allclose(fit.coefficients, [17.9639791, 0.36633523, -0.030363796], rtol=1e-6)
    population = fit.population(means=shared("iowa_counties.csv")[::-1], counts="size")
    expected = [122.582519, 123.527414, 113.034260, 114.990082, 137.266001, 108.980696]
    expected += [116.483886, 122.771075, 111.564754, 124.156518, 112.462566, 131.251525]
    np.testing.assert_allclose(population.mean(by="county").estimate, expected, atol=1e-5)
    assert population.mean(by="name").to_pandas().estimate["Hamilton"] == pytest.approx(expected[1])


@unlisted
def test_poverty_matches_sae():
    fit = S.NestedError(INCOME, "prov", transform="log", shift=3500).fit(
        shared("income_sample.csv.gz")
    )
    assert (fit.area_variance, fit.unit_variance) == pytest.approx(
        (0.0092636966, 0.17347904), rel=1e-5
    )
    population = fit.population(nonsample=shared("income_nonsample_cells.csv"), counts="count")
    shares = population.cdf(6477.48423338, by="prov", draws=0).to_pandas().estimate
    expected = [0.214196, 0.172578, 0.232373, 0.281416, 0.264639]  # each ± 0.001
    np.testing.assert_allclose(shares[[42, 5, 34, 44, 40]], expected, atol=0.0025)


@on_boundary
@given(st.integers(0, 999), st.sampled_from(["reml", "ml"]))
def test_the_fit_maximises_the_dense_likelihood(seed, method):
    table = people(seed, 8, 25)
    fit = S.NestedError("y ~ x", "area", method=method).fit(table, draws=4)
    sample = table.dropna()

    def deviance(roots):
        (x, _, cov), y = dense(sample, *np.square(roots)), sample.y.to_numpy()
        inverse = np.linalg.inv(cov)
        r = y - x @ np.linalg.solve(gram := x.T @ inverse @ x, x.T @ inverse @ y)
        value = np.linalg.slogdet(2 * np.pi * cov)[1] + r @ inverse @ r
        return value + (method == "reml") * np.linalg.slogdet(gram / (2 * np.pi))[1]

    assert -2 * fit.log_likelihood == pytest.approx(
        deviance(np.sqrt([fit.area_variance, fit.unit_variance]))
    )
    assert -2 * fit.log_likelihood <= optimize.minimize(deviance, [0.7, 1]).fun + 1e-7


def test_prasad_rao_matches_its_matrix_form():
    table = people(3)
    fit = S.NestedError("y ~ x", "area").fit(table)
    theta, (_, seen, cov) = (
        np.array([fit.area_variance, fit.unit_variance]),
        dense(table, fit.area_variance, fit.unit_variance),
    )
    own, slopes = cov[seen][:, seen], [dense(table.dropna(), *axis)[2] for axis in np.eye(2)]
    scaled = [np.linalg.solve(own, slope) for slope in slopes]
    spread = np.linalg.inv([[np.trace(a @ b) / 2 for a in scaled] for b in scaled])
    result = fit.population().total(by="kind")
    for kind in range(3):
        b = 1.0 * (table.kind == kind).to_numpy()
        lam, error = blup_weights(table, *theta, b), -b
        error[seen] += lam

        def simple(t, b=b):
            v = dense(table, *t)[2]
            return np.linalg.solve(v[seen][:, seen], v[seen] @ b)

        turns = np.array([simple(theta + h) - simple(theta - h) for h in 1e-6 * np.eye(2)]) / 2e-6
        g3 = np.trace(turns @ own @ turns.T @ spread)
        assert result.estimate[kind] == pytest.approx(lam @ table.y.dropna())
        assert result.se[kind] ** 2 == pytest.approx(error @ cov @ error + 2 * g3, rel=1e-6)


@pytest.mark.parametrize(
    "options",
    [{}, {"method": "ml"}, {"mse": "bootstrap"}, {"weights": "w"}, {"method": "bayes"}],
    ids=str,
)
@pytest.mark.filterwarnings("ignore:The chains have not mixed")
@pytest.mark.slow
def test_stated_errors_match_the_real_ones(options):
    errors, stated = [], []
    for seed in range(60):
        table = people(seed, 30)
        fit = S.NestedError("y ~ x", "area", **options).fit(
            table, draws=100, chains=1, warmup=20, rng=0
        )
        result = fit.population().mean(by="area")
        errors.append(result.estimate - table.groupby("area").truth.mean())
        stated.append(result.se)
    assert np.mean(np.square(stated)) == pytest.approx(np.mean(np.square(errors)), rel=0.1)


def test_the_pseudo_eblup_solves_equation_5_and_is_benchmarked():
    sample = people(1, informative=0.5).dropna()
    fit = S.NestedError("y ~ x", "area", "w").fit(sample)
    effects, sizes = fit.area_effects().to_pandas().estimate, sample.groupby("area").w.sum()
    residuals = sample.y - fit.coefficients @ [1, 0] - fit.coefficients["x"] * sample.x
    deltas = (sample.w**2).groupby(sample.area).sum() / sizes**2
    gamma = fit.area_variance / (fit.area_variance + fit.unit_variance * deltas)
    np.testing.assert_allclose(
        effects, gamma * (sample.w * residuals).groupby(sample.area).sum() / sizes
    )
    rest = sample.w * (residuals - sample.area.map(effects))
    np.testing.assert_allclose([rest.sum(), rest @ sample.x], 0, atol=1e-9)


@pytest.mark.parametrize(
    "options",
    [
        {"adjustment": "you-rao"},
        {"adjustment": "pfeffermann-sverchkov"},
        {"adjustment": "augmented", "augment": "log"},
    ],
    ids=str,
)
def test_adjustments_remove_the_bias_of_an_informative_sample(options):
    table = people(0, 200, 1000, informative=0.4, observed=0.03).query("area > 0")
    plain, adjusted = (
        S.NestedError("y ~ x", "area", **settings).fit(table).population().mean().estimate
        for settings in ({}, {"weights": "w"} | options)
    )
    assert plain - table.truth.mean() > 0.35
    assert abs(adjusted - table.truth.mean()) < 0.06


def test_augmenting_by_probabilities_needs_only_the_sample_sizes():
    table = people(2).query("area > 0").copy()
    rest = table.y.isna()
    spare = (1 - 1 / table.w[~rest]).groupby(table.area).sum() / rest.groupby(table.area).sum()
    table.loc[rest, "w"] = 1 / table.area.map(spare)
    by_hand = S.NestedError("y ~ x + I(1 / w)", "area").fit(table).population()
    fit = S.NestedError("y ~ x", "area", "w", adjustment="augmented").fit(table.dropna())
    means = table.groupby("area").x.agg(x="mean", size="size").reset_index()
    assert_same(fit.population(means=means, counts="size").mean(by="area"), by_hand.mean(by="area"))


@on_boundary
@pytest.mark.parametrize("power", [0, 0.4])
@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.slow
def test_indicators_match_quadrature(power, weights):
    table = people(4, 6, 20).assign(y=lambda t: np.exp(t.y / 3) - 1, w=5.0)
    model = S.NestedError("y ~ x", "area", weights, transform="box-cox", power=power, shift=1)
    fit, sample, rest = model.fit(table), table.dropna(), table[table.y.isna()]
    unit = stats.gmean(sample.y + 1) if power else 1
    w = sample.w if weights else sample.w**0
    deltas = (w**2).groupby(sample.area).sum() / w.groupby(sample.area).sum() ** 2
    gamma = rest.area.map(
        fit.area_variance / (fit.area_variance + fit.unit_variance * deltas)
    ).fillna(0)
    effects = rest.area.map(fit.area_effects().to_pandas().estimate).fillna(0)
    means = (fit.coefficients["Intercept"] + fit.coefficients["x"] * rest.x + effects).to_numpy()
    sds = np.sqrt(fit.unit_variance + fit.area_variance * (1 - gamma)).to_numpy()

    def expected(h):
        def integrand(y):
            s = stats.boxcox([(y + 1) / unit], power)[0]
            return (
                h(y) * stats.norm.pdf(s, means, sds).sum() * ((y + 1) / unit) ** (power - 1) / unit
            )

        inner = integrate.quad(integrand, -1, 400, points=[0, 4, 8, 20, 50], limit=200)[0]
        return (inner + sum(map(h, sample.y))) / len(table)

    def jumpy(y):
        return y**2 if y > 4 else -1.0

    population = fit.population()
    found = {
        population.mean().estimate: lambda y: y,
        population.cdf(4, draws=0).estimate: lambda y: y <= 4,
        population.poverty_gap(4, draws=0).estimate: lambda y: max(1 - y / 4, 0),
        population.poverty_gap(4, order=2, draws=0).estimate: lambda y: max(1 - y / 4, 0) ** 2,
        population.indicator(jumpy, draws=0).estimate: jumpy,
    }
    for value, h in found.items():
        assert value == pytest.approx(expected(h), rel=1e-4)
    median = population.quantile(0.5, draws=0).estimate
    assert population.cdf(median, draws=0).estimate == pytest.approx(0.5, abs=1 / len(table))
    assert population.units()["mean"].mean() == pytest.approx(population.mean().estimate, rel=0.02)


@pytest.mark.parametrize("method", ["reml", "bayes"])
@pytest.mark.filterwarnings("ignore:The chains have not mixed")
@pytest.mark.slow
def test_errors_of_poverty_indicators_match_the_real_ones(method):
    errors, stated = [], []
    for seed in range(40):
        table = people(seed, 30).assign(
            y=lambda t: np.exp(t.y / 3), truth=lambda t: np.exp(t.truth / 3)
        )
        model = S.NestedError("y ~ x", "area", transform="log", method=method)
        population = model.fit(table, draws=60, chains=1, warmup=20, rng=0).population()
        results = [
            ask(4, by="area", draws=50, rng=0) for ask in (population.cdf, population.poverty_gap)
        ]
        truths = table.truth <= 4, np.maximum(1 - table.truth / 4, 0)
        errors.append(
            [
                r.estimate - t.groupby(table.area).mean()
                for r, t in zip(results, truths, strict=True)
            ]
        )
        stated.append([r.se for r in results])
    np.testing.assert_allclose(
        np.square(stated).mean(axis=(0, 2)), np.square(errors).mean(axis=(0, 2)), rtol=0.12
    )


def test_the_power_is_estimated():
    table = people(0, 60, 100).assign(y=lambda t: (t.y + 2) ** 2)
    assert S.NestedError("y ~ x", "area", transform="box-cox").fit(table).power == pytest.approx(
        0.5, abs=0.1
    )


def test_units_cells_and_means_agree():
    table = people(5).assign(x=lambda t: t.x.round(), id=lambda t: t.index)
    fit = S.NestedError("y ~ x", "area").fit(table)
    expected = fit.population().total(by="area")
    assert expected.sampled.tolist() == [False] + [True] * 11
    cells = table[table.y.isna()].groupby(["area", "x"]).size().reset_index(name="n")
    ways = [
        {"frame": table.drop(columns="y")[::-1], "id": "id"},
        {"nonsample": cells, "counts": "n"},
        {"means": table.groupby(["area", "x"]).size().reset_index(name="n"), "counts": "n"},
        {"means": table.groupby("area").x.agg(x="mean", n="size").reset_index(), "counts": "n"},
    ]
    for way in ways:
        assert_same(fit.population(**way).total(by="area"), expected)
    with pytest.raises(fp.InputError, match="totals and means only"):
        fit.population(**ways[-1]).cdf(3)
    with pytest.raises(fp.InputError, match="not linear"):
        S.NestedError("y ~ I(x**2)", "area").fit(table).population(**ways[-1])
    with pytest.raises(fp.InputError, match="less than the sample"):
        fit.population(means=ways[-1]["means"].assign(n=1), counts="n")
    with pytest.warns(fp.FpcoreWarning, match="no rows for the areas 3"):
        fit.population(nonsample=cells[cells.area != 3], counts="n")


@pytest.mark.parametrize("method", ["reml", "bayes"])
@on_boundary
@pytest.mark.slow
def test_scale_constants_and_censuses(method):
    table, model = people(6), S.NestedError("y ~ x", "area", method=method)
    mean = model.fit(table, rng=0).population().mean(by="area")
    for factor, origin in ((1e-9, 0), (1, 1e9)):
        moved = (
            model.fit(table.assign(y=table.y * factor + origin), rng=0).population().mean(by="area")
        )
        np.testing.assert_allclose((moved.estimate - origin) / factor, mean.estimate, atol=1e-3)
        np.testing.assert_allclose(moved.se / factor, mean.se, rtol=1e-3)
    constant = model.fit(table.assign(y=table.y * 0 + 2), rng=0).population()
    assert_same(constant.mean(), (2, 0))
    assert_same(constant.cdf([1.9, 2]), ([0, 1], [0, 0]))
    whole = table.dropna().reset_index(names="id")
    census = model.fit(whole, rng=0).population(whole, id="id")
    assert_same(census.total(), (table.y.sum(), 0))
    assert_same(census.cdf(5), (np.mean(table.y.dropna() <= 5), 0))


@pytest.mark.parametrize(
    ("options", "change", "message"),
    [
        ({"transform": "log"}, {"y": lambda t: t.y - 5}, "Give a shift above"),
        ({"weights": "w"}, {"w": 0}, "zero or negative"),
        ({"adjustment": "you-rao"}, {}, "needs the column"),
        ({}, {"area": lambda t: t.index}, "cannot tell the areas"),
        ({}, {"area": 1}, "cannot tell the areas"),
        ({"power": 1}, {}, "needs transform"),
    ],
)
def test_bad_input_is_named(options, change, message):
    with pytest.raises(fp.InputError, match=message):
        S.NestedError("y ~ x", "area", **options).fit(people().assign(**change))


@pytest.mark.filterwarnings("ignore:The chains have not mixed")
def test_an_unsampled_area_has_a_mean_under_the_logarithm():
    table = people(0, 5).assign(y=lambda t: np.exp(t.y))
    population = (
        S.NestedError("y ~ x", "area", transform="log", method="bayes")
        .fit(table, rng=0)
        .population()
    )
    result, draws = population.mean(by="area"), population.draws(by="area", draws=2000, rng=0)
    assert result.lower[0] < result.estimate[0] < result.upper[0]
    np.testing.assert_allclose(draws.mean(axis=0)[1:], result.estimate[1:], rtol=0.03)


def test_only_a_linear_predictor_is_called_an_eblup():
    table = people().assign(y=lambda t: np.exp(t.y))
    linear = S.NestedError("log(y) ~ x", "area").fit(table).population().mean(by="area")
    logged = S.NestedError("y ~ x", "area", transform="log").fit(table).population().mean(by="area")
    assert linear.method.startswith("EBLUP")
    assert logged.method.startswith("empirical best predictor")
