"""Likelihoods with several optima, and searches that fail."""

import numpy as np
import pytest

import fpcore as fp
from fpcore.solvers.kriging import objective

from common import XY, kriging, shared, survey

FREE = fp.Anisotropy()


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


# Each number is the least −2 REML log-likelihood of 120 descents from random starts.
@pytest.mark.parametrize(
    ("name", "formula", "covariance", "best"),
    [
        ("caribou", "z ~ water * tarp", fp.Spherical(anisotropy=FREE), -9.03),
        slow("caribou", "z ~ water * tarp", fp.Matern(smoothness=1.5, anisotropy=FREE), -8.92),
        ("meuse", "log(cadmium) ~ 1", fp.Spherical(), 433.47),
        slow("meuse", "log(zinc) ~ 1", fp.Spherical(anisotropy=FREE), 181.13),
        slow("meuse", "log(zinc) ~ sqrt(dist)", fp.Gaussian(anisotropy=FREE), 144.50),
    ],
)
def test_the_best_optimum_is_found(name, formula, covariance, best):
    fit = fp.Kriging(formula, XY, covariance=covariance).fit(shared(f"{name}.csv"))
    assert -2 * fit.log_likelihood < best + 0.01


@pytest.mark.parametrize("solver", [fp.Dense(), fp.Vecchia()], ids=repr)
def test_no_fixed_range_beats_the_estimated_one(solver):
    table = shared("simdata.csv")[::3]

    def log_likelihood(length):
        model = kriging("Z ~ X1 + X2 + C(F1)", covariance=fp.Spherical(range=length), solver=solver)
        return model.fit(table).log_likelihood

    assert log_likelihood(None) > max(map(log_likelihood, np.linspace(0.3, 1.5, 25))) - 1e-4


@pytest.mark.slow
def test_the_optimum_of_a_pilot_is_not_taken_on_trust():
    lakes = shared("nla2012_lakes.csv").dropna(subset="zmmi").sample(700, random_state=1)

    def log_likelihood(length):
        return kriging("zmmi ~ 1", covariance=fp.Spherical(range=length)).fit(lakes).log_likelihood

    assert log_likelihood(None) > max(map(log_likelihood, np.geomspace(3e5, 3e6, 40))) - 1e-4


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (kriging(), "^The search .* did not converge"),
        (kriging(strata="kind"), "^In the stratum '.*': The search .* did not converge"),
        (fp.ResidualKriging("z ~ cover", XY), "^The search .* did not converge"),
    ],
)
def test_a_failed_search_warns(monkeypatch, model, message):
    monkeypatch.setattr(objective, "_MOST_ITERATIONS", 0)
    with pytest.warns(fp.FpcoreWarning, match=message):
        assert not model.fit(survey()).converged


def test_a_repeated_site_leads_to_a_tiny_nugget():
    table = survey(60, 60, fp.Exponential(1, 0.2, 0))
    table.loc[0, ["x", "y", "z"]] = table.x[1], table.y[1], table.z[1] + 1e-4
    table.loc[0, "cover"] = table.cover[1]
    fit = kriging().fit(table)
    assert fit.converged
    assert fit.covariance.nugget == pytest.approx(1e-4**2 / 2, rel=0.1)
