import pickle
import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.spatial.distance import cdist

import fpcore as fp
from fpcore.mcmc.diagnostics import diagnose
from fpcore.solvers.regional.nuggets import NuggetProposal

from common import XY, assert_same, shared, survey

B = fp.bayes
SHORT = {"draws": 20, "warmup": 20, "rng": 1}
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


def small(name, table=None, **options):
    table = survey(120, 50) if table is None else table
    return MODELS[name]("z ~ cover", "kind", XY, **options).fit(table, **SHORT)


@every_model
@pytest.mark.slow
def test_the_lakes_match_pymc(name):
    priors = dict.fromkeys(("nugget", "partial_sill"), B.InverseGamma(2, 150))
    priors |= {"region_variance": B.InverseGamma(2, 50), "decay": B.Uniform(0.001, 0.03)}
    model = MODELS[name]("zmmi ~ 1", "state", ("x_km", "y_km"), priors=priors)
    fit, (mean, sd, intercept, medians) = (
        model.fit(shared("lakes_two_stage.csv"), rng=1),
        LAKES[name],
    )
    result = fit.population().mean()
    assert (result.estimate, result.se) == pytest.approx((mean, sd), abs=0.09)
    assert fit.coefficients["Intercept"] == pytest.approx(intercept, abs=0.35)
    assert fit.parameters["median"][list(medians)].to_dict() == pytest.approx(medians, rel=0.12)


@pytest.mark.parametrize(
    ("solver", "interval", "share"),
    [
        (fp.Dense(), 1, 0),
        pytest.param(fp.Vecchia(39), 1, 0, marks=pytest.mark.slow),
        (fp.Dense(), np.inf, 0.7),
        (fp.Dense(), np.inf, 1),
    ],
    ids=["sweeps", "Vecchia sweeps", "some joint proposals", "joint proposals"],
)
def test_regional_nuggets_under_one_field_match_quadrature(solver, interval, share, monkeypatch):
    monkeypatch.setattr(NuggetProposal, "sweep_interval", interval)
    monkeypatch.setattr(NuggetProposal, "share", property(lambda _: share, lambda *_: None), False)
    table = survey(100, 40).assign(half=lambda t: t.x > 0.5)
    priors = {"nugget": B.InverseGamma(2, 1), "partial_sill": 1, "decay": B.Uniform(1, 9)}
    model = B.TwoStageSpatial(
        "z ~ 1", "half", XY, priors=priors | {"region_variance": 0.5}, solver=solver
    )
    fit = model.fit(table, draws=1000, warmup=150, rng=0)

    half, d, seen = (
        table.half.to_numpy(),
        cdist(table[list(XY)], table[list(XY)]),
        np.arange(100) < 40,
    )
    nuggets, rows, y = np.geomspace(0.08, 12, 18), [], table.z[:40]
    for a, b, decay in ((a, b, c) for a in nuggets for b in nuggets for c in np.arange(1.5, 9)):
        v = (
            np.exp(-decay * d)
            + 0.5 * np.equal.outer(half, half)
            + np.diag(np.where(half, b, a))
            + 1e5
        )
        inverse, c = np.linalg.inv(v[:40, :40]), v.mean(axis=0)[seen]
        density = 0.5 * (np.linalg.slogdet(inverse)[1] - y @ inverse @ y)
        mean, variance = c @ inverse @ y, v.mean() - c @ inverse @ c
        rows.append(
            [density - 2 * np.log(a * b) - 1 / a - 1 / b, a, b, decay, mean, mean**2 + variance]
        )
    densities, *values = np.transpose(rows)
    a, b, decay, mean, square = np.average(
        values, axis=1, weights=np.exp(densities - densities.max())
    )
    found = fit.parameters["mean"][["nugget[False]", "nugget[True]", "decay"]]
    np.testing.assert_allclose(found, [a, b, decay], rtol=0.06)
    result = fit.population().mean()
    assert result.estimate == pytest.approx(mean, abs=0.03 * result.se)
    assert result.se == pytest.approx(np.sqrt(square - mean**2), rel=0.015)


@unmixed
@every_model
def test_ranks_of_the_truth_are_uniform(name):
    script = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "calibration.py"))
    ranks = script["ranks"](name, trials=24, draws=40, warmup=40)
    assert min(stats.kstest(column, "uniform").pvalue for _, column in ranks.items()) > 0.002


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


def test_short_chains_get_a_warning():
    with pytest.warns(fp.FpcoreWarning, match="R-hat is up to"):
        fit = small("spatial")
    assert not fit.converged
    assert "have not mixed" in fit.summary()


@unmixed
@every_model
def test_results_repeat_whatever_the_threads_order_or_units(name):
    table = survey(220, 160)
    fit = small(name, table)
    mean = fit.population().mean(by="kind")
    with fp.threads(1):
        assert_same(
            small(name, table.sample(frac=1, random_state=0)).population().mean(by="kind"), mean
        )
    assert_same(pickle.loads(pickle.dumps(fit)).population().mean(by="kind"), mean)
    moved = table.assign(z=table.z * 1e-9, x=table.x * 1e3 + 5e6, y=table.y * 1e3 + 5e6)
    other = small(name, moved).population().mean(by="kind")
    assert_same(other, (1e-9 * mean.estimate, 1e-9 * mean.se), 1e-3)


@unmixed
@every_model
def test_a_constant_and_a_census_are_exact(name):
    table = survey(120, 50)
    constant = small(name, table.assign(z=table.z * 0 + 7)).population()
    assert (constant.mean().estimate, constant.mean().se) == (pytest.approx(7), 0)
    assert constant.cdf([6.9, 7], rng=0).estimate.tolist() == [0, 1]
    census = small(name, table.dropna()).population(table.dropna(), id="site")
    assert_same(census.total(), (table.z.sum(), 0))
    assert np.ptp(census.draws(draws=5)) == 0


@unmixed
def test_compare_puts_the_true_model_first():
    table = survey(200, 150)
    fits = {name: small(name, table) for name in ("two_stage", "spatial")}
    result = B.compare(fits)
    assert list(result.index) == ["spatial", "two_stage"]
    assert result.loo_difference.tolist() == pytest.approx(result.loo - result.loo.min())
    with pytest.raises(fp.InputError, match="same observations"):
        B.compare(fits | {"other": small("spatial")})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"priors": {"sill": 1}}, "must be one of"),
        ({"priors": {"nugget": B.Normal(0, 1)}}, "nugget must be a number"),
        ({"priors": {"decay": {"bog": 1}}}, "share one decay"),
        ({"priors": {"nugget": {"bog": 1}}}, "'fen', 'marsh'"),
        ({"priors": {"coefficients": {"covr": B.Normal(0, 1)}}}, "'cover'"),
        ({"priors": {"decay": 1}, "covariance": fp.Exponential(range=1)}, "fixes the decay"),
        ({"ratios": {"partial_sill": 1}}, "'decay', 'region_variance'"),
        ({"covariance": fp.Matern()}, "'smoothness'"),
        ({"solver": fp.Tapered(0.1)}, "taper"),
        ({"nuggets": "own"}, "nuggets must be"),
    ],
)
def test_bad_settings_are_named(options, message):
    with pytest.raises(fp.InputError, match=message):
        small("two_stage_spatial", **options)


def test_one_place_twice_needs_a_nugget():
    table = pd.concat([survey(60, 30)] * 2, ignore_index=True)
    with pytest.raises(fp.InputError, match="share a location in rows 0"):
        small("spatial", table, priors={"nugget": 0})
