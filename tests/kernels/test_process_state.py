"""Overlapping calls and forks leave no limit or lock behind."""

import multiprocessing
import os
from contextlib import contextmanager
from threading import Event, Thread

import pytest
import scipy.linalg  # noqa: F401
from threadpoolctl import threadpool_info, threadpool_limits

import fpcore as fp
from fpcore.runtime.executors import forked, mapped
from fpcore.runtime.parallel import serial_blas

from common import XY, survey

pytestmark = pytest.mark.filterwarnings("ignore:.*use of fork")


def blas_counts():
    return {info["num_threads"] for info in threadpool_info() if info["user_api"] == "blas"}


@pytest.fixture
def three_blas_threads():
    with threadpool_limits(3, "blas"):
        if blas_counts() != {3}:
            pytest.skip("this BLAS has no setting for threads")
        yield


@contextmanager
def in_another_thread(job):
    """Run job(pause) in a thread, which stays at its pause until the block ends."""
    paused = Event()
    resumed = Event()

    def pause(*_):
        paused.set()
        resumed.wait(60)

    thread = Thread(target=job, args=[pause])
    thread.start()
    assert paused.wait(60)
    try:
        yield
    finally:
        resumed.set()
        thread.join()


def holding(context):
    def job(pause):
        with context:
            pause()

    return in_another_thread(job)


def in_a_fork(job):
    with multiprocessing.get_context("fork").Pool(1) as pool:
        return pool.apply_async(job).get(60)


@pytest.mark.parametrize("first", [serial_blas, lambda: fp.threads(1), lambda: fp.threads(2)])
@pytest.mark.parametrize("second", [serial_blas, lambda: fp.threads(1)])
def test_blas_limits_may_end_in_any_order(three_blas_threads, first, second):
    later = second()
    with holding(first()):
        later.__enter__()
    assert blas_counts() == {1}
    later.__exit__(None, None, None)
    assert blas_counts() == {3}


def test_a_fork_drops_the_limits_of_other_threads(three_blas_threads):
    with holding(serial_blas()):
        assert in_a_fork(blas_counts) == {3}


def test_unfinished_work_holds_no_limit(three_blas_threads):
    results = mapped(abs, [-1])
    assert next(results) == 1
    assert blas_counts() == {3}


def a_share():
    return fp.Regression("z ~ cover").fit(survey(60, 30)).population().cdf(5, draws=0).estimate


def test_a_fork_while_another_thread_computes_a_cached_value(monkeypatch):
    population = fp.Regression("z ~ cover").fit(survey(60, 30)).population()
    predictor = population._predictor
    distributions = predictor.distributions()

    class Slow:
        def __init__(self, pause):
            self.distributions = lambda: pause() or distributions

    def job(pause):
        monkeypatch.setattr(population, "_predictor", Slow(pause))
        population.units()

    expected = a_share()
    with in_another_thread(job):
        assert in_a_fork(a_share) == expected


def a_compiled_square():
    from fpcore.kernels.jit import elementwise

    return elementwise(lambda value: value * value)(3.0)


def test_a_fork_while_another_thread_compiles():
    from numba.core.compiler_lock import global_compiler_lock

    fp.sampling.grts(survey(60, 30), 5, XY, rng=1)
    started = Event()

    def compile_slowly():
        with global_compiler_lock:
            started.set()
            Event().wait(0.5)

    thread = Thread(target=compile_slowly)
    thread.start()
    started.wait()
    assert in_a_fork(a_compiled_square) == 9
    thread.join()


def test_threads_stand_in_for_forks_while_another_thread_works():
    with in_another_thread(lambda pause: list(forked(pause, [0], 1))):
        assert set(forked(lambda _: os.getpid(), [0, 1, 2], 2)) == {os.getpid()}
