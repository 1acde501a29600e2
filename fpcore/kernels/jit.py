"""Compilation by Numba.

Numba is slow to load, so import this module only where it is first needed.
"""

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
    """Compile a function to run without the GIL, and cache it on disk where that is possible."""
    try:
        return cast(F, numba.njit(nogil=True, cache=True, **options)(function))
    except RuntimeError:  # There is nowhere to write a cache.
        return cast(F, numba.njit(nogil=True, **options)(function))


def numeric(function: F) -> F:
    """Compile a function for fast arithmetic.

    Its sums may be reordered, which lets them be vectorised, and division by zero raises no error.
    """
    return compiled(function, fastmath={"reassoc", "contract"}, error_model="numpy")


def elementwise(function: Callable[[float], float]) -> Callable[[Floats], Floats]:
    """Compile a user's function of one number, so that it applies to each entry of an array."""
    # If the user has compiled the function already, Numba needs its Python original.
    original = getattr(function, "py_func", function)
    vectorize: Any = numba.vectorize
    try:
        return cast(Callable[[Floats], Floats], vectorize(["f8(f8)"])(original))
    except Exception as error:
        reason = " ".join(str(error).split("\n")[:2])
        raise InputError(
            f"Numba cannot compile {function!r} as a function of one number: {reason}"
        ) from error
