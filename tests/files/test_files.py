"""Tables are read and written without loss in each format."""

import gzip
import subprocess
import sys

import geopandas
import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import fpcore as fp

CLEAN = 'area,lake,depth,pH\n01,Étang,1.5,7\n02,"Bay, north",,6\n10,Mere,1234.25,5\n'
EXPECTED = pd.DataFrame(
    {
        "area": ["01", "02", "10"],
        "lake": ["Étang", "Bay, north", "Mere"],
        "depth": [1.5, np.nan, 1234.25],
        "pH": [7, 6, 5],
    }
)
SEMICOLONS = "area;lake;depth;pH\n01;Étang;1,5;7\n02;Bay, north;;6\n10;Mere;1234,25;5\n"


@pytest.fixture
def read(tmp_path):
    def run(content, **options):
        (tmp_path / "t.csv").write_bytes(content.encode() if isinstance(content, str) else content)
        return fp.read_table(tmp_path / "t.csv", **options)

    return run


def assert_expected(table):
    assert list(table) == list(EXPECTED)
    for name in EXPECTED:
        np.testing.assert_equal(table[name].tolist(), EXPECTED[name].tolist())


VARIANTS = {
    "clean": CLEAN,
    "gzip": gzip.compress(CLEAN.encode()),
    **{
        code: CLEAN.encode(code)
        for code in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")
    },
    "crlf": CLEAN.replace("\n", "\r\n"),
    "semicolons": SEMICOLONS,
    "thousands": SEMICOLONS.replace("1234", "1.234"),
    "quoted thousands": CLEAN.replace("1234.25", '"1,234.25"'),
    "tabs": SEMICOLONS.replace(";", "\t"),
    "sep": "sep=;\n" + SEMICOLONS,
    "title": "Lakes, 2012\n\n" + CLEAN,
    "title of two cells": "Survey:,Lakes,,\n" + CLEAN,
    "padded title": "Lakes of the north;;;\nBy the survey;;;\n;;;\n" + SEMICOLONS,
    "blank rows": "\n" + CLEAN.replace("\n02", "\n\n,,,\n , , , \n02"),
    "spaces": SEMICOLONS.replace(";", " ;\u00a0"),
    "trailing separators": CLEAN.replace("\n", ",\n"),
    **{mark: CLEAN.replace(",,", f",{mark},") for mark in ("NA", "N/A", ".")},
}


@pytest.mark.parametrize("name", VARIANTS)
def test_text_as_people_save_it(read, name):
    assert_expected(read(VARIANTS[name]))


@pytest.mark.parametrize("suffix", ["csv", "tsv.gz", "xlsx", "parquet"])
def test_what_is_written_reads_back(tmp_path, suffix):
    fp.write_table(EXPECTED, tmp_path / f"t.{suffix}")
    assert_expected(fp.read_table(tmp_path / f"t.{suffix}"))
    assert len(list(tmp_path.iterdir())) == 1


@given(st.lists(st.floats(-1e100, 1e100), min_size=1, max_size=5), st.sampled_from(["csv", "tsv"]))
def test_numbers_keep_every_digit(tmp_path_factory, values, suffix):
    path = tmp_path_factory.mktemp("t") / f"t.{suffix}"
    fp.write_table({"a": values, "b": values}, path)
    assert fp.read_table(path).a.tolist() == values


@pytest.mark.parametrize("suffix", ["gpkg", "shp", "parquet"])
def test_points(tmp_path, suffix):
    points = geopandas.GeoDataFrame(
        EXPECTED, geometry=geopandas.points_from_xy([1, 2, 3], [4, 5, 7]), crs=4326
    )
    (points.to_parquet if suffix == "parquet" else points.to_file)(tmp_path / f"t.{suffix}")
    table = fp.read_table(tmp_path / f"t.{suffix}")
    assert_expected(table.drop(columns="geometry"))
    assert (table.crs.is_geographic, table.geometry.y.tolist()) == (True, [4, 5, 7])


