"""Tables that do not belong together draw an error or a warning, and clean ones draw none."""

from datetime import date
from decimal import Decimal

import geopandas
import numpy as np
import pandas as pd
import polars
import pytest
import shapely
from hypothesis import given
from hypothesis import strategies as st

import fpcore as fp

from common import FIXED, XY, assert_same, kriging, misfit, survey

TABLE = survey()
SAMPLE = TABLE[:80]
FRAME = TABLE.drop(columns="z")
REST = FRAME[80:]
every_model = pytest.mark.parametrize(
    "model",
    [
        kriging(covariance=FIXED),
        kriging(covariance=FIXED, strata="kind"),
        fp.Regression("z ~ cover"),
        fp.ResidualKriging("z ~ cover", XY, covariance=FIXED),
    ],
    ids=["kriging", "strata", "regression", "residual kriging"],
)


def changed(table, row, **values):
    table = table.copy()
    for name, value in values.items():
        table.loc[row, name] = value
    return table


@every_model
def test_a_frame_that_contradicts_the_sample_is_refused(model):
    fit = model.fit(SAMPLE)
    with pytest.raises(fp.InputError, match=r"disagree on column 'cover'.*row 7 "):
        fit.population(changed(FRAME, 7, cover=3.0), id="site")
    rounded = fit.population(FRAME.round(3), id="site").total()
    assert_same(rounded, fit.population(FRAME, id="site").total(), 1e-2)


def test_a_frame_must_agree_on_places_and_labels():
    fit = kriging("z ~ kind", covariance=FIXED).fit(SAMPLE)
    with pytest.raises(fp.InputError, match="disagree on the place"):
        fit.population(FRAME.assign(x=FRAME.x * 3.28, y=FRAME.y * 3.28), id="site")
    with pytest.raises(fp.InputError, match=r"has 'fen' in column 'kind'.*'bog'"):
        fit.population(FRAME.replace("bog", "fen"), id="site")
    with pytest.warns(fp.FpcoreWarning, match="by up to 0.02"):
        fit.population(FRAME.assign(x=FRAME.x + 0.02), id="site")


@every_model
@pytest.mark.parametrize(
    "nonsample",
    [TABLE, FRAME, FRAME.drop(columns="site").round(7), TABLE.fillna(5.0), FRAME[75:]],
    ids=["with responses", "frame", "rounded", "all known", "five units"],
)
def test_the_sample_counted_twice(model, nonsample):
    with pytest.warns(fp.FpcoreWarning, match="counted twice"):
        model.fit(SAMPLE).population(nonsample=nonsample)


def test_units_that_only_resemble_observed_ones_draw_no_warning():
    twins = pd.concat([REST, FRAME[:5]]).drop(columns="site")
    assert kriging(covariance=FIXED).fit(SAMPLE).population(nonsample=twins).size == 305
    fit = fp.Regression("z ~ kind").fit(SAMPLE)
    assert fit.population(nonsample=REST[["kind"]]).size == 300
    assert fit.population(nonsample=REST.assign(z=5.0)).size == 300


def test_non_respondents_that_no_table_lists():
    fit = fp.Regression("z ~ cover").fit(changed(SAMPLE, 3, z=np.nan))
    with pytest.warns(fp.FpcoreWarning, match="missing in row 3 .* leaves them out"):
        fit.population(nonsample=REST)
    assert fit.population(nonsample=pd.concat([REST, FRAME[3:4]])).size == 300


@every_model
@pytest.mark.parametrize("value", [-9999, 9999, -3.4e38, 500.0])
def test_a_covariate_far_outside_the_samples(model, value):
    with pytest.warns(fp.FpcoreWarning, match=r"row 99 .*'cover'.*% of the estimated total"):
        model.fit(changed(TABLE, 99, cover=value)).population()


def test_the_share_of_the_far_rows():
    table = pd.DataFrame({"size": [1.0, 2, 3, 4, 5, 985], "z": [1.0, 2, 3, 4, np.nan, np.nan]})
    with pytest.warns(fp.FpcoreWarning, match="make up 98.5%"):
        fp.Regression("z ~ size").fit(table).population()


@pytest.mark.parametrize("column", ["z", "cover", "x"])
def test_a_code_for_missing_in_the_sample(column):
    with pytest.warns(fp.FpcoreWarning, match=f"'{column}' has -9999.0 in row 4 "):
        kriging(covariance=FIXED).fit(changed(TABLE, 4, **{column: -9999}))


def test_a_code_for_missing_among_rows_to_predict():
    with pytest.warns(fp.FpcoreWarning, match="'area' has -999.0 in row 99 "):
        fp.Regression("z ~ area").fit(TABLE).predict(changed(TABLE, 99, area=-999))


@pytest.mark.parametrize("factor", [1000, 1 / 1000])
def test_a_nonsample_in_another_unit(factor):
    rest = REST.assign(x=REST.x * factor, y=REST.y * factor)
    with pytest.warns(fp.FpcoreWarning, match="places do not fit"):
        kriging(covariance=FIXED).fit(SAMPLE).population(nonsample=rest)


