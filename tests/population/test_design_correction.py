"""The difference estimator under each kind of design, against refits in dense NumPy."""

from functools import cache
from typing import NamedTuple

import numpy as np
import pytest
from scipy.special import ndtr

import fpcore as fp

import reference
from common import arrays, kriging
from population.surveyed import DESIGNS, IS_SAMPLED, SAMPLE, TABLE, TIMID, UNITS, WITHIN_CLUSTERS

FIT = kriging(covariance=TIMID).fit(TABLE)
POINTS, X, Z = arrays(UNITS)
COVARIANCE = reference.covariance(TIMID, POINTS)
ROWS = np.flatnonzero(IS_SAMPLED)
KINDS = ["bog", "fen", "marsh"]
# Each unit's weight in each domain's total, and in its mean.
MASSES = (UNITS.kind.to_numpy() == np.c_[KINDS]) * UNITS.area.to_numpy()
SHARES = MASSES / MASSES.sum(axis=1, keepdims=True)
BY_KIND = {"by": "kind", "weights": "area"}
EXACT_VARIANCES = [name for name in DESIGNS if name != "local"]


class Normals(NamedTuple):
    mean: np.ndarray
    sd: np.ndarray


@cache
def kriged():
    mean, covariance = reference.conditional(COVARIANCE, X, TABLE.z.to_numpy())
    return Normals(mean[~IS_SAMPLED], np.sqrt(np.diag(covariance)[~IS_SAMPLED]))


@cache
def refitted(column):
    """Krige each observed unit from those with another label in the column."""
    labels = SAMPLE[column].to_numpy()
    found = Normals(np.empty(len(ROWS)), np.empty(len(ROWS)))
    for label in set(labels):
        left = labels == label
        others = np.where(left, np.nan, Z[ROWS])
        mean, covariance = reference.conditional(COVARIANCE[np.ix_(ROWS, ROWS)], X[ROWS], others)
        found.mean[left] = mean[left]
        found.sd[left] = np.sqrt(np.diag(covariance)[left])
    return found


class Dense:
    """The difference estimator of Σ mass × h(y). `expectation` gives E h(y) for some `Normals`."""

    def __init__(self, name):
        self.name = name
        self.weights = DESIGNS[name](SAMPLE).weights
        self.within = WITHIN_CLUSTERS.get(name, 1)
        self.group = "cluster" if name in WITHIN_CLUSTERS else "site"

    def residuals(self, expectation, column):
        actual = Normals(Z[ROWS], np.full(len(ROWS), 1e-300))
        return expectation(actual) - expectation(refitted(column))

    def estimate(self, masses, expectation):
        observed = expectation(Normals(Z[ROWS], np.full(len(ROWS), 1e-300)))
        other_clusters = (self.weights - self.within) * self.residuals(expectation, self.group)
        own_cluster = (self.within - 1) * self.residuals(expectation, "site")
        predicted = masses[..., ~IS_SAMPLED] @ expectation(kriged())
        return predicted + masses[..., ROWS] @ (observed + other_clusters + own_cluster)

    def se(self, masses, expectation):
        column = masses[ROWS] * self.residuals(expectation, self.group)
        return DESIGNS[self.name](SAMPLE.assign(residual=column)).total("residual").se

    def cdf(self, shares, at):
        """Average the monotone envelopes of the raw estimate, as taken at the observed values."""

        def raw(t):
            return self.estimate(shares, below(t))

        steps = Z[ROWS][shares[ROWS] > 0]
        highest = max([raw(at), 0, *(min(raw(t + 1e-11), 1) for t in steps[steps <= at])])
        lowest = min([raw(at), 1, *(max(raw(t - 1e-11), 0) for t in steps[steps > at])])
        return np.clip((highest + lowest) / 2, 0, 1)


def value(normals):
    return normals.mean


def below(threshold):
    return lambda normals: ndtr((threshold - normals.mean) / normals.sd)


def squared_distance(centre):
    return lambda normals: (normals.mean - centre) ** 2 + normals.sd**2


def population(name):
    return FIT.population(design=DESIGNS[name](SAMPLE))


def test_one_design_has_weights_below_one():
    assert DESIGNS["calibrated below 1"](SAMPLE).weights.min() == pytest.approx(0.3)


@pytest.mark.parametrize("name", DESIGNS)
def test_totals_and_means(name):
    dense = Dense(name)
    totals = population(name).total(**BY_KIND)
    np.testing.assert_allclose(totals.estimate, dense.estimate(MASSES, value), rtol=1e-9)
    means = population(name).mean(**BY_KIND)
    np.testing.assert_allclose(means.estimate, dense.estimate(SHARES, value), rtol=1e-9)
    np.testing.assert_allclose(means.se, totals.se / MASSES.sum(axis=1), rtol=1e-9)
    assert means.n.tolist() == SAMPLE.groupby("kind").size().tolist()
    assert "difference estimator" in means.method
    assert "the design's weights" in means.method


