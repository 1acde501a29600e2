"""The sampler finds the right posterior, by PyMC, by quadrature and by calibration."""

import runpy
from itertools import product
from pathlib import Path

import numpy as np
import pytest
from scipy import stats
from scipy.spatial.distance import cdist

import fpcore as fp
from fpcore.solvers.regional.nuggets import NuggetProposal

from common import XY, shared, survey

B = fp.bayes
unmixed = pytest.mark.filterwarnings("ignore:The chains have not mixed")
MODELS = {
    "two_stage": lambda f, r, xy, **o: B.TwoStage(f, r, **o),
    "spatial": lambda f, r, xy, **o: B.Spatial(f, xy, **o),
    "two_stage_spatial": B.TwoStageSpatial,
    "regional_spatial": B.RegionalSpatial,
}
every_model = pytest.mark.parametrize("name", MODELS)

# PyMC 5.28 with nutpie 0.16: the mean and its sd (each ± 0.03), the intercept, and medians.
LAKES = {
    "two_stage": (55.813, 2.02, 56.91, {"region_variance": 83.8}),
    "spatial": (55.029, 1.651, 55.53, {"partial_sill": 246, "decay": 0.0038, "nugget": 107}),
    "two_stage_spatial": (
        55.177,
        1.798,
        56.28,
        {"region_variance": 29.2, "partial_sill": 136, "decay": 0.00334},
    ),
    "regional_spatial": (56.131, 1.886, 57.78, {"region_variance": 34.9}),
}


@every_model
@pytest.mark.slow
def test_the_lakes_match_pymc(name):
    priors = dict.fromkeys(("nugget", "partial_sill"), B.InverseGamma(2, 150))
    priors |= {"region_variance": B.InverseGamma(2, 50), "decay": B.Uniform(0.001, 0.03)}
    model = MODELS[name]("zmmi ~ 1", "state", ("x_km", "y_km"), priors=priors)
    fit = model.fit(shared("lakes_two_stage.csv"), rng=1)
    mean, sd, intercept, medians = LAKES[name]
    result = fit.population().mean()
    assert (result.estimate, result.se) == pytest.approx((mean, sd), abs=0.09)
    assert fit.coefficients["Intercept"] == pytest.approx(intercept, abs=0.35)
    assert fit.parameters["median"][list(medians)].to_dict() == pytest.approx(medians, rel=0.12)


def halves():
    return survey(100, 40).assign(half=lambda t: t.x > 0.5)


@pytest.fixture(scope="module")
def by_quadrature():
    """Return the posterior means of both nuggets, the decay, and the mean and its square."""
    table = halves()
    half = table.half.to_numpy()
    distances = cdist(table[list(XY)], table[list(XY)])
    y = table.z[:40].to_numpy()
    nuggets = np.geomspace(0.08, 12, 18)
    rows = []
    for decay in np.arange(1.5, 9):
        without_noise = np.exp(-decay * distances) + 0.5 * np.equal.outer(half, half) + 1e5
        for a, b in product(nuggets, nuggets):
            v = without_noise + np.diag(np.where(half, b, a))
            inverse = np.linalg.inv(v[:40, :40])
            c = v.mean(axis=0)[:40]
            log_likelihood = 0.5 * (np.linalg.slogdet(inverse)[1] - y @ inverse @ y)
            log_prior = -2 * np.log(a * b) - 1 / a - 1 / b
            mean = c @ inverse @ y
            variance = v.mean() - c @ inverse @ c
            rows.append([log_likelihood + log_prior, a, b, decay, mean, mean**2 + variance])
    log_densities, *values = np.transpose(rows)
    return np.average(values, axis=1, weights=np.exp(log_densities - log_densities.max()))


@pytest.mark.parametrize(
    ("solver", "interval", "share"),
    [
        (fp.Dense(), 1, 0),
        pytest.param(fp.Vecchia(39), 1, 0, marks=pytest.mark.slow),
        pytest.param(fp.Dense(), np.inf, 0.7, marks=pytest.mark.slow),
        (fp.Dense(), np.inf, 1),
    ],
    ids=["sweeps", "Vecchia sweeps", "some joint proposals", "joint proposals"],
)
@pytest.mark.slow
def test_regional_nuggets_under_one_field_match_quadrature(
    solver, interval, share, by_quadrature, monkeypatch
):
    monkeypatch.setattr(NuggetProposal, "sweep_interval", interval)
    monkeypatch.setattr(NuggetProposal, "share", property(lambda _: share, lambda *_: None), False)
    table = halves()
    priors = {"nugget": B.InverseGamma(2, 1), "partial_sill": 1, "decay": B.Uniform(1, 9)}
    model = B.TwoStageSpatial(
        "z ~ 1", "half", XY, priors=priors | {"region_variance": 0.5}, solver=solver
    )
    fit = model.fit(table, draws=1000, warmup=150, rng=0)

    a, b, decay, mean, square = by_quadrature
    found = fit.parameters["mean"][["nugget[False]", "nugget[True]", "decay"]]
    np.testing.assert_allclose(found, [a, b, decay], rtol=0.06)
    result = fit.population().mean()
    assert result.estimate == pytest.approx(mean, abs=0.03 * result.se)
    assert result.se == pytest.approx(np.sqrt(square - mean**2), rel=0.015)


@unmixed
@every_model
@pytest.mark.slow
def test_ranks_of_the_truth_are_uniform(name):
    script = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "calibration.py"))
    ranks = script["ranks"](name, trials=24, draws=40, warmup=40)
    assert min(stats.kstest(column, "uniform").pvalue for _, column in ranks.items()) > 0.002
