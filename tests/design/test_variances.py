"""The variance methods, against enumeration, dense formulas and each other."""

from itertools import combinations, product

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist

import fpcore as fp

from common import XY, assert_same, survey


def clustered(seed=0, n=240):
    rng = np.random.default_rng(seed)
    table = survey(n, n, seed=seed).assign(h=np.arange(n) % 3, c=np.arange(n) // 3 % 8)
    return table.assign(w=rng.uniform(2, 9, n), clusters=20, units=25)


TWO_STAGE = {"strata": "h", "clusters": "c", "sizes": ("clusters", "units")}


def test_the_two_stage_variance_is_unbiased_over_every_sample():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(
        {"c": np.repeat(range(3), 3), "z": rng.normal(size=9), "d": [0, 1, 1, 1, 1, 1, 0, 0, 1]}
    )
    results = []
    for pair in combinations(range(3), 2):
        for parts in product(*(combinations(range(3 * c, 3 * c + 3), 2) for c in pair)):
            table = frame.iloc[np.ravel(parts)]
            total = fp.Design(table, clusters="c", sizes=(3, 3)).total("z", by="d").to_pandas()
            results.append(total.reindex([0, 1], fill_value=0)[["estimate", "se"]].to_numpy())
    estimates, errors = np.transpose(results, (2, 0, 1))
    assert_allclose(estimates.mean(axis=0), frame.groupby("d").z.sum())
    assert_allclose(np.mean(errors**2, axis=0), estimates.var(axis=0))


@pytest.mark.parametrize("variance", ["horvitz-thompson", "sen-yates-grundy"])
def test_joint_probabilities_give_unbiased_variances(variance):
    z, samples = np.array([1.0, -2.5, 7, -4, 0.5]), list(combinations(range(5), 3))
    chances = np.array([3 + sum(s) for s in samples]) / 90
    taken = np.array([np.isin(range(5), s) for s in samples])
    joint = (taken.T * chances) @ taken
    totals = [
        fp.Design({"z": z[t]}, joint_probabilities=joint[np.ix_(t, t)], variance=variance).total(
            "z"
        )
        for t in taken
    ]
    assert_allclose(chances @ [t.estimate for t in totals], z.sum())
    assert_allclose(
        chances @ [t.se**2 for t in totals], chances @ [(t.estimate - z.sum()) ** 2 for t in totals]
    )


def test_simple_formulas():
    table = clustered()
    assert_same(fp.Design(table).mean("z"), (table.z.mean(), table.z.sem()))
    for options in (
        {"sizes": 960},
        {"probabilities": np.full(240, 0.25)},
        {"sizes": 320, "strata": "h", "variance": "srs"},
    ):
        assert_same(
            fp.Design(table, **options).mean("z"), (table.z.mean(), table.z.sem() * 0.75**0.5)
        )
    z = table.w * table.z
    assert_same(
        fp.Design(table, weights="w", variance="poisson").total("z"),
        (z.sum(), np.sqrt((1 - 1 / table.w) @ z**2)),
    )


@given(
    st.integers(0, 50),
    st.sampled_from([TWO_STAGE, {"weights": "w", "strata": "h"}, {"probabilities": "p"}]),
)
def test_a_domain_is_the_variable_with_zeros_outside(seed, options):
    table = clustered(seed, 60).assign(p=lambda t: 1 / t.w)
    table = table.assign(
        inside=table.z * (table.kind == "fen"),
        flag=table.kind == "fen",
        holes=table.z.where(table.kind == "fen"),
    )
    design = fp.Design(table, **options)
    total, mean = design.total("z", by="kind"), design.mean("z", by="kind")
    assert_same(design.total("inside"), (total.estimate[1], total.se[1]))
    assert_same(design.ratio("inside", "flag"), (mean.estimate[1], mean.se[1]))
    assert_same(design.mean("holes", missing="exclude"), (mean.estimate[1], mean.se[1]))
    assert_same(
        fp.Design(table.sample(frac=1, random_state=0), **options).mean("z", by="kind"), mean
    )


@pytest.mark.parametrize("seed", range(4))
def test_the_local_variance_against_its_definition(seed):
    table = clustered(seed, 60)
    table.loc[:19, "x"] += 5  # the graph falls apart
    d, w, z = (
        cdist(table[["x", "y"]], table[["x", "y"]]),
        table.w.to_numpy(),
        (table.w * table.z).to_numpy(),
    )
    near = d.argsort().argsort() < 4
    near |= near.T
    weights = (
        near
        * (1 - np.where(near, d, np.inf).argsort().argsort() / near.sum(axis=1, keepdims=True))
        * w
    )
    weights /= weights.sum(axis=1, keepdims=True)
    i, j = np.nonzero(near)
    constraints = np.r_[np.eye(60)[:, i], np.eye(60)[:, j]]
    weights[i, j] += np.linalg.lstsq(constraints, 1 - constraints @ weights[i, j])[0]
    variance = np.sum(weights * (z - (weights @ z)[:, None]) ** 2)
    assert_same(fp.Design(table, weights="w", coords=XY).total("z"), (z.sum(), variance**0.5))


def test_the_local_variance_copes_with_shared_places_and_large_values():
    table = clustered().assign(x=lambda t: np.floor(5 * t.x), y=lambda t: np.floor(5 * t.y))
    mean = fp.Design(table, weights="w", coords=XY).mean("z")
    moved = table.assign(x=5e6 + 30 * table.x, y=5e6 + 30 * table.y, z=table.z + 1e9)[::-1]
    assert_allclose(fp.Design(moved, weights="w", coords=XY).mean("z").se, mean.se, rtol=1e-6)
    assert 0.3 < mean.se / fp.Design(table, weights="w").mean("z").se < 1


def test_fewer_than_four_sites_fall_back():
    table = clustered().assign(few=lambda t: t.index < 3)
    with pytest.warns(fp.FpcoreWarning, match="fewer than four"):
        mean = fp.Design(table, weights="w", coords=XY).mean("z", by="few")
    assert "fallback" in mean.method
    assert_allclose(mean.se[1], fp.Design(table, weights="w").mean("z", by="few").se[1])
    assert_allclose(mean.se[0], fp.Design(table[3:], weights="w", coords=XY).mean("z").se)


@pytest.mark.parametrize(
    "options",
    [TWO_STAGE, {"weights": "w", "clusters": "c"}, {"probabilities": np.linspace(0.2, 1, 240)}],
)
def test_the_bootstrap_matches_linearization(options):
    plain, boot = (
        fp.Design(clustered(), **options, **more) for more in ({}, {"replicates": 3000, "rng": 1})
    )
    assert_same(boot.total("z", by="kind"), plain.total("z", by="kind"), rtol=0.05)
    assert_same(boot.mean("z"), plain.mean("z"), rtol=0.05)
    assert boot.mean("z").se == boot.mean("z").se


def test_supplied_jackknife_weights():
    table = clustered()
    table = table.assign(**{f"r{c}": table.w * (table.c != c) * 8 / 7 for c in range(8)})
    design = fp.Design(
        table, weights="w", replicates=[f"r{c}" for c in range(8)], replicate_scale=7 / 8
    )
    assert_same(design.total("z"), fp.Design(table, weights="w", clusters="c").total("z"))


def test_a_stratum_with_one_unit():
    table = pd.DataFrame({"h": list("aabbbc"), "z": [1.0, 3, 2, 6, 7, 9], "w": 10.0})
    with pytest.raises(fp.InputError, match=r"Stratum 'c'.*'adjust'.*'average'.*'certainty'"):
        fp.Design(table, weights="w", strata="h")
    others = 100 * (2 * 2 + 3 * 7)
    expected = {
        "certainty": others,
        "average": others * 3 / 2,
        "adjust": others + (90 - 280 / 6) ** 2,
    }
    for policy, variance in expected.items():
        total = fp.Design(table, weights="w", strata="h", lonely=policy).total("z")
        assert_same(total, (280, variance**0.5))
        assert policy in total.method
    by_stratum = fp.Design(table, weights="w", strata="h", lonely="average").total("z", by="h")
    assert_allclose(by_stratum.se, [20, 2100**0.5, 90 - 90 / 6])
    assert (
        fp.Design(table.assign(n=[20, 20, 30, 30, 30, 1]), strata="h", sizes="n").total("z").se > 0
    )
