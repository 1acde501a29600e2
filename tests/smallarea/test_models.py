import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

import fpcore as fp

from common import assert_same, shared

S, B = fp.smallarea, fp.bayes
BINARY = {"family": "bernoulli"}
PAIRS = [(a, a + 1) for a in range(6)] + [(0, 3)]
SHORT = {"draws": 50, "warmup": 20, "rng": 1}
unmixed = pytest.mark.filterwarnings("ignore:The chains have not mixed")

# From `python -m benchmarks.peers pymc-reference`: each area's mean, and its sd.
PYMC = {
    "WeightRegression": (
        [0.2963, 0.3204, 0.4368, 0.524, 0.6408, 0.4064, 0.53, 0.6254],
        [0.0542, 0.0517, 0.0636, 0.0572, 0.0565, 0.0544, 0.0583, 0.0549],
    ),
    "JointModel": (
        [0.3027, 0.3409, 0.4601, 0.5404, 0.6269, 0.4142, 0.5511, 0.6228],
        [0.0542, 0.0523, 0.0612, 0.0564, 0.057, 0.0536, 0.0548, 0.0538],
    ),
}


def small():
    rng = np.random.default_rng(7)
    area, x, w = rng.integers(8, size=500), rng.integers(2, size=500), rng.integers(2, 14, 500)
    logits = -0.5 + 0.6 * x + np.sin(w / 3) + np.linspace(-0.8, 0.8, 8)[area]
    y = 1 * (rng.random(500) < special.expit(logits))
    return pd.DataFrame({"area": area, "x": x, "w": w, "y": y, "z": logits + rng.normal(size=500)})


def cells(areas=8):
    return pd.DataFrame({"area": np.repeat(range(areas), 2), "x": [0, 1] * areas, "count": 200})


def means(fit, rest=None, by="area"):
    return fit.population(nonsample=cells() if rest is None else rest, counts="count").mean(by=by)


@pytest.mark.filterwarnings("ignore:The nonsample has no rows")
def test_model_1_matches_pymc_on_the_incomes():
    people = shared("income_sample.csv.gz").assign(
        poor=lambda t: t.income < 0.6 * t.income.median()
    )
    formula = "poor ~ age2 + age3 + age4 + age5 + nat1 + educ1 + educ3 + labor1 + labor2"
    fit = S.PseudoLikelihood(formula, area="prov", weights="weight", **BINARY).fit(
        people, draws=4000, rng=1
    )
    found = (
        means(fit, shared("income_nonsample_cells.csv"), "prov")
        .to_pandas()
        .loc[[5, 34, 40, 42, 44]]
    )
    np.testing.assert_allclose(found.estimate, [0.1549, 0.2756, 0.2416, 0.199, 0.2865], atol=0.003)
    np.testing.assert_allclose(found.se, [0.0384, 0.0461, 0.046, 0.0531, 0.0517], atol=0.003)
    expected = [-1.312, 0.136, 0.242, -0.322, -0.157, 0.091, 0.676, -1.266, -0.748, 0.145]
    np.testing.assert_allclose(fit.coefficients, expected, atol=0.008)
    assert np.sqrt(fit.draws["area_variance"]).mean() == pytest.approx(0.431, abs=0.004)


@pytest.mark.parametrize("name", PYMC)
def test_models_2_and_3_match_pymc(name):
    options = {"adjacency": PAIRS, "priors": {"weight_range": B.HalfCauchy(5)}}
    formula, options = ("y ~ 1", options) if name == "WeightRegression" else ("y ~ x", {})
    result = means(
        getattr(S, name)(formula, "area", "w", **BINARY, **options).fit(small(), draws=2500, rng=1)
    )
    np.testing.assert_allclose(result.estimate, PYMC[name][0], atol=0.003)
    np.testing.assert_allclose(result.se, PYMC[name][1], rtol=0.04)


