"""Vecchia's graph and likelihood agree with a brute-force search and with dense densities."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.distance import cdist
from scipy.stats import multivariate_normal

import fpcore as fp
from fpcore import kernels as K
from fpcore.kernels.neighbors import NeighborSearch

import reference
from common import ANISOTROPIC, FAMILIES, FIXED, family_id


@st.composite
def point_sets(draw):
    """Scattered, on a grid full of ties, or heaped on a few places."""
    rng = np.random.default_rng(draw(st.integers(0, 99)))
    shape = draw(st.sampled_from([1, 2, 9, 70, 400, 900])), draw(st.integers(1, 3))
    return np.floor(rng.random(shape) * draw(st.sampled_from([2, 20, 1e6])))


@given(point_sets(), st.integers(1, 40))
def test_the_order_is_maximin_and_the_neighbours_are_nearest(points, m):
    graph, d = K.vecchia_graph(points, neighbors=m), cdist(points, points)
    order, neighbors = graph.order, graph.neighbors
    assert sorted(order) == list(range(len(points)))
    gaps, slack = np.full(len(points), np.inf), 1e-9 * d.max()
    for rank, i in enumerate(order):
        assert gaps[i] >= gaps.max() - slack
        gaps = np.minimum(gaps, d[i])
        near = neighbors[i][neighbors[i] >= 0]
        assert len(set(near) & set(order[:rank])) == min(rank, m)
        assert_allclose(d[i, near], np.sort(d[i, order[:rank]])[:m], atol=slack)


@given(point_sets(), st.integers(1, 70))
def test_nearest_neighbours(points, m):
    targets = np.r_[points[:50], 3 * points[:50] - 1]
    d, found = cdist(targets, points), NeighborSearch(points).nearest(targets, m)
    assert_allclose(np.take_along_axis(d, found, 1), np.sort(d)[:, :m], atol=1e-8 * d.max())


def test_a_grid_gets_one_graph_in_any_order_and_units():
    grid = np.mgrid[:31, :23].reshape(2, -1).T
    shuffle = np.random.default_rng(0).permutation(len(grid))
    plain, moved = K.vecchia_graph(grid), K.vecchia_graph(grid[shuffle] * 30.1 + 5e6)
    assert_array_equal(shuffle[moved.order], plain.order)
    assert_array_equal(np.append(shuffle, -1)[moved.neighbors], plain.neighbors[shuffle])


@pytest.mark.parametrize("covariance", [*FAMILIES, ANISOTROPIC], ids=family_id)
@pytest.mark.parametrize("m", [1, 6, 12, 31])
def test_the_likelihood_is_the_product_of_conditionals(level, covariance, m):
    rng = np.random.default_rng(m)
    points, residuals = rng.random((101, 2)), rng.normal(size=101)
    points[:5] = points[5]
    graph = K.vecchia_graph(points, m)
    exact = reference.vecchia_loglik(
        reference.covariance(covariance, points), graph.neighbors, residuals
    )
    assert_allclose(K.vecchia_loglik(covariance, graph, residuals), exact, rtol=1e-12)


@pytest.mark.parametrize(
    "covariance", [FIXED, replace(FIXED, nugget=0), replace(FIXED, partial_sill=0)]
)
@pytest.mark.parametrize("dims", [1, 2, 3])
def test_with_every_neighbour_it_is_exact(level, covariance, dims):
    rng = np.random.default_rng(0)
    points, residuals = rng.random((90, dims)), rng.normal(size=90)
    exact = multivariate_normal(cov=reference.covariance(covariance, points)).logpdf(residuals)
    assert_allclose(
        K.vecchia_loglik(covariance, K.vecchia_graph(points, 90), residuals), exact, rtol=1e-10
    )


def test_no_points_have_likelihood_one():
    assert K.vecchia_loglik(FIXED, K.vecchia_graph(np.empty((0, 2))), []) == 0


def test_bad_input_is_named():
    graph = K.vecchia_graph([3, 1, 2, 1])
    with pytest.raises(fp.InputError, match="rows 1, 3"):
        K.vecchia_loglik(replace(FIXED, nugget=0), graph, np.zeros(4))
    with pytest.raises(fp.InputError, match="singular"):
        K.vecchia_loglik(fp.Gaussian(1, 1e4, 0), K.vecchia_graph(np.arange(50)), np.zeros(50))
    with pytest.raises(fp.InputError, match="residuals must have shape"):
        K.vecchia_loglik(FIXED, graph, np.zeros(3))
    with pytest.raises(fp.InputError, match="neighbors must be"):
        K.vecchia_graph([1, 2], 0)
    with pytest.raises(fp.InputError, match="At most 4,000"):
        K.vecchia_graph(np.arange(5000), 5000)
