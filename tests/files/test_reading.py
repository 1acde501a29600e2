"""Files as other programs and people write them are read rightly, or with a word of warning."""

import bz2
import gzip
import lzma
import re
import warnings
from zipfile import ZipFile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import fpcore as fp
from fpcore.files import compression
from fpcore.runtime import machine as _runtime
from fpcore.tables.adjacency import Adjacency

SITES = pd.DataFrame(
    {
        "site": [f"s{k}" for k in range(12)],
        "zone": [1, 2, 3] * 4,
        "v": np.random.default_rng(0).uniform(1, 9, 12).round(2),
    }
)
TEXT = SITES.to_csv(index=False)


@pytest.fixture
def read(tmp_path):
    def run(content, **options):
        (tmp_path / "t.csv").write_bytes(content.encode() if isinstance(content, str) else content)
        return fp.read_table(tmp_path / "t.csv", **options)

    return run


def assert_sites(table):
    assert table.to_dict("list") == SITES.to_dict("list")
    assert table.zone.dtype.kind == "i"


@pytest.mark.parametrize("suffix", ["csv", "tsv", "xlsx", "parquet"])
@pytest.mark.parametrize(
    "row",
    [
        {"site": "Total", "v": SITES.v.sum()},
        {"site": "Gesamt:", "zone": 24, "v": SITES.v.sum()},
        {"site": "Mean", "v": SITES.v.mean()},
        {"v": SITES.v.sum()},
        {"site": "Source: state survey"},
        {"site": "All values were measured in the spring"},
    ],
)
def test_a_footer_is_left_out_with_a_warning(tmp_path, suffix, row):
    table = pd.concat([SITES, pd.DataFrame([row])]).astype({"zone": "Int64"})
    fp.write_table(table, tmp_path / f"t.{suffix}")
    with pytest.warns(fp.FpcoreWarning, match=f"{row.get('site', '')}.*left out"):
        assert_sites(fp.read_table(tmp_path / f"t.{suffix}"))


def test_totals_and_then_notes_of_any_width(read):
    footer = f"Total,,{SITES.v.sum():.1f}\n\nSource: a, b, c, 2020\n* provisional\n"
    with pytest.warns(fp.FpcoreWarning) as caught:
        assert_sites(read(TEXT + footer))
    assert len(caught) == 3


def test_a_label_in_a_column_of_numbers(read):
    text = SITES[["zone", "v"]].to_csv(index=False) + f"Total,{SITES.v.sum()}\nFrom the survey,\n"
    with pytest.warns(fp.FpcoreWarning):
        assert_sites(read(text).assign(site=SITES.site))


@pytest.mark.parametrize(
    ("position", "label", "value"),
    [(12, "Alaska", SITES.v.sum()), (0, "All", SITES.v.sum()), (4, "Subtotal", SITES.v[:4].sum())],
)
def test_a_row_that_may_be_a_total_is_kept_with_a_warning(read, position, label, value):
    lines = TEXT.splitlines()
    lines.insert(position + 1, f"{label},1,{value}")
    with pytest.warns(fp.FpcoreWarning, match=f"row {position} .*{label}"):
        assert len(read("\n".join(lines))) == 13


@pytest.mark.parametrize("last", ["s12,,", "Total Lake,1,2.5", "Long Pond,,", "all,2,3.5"])
def test_a_last_unit_is_no_footer(read, last):
    assert len(read(TEXT + last)) == 13


def test_a_truncated_line_is_no_note(read):
    with pytest.raises(fp.InputError, match="line 14 has 1 cells"):
        read(TEXT + "s12")


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["20%", "", "7.5 %"], [20, np.nan, 7.5]),
        (["$1,200.50", "-$3", "($4)"], [1200.5, -3, -4]),
        (["12,5 €", "3 €", "4"], [12.5, 3, 4]),
        (["3 kg", "4.5 kg", "0"], [3, 4.5, 0]),
    ],
)
def test_units_are_taken_off_numbers(read, cells, expected):
    text = "k\tc\n" + "".join(f"a\t{cell}\n" for cell in cells)
    with pytest.warns(fp.FpcoreWarning, match=re.escape(repr(cells[0]))):
        np.testing.assert_equal(read(text).c.tolist(), expected)
    assert read(text, codes="c").c[0] == cells[0]


