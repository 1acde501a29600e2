"""The commands draw samples and estimate from designs as the library does."""

import io
import json

import pandas as pd
import pytest
from numpy.testing import assert_allclose

import fpcore as fp
from fpcore.cli import main

from common import XY, shared_path, survey

FRAME = survey(200, 200).assign(zone=["01", "10"] * 100, note="NA", old=lambda t: t.index < 2)


@pytest.fixture
def frame(tmp_path):
    FRAME.to_csv(path := tmp_path / "frame.csv", index=False)
    return str(path)


@pytest.mark.parametrize(
    ("file", "options", "expected"),
    [
        (
            "api_stratified.csv",
            "--formula api00~1 --weights pw --strata stype --sizes fpc",
            9.40894080278,
        ),
        (
            "api_two_stage.csv",
            "--formula api00 --clusters dnum,snum --sizes fpc1,fpc2",
            30.0990273768,
        ),
        (
            "nla_pnw_sample.csv",
            "--formula bmmi~1 --weights weight --coords x,y --variance local",
            1.78227774775,
        ),
    ],
)
def test_design_based_means(capsys, file, options, expected):
    assert (
        main(["estimate", str(shared_path(file)), "--quantity", "mean", "--json", *options.split()])
        == 0
    )
    assert_allclose(json.loads(capsys.readouterr().out)[0]["se"], expected, rtol=1e-8)


@pytest.mark.parametrize(
    ("options", "draw"),
    [
        (
            "-n 20 --coords x,y --size area --legacy old",
            lambda: fp.sampling.grts(FRAME, 20, XY, size="area", legacy="old", rng=1),
        ),
        (
            "-n 20 --coords x,y --method pivotal",
            lambda: fp.sampling.local_pivotal(FRAME, 20, XY, rng=1),
        ),
        (
            "-n 01=5,10=9 --strata zone",
            lambda: fp.sampling.stratified(FRAME, {"01": 5, "10": 9}, "zone", rng=1),
        ),
        ("-n 2,4 --clusters kind", lambda: fp.sampling.two_stage(FRAME, (2, 4), "kind", rng=1)),
        (
            "-n 9 --size area --method midzuno",
            lambda: fp.sampling.pps(FRAME, 9, "area", method="midzuno", rng=1),
        ),
    ],
)
def test_sample_prints_the_rows_as_they_came_with_weights(frame, capsys, options, draw):
    assert main(["sample", frame, "--seed", "1", *options.split()]) == 0
    rows, expected = (
        pd.read_csv(io.StringIO(capsys.readouterr().out), dtype=str, na_filter=False),
        draw(),
    )
    assert (
        rows[["site", "zone", "note"]].to_numpy().tolist()
        == expected.table[["site", "zone", "note"]].to_numpy().tolist()
    )
    assert_allclose(rows.weight.astype(float), expected.weights)


def test_sample_writes_a_file_without_clashing(frame, tmp_path, capsys):
    FRAME.assign(weight=3).to_csv(frame, index=False)
    output = tmp_path / "sample.csv"
    assert (
        main(
            [
                "sample",
                frame,
                "-n",
                "10",
                "--coords",
                "x,y",
                "--replacements",
                "2",
                "-o",
                str(output),
            ]
        )
        == 0
    )
    rows = pd.read_csv(output)
    assert (list(rows.replacement), set(rows.weight), rows.sample_weight.sum()) == (
        [0] * 10 + [1, 2],
        {3},
        200,
    )
    assert "'sample_weight'" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("sample {} -n 5 --method grts", "needs --coords"),
        ("sample {} -n 5 --method simple --size area", "takes no --size"),
        ("sample {} -n 5 -o {}", "would replace the input"),
        ("sample {} -n 5 -o {}.d/out.csv", "Cannot write"),
        ("estimate {} --formula z~cover --weights area", "has no model"),
        ("estimate {} --formula z~cover", "Give --coords"),
    ],
)
def test_bad_input_gives_one_line(frame, capsys, command, message):
    assert main([word.replace("{}", frame) for word in command.split()]) == 2
    assert message in capsys.readouterr().err
