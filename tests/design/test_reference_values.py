"""Values from spsurvey 5.5.1 and survey 4.1.1."""

import pytest
from numpy.testing import assert_allclose

import fpcore as fp

from common import XY, assert_same, shared


def check(actual, estimate, se):
    assert_same(actual, (estimate, se), rtol=1e-8)


def test_local_variance():
    table = shared("nla_pnw_sample.csv")
    design = fp.Design(table, weights="weight", coords=XY, variance="local")
    check(design.mean("bmmi"), 56.5092910023, 1.78227774775)
    check(design.total("bmmi"), 603499.543014, 83672.1765971)
    cdf = design.cdf("bmmi", at=[42.3000000001, 56.1000000001, 68.5000000001])
    check(
        cdf,
        [0.1738982054, 0.42629436156, 0.816013088618],
        [0.0497286042949, 0.0703807890223, 0.0542520541968],
    )
    check(
        design.mean("bmmi", by="state"),
        [50.4896445057, 61.2967534703, 54.230359613],
        [4.04909410838, 2.58103203468, 3.14392351333],
    )
    check(
        fp.Design(table, weights="weight", coords=XY, strata="urban").mean("bmmi"),
        56.5092910023,
        1.79595890304,
    )


def test_stratified():
    design = fp.Design(shared("api_stratified.csv"), weights="pw", strata="stype", sizes="fpc")
    check(design.mean("api00"), 662.287363159, 9.40894080278)
    check(design.total("enroll"), 3687177.53244, 114641.716101)
    check(design.ratio("api_stu", "enroll"), 0.836956886941, 0.00775710316664)
    check(
        design.mean("api00", by="awards"),
        [633.734911659, 678.422405614],
        [15.334770976, 11.8566309874],
    )
    assert_allclose(design.quantile("api00", [0.25, 0.5, 0.75]).estimate, [565, 668, 756])
    calibrated = design.calibrate("~ api99 + meals", shared("api_population.csv"))
    check(calibrated.total("api00"), 4117276.15156, 12109.6265529)


def test_two_stage():
    design = fp.Design(
        shared("api_two_stage.csv"), clusters=("dnum", "snum"), sizes=("fpc1", "fpc2")
    )
    check(design.mean("api00"), 670.811808118, 30.0990273768)
    check(design.total("api_stu", missing="exclude"), 2196969.185, 665076.415251)
    with pytest.raises(fp.InputError, match=r"'enroll' is missing in rows.*missing='exclude'"):
        design.total("enroll")