@pytest.mark.parametrize("cells", [["3 kg", "300 g"], ["20%", "0.2"]])
def test_mixed_units_stay_text(read, cells):
    with pytest.warns(fp.FpcoreWarning, match="different units"):
        assert read("k,c\na,{}\nb,{}\n".format(*cells)).c.tolist() == cells


def test_na_among_codes_of_two_letters(read):
    text = "zone,v\nNA,1\nEU,NA\n,3\n"
    with pytest.warns(fp.FpcoreWarning, match="'NA' was read as one of them"):
        table = read(text)
    assert table.zone.fillna("gap").tolist() == ["NA", "EU", "gap"]
    assert table.v.isna().tolist() == [False, True, False]
    assert read(text, codes="zone").zone[0] == "NA"


@pytest.mark.parametrize("pack", [gzip.compress, bz2.compress, lzma.compress])
def test_compressed_text(read, pack):
    assert_sites(read(pack(TEXT.encode())))


def test_zip_archives(tmp_path):
    path = tmp_path / "t.zip"
    with ZipFile(path, "w") as archive:
        archive.writestr("data/a.csv", TEXT)
        archive.writestr("__MACOSX/data/._a.csv", "\0")
    assert_sites(fp.read_table(path))
    with ZipFile(path, "a") as archive:
        archive.writestr("b.csv", "x\n1\n")
    with pytest.raises(fp.InputError, match=r"'data/a.csv', 'b.csv'"):
        fp.read_table(path)
    assert_sites(fp.read_table(path, sheet="a.csv"))


@pytest.mark.parametrize("version", [114, 118])
def test_stata(tmp_path, version):
    SITES.to_stata(tmp_path / "t.dta", write_index=False, version=version)
    assert_sites(fp.read_table(tmp_path / "t.dta"))
    (tmp_path / "cut.dta").write_bytes((tmp_path / "t.dta").read_bytes()[:150])
    with pytest.raises(fp.InputError, match="Cannot read"):
        fp.read_table(tmp_path / "cut.dta")


def test_feather(tmp_path):
    SITES.to_feather(tmp_path / "t.feather")
    assert_sites(fp.read_table(tmp_path / "t.feather"))


@pytest.mark.parametrize(("separator", "quoting"), [("\t", 0), (" ", 2), (",", 2), (";", 0)])
def test_row_names_as_r_writes_them(read, separator, quoting):
    table = read(SITES.to_csv(sep=separator, index_label=False, quoting=quoting))
    assert table.pop("Unnamed: 0").tolist() == list(range(12))
    assert_sites(table)


def test_a_decimal_comma_is_not_taken_for_row_names(read):
    with pytest.raises(fp.InputError, match="has 3 cells"):
        read("id,v\n1,2,5\n2,3,5\n3,1,5\n")


def test_an_infinite_cell_leaves_a_column_numeric(read):
    assert read("k;z\na;1,5\nb;-Inf\nc;2\n").z.tolist() == [1.5, -np.inf, 2]


def test_a_no_break_space_makes_no_other_label(read):
    assert read("zone,v\nfar\u00a0east,1\nfar east,2\n").zone.tolist() == ["far east"] * 2


def test_a_very_long_cell(read):
    polygon = "POLYGON ((" + "1234567.123 7654321.123, " * 12_000 + "0 0))"
    table = read(SITES.assign(shape=[polygon, *"x" * 11]).to_csv(index=False))
    assert table.pop("shape")[0] == polygon
    assert_sites(table)


@pytest.mark.parametrize(("start", "name"), [(b"$FL2@(#)", "SPSS"), (b'[{"a": 1}]', "JSON")])
def test_other_formats_are_named(read, start, name):
    with pytest.raises(fp.InputError, match=name):
        read(start)


@pytest.mark.parametrize("suffix", ["csv", "csv.gz", "csv.xz", "zip", "parquet"])
def test_a_file_too_large_for_memory_is_refused(tmp_path, monkeypatch, suffix):
    path = tmp_path / f"t.{suffix}"
    table = pd.DataFrame({"a": np.ones(80_000, int), "b": 2})
    (table.to_parquet if suffix == "parquet" else table.to_csv)(path, index=False)
    for module in (_runtime, compression):
        monkeypatch.setattr(module, "memory_limit", lambda: 10**6)
    with pytest.raises(fp.InputError, match="of memory"):
        fp.read_table(path)