@pytest.mark.parametrize("name", EXACT_VARIANCES)
def test_a_totals_error_is_the_designs_for_the_residuals(name):
    expected = [Dense(name).se(masses, value) for masses in MASSES]
    np.testing.assert_allclose(population(name).total(**BY_KIND).se, expected, rtol=1e-7)


def test_the_local_variance_is_freed_of_its_bias():
    """A neighbourhood's own mean takes up about a quarter of the spread of its four residuals."""
    ratio = population("local").total().se / Dense("local").se(np.ones(400), value)
    assert 1.05 < ratio < np.sqrt(4 / 3) + 0.05


@pytest.mark.parametrize("name", DESIGNS)
def test_shares(name):
    dense = Dense(name)
    found = population(name).cdf([9.5, 10.5], **BY_KIND)
    expected = [dense.cdf(shares, at) for shares in SHARES for at in (9.5, 10.5)]
    np.testing.assert_allclose(found.estimate, expected, atol=1e-7)
    above = population(name).exceedance([9.5, 10.5], **BY_KIND)
    np.testing.assert_allclose(above.estimate, 1 - found.estimate, atol=1e-12)
    if name in EXACT_VARIANCES:
        errors = [dense.se(shares, below(at)) for shares in SHARES for at in (9.5, 10.5)]
        np.testing.assert_allclose(found.se, errors, rtol=1e-6)


@pytest.mark.parametrize("name", DESIGNS)
def test_quantiles(name):
    dense = Dense(name)
    found = population(name).quantile(0.4, draws=0, **BY_KIND)
    for shares, quantile in zip(SHARES, found.estimate, strict=True):
        assert dense.cdf(shares, quantile - 1e-5) < 0.4 <= dense.cdf(shares, quantile + 1e-5)


@pytest.mark.parametrize("name", DESIGNS)
def test_standard_deviations(name):
    dense = Dense(name)
    found = population(name).standard_deviation(draws=20, rng=1, **BY_KIND)
    for shares, sd, se in zip(SHARES, found.estimate, found.se, strict=True):
        square = squared_distance(dense.estimate(shares, value))
        assert sd**2 == pytest.approx(dense.estimate(shares, square), rel=1e-8)
        if name in EXACT_VARIANCES:
            assert se == pytest.approx(dense.se(shares, square) / (2 * sd), rel=1e-6)


@pytest.mark.parametrize("name", EXACT_VARIANCES)
def test_a_contrast_is_the_designs_for_the_contrasted_residuals(name):
    dense = Dense(name)
    coefficients = {"bog": 1, "marsh": -1}
    masses = SHARES[0] - SHARES[2]
    means = population(name).mean(joint=True, **BY_KIND).contrast(coefficients)
    assert means.estimate == pytest.approx(dense.estimate(masses, value))
    assert means.se == pytest.approx(dense.se(masses, value))
    shares = population(name).cdf(10, joint=True, **BY_KIND).contrast(coefficients)
    assert shares.se == pytest.approx(dense.se(masses, below(10)))


def test_degrees_of_freedom_count_clusters_less_strata():
    assert population("strata").mean().df == 60 - 2
    assert population("two stages").mean().df == 12 - 2
    assert population("two stages").mean(by="stratum").df.tolist() == [5, 5]


def test_a_regression_against_least_squares_without_each_unit():
    design = DESIGNS["unequal"](SAMPLE)
    x, z = X[ROWS], Z[ROWS]
    errors = [
        z[k] - x[k] @ np.linalg.lstsq(np.delete(x, k, 0), np.delete(z, k))[0] for k in range(60)
    ]
    predicted = X[~IS_SAMPLED] @ np.linalg.lstsq(x, z)[0]
    expected = z.sum() + predicted.sum() + (design.weights - 1) @ errors
    found = fp.Regression("z ~ cover").fit(TABLE).population(design=design).total()
    assert found.estimate == pytest.approx(expected, rel=1e-10)


def test_without_a_design_the_probabilities_are_equal_within_the_models_strata():
    fit = fp.Regression("z ~ cover", strata="stratum").fit(TABLE)
    assumed = fit.population().mean(by="kind", method="difference")
    stated = fit.population(design=DESIGNS["strata"](SAMPLE)).mean(by="kind")
    np.testing.assert_allclose(assumed.estimate, stated.estimate, rtol=1e-12)
    assert "equal probabilities" in assumed.method


def test_a_small_domains_error_has_the_models_as_its_floor():
    table = TABLE.assign(is_small=(UNITS.index == ROWS[0]) | (UNITS.index % 10 == 1))
    fit = kriging(covariance=fp.Exponential(50, 0.3, 50)).fit(table)
    corrected = fit.population(design=DESIGNS["strata"](SAMPLE)).mean(by="is_small")
    masses = table.is_small.to_numpy() / table.is_small.sum()
    _, se = reference.block_kriging(
        reference.covariance(fit.covariance, POINTS), X, TABLE.z.to_numpy(), masses
    )
    assert corrected[True].n == 1
    assert corrected[True].se == pytest.approx(se)
