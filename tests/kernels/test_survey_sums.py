"""The compiled sums of design-based estimation, against dense NumPy."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

import fpcore as fp
from fpcore.kernels import surveys

SEEDS = st.integers(0, 10_000)
COUNTS = st.sampled_from([1, 2, 7])


@given(SEEDS, st.sampled_from([1, 3, 40, 10**6]), COUNTS, st.integers(0, 200))
def test_cells_are_numbered_in_order_of_first_appearance(seed, first_count, second_count, size):
    rng = np.random.default_rng(seed)
    first = rng.choice(rng.integers(first_count, size=30), size)
    second = rng.integers(second_count, size=size)
    crossing = surveys.cross_classify(first, first_count, second, second_count)
    assert_array_equal(crossing.cells, pd.factorize(first * second_count + second)[0])
    assert_array_equal(crossing.first[crossing.cells], first)
    assert_array_equal(crossing.second[crossing.cells], second)


@given(SEEDS, COUNTS, COUNTS, st.integers(1, 4))
def test_moments_by_group(seed, count, columns, power):
    rng = np.random.default_rng(seed)
    groups = rng.integers(count, size=50)
    values = rng.normal(size=(columns, 50)).T
    weights = rng.random(50)
    centres = rng.normal(size=(count, columns))
    inside = np.equal.outer(np.arange(count), groups)
    found = surveys.group_moments(groups, values, count, weights, power, centres)
    assert_allclose(found, (inside * weights) @ (values - centres[groups]) ** power, atol=1e-12)
    assert_allclose(surveys.group_sums(groups, values, count), inside @ values, atol=1e-12)


@given(SEEDS, COUNTS, COUNTS, st.integers(1, 19), st.booleans(), st.booleans())
def test_sums_under_many_weights(seed, count, columns, set_count, is_part, is_mean):
    rng = np.random.default_rng(seed)
    weights = rng.random((set_count, 60))
    rows = rng.permutation(60)[:45] if is_part else np.arange(60)
    domains = np.arange(len(rows)) % count
    y = rng.normal(size=(len(rows), columns))
    x = np.ones(len(rows)) if is_mean else 1 + rng.random(len(rows))
    terms = surveys.RatioTerms(rows if is_part else None, domains, count, y, None if is_mean else x)
    inside = np.equal.outer(np.arange(count), domains)
    expected = np.einsum("ri,di,ik->rdk", weights[:, rows], inside, np.column_stack([y, x]))
    assert_allclose(terms.sums(list(weights)), expected, atol=1e-12)

    totals = expected[0, domains]
    residuals = y - totals[:, :-1] / totals[:, -1:] * x[:, None]
    z = weights[0, rows, None] * residuals / totals[:, -1:]
    assert_allclose(terms.linearized(weights[0], expected[0]), z, atol=1e-12)


def test_equal_weights_give_equal_sums_on_any_number_of_threads():
    weights, y = np.random.default_rng(0).random((2, 100_000))
    terms = surveys.RatioTerms(None, np.zeros(len(y), dtype=int), 1, y[:, None], None)
    alone = terms.sums([weights])
    for threads in (1, 3):
        with fp.threads(threads):
            assert_array_equal(terms.sums([weights] * 21), alone.repeat(21, axis=0))


@given(SEEDS, COUNTS, COUNTS)
def test_products_with_dense_and_sparse_matrices(seed, count, columns):
    rng = np.random.default_rng(seed)
    rows = rng.integers(20, size=50)
    domains = rng.integers(count, size=50)
    values = rng.normal(size=(50, columns))
    matrix = rng.normal(size=(20, 5)) * (rng.random((20, 5)) < 0.3)
    inside = np.equal.outer(np.arange(count), domains)
    expected = np.einsum("di,ik,ip->dkp", inside, values, matrix[rows]).reshape(-1, 5)
    for given_matrix in (matrix, sparse.csr_array(matrix)):
        found = surveys.domain_products(rows, domains, count, values, given_matrix)
        assert_allclose(found, expected, atol=1e-12)


def test_the_summary_of_replicates():
    rng = np.random.default_rng(0)
    full = rng.uniform(1, 5, 1100) * (np.arange(1100) % 90 > 0)
    factors = rng.choice([0, 0.9, 1, 2.5], (5, 1100))
    changes = (factors - 1) * (full > 0)
    summary = surveys.ReplicateSummary.of(list(factors * full), full, marked=0.3)
    assert_allclose(summary.averages, factors.mean(axis=0) * full)
    assert_allclose(summary.squares, np.sum(changes**2, axis=0))
    assert_allclose(summary.largest, np.abs(changes).max(axis=0))
    assert_array_equal(summary.omissions, np.sum(changes == -1, axis=0))
    signs = np.sign(changes) * (np.abs(changes) > 0.3 * np.abs(changes).max(axis=0))
    assert_array_equal(
        pd.factorize(summary.patterns)[0], pd.factorize(3 ** np.arange(5) @ signs)[0]
    )


@given(SEEDS, st.integers(1, 3), st.sampled_from([2, 3]))
def test_neighbourhoods_and_their_moments(seed, dimensions, power):
    rng = np.random.default_rng(seed)
    sizes = np.array([20, 3, 0, 7])
    groups = np.repeat(np.arange(4), sizes)
    points = rng.random((30, dimensions))
    weights = rng.uniform(1, 3, 30)
    distances = np.linalg.norm(points[:, None] - points, axis=2)
    distances[(groups[:, None] != groups) | (groups == 1)] = np.inf
    ranks = distances.argsort(axis=1).argsort(axis=1)
    is_near = ((ranks < 4) | (ranks.T < 4)) & np.isfinite(distances)
    ranks = np.where(is_near, distances, np.inf).argsort(axis=1).argsort(axis=1)
    counts = is_near.sum(axis=1)
    expected = is_near * (counts[:, None] - ranks) * weights
    expected /= np.maximum(expected.sum(axis=1, keepdims=True), 1)

    i, j, w = surveys.tapered_neighbors(points, weights, sizes, 4)
    assert_allclose(sparse.coo_array((w, (i, j)), shape=(30, 30)).toarray(), expected)

    for sign in (1, -1):
        matrix = np.diag(counts) + sign * is_near
        right_side = matrix @ rng.normal(size=30)
        solution = surveys.solve_on_neighbors(i, j, sign, right_side)
        assert_allclose(matrix @ solution, right_side, atol=1e-7)

    rows = rng.permutation(30)[:24]
    domains = rng.integers(3, size=24)
    z = rng.normal(size=(24, 2))
    spread = np.zeros((30, 3, 2))
    spread[rows, domains] = z
    deviations = spread - np.tensordot(expected, spread, 1)[:, None]
    moments = np.einsum("i,ij,ijdk->dk", weights, expected, deviations**power)
    found = surveys.local_moments((i, j, w), weights, rows, domains, 3, z, power)
    assert_allclose(found, moments, atol=1e-11)


@pytest.mark.parametrize("code", [-1, 3])
def test_a_code_out_of_range_is_refused(code):
    codes = np.array([0, code])
    valid = np.array([0, 1])
    values = np.ones((2, 1))
    for call in (
        lambda: surveys.group_sums(codes, values, 3),
        lambda: surveys.cross_classify(codes, 3, valid, 2),
        lambda: surveys.RatioTerms(codes, valid, 2, values, None).sums([np.ones(3)]),
        lambda: surveys.domain_products(codes, valid, 2, values, np.ones((3, 2))),
        lambda: surveys.solve_on_neighbors(valid, codes, 1, np.ones(3)),
    ):
        with pytest.raises(IndexError, match="out of range"):
            call()
