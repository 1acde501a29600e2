"""A standard error is zero only when it is known to be, and infinite when it cannot be known."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import fpcore as fp

RNG = np.random.default_rng(0)
CLUSTERED = pd.DataFrame({"c": np.repeat(range(6), 5), "y": RNG.normal(size=30), "w": 10.0})
CLUSTERED = CLUSTERED.assign(x=RNG.uniform(1, 2, 30), first=CLUSTERED.c == 0)
FIRMS = pd.DataFrame(
    {"size": [500.0, 600, 700] + [1.0] * 40, "g": list("acc" + "aaa" + "b" * 37), "y": range(43)}
)


@pytest.mark.parametrize("calibrated", [False, True])
@pytest.mark.parametrize("options", [{}, {"sizes": (60, 20)}, {"replicates": 30, "rng": 0}])
def test_a_domain_in_one_cluster(options, calibrated):
    design = fp.Design(CLUSTERED, weights="w", clusters="c", **options)
    if calibrated:
        design = design.calibrate("~ x", totals={"Intercept": 300, "x": 450})
    for ask, arguments in [
        (design.mean, ["y"]),
        (design.ratio, ["y", "x"]),
        (design.cdf, ["y", 0]),
        (design.quantile, ["y", 0.5]),
        (design.standard_deviation, ["y"]),
    ]:
        with pytest.warns(fp.FpcoreWarning, match="Domain True has one sampled unit or cluster"):
            result = ask(*arguments, by="first")
        assert 0 < result.se[0] < result.se[1] == np.inf


@pytest.mark.parametrize("options", [{}, {"replicates": 20, "rng": 0}])
@pytest.mark.parametrize("quantity", ["total", "mean"])
def test_the_frame_says_whether_a_domain_of_certain_units_is_a_census(quantity, options):
    samples = (fp.sampling.pps(FIRMS, 8, "size", rng=seed) for seed in range(50))
    sample = next(s for s in samples if (s.table.g == "a").sum() == 1)
    with pytest.warns(fp.FpcoreWarning, match="Domain 'a' has no sampled unit but certain"):
        result = getattr(sample.design(**options), quantity)("y", by="g")
    assert (result.se[0], result.se[2]) == (np.inf, 0)


def test_without_a_frame_only_whole_strata_are_censuses():
    table = pd.DataFrame({"h": list("aaaabbbb"), "n": [4] * 4 + [40] * 4, "y": np.arange(8.0)})
    table = table.assign(alias=table.h.str.upper(), trade=list("pqqqqqqq"))
    design = fp.Design(table, strata="h", sizes="n")
    assert design.total("y", by="alias").se[0] == 0
    assert list(design.total("y", by=("h", "trade")).se[:2]) == [0, 0]
    with pytest.warns(fp.FpcoreWarning, match="Domain 'p' has no sampled unit but certain"):
        assert design.total("y", by="trade").se[0] == np.inf


def test_a_lonely_unit_taken_as_certain_is_no_census():
    table = pd.DataFrame({"h": list("aab"), "y": [1.0, 3, 9], "w": 10.0})
    with pytest.warns(fp.FpcoreWarning, match="Domain 'b'"):
        total = fp.Design(table, weights="w", strata="h", lonely="certainty").total("y", by="h")
    assert_allclose(total.se, [20, np.inf])


def test_a_share_known_by_design_has_no_width():
    table = pd.DataFrame({"h": list("aaaabb"), "g": list("pqpqpq"), "w": 10.0})
    design = fp.Design(table, weights="w", strata="h")
    calibrated = design.poststratify("g", counts={"p": 45, "q": 15})
    for share, expected in [(design.proportion("h"), 2 / 3), (calibrated.proportion("g"), 0.75)]:
        assert_allclose([share.lower[0], share.upper[0], share.se[0]], [expected, expected, 0])

    # The same pattern in an outcome may be chance.
    outcome = fp.Design(table.assign(ill=table.h == "a"), weights="w", strata="h").mean("ill")
    assert outcome.lower < 0.5


def test_coincidences_do_not_give_a_standard_error_of_zero():
    table = {"c": [1, 1, 2, 2], "ill": [0, 1, 0, 1]}
    with pytest.warns(fp.FpcoreWarning, match="clusters with equal means"):
        share = fp.Design(table, clusters="c").mean("ill")
    assert (share.se, share.lower, share.upper) == (np.inf, 0, 1)
    design = fp.Design(table | {"one": 1.0}, clusters="c", sizes=20)
    with pytest.warns(fp.FpcoreWarning, match="clusters with equal totals"):
        assert design.total("ill").se == design.total("one", by="ill").se[0] == np.inf
    assert design.total("one").se == 0
    with pytest.warns(fp.FpcoreWarning, match="equally far"):
        assert fp.Design({"y": [0.1, 0.7]}).standard_deviation("y").se == np.inf


def test_the_populations_extremes_lie_beyond_the_samples():
    result = fp.Design(CLUSTERED, weights="w").quantile("y", [0, 0.5, 0.9999, 1])
    assert list(np.isinf(result.lower)) == [True, False, False, False]
    assert list(np.isinf(result.upper)) == [False, False, True, True]


def test_a_negative_variance_spoils_only_its_domain():
    joint = np.full((4, 4), 0.25)
    np.fill_diagonal(joint, 0.5)
    joint[0, 1] = joint[1, 0] = 0.05
    table = {"y": [1.0, 1, 2, 3], "g": list("aabb")}
    design = fp.Design(table, joint_probabilities=joint, variance="horvitz-thompson")
    with pytest.warns(fp.FpcoreWarning, match="Domain 'a' has a negative"):
        assert_allclose(design.total("y", by="g").se, [np.inf, np.sqrt(0.5 * (16 + 36))])
    with pytest.raises(fp.InputError, match="negative for this sample"):
        design.total("y")


def test_the_standard_error_of_a_median():
    y = np.linspace(0, 1, 20_000)
    assert fp.Design({"y": y}).quantile("y", 0.5).se == pytest.approx(0.5 / 20_000**0.5, rel=0.01)