def test_a_workbook(tmp_path):
    book = openpyxl.Workbook()
    for row in (
        ["Lakes"],
        [],
        list(EXPECTED),
        [1, "Étang", 1.5, 7],
        [2, "Bay, north", "NA", 6],
        [10, "Mere", 1234.25, "5"],
    ):
        book.active.append(row)
    for cell in book.active["A"][3:]:
        cell.number_format = "00"
    book.create_sheet("Notes").append(["a", "=1+1"])
    book.save(path := tmp_path / "t.xlsx")
    assert_expected(fp.read_table(path, sheet="Sheet"))
    for sheet, message in ((None, "'Sheet', 'Notes'"), ("Notes", "B1 has no value")):
        with pytest.raises(fp.InputError, match=message):
            fp.read_table(path, sheet=sheet)


def test_doubts_are_named(read):
    for content, message in (
        ("a\tb\n1,234\t2\n", "decimal mark or a thousands"),
        ("a,b\n1,2\n3\n", "line 3"),
        ("a,a\n1,2", "two columns"),
        (b"a,b\n\x81,1", "encoding"),
        ("\n,,\n", "empty"),
    ):
        with pytest.raises(fp.InputError, match=message):
            read(content)
    assert read("a\tb\n1,234\t2\n", decimal=",").a[0] == 1.234
    assert read("a,b\nЖ,1".encode("cp1251"), encoding="cp1251").a[0] == "Ж"


@pytest.mark.parametrize("column", ["y", "x", "d"])
def test_a_stray_cell_is_an_error_that_names_its_row(read, column):
    table = pd.DataFrame(
        {"y": np.arange(8) ** 2 / 4, "x": np.arange(8) / 8, "d": np.arange(8) % 2}
    ).astype(str)
    table.loc[5, column] = "oops"
    with pytest.raises(
        fp.InputError, match=rf"'{column}' must hold numbers, but has 'oops' in row 5"
    ):
        fp.Regression("y ~ x + d").fit(read(table.to_csv(index=False, sep=";").replace(".", ",")))


def test_names_match_in_any_case(read):
    clean = "y,x,g\n1,1,a\n3,2,a\n4,4,b\n9,8,b\n,3,b\n"
    first, second = (
        fp.Regression("y ~ np.log(x)").fit(read(text)).population().total(by="g")
        for text in (clean, clean.replace("y,x,g", "Y,X,G"))
    )
    assert first.to_pandas().equals(second.to_pandas())
    with pytest.raises(fp.InputError, match="2 columns 'ab'"):
        fp.Design({"Ab": [1, 2], "aB": [1, 2]}).mean("ab")


def test_codes_join_across_files(read):
    fit = fp.Regression("y ~ 1").fit(read("g,y\n01,1\n10,2\n10,4\n"))
    with pytest.warns(fp.FpcoreWarning, match="no row in the domain '01'"):
        totals = fit.population(nonsample=read("g,n\n10,1\n11,1\n")).total(by="g")
    assert totals.index.tolist() == ["01", "10", "11"]


def test_text_stays_text_in_a_spreadsheet(tmp_path):
    table = pd.DataFrame({"=name": ["=1+1", "@A1", "-2+3", "plain"], "value": [-1.5, 2, 3, 4]})
    for suffix in ("csv", "xlsx"):
        fp.write_table(table, tmp_path / f"t.{suffix}")
        assert fp.read_table(tmp_path / f"t.{suffix}").to_dict() == table.to_dict()
    assert (tmp_path / "t.csv").read_text().split()[:4] == [
        "'=name,value",
        "'=1+1,-1.5",
        "'@A1,2.0",
        "'-2+3,3.0",
    ]
    assert {cell.data_type for cell in openpyxl.load_workbook(tmp_path / "t.xlsx").active["A"]} == {
        "s"
    }


