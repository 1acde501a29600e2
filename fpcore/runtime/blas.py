"""Limits on the threads of BLAS, which has one setting for the whole process."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from threading import RLock, get_ident
from typing import Any


@cache
def _libraries() -> list[Any]:
    """Return the controllers of NumPy's and SciPy's BLAS."""
    import scipy.linalg  # noqa: F401  (only a BLAS that is loaded can be limited)
    from threadpoolctl import ThreadpoolController

    return list(ThreadpoolController().select(user_api="blas").lib_controllers)


class _Requests:
    """The limits that callers hold, which may begin and end in any order.

    Each thread's latest request counts, and the smallest of those applies. The setting from before
    the first request returns when the last one ends.
    """

    def __init__(self) -> None:
        self._lock = RLock()
        self._held: dict[object, tuple[int, int]] = {}  # each request's thread and limit
        self._original: list[tuple[Any, int]] = []  # each library and its own setting

    def add(self, key: object, count: int) -> None:
        """Record the calling thread's request for at most `count` threads, under a unique key."""
        libraries = _libraries()
        with self._lock:
            if not self._original:
                self._original = [(library, library.num_threads) for library in libraries]
            self._held[key] = (get_ident(), count)
            self._apply()

    def remove(self, key: object) -> None:
        """End the request with this key, if it was recorded."""
        with self._lock:
            self._held.pop(key, None)
            self._apply()

    def forget_other_threads(self) -> None:
        """Drop the requests of threads that a fork did not copy, which could never end them."""
        self._lock = RLock()
        self._held = {key: held for key, held in self._held.items() if held[0] == get_ident()}
        self._apply()

    def _apply(self) -> None:
        """Set each library to the limit that now applies, or back to its own setting."""
        # A thread's later request overwrites its earlier ones.
        latest = dict(self._held.values())
        for library, original in self._original:
            count = min(latest.values(), default=original)
            if library.num_threads != count:
                library.set_num_threads(count)
        if not latest:
            self._original = []


_requests = _Requests()
os.register_at_fork(after_in_child=_requests.forget_other_threads)


@contextmanager
def blas_threads(count: int) -> Iterator[None]:
    """Keep BLAS to at most `count` threads within the block."""
    key = object()
    try:
        _requests.add(key, count)
        yield
    finally:
        _requests.remove(key)