def test_normal_posteriors_with_crossed_effects_match_dense_algebra():
    t = small().assign(g=lambda t: t.index % 5)
    variances = {
        "unit_variance": 1.5,
        "area_variance": 0.3,
        "g_variance": 0.2,
        "spatial_variance": 0.4,
    }
    options = {"groups": "g", "adjacency": PAIRS, "spatial": "icar", "priors": variances}
    rest = cells(9).assign(g=np.arange(18) % 6)  # with a new area, and a new level of g
    found = means(
        S.PseudoLikelihood("z ~ x", "area", "w", **options).fit(t, draws=10_000, rng=0), rest
    )

    adjacent, both = np.zeros((9, 9)), pd.concat([t, rest])
    adjacent[*np.transpose(PAIRS)] = adjacent[*np.transpose(PAIRS)[::-1]] = 1
    spatial = np.linalg.pinv(np.diag(np.maximum(adjacent.sum(axis=1), 1)) - adjacent)
    a, g, x = both.area.to_numpy(), both.g.to_numpy(), both.x.to_numpy()
    v = (
        (0.4 * spatial + 0.3 * np.eye(9))[a][:, a]
        + 0.2 * np.equal.outer(g, g)
        + 1e4 * (1 + np.outer(x, x))
    )
    gain = np.linalg.solve(v[:500, :500] + np.diag(1.5 * t.w.mean() / t.w), v[:500, 500:]).T
    b, sizes = 200 * np.repeat(np.eye(9), 2, axis=1), 400 + np.bincount(t.area, minlength=9)
    sd = np.sqrt(np.diag(b @ (v[500:, 500:] - gain @ v[:500, 500:]) @ b.T) + 400 * 1.5) / sizes
    mean = (np.bincount(t.area, t.z, 9) + b @ gain @ t.z) / sizes
    np.testing.assert_allclose((found.estimate - mean) / sd, 0, atol=0.03)
    np.testing.assert_allclose(found.se, sd, rtol=0.02)
    assert found.sampled.tolist() == [True] * 8 + [False]


@given(st.integers(0, 99))
def test_scaled_weights_have_their_sums(seed):
    from fpcore.smallarea._sample import scaled

    rng = np.random.default_rng(seed)
    w, areas = pd.Series(rng.lognormal(3, 1, 30)), np.arange(30) % 4
    by = w.groupby(areas)
    wanted = {"none": by.sum(), "sample": 30 * by.sum() / w.sum(), "area": by.size()}
    for scaling, sums in (
        wanted | {"effective": by.sum() ** 2 / (w**2).groupby(areas).sum()}
    ).items():
        np.testing.assert_allclose(
            scaled(w.to_numpy(), areas, scaling), w / by.transform("sum") * sums[areas].to_numpy()
        )


@pytest.mark.parametrize("family", ["bernoulli", "gaussian"])
def test_maximum_pseudo_likelihood_matches_equation_11(family):
    t = small().assign(
        outer=lambda t: 1 + t.area % 3, y=lambda t: t.y if family == "bernoulli" else t.z
    )
    options = {"family": family, "scaling": "area", "method": "ml", "area_weights": "outer"}
    fit = S.PseudoLikelihood("y ~ x", "area", "w", **options).fit(t, rng=0)
    w, z = (
        (t.w / t.groupby("area").w.transform("mean")).to_numpy(),
        np.linspace(-6, 6, 401)[:, None],
    )

    def by_area(theta):
        eta, y = theta[0] + theta[1] * t.x.to_numpy() + theta[2] * z, t.y.to_numpy()
        logs = (
            y * eta - np.logaddexp(0, eta)
            if len(theta) == 3
            else stats.norm.logpdf(y, eta, theta[3])
        )
        sums = (w * logs) @ pd.get_dummies(t.area).to_numpy(float) + stats.norm.logpdf(z)
        return (1 + np.arange(8) % 3) * (special.logsumexp(sums, axis=0) + np.log(0.03))

    theta = np.r_[
        fit.coefficients, np.sqrt([v for v in (fit.area_variance, fit.unit_variance) if v])
    ]
    steps = 1e-4 * np.eye(len(theta))

    def scores(at):
        return np.array([by_area(at + h) - by_area(at - h) for h in steps]) / 2e-4

    assert fit.converged
    assert fit.log_likelihood == pytest.approx(by_area(theta).sum())
    np.testing.assert_allclose(scores(theta).sum(axis=1), 0, atol=1e-4)
    inverse = np.linalg.inv(
        [(scores(theta + h) - scores(theta - h)).sum(axis=1) / 2e-4 for h in steps]
    )
    sandwich = inverse @ scores(theta) @ scores(theta).T @ inverse * 8 / 7
    np.testing.assert_allclose(fit.standard_errors, np.sqrt(np.diag(sandwich))[:2], rtol=1e-3)


