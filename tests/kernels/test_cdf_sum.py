"""Chambers-Dunstan sums agree with SciPy, by the direct method and by the moment method."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import ndtr

import fpcore as fp
from fpcore.kernels import cdf_sum

PATHS = {"direct": 1e-13, "moments": 1e-9}


def expected(at, mean, sd, residuals=None, counts=1.0):
    with np.errstate(all="ignore"):
        z = (np.asarray(at)[:, None] - mean) / sd
    if residuals is None:
        shares = ndtr(z)
    else:
        shares = np.searchsorted(np.sort(residuals), z, "right") / len(residuals)
    return (np.where(sd > 0, shares, np.asarray(at)[:, None] >= mean) * counts).sum(axis=1)


def hard_units(size, seed=0):
    rng = np.random.default_rng(seed)
    mean, sd = rng.normal(size=size), 10 ** rng.uniform(-3, 3, size)
    mean[::97], sd[::13] = 1e7 * rng.normal(size=len(mean[::97])), 0
    return mean, sd


@pytest.mark.parametrize("method", PATHS)
@pytest.mark.parametrize("thresholds", [1, 7, 100])
def test_normal_sums_match_scipy(level, method, thresholds):
    mean, sd = hard_units(20_011)
    at = np.random.default_rng(1).normal(size=thresholds)
    at[0] = mean[13]  # a unit without spread lies at a threshold
    counts = np.arange(len(mean)) % 3
    error = cdf_sum(at, mean, sd, counts=counts, method=method) - expected(
        at, mean, sd, None, counts
    )
    assert np.abs(error).max() < PATHS[method] * len(mean)


@pytest.mark.parametrize("method", PATHS)
@pytest.mark.parametrize("sd", [1.0, 1.0624999, 1.9999, 3e-7])
@pytest.mark.parametrize("mean", [0.0, 0.2578, -0.2579, 1e6 + 0.1])
def test_errors_need_not_cancel_between_units(level, method, mean, sd):
    at = mean + sd * np.linspace(-10, 10, 801)
    shares = cdf_sum(at, np.full(64, mean), sd, method=method) / 64
    np.testing.assert_allclose(shares, ndtr((at - mean) / sd), rtol=0, atol=PATHS[method])


@pytest.mark.parametrize("kind", ["normal", "tied", "outlying", "single"])
def test_empirical_sums_count_exactly(level, kind):
    rng = np.random.default_rng(2)
    residuals = {
        "normal": rng.normal(size=300),
        "tied": rng.integers(-6, 7, 300) / 3,
        "outlying": np.append(rng.standard_cauchy(300), 1e50),
        "single": np.array([1 / 3]),
    }[kind]
    mean, sd = 1.0 * rng.integers(-5, 6, 1500), rng.choice([0, 1e-300, 0.7, 3.0], 1500)
    at = np.arange(-9.0, 10)
    np.testing.assert_allclose(
        cdf_sum(at, mean, sd, residuals), expected(at, mean, sd, residuals), rtol=1e-12
    )


@pytest.mark.parametrize("method", PATHS)
def test_domains_are_summed_apart(method):
    (mean, sd), at = hard_units(30_000), np.array([2.0, -1, 0.5])
    domains = np.random.default_rng(3).choice([0, 1, 4], len(mean), p=[0.9, 0.0001, 0.0999])
    sums = cdf_sum(at, mean, sd, domains=domains, method=method)
    wanted = [expected(at, mean[domains == d], sd[domains == d]) for d in range(5)]
    np.testing.assert_allclose(sums, wanted, rtol=0, atol=3e4 * PATHS[method])


@pytest.mark.parametrize("method", PATHS)
def test_threads_and_chunks_do_not_matter(method):
    (mean, sd), at = hard_units(600_000), np.linspace(-2, 2, 5)
    with fp.threads(1):
        alone = cdf_sum(at, mean, sd, method=method)
    with fp.threads(3):
        np.testing.assert_array_equal(cdf_sum(at, mean, sd, method=method), alone)
    parts = sum(cdf_sum(at, mean[k::3], sd[k::3], method=method) for k in range(3))
    np.testing.assert_allclose(parts, alone, rtol=1e-9)


sizes = st.floats(-1e100, 1e100)


@given(
    st.lists(st.tuples(sizes, st.floats(0, 1e100)), min_size=1, max_size=5),
    st.lists(sizes, min_size=1, max_size=80),
    st.sampled_from(list(PATHS)),
)
def test_any_finite_input_gives_a_distribution_function(distributions, at, method):
    mean, sd = np.repeat(distributions, 50, axis=0).T
    sums = cdf_sum(np.sort(at), mean, sd, method=method)
    assert np.all(np.diff(sums) >= 0)
    np.testing.assert_allclose(sums, expected(np.sort(at), mean, sd), atol=1e-9 * len(mean))


def test_shapes_and_limits():
    assert cdf_sum(0.0, [0, 0], 1).shape == ()
    assert cdf_sum([], [0.0], 1).shape == (0,)
    assert cdf_sum([0, 1], [], []).tolist() == [0, 0]
    assert cdf_sum([-np.inf, 0, np.inf], np.zeros(4, np.float32), 2, counts=3).tolist() == [
        0,
        6,
        12,
    ]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"sd": [1, -1]}, "sd is negative in row 1"),
        ({"sd": [1, 1, 1]}, r"shape \(2,\)"),
        ({"mean": [0, np.nan]}, "mean is missing"),
        ({"at": [np.nan]}, "at is missing"),
        ({"at": "low"}, "real numbers"),
        ({"at": [[0.0]]}, "flat array"),
        ({"counts": [-1, 1]}, "counts is negative"),
        ({"residuals": []}, "residuals must hold"),
        ({"residuals": [0.0], "method": "moments"}, "normal residuals"),
        ({"domains": [0, -1]}, "whole numbers from 0"),
        ({"domains": [0, 2**60]}, "Number them"),
    ],
)
def test_bad_input_is_named(change, message):
    with pytest.raises(fp.InputError, match=message):
        cdf_sum(**{"at": [0.0], "mean": [0, 1], "sd": [1, 1]} | change)
