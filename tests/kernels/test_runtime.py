"""The kernels obey the settings for threads and vector instructions, and stop on a signal."""

import os
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import fpcore as fp
from fpcore import kernels as K
from fpcore.kernels import _native
from fpcore.runtime.machine import thread_count

from common import FIXED


def python(code, **environment):
    command = [sys.executable, "-P", "-c", code]
    return subprocess.run(command, env=os.environ | environment, capture_output=True, text=True)


def every_kernel(threads):
    points = np.random.default_rng(0).random((20_000, 2))
    with fp.threads(threads):
        graph = K.vecchia_graph(points, 10)
        parts = [
            K.covariance_sum(FIXED, points, points[:, 0], points[:300]),
            K.covariance_sum(FIXED, points, points[:, 0], points, method="grid"),
            K.tapered_covariance(FIXED, points, 0.01).data,
            graph.order,
            [K.vecchia_loglik(FIXED, graph, points[:, 0])],
        ]
    return np.concatenate(parts)


def test_results_do_not_depend_on_threads():
    alone = every_kernel(1)
    with ThreadPoolExecutor(2) as pool:
        for shared in pool.map(every_kernel, (2, 5)):
            assert_array_equal(shared, alone)


def test_the_thread_setting(monkeypatch):
    monkeypatch.setenv("FPCORE_NUM_THREADS", "3")
    with fp.threads(7):
        assert thread_count() == 7
    assert thread_count() == 3
    monkeypatch.setenv("FPCORE_NUM_THREADS", "many")
    with pytest.raises(fp.InputError, match="FPCORE_NUM_THREADS"):
        K.distances([0])


@pytest.mark.parametrize("cap", _native.levels())
@pytest.mark.slow
def test_the_environment_caps_the_vector_level(cap):
    result = python("import fpcore; print(fpcore.kernels.vector_level())", FPCORE_SIMD=cap)
    assert result.stdout.strip() == cap


def test_an_unknown_vector_level_is_named():
    result = python("import fpcore; fpcore.kernels.distances([0])", FPCORE_SIMD="mmx")
    assert "InputError: FPCORE_SIMD must be one of" in result.stderr


def test_a_signal_stops_a_long_sum():
    def interrupt(*_):
        raise KeyboardInterrupt

    points = np.random.default_rng(0).random(2_000_000)  # an hour's work
    before = signal.signal(signal.SIGALRM, interrupt)
    signal.setitimer(signal.ITIMER_REAL, 0.3)
    try:
        with pytest.raises(KeyboardInterrupt):
            K.covariance_sum(FIXED, points, points, points, method="direct")
    finally:
        signal.signal(signal.SIGALRM, before)
