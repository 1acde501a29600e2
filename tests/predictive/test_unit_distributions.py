"""Units' distributions under a transform, against SciPy's and against enumeration."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

from fpcore.population.cdf import GroupedMixture, PopulationDistribution
from fpcore.predictive.distributions import UnitDistributions
from fpcore.predictive.response import BoxCox

LOG = BoxCox(0.0, 2.0)
MEAN = np.array([0.0, 1.0, 3.0])
SD = np.array([0.3, 1.0, 0.6])


def test_lognormal_rows_match_scipy():
    rows = UnitDistributions(MEAN, SD, transform=LOG)
    law = stats.lognorm(SD, -2.0, np.exp(MEAN))
    at = np.array([-5.0, -2.0, 0.0, 4.0, 1e300])
    assert_allclose(rows.moments(), (law.mean(), law.std()))
    assert_allclose(rows.exceedance(4.0), law.sf(4.0))
    assert_allclose(rows.cdf(np.tile(at, (3, 1))), law.cdf(at[:, None]).T)
    assert_allclose(rows.scores(law.ppf(stats.norm.cdf(1.5))), 1.5)
    assert rows.take(slice(1)).transform is LOG


def test_a_mixture_averages_its_components():
    rows = UnitDistributions(MEAN[None], SD[None], transform=LOG)
    law = stats.lognorm(SD, -2.0, np.exp(MEAN))
    mean, sd = rows.moments()
    assert_allclose(mean, law.mean().mean())
    assert_allclose(sd**2, law.var().mean() + law.mean().var())
    assert_allclose(rows.cdf(np.array([[4.0]])), law.cdf(4.0).mean())
    assert rows.pooled().transform is LOG


@pytest.mark.parametrize("count", [5, 25, 400])
@pytest.mark.parametrize("transform", [None, LOG, BoxCox(0.3, 0.0)])
def test_empirical_errors_match_enumeration(count, transform):
    residuals = np.random.default_rng(count).gamma(4, 0.5, count) - 2
    rows = UnitDistributions(MEAN, SD, residuals, transform)
    values = MEAN[:, None] + SD[:, None] * residuals
    if transform is not None:
        values = transform.to_data(values)
    assert_allclose(rows.moments(), (values.mean(axis=1), values.std(axis=1)), atol=1e-9)
    assert_allclose(rows.cdf(np.full((3, 1), 2.5))[:, 0], (values <= 2.5).mean(axis=1))


def test_a_known_value_counts_at_its_own_threshold():
    values = np.array([0.1, 7.3, 1234.5])
    rows = UnitDistributions(LOG.to_model(values), np.zeros(3), transform=LOG)
    assert rows.cdf(np.column_stack([0.999 * values, values])).tolist() == [[0, 1]] * 3
    assert not rows.scores(values).any()


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.floats(0.01, 0.99), st.floats(-30, 30))
def test_quantiles_of_a_mixture_are_on_the_data_scale(share, mean):
    rows = UnitDistributions(np.array([mean]), np.ones(1), transform=BoxCox(0.0, 0.0))
    unobserved = GroupedMixture(rows, np.ones(1), np.array([0, 1]), thresholds=1)
    nothing = GroupedMixture.of_values(np.empty(0), np.empty(0), np.array([0, 0]))
    population = PopulationDistribution(nothing, unobserved, np.ones(1))
    law = stats.lognorm(1.0, scale=np.exp(mean))
    assert_allclose(population.quantile(np.array([share])), law.ppf(share), rtol=1e-6)
    assert_allclose(population.standard_deviation(), law.std())
