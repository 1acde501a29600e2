"""Each kind of response, against SciPy's distributions."""

import numpy as np
import pytest
from scipy import special, stats

from fpcore.predictive.distributions import UnitDistributions
from fpcore.predictive.response import Bernoulli, BoxCox, Identity
from fpcore.predictive.unit_groups import UnitGroups

ETA = np.array([-1.0, 0.2, 1.5])
REFERENCES = [
    (Identity(), stats.norm(ETA, 0.5)),
    (Bernoulli(), stats.bernoulli(special.expit(ETA))),
]


@pytest.mark.parametrize(("response", "reference"), REFERENCES)
def test_moments_densities_and_exceedances(response, reference):
    y = np.array([0.0, 1.0, 1.0])
    mean, variance = response.moments(ETA, 0.25)
    log_density = reference.logpdf(y) if response.is_normal else reference.logpmf(y)
    assert mean == pytest.approx(reference.mean())
    assert np.broadcast_to(variance, 3) == pytest.approx(reference.var())
    assert response.log_density(y, ETA, 0.25) == pytest.approx(log_density)
    distributions = UnitDistributions(mean, reference.std())
    for threshold in (-0.5, 0, 0.5, 1):
        exceedance = response.exceedance(distributions, threshold)
        assert exceedance == pytest.approx(reference.sf(threshold))


@pytest.mark.parametrize(("response", "reference"), REFERENCES)
def test_drawn_totals_have_the_mean_and_variance_of_independent_units(response, reference):
    counts = np.array([3.0, 10.0, 5.0])
    weights = np.array([2.0, 1.0, -0.5])
    groups = UnitGroups(np.arange(3), counts, weights, np.array([0, 3]))
    mean, variance = response.moments(np.tile(ETA[:, None], 20_000), np.full((1, 20_000), 0.25))
    totals = response.draw_totals(groups, mean, variance, np.random.default_rng(0))
    assert totals.mean() == pytest.approx(counts * weights @ reference.mean(), abs=0.06)
    assert totals.var() == pytest.approx(counts * weights**2 @ reference.var(), rel=0.04)


def test_the_logarithm_gives_a_shifted_lognormal():
    logarithm = BoxCox(0.0, shift=2.0)
    reference = stats.lognorm(0.5, loc=-2, scale=np.exp(ETA))
    sd = np.full(3, 0.5)
    mean, data_sd = logarithm.data_moments(ETA, sd)
    assert mean == pytest.approx(reference.mean())
    assert data_sd == pytest.approx(reference.std())
    assert logarithm.exceedance(UnitDistributions(ETA, sd), 0.3) == pytest.approx(reference.sf(0.3))
