from fpcore._types import Floats, Integers

def factor(
    matrix: Floats,
    offsets: Integers,
    partial_sill: float,
    nuggets: Floats,
    region_variance: float,
    columns: Floats,
) -> float: ...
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
