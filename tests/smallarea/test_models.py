"""Models 2 and 3 and the binomial methods, against independent results."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import fpcore as fp
from fpcore.predictive.response import Identity
from fpcore.smallarea.linear_draws import LinearDraws
from fpcore.smallarea.nonsample import FittedDistributions
from fpcore.smallarea.tilted import TiltedDistributions

from smallarea.cases import BINARY, PAIRS, SHORT, cells, means, small, unmixed

S, B = fp.smallarea, fp.bayes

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


def nonsample_logit_shift(intercepts):
    """That of equation 20, from least squares of the log weights."""
    t = small()
    x = np.c_[t.y, t.x, intercepts * np.ones((len(t), 1))]
    slope = np.linalg.lstsq(x, np.log(t.w))[0][0]
    return slope * t.w.mean() / (t.w.mean() - 1)


@pytest.mark.parametrize("name", PYMC)
@pytest.mark.slow
def test_models_2_and_3_match_pymc(name):
    options = {"adjacency": PAIRS, "priors": {"weight_range": B.HalfCauchy(5)}}
    formula, options = ("y ~ 1", options) if name == "WeightRegression" else ("y ~ x", {})
    result = means(
        getattr(S, name)(formula, "area", "w", **BINARY, **options).fit(small(), draws=2500, rng=1)
    )
    expected = np.array(PYMC[name][0])
    if name == "JointModel":
        # PyMC's model is equation 30, whose log weights have no area intercepts.
        change = nonsample_logit_shift(pd.get_dummies(small().area)) - nonsample_logit_shift(1)
        expected += change * expected * (1 - expected) * 400 / (400 + np.bincount(small().area))
    np.testing.assert_allclose(result.estimate, expected, atol=0.003)
    np.testing.assert_allclose(result.se, PYMC[name][1], rtol=0.04)


@pytest.mark.parametrize(("level", "slope"), [(2.0, 0.4), (0.3, -0.5), (0.1, 0.3)])
def test_a_normal_nonsample_follows_equation_20(level, slope):
    one = np.ones((1, 1))
    fitted = FittedDistributions(LinearDraws(one, 0.5 * one), Identity(), np.array([4.0]))
    tilted = TiltedDistributions(fitted, LinearDraws(one, level * one), np.array([slope]))
    y = np.linspace(-20, 20, 200_001)
    density = stats.norm.pdf(y, 0.5, 2) * np.maximum(np.expm1(level + slope * y), 0)
    mean = np.average(y, weights=density)
    assert np.ravel(tilted.moments(slice(0, 1))) == pytest.approx(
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
