"""Look-up by label, joint errors and contrasts on an Estimate."""

import pickle
from collections.abc import Iterable

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import fpcore as fp
from fpcore.estimate import Results, complement, tabulate, with_details, with_results

DOMAINS = pd.Index(["M", "L", "H"], name="strat")
THRESHOLDS = pd.Index([2.5, 1.0], name="at")


def labelled(values, se, columns=None, domains=DOMAINS):
    values = np.asarray(values, dtype=float)
    se = np.asarray(se, dtype=float)
    return tabulate(Results(values, se, values - se, values + se), "test", 0.95, domains, columns)


def random_covariance(size, seed=1):
    factor = np.random.default_rng(seed).normal(size=(size, size + 2))
    return factor @ factor.T


def joint(columns=None, df=(4, 9, 19)):
    size = 3 if columns is None else 3 * len(columns)
    covariance = random_covariance(size)
    estimate = labelled(np.arange(size) ** 2, np.sqrt(np.diag(covariance)), columns)
    return with_details(estimate, n=[5, 10, 20], df=df, covariance=covariance)


def test_details_repeat_over_thresholds_and_leave_the_table_alone():
    e = joint(THRESHOLDS)
    assert_array_equal(e.n, [5, 5, 10, 10, 20, 20])
    assert_array_equal(e.df, [4, 4, 9, 9, 19, 19])
    assert_allclose(e.covariance, random_covariance(6))
    assert e.covariance.index.equals(e.index)
    assert e.covariance.columns.equals(e.index)
    assert repr(e) == repr(labelled(e.estimate, e.se, THRESHOLDS))
    assert_array_equal(with_details(e, n=7, df=np.arange(6).reshape(3, 2)).df, np.arange(6))


def test_a_single_value_has_numbers_and_a_matrix_of_one():
    single = labelled([3], [2], domains=None)
    e = with_details(single, n=[8], df=np.inf, covariance=np.ones((1, 1)))
    assert (type(e.n), e.n, e.df) == (int, 8, np.inf)
    assert e.covariance.to_numpy().tolist() == [[4.0]]
    with pytest.raises(KeyError, match="single value"):
        e["M"]
    with pytest.raises(fp.InputError, match="by="):
        e.contrast({0: 1})


def test_the_covariance_keeps_its_correlations_at_other_standard_errors():
    e = joint()
    se = np.array([1.0, 2.0, 3.0])
    changed = with_results(e, Results.of(e)._replace(se=se))
    assert_allclose(changed.covariance, e.covariance * np.outer(se / e.se, se / e.se))
    assert complement(e).covariance.equals(e.covariance)
    assert_array_equal(complement(e).df, e.df)


@pytest.mark.parametrize("unknown", [np.nan, np.inf])
def test_an_unknown_error_affects_only_what_uses_it(unknown):
    covariance = random_covariance(3)
    se = np.sqrt(np.diag(covariance))
    expected = np.sqrt(covariance[0, 0] + covariance[1, 1] - 2 * covariance[0, 1])
    se[2] = covariance[2] = covariance[:, 2] = unknown
    e = with_details(labelled([1, 2, 3], se), n=1, df=[5, 5, np.nan], covariance=covariance)
    both = e.contrast({"known": {"M": 1, "L": -1, "H": 0}, "unknown": {"M": 1, "H": -1}})
    assert_allclose(both.se, [expected, unknown])
    assert both["known"].df == pytest.approx(5)


def test_a_floor_on_a_variance_of_zero_is_uncorrelated():
    e = with_details(labelled([1, 2, 3], [1, 2, 0]), n=1, df=1, covariance=np.diag([4.0, 0, 1]))
    assert_array_equal(e.covariance, np.diag([1, 4, 0]))


def test_labels_select_rows_with_their_covariance():
    e = joint(THRESHOLDS)
    one = e["L", 1.0]
    assert (one.estimate, one.se, one.n, one.df, one.index) == (9, e.se[3], 10, 9, None)
    assert type(one.estimate) is float
    assert one.covariance.shape == (1, 1)
    assert e["L"].index.equals(THRESHOLDS)
    assert e["L"][1].estimate == 9
    assert_array_equal(e["L"].covariance, e.covariance.iloc[2:4, 2:4])
    rows = [4, 5, 1]
    several = e[["H", ("M", 1.0)]]
    assert several.index.equals(e.index[rows])
    assert_array_equal(several.covariance, e.covariance.iloc[rows, rows])
    assert_array_equal(joint()[["L"]].estimate, [1])


@pytest.mark.parametrize("columns", [None, THRESHOLDS])
@pytest.mark.parametrize("label", ["X", 0, ("M", 7), ("M", 1.0, 2), (), slice(2), ["M", "X"], None])
def test_an_unknown_label_is_refused_with_the_known_ones(label, columns):
    with pytest.raises(
        fp.InputError, match=r"^This estimate has no label .* labels are .*'H'"
    ) as e:
        joint(columns)[label]
    assert isinstance(e.value, KeyError)


