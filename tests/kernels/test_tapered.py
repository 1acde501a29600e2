"""Tapered covariance matrices hold exactly the near pairs, with the right values."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

import fpcore as fp
from fpcore import kernels as K
from fpcore.kernels import tapered

import reference
from common import ANISOTROPIC, FAMILIES, FIXED, family_id


def check(covariance, points, radius, order=1):
    matrix = K.tapered_covariance(covariance, points, radius, order=order)
    d = reference.distances(covariance, points, points)
    exact = reference.covariance(covariance, points) * reference.wendland(d / radius, order)
    assert isinstance(matrix, sparse.csr_array)
    assert_array_equal(matrix.indices, np.nonzero(d < radius)[1])
    assert_allclose(matrix.toarray(), exact, rtol=1e-12, atol=1e-15)


@pytest.mark.parametrize("covariance", [*FAMILIES, ANISOTROPIC], ids=family_id)
def test_each_family(level, covariance):
    check(covariance, np.random.default_rng(0).random((300, 2)), 0.2)


@pytest.mark.parametrize(("dims", "order", "radius"), [(1, 0, 0.01), (2, 2, 5), (3, 1, 0.3)])
def test_each_dimension_and_order_with_repeated_points(level, dims, order, radius):
    points = np.random.default_rng(1).random((600, dims))
    points[::10] = points[0]
    check(FIXED, points, radius, order)


def test_pairs_at_the_radius_are_left_out(level):
    check(FIXED, np.mgrid[:12, :12].reshape(2, -1).T, 2)


def test_the_radius_on_the_globe_is_an_arc():
    points = np.random.default_rng(2).random((200, 2)) * (360, 160) - (180, 80)
    matrix = K.tapered_covariance(fp.Exponential(1, 4000, 0), points, 9000, globe=True)
    assert_array_equal(matrix.toarray() > 0, reference.haversine(points, points) < 9000)


def test_too_many_pairs_are_refused(monkeypatch):
    monkeypatch.setattr(tapered, "memory_limit", lambda: 10_000)
    with pytest.raises(fp.InputError, match=r"10,000 pairs.*smaller radius"):
        K.tapered_covariance(FIXED, np.zeros(100), 1)
