"""One way to map a job over threads, forked processes, any executor, or a Dask client."""

import multiprocessing
import os
import sys
import threading
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor, Future, ProcessPoolExecutor, ThreadPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from functools import partial
from pickle import PicklingError
from typing import Any, TypeVar, cast

from fpcore.errors import InputError
from fpcore.runtime.forking import can_fork
from fpcore.runtime.machine import kernel_threads, thread_count
from fpcore.runtime.parallel import serial_blas

T = TypeVar("T")
U = TypeVar("U")

_RESTARTS = 2
_inherited: list[Callable[[Any], Any]] = []  # a forked worker's job


def check_executor(executor: object) -> None:
    if not (executor is None or isinstance(executor, Executor) or _is_client(executor)):
        raise InputError(
            f"executor must be a concurrent.futures executor or a Dask Client, not {executor!r}."
        )


def mapped(job: Callable[[T], U], items: Iterable[T], executor: Any = None) -> Iterator[U]:
    """job(item) for each in order, each on one thread. Dask's delayed items are computed first."""
    if _is_client(executor):
        return _on_dask(job, items, executor)
    ready = (item.compute() if _is_delayed(item) else item for item in items)  # type: ignore[attr-defined]
    if executor is None:
        return _on_threads(job, ready, thread_count())
    return _windowed(
        partial(executor.submit, alone, job), ready, getattr(executor, "_max_workers", 8)
    )


def forked(job: Callable[[T], U], items: list[T], workers: int) -> Iterator[U]:
    """The same on processes that inherit the job, so that it need not be pickled.

    Where forking is unsafe or not allowed, threads stand in.
    """
    if workers == 1:
        yield from (alone(job, item) for item in items)
        return
    if not can_fork():
        yield from _on_threads(job, items, workers)
        return
    done, context = 0, multiprocessing.get_context("fork")
    for attempt in range(_RESTARTS + 1):
        pool = ProcessPoolExecutor(workers, context, _inherit, (job, os.getpid()))
        submit = partial(cast("Any", pool.submit), _run_inherited)
        try:
            with serial_blas():
                pool.submit(abs, 0).result()  # forks them all
            for result in _windowed(submit, items[done:], workers):
                done += 1
                yield result
            return
        except BrokenProcessPool:
            if attempt == _RESTARTS:
                raise
        finally:
            pool.shutdown(cancel_futures=True)


def alone(job: Callable[[T], U], item: T) -> U:
    with kernel_threads(1), serial_blas():
        return job(item)


def _windowed(submit: Callable[[T], "Future[U]"], items: Iterable[T], workers: int) -> Iterator[U]:
    pending: deque[Future[U]] = deque()
    try:
        for item in items:
            pending.append(submit(item))
            if len(pending) > 2 * workers:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    except (PicklingError, AttributeError) as error:
        if "pickle" not in str(error).lower() and "local object" not in str(error):
            raise
        raise InputError(
            f"The executor cannot send the work to its processes ({error}). Use functions defined "
            "at the top of a module, or the default executor, or Dask."
        ) from error
    finally:
        for future in pending:
            future.cancel()


def _on_threads(job: Callable[[T], U], items: Iterable[T], workers: int) -> Iterator[U]:
    """Each job limits BLAS for itself, so an iterator that is left unfinished holds no limit."""
    with ThreadPoolExecutor(workers) as pool:
        yield from _windowed(partial(pool.submit, partial(alone, job)), items, workers)


def _on_dask(job: Callable[[T], U], items: Iterable[T], client: Any) -> Iterator[U]:
    """The job travels once, as a task, which the scheduler can run again if a worker dies."""
    import cloudpickle

    shared = client.submit(cloudpickle.loads, cloudpickle.dumps(job), pure=False)

    def submit(item: T) -> Any:
        if _is_delayed(item):
            return client.submit(alone, shared, client.compute(item), pure=False)
        return client.submit(partial(alone, item=item), shared, pure=False)

    return _windowed(submit, items, 2 * max(sum(client.nthreads().values()), 1))


def _inherit(job: Callable[[Any], Any], parent: int) -> None:
    def end_with_parent() -> None:
        while os.getppid() == parent:
            time.sleep(0.5)
        os._exit(1)

    _inherited[:] = [job]
    threading.Thread(target=end_with_parent, daemon=True).start()


def _run_inherited(item: Any) -> Any:
    return alone(_inherited[0], item)


def _is_client(executor: object) -> bool:
    return "distributed" in sys.modules and isinstance(executor, sys.modules["distributed"].Client)


def _is_delayed(item: object) -> bool:
    return "dask.delayed" in sys.modules and isinstance(item, sys.modules["dask.delayed"].Delayed)
