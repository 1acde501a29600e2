"""A checkpoint resumes its own study, and no other."""

import json
import shutil
import subprocess
import sys
from dataclasses import field, make_dataclass
from functools import partial
from pathlib import Path
from threading import Lock

import geopandas as gpd
import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy import sparse

import fpcore as fp
from fpcore.simulate.first_digest import first_digest
from fpcore.simulate.identity import digest

FIRST_FORMAT = Path(__file__).parent / "checkpoints"  # three trials each, and never to be changed

ROWS = np.arange(200)
UNITS = pd.DataFrame({"x": ROWS % 20 * 1.0, "y": ROWS // 20 * 1.0, "value": ROWS * 37 % 101 / 4})
SAMPLERS = {"SRS": partial(fp.sampling.simple_random, n=20)}


def study(estimator, checkpoint, trials=6):
    options = {"trials": trials, "rng": 1, "workers": 1, "checkpoint": checkpoint}
    return fp.simulate.study(UNITS, "value", SAMPLERS, {"mine": estimator}, **options)


def study_of_models(checkpoint, trials):
    estimators = {
        "design": "design",
        "regression": fp.Regression("value ~ x"),
        "kriging": fp.Kriging("value ~ 1", ("x", "y"), covariance=fp.Exponential(30, 2, 20)),
    }
    options = {"trials": trials, "rng": 1, "checkpoint": checkpoint}
    return fp.simulate.study(UNITS, "value", SAMPLERS, estimators, **options)


def comparison(checkpoint, trials):
    options = {"trials": trials, "rng": 1, "checkpoint": checkpoint, "full": True}
    return fp.simulate.compare(UNITS, "value", ("x", "y"), n=20, **options)


def edit_trial(folder, number, change):
    [path] = folder.glob(f"trials-{number:09}-*")
    stored = json.loads(path.read_text())
    change(stored[str(number)][0])
    path.write_text(json.dumps(stored))


def mark(record):
    record[-6] = 1234.5


@pytest.mark.parametrize("run", [study_of_models, comparison])
def test_the_first_format_resumes(tmp_path, run):
    folder = shutil.copytree(FIRST_FORMAT / run.__name__, tmp_path / "copy")
    edit_trial(folder, 2, mark)
    expected = run(None, 5).trials
    expected.loc[expected.trial.eq(2).idxmax(), "estimate"] = 1234.5
    if run is comparison:  # Its search is now more exact, and the stored trials stand as they are.
        for path in folder.glob("trials-*"):
            for number, records in json.loads(path.read_text()).items():
                stored = [record[-6] for record in records]
                expected.loc[expected.trial.eq(int(number)), "estimate"] = stored
    for _ in range(2):
        np.testing.assert_allclose(run(folder, 5).trials.estimate, expected.estimate, rtol=1e-4)


def test_old_trials_with_other_results_are_not_mixed_with_new_ones(tmp_path):
    folder = shutil.copytree(FIRST_FORMAT / "comparison", tmp_path / "copy")
    edit_trial(folder, 0, mark)
    with pytest.warns(fp.FpcoreWarning, match="set aside"):
        assert comparison(folder, 4).trials.equals(comparison(None, 4).trials)


def test_digests_outlast_a_move_and_a_new_option(monkeypatch):
    settings = [SAMPLERS, fp.Kriging, fp.bayes.Regression, fp.Vecchia(12)]
    before = (digest(settings), first_digest(settings))
    for moved in (fp.sampling.simple_random, fp.Kriging, fp.bayes.Regression):
        monkeypatch.setattr(moved, "__module__", "fpcore._elsewhere")
    grown = make_dataclass("Vecchia", [("order", str, field(default="a")), ("neighbors", int, 30)])
    grown.__module__ = "fpcore._elsewhere"
    settings[-1] = grown(neighbors=12)
    assert (digest(settings), first_digest(settings)) == before
    settings[-1] = grown("b", 12)
    assert digest(settings) != before[0]
    assert first_digest(settings) != before[1]


def test_an_estimate_and_a_designs_methods_keep_their_first_digests():
    estimate = fp.Estimate(4.0, 1.0, 2.0, 6.0, "mine", n=4, df=3.0)
    design = fp.Design({"a": [1.0, 3.0, 5.0, 7.0]})
    found = [first_digest([held]).value[:16] for held in (estimate, fp.Design.mean, design.total)]
    assert found == ["c73598f1e8872f34", "0869c4b2c4782524", "1ce18538bce4614c"]
    assert digest(estimate) == digest(fp.Estimate(4.0, 1.0, 2.0, 6.0, "mine"))
    assert digest(estimate) != digest(fp.Estimate(4.0, 1.5, 2.0, 6.0, "mine"))


class Holder:
    def __init__(self, values):
        self.values = values
        self.lock = Lock()
        self.itself = self

    def estimate(self, sample, frame):
        return self.values.mean()


def reading_a_global(values):
    return eval("lambda sample, frame: OFFSET.mean()", {"OFFSET": values, "__name__": "script"})


def nested(values):
    for _ in range(30):
        values = [values]
    return values


HOLDERS = {
    "series": pd.Series,
    "index": pd.Index,
    "labels of a frame": lambda v: pd.DataFrame({"a": 1}, index=v),
    "text": lambda v: pd.Series(v).astype(str),
    "categories": pd.Categorical,
    "objects": lambda v: v.astype(object),
    "masked": lambda v: np.ma.masked_array(np.zeros(len(v)), v > 0),
    "polars frame": lambda v: pl.DataFrame({"a": v}),
    "polars series": pl.Series,
    "points": lambda v: gpd.GeoDataFrame(geometry=gpd.points_from_xy(v, v), crs=5070),
    "sparse": lambda v: sparse.csr_array(v[np.newaxis]),
    "closure": lambda v: lambda: v,
    "default": lambda v: lambda held=v: held,
    "method": lambda v: Holder(v).estimate,
    "global": reading_a_global,
    "nested": nested,
    "design": lambda v: fp.Design(pd.DataFrame({"a": v})),
    "fit": lambda v: fp.Regression("a ~ 1").fit({"a": v + np.arange(len(v))}),
}


@pytest.mark.parametrize("hold", HOLDERS.values(), ids=HOLDERS)
def test_one_value_among_thousands_changes_the_digest(hold):
    changed = np.zeros(3000)
    changed[1500] = 1e-3
    assert digest(hold(np.zeros(3000))) == digest(hold(np.zeros(3000)))
    assert digest(hold(np.zeros(3000))) != digest(hold(changed))


@pytest.mark.slow
def test_the_digest_is_the_same_in_another_process():
    script = """
import numpy as np, pandas as pd, scipy.stats, fpcore as fp
from fpcore.simulate.identity import digest
class Mine:
    def __call__(self): return table
table = pd.DataFrame({"a": ["p", "q"]})
print(digest([Mine(), {"a", "b", "c"}, np.median, scipy.stats.norm(1), np.random.default_rng()]))
"""
    command = [sys.executable, "-P", "-c", script]
    assert subprocess.check_output(command) == subprocess.check_output(command)


def shifted(sample, frame, offset):
    return (frame.value + offset).mean()


def test_a_changed_series_is_another_study(tmp_path):
    offset = pd.Series(0.0, UNITS.index)
    study(partial(shifted, offset=offset), tmp_path)
    with pytest.raises(fp.InputError, match="other data"):
        study(partial(shifted, offset=offset.mask(ROWS == 100, 1000.0)), tmp_path)


MACHINE = {"error": None, "calls": 0}


def fragile(sample, frame):
    MACHINE["calls"] += 1
    if MACHINE["error"] and sample.rows.sum() % 2:
        raise MACHINE["error"]
    return frame.value.mean()


@pytest.mark.parametrize("error", [MemoryError(), OSError(24, "Too many"), RuntimeError("busy")])
def test_trials_that_failed_in_passing_run_again(tmp_path, monkeypatch, error):
    monkeypatch.setitem(MACHINE, "error", error)
    with pytest.warns(fp.FpcoreWarning, match="had a failure"):
        study(fragile, tmp_path)
    MACHINE["error"] = None
    assert study(fragile, tmp_path).trials.equals(study(fragile, None).trials)
    MACHINE["calls"] = 0
    study(fragile, tmp_path)
    assert MACHINE["calls"] == 1


@pytest.mark.filterwarnings("ignore:.*had a failure")
def test_failures_that_recur_are_not_all_run_again(tmp_path, monkeypatch):
    monkeypatch.setitem(MACHINE, "error", ZeroDivisionError())
    failed = study(fragile, tmp_path, 20).summary.failed.item()
    MACHINE["calls"] = 0
    assert study(fragile, tmp_path, 20).summary.failed.item() == failed > 2
    assert MACHINE["calls"] == 2


def test_a_folder_that_cannot_be_written_is_refused_before_any_trial(tmp_path):
    (tmp_path / "file").touch()
    MACHINE["calls"] = 0
    with pytest.raises(fp.InputError, match="Cannot use the checkpoint"):
        study(fragile, tmp_path / "file" / "run")
    assert MACHINE["calls"] == 0
