"""Calibrated estimates for many domains, and questions that reuse a design's earlier work."""

import pickle
import tracemalloc
from itertools import product

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import fpcore as fp
from fpcore.errors import gathering_warnings

SIZE = 240
ROWS = np.arange(SIZE)
NESTED = {"strata": "stratum", "clusters": "cluster"}
LONELY = {"weights": "w", "strata": "uneven", "clusters": "cluster"}
DESIGNS = {
    "unequal": {"probabilities": "p", "strata": "stratum"},
    "clusters": {"weights": "w", **NESTED},
    "two stages": {"sizes": [20, 9], **NESTED},
    "srs": {"probabilities": "p", "variance": "srs"},
    "poisson": {"probabilities": "p", "variance": "poisson"},
    **{rule: {"lonely": rule, **LONELY} for rule in ("adjust", "average", "certainty")},
}


def make_sample(seed=0, size=SIZE):
    rng = np.random.default_rng(seed)
    rows = np.arange(size)
    table = pd.DataFrame({"stratum": rows // 80, "cluster": rows // 5, "x": rng.random(size)})
    table["uneven"] = np.minimum(table["cluster"], 2) + (rows >= size // 2)
    table["zone"] = rng.permutation(rows % 8)
    table["kind"] = rng.permutation(rows % 24)
    table["half"] = table["kind"] % 2
    table["p"] = np.where(rows % 50 == 0, 1, rng.uniform(0.05, 0.5, size))
    table["w"] = np.where(rows % 70 == 9, 0, 1 / table["p"])
    table["y"] = 3 * table["x"] + rng.normal(size=size)
    return table


def calibrated(design, chain):
    size = design.weights.sum()
    for step in chain.split():
        if step == "linear":
            design = design.calibrate("~ x", totals={"Intercept": size, "x": size / 2})
        elif step == "sizes":
            design = design.poststratify("kind", counts=dict.fromkeys(range(24), size / 24))
        else:
            design = design.poststratify("half", counts={0: 0.45, 1: 0.55})
    return design


def by_both_routes(question):
    """Return the answer from each domain's residuals, and then from the expansion."""
    answers = []
    for least_entries in (np.inf, 0):
        with pytest.MonkeyPatch.context() as patch, gathering_warnings():
            patch.setattr("fpcore.design.residuals._EXPAND_FROM_ENTRIES", least_entries)
            answers.append(question())
    return answers


def assert_same_errors(direct, expanded):
    assert_allclose(expanded.se, direct.se, rtol=1e-9)
    scales = np.outer(direct.se, direct.se)
    assert_allclose(expanded.covariance / scales, direct.covariance / scales, atol=1e-7)
    assert expanded.method == direct.method


@pytest.mark.parametrize("chain", ["linear", "sizes", "shares", "shares linear sizes"])
@pytest.mark.parametrize("name", DESIGNS)
def test_the_expansion_agrees_with_the_residuals(name, chain):
    design = calibrated(fp.Design(make_sample(), **DESIGNS[name]), chain)
    assert_same_errors(*by_both_routes(lambda: design.total("y", by="zone", joint=True)))
    assert_same_errors(*by_both_routes(lambda: design.cdf("y", [1, 2], by="zone", joint=True)))


@given(st.integers(0, 1000))
def test_calibrated_totals_match_the_textbook_formula(seed):
    sample = make_sample(seed)
    design = calibrated(fp.Design(sample, **DESIGNS["clusters"]), "linear")
    y = pd.get_dummies(sample["zone"]).to_numpy(float) * sample[["y"]].to_numpy()
    x = np.column_stack([np.ones(SIZE), sample["x"]])
    root = np.sqrt(sample[["w"]].to_numpy())
    z = design.weights[:, None] * (y - x @ np.linalg.lstsq(root * x, root * y)[0])
    expected = sum(16 * np.cov(stratum.T) for stratum in z.reshape(3, 16, 5, 8).sum(axis=2))
    _, result = by_both_routes(lambda: design.total("y", by="zone", joint=True))
    assert_allclose(result.covariance, expected, atol=1e-10 * expected.max())


@pytest.mark.parametrize("name", ["unequal", "clusters"])
def test_totals_that_the_calibration_nearly_fixes_keep_their_digits(name):
    sample = make_sample()
    sample["shifted"] = sample["y"] + 1e9 * (sample["kind"] < 5)
    design = calibrated(fp.Design(sample, **DESIGNS[name]), "sizes")
    direct, expanded = by_both_routes(lambda: design.total("shifted", by="kind", joint=True))
    assert_same_errors(direct, expanded)
    assert_allclose(expanded.se, design.total("y", by="kind").se, rtol=1e-5)


def test_batches_of_domains_give_the_same_errors(monkeypatch):
    design = calibrated(fp.Design(make_sample(), **DESIGNS["clusters"]), "linear sizes")
    expected = design.mean("y", by="zone").se
    monkeypatch.setattr("fpcore.design.residuals._ENTRIES_PER_BATCH", 80)
    for result in by_both_routes(lambda: design.mean("y", by="zone")):
        assert_allclose(result.se, expected, rtol=1e-10)


def test_a_calibrated_covariance_holds_no_column_of_residuals_for_each_domain():
    sample = make_sample(size=20_000).assign(zone=np.arange(20_000) % 199)
    design = calibrated(fp.Design(sample, **DESIGNS["clusters"]), "linear")
    tracemalloc.start()
    try:
        design.mean("y", by="zone", joint=True)
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert peak < 8 * 20_000 * 199 / 2


@pytest.mark.parametrize("chain", ["", "linear"])
@pytest.mark.parametrize("options", [{}, {"replicates": 10, "rng": 1}])
def test_a_large_common_value_leaves_the_errors_of_means_alone(options, chain):
    sample = make_sample()
    sample["shifted"] = sample["y"] + 1e9
    sample["y"] = sample["shifted"] - 1e9
    design = calibrated(fp.Design(sample, **DESIGNS["clusters"], **options), chain)
    for by in (None, "zone"):
        for result in by_both_routes(lambda by=by: design.mean("shifted", by=by)):
            assert_allclose(result.se, design.mean("y", by=by).se, rtol=1e-10)


def test_earlier_questions_do_not_affect_later_ones():
    sample = make_sample()
    sample["some"] = sample["y"].where(ROWS % 3 > 0)
    sample["others"] = sample["y"].where(ROWS % 4 > 0)
    options = {"probabilities": "p", "strata": "stratum", "coords": ("x", "y")}
    used = fp.Design(sample, **options)
    questions = product([None, "zone", ["half"]], ["standard", "adjusted"], ["y", "some", "others"])
    for by, interval, variable in questions:
        asked = {"by": by, "interval": interval, "missing": "exclude"}
        fresh = fp.Design(sample, **options).total(variable, **asked)
        for _ in range(2):
            pd.testing.assert_frame_equal(
                used.total(variable, **asked).to_pandas(), fresh.to_pandas()
            )
    with pytest.raises(fp.InputError, match="'others' is missing"):
        used.total("others", by=["half"], interval="adjusted")


def test_a_calibrated_design_does_not_inherit_answers_and_can_be_pickled():
    design = fp.Design(make_sample(), **DESIGNS["clusters"])
    expected = calibrated(design, "linear shares").mean("y", by="zone").se
    design.mean("y", by="zone")
    later = calibrated(design, "linear shares")
    by_both_routes(lambda: later.mean("y", by="zone"))
    assert_array_equal(pickle.loads(pickle.dumps(later)).mean("y", by="zone").se, expected)


def test_a_repeated_question_warns_again_and_has_its_own_labels():
    sample = make_sample()
    sample.loc[sample["zone"] == 3, "w"] = 0
    design = fp.Design(sample, **DESIGNS["clusters"])
    for _ in range(2):
        with pytest.warns(fp.FpcoreWarning, match="Domain 3 has no observed value"):
            result = design.mean("y", by="zone")
        assert result.index.name == "zone"
        result.index.name = "renamed"


def test_editing_the_table_afterwards_leaves_the_replicates_alone():
    sample = make_sample().assign(w=5.0)
    names = [f"r{k}" for k in range(4)]
    for k, name in enumerate(names):
        sample[name] = np.where(sample["cluster"] % 4 == k, 0, 20 / 3)
    design = fp.Design(sample, weights="w", replicates=names, replicate_scale=3 / 4)
    expected = design.mean("y").se
    sample.loc[:100, "r0"] = 1.0
    assert design.mean("y").se == expected
