"""REML and ML estimates of the covariance, within their limits and on them."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize

import fpcore as fp
from fpcore.covariance import parameters, with_parameters

import reference
from common import ANISOTROPIC, FIXED, arrays, kriging, survey

TEMPLATES = [
    fp.Exponential(),
    fp.Gaussian(),
    fp.Spherical(),
    fp.Matern(),
    fp.Exponential(range=0.2),
    fp.Exponential(nugget=0.3),
    fp.Exponential(nugget=0),
    fp.Exponential(partial_sill=1.5),
    fp.Exponential(partial_sill=1.5, nugget=0.3),
    fp.Exponential(range=0.2, nugget=0),
    fp.Exponential(partial_sill=0, range=1),
    fp.Exponential(anisotropy=fp.Anisotropy()),
    fp.Exponential(anisotropy=fp.Anisotropy(angle=35)),
    fp.Exponential(anisotropy=fp.Anisotropy(ratio=0.4)),
]


@pytest.mark.parametrize(
    ("template", "method"),
    [
        *((template, "reml") for template in TEMPLATES),
        (TEMPLATES[0], "ml"),
        *(pytest.param(template, "ml", marks=pytest.mark.slow) for template in TEMPLATES[1:]),
    ],
    ids=repr,
)
@pytest.mark.slow
def test_a_general_optimiser_does_no_better(template, method):
    table = survey(90, 90, replace(FIXED, anisotropy=ANISOTROPIC.anisotropy), seed=3)
    points, x, y = arrays(table)
    fit = kriging(covariance=template, method=method).fit(table)
    free = [name for name, value in parameters(template).items() if value is None]

    def log_likelihood(covariance):
        return reference.log_likelihood(
            reference.covariance(covariance, points), x, y, method == "reml"
        )

    def objective(logs):
        return -log_likelihood(
            with_parameters(template, **dict(zip(free, np.exp(logs), strict=True)))
        )

    limits = {"ratio": (-4, 0), "smoothness": (-2.3, 2.3), "angle": (0, 5.2)}
    truth = parameters(ANISOTROPIC)
    best = minimize(
        objective, [np.log(truth[n]) for n in free], bounds=[limits.get(n, (-12, 5)) for n in free]
    )
    assert fit.converged
    assert_allclose(fit.log_likelihood, log_likelihood(fit.covariance), rtol=1e-10)
    assert fit.log_likelihood > -best.fun - 1e-5
    fixed = {name: value for name, value in parameters(template).items() if value is not None}
    assert fixed.items() <= parameters(fit.covariance).items()


@pytest.mark.parametrize("solver", [fp.Dense(), fp.Vecchia()], ids=repr)
class TestBoundaries:
    def test_no_spatial_dependence(self, solver):
        table = survey(30, 30, points=np.mgrid[:6, :5].reshape(2, -1).T)
        table["z"] = (table.x + table.y) % 2  # a chessboard, which no positive correlation fits
        fit = kriging("z ~ 1", solver=solver).fit(table)
        assert (fit.covariance.partial_sill, fit.boundary) == (0, ("partial_sill",))
        assert_allclose(fit.covariance.nugget, table.z.var(), rtol=1e-12)
        assert "no spatial dependence" in fit.summary()

    def test_no_nugget(self, solver):
        fit = kriging(solver=solver).fit(survey(150, 150, fp.Matern(1, 0.1, 0, 1.5)))
        assert (fit.covariance.nugget, fit.boundary, fit.converged) == (0, ("nugget",), True)

    def test_a_range_beyond_the_region(self, solver):
        table = survey(150, 150)
        table["z"] += 40 * table.x
        fit = kriging(solver=solver).fit(table)
        assert fit.converged
        assert "range" in fit.boundary

    def test_a_smooth_surface_without_noise(self, solver):
        table = survey(200, 150)
        truth = np.sin(3 * table.x) + table.y**2
        table["z"] = truth.where(table.z.notna())
        fit = kriging("z ~ 1", covariance=fp.Gaussian(), solver=solver).fit(table)
        assert "nugget" in fit.boundary
        assert_allclose(fit.population().total().estimate, truth.sum(), rtol=1e-4)


@pytest.mark.parametrize("solver", [fp.Dense(), fp.Vecchia(10)], ids=repr)
@pytest.mark.parametrize(("factor", "shift"), [(1e9, 0), (1e-9, 0), (1, 1e9)])
def test_units_and_origins_do_not_matter(solver, factor, shift):
    table = survey()
    moved = table.assign(x=5e6 + 1e3 * table.x, y=5e6 + 1e3 * table.y, z=shift + factor * table.z)
    model = kriging("z ~ cover + x", solver=solver)
    plain, other = model.fit(table), model.fit(moved)
    assert_allclose(other.covariance.range / 1e3, plain.covariance.range, rtol=1e-5)
    expected, mean = plain.population().mean(), other.population().mean()
    assert_allclose(
        [(mean.estimate - shift) / factor, mean.se / factor],
        [expected.estimate, expected.se],
        rtol=1e-6,
    )


@pytest.mark.slow
def test_pilots_lead_to_the_parameters_of_a_large_sample():
    points = np.random.default_rng(0).random((30_000, 2))
    truth = fp.Exponential(2, 0.02, 0.5, anisotropy=fp.Anisotropy(120, 0.5))
    table = {
        "x": points[:, 0],
        "y": points[:, 1],
        "z": fp.simulate.random_field(truth, points, rng=0),
    }
    fit = kriging("z ~ 1", covariance=fp.Exponential(anisotropy=fp.Anisotropy())).fit(table)
    assert fit.solver == fp.Vecchia(30)
    assert_allclose(*(list(parameters(c).values()) for c in (fit.covariance, truth)), rtol=0.1)
