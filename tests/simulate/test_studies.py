"""Studies and the four-way comparison, on any workers."""

import json
import multiprocessing
import os
import signal
import subprocess
import sys
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from functools import partial

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster
from hypothesis import given
from hypothesis import strategies as st

import fpcore as fp
from fpcore.cli import main
from fpcore.errors import gathering_warnings
from fpcore.population.streaming import query as streamed_query
from fpcore.solvers.kriging import out_of_core
from fpcore.solvers.kriging.small_sample import Frame, SmallSampleKriging

from common import XY, assert_same, kriging, shared, survey

UNITS = fp.simulate.dumelle_population(response="lognormal", dependent_share=0.9, size=400, rng=0)
SAMPLERS = {
    "SRS": partial(fp.sampling.simple_random, n=40),
    "GRTS": partial(fp.sampling.grts, n=40, coords=XY),
}


def compare(population=UNITS, **options):
    settings = {"n": 40, "trials": 200, "rng": 1, "full": True} | options
    return fp.simulate.compare(population, "value", XY, **settings)


@pytest.mark.parametrize("interval", ["normal", "adjusted"])
@pytest.mark.slow
def test_the_comparison_is_a_study_of_the_public_estimators(interval):
    estimators = {"DB": "design", "MB": fp.Kriging("value ~ 1", XY)}
    slow = fp.simulate.study(
        UNITS, "value", SAMPLERS, estimators, trials=12, interval=interval, rng=1
    ).trials
    quick, values = (
        compare(trials=12, interval=interval).trials,
        ["estimate", "se", "lower", "upper"],
    )
    assert (slow.sampler + "-" + slow.estimator).equals(quick.approach)
    gaps = (slow[values] - quick[values]).abs().max(axis=1) / slow.se
    assert gaps[slow.estimator == "DB"].max() < 1e-9
    assert gaps[slow.estimator == "MB"].max() < 1e-3


@given(st.integers(0, 999), st.booleans(), st.booleans())
def test_small_kriging_is_the_public_kriging(seed, reused, globe):
    from fpcore.kernels.inputs import as_points

    rows = np.random.default_rng(seed).choice(400, 40, replace=False)
    small = SmallSampleKriging(
        Frame(as_points("", UNITS[list(XY)], globe), globe, reused),
        rows,
        UNITS.value.to_numpy()[rows],
    )
    table, crs = UNITS.assign(value=UNITS.value[rows]), "EPSG:4326" if globe else None
    free = fp.Kriging("value ~ 1", XY, crs=crs).fit(table)
    with gathering_warnings():  # The values are lognormal, so the sample may contradict the model.
        expected = free.population().mean()
    estimate, se, *_ = small.mean(False, 0.95)
    assert estimate.item() == pytest.approx(expected.estimate, abs=1e-3 * se.item())
    assert se.item() == pytest.approx(expected.se, rel=1e-3)


@pytest.mark.slow
def test_the_lakes_match_the_paper_and_adjusted_intervals_cover():
    lakes = shared("nla2012_lakes.csv").dropna(subset="mercury")
    paper = (
        shared("dumelle_lakes_results.csv")
        .query("response == 'mercury' and n == 50")
        .set_index("approach")
    )
    normal, adjusted = (
        fp.simulate.compare(
            lakes, "mercury", XY, n=50, trials=1500, interval=kind, rng=1
        ).set_index("approach")
        for kind in ("normal", "adjusted")
    )
    assert (normal.rmse / paper.rmse - 1).abs().max() < 0.08
    assert (normal.coverage - paper.coverage).abs().max() < 0.03
    assert (adjusted.coverage + 2 * adjusted.coverage_se).min() > 0.93


def test_the_summary_is_of_the_trials_and_failures_are_kept():
    def fickle(sample, frame, rng):
        if rng.random() < 0.3:
            raise ZeroDivisionError("as planned")
        assert frame.value.count() == 40
        return frame.value.mean(), 0.2, frame.value.mean() - 0.3, frame.value.mean() + 0.3

    make = partial(fp.simulate.dumelle_population, size=100)
    with pytest.warns(fp.FpcoreWarning, match="ZeroDivisionError: as planned"):
        found = fp.simulate.study(
            make, "value", {"SRS": SAMPLERS["SRS"]}, {"mine": fickle}, trials=60, rng=0
        )
    good, row = found.trials.dropna(subset="estimate"), found.summary.iloc[0]
    errors = good.estimate - good.truth
    assert (len(found.trials), found.trials.truth.nunique(), row.failed) == (60, 60, 60 - len(good))
    assert (row.bias, row.bias_se, row.rmse) == pytest.approx(
        (errors.mean(), errors.sem(), np.sqrt(np.mean(errors**2)))
    )
    assert (row.coverage, row.length) == pytest.approx((np.mean(errors.abs() < 0.3), 0.6))


def test_domains_have_their_own_truths():
    units = UNITS.assign(east=UNITS.x > 0.5)
    found = fp.simulate.study(
        units, "value", SAMPLERS, {"DB": "design"}, by="east", quantity="total", trials=20, rng=0
    )
    assert found.trials.groupby("domain").truth.first().tolist() == pytest.approx(
        units.groupby("east").value.sum()
    )
    assert (found.summary.bias.abs() < 4 * found.summary.bias_se).all()


@pytest.mark.slow
def test_results_do_not_depend_on_the_workers():
    expected = compare(workers=1).trials
    assert compare(workers=3).trials.equals(expected)
    with ThreadPoolExecutor(2) as threads:
        assert compare(trials=50, executor=threads).trials.equals(expected[:200])


