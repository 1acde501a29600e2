"""What the machine offers: threads, vector instructions and memory."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import cache
from pathlib import Path
from typing import Any

from fpcore.errors import InputError, check_choice, check_integer
from fpcore.kernels import _native

_MOST_THREADS = 4096
_LANES = {"baseline": 2, "neon": 2, "avx2": 4, "avx512": 8}
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")

_threads: ContextVar[int | None] = ContextVar("fpcore_threads", default=None)


@contextmanager
def threads(count: int) -> Iterator[None]:
    """Use at most `count` threads within the block, in the kernels and in BLAS.

    The kernels' limit holds for the calling thread. BLAS has one limit for the whole process.
    """
    count = check_integer("The number of threads", count, 1, _MOST_THREADS)
    with kernel_threads(count), blas().limit(limits=min(count, _usable_cpus())):
        yield


@contextmanager
def kernel_threads(count: int) -> Iterator[None]:
    token = _threads.set(count)
    try:
        yield
    finally:
        _threads.reset(token)


@cache
def blas() -> Any:
    """The controller of NumPy's and SciPy's BLAS threads."""
    import scipy.linalg  # noqa: F401  (only a BLAS that is loaded can be limited)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


def thread_count() -> int:
    if (count := _threads.get()) is not None:
        return count
    if text := os.environ.get("FPCORE_NUM_THREADS", "").strip():
        value = int(text) if text.isdecimal() else text
        return check_integer("FPCORE_NUM_THREADS", value, 1, _MOST_THREADS)
    return _usable_cpus()


def _usable_cpus() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


@cache
def apply_vector_cap() -> None:
    """Honours FPCORE_SIMD. It runs at first use, so that a bad value cannot break the import."""
    if cap := os.environ.get("FPCORE_SIMD", "").strip().lower():
        check_choice("FPCORE_SIMD", cap, _LANES)
        _native.select_level([name for name in _native.levels() if _LANES[name] <= _LANES[cap]][-1])


def vector_level() -> str:
    """The instructions in use: "baseline", "avx2", "avx512" or "neon"."""
    apply_vector_cap()
    return _native.level()


@cache
def memory_limit() -> int:
    """The bytes of the machine, or of the container if that has fewer."""
    limits = [os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")]
    for path in _CONTAINER_LIMITS:
        with suppress(OSError, ValueError):
            limits.append(int(Path(path).read_text()))
    return min(limits)


def require_memory(size: float, what: str, remedy: str) -> None:
    if size > memory_limit():
        raise InputError(
            f"{what} needs {size / 1e9:,.1f} GB, and there are {memory_limit() / 1e9:,.1f} GB "
            f"of memory. {remedy}"
        )
