"""The door to Numba, which is slow to load. Import this at first use."""

import os
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba.core.compiler_lock import global_compiler_lock

from fpcore._types import Floats
from fpcore.errors import InputError

F = TypeVar("F", bound=Callable[..., Any])

# A fork waits for another thread's compilation, whose lock the child could never take.
os.register_at_fork(
    before=global_compiler_lock.acquire,
    after_in_parent=global_compiler_lock.release,
    after_in_child=global_compiler_lock.release,
)


def compiled(function: F, **options: Any) -> F:
    try:
        return cast(F, numba.njit(nogil=True, cache=True, **options)(function))
    except RuntimeError:  # there is nowhere to write a cache
        return cast(F, numba.njit(nogil=True, **options)(function))


def numeric(function: F) -> F:
    """Its sums may be reordered, and so vectorised, and its divisions are not checked."""
    return compiled(function, fastmath={"reassoc", "contract"}, error_model="numpy")


def elementwise(function: Callable[[float], float]) -> Callable[[Floats], Floats]:
    """A user's function of one number, compiled for arrays."""
    try:
        vectorize: Any = numba.vectorize
        return cast(
            Callable[[Floats], Floats],
            vectorize(["f8(f8)"])(getattr(function, "py_func", function)),
        )
    except Exception as error:
        reason = " ".join(str(error).split("\n")[:2])
        raise InputError(
            f"Numba cannot compile {function!r} as a function of one number: {reason}"
        ) from error
