"""`estimate` gives on the file from `sample` what `Sample.design()` gives."""

import geopandas
import numpy as np
import pandas as pd
import pytest

import fpcore as fp
from fpcore import sampling

XY = "x", "y"
RNG = np.random.default_rng(0)
FRAME = pd.DataFrame(
    {
        "x": RNG.uniform(0, 80, 120),
        "y": RNG.uniform(0, 80, 120),
        "area": np.r_[400, 900, RNG.uniform(1, 9, 118)],
        "v": RNG.gamma(2, 3, 120),
        "zone": ["1.1", "1.10"] * 60,
        "block": RNG.integers(9, size=120),
        "old": np.isin(np.arange(120), [5, 6]),
    }
)
DESIGNS = {
    "-n 20": lambda: sampling.simple_random(FRAME, 20, rng=1),
    "-n 20 --strata zone": lambda: sampling.stratified(FRAME, 20, "zone", rng=1),
    "-n 4,5 --clusters block": lambda: sampling.two_stage(FRAME, (4, 5), "block", rng=1),
    "-n 20 --size area": lambda: sampling.pps(FRAME, 20, "area", rng=1),
    "-n 20 --size area --method midzuno": lambda: sampling.pps(
        FRAME, 20, "area", method="midzuno", rng=1
    ),
    "-n 20 --size area --method poisson --strata zone": lambda: sampling.pps(
        FRAME, 20, "area", method="poisson", strata="zone", rng=1
    ),
    "-n 20 --coords x,y --method pivotal --crs EPSG:4326": lambda: sampling.local_pivotal(
        FRAME, 20, XY, crs="EPSG:4326", rng=1
    ),
    "-n 24 --coords x,y --size area --legacy old --strata zone --replacements 3": lambda: (
        sampling.grts(
            FRAME, 24, XY, size="area", legacy="old", strata="zone", replacements=3, rng=1
        )
    ),
}


def assert_same(record, expected):
    found = [record[key] for key in ("estimate", "se", "lower")]
    assert found == pytest.approx([expected.estimate, expected.se, expected.lower], rel=1e-9)
    assert record["method"] == expected.method


@pytest.mark.parametrize("options", DESIGNS)
@pytest.mark.slow
def test_every_sampler(run, options):
    FRAME.to_csv("frame.csv", index=False)
    run(f"sample frame.csv {options} --seed 1 -o s.csv")
    words = options.split()
    restated = [
        f"{word} {words[k + 1]}"
        for k, word in enumerate(words)
        if word in ("--coords", "--strata", "--clusters")
    ]
    expected = DESIGNS[options]().design().total("v")
    for stated in ("", "--probabilities probability", f"--weights weight {' '.join(restated)}"):
        assert_same(run(f"estimate s.csv --formula v~1 {stated} --json").records[0], expected)


@pytest.mark.parametrize("suffix", ["csv", "xlsx", "parquet", "gpkg"])
@pytest.mark.slow
def test_a_frame_of_points_with_a_weight_of_its_own(run, suffix):
    points = geopandas.points_from_xy(FRAME.x, FRAME.y)
    frame = geopandas.GeoDataFrame(FRAME[["v"]].assign(weight=3), geometry=points, crs=4326)
    frame.to_parquet("frame.parquet")
    run(f"sample frame.parquet -n 20 --seed 1 -o s.{suffix}")
    expected = sampling.grts(frame, 20, rng=1).design().total("v")
    assert_same(run(f"estimate s.{suffix} --formula v~1 --json").records[0], expected)


def test_a_file_that_lost_the_record_keeps_its_certain_units(run):
    FRAME.to_csv("frame.csv", index=False)
    run("sample frame.csv -n 12 --size area --seed 1 -o s.csv")
    pd.read_csv("s.csv").drop(columns="drawn_by").to_csv("s.csv", index=False)
    [record] = run("estimate s.csv --formula area~1 --weights weight --json").records
    assert [record["estimate"], record["se"]] == pytest.approx([FRAME.area.sum(), 0], abs=1e-6)


def test_replacements_count_once_they_have_a_weight(run):
    FRAME.to_csv("frame.csv", index=False)
    run("sample frame.csv -n 12 --coords x,y --replacements 2 --seed 1 -o s.csv")
    assert "rows 12, 13" in run("estimate s.csv --formula v~1").err
    sites = pd.read_csv("s.csv").drop(index=0)
    sites.loc[12, "weight"] = 10
    sites.loc[13, "v"] = np.nan
    sites.to_csv("s.csv", index=False)
    [record] = run("estimate s.csv --formula v~1 --json").records
    design = fp.Design(sites[:12], probabilities=np.full(12, 0.1), coords=XY)
    assert_same(record, design.total("v"))
    assert record["warnings"] == []


@pytest.mark.parametrize("rows", [range(14), [*range(20), 0, 1]])
def test_lost_or_repeated_rows_draw_a_warning_until_they_are_reweighted(run, rows):
    FRAME.to_csv("frame.csv", index=False)
    run("sample frame.csv -n 20 --seed 1 -o s.csv")
    sites = pd.read_csv("s.csv").iloc[list(rows)]
    sites.to_csv("s.csv", index=False)
    assert f"20 units, but the file has {len(rows)}" in run("estimate s.csv --formula v~1").err
    sites.assign(weight=120 / len(rows)).to_csv("s.csv", index=False)
    assert run("estimate s.csv --formula v~1").err == ""
