"""What is written is what was given, in the format that the name promises."""

import csv

import geopandas
import openpyxl
import pandas as pd
import polars as pl
import pytest

import fpcore as fp

IDS = [617700169958293503, -617700169958293504, None]


@pytest.mark.parametrize("suffix", ["csv", "tsv", "xlsx", "parquet"])
@pytest.mark.parametrize("ids", [IDS, IDS[:2], IDS[1:]])
@pytest.mark.parametrize("kind", [dict, pl.DataFrame])
def test_long_ids_keep_every_digit(tmp_path, suffix, ids, kind):
    fp.write_table(kind({"id": ids, "v": [0.5] * len(ids)}), tmp_path / f"t.{suffix}")
    found = fp.read_table(tmp_path / f"t.{suffix}").id
    assert [None if pd.isna(value) else int(value) for value in found] == ids


def test_long_ids_are_text_in_a_workbook(tmp_path):
    fp.write_table({"id": [10**15 + 1, 7]}, tmp_path / "t.xlsx")
    cells = openpyxl.load_workbook(tmp_path / "t.xlsx").active["A"]
    assert [cell.value for cell in cells] == ["id", "1000000000000001", 7]


def test_long_ids_with_gaps_from_another_program(tmp_path):
    pl.DataFrame({"id": IDS}).write_parquet(tmp_path / "t.parquet")
    assert fp.read_table(tmp_path / "t.parquet").id.dropna().tolist() == IDS[:2]


@pytest.mark.parametrize("suffix", ["parquet", "geoparquet", "gpkg", "geojson"])
def test_maps_keep_their_geometry_crs_and_ids(tmp_path, suffix):
    points = geopandas.points_from_xy([1, 2, 3], [4, 5, 7], [0, 1, 2])
    table = geopandas.GeoDataFrame({"cell": pd.array(IDS)}, geometry=points, crs=5070)
    fp.write_table(table.rename_axis("site"), tmp_path / f"t.{suffix}")
    found = fp.read_table(tmp_path / f"t.{suffix}")
    assert found.crs == table.crs
    assert found.geometry.z.tolist() == [0, 1, 2]
    assert found.site.tolist() == [0, 1, 2]
    assert found.cell.dropna().tolist() == IDS[:2]


@pytest.mark.parametrize("suffix", ["csv", "xlsx", "parquet"])
def test_an_index_of_labels_is_written(tmp_path, suffix):
    table = pd.DataFrame({"zone": ["N", "S"], "year": [1, 2], "v": [0.5, 1.5]})
    path = tmp_path / f"t.{suffix}"
    for indexed in (
        table.set_index("zone"),
        table.set_index(["zone", "year"]),
        table.set_index("zone", drop=False),
        table.set_axis([7, 3]),
    ):
        fp.write_table(indexed, path)
        assert fp.read_table(path).to_dict("list") == table.to_dict("list")
    fp.write_table(table.set_axis(["a", "b"]), path)
    assert fp.read_table(path)["index"].tolist() == ["a", "b"]


def test_a_carriage_return_starts_no_row(tmp_path):
    fp.write_table({"note": ["ok\r=1+1", "b"], "v": [1, 2]}, tmp_path / "t.csv")
    with open(tmp_path / "t.csv", newline="") as file:
        assert list(csv.reader(file)) == [["note", "v"], ["ok\r=1+1", "1"], ["b", "2"]]


@pytest.mark.parametrize("suffix", ["dta", "TIF", "sav", "shp", "rds", "gpkg", "nc", "dta.gz"])
def test_csv_is_not_written_under_another_name(tmp_path, suffix):
    with pytest.raises(fp.InputError, match=r"choose \.csv"):
        fp.write_table({"a": [1]}, tmp_path / f"t.{suffix}")
    assert not list(tmp_path.iterdir())


def test_an_unknown_suffix_gets_csv_and_a_warning(tmp_path):
    with pytest.warns(fp.FpcoreWarning, match="holds CSV"):
        fp.write_table({"a": [1]}, tmp_path / "t.sites")
    assert (tmp_path / "t.sites").read_text() == "a\n1\n"


@pytest.mark.parametrize("name", ["t.csv", "t.xlsx", "t.parquet"])
def test_a_row_without_any_value_comes_back(tmp_path, name):
    table = pd.DataFrame({"y": [1.5, None, 3, None], "z": [1.5, None, 2, None]})
    fp.write_table(table, tmp_path / name)
    pd.testing.assert_frame_equal(fp.read_table(tmp_path / name), table)


@pytest.mark.parametrize("name", ["t.csv", "t.xlsx"])
def test_levels_of_column_names_are_joined(tmp_path, name):
    table = pd.DataFrame({"g": list("aab"), "y": [1, 2, 4]})
    fp.write_table(table.groupby("g").agg({"y": ["min", "max"]}), tmp_path / name)
    expected = {"g": ["a", "b"], "y_min": [1, 4], "y_max": [2, 4]}
    assert fp.read_table(tmp_path / name).to_dict("list") == expected
