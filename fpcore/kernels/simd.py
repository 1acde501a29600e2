"""Which vector instructions the compiled core uses."""

import os
from functools import cache

from fpcore.errors import check_choice
from fpcore.kernels import _native
from fpcore.runtime.limits import memory_limit as memory_limit

_LANES = {"baseline": 2, "neon": 2, "avx2": 4, "avx512": 8}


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
