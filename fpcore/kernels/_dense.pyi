"""The dense likelihoods that Cython compiles. _dense.pyx documents each argument."""

from fpcore._types import Floats, Integers

def factor(
    matrices: Floats,
    offsets: Integers,
    partial_sills: Floats,
    nuggets: Floats,
    region_variances: Floats,
    columns: Floats,
) -> Floats: ...
def sweep(
    matrix: Floats,
    offsets: Integers,
    partial_sill: float,
    nuggets: Floats,
    region_variance: float,
    columns: Floats,
    contrast: Floats,
    weights: Floats,
    hurdles: Floats,
) -> tuple[float, Integers, Floats]: ...