def test_without_areas_it_is_the_design_based_estimate():
    fit = S.PseudoLikelihood("z ~ 1", None, "w", method="ml").fit(small())
    assert_same(
        fp.Design(small(), weights="w").mean("z"),
        (fit.coefficients.item(), fit.standard_errors.item()),
        1e-6,
    )


@unmixed
def test_the_correction_gives_the_design_based_spread():
    t = small().assign(w=lambda t: t.w**2)
    plain, corrected = (
        S.PseudoLikelihood("y ~ 1", None, "w", corrected=c, **BINARY).fit(t, draws=4000, rng=0)
        for c in (False, True)
    )
    direct = fp.Design(t, weights="w").mean("y")
    assert special.expit(corrected.draws["coefficients"]).std() == pytest.approx(
        direct.se, rel=0.04
    )
    assert corrected.standard_errors.item() > 1.15 * plain.standard_errors.item()
    assert corrected.coefficients.item() == pytest.approx(plain.coefficients.item())


@pytest.mark.parametrize(("level", "slope"), [(2.0, 0.4), (0.3, -0.5), (0.1, 0.3)])
def test_a_normal_nonsample_follows_equation_20(level, slope):
    from fpcore.smallarea._nonsample import Plain, _Tilted

    one = np.ones((1, 1))
    law = _Tilted(
        Plain(one, 0.5 * one, np.array([4.0])), Plain(one, level * one, None), np.array([slope])
    )
    y = np.linspace(-20, 20, 200_001)
    density = stats.norm.pdf(y, 0.5, 2) * np.maximum(np.expm1(level + slope * y), 0)
    mean = np.average(y, weights=density)
    assert np.ravel(law(slice(0, 1))) == pytest.approx(
        [mean, np.average((y - mean) ** 2, weights=density)], rel=1e-6
    )


@unmixed
@pytest.mark.parametrize("name", ["PseudoLikelihood", "WeightRegression", "JointModel"])
def test_normal_models_remove_the_bias_of_an_informative_sample(name):
    rng, area = np.random.default_rng(0), np.arange(100_000) % 20
    y = rng.normal(0, 0.3, 20)[area] + rng.normal(size=len(area))
    chances = np.minimum(0.03 * np.exp(0.4 * y + rng.normal(0, 0.3, len(y))), 1)
    sample = pd.DataFrame({"area": area, "y": y, "w": 1 / chances})[rng.random(len(y)) < chances]
    fit = getattr(S, name)("y ~ 1", "area", "w").fit(sample, **SHORT)
    found = fit.population(means={"area": range(20), "n": [5000] * 20}, counts="n").mean()
    assert sample.y.mean() - y.mean() > 0.35
    assert abs(found.estimate - y.mean()) < 0.06


def test_malec_and_effective_likelihoods_match_quadrature():
    t, x = small().assign(area=0), np.linspace(-3, 3, 2001)
    p, w1, w0 = special.expit(x), t.w[t.y == 1].mean(), t.w[t.y == 0].mean()
    size, share = t.w.sum() ** 2 / (t.w @ t.w), np.average(t.y, weights=t.w)
    likelihoods = {
        S.Malec: stats.binom.logpmf(t.y.sum(), 500, p) - 500 * np.log(p / w1 + (1 - p) / w0),
        S.EffectiveBinomial: size * (share * np.log(p) + (1 - share) * np.log(1 - p)),
    }
    for model, logs in likelihoods.items():
        density = special.softmax(logs - x**2 / (2 * 11))
        found = (
            model("y ~ 1", "area", "w", priors={"area_variance": 1})
            .fit(t, draws=5000, rng=0)
            .predict(t.head(1))
        )
        assert found.estimate == pytest.approx(density @ p, abs=0.001)
        assert found.se == pytest.approx(np.sqrt(density @ p**2 - (density @ p) ** 2), rel=0.04)


