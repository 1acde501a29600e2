"""The derivatives of the likelihood under each solver."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

import fpcore as fp
from fpcore.kernels.kernel import Kernel, Space
from fpcore.solvers.base import SampleArrays
from fpcore.solvers.kriging.likelihood import Criterion
from fpcore.solvers.kriging.objective import Objective
from fpcore.solvers.kriging.parameterization import Parameterization

import reference
from common import FIXED, arrays, survey

TEMPLATES = {
    "exponential": fp.Exponential(),
    "gaussian": fp.Gaussian(),
    "spherical": fp.Spherical(),
    "matern 3/2": fp.Matern(smoothness=1.5),
    "matern 5/2": fp.Matern(smoothness=2.5),
    "matern 3.3": fp.Matern(smoothness=3.3),
    "everything": fp.Matern(anisotropy=fp.Anisotropy()),
    "angle": fp.Exponential(nugget=0.4, anisotropy=fp.Anisotropy(ratio=0.5)),
    "ratio": fp.Exponential(partial_sill=2, anisotropy=fp.Anisotropy(angle=20)),
    "no nugget": fp.Exponential(nugget=0),
}


def system(solver, n=70):
    points, x, y = arrays(survey(n, n))
    return solver._prepare(SampleArrays(points, np.c_[x, y], Space.around(points)))


@pytest.mark.parametrize("template", TEMPLATES.values(), ids=TEMPLATES)
@pytest.mark.parametrize("solver", [fp.Dense(), fp.Vecchia(9), fp.Tapered(0.5)], ids=repr)
@pytest.mark.parametrize("restricted", [True, False])
def test_gradients_match_finite_differences(level, template, solver, restricted):
    prepared = system(solver)
    parameterization = Parameterization(template, 0.05, 1.4, prepared.reach, floor=1e-3)
    criterion = Criterion(prepared, restricted, parameterization.profiled)
    x = np.array(
        [{"range": 1.5, "ratio": -0.4, "v": -0.2}.get(name, 0.3) for name in parameterization.names]
    )
    gradient = Objective(criterion, parameterization).quadratic(x).gradient
    steps = 1e-5 * np.eye(len(x))
    above, below = (
        [criterion(parameterization.covariance(x + h)).value for h in s] for s in (steps, -steps)
    )
    tolerance = (
        1e-4 if isinstance(solver, fp.Tapered) else 1e-6
    )  # its own are one-sided differences
    assert_allclose(gradient, np.subtract(above, below) / 2e-5, rtol=tolerance, atol=tolerance)


def test_the_vecchia_information_is_fishers(level):
    prepared = system(fp.Vecchia(100), n=40)
    points = prepared.sample.points
    terms = prepared.terms(Kernel(FIXED, prepared.sample.space, frozenset({"range"})))
    correlation = reference.covariance(replace(FIXED, partial_sill=1), points, points)
    by_range = 2 * correlation * reference.distances(FIXED, points, points) / FIXED.range
    solved = np.linalg.solve(
        reference.covariance(FIXED, points), [correlation, np.eye(40), by_range]
    )
    assert_allclose(terms.information, np.einsum("jab,kba->jk", solved, solved) / 2, rtol=1e-10)