def workbook_of_sites():
    book = openpyxl.Workbook()
    for row in [list(SITES), *SITES.itertuples(index=False)]:
        book.active.append(row)
    return book


def test_hidden_sheets_and_formatted_blanks(tmp_path):
    book = workbook_of_sites()
    for row in range(20, 3000):
        book.active.cell(row, 16384).number_format = "0.0"
    book.create_sheet("lists").append(["a"])
    book["lists"].sheet_state = "veryHidden"
    book.save(path := tmp_path / "t.xlsx")
    assert_sites(fp.read_table(path))
    book["lists"].sheet_state = "hidden"
    book.save(path)
    with pytest.warns(fp.FpcoreWarning, match="not the hidden 'lists'"):
        assert_sites(fp.read_table(path))


def test_dates_and_truth_values_in_a_workbook(tmp_path):
    pd.DataFrame({"day": pd.to_datetime(["2020-03-01"]), "wet": True}).to_excel(
        tmp_path / "t.xlsx", index=False
    )
    assert fp.read_table(tmp_path / "t.xlsx").iloc[0].tolist() == ["2020-03-01 00:00:00", True]


def test_a_workbook_with_extensions_and_no_styles_leaves_the_filters_alone(tmp_path, monkeypatch):
    workbook_of_sites().save(tmp_path / "plain.xlsx")
    extension = b'<extLst><ext uri="{CCE6A557-97BC-4b89-ADB6-D9C93CAAB3DF}"/></extLst></worksheet>'
    with ZipFile(tmp_path / "plain.xlsx") as plain, ZipFile(tmp_path / "t.xlsx", "w") as odd:
        for name in plain.namelist():
            part = plain.read(name).replace(b"</worksheet>", extension)
            odd.writestr(name, re.sub(rb"<cellStyles.*</cellStyles>", b"", part))
    actions = []

    class Spy(warnings.catch_warnings):
        def __init__(self, **options):
            actions.append(options.get("action"))
            super().__init__(**options)

    monkeypatch.setattr(warnings, "catch_warnings", Spy)
    assert_sites(fp.read_table(tmp_path / "t.xlsx"))
    assert "ignore" not in actions


@settings(max_examples=25, deadline=None)
@given(st.text(alphabet='ab=,;"\r\n\t', max_size=6))
def test_any_text_stays_in_its_cell(tmp_path_factory, middle):
    path = tmp_path_factory.mktemp("t") / "t.csv"
    note = f"<{middle}>"
    fp.write_table({"note": [note, "b", "c"], "v": [1, 2, 4]}, path)
    assert fp.read_table(path).to_dict("list") == {
        "note": [note.replace("\r\n", "\n"), "b", "c"],
        "v": [1, 2, 4],
    }


def test_an_area_spelled_otherwise_in_the_adjacency():
    areas = pd.Index(["Polk", "Story", "Boone"])
    with pytest.warns(fp.FpcoreWarning, match="'story ' where the table has 'Story'"):
        Adjacency.of([("Polk", "story "), ("Polk", "Boone")], areas, areas)


@pytest.mark.parametrize(
    "text",
    [
        "id,rating,score\n1,Good,4\n2,Poor,2\n3,Average,3\n4,Good,5\n5,Poor,1\n6,Average,3\n",
        "site,fraction,conc\n1,Dissolved,2\n2,Total,3\n3,Dissolved,1\n4,Total,6\n",
    ],
)
def test_a_level_that_other_units_have_marks_no_footer(read, text):
    assert len(read(text)) == text.count("\n") - 1


@pytest.mark.parametrize(
    "last",
    [
        "Lake of the Woods,,",
        ",,Not sampled: the lake was dry.",
        "Median,16,",
        "Mean,23,",
        "Max,64,",
    ],
)
def test_a_row_that_may_be_a_note_or_a_statistic_is_kept_with_a_warning(read, last):
    text = "lake,count,remark\n" + "".join(f"L{k},{k * k},\n" for k in range(9))
    with pytest.warns(fp.FpcoreWarning, match="kept as a unit"):
        assert len(read(text + last)) == 10


def test_a_semicolon_within_quotes_is_no_separator(read):
    table = read('k,a; b,note\n1,2,"x, y; z"\n3,4,"x, y; z"\n')
    assert list(table) == ["k", "a; b", "note"]
