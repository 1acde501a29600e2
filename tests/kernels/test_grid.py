"""Covariance sums and quadratic forms by the grid method agree with the direct method."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

import fpcore as fp
from fpcore import kernels as K
from fpcore.kernels import quadratic_forms
from fpcore.kernels.kernel import Kernel, Space
from fpcore.kernels.sums import GridSum

import reference
from common import ANISOTROPIC, FAMILIES, FIXED, family_id


def error(covariance, sources, targets, **options):
    """The largest error at some targets, for normal weights of norm 1."""
    weights = np.random.default_rng(0).normal(size=len(sources)) / np.sqrt(len(sources))
    some = slice(None, None, 1 + len(targets) // 300)
    fast = K.covariance_sum(covariance, sources, weights, targets, method="grid", **options)
    exact = K.covariance_sum(
        covariance, sources, weights, targets[some], method="direct", **options
    )
    return np.abs(fast[some] - exact).max()


@pytest.mark.parametrize("dims", [1, 2, 3])
def test_each_level_and_dimension(level, dims):
    points = np.random.default_rng(1).random((8000, dims))
    assert 0 < error(FIXED, points, points) < 1e-4


@pytest.mark.parametrize("covariance", [*FAMILIES, ANISOTROPIC], ids=family_id)
@pytest.mark.parametrize("length", [0.002, 0.3, 20])
def test_each_family_and_range(covariance, length):
    rng = np.random.default_rng(2)
    sources, targets = rng.random((9000, 2)), rng.random((5000, 2)) + 0.3
    assert error(replace(covariance, range=length), sources, targets) < 5e-4


def test_far_apart_clusters_get_their_own_grids():
    rng = np.random.default_rng(3)
    points = np.repeat(1e4 * rng.random((3, 2)), 12_000, axis=0) + rng.normal(size=(36_000, 2))
    plan = GridSum.of(Kernel(replace(FIXED, range=5e3), Space.around(points)), points, points)
    assert plan._is_in_tile.all()
    for length in (0.5, 5e3):
        assert error(replace(FIXED, range=length), points, points) < 1e-4


@pytest.mark.parametrize("places", [1, 7])
def test_heaps_of_coincident_points(places):
    rng = np.random.default_rng(4)
    points = rng.random((places, 2))[rng.integers(places, size=50_000)]
    assert error(FIXED, points, points) < 1e-6


def test_a_line_in_the_plane():
    points = np.c_[np.random.default_rng(5).random(20_000), np.full(20_000, 5e6)]
    assert error(FIXED, points, points) < 1e-6


def test_across_the_date_line():
    points = np.random.default_rng(6).random((10_000, 2)) * (20, 10) + (170, 50)
    assert error(replace(FIXED, range=300), points, points, globe=True) < 1e-4


@pytest.fixture(scope="module")
def tiny_form():
    """The error of kriging a very smooth field, which the usual grid cannot resolve."""
    points, covariance = np.random.default_rng(7).random((4000, 2)), fp.Gaussian(1, 0.13, 0)
    matrix = reference.covariance(covariance, points)
    solved = np.linalg.solve(matrix[:400, :400], matrix[:400, 400:].sum(axis=1))
    weights = np.r_[solved, -np.ones(3600)]
    return Kernel(covariance, Space.around(points)), points, weights, weights @ matrix @ weights


@pytest.mark.slow
def test_a_form_beyond_the_grid_is_summed_directly(tiny_form):
    kernel, points, weights, exact = tiny_form
    assert abs(weights @ GridSum.of(kernel, points, points)(weights) / exact - 1) > 0.01
    assert_allclose(quadratic_forms.quadratic_form(kernel, points, weights, 0), exact, rtol=1e-3)


def test_or_else_is_raised_with_a_warning(tiny_form, monkeypatch):
    monkeypatch.setattr(quadratic_forms, "_LAST_RESORT_PAIRS", 0)
    with pytest.warns(fp.FpcoreWarning, match="cannot resolve"):
        assert quadratic_forms.quadratic_form(*tiny_form[:3], 0) > tiny_form[3]