def test_an_autoregression_is_recovered_and_forecast():
    rng, lags = np.random.default_rng(0), np.abs(np.subtract.outer(range(6), range(6)))
    effects = rng.multivariate_normal(np.zeros(6), 0.5 * 0.7**lags, 60)
    area, year = np.divmod(np.arange(360).repeat(60), 6)
    y = rng.random(len(area)) < special.expit(effects[area, year])
    table = {"area": area, "year": 2010 + year, "y": y, "w": np.ones(len(y))}
    fit = S.EffectiveBinomial("y ~ 1", "area", "w", time="year").fit(table, draws=500, rng=0)
    assert fit.parameters["mean"][["area_variance", "autocorrelation"]].tolist() == pytest.approx(
        [0.5, 0.7], abs=0.12
    )
    best = effects[:, -1].argmax()
    ahead = fit.predict({"area": [best] * 3 + [99], "year": [2015, 2016, 2050, 2012]})
    last, following, far, new = special.logit(ahead.estimate)
    assert following == pytest.approx(0.65 * last, rel=0.15)
    assert (far, ahead.se[2]) == pytest.approx((new, ahead.se[3]), abs=0.02)


EVERY = [
    S.PseudoLikelihood("y ~ x", "area", "w", groups="x", **BINARY),
    S.PseudoLikelihood("y ~ x", "area", "w", method="ml", **BINARY),
    S.WeightRegression("y ~ x", "area", "w", smoother="spline", adjacency=PAIRS, **BINARY),
    S.WeightRegression("z ~ x", "area", "w"),
    S.JointModel("z ~ x", "area", "w"),
    S.NestedError("z ~ x", "area", "w", adjustment="pfeffermann-sverchkov"),
]


@unmixed
@pytest.mark.parametrize("model", EVERY, ids=lambda m: type(m).__name__)
def test_results_add_up_and_repeat(model):
    run = SHORT | {"draws": 400}
    fit = model.fit(small(), **run)
    population = fit.population(nonsample=cells(10), counts="count")
    crossed = population.total(by=["area", "x"]).to_pandas().estimate
    for by in ("area", "x"):
        np.testing.assert_allclose(
            population.total(by=by).estimate, crossed.groupby(by).sum(), rtol=1e-12
        )
    total = population.total()
    assert total.estimate == pytest.approx(crossed.sum(), rel=1e-12)
    draws = population.draws("total", draws=1000, rng=0)
    assert (draws.mean(), draws.std()) == pytest.approx(
        (total.estimate, total.se), abs=0.15 * total.se
    )
    with fp.threads(1):
        again = model.fit(small().sample(frac=1, random_state=0), **run)
    for other in (again, pickle.loads(pickle.dumps(fit))):
        assert_same(means(other, cells(10)), population.mean(by="area"), 1e-3)


@unmixed
def test_an_area_of_zeros_has_an_interval_inside_the_unit_range():
    t = small().assign(y=lambda t: t.y * (t.area > 0))
    fit = S.PseudoLikelihood("y ~ x", "area", "w", **BINARY).fit(t, rng=0)
    result = means(fit)
    assert 0 <= result.lower[0] < result.estimate[0] < result.upper[0] < 0.2
    assert fit.to_arviz(log_likelihood=True).posterior.area_effects.shape == (2, 1000, 8)
    with pytest.raises(fp.InputError, match="0 or 1"):
        fit.population().cdf(0.5)


@pytest.mark.parametrize(
    ("model", "change", "message"),
    [
        (S.PseudoLikelihood("z ~ x", "area", **BINARY), {}, "neither 0 nor 1 in rows"),
        (S.PseudoLikelihood("y ~ x", "area", "w"), {"w": np.inf}, "infinite"),
        (
            S.PseudoLikelihood("y ~ x", "area", method="ml", **BINARY),
            {"x": lambda t: t.y},
            "separate",
        ),
        (S.PseudoLikelihood("y ~ x", "area", priors={"area_sd": 1}), {}, "must be one of"),
        (S.JointModel("y ~ x", "area", "w"), {"w": lambda t: t.w / 10}, "below 1"),
        (S.WeightRegression("y ~ x", "area", "w"), {"w": 3}, "all equal"),
        (S.EffectiveBinomial("y ~ 1", "area", "w", time="z"), {}, "whole number"),
    ],
)
def test_bad_input_is_named(model, change, message):
    with pytest.raises(fp.InputError, match=message):
        model.fit(small().assign(**change))


