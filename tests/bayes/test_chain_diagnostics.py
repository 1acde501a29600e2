"""R-hat and the effective sample size, against ArviZ and a known autoregression."""

import numpy as np
import pytest

import fpcore as fp
from fpcore.mcmc.diagnostics import diagnose

from common import survey

B = fp.bayes


@pytest.mark.slow
def test_diagnostics_match_arviz():
    fit = B.TwoStage("z ~ cover", "kind").fit(survey(), rng=0)
    data = fit.to_arviz(log_likelihood=True)
    import arviz

    theirs = arviz.summary(data, round_to="none")
    np.testing.assert_allclose(fit.parameters["mean"], theirs["mean"])
    np.testing.assert_allclose(fit.parameters.r_hat, theirs.r_hat, atol=1e-6)
    np.testing.assert_allclose(fit.parameters.ess, theirs.ess_bulk, rtol=0.03)
    assert arviz.loo(data, scale="deviance").elpd_loo == pytest.approx(fit.scores().loo, abs=0.5)


def test_the_effective_size_of_an_autoregression():
    from scipy.signal import lfilter

    draws = lfilter([1], [1, -0.8], np.random.default_rng(0).normal(size=(4, 20_000, 1)), axis=1)
    assert diagnose(draws)[0] == pytest.approx(80_000 * 0.2 / 1.8, rel=0.1)
    assert diagnose(draws + np.arange(4)[:, None, None])[1] > 1.1
