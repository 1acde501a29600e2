"""Labelled arrays, zero weights, missing domains, scaled weights and tables too large to hold."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose

import fpcore as fp
from fpcore.runtime import machine as _runtime

from common import XY, assert_same, shared, survey

SAMPLE = survey(60, 60).assign(w=lambda t: 8 * t.area, p=lambda t: 1 / t.w, c=lambda t: t.index % 6)
SAMPLE["n"] = SAMPLE.kind.map({"bog": 100, "fen": 200, "marsh": 900})
SHUFFLED = SAMPLE.sample(frac=1, random_state=0)


@pytest.mark.parametrize(
    ("name", "column"), [("weights", "w"), ("probabilities", "p"), ("sizes", "n")]
)
@pytest.mark.parametrize("table", [SHUFFLED, SHUFFLED[:40]])
def test_a_series_is_matched_by_label(table, name, column):
    expected = fp.Design(table, strata="kind", **{name: column}).total("z")
    assert_same(fp.Design(table, strata="kind", **{name: SAMPLE[column]}).total("z"), expected)


def test_joint_probabilities_are_matched_by_label():
    joint = 0.99 * np.outer(SAMPLE.p, SAMPLE.p)
    np.fill_diagonal(joint, SAMPLE.p)
    expected = fp.Design(SAMPLE, joint_probabilities=joint).total("z")
    for labelled in (pd.DataFrame(joint), pd.DataFrame(joint).iloc[:, ::-1]):
        assert_same(fp.Design(SHUFFLED, joint_probabilities=labelled).total("z"), expected)


def test_labels_that_do_not_match():
    for table in (SHUFFLED.set_index("site"), pl.from_pandas(SHUFFLED)):
        with pytest.warns(fp.FpcoreWarning, match="taken in order"):
            assert_allclose(fp.Design(table, weights=SHUFFLED.w).weights, SHUFFLED.w)
    with pytest.raises(fp.InputError, match="it lacks 0"):
        fp.Design(SAMPLE, weights=SAMPLE.w[1:])
    with pytest.warns(fp.FpcoreWarning, match="was reset"):
        fp.Design(SHUFFLED[:40].reset_index(), weights=SAMPLE.w)


@pytest.mark.parametrize(
    "options", [{}, {"variance": "srs"}, {"variance": "poisson"}, {"replicates": 20, "rng": 0}]
)
@pytest.mark.filterwarnings("ignore:.*ignores the clusters")
def test_rows_of_weight_zero_are_outside_every_domain_but_in_the_design(options):
    examined = SAMPLE.c > 0
    holes = SAMPLE.assign(z=SAMPLE.z.where(examined), kind=SAMPLE.kind.where(examined))
    whole = fp.Design(holes, weights="w", clusters="c", **options)
    design = fp.Design(holes.assign(w=SAMPLE.w * examined), weights="w", clusters="c", **options)
    assert_same(design.total("z", by="kind"), whole.total("z", by="kind", missing="exclude"))
    assert_same(design.quantile("z", 0.5), whole.quantile("z", 0.5, missing="exclude"))

    counts = {"bog": 100, "fen": 200, "marsh": 300}
    totals = {"Intercept": 600, "kind[T.fen]": 200, "kind[T.marsh]": 300}
    poststratified = design.poststratify("kind", counts=counts)
    assert_same(design.calibrate("~ kind", totals=totals).mean("z"), poststratified.mean("z"))
    assert not poststratified.weights[~examined].any()


def test_zero_weights_and_missing_labels_against_r():
    table = shared("survey/nhanes.csv.gz")
    options = {"strata": "SDMVSTRA", "clusters": "SDMVPSU"}
    examined = fp.Design(table, weights=table.WTMEC2YR * table.HI_CHOL.notna(), **options)
    assert_same(examined.mean("HI_CHOL"), (0.1121429563, 0.005445839699), rtol=1e-8)

    design = fp.Design(table, weights="WTMEC2YR", **options)
    expected = [1.504620842, 1.560708882], [0.006532195, 0.01609013069]
    assert_same(design.mean("RIAGENDR", by="HI_CHOL", missing="exclude"), expected, rtol=1e-7)
    with pytest.raises(fp.InputError, match="missing='exclude'"):
        design.mean("RIAGENDR", by="HI_CHOL")


@pytest.mark.parametrize("options", [{}, {"coords": XY}, {"replicates": 20, "rng": 0}])
@pytest.mark.parametrize("calibrated", [False, True])
def test_a_domain_with_no_answer_leaves_the_others_alone(options, calibrated):
    outside = SAMPLE.kind != "fen"
    table = SAMPLE.assign(holes=SAMPLE.z.where(outside), some=SAMPLE.area * outside)
    design = fp.Design(table, weights="w", **options)
    if calibrated:
        design = design.calibrate("~ cover", totals={"Intercept": 600, "cover": 0})

    def check(result, expected):
        expected = expected.to_pandas()
        expected.loc["fen"] = np.nan
        pd.testing.assert_frame_equal(result.to_pandas(), expected)

    for ask, arguments in [(design.total, []), (design.mean, []), (design.quantile, [[0.3, 0.6]])]:
        with pytest.warns(fp.FpcoreWarning, match="Domain 'fen' has no observed value"):
            result = ask("holes", *arguments, by="kind", missing="exclude")
        check(result, ask("z", *arguments, by="kind"))
    with pytest.warns(fp.FpcoreWarning, match="Domain 'fen' has a denominator of 0"):
        check(design.ratio("z", "some", by="kind"), design.ratio("z", "area", by="kind"))
    with pytest.warns(fp.FpcoreWarning, match="Domain 'fen' has no spread"):
        effects = design.design_effect("some", by="kind")
    assert_allclose(effects, design.design_effect("area", by="kind") * [1, np.nan, 1])


@pytest.mark.parametrize("options", [{}, {"sizes": 300}, {"sizes": 300, "variance": "srs"}])
def test_design_effects_do_not_depend_on_the_scale_of_the_weights(options):
    relative = SAMPLE.w / SAMPLE.w.mean()
    scaled = fp.Design(SAMPLE, weights=relative, **options)
    expanded = fp.Design(SAMPLE, weights=5 * relative, **options)
    assert_same(scaled.mean("z"), expanded.mean("z"))
    assert_allclose(scaled.design_effect("z", by="kind"), expanded.design_effect("z", by="kind"))


def test_a_design_effect_against_r():
    design = fp.Design(
        shared("survey/yrbs.csv.gz"), weights="weight", strata="stratum", clusters="psu"
    )
    assert_allclose(design.design_effect("never", missing="exclude"), 23.30270006)


def test_poststratifying_to_shares_keeps_the_total_weight_and_its_error():
    shares = pd.Series({"bog": 0.2, "fen": 0.3, "marsh": 0.5})
    table = SAMPLE.assign(one=1.0)
    design = fp.Design(table, weights="w")
    by_counts = design.poststratify("kind", counts=1000 * shares)
    by_shares = design.poststratify("kind", counts=shares)
    assert_same(by_shares.mean("z"), by_counts.mean("z"))
    assert_same(by_shares.total("one"), design.total("one"))
    with pytest.raises(fp.InputError, match="A total needs"):
        fp.Design(table).poststratify("kind", counts=shares).total("z")


def test_an_offset_cannot_be_calibrated():
    with pytest.raises(fp.InputError, match="for an offset to apply to"):
        fp.Design(SAMPLE, weights="w").calibrate("~ cover + offset(area)", SAMPLE)


def test_what_memory_cannot_hold_is_refused(monkeypatch):
    design = fp.Design(SAMPLE, weights="w")
    monkeypatch.setattr(_runtime, "memory_limit", lambda: 900)
    for call in [
        lambda: design.proportion("site"),
        lambda: design.cdf("z", np.arange(100), by="kind"),
        lambda: design.quantile("z", np.linspace(0, 1, 100)),
        lambda: fp.Design(SAMPLE, joint_probabilities=np.full((60, 60), 0.5)),
        lambda: fp.Design(SAMPLE, weights="w", replicates=["w", "n"]),
    ]:
        with pytest.raises(fp.InputError, match="of memory"):
            call()
