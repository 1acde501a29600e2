"""Supplied replicate weights. Reference values are from R's survey 4.5."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import fpcore as fp

from common import assert_same, shared

RNG = np.random.default_rng(0)
TABLE = pd.DataFrame({"c": np.repeat(range(5), 4), "w": RNG.uniform(100, 600, 20)})
TABLE = TABLE.assign(h=TABLE.c >= 2, y=RNG.normal(size=20), first=TABLE.c == 0)
CLUSTERED = fp.Design(TABLE, weights="w", strata="h", clusters="c")

# A stratified jackknife, with two clusters in one stratum and three in the other.
SCALES = pd.Series([1 / 2] * 2 + [2 / 3] * 3, [f"r{c}" for c in range(5)])
FACTORS = pd.DataFrame(
    {
        name: np.where(TABLE.h == (c >= 2), (TABLE.c != c) / scale, 1)
        for c, (name, scale) in enumerate(SCALES.items())
    }
)
WEIGHTS = FACTORS.mul(TABLE.w, axis=0)


def jackknife(columns=WEIGHTS, scale=SCALES):
    table = TABLE.join(columns)
    return fp.Design(table, weights="w", replicates=columns.columns, replicate_scale=scale)


def test_a_jackknife_has_the_error_and_freedom_of_its_clusters():
    total = jackknife(scale=SCALES[::-1]).total("y")
    assert_same(total, CLUSTERED.total("y"))
    assert_allclose((total.upper - total.estimate) / total.se, stats.t.ppf(0.975, 3))


def test_factors_are_multiplied_by_the_weights():
    with pytest.warns(fp.FpcoreWarning, match="taken as factors"):
        assert_same(jackknife(FACTORS).total("y"), CLUSTERED.total("y"))
    with pytest.warns(fp.FpcoreWarning, match="times the full sample's weights"):
        jackknife(100 * WEIGHTS)


def test_a_jackknifes_scale_is_inferred():
    with pytest.warns(fp.FpcoreWarning, match="look like a jackknife"):
        assert_same(jackknife(scale=None).total("y"), CLUSTERED.total("y"))


@pytest.mark.parametrize("columns", [WEIGHTS, (WEIGHTS * RNG.uniform(0.97, 1.03, (20, 5))).round()])
def test_a_domain_in_one_cluster_is_found_from_the_weights(columns):
    with pytest.warns(fp.FpcoreWarning, match="Domain True has one sampled unit or cluster"):
        mean = jackknife(columns).mean("y", by="first")
    assert 0 < mean.se[0] < mean.se[1] == np.inf


def test_successive_differences_against_r():
    table = shared("survey/rep_sdr.csv.gz")
    options = {"weights": "pw", "replicates": table.filter(regex=r"^r\d").columns}
    share = fp.Design(table, replicate_scale=4 / 80, **options).mean("met", by="stype")
    assert_allclose(share.se, [0.02527907159, 0.1070839329, 0.07911556337])
    assert_allclose(share.lower, [0.8326760485, 0.2630510691, 0.5389858355])
    with pytest.warns(fp.FpcoreWarning, match=r"suggests 0\.05"):
        fp.Design(table, **options)


def test_half_samples_need_no_scale_but_fays_do():
    options = {"weights": "WTMEC2YR", "replicates": [f"r{k}" for k in range(1, 17)]}
    total = fp.Design(shared("survey/rep_brr.csv.gz"), **options).total(
        "HI_CHOL", missing="exclude"
    )
    assert_allclose([total.se, total.lower], [537867.1712, 2232328.52])
    with pytest.warns(fp.FpcoreWarning, match=r"suggests 0\.128"):
        fp.Design(shared("survey/rep_fay.csv.gz"), **options)