@pytest.mark.slow
def test_spawned_processes_give_the_same_results():
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as processes:
        assert compare(executor=processes).trials.equals(compare(workers=1).trials)
        with pytest.raises(fp.InputError, match="cannot send"):
            compare(lambda rng: UNITS, executor=processes)


@pytest.mark.slow
def test_a_killed_study_resumes(tmp_path, capsys):
    UNITS.to_csv(tmp_path / "units.csv", index=False)
    command = ["study", str(tmp_path / "units.csv"), "--variable", "value", "--coords", "x,y"]
    command += ["-n", "40", "--trials", "800", "--seed", "1", "--json"]
    folder = tmp_path / "checkpoint"
    with subprocess.Popen(
        [sys.executable, "-m", "fpcore", *command, "--checkpoint", folder]
    ) as child:
        while child.poll() is None and not any(
            len(json.loads(p.read_text())) > 1 for p in folder.glob("trials-*")
        ):
            time.sleep(0.01)
        child.kill()
    assert child.returncode == -signal.SIGKILL
    min(folder.glob("trials-*")).write_text('{"0": [["SRS')
    assert main([*command, "--checkpoint", str(folder)]) == 0
    resumed = capsys.readouterr().out
    assert main(command) == 0
    assert resumed == capsys.readouterr().out
    assert main([*command, "--checkpoint", str(folder), "-n", "41"]) == 2
    assert "other data, settings or rng" in capsys.readouterr().err


def killing(flag):
    """A population whose maker kills the first worker that calls it."""
    parent = os.getpid()

    def make(rng):
        if os.getpid() != parent and not flag.exists():
            flag.touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return fp.simulate.dumelle_population(size=200, rng=rng)

    return make


@pytest.mark.slow
def test_a_local_worker_may_die(tmp_path):
    make = killing(tmp_path / "killed")
    assert compare(make, workers=2).trials.equals(compare(make, workers=1).trials)
    assert (tmp_path / "killed").exists()


@pytest.mark.filterwarnings(
    "ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning"
)
@pytest.mark.slow
def test_on_a_dask_cluster(tmp_path, monkeypatch):
    monkeypatch.setattr(streamed_query, "ROWS_IN_MEMORY", 1000)
    monkeypatch.setattr(out_of_core, "POINTS_IN_MEMORY", 3000)
    make, table = killing(tmp_path / "killed"), survey(6000, 50)
    fit, options = (
        kriging().fit(table[:50]),
        {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "local_directory": tmp_path},
    )
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        Client(cluster) as client,
    ):
        assert compare(make, executor=client).trials.equals(compare(make, workers=1).trials)
        assert (tmp_path / "killed").exists()
        streamed = fit.population(
            nonsample=dd.from_pandas(table[50:], npartitions=3), executor=client
        )
        whole = fit.population(nonsample=table[50:])
        assert_same(streamed.mean(), whole.mean(), 1e-3)
        np.testing.assert_allclose(
            *(p.cdf(5, by="kind", draws=0).estimate for p in (streamed, whole))
        )


def test_dumelles_populations_have_their_moments():
    for layout in ("grid", "random"):
        tables = [fp.simulate.dumelle_population(layout, size=100, rng=seed) for seed in range(300)]
        values = pd.concat([table.value for table in tables])
        assert (values.mean(), values.var()) == pytest.approx((0, 2), abs=0.12)
    assert np.mean([t.value.mean() ** 2 for t in tables]) > 0.25


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n": 401}, "400 units"),
        ({"executor": 4}, "executor must be"),
        ({"interval": "t"}, "one of"),
    ],
)
def test_bad_settings_are_named(options, message):
    with pytest.raises(fp.InputError, match=message):
        compare(**options)


def test_estimators_see_the_sample_alone():
    def east(frame, rng):
        return fp.sampling.simple_random(frame[frame.x > 0.5], 30, rng=rng)

    def seen(sample, frame):
        return frame.value.count() + 100 * (frame.dropna().x <= 0.5).sum()

    found = fp.simulate.study(UNITS, "VALUE", {"east": east}, {"seen": seen}, trials=3, rng=1)
    assert found.trials.estimate.tolist() == [30, 30, 30]


def test_totals_of_unsampled_domains_are_zero():
    units = UNITS.assign(value=1.0, zone=np.arange(400) % 8)
    samplers = {"SRS": partial(fp.sampling.simple_random, n=6)}
    estimators = {"DB": "design", "own": lambda s, f: f.groupby("zone").value.count() * 400 / 6}
    found = fp.simulate.study(
        units, "value", samplers, estimators, quantity="total", by="zone", trials=20, rng=1
    ).trials
    np.testing.assert_allclose(*(own.estimate for _, own in found.groupby("estimator")))


def test_a_checkpoint_notices_a_changed_global(tmp_path, monkeypatch):
    samplers = {"SRS": lambda frame, rng: SAMPLERS["SRS"](frame, rng=rng)}
    run = partial(fp.simulate.study, UNITS, "value", samplers, {"DB": "design"}, trials=3, rng=1)
    assert run(checkpoint=tmp_path).trials.equals(run(checkpoint=tmp_path).trials)
    monkeypatch.setitem(SAMPLERS, "SRS", partial(fp.sampling.simple_random, n=41))
    with pytest.raises(fp.InputError, match="other results"):
        run(checkpoint=tmp_path)


def test_a_census_is_exact():
    assert compare(UNITS[:20], n=20, trials=3).summary.rmse.max() < 1e-12
