"""Scratch files do not outlive the process, and a folder that cannot take them is named."""

import multiprocessing
import os
import resource
import signal
import subprocess
import sys
import time
from concurrent.futures import ProcessPoolExecutor

import pytest

import fpcore as fp
from fpcore.files.partitions import Part
from fpcore.population.streaming import query as streamed_query

from common import FIXED, assert_same, kriging, survey

TABLE = survey(3000, 40)
REST = TABLE[40:].drop(columns="z")
FIT = kriging(covariance=FIXED).fit(TABLE[:40])


@pytest.fixture(autouse=True)
def little_memory(monkeypatch):
    monkeypatch.setattr(streamed_query, "ROWS_IN_MEMORY", 100)


STOPPED_MIDWAY = """
import os, signal, fpcore as fp
from fpcore.models import streamed_kriging
from fpcore.population.streaming import population, query
query.ROWS_IN_MEMORY = 100

def stopping(step):
    def stop(*arguments):
        step(*arguments)
        os.killpg(0, signal.SIGTERM)
    return stop

streamed_kriging._write_points = stopping(streamed_kriging._write_points)
population._write_chunk = stopping(population._write_chunk)
units = fp.simulate.dumelle_population(size=300, dependent_share=0, rng=1)
fit = fp.Kriging("value ~ 1", ("x", "y"), covariance=fp.Exponential(1, 1, 1)).fit(units[:30])
fit.population(nonsample=iter([units[30:][["x", "y"]]]), scratch=".").{}
"""


@pytest.mark.parametrize(("call", "patience"), [("total()", 0), ("to_parquet('out')", 30)])
@pytest.mark.slow
def test_nothing_is_left_after_sigterm(tmp_path, call, patience):
    command = [sys.executable, "-c", STOPPED_MIDWAY.format(call)]
    child = subprocess.run(command, cwd=tmp_path, start_new_session=True)
    assert child.returncode == -signal.SIGTERM
    deadline = time.monotonic() + patience
    while os.listdir(tmp_path) and time.monotonic() < deadline:
        time.sleep(0.02)
    assert not os.listdir(tmp_path)


@pytest.mark.filterwarnings("ignore:.*use of fork")
def test_other_processes_share_a_folder(tmp_path):
    with ProcessPoolExecutor(2, multiprocessing.get_context("fork")) as pool:
        parts = iter([REST[:999], REST[999:]])
        found = FIT.population(nonsample=parts, executor=pool, scratch=tmp_path).total(by="kind")
    assert_same(found, FIT.population(nonsample=REST).total(by="kind"))
    assert not os.listdir(tmp_path)


@pytest.mark.parametrize(
    "job",
    [
        lambda folder: FIT.population(nonsample=iter([REST]), scratch=folder),
        lambda folder: FIT.population(nonsample=[REST], scratch=folder).total(),
        lambda folder: FIT.population(nonsample=[REST]).to_parquet(folder / "out"),
    ],
    ids=["iterator", "total", "output"],
)
def test_a_full_or_absent_folder(tmp_path, monkeypatch, job):
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    with pytest.raises(fp.InputError, match="Cannot write in"):  # noqa: PT012
        resource.setrlimit(resource.RLIMIT_FSIZE, (10_000, limits[1]))
        try:
            job(tmp_path)
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert not os.listdir(tmp_path)

    monkeypatch.delattr(Part, "chunks")  # The refusal must come before any part is read.
    with pytest.raises(fp.InputError, match=r"Cannot write in .*absent"):
        job(tmp_path / "absent")
