"""Inputs that have tripped other survey and kriging packages, through the public interface."""

import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest

import fpcore as fp

import reference
from common import FIXED, XY, assert_same, kriging, misfit, survey

TABLE = survey()
SAMPLE = TABLE.dropna().assign(w=300 / 80)


def refused(message):
    return pytest.raises(fp.InputError, match=message)


def test_two_units_at_one_location():
    twins = pd.concat([TABLE, TABLE[:1].assign(z=9.0, site="twin")], ignore_index=True)
    assert kriging(covariance=FIXED).fit(twins).predict(twins[:1]).se[0] > FIXED.nugget**0.5
    with refused("rows 0, 300"):
        kriging(covariance=fp.Exponential(nugget=0)).fit(twins)
    crowded = TABLE.assign(x=TABLE.x.round(), y=TABLE.y.round())
    assert 0 < fp.sampling.grts(crowded, 40, XY, rng=0).design().mean("cover").se < 1


def test_longitude_and_latitude():
    sides = np.array([[179.5, 10], [-179.5, 10]])
    np.testing.assert_allclose(
        fp.kernels.distances(sides, sides, globe=True), reference.haversine(sides, sides), atol=1e-6
    )
    table = TABLE.assign(lon=TABLE.x * 4, lat=TABLE.y * 4)
    fits = (
        fp.Kriging("z ~ 1", ("lon", "lat"), crs=4326).fit(t)
        for t in (table, table.assign(lon=(table.lon + 358) % 360 - 180))
    )
    assert_same(*(fit.population().mean() for fit in fits), 1e-4)
    with pytest.warns(fp.FpcoreWarning, match="longitude and latitude"):
        fp.Kriging("z ~ 1", ("lon", "lat")).fit(table)


@pytest.mark.parametrize("factor", [1e9, 1e-9])
def test_shifts_and_scales(factor):
    moved = TABLE.assign(x=TABLE.x * 1e3 + 5e6, y=TABLE.y * 1e3 + 5e6, z=TABLE.z * factor)
    plain = kriging().fit(TABLE).population().mean()
    assert_same(
        kriging().fit(moved).population().mean(), (factor * plain.estimate, factor * plain.se), 1e-5
    )


def test_a_stratum_with_one_unit():
    with refused(r"'alone'.*'adjust'.*'average'.*'certainty'"):
        fp.Design(SAMPLE.assign(h=["alone"] + ["rest"] * 79), strata="h")


def test_a_certain_unit():
    assert fp.sampling.pps({"s": [10, 20, 100]}, 2, "s").frame_probabilities == pytest.approx(
        [1 / 3, 2 / 3, 1]
    )


@pytest.mark.slow
def test_skewed_sizes_with_replacements_and_legacy_sites():
    """A minimum distance that never binds leaves the probabilities exact."""
    frame = TABLE[:30].assign(s=lambda t: np.exp(2 * t.cover), old=lambda t: t.index < 2)
    options = {"size": "s", "replacements": 3, "legacy": "old", "min_distance": 1e-6}
    samples = [fp.sampling.grts(frame, 8, XY, rng=seed, **options) for seed in range(600)]
    shares = np.bincount(np.concatenate([s.rows for s in samples]), minlength=30) / 600
    np.testing.assert_allclose(shares, samples[0].frame_probabilities, atol=0.065)


def test_a_stratum_without_an_allocation():
    with refused("'marsh' is in the frame"):
        fp.sampling.stratified(TABLE, {"bog": 3, "fen": 3}, "kind")


@misfit
def test_rows_and_levels_in_another_order():
    other = TABLE[::-1].assign(kind=lambda t: pd.Categorical(t.kind, ["marsh", "fen", "bog"]))
    model = kriging("z ~ kind", covariance=FIXED)
    assert_same(
        model.fit(SAMPLE).population(other, id="site").mean(by="kind"),
        model.fit(TABLE).population().mean(by="kind"),
    )


@pytest.mark.filterwarnings("ignore:The area variance is estimated as 0")
def test_a_level_only_in_the_nonsample():
    table = TABLE.assign(kind=TABLE.kind.mask(TABLE.index > 290, "new"))
    with refused("'new'"):
        kriging("z ~ kind").fit(table).population()
    for model in (
        fp.smallarea.NestedError("z ~ 1", "kind"),
        fp.bayes.TwoStage("z ~ 1", "kind", ratios={"region_variance": 1}),
    ):
        result = model.fit(table).population().mean(by="kind")
        assert result.sampled.tolist() == [True, True, True, False]
        assert result.se.argmax() == 3


def test_the_encoding_is_reused():
    fit = kriging("z ~ kind + bs(cover, df=4) + poly(area, 2)", covariance=FIXED).fit(TABLE)
    whole, fens = fit.predict(TABLE), (TABLE.kind == "fen").to_numpy()
    assert_same(fit.predict(TABLE[fens]), (whole.estimate[fens], whole.se[fens]))


def test_collinear_columns_and_too_few_observations():
    with refused("'twice' is collinear with 'cover'"):
        kriging("z ~ cover + twice").fit(TABLE.assign(twice=2 * TABLE.cover))
    with refused("3 coefficients 'Intercept', 'cover', 'area'"):
        kriging("z ~ cover + area").fit(TABLE[78:])


