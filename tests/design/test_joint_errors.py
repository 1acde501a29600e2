"""The covariances of design-based estimates, against dense formulas and repeated sampling."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import fpcore as fp
from fpcore.design.base import Members
from fpcore.design.skew import with_unbiased_variance
from fpcore.errors import gathering_warnings

from common import shared

SIZE = 120
ROWS = np.arange(SIZE)
REPLICATES = [f"r{k}" for k in range(12)]


def make_sample(seed=0):
    rng = np.random.default_rng(seed)
    table = pd.DataFrame(rng.uniform(size=(SIZE, 3)), columns=["east", "north", "x"])
    table["stratum"] = ROWS // 40
    table["cluster"] = ROWS // 5
    table["zone"] = rng.choice(list("abc"), SIZE)
    table["kind"] = rng.choice(list("uv"), SIZE)
    table["p"] = rng.uniform(0.05, 0.5, SIZE)
    table["w"] = 1 / table["p"]
    table["y"] = 3 * table["x"] + rng.normal(size=24)[table["cluster"]] + rng.normal(size=SIZE)
    for name in REPLICATES:
        table[name] = table["w"] * rng.choice([0.5, 1.5], 24)[table["cluster"]]
    return table


SAMPLE = make_sample()
JOINT = 0.999 * np.outer(SAMPLE["p"], SAMPLE["p"])
np.fill_diagonal(JOINT, SAMPLE["p"])
NESTED = {"strata": "stratum", "clusters": "cluster"}
SITES = {"probabilities": "p", "coords": ("east", "north")}
DESIGNS = {
    "unequal": {"probabilities": "p", "strata": "stratum"},
    "clusters": {"weights": "w", **NESTED},
    "two stages": {"sizes": [20, 9], **NESTED},
    "srs": {"probabilities": "p", "variance": "srs"},
    "poisson": {"probabilities": "p", "variance": "poisson"},
    "horvitz-thompson": {"joint_probabilities": JOINT, "variance": "horvitz-thompson"},
    "sen-yates-grundy": {"joint_probabilities": JOINT},
    "local": SITES,
    "local in strata": {"strata": "stratum", **SITES},
    "bootstrap": {"weights": "w", "replicates": 20, "rng": 1, **NESTED},
    "replicates": {"weights": "w", "replicates": REPLICATES, "replicate_scale": 1 / 3},
}


def make_design(name, is_calibrated=False):
    design = fp.Design(SAMPLE, **DESIGNS[name])
    if not is_calibrated:
        return design
    size = design.weights.sum()
    design = design.calibrate("~ x", totals={"Intercept": size, "x": size / 2})
    return design.poststratify("kind", counts={"u": 0.5, "v": 0.5})


def in_own_columns(values, members):
    columns = np.zeros((SIZE, members.domain_count, values.shape[1]))
    columns[members.rows, members.domains] = values
    return columns.reshape(SIZE, -1)


def by_polarization(totals, columns):
    size = columns.shape[1]

    def variances(sign):
        sums = (columns[:, :, None] + sign * columns[:, None, :]).reshape(SIZE, -1)
        return totals.totals(sums, Members.whole_sample(SIZE)).variances.reshape(size, size)

    return (variances(1) - variances(-1)) / 4


@pytest.mark.parametrize("is_calibrated", [False, True])
@pytest.mark.parametrize("name", DESIGNS)
def test_covariances_follow_from_the_variances_of_sums_and_differences(name, is_calibrated):
    totals = make_design(name, is_calibrated)._totals
    rows = ROWS[ROWS % 7 > 0]
    y = SAMPLE[["y", "x"]].to_numpy()[rows]
    for domains in (0 * rows, rows % 3, rows // 40):
        members = Members(rows, domains, domains.max() + 1)
        expected = by_polarization(totals, in_own_columns(y, members))
        assert_allclose(totals.covariance(y, members), expected, atol=1e-10 * expected.max())


@pytest.mark.parametrize("is_calibrated", [False, True])
@pytest.mark.parametrize("name", DESIGNS)
def test_the_diagonal_holds_the_variances_of_means_and_ratios(name, is_calibrated):
    design = make_design(name, is_calibrated)._totals
    y = SAMPLE[["y", "east"]].to_numpy()
    # The last of these has a domain that is too small for a neighbourhood.
    for domains in (0 * ROWS, ROWS % 3, np.minimum(ROWS // 39, 3)):
        members = Members(ROWS, domains, domains.max() + 1)
        for totals in {design, with_unbiased_variance(design)}:
            for x in (np.ones((SIZE, 1)), SAMPLE[["x"]].to_numpy()):
                with gathering_warnings():
                    expected = totals.ratios(y, x, members).variances.ravel()
                assert_allclose(np.diag(totals.covariance(y, members, x)), expected, atol=1e-13)


@pytest.mark.parametrize("name", ["clusters", "local in strata", "poisson"])
def test_many_domains_take_the_sparse_route_to_the_same_matrix(name):
    totals = make_design(name)._totals
    members = Members(ROWS, ROWS // 3, 40)
    y = SAMPLE[["y"]].to_numpy()
    expected = by_polarization(totals, in_own_columns(y, members))
    assert_allclose(totals.covariance(y, members), expected, atol=1e-10 * expected.max())


@given(st.integers(0, 1000))
def test_the_means_of_cluster_samples_match_the_textbook_formula(seed):
    sample = make_sample(seed)
    inside = pd.get_dummies(sample["zone"]).to_numpy(float)
    w = sample[["w"]].to_numpy() * inside
    y = sample[["y"]].to_numpy()
    z = w * (y - (w * y).sum(axis=0) / w.sum(axis=0)) / w.sum(axis=0)
    expected = sum(8 * np.cov(stratum.T) for stratum in z.reshape(3, 8, 5, 3).sum(axis=2))
    result = fp.Design(sample, **DESIGNS["clusters"]).mean("y", by="zone", joint=True)
    assert_allclose(result.covariance, expected, atol=1e-12)


@pytest.mark.parametrize("lonely", ["adjust", "average", "certainty"])
@pytest.mark.parametrize("options", [{}, {"coords": ("east", "north")}])
def test_lonely_and_small_strata_give_a_valid_matrix(lonely, options):
    sample = SAMPLE.assign(stratum=np.minimum(np.sqrt(ROWS).astype(int), 4))
    sample.loc[50, "p"] = 1
    design = fp.Design(sample, probabilities="p", strata="stratum", lonely=lonely, **options)
    members = Members(ROWS, ROWS % 3, 3)
    y = sample[["y", "x"]].to_numpy()
    with gathering_warnings():
        variances = design._totals.totals(y, members).variances.ravel()
        whole = by_polarization(design._totals, y)
    covariance = design._totals.covariance(y, members)
    assert_allclose(np.diag(covariance), variances)
    assert np.linalg.eigvalsh(covariance).min() > 0
    assert_allclose(design._totals.covariance(y, Members.whole_sample(SIZE)), whole)


@pytest.mark.parametrize("options", [{}, {"coords": ("east", "north")}])
def test_a_large_common_value_loses_no_digits(options):
    totals = fp.Design(SAMPLE, strata="stratum", sizes=400, **options)._totals
    members = Members(ROWS, ROWS // 40, 3)
    y = SAMPLE[["y", "x"]].to_numpy()
    assert_allclose(totals.covariance(y + 1e8, members), totals.covariance(y, members), rtol=1e-5)


@pytest.mark.parametrize("by", [None, "zone"])
@pytest.mark.parametrize("name", DESIGNS)
def test_a_difference_of_shares_is_the_share_between(name, by):
    sample = SAMPLE.assign(between=1.0 * SAMPLE["y"].between(1, 2))
    design = fp.Design(sample, **DESIGNS[name])
    above = design.exceedance("y", [1, 2], by=by, joint=True)
    between = design.mean("between", by=by)
    if by is not None:
        above = above["b"]
        between = between["b"]
    difference = above.contrast({1: 1, 2: -1})
    assert_allclose(
        [difference.estimate, difference.se, difference.df],
        [between.estimate, between.se, between.df],
    )
    whole = design.proportion("kind", joint=True).contrast({"u": 1, "v": 1})
    assert whole.se == pytest.approx(0, abs=1e-7)


QUESTIONS = {
    "total": ["y"],
    "mean": ["y"],
    "ratio": ["y", "x"],
    "proportion": ["kind"],
    "cdf": ["y", [1, 2]],
    "exceedance": ["y", [1, 2]],
    "standard_deviation": ["y"],
    "quantile": ["y", [0.3, 0.6]],
}


@pytest.mark.parametrize("question", QUESTIONS)
def test_every_question_has_sizes_degrees_of_freedom_and_joint_errors(question):
    ask = getattr(make_design("unequal"), question)
    plain = ask(*QUESTIONS[question], by="zone")
    joint = ask(*QUESTIONS[question], by="zone", joint=True)
    assert plain.covariance is None
    assert repr(joint) == repr(plain)
    assert_allclose(np.diag(joint.covariance), plain.se**2)
    count = np.count_nonzero(SAMPLE["zone"] == "b")
    assert np.all(plain["b"].n == count)
    assert np.all(plain["b"].df == count - 3)
    assert np.all(ask(*QUESTIONS[question], joint=True).n == SIZE)


def test_known_sizes_and_normal_intervals_carry_over():
    design = make_design("clusters")
    totals = design.total("y", by="zone", joint=True)
    sizes = {"a": 100, "b": 200, "c": 400}
    means = design.mean("y", by="zone", size=sizes, interval="normal", joint=True)
    divisors = list(sizes.values())
    assert_allclose(means.covariance, totals.covariance / np.outer(divisors, divisors))
    assert_array_equal(means.df, np.inf)
    assert means.contrast({"a": 1, "b": -1}).df == np.inf


def test_empty_and_lone_domains_leave_the_others_alone():
    sample = SAMPLE.copy()
    sample.loc[0, ["zone", "y"]] = "aa", np.nan
    sample.loc[1, "zone"] = "bb"
    design = fp.Design(sample, **DESIGNS["clusters"])
    with gathering_warnings() as messages:
        result = design.cdf("y", [1, 2], by="zone", missing="exclude", joint=True)
    assert len(messages) == 2
    assert_array_equal(result["aa"].n, 0)
    assert np.isnan(result.contrast({"aa": 1, "b": -1}).se).all()
    assert np.isinf(result.contrast({"bb": 1, "b": -1}).se).all()
    others = fp.Design(sample.assign(w=sample["w"] * (ROWS > 1)), **DESIGNS["clusters"])
    with gathering_warnings():
        expected = others.cdf("y", [1, 2], by="zone", joint=True)[list("abc")]
    assert_allclose(result[list("abc")].covariance, expected.covariance)


def test_a_contrast_warns_of_a_share_of_zero():
    sample = SAMPLE.assign(has=1.0 * (SAMPLE["y"] > 2) * (SAMPLE["zone"] != "c"))
    shares = fp.Design(sample, weights="w").mean("has", by="zone", joint=True)
    assert shares.contrast({"a": 1, "b": -1}).se > 0
    with pytest.warns(fp.FpcoreWarning, match="Row 'c' has a standard error of 0"):
        shares.contrast({"a": 1, "c": -1})


def test_a_matrix_that_cannot_fit_is_refused(monkeypatch):
    design = make_design("unequal")
    monkeypatch.setattr("fpcore.runtime.machine.memory_limit", lambda: 10**7)
    with pytest.raises(fp.InputError, match=r"covariance of 900 estimates.*Leave out joint=True"):
        design.cdf("y", np.linspace(0, 2, 300), by="zone", joint=True)
    with pytest.raises(fp.InputError, match="joint must be True or False"):
        design.mean("y", joint="zone")


def test_domain_means_match_the_survey_package():
    """These values are from survey 4.5."""
    design = fp.Design(shared("survey/apiclus1.csv.gz"), weights="pw", clusters="dnum", sizes="fpc")
    means = design.mean("api00", by="stype", joint=True)
    expected = [
        [500.0773315, 521.9797796, 646.8374324],
        [521.9797796, 1445.539361, 658.3309334],
        [646.8374324, 658.3309334, 999.158292],
    ]
    assert_allclose(means.covariance, expected, rtol=1e-8)
    difference = means.contrast({"H": 1, "E": -1})
    assert_allclose([difference.estimate, difference.se], [-30.29662698, 30.02760619], rtol=1e-8)


def test_a_difference_of_shares_matches_the_survey_package():
    table = shared("survey/nhanes.csv.gz")
    design = fp.Design(table, weights="WTMEC2YR", strata="SDMVSTRA", clusters="SDMVPSU")
    shares = design.mean("HI_CHOL", by="RIAGENDR", missing="exclude", joint=True)
    difference = shares.contrast({2: 1, 1: -1})
    assert_allclose([difference.estimate, difference.se], [0.02234869423, 0.007483024298])
    assert difference.df == pytest.approx(16)


@pytest.mark.slow
def test_contrasts_cover_in_repeated_cluster_samples():
    rng = np.random.default_rng(3)
    clusters = np.repeat(np.arange(400), 12)
    frame = pd.DataFrame({"cluster": clusters, "zone": rng.choice(list("ab"), len(clusters))})
    effects = rng.normal(size=400)[clusters]
    frame["y"] = 5 + 1.5 * effects + rng.normal(size=len(frame)) + (frame["zone"] == "a")
    questions = {
        "total": [],
        "mean": [],
        "cdf": [5.0],
        "quantile": [0.5],
        "standard_deviation": [],
    }

    def differences(table):
        design = fp.Design(table, clusters="cluster", sizes=400)
        return [
            getattr(design, name)("y", *arguments, by="zone", joint=True).contrast(
                {"a": 1, "b": -1}
            )
            for name, arguments in questions.items()
        ]

    truths = np.ravel([np.ravel(one.estimate) for one in differences(frame)])
    trials = []
    for _ in range(500):
        chosen = np.isin(clusters, rng.choice(400, 40, replace=False))
        trials.append([one.to_pandas().to_numpy()[0] for one in differences(frame[chosen])])
    estimates, se, lower, upper = np.moveaxis(trials, 2, 0)
    coverage = np.mean((lower <= truths) & (truths <= upper), axis=0)
    ratios = np.sqrt(np.mean(se**2, axis=0) / np.mean((estimates - truths) ** 2, axis=0))
    assert np.all(coverage > 0.925)
    assert_allclose(ratios, 1, atol=0.15)