@pytest.mark.slow
def test_a_failed_write_leaves_the_old_file(tmp_path):
    (path := tmp_path / "t.csv").write_text("old")
    script = "import fpcore, resource, sys; write = fpcore.write_table; "
    script += (
        "resource.setrlimit(resource.RLIMIT_FSIZE, (99, 99)); write({'a': range(999)}, sys.argv[1])"
    )
    assert (
        "Cannot write"
        in subprocess.run(
            [sys.executable, "-c", script, path], capture_output=True, text=True
        ).stderr
    )
    assert [p.read_text() for p in tmp_path.iterdir()] == ["old"]


@pytest.mark.filterwarnings("ignore:The scale is estimated with 2 degrees")
def test_labels_are_escaped_in_html():
    table = pd.DataFrame(
        {"y": [1.0, 2, 4, 7, None, None], "g": ["<b>", "<b>", "a", "a", "<b>", "a"]}
    )
    fit = fp.Regression("y ~ C(g, Treatment('a'))").fit(table)
    for shown in (fit, fit.population().mean(by="g"), fp.bayes.Regression("y ~ 0 + g").fit(table)):
        assert "<table" in (html := shown._repr_html_())
        assert "&lt;b&gt;" in html
        assert "<b>" not in html


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("z\n1,5\n2,5\n3,25\n", [1.5, 2.5, 3.25]),
        ("Moose, 2020\nx,z\n1,2\n3,4\n", [2, 4]),
        ("x,z\n1,2\nNA,NA\n3,4\n", [2, np.nan, 4]),
        ("x;z\n1;1.234\n2;2.345,5\n3;4.125\n", [1234, 2345.5, 4125]),
        ("x;z\n1;1.234\n2;2.5\n3;4.125\n", [1.234, 2.5, 4.125]),
        ('x,z\n1,1.234\n2,"2,5"\n3,4.125\n', ["1.234", "2,5", "4.125"]),
        ("x;z\n1;1,234\n2;2.5\n3;4,125\n", ["1.234", "2.5", "4.125"]),
    ],
)
def test_small_and_odd_files(read, content, expected):
    np.testing.assert_equal(read(content).z.tolist(), expected)


@pytest.mark.parametrize(("x", "value"), [("1,5", 45123), ("1", 45.123)])
def test_a_doubtful_mark_gets_a_warning(read, x, value):
    with pytest.warns(fp.FpcoreWarning, match="'45.123' in column 'z'"):
        assert read(f"x;z\n{x};45.123\n2;46.500\n").z[0] == value


def test_a_workbooks_numbers_have_no_mark(tmp_path):
    fp.write_table({"z": [1.234, 2.125, "4,5"]}, tmp_path / "t.xlsx")
    for decimal in (None, ","):
        assert fp.read_table(tmp_path / "t.xlsx", decimal=decimal).z.tolist() == [1.234, 2.125, 4.5]


def test_codes_stay_apart(read):
    assert read("c,z\n1.10,1\n1.1,2\n1E5,3", codes="c").c.tolist() == ["1.10", "1.1", "1E5"]
    ids = read(f"id,z\n{10**17 + 1},1\n,2\n{10**17 + 2},3").id
    assert ids.dropna().tolist() == [10**17 + 1, 10**17 + 2]
    fit = fp.Regression("y ~ g").fit(read("g,y\n01,1\n10,2\n10,4\n"))
    assert fit.predict(read("g,n\n10,1\n")).estimate == pytest.approx([3])


def test_suffixes(tmp_path):
    fp.write_table({"a": [1], "b": [2]}, tmp_path / "t.TSV.GZ")
    assert gzip.decompress((tmp_path / "t.TSV.GZ").read_bytes()) == b"a\tb\n1\t2\n"
    fp.write_table({"z": [1, np.nan, 3]}, tmp_path / "t.csv")
    assert len(fp.read_table(tmp_path / "t.csv")) == 3
    with pytest.raises(fp.InputError, match=r"choose \.csv"):
        fp.write_table(EXPECTED, tmp_path / "t.xls")
