"""Commands say what they chose and what they left unused, and fail early and cleanly."""

import os
import signal
from pathlib import Path

import numpy as np
import pytest

import fpcore as fp
from fpcore.cli import files

from common import XY, survey

UNITS = survey().assign(zone=["a", "b"] * 150, w=5.0)
SAMPLE = UNITS.dropna()


@pytest.fixture(autouse=True)
def tables(run):
    UNITS.to_csv("all.csv", index=False)
    SAMPLE.to_csv("sample.csv", index=False)


def test_coordinates_and_strata(run):
    command = "estimate all.csv --formula z~1 --coords x,y --strata zone --json"
    [record] = run(command).records
    expected = fp.Kriging("z ~ 1", XY, strata="zone").fit(UNITS).population().total()
    assert record["estimate"] == pytest.approx(expected.estimate)
    assert "Kriging within each stratum was chosen" in record["warnings"][0]
    assert "--weights" in record["warnings"][0]

    [record] = run(f"{command} --missing exclude --quantity mean").records
    assert record["estimate"] == pytest.approx(SAMPLE.z.mean())
    assert "--model kriging" in record["warnings"][0]


def test_the_sample_is_not_counted_twice(run):
    command = "estimate sample.csv --formula z~cover --model regression --nonsample all.csv"
    assert "count twice" in run(command, 2).err


def test_records_have_the_method_the_level_and_the_warnings(run):
    UNITS.assign(level=1).to_csv("frame.csv", index=False)
    run("fit all.csv --formula z~cover --model regression -o f.fpcore")
    record = run("predict f.fpcore frame.csv --json --level 0.9 -o p.csv").records[0]
    assert (record["level"], record["estimate_level"], record["warnings"]) == (1, 0.9, [])
    assert record["method"] == fp.load("f.fpcore").predict(UNITS).method
    command = "study sample.csv --variable z --coords x,y -n 20 --trials 2 --workers 1 --json"
    record = run(command).records[0]
    assert (record["method"], record["level"]) == (record["approach"], 0.95)


def test_a_domain_without_an_answer_is_null(run):
    SAMPLE.assign(z=SAMPLE.z.mask(SAMPLE.zone == "b")).to_csv("t.csv", index=False)
    options = "--weights w --missing exclude --by zone --quantity mean --json"
    first, second = run(f"estimate t.csv --formula z~1 {options}").records
    assert first["estimate"] == pytest.approx(SAMPLE.z[SAMPLE.zone == "a"].mean())
    assert second["estimate"] is None
    assert second["warnings"]


@pytest.mark.parametrize(
    ("formula", "values"),
    [
        ("z - cover ~ 1", SAMPLE.z - SAMPLE.cover),
        ("log1p(tree.height) ~ 1", np.log1p(SAMPLE.area)),
        ("is wet", SAMPLE.z > 4),
        ("`is wet` == 'no' ~ 1", SAMPLE.z <= 4),
    ],
)
def test_the_response_of_a_design(run, formula, values):
    more = {"tree.height": SAMPLE.area, "is wet": np.where(SAMPLE.z > 4, "yes", "no")}
    SAMPLE.assign(**more).to_csv("t.csv", index=False)
    [record] = run(f'estimate t.csv --formula "{formula}" --weights w --json').records
    assert record["estimate"] == pytest.approx(5 * values.sum())


def test_only_the_columns_in_use_are_converted(run):
    table = UNITS.assign(share=(UNITS.index % 5) * 20, code=["1.1", "1.10", "2"] * 100)
    table.assign(share=table.share.astype(str) + "%", cost="$5").to_csv("t.csv", index=False)
    formula = "z ~ share + factor(code) + offset(cover)"
    [record] = run(f"estimate t.csv --formula '{formula}' --model regression --json").records
    expected = fp.Regression(formula).fit(table).population().total()
    assert record["estimate"] == pytest.approx(expected.estimate)
    assert ["percent signs" in message for message in record["warnings"]] == [True]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("sample.csv --weights w --coords x,y --variance srs", "uses --coords"),
        ("sample.csv --weights w --crs EPSG:4326", "uses --crs"),
        ("all.csv --model nested-error --area kind --warmup 5", "--warmup was not used"),
    ],
)
def test_an_unused_option_is_named(run, options, message):
    assert message in run(f"estimate {options} --formula z~1").err


def test_neighbours_without_a_header(run):
    Path("pairs.csv").write_text("1,2\n2,3\n3,1\n")
    options = type("Options", (), dict.fromkeys(["file", "decimal", "encoding"]))
    with pytest.warns(fp.FpcoreWarning, match="read as a pair"):
        pairs = files.read_pairs(Path("pairs.csv"), options)
    assert pairs.to_numpy().tolist() == [[1, 2], [2, 3], [3, 1]]


@pytest.mark.parametrize(
    "command",
    [
        "estimate absent.csv --formula z~1 -o out.tif",
        "estimate absent.csv --formula z~1 -o out.gpkg",
        "estimate absent.csv --formula z~1 -o .",
        "fit absent.csv --formula z~1 -o out.csv",
        "predict absent.fpcore absent.csv -o out.dta",
        "sample absent.csv -n 5 -o out.shp",
        "study absent.csv --variable z -n 5 -o all.csv/out.csv",
        "study absent.csv --variable z -n 5 --plot none/out.png",
    ],
)
def test_outputs_are_checked_before_any_input_is_read(run, command):
    assert "Cannot write" in run(command, 2).err


def test_sigterm_during_a_write_leaves_nothing(run, monkeypatch):
    def terminate(descriptor):
        assert signal.getsignal(signal.SIGTERM) != signal.SIG_DFL
        signal.raise_signal(signal.SIGTERM)

    monkeypatch.setattr(os, "fsync", terminate)
    run("sample all.csv -n 5 -o out.csv", 128 + signal.SIGTERM)
    assert sorted(os.listdir()) == ["all.csv", "sample.csv"]
    assert signal.getsignal(signal.SIGTERM) == signal.SIG_DFL
