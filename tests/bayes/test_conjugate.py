"""With θ fixed, or fixed up to a scale, the posterior has a closed form."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.spatial.distance import cdist

import fpcore as fp

from common import XY, assert_same, misfit, survey

B = fp.bayes
NUGGETS = {r: 0.3 + 0.1 * r for r in range(6)}
SILLS = {r: 2.0 - 0.2 * r for r in range(6)}
DECAYS = {r: 2.0 + r for r in range(6)}
MODELS = {
    "TwoStage": {"nugget": NUGGETS, "region_variance": 0.7},
    "Spatial": {"nugget": 0.5, "partial_sill": 2.0, "decay": 3.0},
    "TwoStageSpatial": {
        "nugget": NUGGETS,
        "partial_sill": 2.0,
        "decay": 3.0,
        "region_variance": 0.7,
    },
    "RegionalSpatial": {
        "nugget": NUGGETS,
        "partial_sill": SILLS,
        "decay": DECAYS,
        "region_variance": 0.7,
    },
}
every_model = pytest.mark.parametrize("name", MODELS)


def regional(units=240, observed=90, seed=0):
    """Regions 0 and 3 are not sampled."""
    table = survey(units, observed, seed=seed)
    table["region"] = (3 * table.x).astype(int) * 2 + (2 * table.y).astype(int)
    return table.assign(z=table.z.mask(table.region.isin([0, 3])), sign=table.area - 1)


def model(name, formula="z ~ cover", **options):
    if name != "Spatial":
        options["region"] = "region"
    if name != "TwoStage":
        options["coords"] = XY
    return getattr(B, name)(formula, **options)


class Dense:
    """The joint normal law of all units, with a prior variance of 1e6 standing for a flat one."""

    def __init__(self, name, table, variance=1e6, mean=0.0):
        def each(key):
            value = MODELS[name].get(key, 0.0)
            return table.region.map(
                value if isinstance(value, dict) else lambda _: value
            ).to_numpy()

        same = np.equal.outer(table.region.to_numpy(), table.region.to_numpy())
        points, x = table[list(XY)], np.c_[np.ones(len(table)), table.cover]
        self.field = each("partial_sill") * np.exp(-each("decay") * cdist(points, points))
        self.field *= same if name == "RegionalSpatial" else 1
        self.nuggets, self.seen = each("nugget"), table.z.notna().to_numpy()
        self.v = self.field + each("region_variance") * same + np.diag(self.nuggets)
        self.v += variance * x @ x.T
        prior = x.sum(axis=1) * mean
        self.inverse = np.linalg.inv(self.v[self.seen][:, self.seen])
        self.residuals = (table.z.to_numpy() - prior)[self.seen]
        gain = np.linalg.solve(self.v[self.seen][:, self.seen], self.v[self.seen]).T
        self.mean, self.covariance = (
            prior + gain @ self.residuals,
            self.v - gain @ self.v[self.seen],
        )

    def linear(self, alpha):
        alpha = np.asarray(alpha, dtype=float)
        return alpha.T @ self.mean, np.sqrt(
            np.einsum("i...,ij,j...->...", alpha, self.covariance, alpha)
        )


def fitted(name, table, **options):
    priors = MODELS[name] | {"coefficients": B.Normal(1, 3)}
    return model(name, priors=priors, **options).fit(table, rng=0), Dense(name, table, 9, 1)


@every_model
def test_linear_quantities_match_the_joint_normal_law(name):
    """Equation 6."""
    table = regional()
    fit, dense = fitted(name, table)
    population, kinds = fit.population(), pd.get_dummies(table.kind)
    assert_same(population.total(weights="sign"), dense.linear(table.sign), 1e-8)
    assert_same(population.mean(by="kind"), dense.linear(kinds / kinds.sum()), 1e-8)
    assert_same(population.total(by="region"), dense.linear(pd.get_dummies(table.region)), 1e-8)


@every_model
def test_a_flat_prior_is_the_limit_of_wide_ones(name):
    table = regional()
    total = model(name, priors=MODELS[name]).fit(table).population().total()
    assert_same(total, Dense(name, table).linear(np.ones(len(table))), 1e-5)


@given(st.floats(0.1, 10), st.floats(0.1, 10), st.integers(0, 99))
@misfit
def test_equation_3(nugget, prior, seed):
    table = regional(40, 25, seed)
    priors = {"nugget": nugget, "coefficients": B.Normal(0, prior**0.5)}
    total = (
        B.TwoStage("z ~ 1", priors=priors).fit(table, draws=4).population().total(weights="sign")
    )
    sample, rest = table.dropna(), table[table.z.isna()]
    expected = (sample.sign + rest.sign.sum() / (nugget / prior + len(sample))) @ sample.z
    assert total.estimate == pytest.approx(expected, rel=1e-9)


def test_equations_4_and_11():
    table, delta, gamma = regional(), 0.7, 0.35
    sample, rest = table.dropna(), table[table.z.isna()]
    m, means = sample.groupby("region").z.size(), sample.groupby("region").z.mean()
    lam = (delta / (delta + pd.Series(NUGGETS) / m)).fillna(0)
    alpha = rest.groupby("region").sign.sum()
    shares = (alpha + (alpha * (1 - lam)).sum() / (delta / gamma + lam.sum())) * lam / m
    ratios = {"nugget": pd.Series(NUGGETS) / delta, "region_variance": 1}
    priors = {"scale": B.InverseGamma(3, 5), "coefficients": B.Normal(0, (gamma / delta) ** 0.5)}
    fit = B.TwoStage("z ~ 1", "region", ratios=ratios, priors=priors).fit(
        table, draws=20_000, rng=0
    )
    expected = (sample.sign + sample.region.map(shares)) @ sample.z
    assert fit.population().total(weights="sign").estimate == pytest.approx(expected, rel=1e-9)

    d = 1 / (delta / gamma + lam.sum())
    c, regions = (lam * means).sum() * d, sample.region.to_numpy()
    v = np.equal.outer(regions, regions) + np.diag(sample.region.map(NUGGETS) / delta)
    b = 5 + (sample.z @ np.linalg.solve(v, sample.z) - c**2 / d) / 2
    law = stats.invgamma(3 + len(sample) / 2, scale=b)
    assert stats.kstest(fit.draws["region_variance"].ravel(), law.cdf).pvalue > 0.01
    assert fit.coefficients["Intercept"] == pytest.approx(c, abs=0.02)
    assert fit.standard_errors["Intercept"] == pytest.approx(np.sqrt(law.mean() * d), rel=0.02)


def test_simple_random_and_stratified_samples_give_the_classical_intervals():
    table = survey(200, 12)
    sample = table.dropna()
    mean = B.TwoStage("z ~ 1", ratios={}).fit(table).population().mean()
    margin = stats.t.ppf(0.975, 11) * sample.z.sem() * np.sqrt(1 - 12 / 200)
    assert mean.estimate == pytest.approx(sample.z.mean())
    assert mean.upper - mean.estimate == pytest.approx(margin, rel=1e-3)

    fit = B.TwoStage("z ~ kind", "kind", ratios={"region_variance": 0}).fit(table)
    expected = table.kind.value_counts(normalize=True) @ sample.groupby("kind").z.mean()
    assert fit.population().mean().estimate == pytest.approx(expected)


@every_model
def test_single_units_and_the_field(name):
    table = regional()
    fit, dense = fitted(name, table)
    units, unseen = fit.population().units(above=5.5), ~dense.seen
    mean, sd = dense.mean[unseen], np.sqrt(np.diag(dense.covariance)[unseen])
    assert units.index.equals(table.index)
    assert np.array_equal(units.observed, dense.seen)
    np.testing.assert_allclose(units["mean"], dense.mean, rtol=1e-8)
    np.testing.assert_allclose(units.exceedance[unseen], stats.norm.sf(5.5, mean, sd), atol=1e-8)
    assert np.array_equal(units.exceedance[dense.seen], table.z.dropna() > 5.5)
    assert_same(fit.predict(table[unseen]), (mean, sd), 1e-8)
    if name != "TwoStage":
        c = dense.field[:, dense.seen]
        variances = np.diag(dense.field - c @ dense.inverse @ c.T)
        effects = c @ dense.inverse @ dense.residuals, np.sqrt(variances)
        assert_same(fit.spatial_effects(table), effects, 1e-7)
        assert_same(fit.spatial_effects(), [part[dense.seen] for part in effects], 1e-7)
    if name != "Spatial":
        c = 0.7 * pd.get_dummies(table.region[dense.seen]).to_numpy(float).T
        effects = (
            c @ dense.inverse @ dense.residuals,
            np.sqrt(0.7 - np.diag(c @ dense.inverse @ c.T)),
        )
        assert_same(fit.region_effects(), effects, 1e-7)


@every_model
def test_draws_have_the_joint_law(name):
    table = regional()
    fit, dense = fitted(name, table)
    population, kinds = fit.population(), pd.get_dummies(table.kind).to_numpy(float)
    mean, sd = dense.linear(kinds)
    expected = kinds.T @ dense.covariance @ kinds / np.outer(sd, sd)
    whole = population.simulate(4000, rng=1)
    for draws in (population.draws("total", by="kind", draws=4000, rng=1), whole @ kinds):
        np.testing.assert_allclose((draws.mean(axis=0) - mean) / sd, 0, atol=0.06)
        np.testing.assert_allclose(np.cov((draws / sd).T), expected, atol=0.08)

    truths = np.random.default_rng(0).multivariate_normal(
        dense.mean, dense.covariance, 4000, method="eigh", tol=1e-6
    )
    shares = (truths <= 5).mean(axis=1)
    result = population.cdf(5, draws=4000, rng=1)
    assert result.estimate == pytest.approx(shares.mean(), abs=0.07 * shares.std())
    assert result.se == pytest.approx(shares.std(), rel=0.06)
    medians = population.draws("quantile", 0.5, draws=4000, rng=1)
    assert medians.std() == pytest.approx(np.median(truths, axis=1).std(), rel=0.06)


@every_model
def test_scores_match_their_definitions(name):
    table = regional()
    fit, dense = fitted(name, table)
    seen, y, scores = dense.seen, table.z.dropna().to_numpy(), fit.scores()
    v, loo = dense.v[seen][:, seen], []
    for i in range(len(y)):
        gain = np.linalg.solve(np.delete(np.delete(v, i, 0), i, 1), np.delete(v[i], i))
        sd = np.sqrt(v[i, i] - gain @ np.delete(v[i], i))
        loo.append(
            -2 * stats.norm.logpdf(dense.residuals[i], gain @ np.delete(dense.residuals, i), sd)
        )
    assert scores.loo == pytest.approx(sum(loo))
    assert scores.loo_se == pytest.approx(np.sqrt(len(y)) * np.std(loo, ddof=1))

    rng, signal, noise = (
        np.random.default_rng(0),
        v - np.diag(dense.nuggets[seen]),
        np.sqrt(dense.nuggets[seen]),
    )
    mean = y - dense.residuals + signal @ dense.inverse @ dense.residuals
    sd = np.sqrt(np.diag(signal - signal @ dense.inverse @ signal))
    means = rng.normal(mean, sd, (40_000, len(y)))
    densities, replicates = stats.norm.logpdf(y, means, noise), rng.normal(means, noise)
    waic = -2 * (np.log(np.exp(densities).mean(axis=0)) - densities.var(axis=0))
    assert scores.waic == pytest.approx(waic.sum(), rel=5e-3)
    assert scores.waic_se == pytest.approx(np.sqrt(len(y)) * waic.std(ddof=1), rel=0.03)
    g, p = np.sum((y - replicates.mean(axis=0)) ** 2), replicates.var(axis=0).sum()
    np.testing.assert_allclose(scores[["G", "P", "D"]], [g, p, g + p], rtol=5e-3)


@pytest.mark.parametrize("name", list(MODELS)[1:])
def test_vecchia_is_close_to_dense(name):
    table = regional(900, 500)
    fit, dense = fitted(name, table, solver=fp.Vecchia(15))
    result, (mean, sd) = (
        fit.population().total(by="region"),
        dense.linear(pd.get_dummies(table.region)),
    )
    assert np.abs((result.estimate - mean) / sd).max() < 0.05
    np.testing.assert_allclose(result.se, sd, rtol=0.01)


@every_model
def test_cells_stand_for_their_units(name):
    table = regional()
    cells = table[table.z.isna()].head(40).assign(count=np.arange(40) % 4)
    fit = fitted(name, table)[0]
    repeated = fit.population(nonsample=cells.loc[cells.index.repeat(cells["count"])])
    assert_same(
        fit.population(nonsample=cells, counts="count").mean(by="kind"), repeated.mean(by="kind")
    )
