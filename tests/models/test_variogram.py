import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.distance import pdist

import fpcore as fp

import reference
from common import XY, arrays, shared, survey


def check(result, distances, values, edges):
    bins = np.maximum(np.searchsorted(edges, distances) - 1, 0 if edges[0] == 0 else -1)
    halves = pdist(values[:, None], "sqeuclidean") / 2
    inside = [mask for k in range(len(edges) - 1) if (mask := bins == k).any()]
    assert_array_equal(result.pairs, [mask.sum() for mask in inside])
    assert_allclose(result.distance, [distances[mask].mean() for mask in inside], rtol=1e-11)
    assert_allclose(result.semivariance, [halves[mask].mean() for mask in inside], rtol=1e-11)


def test_moose_against_gstat():
    result = fp.semivariogram(shared("ak_moose.csv"), "total", XY, bins=6, cutoff=60)
    assert list(result.pairs) == [896, 1874, 2471, 2868, 2693, 2544]
    distance = [
        6.8950123924,
        15.3405448914,
        25.0117477368,
        35.0364701362,
        44.9634180516,
        54.9256391501,
    ]
    gamma = [
        40.4983258929,
        32.265208111,
        31.1060299474,
        34.9766387727,
        35.7681024879,
        37.2116745283,
    ]
    assert_allclose(result[["distance", "semivariance"]].T, [distance, gamma], rtol=1e-9)


@pytest.mark.parametrize("edges", [[0, 0.5, 1, 2, 5, 13], [1, 1.1, 5, 100]])
def test_residuals_on_a_grid_with_repeats_and_ties_at_the_edges(level, edges):
    points = np.random.default_rng(0).integers(20, size=(500, 2))
    points[:80] = 3
    table = survey(500, 500, points=points)
    _, x, y = arrays(table)
    result = fp.semivariogram(table, "z ~ cover", XY, bins=edges)
    check(result, pdist(points), y - x @ np.linalg.lstsq(x, y)[0], edges)


def test_on_the_globe():
    points = np.random.default_rng(1).random((200, 2)) * (90, 50) + (150, 0)
    table = survey(200, 200, points=points)
    result = fp.semivariogram(table, "z", XY, crs="EPSG:4326")
    distances = reference.haversine(points, points)[np.triu_indices(200, 1)]
    check(result, distances, table.z.to_numpy(), [0, *result.upper])


@pytest.mark.parametrize(
    "options", [{"bins": 0}, {"bins": [2, 1]}, {"cutoff": -1}, {"bins": [0, 1], "cutoff": 1}]
)
def test_bad_bins(options):
    with pytest.raises(fp.InputError, match=r"bins|cutoff"):
        fp.semivariogram(survey(), "z", XY, **options)
