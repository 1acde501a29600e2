"""The commands give the library's answers for models, and explain wrong input."""

import gzip
import json
import re

import pytest
from numpy.testing import assert_allclose

import fpcore as fp
from fpcore.cli import main

from common import kriging, shared_path, survey

MODEL = ["--formula", "z ~ cover + kind", "--coords", "x,y"]
TABLE = survey().assign(kind=lambda t: t.kind.replace("fen", "étang"), zone=["01", "10"] * 150)
TEXT = TABLE.to_csv(index=False)


@pytest.fixture
def estimate(tmp_path, capsys):
    def run(content, *options):
        path = tmp_path / "units.csv"
        if content is not None:
            path.write_bytes(content.encode() if isinstance(content, str) else content)
        return main(["estimate", str(path), *MODEL, *options]), *capsys.readouterr()

    return run


def test_moose(capsys):
    options = ["--formula", "total ~ strat", "--coords", "x,y", "--quantity", "total", "--json"]
    assert main(["estimate", str(shared_path("ak_moose.csv")), *options]) == 0
    [record] = json.loads(capsys.readouterr().out)
    assert {key: round(record[key]) for key in ("estimate", "se", "lower", "upper")} == {
        "estimate": 1596,
        "se": 410,
        "lower": 792,
        "upper": 2400,
    }


@pytest.mark.parametrize(
    "content",
    [
        TEXT,
        gzip.compress(TEXT.encode()),
        TEXT.encode("utf-8-sig"),
        TEXT.encode("utf-16"),
        TEXT.encode("cp1252"),
        TEXT.replace("\n", "\r\n\r\n"),
        TEXT.replace(",", " , "),
        TABLE.to_csv(index=False, sep="\t", na_rep="NA"),
        TABLE.to_csv(index=False, sep=";", decimal=","),
    ],
    ids=range(9),
)
def test_means_by_domain_however_the_file_was_saved(estimate, content):
    status, out, err = estimate(content, "--quantity", "mean", "--by", "zone", "--json")
    records, expected = (
        json.loads(out),
        kriging("z ~ cover + kind").fit(TABLE).population().mean(by="zone"),
    )
    assert (status, err) == (0, "")
    assert [record["zone"] for record in records] == ["01", "10"]
    assert_allclose(
        [[r["estimate"], r["se"]] for r in records], expected.to_pandas().iloc[:, :2], rtol=1e-9
    )


def test_the_report_and_its_warnings(estimate):
    status, out, err = estimate(TEXT.replace("x,y", "lon,lat"), "--coords", "lon,lat")
    assert status == 0
    assert "REML log-likelihood" in out
    assert "The total by block kriging, with a 95% interval" in out
    assert err.startswith("fpcore: warning: Columns 'lon' and 'lat'")


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (None, [], "No such file"),
        ("", [], "it is empty"),
        (b"PK\x03\x04\0\0", [], "not text"),
        (gzip.compress(TEXT.encode())[:99], [], "Cannot read"),
        (TEXT + "1,2\n", [], "line 302 has 2 cells"),
        (TEXT.replace("area", "x"), [], "two columns named 'x'"),
        (TEXT, ["--by", "region"], "no column 'region'"),
        (TEXT, ["--formula", "z ~ ("], "cannot be applied"),
        (TEXT.replace("zone", "se"), ["--by", "se", "--json"], "Rename"),
    ],
    ids=range(9),
)
def test_bad_input_gives_one_line(estimate, content, options, message):
    status, out, err = estimate(content, *options)
    assert (status, out, err.count("\n")) == (2, "", 1)
    assert message in err


def test_the_demo_shows_an_estimate_near_the_truth(capsys):
    assert main(["demo", "--units", "5000"]) == 0
    found = re.search(
        r"height +([\d.]+) +\(standard error ([\d.]+).*\nTrue mean height +([\d.]+)",
        capsys.readouterr().out,
    )
    estimate, se, truth = map(float, found.groups())
    assert abs(estimate - truth) < 3 * se < 0.3


