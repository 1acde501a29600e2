"""A formula means what it does in R, on the sample and on all other rows."""

import pickle
import zipfile

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import fpcore as fp

from common import XY, assert_same, survey


def units():
    table = survey(120, 50)
    return table.assign(
        wet=table.x > 0.5,
        soil=np.arange(120) % 3,
        status=np.where(table.z > 5, "poor", np.where(table.z.isna(), None, "rich")),
        **{"dist.m": table.area, "class": table.y},
    )


def total(formula, table):
    return fp.Regression(formula).fit(table).population().total()


def least_squares_total(response, columns):
    design = np.column_stack([np.ones(len(response)), *columns]).astype(float)
    response = np.asarray(response, dtype=float)
    coefficients = np.linalg.lstsq(design[:50], response[:50])[0]
    return response[:50].sum() + (design[50:] @ coefficients).sum()


@pytest.mark.parametrize(
    ("left", "response"),
    [
        ("z - area", lambda t: t.z - t.area),
        ("z + area", lambda t: t.z + t.area),
        ("z - 1", lambda t: t.z - 1),
        ("-z", lambda t: -t.z),
        ("2 * z^2", lambda t: 2 * t.z**2),
        ("z**2", lambda t: t.z**2),
        ("z / dist.m", lambda t: t.z / t.area),
        ("z:area", lambda t: t.z * t.area),
        ("{z - area}", lambda t: t.z - t.area),
        ("(z - area) / area", lambda t: t.z / t.area - 1),
        ("log1p(z)", lambda t: np.log1p(t.z)),
        ("log(z, 10)", lambda t: np.log10(t.z)),
        ("z > 5", lambda t: t.z > 5),
        ("I(status == 'poor')", lambda t: t.z > 5),
    ],
)
def test_the_left_side_is_arithmetic(left, response):
    table = units()
    expected = least_squares_total(response(table), [table.cover])
    assert total(f"{left} ~ cover", table).estimate == pytest.approx(expected, rel=1e-10)


