"""A study counts whatever goes wrong in a trial, and refuses sizes that it could never hold."""

from functools import partial

import numpy as np
import pandas as pd
import pytest

import fpcore as fp
from fpcore.errors import warn
from fpcore.runtime import machine as _runtime

UNITS = pd.DataFrame({"value": np.arange(100.0), "zone": np.arange(100) % 2})
SAMPLERS = {"SRS": partial(fp.sampling.simple_random, n=20)}


def study(estimator, population=UNITS, samplers=SAMPLERS, **options):
    options = {"trials": 20, "rng": 1, "workers": 1} | options
    return fp.simulate.study(population, "value", samplers, {"mine": estimator}, **options)


def test_a_missing_interval_is_counted():
    def sometimes(sample, frame):
        return (50.0, 1.0, 0.0, np.nan if sample.rows.sum() % 2 else 99.0)

    with pytest.warns(fp.FpcoreWarning, match="without an interval"):
        found = study(sometimes)
    assert found.summary.warned.item() == found.trials.upper.isna().sum() > 0
    assert found.summary.coverage.item() == 1


def test_one_missing_domain_or_truth_is_a_failure_of_that_row():
    with pytest.warns(fp.FpcoreWarning, match="no finite estimate"):
        found = study(lambda sample, frame: pd.Series([49.0, np.nan]), by="zone")
    assert found.summary.failed.tolist() == [0, 20]
    with pytest.warns(fp.FpcoreWarning, match="no finite truth"):
        found = study("design", by="zone", truth=lambda frame: pd.Series([np.nan, 50.0]))
    assert found.summary.failed.tolist() == [20, 0]


def test_the_warnings_of_every_step_are_kept():
    def population(rng):
        warn("First.")
        return UNITS

    def sampler(frame, rng):
        warn("Second.")
        return [0, 1]

    def estimator(sample, frame):
        warn("Third.")
        return 1.0

    found = study(estimator, population, {"mine": sampler})
    assert set(found.trials.warning) == {"First. Second. Third."}
    assert found.summary.warned.item() == 20


def test_monte_carlo_errors():
    found = study("design", trials=40, level=0.6)
    trials = found.trials
    squares = (trials.estimate - 49.5) ** 2
    covered = (trials.lower <= 49.5) & (trials.upper >= 49.5)
    spreads = [np.std(v, ddof=1) for v in (squares, covered, trials.upper - trials.lower)]
    expected = np.array(spreads) / np.sqrt(40) / [2 * np.sqrt(squares.mean()), 1, 1]
    np.testing.assert_allclose(
        found.summary.loc[0, ["rmse_se", "coverage_se", "length_se"]].astype(float), expected
    )


@pytest.mark.parametrize(
    "call",
    [
        lambda: study("design", trials=10**9),
        lambda: study("design", trials=10**6, by="value"),
        lambda: fp.simulate.compare(UNITS, "value", "value", n=10, trials=10**8),
        lambda: fp.simulate.dumelle_population(size=10**7),
        lambda: fp.simulate.poverty_population(10**9),
        lambda: fp.simulate.two_stage_population(10**7),
        lambda: fp.simulate.weaver_population("N1", 10**9),
        lambda: fp.simulate.random_field(fp.Exponential(1, 1, 1), np.arange(10**6), neighbors=999),
    ],
)
def test_impossible_sizes_are_refused(monkeypatch, call):
    monkeypatch.setattr(_runtime, "memory_limit", lambda: 2 * 10**9)
    with pytest.raises(fp.InputError, match=r"GB, and there are 2\.0 GB"):
        call()


def test_many_empty_regions_cost_nothing():
    assert fp.simulate.two_stage_population(40, 10**4, rng=1).observed.count() == 10


@pytest.mark.parametrize("n", [90, 100])
def test_complete_domains_and_censuses_draw_no_warning(n):
    units = UNITS.assign(zone=np.arange(100) % 25)
    samplers = {"SRS": partial(fp.sampling.simple_random, n=n)}
    found = study(fp.Regression("value ~ 1"), units, samplers, by="zone", trials=3)
    assert not found.summary.warned.any()
