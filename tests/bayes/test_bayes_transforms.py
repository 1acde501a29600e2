"""Bayesian models of a transformed response, against dense formulas."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.spatial.distance import cdist

import fpcore as fp
from fpcore.bayes import transformed

pytestmark = pytest.mark.filterwarnings("ignore:The sample contradicts the model")

XY = ("x", "y")
N, SAMPLED = 450, 50
RNG = np.random.default_rng(3)
TABLE = pd.DataFrame(RNG.random((N, 2)), columns=XY)
SIGMA = 0.5 * np.exp(-6 * cdist(TABLE, TABLE)) + 0.1 * np.eye(N)
LOGS = (3 + np.linalg.cholesky(SIGMA) @ RNG.standard_normal(N))[:SAMPLED]
TABLE = TABLE.assign(z=pd.Series(np.exp(LOGS)), half=TABLE.x > 0.5, sign=np.sign(TABLE.x - 0.5))
KNOWN = {"partial_sill": 0.5, "nugget": 0.1, "decay": 6}


def dense_posterior():
    """The mean and covariance of the unobserved responses, under a flat prior on the mean."""
    sigma = SIGMA + 1e6
    weights = np.linalg.solve(sigma[:SAMPLED, :SAMPLED], sigma[:SAMPLED, SAMPLED:])
    covariance = sigma[SAMPLED:, SAMPLED:] - sigma[SAMPLED:, :SAMPLED] @ weights
    mean = np.exp(weights.T @ LOGS + np.diagonal(covariance) / 2)
    return mean, np.outer(mean, mean) * np.expm1(covariance)


@pytest.fixture(scope="module")
def fit():
    return fp.bayes.Spatial("z ~ 1", XY, priors=KNOWN, transform="log").fit(TABLE, rng=1)


@pytest.mark.parametrize("weights", [None, "sign"])
@pytest.mark.parametrize("units", [2000, 100])
def test_totals_match_the_dense_posterior(fit, units, weights, monkeypatch):
    monkeypatch.setattr(transformed, "_LEAST_UNITS", units)
    monkeypatch.setattr(transformed, "_UNITS_PER_OBSERVATION", 1)
    mean, covariance = dense_posterior()
    w = np.ones(N) if weights is None else TABLE[weights].to_numpy()
    pop = fit.population()
    total = pop.total(weights=weights)
    assert total.estimate == pytest.approx((w * TABLE.z).sum() + w[SAMPLED:] @ mean, rel=1e-4)
    assert total.se == pytest.approx(np.sqrt(w[SAMPLED:] @ covariance @ w[SAMPLED:]), rel=0.1)
    draws = pop.draws("total", weights=weights, draws=500, rng=2)
    assert draws.mean() == pytest.approx(total.estimate, abs=0.2 * total.se)
    assert np.mean((total.lower < draws) & (draws < total.upper)) == pytest.approx(0.95, abs=0.03)


def test_predictions_are_lognormal(fit):
    mean, covariance = dense_posterior()
    sd = np.sqrt(np.log1p(np.diagonal(covariance) / mean**2))
    law = stats.lognorm(sd, scale=mean * np.exp(-(sd**2) / 2))
    found = fit.predict(TABLE[SAMPLED:]).to_pandas()
    assert_allclose(found.T, [mean, law.std(), *law.interval(0.95)], rtol=1e-4)


def test_shares_and_scores_follow_from_those_of_the_logarithm(fit):
    logs = fp.bayes.Spatial("log(z) ~ 1", XY, priors=KNOWN).fit(TABLE, rng=1)
    found = fit.population().draws("cdf", 30, draws=20, rng=1)
    assert_allclose(found, logs.population().draws("cdf", np.log(30), draws=20, rng=1))
    assert fit.scores().loo == pytest.approx(logs.scores().loo + 2 * LOGS.sum())
    plain = fp.bayes.Spatial("z ~ 1", XY, priors={"decay": 6}, ratios={"partial_sill": 5})
    assert fp.bayes.compare({"plain": plain.fit(TABLE, rng=1), "log": fit}).index[0] == "log"


def test_a_saved_fit_keeps_its_power(tmp_path):
    table = TABLE[:100].assign(z=np.log(TABLE.z) ** 2)
    model = fp.bayes.TwoStage("z ~ 1", "half", ratios={"region_variance": 1}, transform="box-cox")
    fit = model.fit(table, rng=1)
    assert fit.power == pytest.approx(stats.boxcox(LOGS**2)[1], abs=1e-3)
    fit.save(tmp_path / "fit")
    loaded = fp.load(tmp_path / "fit").population(nonsample=iter([table[SAMPLED:]]))
    assert_allclose(loaded.mean().to_pandas(), fit.population().mean().to_pandas())


def test_a_response_that_is_not_positive_is_refused():
    with pytest.raises(fp.InputError, match="shift="):
        fp.bayes.Spatial("z ~ 1", XY, transform="log").fit(TABLE.assign(z=TABLE.z - 20))