@pytest.mark.parametrize(
    ("right", "columns"),
    [
        ("I(cover^2)", lambda t: [t.cover**2]),
        ("I(-cover^2 + 2 * x)", lambda t: [2 * t.x - t.cover**2]),
        ("factor(soil)", lambda t: [t.soil == 1, t.soil == 2]),
        ("as.factor(soil)", lambda t: [t.soil == 1, t.soil == 2]),
        ("relevel(factor(soil), ref=2)", lambda t: [t.soil == 1, t.soil == 2]),
        ("log(dist.m)", lambda t: [np.log(t.area)]),
        ("sqrt(class)", lambda t: [np.sqrt(t.y)]),
        ("exp10(x)", lambda t: [10**t.x]),
        ("I(wet * cover)", lambda t: [t.wet * t.cover]),
        ("I((x > 0.5) + (y > 0.5))", lambda t: [1 * (t.x > 0.5) + (t.y > 0.5)]),
        ("I((x > 0.5) ^ (y > 0.5))", lambda t: [(t.x > 0.5) != (t.y > 0.5)]),
        ("I(x > 0.3 & y < 0.6 | !wet)", lambda t: [(t.x > 0.3) & (t.y < 0.6) | ~t.wet]),
        ("I(kind %in% c('bog', 'fen'))", lambda t: [t.kind != "marsh"]),
        ("ifelse(wet, x, pmax(y, 0.5))", lambda t: [t.x.where(t.wet, t.y.clip(lower=0.5))]),
        ("pmax(x, y, cover)", lambda t: [t[["x", "y", "cover"]].max(axis=1)]),
        ("I(soil %% 2 + area %/% 1)", lambda t: [t.soil % 2 + t.area // 1]),
        ("I(x > quantile(x, 0.75))", lambda t: [t.x > t.x[:50].quantile(0.75)]),
        ("poly(x, 2, raw=TRUE)", lambda t: [t.x, t.x**2]),
        ("I(x - x.mean())", lambda t: [t.x]),
        ("I((x - mean(x))^2)", lambda t: [(t.x - t.x[:50].mean()) ** 2]),
        ("I(dist.m / dist.m.max())", lambda t: [t.area]),
        ("I(x > np.quantile(x, [0.2, 0.7])[1])", lambda t: [t.x > t.x[:50].quantile(0.7)]),
        ("C(x > median(x))", lambda t: [t.x > t.x[:50].median()]),
        ("I(x / len(x))", lambda t: [t.x]),
    ],
)
def test_terms_in_the_notation_of_r_and_with_summaries(right, columns):
    table = units()
    fit = pickle.loads(pickle.dumps(fp.Regression(f"z ~ {right}").fit(table)))
    expected = least_squares_total(table.z, columns(table))
    assert fit.population().total().estimate == pytest.approx(expected, rel=1e-10)


@given(st.lists(st.integers(0, 119), min_size=1, max_size=50))
def test_a_prediction_does_not_depend_on_the_other_rows(rows):
    table = units()
    fit = fp.Regression("z ~ I((x - x.mean()) / sd(x)) + I(y / max(y)) + kind").fit(table)
    np.testing.assert_allclose(
        fit.predict(table.iloc[rows]).estimate, fit.predict(table).estimate[rows]
    )


@pytest.mark.parametrize(
    "term", ["I(x.rank())", "np.cumsum(x)", "I(x.groupby(kind, observed=True).transform('mean'))"]
)
def test_a_term_that_needs_the_other_rows_is_fitted_but_not_carried_over(term):
    fit = fp.Regression(f"z ~ {term}").fit(units())
    assert np.isfinite(fit.coefficients).all()
    with pytest.raises(fp.InputError, match="depends on the other rows"):
        fit.population()


def test_a_dot_stands_for_the_other_columns():
    table = units()[["z", "x", "y", "site"]]
    assert_same(total("z ~ . - site", table), total("z ~ x + y", table))
    assert_same(total("log(z) ~ .^2", table[["z", "x", "y"]]), total("log(z) ~ x * y", table))


def test_a_label_is_not_taken_for_a_column_and_a_named_index_is_one():
    table = units()
    assert_same(
        total("z ~ I(kind == 'bog')", table.assign(Bog=np.nan)),
        total("z ~ I(kind == 'bog')", table),
    )
    assert_same(
        total("z ~ kind + log(area)", table.set_index(["kind", "area"])),
        total("z ~ kind + log(area)", table),
    )


@pytest.mark.parametrize("right", ["x + x^2", "x + (x)**2", "x * x", "1/x", "x / y", "x - y"])
def test_arithmetic_outside_a_function_draws_a_warning(right):
    with pytest.warns(fp.FpcoreWarning, match=r"I\("):
        fp.Regression(f"z ~ {right}").fit(units())


@pytest.mark.parametrize("right", ["(x + y)^2", "kind / x", "x * y - y", "x - 1", "0 + kind"])
def test_the_algebra_of_terms_draws_none(right):
    assert np.isfinite(total(f"z ~ {right}", units()).se)


@pytest.mark.parametrize(
    "model",
    [
        lambda formula: fp.Regression(formula),
        lambda formula: fp.Regression(formula, strata="kind", errors="empirical"),
        lambda formula: fp.ResidualKriging(formula, XY),
    ],
    ids=["regression", "strata", "residual kriging"],
)
def test_an_offset_has_a_coefficient_of_one(model):
    table = units()
    offset = 3 * table.area + table.y
    fit = model("z ~ cover + offset(3 * area) + offset(y)").fit(table)
    plain = model("rest ~ cover").fit(table.assign(rest=table.z - offset))
    expected = plain.population().total()
    assert_same(fit.population().total(), (expected.estimate + offset.sum(), expected.se), 1e-5)
    expected = plain.predict(table)
    assert_same(fit.predict(table), (expected.estimate + offset, expected.se), 1e-5)
    drawn = fit.population().simulate(rng=1) - plain.population().simulate(rng=1)
    np.testing.assert_allclose(drawn, offset, atol=1e-4)


def test_a_misplaced_offset_is_refused():
    with pytest.raises(fp.InputError, match="part of an interaction"):
        total("z ~ cover:offset(area)", units())
    with pytest.raises(fp.InputError, match="no response for an offset"):
        fp.Design(units()[:50], weights="area").calibrate("~ offset(x)", units())


@pytest.mark.parametrize("rows", [slice(None), slice(50)], ids=["all units", "the sample"])
def test_a_measured_unit_that_lacks_its_divisor_draws_a_warning(rows):
    table = units()
    table.loc[7, "area"] = np.nan
    with pytest.warns(fp.FpcoreWarning, match="lacks only 'area' in row 7"):
        fp.Regression("z / area ~ 1").fit(table[rows])


def test_true_and_false_may_come_as_numbers_or_words():
    table = units()
    fit = fp.Regression("z ~ wet").fit(table)
    for kind in (int, float, str):
        rest = table[50:].astype({"wet": kind})
        assert_same(fit.population(nonsample=rest).total(), fit.population().total())
    words = table.assign(poor=table.status.map({"poor": "Yes", "rich": "No"}))
    assert_same(total("poor ~ 1", words), total("z > 5 ~ 1", table))


def test_percentages_as_text_draw_a_warning():
    table = units().assign(share=["10%", "20%", "40%"] * 40)
    with pytest.warns(fp.FpcoreWarning, match="each value gets a coefficient"):
        total("z ~ share", table)
    assert_same(total("z ~ C(share)", table), total("z ~ C(soil)", table))


def test_a_design_too_large_for_memory_is_refused():
    table = pd.DataFrame({"z": np.arange(10.0**6), "g": np.arange(10**6) // 2})
    with pytest.raises(fp.InputError, match="500,001 columns"):
        fp.Regression("z ~ C(g)").fit(table)


def test_a_fit_of_format_1_keeps_the_response_that_it_had(tmp_path):
    table = units()
    fit = fp.Regression("z ~ cover").fit(table)
    fit.save(tmp_path / "new")
    with zipfile.ZipFile(tmp_path / "new") as new, zipfile.ZipFile(tmp_path / "old", "w") as old:
        for name in new.namelist():
            content = new.read(name).replace(b"z ~ cover", b"z - area ~ cover")
            old.writestr(name, content.replace(b'"version": 2', b'"version": 1'))
    with pytest.warns(fp.FpcoreWarning, match="was fitted as"):
        loaded = fp.load(tmp_path / "old")
    np.testing.assert_array_equal(loaded.coefficients, fit.coefficients)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("status == 'Poor' ~ 1", "no row of the table has that value"),
        ("z ~ x + z", "predicts itself"),
    ],
)
def test_a_formula_that_cannot_be_meant(formula, message):
    with pytest.warns(fp.FpcoreWarning, match=message):
        fp.Regression(formula).fit(units())


def test_a_function_cannot_write_into_a_column():
    with pytest.raises(fp.InputError, match="cannot be applied"):
        fp.Regression("z ~ sqrt(x, y)").fit(units())
