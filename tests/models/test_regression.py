"""Regression, stratified fits and residual kriging agree with dense NumPy."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import ndtr

import fpcore as fp

import reference
from common import FIXED, XY, arrays, assert_same, kriging, misfit, survey

TABLE = survey()
SEEN = TABLE.z.notna().to_numpy()


def least_squares(table, power):
    """The hat matrix from the sample to every row, the means, and the standard deviations."""
    (_, x, y), seen = arrays(table), table.z.notna().to_numpy()
    hat = x @ np.linalg.pinv(x[seen])
    mean = hat @ y[seen]
    residuals = (y - mean)[seen]
    if power is None:
        power = np.clip(np.polyfit(np.log(mean[seen]), np.log(residuals**2), 1)[0], 0, 4)
    variance = np.sum(residuals**2 / mean[seen] ** power) / (seen.sum() - 2)
    return hat, mean, np.sqrt(variance * mean**power)


@pytest.mark.parametrize("power", [0, 1, 1.5, None])
@misfit
def test_regression_against_numpy(power):
    table = TABLE.assign(z=TABLE.z + (TABLE.z - 5 - TABLE.cover) * TABLE.cover / 3 + 2)
    hat, mean, sd = least_squares(table, power)
    fit = fp.Regression("z ~ cover", variance_power=power).fit(table)
    assert_allclose(fit.variance * mean**fit.variance_power, sd**2)
    assert_same(fit.predict(table), (mean, np.sqrt(sd**2 + hat**2 @ sd[SEEN] ** 2)))
    errors = np.append(hat[~SEEN].sum(axis=0), -np.ones(220))
    total = table.z.sum() + mean[~SEEN].sum()
    assert_same(fit.population().total(), (total, np.linalg.norm(errors * sd)))
    share = (np.sum(table.z <= 7) + ndtr((7 - mean) / sd)[~SEEN].sum()) / 300
    assert fit.population().cdf(7, method="chambers-dunstan", draws=0).estimate == pytest.approx(
        share, 1e-10
    )

    residuals = ((table.z - mean) / sd).dropna().to_numpy()
    below = np.mean(mean[~SEEN, None] + sd[~SEEN, None] * residuals <= 7, axis=1).sum()
    empirical = fp.Regression("z ~ cover", variance_power=power, errors="empirical").fit(table)
    share = empirical.population().cdf(7, method="chambers-dunstan", draws=0).estimate
    assert share == pytest.approx((np.sum(table.z <= 7) + below) / 300, 1e-12)


def test_empirical_errors_about_a_mean_give_the_samples_distribution():
    y = np.random.default_rng(0).poisson(2, 200)
    fit = fp.Regression("y ~ 1", errors="empirical").fit({"y": y})
    population = fit.population(nonsample={"count": [10**7]}, counts="count")
    shares = np.mean(y[:, None] <= [0, 1, 3], axis=0)
    assert_allclose(population.cdf([0, 1, 3], method="chambers-dunstan", draws=0).estimate, shares)
    result = population.cdf([0, 1, 3], method="chambers-dunstan", draws=400, rng=0)
    assert_allclose(result.se, np.sqrt(shares * (1 - shares) / 200), rtol=0.12)


@pytest.mark.parametrize("model", [fp.Regression, kriging])
def test_strata_are_fitted_apart(model):
    fit = model("z ~ cover", strata="kind").fit(TABLE)
    apart = {kind: model("z ~ cover").fit(part) for kind, part in TABLE.groupby("kind")}
    totals = [part.population().total() for part in apart.values()]
    wanted = [t.estimate for t in totals], [t.se for t in totals]
    assert_same(fit.population().total(by="kind"), wanted)
    assert_same(fit.population().total(), (sum(wanted[0]), np.linalg.norm(wanted[1])))
    assert_allclose(fit.coefficients["fen"], apart["fen"].coefficients)
    fens = TABLE[TABLE.kind == "fen"]
    assert_same(fit.predict(fens), apart["fen"].predict(fens))
    assert_allclose(fit.fits["fen"].population().simulate(rng=0)[:3], fens.z[:3])
    assert "Stratum 'marsh'" in fit.summary()
    draws = fit.population().simulate(300, rng=0).sum(axis=1)
    assert draws.std() == pytest.approx(np.linalg.norm(wanted[1]), rel=0.15)


def test_faults_in_a_stratum_name_it():
    model = fp.Regression("z ~ cover", strata="kind")
    with pytest.raises(fp.InputError, match=r"stratum 'lake' named in row 299"):
        model.fit(TABLE.assign(kind=[*TABLE.kind[:-1], "lake"])).population()
    with pytest.raises(fp.InputError, match="In the stratum 'lake': There are 1 observations"):
        model.fit(TABLE.assign(kind=["lake", *TABLE.kind[1:-1], "lake"]))


def test_negative_means_get_a_floor():
    with pytest.warns(fp.FpcoreWarning, match=r"negative or near 0 for \d+ observed units"):
        fit = fp.Regression("z ~ cover", variance_power=1).fit(TABLE.assign(z=TABLE.z - 4))
    with pytest.warns(fp.FpcoreWarning, match="unobserved rows"):
        population = fit.population()
    assert np.isfinite(population.cdf([0, 1], draws=20, rng=0).to_pandas()).all(axis=None)


@pytest.mark.parametrize("scaling", ["none", "homogeneous", "heterogeneous"])
def test_residual_kriging_against_numpy(scaling):
    mean, scale = np.empty((2, 300))
    for rows in TABLE.groupby("kind").indices.values():
        _, mean[rows], scale[rows] = least_squares(
            TABLE.iloc[rows], int(scaling == "heterogeneous")
        )
    scale = np.ones(300) if scaling == "none" else scale
    points, x, y = arrays(TABLE)
    v, z, plane = (
        reference.covariance(FIXED, points),
        (y - mean) / scale,
        np.c_[np.ones(300), points],
    )
    kriged, spread = reference.conditional(v, plane, z)

    fit = fp.ResidualKriging("z ~ cover", XY, strata="kind", scaling=scaling, covariance=FIXED).fit(
        TABLE
    )
    assert_allclose(fit.residuals, z[SEEN], atol=1e-12)
    sd = scale * np.sqrt(np.where(SEEN, 1e-300, np.diag(spread)))
    share = ndtr((5 - mean - scale * kriged) / sd).mean()
    assert fit.population().cdf(5, draws=0).estimate == pytest.approx(share, 1e-9)

    # Errors are measured under the model in which both stages' coefficients are unknown.
    blocks = [x * (TABLE.kind == kind).to_numpy()[:, None] for kind in TABLE.kind.unique()]
    joint = np.column_stack([plane, np.hstack(blocks) / scale[:, None]])
    joint = joint if scaling == "heterogeneous" else joint[:, 1:]
    best, spread = reference.conditional(v, joint, z)
    se = np.sqrt(scale @ spread @ scale + (scale @ (best - kriged)) ** 2)
    assert_same(fit.population().total(), (np.sum(mean + scale * kriged), se), rtol=1e-8)
    se = scale * np.sqrt(np.diag(spread) + (best - kriged) ** 2 + 1e-9 * SEEN)
    assert_same(fit.predict(TABLE[80:]), ((mean + scale * kriged)[80:], se[80:]), rtol=1e-8)


def test_residual_kriging_estimates_one_covariance_by_reml():
    fit = fp.ResidualKriging("z ~ cover", XY, strata="kind").fit(TABLE)
    plain = kriging("e ~ x + y").fit(TABLE.assign(e=fit.residuals))
    assert fit.covariance.range == pytest.approx(plain.covariance.range, 1e-4)
    moved = fit.model.fit(TABLE.assign(x=5e6 + 1e3 * TABLE.x, y=1e3 * TABLE.y))
    assert_same(moved.population().mean(), fit.population().mean(), rtol=1e-5)
    assert "(d5)" in fit.summary()


def test_residual_kriging_leaves_a_constant_stratum_alone():
    table = TABLE.assign(z=TABLE.z.where(TABLE.kind != "fen", 0 * TABLE.z))
    population = fp.ResidualKriging("z ~ 1", XY, strata="kind").fit(table).population()
    for result in (population.mean(by="kind"), population.quantile(0.5, by="kind", draws=20)):
        assert_allclose([result.estimate[1], result.se[1]], 0, atol=1e-12)
        assert result.se[0] > 0.05


@pytest.mark.parametrize("name", ["N1", "N2", "N3", "S1", "S2", "S3", "S4", "S5"])
def test_weavers_populations(name):
    lakes = fp.simulate.weaver_population(name, 30_000, rng=0)
    factor = {"N2": 25, "N3": 100, "S4": 4, "S5": 0.7**2 / 12}.get(name, 1)
    model = fp.Regression("anc ~ elevation + ph", variance_power=int(name not in "N1 S1 S5"))
    fit = model.fit(lakes[lakes.stratum == 1])
    assert fit.variance == pytest.approx(factor, rel=0.06)
    wanted = pd.Series({"elevation": -0.49, "ph": 50 if name == "S3" else 1270})
    assert np.all(abs(fit.coefficients - wanted).dropna() < 4 * fit.standard_errors[1:])
    assert lakes.stratum.nunique() == (3 if name[0] == "S" else 1)
