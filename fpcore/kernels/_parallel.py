"""Python-level work shared among threads."""

import os
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from threading import Event, Lock
from typing import Any, ClassVar, TypeVar

from fpcore._progress import progress
from fpcore.kernels._runtime import blas, kernel_threads, thread_count

T = TypeVar("T")
U = TypeVar("U")


class _SerialBlas:
    """The limit is the process's, so the first caller to come sets it and the last lifts it."""

    lock = Lock()
    limits: ClassVar[list[Any]] = []


os.register_at_fork(after_in_child=lambda: setattr(_SerialBlas, "lock", Lock()))


@contextmanager
def serial_blas() -> Iterator[None]:
    with _SerialBlas.lock:
        _SerialBlas.limits.append(None if _SerialBlas.limits else blas().limit(limits=1))
    try:
        yield
    finally:
        with _SerialBlas.lock:
            if limit := _SerialBlas.limits.pop():
                limit.restore_original_limits()


def in_order(
    job: Callable[[T], U],
    items: Sequence[T],
    description: str,
    parallel: bool = True,
    stopped: Event | None = None,
) -> Iterator[U]:
    """job(item) for each, with few results held at a time. Threads pay for long jobs only.

    `stopped` is set on an error or Ctrl-C, so that jobs still running can end early.
    """
    workers = min(thread_count(), len(items)) if parallel else 1
    with serial_blas():
        results = (
            _shared(job, items, workers, stopped or Event()) if workers > 1 else map(job, items)
        )
        yield from progress(results, description, len(items))


def _shared(job: Callable[[T], U], items: Sequence[T], workers: int, stopped: Event) -> Iterator[U]:
    share = thread_count() // workers

    def run(item: T) -> U:
        with kernel_threads(share):
            return job(item)

    pool, pending = ThreadPoolExecutor(workers), deque[Future[U]]()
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