@given(st.integers(0, 10**6))
def test_a_long_tailed_covariate_draws_no_warning(seed):
    rng = np.random.default_rng(seed)
    table = pd.DataFrame({"size": rng.lognormal(3, 1, 5000).round()})
    table["z"] = (table["size"] + rng.normal(size=5000))[:100]
    assert fp.Regression("z ~ size").fit(table).population().size == 5000


def located(table, crs=32610):
    table = table.assign(x=5e5 + 2e4 * table.x, y=5e6 + 2e4 * table.y)
    return geopandas.GeoDataFrame(
        table, geometry=geopandas.points_from_xy(table.x, table.y), crs=crs
    )


@pytest.mark.parametrize("options", [{"coords": XY}, {"coords": ("y", "x")}, {"crs": "planar"}, {}])
def test_a_table_in_another_reference_system_is_reprojected(options):
    table = located(TABLE)
    fit = fp.Kriging("z ~ cover", covariance=fp.Exponential(2, 6000, 0.5), **options).fit(table)
    degrees = table.drop(columns="z").to_crs(4326)
    degrees = degrees.assign(x=degrees.geometry.x, y=degrees.geometry.y)
    assert_same(fit.population(degrees, id="site").total(), fit.population().total(), 1e-7)
    assert_same(fit.population(nonsample=degrees[80:]).total(), fit.population().total(), 1e-7)


@misfit
def test_polygons_stand_at_their_centroids():
    points = located(TABLE)
    model = fp.Kriging("z ~ 1", covariance=fp.Exponential(2, 6000, 0.5))
    plots = points.set_geometry(points.buffer(50))
    assert_same(model.fit(plots).population().total(), model.fit(points).population().total())


def test_a_polygon_that_is_cut_at_the_date_line():
    sample = SAMPLE.assign(x=179.5 + SAMPLE.x)
    shapes = geopandas.points_from_xy(sample.x, sample.y, crs=4326)
    fit = fp.Kriging("z ~ 1", covariance=fp.Exponential(2, 30, 0.5)).fit(
        sample.set_geometry(shapes)
    )
    halves = shapely.MultiPolygon([shapely.box(179.9, 0, 180, 1), shapely.box(-180, 0, -179.9, 1)])
    rows = geopandas.GeoDataFrame(geometry=[halves, shapely.Point(540, 0.5)], crs=4326)
    cut, whole = fit.predict(rows).estimate
    assert cut == pytest.approx(whole)


def test_a_third_coordinate_that_is_not_used():
    points = geopandas.points_from_xy(TABLE.x, TABLE.y, TABLE.area)
    with pytest.warns(fp.FpcoreWarning, match="third coordinate is not used"):
        fp.Kriging("z ~ 1", covariance=FIXED).fit(TABLE.set_geometry(points))


CODES = np.arange(300) % 3 + 1
DAYS = [date(2020, 1, code) for code in CODES]
SPELLINGS = [
    (CODES, CODES.astype(str)),
    (CODES.astype(str), CODES.astype(float)),
    ([f"0{code}" for code in CODES], CODES),
    (CODES + 0.1, (CODES + 0.1).astype("f4")),
    ([Decimal(f"{code}.1") for code in CODES], CODES + 0.1),
    (DAYS, [str(day) for day in DAYS]),
    (pd.to_datetime(DAYS), DAYS),
    (pd.PeriodIndex(DAYS, freq="D"), [str(day) for day in DAYS]),
    (CODES, [str(code) if row % 2 else code for row, code in enumerate(CODES.tolist())]),
]


@pytest.mark.parametrize(("first", "second"), SPELLINGS)
def test_one_label_in_two_types_is_one_domain(first, second):
    model = fp.Regression("z ~ cover")
    expected = model.fit(TABLE.assign(zone=CODES)).population().total(by="zone")
    fit = model.fit(TABLE.assign(zone=first)[:80])
    assert_same(fit.population(nonsample=FRAME.assign(zone=second)[80:]).total(by="zone"), expected)


@pytest.mark.parametrize("labels", [["north", "south"], ["1", "01"], DAYS[:2]])
def test_labels_that_cannot_be_brought_to_one_type(labels):
    fit = fp.Regression("z ~ 1").fit(TABLE.assign(zone=CODES)[:80])
    with pytest.raises(fp.InputError, match="Give it one type"):
        fit.population(nonsample=REST.assign(zone=labels * 110)).total(by="zone")


@pytest.mark.parametrize("other", ["Bog", "bog ", "bóg", "b-og"])
def test_a_domain_that_is_spelt_differently(other):
    fit = fp.Regression("z ~ 1").fit(SAMPLE)
    with pytest.warns(fp.FpcoreWarning, match=f"'bog' and '{other}'"):
        fit.population(nonsample=changed(REST, 99, kind=other)).total(by="kind")


def test_ids_of_18_digits_with_a_gap_stay_exact():
    ids = [617700169958293503 + row for row in range(300)]
    frame = polars.from_pandas(FRAME).with_columns(site=polars.Series(ids))
    table = polars.from_pandas(SAMPLE).with_columns(site=polars.Series([*ids[:79], None]))
    table = table.with_columns(z=polars.when(polars.col("site").is_not_null()).then("z"))
    assert fp.Regression("z ~ cover").fit(table).population(frame, id="site").size == 300


