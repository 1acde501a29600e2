import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from scipy.interpolate import BSpline

import fpcore as fp

import reference
from common import FIXED, arrays, assert_same, kriging, misfit, survey


def total(formula, table):
    return kriging(formula, covariance=FIXED).fit(table).population().total()


def expected(table, design):
    points, _, y = arrays(table)
    return reference.block_kriging(reference.covariance(FIXED, points), design, y, np.ones(len(y)))


@pytest.mark.parametrize(
    "convert",
    [
        pl.from_pandas,
        lambda t: pl.from_pandas(t).with_columns(pl.col("kind").cast(pl.Categorical)),
        pa.Table.from_pandas,
        lambda t: t.convert_dtypes(),
        lambda t: t.convert_dtypes(dtype_backend="pyarrow"),
        lambda t: t.astype(object),
        lambda t: t.assign(kind=pd.Categorical(t.kind, ["marsh", "unused", "fen", "bog"])),
        lambda t: t.set_axis([0] * len(t)),
        lambda t: t.to_dict("list"),
    ],
)
def test_every_kind_of_table(convert):
    table = survey()
    design = np.c_[pd.get_dummies(table.kind), table.cover]
    fit = kriging("z ~ cover + kind", covariance=FIXED).fit(convert(table))
    assert_same(fit.population(convert(table), id="site").total(), expected(table, design))
    assert list(fit.population().mean(by="kind").index) == ["bog", "fen", "marsh"]


def test_polynomials_and_splines_keep_the_samples_encoding():
    table = survey()
    table.loc[299, "cover"] = 4  # beyond the sample's range
    assert_same(total("z ~ poly(cover, 2)", table), expected(table, np.vander(table.cover, 3)))
    knots = np.repeat(np.percentile(table.cover[:80], [0, 50, 100]), [4, 1, 4])
    basis = BSpline.design_matrix(table.cover, knots, 3, extrapolate=True).toarray()
    assert_same(total("z ~ bs(cover, df=4)", table), expected(table, basis))


@pytest.mark.parametrize("formula", ["z ~ kind", "z ~ C(code)"])
@misfit
def test_a_level_absent_from_the_nonsample(formula):
    table = survey()
    table.loc[80:, "kind"] = table.kind.replace("bog", "fen")
    table["code"] = table.kind.map(lambda kind: ord(kind[0]))
    assert_same(total(formula, table), expected(table, 1.0 * pd.get_dummies(table.kind).to_numpy()))


def test_codes_that_are_mostly_numbers_can_be_a_factor():
    table = survey().assign(code=[*map(str, range(14)), "14A"] * 20)
    design = 1.0 * pd.get_dummies(table.code).to_numpy()
    assert_same(total("z ~ C(code)", table), expected(table, design))


def test_any_column_names():
    table = survey()
    names = {"z": "hauteur été", "cover": "weight", "area": "tree count", "kind": "geometry"}
    formula = "`hauteur été` ~ weight + np.log(`tree count`) + C(geometry)"
    assert_same(
        total(formula, table.rename(columns=names)), total("z ~ cover + log(area) + kind", table)
    )


def changed(row, column, value):
    table = survey().assign(code=np.arange(300) % 2).astype({column: object})
    table.loc[row, column] = value
    return table


@pytest.mark.parametrize(
    ("formula", "table", "message"),
    [
        ("z ~ kind", changed(200, "kind", "swamp"), "level 'swamp'.*'kind'.*row 200"),
        ("z ~ C(code)", changed(200, "code", 5), "level 5.*'code'.*row 200"),
        ("z ~ C(code + 1)", changed(200, "code", 5), "categories"),
        ("z ~ cover", changed(200, "cover", None), "'cover' is missing in row 200"),
        ("z ~ cover", changed(5, "cover", np.nan), "'cover' is missing in row 5"),
        ("z ~ kind", changed(5, "kind", None), "'kind' is missing in row 5"),
        ("z ~ 1", changed(200, "x", None), "'x' is missing in row 200"),
        ("z ~ 1", changed(5, "z", np.inf), "'z' is infinite.*row 5"),
        ("z ~ 1", changed(200, "z", "lost"), "has 'lost' in row 200"),
        ("z ~ cover", changed(200, "cover", "<0.1"), "has '<0.1' in row 200"),
        ("z ~ log(area)", changed(200, "area", -1), r"'log\(area\)' is not finite in row 200"),
        ("z ~ x + cover + I(2 * cover - 1)", survey(), "collinear with 'Intercept', 'cover'"),
        ("z ~ I(0 * x)", survey(), "zero for every observed unit"),
        ("z ~ covr", survey(), "Did you mean 'cover'"),
        ("z ~ log(covr)", survey(), "covr"),
        ("log(zz) ~ 1", survey(), "zz"),
        ("z ~ cover", pd.concat([survey(), survey().cover], axis=1), "2 columns 'cover'"),
        ("poly(z, 2) ~ 1", survey(), "one numeric response"),
        ("z ~ cover +", survey(), "cannot be applied"),
        ("z ~ cover | kind", survey(), "one set of terms"),
        ("z", survey(), "like 'y ~ x'"),
    ],
)
def test_bad_input_is_named(formula, table, message):
    with pytest.raises(fp.InputError, match=message):
        total(formula, table)
