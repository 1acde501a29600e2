"""Studies of models with a design, of other quantities than the mean, and of noisy learners."""

import warnings
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pandas as pd
import pytest
from sklearn.tree import ExtraTreeRegressor

import fpcore as fp
from fpcore.errors import gathering_warnings
from fpcore.simulate import Estimator, study

RNG = np.random.default_rng(1)
UNITS = pd.DataFrame({"x": RNG.random(200), "zone": np.tile(["a", "b"], 100)})
UNITS["y"] = np.exp(UNITS.x + 0.3 * RNG.standard_normal(200))
SRS = {"SRS": partial(fp.sampling.simple_random, n=40)}
LINE = fp.Regression("y ~ x")


def run(estimators, samplers=SRS, units=UNITS, **options):
    return study(units, "y", samplers, estimators, **({"trials": 2, "rng": 1} | options))


@pytest.mark.parametrize("model", [LINE, fp.Regression("y ~ x", transform="log")])
@pytest.mark.parametrize("index", [UNITS.index, np.arange(200) % 7])
def test_an_estimator_is_the_same_call_by_hand(model, index):
    def assisted(sample, frame):
        return model.fit(frame).population(design=sample.design()).total(by="zone")

    def corrected(sample, frame):
        return model.fit(frame).population().total(by="zone", method="difference")

    estimators = {
        "assisted": Estimator(model, design=True),
        "corrected": Estimator(model, method="difference"),
        "assisted by hand": assisted,
        "corrected by hand": corrected,
    }
    samplers = {"PPS": partial(fp.sampling.pps, n=40, size="size")}
    units = UNITS.assign(size=1 + UNITS.x).set_axis(index)
    trials = run(estimators, samplers, units, quantity="total", by="zone").trials
    found = {
        name: rows[["estimate", "se"]].to_numpy() for name, rows in trials.groupby("estimator")
    }
    np.testing.assert_array_equal(found["assisted"], found["assisted by hand"])
    np.testing.assert_array_equal(found["corrected"], found["corrected by hand"])
    assert not np.allclose(found["assisted"], found["corrected"])


@pytest.mark.parametrize("by", [None, "zone"])
@pytest.mark.parametrize(
    ("quantity", "at", "truth"),
    [
        ("cdf", 1.5, lambda y: [np.mean(y <= 1.5)]),
        ("exceedance", [2, 1], lambda y: [np.mean(y > 2), np.mean(y > 1)]),
        ("quantile", [0.07, 0.5], lambda y: np.sort(y)[[7 * len(y) // 100 - 1, len(y) // 2 - 1]]),
        ("standard_deviation", None, lambda y: [np.std(y)]),
    ],
)
def test_a_census_finds_each_truth(quantity, at, truth, by):
    estimators = {"design": "design", "model": Estimator(LINE, draws=10)}
    census = {"all": partial(fp.sampling.simple_random, n=200)}
    result = run(estimators, census, quantity=quantity, at=at, by=by, trials=1)
    groups = [UNITS.y] if by is None else [y for _, y in UNITS.y.groupby(UNITS.zone)]
    expected = np.tile(np.concatenate([truth(y.to_numpy()) for y in groups]), 2)
    np.testing.assert_allclose(result.trials.truth, expected)
    np.testing.assert_allclose(result.trials.estimate, expected, rtol=1e-6)
    assert ("at" in result.summary) == isinstance(at, list)
    assert ("domain" in result.summary) == (by is not None)


def test_random_learners_and_draws_resume_from_a_checkpoint(tmp_path):
    tree = fp.CrossFitted("y ~ x", ExtraTreeRegressor(), folds=2)
    estimators = {"tree": Estimator(tree, design=True, draws=10), "line": Estimator(LINE, draws=10)}
    options = {"quantity": "cdf", "at": [1, 2]}
    run(estimators, checkpoint=tmp_path, trials=1, **options)
    resumed = run(estimators, checkpoint=tmp_path, **options)
    assert not resumed.summary.failed.any()
    pd.testing.assert_frame_equal(resumed.trials, run(estimators, **options).trials)
    with pytest.raises(fp.InputError, match="other data, settings or rng"):
        run(estimators, checkpoint=tmp_path, quantity="cdf", at=[1, 3])


class Grumbling:
    def fit(self, X, y):
        warnings.warn("No convergence.", RuntimeWarning, stacklevel=1)

    def predict(self, X):
        return X[:, 0]


@pytest.mark.parametrize("has_threads", [False, True])
def test_a_learners_warnings_are_counted_and_not_shown(has_threads, monkeypatch):
    monkeypatch.setattr("fpcore.simulate.runner._PILOT_SECONDS", 0)
    filters = list(warnings.filters)  # They turn warnings into errors.
    estimators = {"learner": fp.CrossFitted("y ~ x", Grumbling(), folds=3), "design": "design"}
    with ThreadPoolExecutor(2) as pool:
        result = run(estimators, trials=6, executor=pool if has_threads else None)
    assert list(result.summary.failed) == [0, 0]
    assert list(result.summary.warned) == [6, 0]
    assert result.trials.warning[0].count("RuntimeWarning: No convergence.") == 1
    assert warnings.filters == filters


def test_an_ignored_warning_stays_ignored():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)
        result = run({"learner": fp.CrossFitted("y ~ x", Grumbling(), folds=2)})
    assert "No convergence" not in str(list(result.trials.warning))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: run({"a": LINE}, quantity="cdf"), "needs at="),
        (lambda: run({"a": LINE}, quantity="quantile", at=50), "shares from 0 to 1"),
        (lambda: run({"a": LINE}, quantity="cdf", at=[1, 1]), "different thresholds"),
        (lambda: run({"a": LINE}, at=1), "takes no at="),
        (lambda: run({"a": LINE}, quantity="cdf", at=1, interval="adjusted"), "mean or a total"),
        (lambda: run({"a": LINE}, quantity="cdf", at=[1], truth=len), "must give a Series"),
        (lambda: run({"a": Estimator(LINE, method="naive")}), "For a mean, the method of 'a'"),
        (lambda: Estimator("design"), "must be a model"),
        (lambda: Estimator(LINE, method="best"), "method must be one of"),
        (lambda: Estimator(LINE, design=fp.Design(UNITS)), "True or False"),
    ],
)
def test_settings_that_would_fail_every_trial_are_refused(call, message):
    with pytest.raises(fp.InputError, match=message):
        call()


def test_a_design_needs_a_sample():
    with gathering_warnings() as messages:
        run({"a": Estimator(LINE, design=True)}, {"first": lambda frame, rng: np.arange(30)})
    assert "design=True needs a sampler that gives a Sample" in messages[0]