def test_the_pseudo_empirical_likelihood():
    t = small()
    shares = (
        np.random.default_rng(0).dirichlet(500 * t.w / t.w.sum(), 20_000) @ t[["y", "z"]].to_numpy()
    )
    for name, draws in zip("yz", shares.T, strict=True):
        found = S.pseudo_empirical_likelihood(
            t, name, weights="w", scaling="sample", draws=20_000, rng=1
        )
        expected = draws.mean(), draws.std(), *np.quantile(draws, [0.025, 0.975])
        assert (found.estimate, found.se, found.lower, found.upper) == pytest.approx(
            expected, abs=0.08 * draws.std()
        )
    by_area = S.pseudo_empirical_likelihood(t, "z", weights="w", by="area", rng=1)
    direct = fp.Design(t, weights="w").mean("z", by="area")
    np.testing.assert_allclose(by_area.estimate, direct.estimate)
    assert 0.98 < min(by_area.se / direct.se) < 1.01  # Kish's size binds in the others
    assert S.pseudo_empirical_likelihood({"y": [0, 1], "w": [99, 1]}, "y", weights="w").se > 0.05
    zeros = S.pseudo_empirical_likelihood(t.assign(y=0), "y", weights="w")
    assert 0 == zeros.lower < zeros.upper < 0.02


@unmixed
@pytest.mark.parametrize("formula", ["y ~ z", "y ~ 0 + C(x) + z"])
def test_default_priors_ignore_a_covariates_origin_and_unit(formula):
    t, model = small(), S.PseudoLikelihood(formula, "area", "w", **BINARY)
    tables = t, t.assign(z=t.z * 1e-3 + 2015)
    assert_same(*(model.fit(table, **SHORT).predict(table.head()) for table in tables), 1e-4)


@unmixed
def test_unknown_weights_follow_the_covariates():
    rng, x = np.random.default_rng(0), np.arange(800) % 2
    w = np.where(rng.random(800) < 0.1 + 0.8 * x, 21, 6)
    t = pd.DataFrame(
        {"area": np.arange(800) // 100, "x": x, "w": w, "y": 4 * (w > 6) + rng.normal(size=800)}
    )
    population = (
        S.WeightRegression("y ~ x", "area", "w")
        .fit(t, **SHORT)
        .population(nonsample=cells().assign(count=10**4), counts="count")
    )
    np.testing.assert_allclose(
        population.mean(by="x").estimate, [4 * 2 / 6.5, 4 * 18 / 18.5], atol=0.3
    )
    with pytest.raises(fp.InputError, match="totals and means only"):
        population.cdf(0)


def test_an_unsampled_area_varies_from_draw_to_draw():
    population = (
        S.NestedError("z ~ x", "area")
        .fit(small(), rng=0)
        .population(nonsample=cells(9), counts="count")
    )
    population = pickle.loads(pickle.dumps(population))
    draws = [population.simulate(rng=seed)[-2:].mean() for seed in range(150)]
    assert np.std(draws) == pytest.approx(population.mean(by="area").se[-1], rel=0.15)


def test_a_rare_outcome_mixes():
    rng = np.random.default_rng(0)
    t = {"y": rng.random(5000) < 0.01, "area": np.arange(5000) % 40}
    assert (
        S.PseudoLikelihood("y ~ 1", "area", **BINARY).fit(t, draws=500, rng=0).parameters.ess.min()
        > 150
    )


def test_a_coefficient_of_one_area_keeps_an_error():
    with pytest.warns(fp.FpcoreWarning, match="too few areas"):
        fit = S.PseudoLikelihood("z ~ 0 + C(area == 0)", "area", "w", method="ml").fit(small())
    assert fit.standard_errors.iloc[1] > np.sqrt(fit.area_variance)


@pytest.mark.parametrize(
    "model", [S.PseudoLikelihood("y ~ x", "area"), B.TwoStage("y ~ x", "area")]
)
def test_as_many_coefficients_as_observations_is_an_error(model):
    with pytest.raises(fp.InputError, match="leave none"):
        model.fit({"y": [1, 5, np.nan], "x": [0, 1, 2], "area": [0, 1, 1]})
