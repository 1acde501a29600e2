"""Which vector instructions the compiled core uses."""

import os
from functools import cache

from fpcore.errors import check_choice
from fpcore.kernels import _native

# A vector of each instruction set holds this many doubles.
_LANES = {"baseline": 2, "neon": 2, "avx2": 4, "avx512": 8}


@cache
def apply_vector_cap() -> None:
    """Keep the compiled core to vectors no wider than the variable FPCORE_SIMD allows.

    This runs at first use, so that a bad value cannot break the import.
    """
    cap = os.environ.get("FPCORE_SIMD", "").strip().lower()
    if not cap:
        return
    check_choice("FPCORE_SIMD", cap, _LANES)
    allowed = [name for name in _native.levels() if _LANES[name] <= _LANES[cap]]
    _native.select_level(allowed[-1])


def vector_level() -> str:
    """Return the name of the vector instructions that the compiled core uses.

    They are the widest that the processor runs, unless the environment variable FPCORE_SIMD names
    narrower ones.

    Returns
    -------
    str
        One of ``"baseline"``, ``"avx2"``, ``"avx512"`` and ``"neon"``.
    """
    apply_vector_cap()
    return _native.level()