@pytest.mark.parametrize(
    ("options", "ask"),
    [
        ("cdf --at 4,5 -1", lambda p: p.cdf([4, 5, -1], draws=20, rng=3)),
        (
            "exceedance --at 4 --method naive",
            lambda p: p.exceedance([4], method="naive", draws=20, rng=3),
        ),
        ("quantile", lambda p: p.quantile([0.25, 0.5, 0.75], draws=20, rng=3)),
        ("standard-deviation", lambda p: p.standard_deviation(draws=20, rng=3)),
    ],
)
def test_distributions(estimate, options, ask):
    _, out, _ = estimate(
        TEXT, "--json", "--draws", "20", "--seed", "3", "--quantity", *options.split()
    )
    wanted = ask(kriging("z ~ cover + kind").fit(TABLE).population())
    assert_allclose([record["estimate"] for record in json.loads(out)], wanted.estimate, atol=1e-6)
    assert_allclose([record["se"] for record in json.loads(out)], wanted.se, atol=1e-4)


def test_other_models(estimate):
    _, out, _ = estimate(TEXT, "--json", "--model", "residual-kriging", "--strata", "zone")
    fit = fp.ResidualKriging("z ~ cover + kind", ("x", "y"), strata="zone").fit(TABLE)
    assert json.loads(out)[0]["se"] == pytest.approx(fit.population().total().se, 1e-5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--quantity cdf", "needs --at"),
        ("--at 3", "takes no --at"),
        ("--method naive", "method must be one of"),
        ("--draws 5", "does not take --draws"),
        ("--model regression", "does not take --coords"),
        ("--model kriging --area kind", "does not take --area"),
    ],
)
def test_options_that_do_not_apply(estimate, options, message):
    status, _, error = estimate(TEXT, *options.split())
    assert (status, message in error) == (2, True)


@pytest.mark.parametrize("name", ["two-stage", "spatial", "two-stage-spatial", "regional-spatial"])
@pytest.mark.filterwarnings("ignore:The chains have not mixed")
@pytest.mark.slow
def test_bayesian_models(name, tmp_path, capsys):
    TABLE.to_csv(path := tmp_path / "units.csv", index=False)
    settings = {"region": "zone"} if name != "spatial" else {}
    settings |= {"coords": "x"} if name != "two-stage" else {}
    options = [f"--{key}={value}" for key, value in settings.items()]
    options += ["--formula=z ~ cover", f"--model={name}", "--draws=30", "--warmup=20", "--seed=3"]
    assert main(["estimate", str(path), *options, "--json"]) == 0
    out, err = capsys.readouterr()
    model = getattr(fp.bayes, name.title().replace("-", ""))("z ~ cover", **settings)
    expected = model.fit(TABLE, draws=30, warmup=20, rng=3).population().total()
    assert json.loads(out)[0]["upper"] == pytest.approx(expected.upper)
    assert err.count("have not mixed") == 1


def test_domains_do_not_change_the_model(estimate):
    whole, parts = (
        estimate(TEXT, "--formula", "z ~ zone", "--json", *by) for by in ([], ["--by", "zone"])
    )
    assert "leading zeros" in whole[2]
    total = sum(record["estimate"] for record in json.loads(parts[1]))
    assert total == pytest.approx(json.loads(whole[1])[0]["estimate"])


def test_labels_that_are_equal_as_numbers(estimate):
    text = TABLE.assign(zone=["1.1", "1.10"] * 150).to_csv(index=False)
    records = json.loads(estimate(text, "--by", "zone", "--json")[1])
    assert [record["zone"] for record in records] == ["1.1", "1.10"]


def test_a_sample_alone_or_with_a_folder(estimate, tmp_path):
    TABLE[TABLE.z.isna()].to_parquet(tmp_path / "rest", partition_cols=["zone"])
    sample = TABLE.dropna().to_csv(index=False)
    assert "census" in estimate(sample)[2]
    streamed = estimate(sample, "--nonsample", str(tmp_path / "rest"), "--json")[1]
    [found] = json.loads(streamed)
    [expected] = json.loads(estimate(TEXT, "--json")[1])
    assert found.pop("warnings") == expected.pop("warnings") == []
    assert found == pytest.approx(expected)


def test_a_sample_keeps_the_files_decimal_mark(tmp_path, capsys):
    (path := tmp_path / "f.csv").write_text("k;z\n" + "".join(f"{k};2,5\n" for k in range(81)))
    assert main(["sample", str(path), "-n", "8"]) == 0
    assert capsys.readouterr().out.endswith(";10,125\n")
