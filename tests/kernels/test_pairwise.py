"""Distances, covariance matrices and direct covariance sums agree with dense NumPy."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.distance import cdist

import fpcore as fp
from fpcore import kernels as K

import reference
from common import ANISOTROPIC, FAMILIES, FIXED, family_id


def clouds(dims=2, sizes=(131, 301)):
    return [np.random.default_rng(size).random((size, dims)) for size in sizes]


@pytest.mark.parametrize("dims", [1, 2, 3])
def test_distances(level, dims):
    a, b = clouds(dims)
    assert_allclose(K.distances(a, b), cdist(a, b), rtol=1e-15)
    assert_array_equal(np.diag(K.distances(a)), 0)


def test_distances_on_the_globe(level):
    a, b = (cloud * (360, 180) - (180, 90) for cloud in clouds())
    assert_allclose(K.distances(a, b, globe=True), reference.haversine(a, b), rtol=1e-12)
    assert_allclose(K.distances([[179.5, 0]], [[-179.5, 0]], globe=True), 111.19508, rtol=1e-7)
    same = K.distances([[180, 10], [0, 90]], [[-180, 10], [77, 90]], globe=True)
    assert_array_equal(np.diag(same), 0)


@pytest.mark.parametrize("covariance", FAMILIES, ids=family_id)
@pytest.mark.parametrize("dims", [1, 2, 3])
def test_matrices_and_sums_match_numpy(level, covariance, dims):
    a, b = clouds(dims)
    exact = reference.covariance(covariance, a, b)
    assert_allclose(K.covariance_matrix(covariance, a, b), exact, rtol=1e-12, atol=1e-15)
    assert_allclose(K.covariance_sum(covariance, b, b[:, 0], a), exact @ b[:, 0], rtol=1e-12)
    own = reference.covariance(covariance, a)
    assert_allclose(K.covariance_matrix(covariance, a), own, rtol=1e-12, atol=1e-15)


@pytest.mark.parametrize("smoothness", [0.05, 0.3, 0.5, 1, 2, 3.7, 10, 25])
def test_matern_of_any_smoothness(level, smoothness):
    covariance, lags = fp.Matern(1, 1, 0, smoothness), np.r_[0, np.geomspace(1e-9, 30, 2000)]
    values = K.covariance_matrix(covariance, [0.0], lags)[0]
    assert_allclose(values, reference.correlation(covariance, lags), rtol=1e-12)


def test_the_far_tail_keeps_its_digits_and_then_is_zero(level):
    lags = np.r_[np.linspace(0, 700, 5000), 750, 1e90]
    values = K.covariance_matrix(fp.Exponential(1, 1), [0.0], lags)[0]
    assert_allclose(values, np.exp(-lags), rtol=1e-12)


def test_anisotropy_far_from_the_origin(level):
    a, b = (cloud + 5e6 for cloud in clouds())
    exact = reference.covariance(ANISOTROPIC, a - 5e6, b - 5e6)
    assert_allclose(K.covariance_matrix(ANISOTROPIC, a, b), exact, rtol=1e-12)


@pytest.mark.parametrize("covariance", FAMILIES, ids=family_id)
def test_every_family_is_positive_definite_on_the_globe(level, covariance):
    points = clouds()[1] * (360, 180) - (180, 90)
    wide = replace(covariance, range=15_000, nugget=0)
    matrix = K.covariance_matrix(wide, points, globe=True)
    assert np.linalg.eigvalsh(matrix).min() > -1e-10
    sums = K.covariance_sum(wide, points, np.ones(301), points, globe=True)
    assert_allclose(sums, matrix.sum(axis=1), rtol=1e-12)


def test_the_nugget_belongs_to_the_unit():
    assert_array_equal(K.covariance_matrix(FIXED, [[1, 1], [1, 1]]), [[2.5, 2], [2, 2.5]])
    assert_array_equal(K.covariance_matrix(FIXED, [[1, 1]], [[1, 1]]), [[2]])


@given(st.integers(0, 600), st.integers(0, 300), st.integers(1, 3), st.sampled_from(FAMILIES[:5]))
def test_sums_of_any_size(sources, targets, dims, covariance):
    a, b = clouds(dims, (sources, targets))
    exact = reference.covariance(covariance, b, a) @ a[:, 0]
    assert_allclose(K.covariance_sum(covariance, a, a[:, 0], b), exact, rtol=1e-12, atol=1e-14)


def test_any_real_array_works():
    whole = np.arange(40).reshape(10, 4)[::-1, ::2]
    frozen = whole.astype(float)
    frozen.flags.writeable = False
    for points in (
        whole,
        whole.astype(np.float32),
        np.asfortranarray(whole),
        frozen,
        whole.tolist(),
    ):
        assert_allclose(K.distances(points), cdist(whole, whole), rtol=1e-15)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: K.distances([[0, 0], [np.nan, 1]]), r"a is missing.*row 1"),
        (lambda: K.distances([[0, 0]], [[1e200, 1]]), r"b is .*beyond"),
        (lambda: K.distances(np.zeros((2, 4))), "shape"),
        (lambda: K.distances([[0, 0]], [[0, 0, 0]]), "3 coordinates"),
        (lambda: K.distances([["a", "b"]]), "real numbers"),
        (lambda: K.distances(np.ma.masked_equal([1, 2], 2)), "masked"),
        (lambda: K.distances([[10, 95]], globe=True), "longitude first"),
        (lambda: K.distances(np.zeros(3_000_000)), "GB"),
        (lambda: K.covariance_matrix(fp.Exponential(1), [0]), "'range'"),
        (lambda: K.covariance_matrix(fp.Exponential(1, 1), [0]), "'nugget'"),
        (lambda: K.covariance_matrix(fp.Exponential, [0]), r"fp.Exponential\(\)"),
        (lambda: K.covariance_matrix(ANISOTROPIC, np.zeros((2, 3))), "two planar"),
        (lambda: K.covariance_sum(FIXED, [0, 1], [1], [0]), "weights must have shape"),
        (lambda: K.covariance_sum(FIXED, [0], [1], [0], method="fast"), "'grid'"),
        (lambda: fp.Exponential(range=0), "range must be"),
        (lambda: fp.Exponential(nugget=float("nan")), "nugget must be"),
        (lambda: fp.Anisotropy(ratio=2), "ratio must be"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(fp.InputError, match=message):
        call()
