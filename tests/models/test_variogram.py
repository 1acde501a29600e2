"""Empirical variograms agree with sums over pairs, and least squares recovers a covariance."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import curve_fit
from scipy.spatial.distance import pdist

import fpcore as fp
from fpcore.covariance import parameters

import reference
from common import FAMILIES, XY, arrays, family_id, shared, survey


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


@pytest.mark.parametrize("name", ["semivariance", "covariance"])
def test_pairs_weigh_by_their_chance_of_selection(level, name):
    table = survey(units=90, observed=90)
    n, sizes = (
        table.groupby("kind").z.transform("size"),
        table.kind.map({"bog": 40, "fen": 900, "marsh": 150}),
    )
    table["chance"] = chance = (n / sizes).to_numpy()
    within = (chance * (n - 1) / (sizes - 1)).to_numpy()
    joint = np.where(np.equal.outer(*[table.kind.to_numpy()] * 2), within, np.outer(chance, chance))
    np.fill_diagonal(joint, chance)

    (i, j), e = np.triu_indices(90, 1), (table.z - table.z.mean()).to_numpy()
    terms = e[i] * e[j] if name == "covariance" else (e[i] - e[j]) ** 2 / 2
    bins = np.ceil(pdist(table[list(XY)]) / 0.2)
    wanted = [np.average(terms[bins == k], weights=1 / joint[i, j][bins == k]) for k in (1, 2, 3)]
    if name == "covariance":
        wanted.insert(0, np.average(e**2, weights=1 / chance))
    function = fp.covariogram if name == "covariance" else fp.semivariogram
    for design in ({"probabilities": "chance", "strata": "kind"}, {"joint_probabilities": joint}):
        assert_allclose(function(table, "z", XY, bins=3, cutoff=0.6, **design)[name], wanted, 1e-11)


def slow_if_smooth(family):
    is_smooth = getattr(family, "smoothness", 0) > 1
    return pytest.param(family, id=family_id(family), marks=[pytest.mark.slow] if is_smooth else [])


@pytest.mark.parametrize("unit", [1e-9, pytest.param(1e9, marks=pytest.mark.slow)])
@pytest.mark.parametrize("truth", [slow_if_smooth(family) for family in FAMILIES])
def test_least_squares_recovers_a_covariance(truth, unit):
    d = np.linspace(0, 0.8, 17)
    c = unit * (truth.partial_sill * reference.correlation(truth, d) + truth.nugget * (d == 0))
    table = pd.DataFrame({"upper": d, "distance": d, "pairs": np.arange(17) + 5})
    wanted = parameters(replace(truth, partial_sill=2 * unit, nugget=unit / 2))
    for empirical in (table.assign(covariance=c), table.assign(semivariance=c[0] - c)[1:]):
        for template in (type(truth)(), type(truth)(nugget=unit / 2)):
            assert parameters(fp.fit_variogram(empirical, template)) == pytest.approx(
                wanted, 1e-5, 0
            )


def test_least_squares_against_scipy():
    table = fp.semivariogram(survey(observed=300), "z ~ cover", XY, bins=10)

    def curve(d, sill, length, nugget):
        return nugget + sill * (1 - np.exp(-d / length))

    for weighting, sigma in (("pairs", table.pairs**-0.5), ("equal", None)):
        wanted = curve_fit(
            curve, table.distance, table.semivariance, [2, 0.3, 0.5], sigma, bounds=(0, 99)
        )
        fit = fp.fit_variogram(table, weighting=weighting)
        assert_allclose([fit.partial_sill, fit.range, fit.nugget], wanted[0], rtol=1e-3, atol=1e-12)
    with pytest.raises(fp.InputError, match="fewer bins"):
        fp.fit_variogram(table[:2])


@pytest.mark.parametrize("covariance", FAMILIES, ids=family_id)
def test_weavers_summaries(covariance):
    assert covariance.short_range_correlation == 0.8
    assert 0.8 * reference.correlation(
        covariance, np.array(covariance.effective_range)
    ) == pytest.approx(0.05)
    assert replace(covariance, partial_sill=0.01).effective_range == 0
