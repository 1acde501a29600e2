"""Python-level work shared among threads."""

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import AbstractContextManager
from threading import Event
from typing import TypeVar

from fpcore._progress import progress
from fpcore.runtime.blas import blas_threads
from fpcore.runtime.machine import kernel_threads, thread_count

T = TypeVar("T")
U = TypeVar("U")


def serial_blas() -> AbstractContextManager[None]:
    """Keep BLAS to one thread within the block."""
    return blas_threads(1)


def in_order(
    job: Callable[[T], U],
    items: Sequence[T],
    description: str,
    parallel: bool = True,
    stopped: Event | None = None,
) -> Iterator[U]:
    """Yield job(item) for each item in order, with a progress bar that shows `description`.

    With `parallel`, the jobs share the threads, which pays only for long jobs. Few results are held
    at a time. `stopped` is set when the threads' work ends, even by an error or Ctrl-C, so that
    jobs that are still running can end early.
    """
    workers = min(thread_count(), len(items)) if parallel else 1
    with serial_blas():
        if workers > 1:
            results = _map_on_threads(job, items, workers, stopped or Event())
        else:
            results = map(job, items)
        yield from progress(results, description, len(items))


def _map_on_threads(
    job: Callable[[T], U], items: Sequence[T], workers: int, stopped: Event
) -> Iterator[U]:
    """Yield job(item) for each item in order, dividing the kernels' threads among the workers."""
    threads_per_job = max(thread_count() // workers, 1)

    def run(item: T) -> U:
        with kernel_threads(threads_per_job):
            return job(item)

    pool = ThreadPoolExecutor(workers)
    pending: deque[Future[U]] = deque()
    try:
        for item in items:
            pending.append(pool.submit(run, item))
            if len(pending) > workers + 1:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        stopped.set()
        pool.shutdown(cancel_futures=True)
