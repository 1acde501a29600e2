"""However a nonsample is stored in parts, it gives what its rows give in one table."""

import os
from datetime import date

import geopandas as gpd
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import fpcore as fp
from fpcore.population.streaming import query as streamed_query

from common import FIXED, assert_same, survey

TABLE = survey(600, 60).assign(zone=np.arange(600) % 3 + 1)
SAMPLE = TABLE[:60]
REST = TABLE[60:].drop(columns="z")
FIRST = REST[:300]
SECOND = REST[300:]
MODEL = fp.Regression("z ~ cover")
FIT = MODEL.fit(SAMPLE)


@pytest.fixture(autouse=True)
def in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(params=["whole", "thinned"])
def route(request, monkeypatch):
    """Small streams are gathered in memory, and large ones summed part by part."""
    if request.param == "thinned":
        monkeypatch.setattr(streamed_query, "ROWS_IN_MEMORY", 500)
        monkeypatch.setattr(streamed_query, "_LEAST_ROWS_PER_DOMAIN", 600)


def write(files):
    for path, table in files.items():
        os.makedirs(os.path.dirname(path), exist_ok=True)
        table.to_parquet(path)


def agree(fit, source, rest=REST, by="zone"):
    found = fit.population(nonsample=source).total(by=by)
    expected = fit.population(nonsample=rest).total(by=by)
    np.testing.assert_allclose([found.estimate, found.se], [expected.estimate, expected.se], 1e-4)
    if by:
        assert len(found.index) == len(expected.index)
    return found


@pytest.mark.parametrize(
    "source",
    ["d", "d/**/*.parquet", "d/**", "d/**.parquet", "d/*", ["d/2023", "d/2024/*/*"], "file://"],
)
def test_patterns_and_folders_reach_every_file(source):
    write({"d/2023/a.parquet": FIRST, "d/2024/q1/b.parquet": SECOND})
    open("d/_SUCCESS", "w").close()
    agree(FIT, source + os.path.abspath("d") if source == "file://" else source)


@pytest.mark.parametrize(
    ("hidden", "source"),
    [
        ("d/_b.parquet", "d"),
        ("d/.b.parquet", "d/*.parquet"),
        ("d/_temporary/b.parquet", "d"),
        ("d/_temporary/b.parquet", "d/**/*.parquet"),
    ],
)
def test_skipped_files_are_named(hidden, source):
    write({"d/a.parquet": FIRST, hidden: SECOND})
    with pytest.warns(fp.FpcoreWarning, match=hidden):
        assert FIT.population(nonsample=source).size == 360
    assert FIT.population(nonsample=["d/a.parquet", hidden]).size == 600


def test_lists_of_paths_are_checked():
    write({"d/a.parquet": FIRST})
    with pytest.warns(fp.FpcoreWarning, match="more than once"):
        FIT.population(nonsample=["d", "d/a.parquet"])
    with pytest.raises(fp.InputError, match="no Parquet file at e"):
        FIT.population(nonsample=["d", "e/*"])
    agree(FIT, ["d", SECOND])


CODINGS = {
    "date": lambda zone: [date(2020, 1, k) for k in zone],
    "time": lambda zone: pd.to_datetime([f"2020-01-0{k} 12:30" for k in zone]),
    "text": lambda zone: zone.astype(str),
    "escaped": lambda zone: [f"a/b {k}" for k in zone],
    "boolean": lambda zone: zone > 1,
    "float": lambda zone: zone + 0.1,
}


@pytest.mark.parametrize("coding", CODINGS.values(), ids=CODINGS)
@pytest.mark.slow
def test_folder_names_take_the_samples_type(route, coding):
    sample = SAMPLE.assign(zone=coding(SAMPLE.zone))
    rest = REST.assign(zone=coding(REST.zone))
    rest.to_parquet("hive", partition_cols=["zone"])
    found = agree(MODEL.fit(sample), "hive", rest)
    assert found.index.tolist() == sorted(set(sample.zone))
    if sample.zone.dtype.kind != "M":
        agree(fp.Regression("z ~ C(zone)").fit(sample), "hive", rest, None)


@pytest.mark.parametrize("in_files", [False, True])
@pytest.mark.parametrize("dtype", ["float32", "str", "category"])
@pytest.mark.slow
def test_parts_may_differ_in_type(route, in_files, dtype):
    sample, first, second, rest = (
        t.assign(zone=t.zone + 0.1) for t in (SAMPLE, FIRST, SECOND, REST)
    )
    parts = [first.astype({"zone": dtype}).assign(note=1), second.assign(note="x")]
    write({"d/a.parquet": parts[0], "d/b.parquet": parts[1]})
    for by in ("zone", ["kind", "zone"]):
        agree(MODEL.fit(sample), "d" if in_files else iter(parts), rest, by)


def test_arrow_batches():
    table = pa.Table.from_pandas(REST)
    for source in (table.to_reader(100), table.to_batches(100)):
        agree(FIT, source)


def test_a_named_index_is_a_column():
    parts = [part.set_index("zone") for part in (FIRST, SECOND)]
    write({"d/a.parquet": parts[0], "d/b.parquet": parts[1]})
    for source in (parts, iter(parts), "d"):
        agree(FIT, source)


def located(table):
    points = gpd.points_from_xy(1000 * table.x, 1000 * table.y)
    columns = table.assign(x=points.x, y=points.y)
    return gpd.GeoDataFrame(columns, geometry=points, crs=5070)


def reprojected(table):
    table = table.to_crs(4326)
    return table.assign(x=table.geometry.x, y=table.geometry.y).rename_geometry("place")


@pytest.mark.parametrize("coords", [None, ("x", "y")])
@pytest.mark.slow
def test_each_part_keeps_its_geometry_and_crs(route, coords):
    covariance = fp.Exponential(2, 1000 * FIXED.range, 0.5)
    fit = fp.Kriging("z ~ cover", coords, covariance=covariance).fit(located(SAMPLE))
    parts = [reprojected(located(FIRST)), located(SECOND)]
    write({"d/a.parquet": parts[0]})
    parts[1].to_parquet("d/b.parquet", geometry_encoding="geoarrow")
    for source in (parts, iter(parts), "d"):
        agree(fit, source, located(REST))
    shares = (fit.population(nonsample=s).cdf(5, draws=0) for s in ("d", located(REST)))
    assert next(shares).estimate == pytest.approx(next(shares).estimate)


def test_kept_ids_and_geometries_are_written_whole():
    ids = pd.array([None, *range(10**17 + 1, 10**17 + 540)], "Int64")
    write({"d/a.parquet": located(REST).assign(id=ids)})
    FIT.population(nonsample="d").to_parquet("out", keep=["id", "geometry"])
    written = gpd.read_parquet("out")
    assert written.id.array.equals(ids)
    assert written.crs == 5070


def test_a_domain_without_weight_keeps_its_row(route):
    rest = REST.assign(zone=REST.zone.mask(REST.index > 590, 0), n=(REST.index <= 590) * 1.5)
    found, expected = (
        FIT.population(nonsample=source, counts="n") for source in ([rest[:300], rest[300:]], rest)
    )
    assert found.size == expected.size
    assert_same(found.total(by="zone"), expected.total(by="zone"))


def test_parts_that_hold_nothing_but_a_geometry():
    fit = fp.Kriging("z ~ 1", covariance=FIXED).fit(located(SAMPLE)[["z", "geometry"]])
    rest = located(REST)[["geometry"]]
    write({"d/a.parquet": rest})
    for source in ("d", iter([rest[:300], rest[300:]])):
        agree(fit, source, rest, None)
