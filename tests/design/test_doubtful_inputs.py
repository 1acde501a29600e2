"""A design warns when its inputs look like a slip, or cannot show the error of an estimate."""

import numpy as np
import pandas as pd
import pytest

import fpcore as fp

RNG = np.random.default_rng(0)
SAMPLE = pd.DataFrame(
    {
        "y": RNG.normal(50, 5, 40),
        "u": RNG.random(40),
        "v": RNG.random(40),
        "w": RNG.uniform(10, 30, 40),
        "group": ["lone"] + ["rest"] * 39,
        "cluster": np.arange(40) // 4,
    }
)
DESIGN = fp.Design(SAMPLE, weights="w")


def warns(message):
    return pytest.warns(fp.FpcoreWarning, match=message)


@pytest.mark.parametrize("by_regression", [False, True])
def test_a_unit_that_calibration_fits_exactly_shows_no_error(by_regression):
    def calibrated(lone_size):
        frame = {"group": ["lone"] * lone_size + ["rest"] * 780}
        if by_regression:
            return DESIGN.calibrate("~ group", frame)
        return DESIGN.poststratify("group", frame)

    with warns("'lone' has only units that the calibration fits exactly"):
        assert list(np.isinf(calibrated(20).total("y", by="group").se)) == [True, False]
    with warns("leaves out their error"):
        calibrated(500).mean("y")
    assert np.isfinite(calibrated(20).mean("y").se)
    assert calibrated(1).total("y", by="group").se[0] == pytest.approx(0, abs=1e-9)


def test_a_series_whose_own_order_may_be_meant():
    shuffled = SAMPLE.sample(frac=1, random_state=0)
    with warns("own order may be meant"):
        fp.Design(shuffled.drop(columns="w"), weights=pd.Series(shuffled.w.to_numpy()))
    with warns("own order may be meant"):
        fp.Design(shuffled.reset_index(drop=True), probabilities=1 / shuffled.w)
    assert np.array_equal(fp.Design(shuffled, weights=SAMPLE.w).weights, shuffled.w)


def test_values_that_are_not_measurements():
    with warns("-9999"):
        fp.Design(SAMPLE.assign(y=SAMPLE.y.mask(SAMPLE.index < 2, -9999)), weights="w").mean("y")
    with warns("row of totals"):
        fp.Design({"y": [*SAMPLE.y, SAMPLE.y.sum()]}).mean("y")
    with warns("-9999.* of the frame"):
        DESIGN.calibrate("~ y", {"y": np.append(np.tile(SAMPLE.y, 500), -9999)})


def test_calibrating_to_the_sample_itself():
    with warns("sample's own 40 units"):
        DESIGN.calibrate("~ u", SAMPLE)


def test_arguments_that_contradict_each_other():
    with warns("sizes equal the numbers sampled"):
        fp.Design(SAMPLE, weights="w", sizes=40)
    with warns("Every replicate equals"):
        fp.Design(SAMPLE.assign(a=SAMPLE.w, b=SAMPLE.w), weights="w", replicates=["a", "b"])
    with warns("ignores the clusters"):
        fp.Design(SAMPLE, weights="w", clusters="cluster", variance="poisson")
    assert fp.Design(SAMPLE, sizes=40).mean("y").se == 0


def test_values_in_place_of_a_name_are_refused_briefly():
    with pytest.raises(fp.InputError, match="strata takes the name of a column"):
        fp.Design(SAMPLE, strata=[SAMPLE.group, SAMPLE.cluster])
    with pytest.raises(fp.InputError, match="variable takes the name of a column"):
        DESIGN.mean(SAMPLE.y)


def test_a_row_of_weight_zero_needs_no_coordinates():
    table = SAMPLE.assign(w=SAMPLE.w.mask(SAMPLE.index == 0, 0))
    expected = fp.Design(table, weights="w", coords=("u", "v")).total("y")
    table.loc[0, "u"] = np.nan
    assert fp.Design(table, weights="w", coords=("u", "v")).total("y").se == expected.se


def test_a_small_domain_whose_values_are_equal():
    is_small = SAMPLE.index < 3
    design = fp.Design(SAMPLE.assign(small=is_small, y=SAMPLE.y.mask(is_small, 0)), weights="w")
    for estimate in (design.mean, design.total):
        with warns("True has a standard error of 0 only because"):
            estimate("y", by="small")
    assert not DESIGN.mean("cluster", by="cluster").se.any()


def test_a_stratified_local_mean_whose_full_variance_is_about_twice_as_large():
    table = SAMPLE.assign(north=SAMPLE.v > 0.5, y=SAMPLE.y + 32 * (SAMPLE.v > 0.5))
    design = fp.Design(table, weights="w", strata="north", coords=("u", "v"))
    with warns(r"would be 1\.[3-7] times as large"):
        design.mean("y")