@pytest.mark.parametrize("name", ["cover", "x"])
def test_a_missing_covariate_or_coordinate(name):
    with refused(f"'{name}' is missing in row 200"):
        kriging().fit(TABLE.assign(**{name: TABLE[name].mask(TABLE.index == 200)})).population()


def test_a_missing_response_in_a_design():
    design = fp.Design(
        SAMPLE.assign(z=SAMPLE.z.mask(SAMPLE.index < 9), filled=SAMPLE.z * (SAMPLE.index >= 9)),
        weights="w",
    )
    with refused("missing='exclude'"):
        design.total("z")
    assert_same(design.total("z", missing="exclude"), design.total("filled"))


def test_a_constant_and_a_census():
    assert_same(kriging().fit(TABLE.assign(z=TABLE.z * 0 + 3)).population().mean(), (3, 0))
    assert_same(kriging().fit(SAMPLE).population(SAMPLE, id="site").total(), (SAMPLE.z.sum(), 0))
    assert_same(fp.Design(SAMPLE, sizes=80).total("z"), (SAMPLE.z.sum(), 0))


def test_three_sites_for_the_local_variance():
    with pytest.warns(fp.FpcoreWarning, match="fewer than four"):
        result = fp.Design(SAMPLE[:3], coords=XY).mean("z")
    assert ("fallback" in result.method, result.se) == (True, pytest.approx(SAMPLE.z[:3].sem()))


def test_a_small_domain_and_a_share_of_zero():
    design = fp.Design(SAMPLE.assign(few=SAMPLE.index < 3, none=0), weights="w")
    mean, share = design.mean("z", by="few"), design.mean("none")
    assert (mean.upper[1] - mean.estimate[1]) / mean.se[1] == pytest.approx(4.302653)
    assert (share.lower, share.upper) == pytest.approx((0, 1 - 0.025 ** (1 / 80)))


def test_calibration_residuals():
    design = fp.Design(SAMPLE.assign(line=3 + 2 * SAMPLE.cover), weights="w")
    assert design.calibrate("~ cover", TABLE).total("line").se < 1e-9 * design.total("line").se


def test_impossible_sizes_and_weights():
    with refused("smaller than the number sampled"):
        fp.Design(SAMPLE, sizes=79)
    for weight in (0, -1, np.inf):
        with refused("'w' is .* in rows 0, 1"):
            fp.Design(SAMPLE.assign(w=weight), weights="w")


def test_fits_on_the_boundary():
    x = np.arange(60.0)
    cases = {"partial_sill": (-1) ** x, "nugget": np.sin(x / 5), "range": x + np.sin(x)}
    for name, z in cases.items():
        assert name in fp.Kriging("z ~ 1", "x").fit({"x": x, "z": z}).boundary


def test_a_negative_mean_under_a_variance_that_follows_it():
    table = TABLE.assign(cover=TABLE.cover.mask(TABLE.index > 296, -50))
    with pytest.warns(fp.FpcoreWarning, match="for 3 unobserved"):
        assert fp.Regression("z ~ cover", variance_power=1).fit(table).population().total().se > 0


@pytest.mark.parametrize("coords", ["x", ("x", "y", "area")])
def test_odd_shapes_and_arrays(coords):
    fit = fp.Kriging("z ~ cover", coords, covariance=FIXED).fit(TABLE)
    assert fit.predict(TABLE[:0]).estimate.shape == (0,)
    assert fit.predict(TABLE[:1]).estimate == pytest.approx(fit.predict(TABLE).estimate[0])
    points = np.arange(24).reshape(8, 3)[::2, ::2]
    points.flags.writeable = False
    np.testing.assert_allclose(
        fp.kernels.distances(points, points.astype(np.float32))[0], np.arange(4) * 72**0.5
    )


@pytest.mark.slow
def test_a_million_sites_take_little_memory():
    fit = kriging("z ~ 1", covariance=FIXED).fit(TABLE)
    sites = pd.DataFrame(np.random.default_rng(0).random((10**6, 2)), columns=XY)
    tracemalloc.start()
    fit.predict(sites)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 80 * 10**6 / 3  # a third of the matrix of covariances


def test_a_dense_solver_beyond_memory():
    table = pd.DataFrame(np.random.default_rng(0).random((400_000, 3)), columns=[*XY, "z"])
    with refused("Vecchia"):
        kriging("z ~ 1", solver=fp.Dense()).fit(table)


def test_column_names_do_not_clash():
    names = {
        "z": "count",
        "cover": "forêt cover",
        "y": "geometry",
        "area": "weight",
        "kind": "estimate",
    }
    fit = fp.Kriging("count ~ `forêt cover`", ("x", "geometry")).fit(TABLE.rename(columns=names))
    assert_same(
        fit.population().mean(by="estimate", weights="weight"),
        kriging().fit(TABLE).population().mean(by="kind", weights="area"),
    )


def test_fitted_twice_pickled_or_saved(tmp_path):
    model = kriging()
    (fit := model.fit(TABLE)).save(tmp_path / "fit")
    for other in (model.fit(TABLE), pickle.loads(pickle.dumps(fit)), fp.load(tmp_path / "fit")):
        assert_same(other.population(TABLE, id="site").total(), fit.population().total())
