"""Errors that allow for an estimated covariance: adjusted intervals, and draws of parameters."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import fpcore as fp
from fpcore.intervals import skew_of_prediction
from fpcore.solvers.kriging.conditional_simulation import _covariances, conditional_draws
from fpcore.solvers.kriging.sigma_points import adjusted_variances, sigma_points

import reference
from common import FIXED, arrays, kriging, survey


def test_the_correction_is_twice_the_variance_of_the_prediction():
    """A prediction has slopes 3 and 4 in two parameters, whose standard errors are 1."""
    values = [13, 14, 7, 6]
    variances = 5 * np.exp([0.2, 0, -0.2, 0])
    others = [(np.array([a]), np.array([b])) for a, b in zip(values, variances, strict=True)]
    variance, freedom = adjusted_variances(np.array([10.0]), np.array([5.0]), others, 20)
    assert_allclose(variance, 5 + 2 * (3**2 + 4**2))
    assert_allclose(freedom, 2 / (2 / 20 + 0.2**2))


def test_the_skew_is_that_of_the_mean_of_a_simple_random_sample():
    rng = np.random.default_rng(0)
    values = rng.exponential(size=200)
    samples = rng.permuted(np.tile(values, (20_000, 1)), axis=1)[:, :20]
    errors = samples.mean(axis=1) - values.mean()
    variances = 0.9 * samples.var(axis=1, ddof=1) / 20
    skew = skew_of_prediction(np.tile(values, 2), np.array([20.0]), np.array([0.1]))
    assert_allclose(skew.third, stats.skew(errors), rtol=0.12)
    # The coupling is for a variance estimated from all the residuals: here 400, and not 20.
    coupling = np.cov(errors, variances)[0, 1] / errors.std() ** 3
    assert_allclose(skew.coupling * 400 / 20, coupling, rtol=0.1)


def test_sigma_points_carry_the_covariance_of_the_estimate():
    covariance = np.array([[0.04, 0.03], [0.03, 0.09]])

    def deviances(points):
        return np.einsum("ki,ij,kj->k", points, np.linalg.inv(covariance), points)

    wide = np.full(2, 1e3)
    points = sigma_points(deviances, np.zeros(2), -wide, wide, wide)
    assert_allclose(points.T @ points / 2, covariance, rtol=1e-4)


def test_sigma_points_stay_where_the_data_allow():
    def deviances(points):
        """That of one normal value of 0.1, by its variance."""
        variances = points[:, 0] + 1e-10
        return np.log(variances) + 0.01 / variances

    x = np.array([0.01])
    points = sigma_points(deviances, x, np.zeros(1), np.ones(1), np.ones(1))
    rises = deviances(points) - deviances(x[np.newaxis])
    assert np.all((rises > 0.1) & (rises <= 4))


@pytest.mark.parametrize("apart", [0, 1e-7])
def test_a_repeated_site_leaves_the_adjusted_interval_short(apart):
    for seed in range(15):
        points = np.random.default_rng(seed).random((200, 2))
        points[0] = points[1] + apart
        table = survey(200, 60, fp.Exponential(1, 0.2, 0.02), seed, points)
        total = kriging().fit(table).population().total(interval="adjusted")
        assert 3.9 < (total.upper - total.lower) / total.se < 4.6


def test_the_adjusted_error_matches_the_delta_method():
    table = survey(120, 60, fp.Exponential(2, 0.15, 0), seed=1)
    points, x, y = arrays(table)
    fit = kriging(covariance=fp.Exponential(2, None, 0)).fit(table)
    weights = np.eye(120)[60:]

    def at(step):
        covariance = fp.Exponential(2, fit.covariance.range * np.exp(step), 0)
        v = reference.covariance(covariance, points)
        predicted = reference.block_kriging(v, x, y, weights)[0]
        return reference.log_likelihood(v[:60, :60], x[:60], y[:60]), predicted

    below, centre, above = at(-0.01), at(0), at(0.01)
    information = (2 * centre[0] - below[0] - above[0]) / 0.01**2
    slopes = (above[1] - below[1]) / 0.02
    table = table.assign(unit=table.index)
    population = kriging(covariance=fit.model.covariance).fit(table).population()
    standard, adjusted = (
        population.total(by="unit", interval=kind).se[60:] for kind in ("standard", "adjusted")
    )
    assert_allclose(np.sum(adjusted**2 - standard**2), 2 * slopes @ slopes / information, rtol=0.1)


def test_drawn_ranges_follow_their_posterior():
    table = survey(100, 100, fp.Exponential(2, 0.15, 0.1))
    points, x, y = arrays(table)
    template = fp.Exponential(2, None, 0.1)
    process = kriging(covariance=template).fit(table)._process
    drawn = _covariances(process, process.system, template, 150, np.random.default_rng(0))
    logs = np.log([covariance.kernel.range for covariance in drawn])

    grid = np.linspace(-3.5, 0.5, 120)
    matrices = (reference.covariance(fp.Exponential(2, r, 0.1), points) for r in np.exp(grid))
    heights = np.array([reference.log_likelihood(v, x, y) for v in matrices])
    posterior = np.exp(heights - heights.max())
    mean = np.average(grid, weights=posterior)
    sd = np.sqrt(np.average((grid - mean) ** 2, weights=posterior))
    assert abs(logs.mean() - mean) < 0.15 * sd
    assert_allclose(logs.std(), sd, rtol=0.1)


@pytest.mark.parametrize("template", [FIXED, fp.Exponential(None, 0.3, 0)], ids=["known", "scale"])
def test_conditional_draws_have_the_spread_of_the_predictive_distribution(template):
    """With an estimated scale that is Student's t, here on 6 degrees of freedom."""
    table = survey(20, 8)
    points, x, y = arrays(table)
    fit = kriging(covariance=template).fit(table)
    rng = np.random.default_rng(0)
    distributions = next(
        conditional_draws(fit._process, template, points[8:], x[8:], [20_000], rng)
    )
    spread = reference.conditional(reference.covariance(fit.covariance, points), x, y)[1]
    inflation = 1 if template is FIXED else stats.t(6).var()
    variance = distributions.mean.sum(axis=1).var() + np.mean(np.sum(distributions.sd**2, axis=1))
    assert_allclose(variance, inflation * spread.sum(), rtol=0.07)
