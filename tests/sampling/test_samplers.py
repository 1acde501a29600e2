"""The samplers' inclusion probabilities, spatial balance and designs."""

from functools import partial

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.spatial.distance import cdist, pdist

import fpcore as fp
from fpcore import sampling as S

from common import XY, assert_same, survey

FRAME = survey(70, 70).assign(
    skewed=lambda t: np.exp(2 * t.cover),
    old=lambda t: t.index % 30 == 0,
    block=lambda t: t.index**2 // 600,
)
FRAME.loc[:9, ["x", "y"]] = 0.5
SAMPLERS = {
    "simple": partial(S.simple_random, n=12),
    "stratified": partial(S.stratified, n={"bog": 2, "marsh": 9, "fen": 4}, strata="kind"),
    "two-stage": partial(S.two_stage, n=(4, 5), clusters="block"),
    **{
        m: partial(S.pps, n=20, size="skewed", method=m)
        for m in ("systematic", "midzuno", "poisson")
    },
    "grts": partial(S.grts, n=12, coords=XY),
    "grts, everything": partial(
        S.grts, n=20, coords=XY, size="skewed", legacy="old", replacements=25
    ),
    "grts, strata": partial(S.grts, n=18, coords=("x", "y", "cover"), strata="kind"),
    "pivotal": partial(S.local_pivotal, n=20, coords=XY, size="skewed"),
}


@pytest.mark.parametrize("trials", [150, pytest.param(2000, marks=pytest.mark.slow)])
@pytest.mark.parametrize("name", SAMPLERS)
def test_inclusion_frequencies_match_the_stated_probabilities(name, trials):
    rng = np.random.default_rng(0)
    counts = np.zeros(70, dtype=int)
    for _ in range(trials):
        sample = SAMPLERS[name](FRAME, rng=rng)
        counts[sample.rows] += 1
    p = sample.frame_probabilities
    assert (
        np.minimum(stats.binom.cdf(counts, trials, p), stats.binom.sf(counts - 1, trials, p)).min()
        > 2e-5
    )


@pytest.mark.parametrize("name", SAMPLERS)
def test_a_sample_is_repeatable_and_knows_its_design(name):
    sample = SAMPLERS[name](FRAME, rng=3)
    assert_array_equal(SAMPLERS[name](pl.from_pandas(FRAME), rng=3).table["z"], sample.table.z)
    assert len({*sample.rows, *sample.replacements}) == len(sample) + len(sample.replacements)
    measured = sample.table[["site", "z"]].rename(columns={"z": "new"})[::-1]
    total = sample.design(measured, id="site", lonely="adjust").total("new")
    assert_allclose(total.estimate, sample.weights @ FRAME.z[sample.rows])
    assert_same(total, sample.design(lonely="adjust").total("z"))


@pytest.mark.parametrize("name", ["simple", "stratified", "two-stage", "poisson", "midzuno"])
@pytest.mark.slow
def test_the_designs_variance_is_right_on_average(name):
    rng = np.random.default_rng(1)
    options = {"size": "area"} if name in ("poisson", "midzuno") else {}
    totals = [SAMPLERS[name](FRAME, rng=rng, **options).design().total("z") for _ in range(500)]
    assert_allclose(
        np.mean([t.se**2 for t in totals]), np.var([t.estimate for t in totals]), rtol=0.2
    )


@given(st.integers(0, 99), st.integers(1, 60), st.sampled_from([0, 1, 8]))
def test_any_size_gives_that_many_different_units(seed, n, skew):
    rng = np.random.default_rng(seed)
    frame = {"x": rng.integers(4, size=60), "size": np.exp(skew * rng.normal(size=60))}
    for sampler in (
        S.pps,
        partial(S.pps, method="midzuno"),
        partial(S.grts, coords="x"),
        partial(S.local_pivotal, coords="x"),
    ):
        sample = sampler(frame, n, size="size", rng=rng)
        assert len(set(sample.rows)) == len(sample) == n
        assert_allclose(sample.frame_probabilities.sum(), n)
        assert set(np.flatnonzero(sample.frame_probabilities == 1)) <= set(sample.rows)


def test_a_large_unit_is_certain():
    assert_allclose(
        S.pps({"size": [10, 20, 100]}, 2, "size").frame_probabilities, [1 / 3, 2 / 3, 1]
    )


