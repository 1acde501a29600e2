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

# If a forked worker dies, the pool is started again at most this many times.
_RESTARTS = 2
# An executor that does not tell its number of workers is taken to have this many.
_ASSUMED_WORKERS = 8

# In a forked worker, this list holds the job.
_inherited_job: list[Callable[[Any], Any]] = []


def check_executor(executor: object) -> None:
    """Refuse anything but None, a `concurrent.futures` executor or a Dask client."""
    if not (executor is None or isinstance(executor, Executor) or _is_dask_client(executor)):
        raise InputError(
            f"executor must be a concurrent.futures executor or a Dask Client, not {executor!r}."
        )


def mapped(job: Callable[[T], U], items: Iterable[T], executor: Any = None) -> Iterator[U]:
    """Yield job(item) for each item in order, on the executor or else on a pool of threads.

    Each job keeps to one thread. An item that is a Dask delayed object is computed first.
    """
    if _is_dask_client(executor):
        return _on_dask(job, items, executor)
    ready = (item.compute() if _is_delayed(item) else item for item in items)  # type: ignore[attr-defined]
    if executor is None:
        return _on_threads(job, ready, thread_count())
    workers = getattr(executor, "_max_workers", _ASSUMED_WORKERS)
    return _results_in_order(partial(executor.submit, alone, job), ready, workers)


def forked(job: Callable[[T], U], items: list[T], workers: int) -> Iterator[U]:
    """Yield job(item) for each item in order, on forked processes.

    The processes inherit the job, so it need not be pickled. Where forking is unsafe or not
    allowed, threads stand in. If a process dies, a new pool takes up the items that have not been
    yielded.
    """
    if workers == 1:
        yield from (alone(job, item) for item in items)
        return
    if not can_fork():
        yield from _on_threads(job, items, workers)
        return
    done = 0
    context = multiprocessing.get_context("fork")
    for attempt in range(_RESTARTS + 1):
        pool = ProcessPoolExecutor(
            workers, mp_context=context, initializer=_start_worker, initargs=(job, os.getpid())
        )
        submit = partial(cast("Any", pool.submit), _run_inherited)
        try:
            # The first task forks all the workers, which must happen while BLAS has one thread.
            with serial_blas():
                pool.submit(abs, 0).result()
            for result in _results_in_order(submit, items[done:], workers):
                done += 1
                yield result
            return
        except BrokenProcessPool:
            if attempt == _RESTARTS:
                raise
        finally:
            pool.shutdown(cancel_futures=True)


def alone(job: Callable[[T], U], item: T) -> U:
    """Return job(item), with the kernels and BLAS each kept to one thread."""
    with kernel_threads(1), serial_blas():
        return job(item)


def _results_in_order(
    submit: Callable[[T], "Future[U]"], items: Iterable[T], workers: int
) -> Iterator[U]:
    """Submit the items and yield their results in order, about two for each worker at a time.

    That bounds the memory of waiting items and results. Unfinished work is cancelled at the end.
    """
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
    """Yield job(item) for each item in order, on a pool of threads.

    Each job limits BLAS for itself, so an iterator that is left unfinished holds no limit.
    """
    with ThreadPoolExecutor(workers) as pool:
        yield from _results_in_order(partial(pool.submit, partial(alone, job)), items, workers)


def _on_dask(job: Callable[[T], U], items: Iterable[T], client: Any) -> Iterator[U]:
    """Yield job(item) for each item in order, on a Dask cluster.

    The job is sent once, as a task, which the scheduler can run again if a worker dies.
    """
    import cloudpickle

    shared_job = client.submit(cloudpickle.loads, cloudpickle.dumps(job), pure=False)

    def submit(item: T) -> Any:
        if _is_delayed(item):
            return client.submit(alone, shared_job, client.compute(item), pure=False)
        return client.submit(partial(alone, item=item), shared_job, pure=False)

    cluster_threads = max(sum(client.nthreads().values()), 1)
    return _results_in_order(submit, items, 2 * cluster_threads)


def _start_worker(job: Callable[[Any], Any], parent: int) -> None:
    """Keep the job in a newly forked worker, and make the worker end if its parent dies."""

    def end_with_parent() -> None:
        while os.getppid() == parent:
            time.sleep(0.5)
        os._exit(1)

    _inherited_job[:] = [job]
    threading.Thread(target=end_with_parent, daemon=True).start()


def _run_inherited(item: Any) -> Any:
    """Run a forked worker's job on one item."""
    return alone(_inherited_job[0], item)


def _is_dask_client(executor: object) -> bool:
    """Return whether the executor is a Dask client, without importing Dask."""
    return "distributed" in sys.modules and isinstance(executor, sys.modules["distributed"].Client)


def _is_delayed(item: object) -> bool:
    """Return whether the item is a Dask delayed object, without importing Dask."""
    return "dask.delayed" in sys.modules and isinstance(item, sys.modules["dask.delayed"].Delayed)
