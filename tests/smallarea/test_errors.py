"""Standard errors of small-area models, against dense algebra and known populations."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import fpcore as fp

from smallarea.cases import BINARY, cells, small, unmixed

S = fp.smallarea
pytestmark = unmixed


@pytest.mark.parametrize("family", ["gaussian", "bernoulli"])
def test_an_area_variance_of_zero_keeps_the_errors_of_the_posterior(family):
    rng = np.random.default_rng(3)
    area = np.arange(400) % 20
    y = rng.normal(size=400) if family == "gaussian" else 1 * (rng.random(400) < 0.4)
    table = pd.DataFrame({"area": area, "y": np.sort(y)})  # which makes the areas alike
    rest = pd.DataFrame({"area": range(21), "count": 10**5})
    with pytest.warns(fp.FpcoreWarning, match="estimated as 0"):
        fit = S.PseudoLikelihood("y ~ 1", "area", family=family, method="ml").fit(table, rng=0)
    assert fit.area_variance == 0
    found = fit.population(nonsample=rest, counts="count").mean(by="area")
    bayes = S.PseudoLikelihood("y ~ 1", "area", family=family).fit(table, draws=2000, rng=0)
    posterior = bayes.population(nonsample=rest, counts="count").mean(by="area")
    expected = np.hypot(posterior.se, posterior.estimate - found.estimate)
    np.testing.assert_allclose(found.se, expected, rtol=0.13)


def test_errors_of_effects_predictions_and_distributions_match_dense_algebra():
    t = small()
    priors = {"area_variance": 0.3, "unit_variance": 1.5}
    fit = S.PseudoLikelihood("z ~ x", "area", priors=priors).fit(t, draws=2000, rng=0)
    x = np.column_stack([np.ones(500), t.x, np.eye(8)[t.area]])
    covariance = np.linalg.inv(x.T @ x / 1.5 + np.diag([0, 0, *[1 / 0.3] * 8]))
    sds = np.sqrt(np.diag(covariance))
    np.testing.assert_allclose(fit.standard_errors, sds[:2], rtol=0.05)
    np.testing.assert_allclose(fit.area_effects().se, sds[2:], rtol=0.05)
    expected = np.sqrt(1.5 + np.diag(x[:5] @ covariance @ x[:5].T))
    np.testing.assert_allclose(fit.predict(t.head(5)).se, expected, rtol=0.01)

    rng = np.random.default_rng(0)
    rest = cells().assign(count=25)
    units = rest.loc[rest.index.repeat(25)]
    latent = rng.multivariate_normal(covariance @ x.T @ t.z / 1.5, covariance, 3000)
    unseen = latent @ np.column_stack([np.ones(400), units.x, np.eye(8)[units.area]]).T
    whole = np.hstack([np.tile(t.z, (3000, 1)), rng.normal(unseen, np.sqrt(1.5))])
    population = fit.population(nonsample=rest, counts="count")
    for found, values in (
        (population.mean(), whole.mean(axis=1)),
        (population.cdf(0.5, rng=0), np.mean(whole <= 0.5, axis=1)),
        (population.poverty_gap(2, rng=0), np.maximum(1 - whole / 2, 0).mean(axis=1)),
        (population.quantile(0.3, rng=0), np.quantile(whole, 0.3, axis=1)),
        (population.standard_deviation(rng=0), whole.std(axis=1)),
    ):
        assert found.se == pytest.approx(values.std(), rel=0.12)


def test_binary_errors_at_the_maximum_match_the_binomial():
    t = small()
    fit = S.PseudoLikelihood("y ~ 1", None, method="ml", **BINARY).fit(t, draws=2000, rng=0)
    p = special.expit(fit.coefficients.item())
    found = fit.population(nonsample={"count": [1500]}, counts="count").mean()
    assert found.se == pytest.approx(np.sqrt(0.75 * p * (1 - p) / 500), rel=0.03)
    assert found.upper - found.lower == pytest.approx(
        2 * stats.norm.ppf(0.975) * found.se, rel=0.06
    )
