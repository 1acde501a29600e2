import json
import runpy
import zipfile
from pathlib import Path

import geopandas
import numpy as np
import pandas as pd
import polars
import pytest
from hypothesis import given
from hypothesis import strategies as st

import fpcore as fp
from fpcore.cli import main
from fpcore.tables.safety import code_in

from common import XY, assert_same, kriging, survey

HERE = Path(__file__).parent
SCRIPT = runpy.run_path(str(HERE / "models.py"))
every_model = pytest.mark.parametrize("name", SCRIPT["MODELS"])


def reloaded(fit, folder):
    fit.save(folder / "fit")
    return fp.load(folder / "fit")


@every_model
@pytest.mark.slow
def test_a_loaded_fit_gives_the_same(name, tmp_path):
    fit = SCRIPT["fitted"](name)
    again = reloaded(reloaded(fit, tmp_path), tmp_path)
    assert type(again) is type(fit)
    assert repr(again) == repr(fit)
    np.testing.assert_allclose(SCRIPT["results"](again), SCRIPT["results"](fit), rtol=1e-7)
    with pytest.raises(fp.InputError, match="holds no nonsample"):
        again.population()


def test_every_kind_of_table_and_column(tmp_path):
    table = (
        survey()
        .set_index("site")
        .assign(
            kind=lambda t: pd.Categorical(t.kind, ["marsh", "fen", "bog"]),
            day=pd.Timestamp("2020-01-01", tz="UTC"),
            flag=lambda t: (t.x > 0.5).astype("boolean").mask(t.y > 0.9),
        )
    )
    points = geopandas.GeoDataFrame(
        table, geometry=geopandas.points_from_xy(table.x, table.y), crs=4326
    )
    for source, coords in ((table, XY), (points, None), (polars.from_pandas(survey()), XY)):
        fit = fp.Kriging("z ~ kind", coords).fit(source)
        again = reloaded(fit, tmp_path)
        pd.testing.assert_frame_equal(
            again.leave_one_out(), fit.leave_one_out(), check_index_type=False
        )
        assert_same(again.predict(source), fit.predict(source))
    fit = kriging().fit(table)
    assert_same(
        *(f.population(nonsample=table[80:]).mean(by="day") for f in (reloaded(fit, tmp_path), fit))
    )


def test_a_matrix_of_variances_keeps_its_table(tmp_path):
    fit = fp.bayes.Regression("z ~ cover", variance=np.eye(50) + 0.5).fit(survey(50, 20))
    assert_same(reloaded(fit, tmp_path).population().total(), fit.population().total())


def test_a_formula_that_is_code_does_not_run(tmp_path):
    mark = tmp_path / "ran"
    fit = fp.Regression(f"z ~ I(cover + (__import__('pathlib').Path('{mark}').touch() or 0))").fit(
        survey()
    )
    mark.unlink()
    with pytest.warns(fp.FpcoreWarning, match="trusted=True"):
        fit.save(tmp_path / "fit")
    with pytest.raises(fp.InputError, match="is Python code"):
        fp.load(tmp_path / "fit")
    assert not mark.exists()
    assert fp.load(tmp_path / "fit", trusted=True).coefficients.equals(fit.coefficients)


def test_which_terms_are_code():
    plain = "np.log(x + 1)", "C(g, Treatment('a'))", "poly(x, 2):I(x > 1)", "log(`a b`)", "Q('a b')"
    code = (
        "I(x.sum())",
        "C(g, print)",
        "np.load(g)",
        "I([v for v in x])",
        "I(x[0])",
        "I((lambda: x)())",
        "I(f'{x}')",
        "I(np.log.__self__)",
    )
    for term in (*plain, *code):
        assert (code_in(f"y ~ {term}", ["x", "g", "a b", "y"]) is None) == (term in plain), term
    assert code_in("print(y) ~ x", ["x", "y"]) == "print(y)"


@given(st.integers(0, 10**6), st.booleans())
def test_a_damaged_file_is_an_error_or_the_same_fit(tmp_path_factory, place, truncated):
    content, path = (
        bytearray((HERE / "1" / "spatial.fpcore").read_bytes()),
        tmp_path_factory.mktemp("t") / "fit",
    )
    content[place % len(content)] ^= 0x55
    path.write_bytes(content[: place % len(content)] if truncated else content)
    try:
        fit = fp.load(path)
    except fp.InputError:
        return
    assert not truncated
    assert fit.parameters.equals(fp.load(HERE / "1" / "spatial.fpcore").parameters)


def test_a_newer_file_is_named(tmp_path):
    with zipfile.ZipFile(tmp_path / "fit", "w") as archive:
        archive.writestr("fit.json", '{"format": "fpcore fit", "version": 3}')
    with pytest.raises(fp.InputError, match=r"version 3.*Upgrade"):
        fp.load(tmp_path / "fit")


def test_fit_and_predict_on_the_command_line(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    table = survey().assign(zone=["01", "10"] * 150)
    table.to_csv("units.csv", index=False)
    table.drop(columns="z").to_csv("frame.csv", index=False)
    fit = kriging().fit(table)
    assert main(["fit", "units.csv", "--formula", "z ~ cover", "--coords", "x,y", "-o", "fit"]) == 0
    assert main(["predict", "fit", "frame.csv", "-o", "out.xlsx"]) == 0
    np.testing.assert_allclose(fp.read_table("out.xlsx").se, fit.predict(table).se)
    for frame in (["units.csv"], ["frame.csv", "--id", "site"]):
        capsys.readouterr()
        assert main(["predict", "fit", *frame, "--quantity", "mean", "--by", "zone", "--json"]) == 0
        records = pd.DataFrame(json.loads(capsys.readouterr().out))
        assert records.zone.tolist() == ["01", "10"]
        assert_same(records, fit.population().mean(by="zone"))
    assert main(["predict", "fit", "frame.csv", "--quantity", "mean"]) == 2
    assert "--id COLUMN" in capsys.readouterr().err

    table.iloc[:0].to_csv("empty.csv", index=False)
    assert main(["predict", "fit", "empty.csv", "--quantity", "mean"]) == 2
    assert "no rows" in capsys.readouterr().err
    table.assign(z=table.z.astype(object).mask(table.index == 7, "lost")).to_csv("stray.csv")
    for rows in ([], ["--rows", "nonsample"]):
        assert main(["predict", "fit", "stray.csv", "--quantity", "mean", *rows]) == 2
        assert "'lost'" in capsys.readouterr().err
