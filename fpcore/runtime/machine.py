"""The number of threads that fpcore may use, and the check that work fits in memory."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from fpcore.errors import InputError, check_integer
from fpcore.runtime import forking  # noqa: F401  (Importing it registers its hook for forks.)
from fpcore.runtime.blas import blas_threads
from fpcore.runtime.limits import memory_limit as memory_limit
from fpcore.runtime.limits import usable_cpus

_MOST_THREADS = 4096

_threads: ContextVar[int | None] = ContextVar("fpcore_threads", default=None)


@contextmanager
def threads(count: int) -> Iterator[None]:
    """Use at most `count` threads within a ``with`` block, in the kernels and in BLAS.

    The kernels' limit holds for the calling thread. BLAS has one limit for the whole process, so
    while blocks in several threads overlap, it takes the smallest.

    Parameters
    ----------
    count : int
        The most threads. Outside such a block, the kernels use the number in the environment
        variable FPCORE_NUM_THREADS, or else one for each usable processor.

    Yields
    ------
    None
        The limit ends with the block.

    Examples
    --------
    >>> import fpcore as fp
    >>> with fp.threads(1):
    ...     fp.kernels.distances([0], [2]).round(3)
    array([[2.]])
    """
    count = check_integer("The number of threads", count, 1, _MOST_THREADS)
    with kernel_threads(count), blas_threads(min(count, usable_cpus())):
        yield


@contextmanager
def kernel_threads(count: int) -> Iterator[None]:
    """Limit the kernels that this thread calls within the block, and leave BLAS as it is."""
    token = _threads.set(count)
    try:
        yield
    finally:
        _threads.reset(token)


def thread_count() -> int:
    """Return how many threads a kernel may use now.

    An enclosing `threads` block decides, or else FPCORE_NUM_THREADS, or else the usable processors.
    """
    count = _threads.get()
    if count is not None:
        return count
    text = os.environ.get("FPCORE_NUM_THREADS", "").strip()
    if text:
        value = int(text) if text.isdecimal() else text
        return check_integer("FPCORE_NUM_THREADS", value, 1, _MOST_THREADS)
    return usable_cpus()


def require_memory(size: float, what: str, remedy: str) -> None:
    """Refuse work that needs `size` bytes, if the process cannot have that many."""
    limit = memory_limit()
    if size > limit:
        raise InputError(
            f"{what} needs {_in_units(size)}, and there are {_in_units(limit)} of memory. {remedy}"
        )


def _in_units(size: float) -> str:
    """Format a number of bytes in GB or MB."""
    return f"{size / 1e9:,.1f} GB" if size >= 1e9 else f"{size / 1e6:,.0f} MB"