@every_model
def test_a_population_that_is_only_the_sample(model):
    population = model.fit(SAMPLE).population()
    for ask in (population.mean, population.total, lambda: population.cdf([4, 5], by="kind")):
        with pytest.warns(fp.FpcoreWarning, match="no unobserved unit"):
            assert ask().to_pandas().sample_only.all()
    census = model.fit(SAMPLE).population(SAMPLE, id="site").mean()
    assert (census.estimate, census.se, census.sample_only) == (
        pytest.approx(SAMPLE.z.mean()),
        0,
        None,
    )


def test_a_domain_that_the_nonsample_leaves_out():
    population = (
        fp.Regression("z ~ cover").fit(SAMPLE).population(nonsample=REST[REST.kind != "fen"])
    )
    with pytest.warns(fp.FpcoreWarning, match="no row in the domain 'fen'"):
        result = population.mean(by="kind")
    assert result.to_pandas().sample_only.tolist() == [False, True, False]
    legend = fp.plot.intervals(result).get_legend()
    assert "Sample only" in [entry.get_text() for entry in legend.get_texts()]
    assert population.mean().sample_only is None


@pytest.mark.parametrize("count", [0.25, 1000.5])
def test_counts_need_not_be_whole(count):
    population = fp.Regression("z ~ 1").fit(SAMPLE).population(nonsample={"n": [count]}, counts="n")
    variance = SAMPLE.z.var() * (count + count**2 / 80)
    assert_same(population.total(), (SAMPLE.z.mean() * (80 + count), np.sqrt(variance)))
    share = population.cdf(SAMPLE.z.mean(), rng=1)
    below = (SAMPLE.z <= SAMPLE.z.mean()).sum()
    assert share.estimate == pytest.approx((below + count / 2) / (80 + count))
    assert share.se > 0


@pytest.mark.parametrize("listed", [lambda rest: rest, lambda rest: iter([rest[:50], rest[50:]])])
def test_a_stratum_that_the_nonsample_leaves_out(listed):
    fit = fp.Regression("z ~ cover", strata="kind").fit(SAMPLE)
    with pytest.warns(fp.FpcoreWarning, match="no row in the stratum 'fen'"):
        fit.population(nonsample=listed(REST[REST.kind != "fen"])).total()


def test_a_nonsample_that_is_listed_twice():
    with pytest.warns(fp.FpcoreWarning, match="come 2 times each"):
        fp.Regression("z ~ cover").fit(SAMPLE).population(nonsample=pd.concat([REST, REST]))


class TestAreaMeans:
    table = TABLE.assign(zone=[f"z{row % 10}" for row in range(300)], share=50 + 10 * TABLE.cover)
    table = table.assign(z=table.z + np.arange(300) % 10)
    means = table.groupby("zone").agg(share=("share", "mean"), n=("x", "size")).reset_index()

    @pytest.fixture
    def fit(self):
        return fp.smallarea.NestedError("z ~ share", "zone").fit(self.table[:80], draws=10)

    def test_weights_that_vary_within_an_area_are_refused(self, fit):
        population = fit.population(means=self.means.assign(cost=2.0), counts="n")
        with pytest.raises(fp.InputError, match="'share' differs among the observed units"):
            population.mean(weights="share")
        assert_same(population.mean(weights="cost"), population.mean())

    def test_a_row_of_totals(self, fit):
        totals = pd.DataFrame({"zone": ["all"], "share": 50.0, "n": 300})
        with pytest.warns(fp.FpcoreWarning, match="row 10 .* sum of all the others"):
            fit.population(means=pd.concat([self.means, totals]), counts="n")

    def test_means_in_another_unit(self, fit):
        with pytest.warns(fp.FpcoreWarning, match="far outside the sample's"):
            fit.population(means=self.means.assign(share=self.means.share / 100), counts="n")

    def test_counts_that_are_the_samples_own(self, fit):
        population = fit.population(means=self.means.assign(n=8), counts="n")
        with pytest.warns(fp.FpcoreWarning, match="no unobserved unit"):
            assert population.mean().sample_only


@pytest.mark.parametrize("listed", [lambda rest: rest, lambda rest: iter([rest[:50], rest[50:]])])
def test_labels_in_a_comparison_and_codes_among_weights(listed):
    fit = fp.Regression("z ~ I(kind == 'bog')").fit(SAMPLE)
    with pytest.warns(fp.FpcoreWarning, match="'bog' and 'BOG'"):
        fit.population(nonsample=listed(REST.replace("bog", "BOG"))).total()
    with pytest.warns(fp.FpcoreWarning, match="'area' has -9999.0 in row 19 "):
        fit.population(nonsample=listed(changed(REST, 99, area=-9999))).total(weights="area")


def test_a_row_of_totals_under_a_table_in_memory():
    table = pd.concat([TABLE, TABLE[["z"]].sum().to_frame().T])
    with pytest.warns(fp.FpcoreWarning, match="row 300 .* is the sum of all the others"):
        fp.Regression("z ~ 1").fit(table)