def test_an_estimate_is_no_sequence():
    e = labelled([1, 2], [1, 1], domains=pd.Index([0, 1]))
    assert not isinstance(e, Iterable)
    with pytest.raises(TypeError):
        list(e)
    with pytest.raises(TypeError):
        assert 0 in e
    assert np.array([e, e]).shape == (2,)
    assert pd.Series([e, e])[1] is e
    assert pd.DataFrame({"result": [e]}).shape == (1, 1)
    assert "test" in repr(pd.Series({"a": e}))


def test_a_pickle_without_the_optional_fields_opens():
    e = labelled([1, 2, 3], [1, 1, 1])
    for name in ("n", "df", "covariance"):
        del vars(e)[name]
    opened = pickle.loads(pickle.dumps(e))["L"]
    assert (opened.estimate, opened.n, opened.df, opened.covariance) == (2, None, None, None)


def test_uncorrelated_rows_give_welchs_interval():
    rng = np.random.default_rng(2)
    groups = [rng.normal(size=n) * sd for n, sd in [(5, 3), (12, 1), (3, 1)]]
    se = np.array([stats.sem(group) for group in groups])
    means = labelled([group.mean() for group in groups], se)
    e = with_details(means, n=[5, 12, 3], df=[4, 11, 2], covariance=np.diag(se**2))
    difference = e.contrast({"M": 1, "L": -1})
    welch = stats.ttest_ind(groups[0], groups[1], equal_var=False)
    assert difference.df == pytest.approx(welch.df)
    assert_allclose([difference.lower, difference.upper], welch.confidence_interval())


@pytest.mark.parametrize("df", [7, np.inf])
def test_correlated_rows_do_not_add_up_their_degrees_of_freedom(df):
    total = joint(df=df).contrast({"M": 1, "L": 1, "H": 1})
    assert total.df == pytest.approx(df)
    assert total.upper == pytest.approx(total.estimate + stats.t.ppf(0.975, df) * total.se)


@settings(max_examples=20, derandomize=True, deadline=None)
@given(st.lists(st.integers(-3, 3), min_size=6, max_size=6))
def test_every_form_of_contrast_matches_the_matrix_product(entries):
    e = joint()
    matrix = np.reshape(entries, (2, 3))
    frame = pd.DataFrame(matrix, index=["a", "b"], columns=DOMAINS)
    for given_as in (frame, frame.iloc[:, ::-1], frame.to_dict("index")):
        both = e.contrast(given_as)
        assert list(both.index) == ["a", "b"]
        assert_allclose(both.estimate, matrix @ e.estimate)
        assert_allclose(both.covariance, matrix @ random_covariance(3) @ matrix.T, atol=1e-12)
    assert e.contrast(frame.loc["b"]).se == pytest.approx(both.se[1])


def test_leading_labels_give_a_contrast_at_each_threshold():
    e = joint(THRESHOLDS)
    by_threshold = e.contrast({"M": 1, "L": -1})
    one = e.contrast({("M", 1.0): 1, ("L", 1.0): -1})
    assert by_threshold.index.equals(THRESHOLDS)
    assert by_threshold[1.0].se == pytest.approx(one.se)
    named = e.contrast({"first": {"H": 1}, "second": {"M": 1, "L": -1}})
    assert named["second", 1.0].estimate == one.estimate == -8


def test_a_negative_variance_is_unknown():
    covariance = np.array([[1, -0.9, -0.9], [-0.9, 1, -0.9], [-0.9, -0.9, 1]])
    e = with_details(labelled([1, 2, 3], [1, 1, 1]), n=5, df=4, covariance=covariance)
    with pytest.warns(fp.FpcoreWarning, match="negative variance"):
        assert e.contrast(dict.fromkeys(DOMAINS, 1)).se == np.inf


@pytest.mark.parametrize(
    ("coefficients", "message"),
    [
        ([1, -1, 0], "maps labels"),
        ({}, "at least one"),
        ({"M": np.nan}, "coefficient of 'M'"),
        ({"M": "1"}, "coefficient of 'M'"),
        ({"X": 1}, "no label 'X'"),
        ({"M": 1, ("L", 1.0): -1}, "different sets"),
        ({("L", 1.0): -1, "M": 1}, "different sets"),
    ],
)
def test_bad_contrasts_are_refused(coefficients, message):
    with pytest.raises(fp.InputError, match=message):
        joint(THRESHOLDS).contrast(coefficients)


def test_a_contrast_needs_joint_errors():
    with pytest.raises(fp.InputError, match="joint=True"):
        labelled([1, 2, 3], [1, 1, 1]).contrast({"M": 1})
