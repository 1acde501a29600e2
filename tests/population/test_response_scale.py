"""Results of an expression such as log(y) say so, and warn of thresholds on the wrong scale."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import fpcore as fp
from fpcore.population.response_scale import ResponseScale
from fpcore.tables.responses import read_responses
from fpcore.tables.table import Table

TABLE = {"y": np.geomspace(20, 900, 30), "area": np.linspace(1, 2, 30), "kind": list("ab") * 15}


def scale_of(left, table=TABLE):
    data = read_responses(f"{left} ~ 1", Table.of(table))
    return ResponseScale.of(f"{left} ~ 1", data.sample, data.response)


def test_a_plain_column_says_nothing():
    scale = scale_of("y")
    assert scale.labelled("kriging") == "kriging"
    scale.warn_of_thresholds(np.array([-1e9, 1e9]))


@pytest.mark.parametrize("left", ["log(y)", "np.log10(y)", "sqrt(y)", "I(y / 1000)"])
def test_an_expression_is_named_and_a_value_of_its_column_warns(left):
    scale = scale_of(left)
    assert scale.labelled("kriging") == f"kriging, of {left}"
    for threshold in (100, 2000):
        with pytest.warns(fp.FpcoreWarning, match=f'{threshold}.*of y itself.*transform="log"'):
            scale.warn_of_thresholds(np.array([1.0, threshold]))


@settings(max_examples=30, deadline=None, derandomize=True)
@given(st.floats(np.log(20) - 1.9, np.log(900) + 1.9) | st.sampled_from([-np.inf, np.inf]))
def test_thresholds_near_the_response_do_not_warn(threshold):
    assert scale_of("log(y)").warn_of_thresholds(threshold) is None


def test_small_values_are_mistaken_for_their_logarithms_too():
    with pytest.warns(fp.FpcoreWarning, match="log"):
        scale_of("log(y)", {"y": TABLE["y"] / 1e5}).warn_of_thresholds(0.001)


def test_a_comparison_with_a_label_has_no_other_scale():
    scale = scale_of("I(kind == 'a')")
    assert scale.columns == ()
    assert "kind" in scale.labelled("kriging")