def test_allocation():
    frame = pd.DataFrame(
        {"h": np.repeat(list("abc"), [600, 390, 10]), "z": np.tile([-1.0, 1], 500)}
    )
    frame["z"] *= frame.h.map({"a": 1, "b": 4, "c": 500})

    def counts(**options):
        return list(S.stratified(frame, 100, "h", **options).table.groupby("h").size())

    assert counts() == [59, 39, 2]
    assert counts(allocation="neyman", spread="z") == [25, 65, 10]


@pytest.mark.parametrize("lines", [False, pytest.param(True, marks=pytest.mark.slow)])
@pytest.mark.slow
def test_spatial_samples_and_each_prefix_are_better_balanced(lines):
    rng = np.random.default_rng(2)
    frame = {
        "x": rng.random(5000),
        "y": rng.integers(6, size=5000) / 6 if lines else rng.random(5000),
    }

    def balance(samples):
        return np.mean([S.spatial_balance(frame, rows, XY) for rows in samples])

    drawn = [S.grts(frame, 40, XY, replacements=60, rng=rng) for _ in range(20)]
    for n in (20, 40, 47, 60, 100):
        simple = balance(S.simple_random(frame, n, rng=rng) for _ in range(20))
        assert balance(np.append(s.rows, s.replacements)[:n] for s in drawn) < 0.7 * simple
        assert balance(S.local_pivotal(frame, n, XY, rng=rng) for _ in range(20)) < 0.45 * simple


@pytest.mark.slow
def test_the_local_variance_of_grts_samples_covers():
    frame, rng = survey(1000, 1000).assign(size=lambda t: t.area**2), np.random.default_rng(3)
    frame.loc[:5, "size"] = 1000  # certain units
    means = [S.grts(frame, 100, XY, size="size", rng=rng).design().mean("z") for _ in range(200)]
    assert 0.89 < np.mean([mean.lower < frame.z.mean() < mean.upper for mean in means]) < 0.98


def test_spatial_balance_against_its_definition():
    frame = survey(300, 300)
    sample = S.pps(frame, 20, "area", rng=0)
    nearest = cdist(frame[["x", "y"]], sample.table[["x", "y"]]).argmin(axis=1)
    expected = np.mean((np.bincount(nearest, sample.frame_probabilities) - 1) ** 2)
    assert_allclose(
        [
            S.spatial_balance(frame, sample, XY),
            S.spatial_balance(frame, sample.rows, XY, size="area"),
        ],
        expected,
    )
    assert S.spatial_balance({"x": [0, 1, 2]}, [0, 2], "x") == 0  # the middle unit is shared


def test_a_minimum_distance_with_legacy_sites_and_replacements():
    frame = survey(2000, 1).assign(old=lambda t: t.index < 3)
    for seed in range(10):
        sample = S.grts(
            frame, 40, XY, size="area", legacy="old", replacements=20, min_distance=0.07, rng=seed
        )
        assert (len(sample), len(sample.replacements), set(sample.rows[:3])) == (40, 20, {0, 1, 2})
        assert pdist(frame.loc[[*sample.rows, *sample.replacements], ["x", "y"]]).min() >= 0.07


BAD = {
    "'fen' is in the frame but not in the allocation": lambda: S.grts(
        FRAME, {"bog": 2, "marsh": 2}, XY, strata="kind"
    ),
    "'swamp' is in the allocation": lambda: S.stratified(
        FRAME, dict.fromkeys(["bog", "fen", "marsh", "swamp"], 2), "kind"
    ),
    "n of stratum 'bog'": lambda: S.stratified(
        FRAME, dict.fromkeys(["bog", "fen", "marsh"], 60), "kind"
    ),
    "from 1 to 70": lambda: S.simple_random(FRAME, 71),
    "'cover' is zero or negative": lambda: S.pps(FRAME, 5, "cover"),
    "go together": lambda: S.stratified(FRAME, 9, "kind", allocation="neyman"),
    "a pair": lambda: S.two_stage(FRAME, 9, "block"),
    "fill all of n": lambda: S.grts(FRAME, 3, XY, legacy="old"),
    "room ran out": lambda: S.grts(FRAME, 30, XY, min_distance=0.5),
    "replacements must be": lambda: S.grts(FRAME, 30, XY, replacements=41),
    "different positions": lambda: S.spatial_balance(FRAME, [1, 1], XY),
    "no rows": lambda: S.simple_random(FRAME[:0], 1),
}


@pytest.mark.parametrize("message", BAD)
def test_bad_input_is_named(message):
    with pytest.raises(fp.InputError, match=message):
        BAD[message]()
