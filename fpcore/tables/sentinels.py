"""Numbers that are not measurements: codes such as −9999 for "missing", and rows of totals."""

import numpy as np

from fpcore._types import Booleans, Floats
from fpcore.errors import listing, name_rows, warn
from fpcore.tables.table import Table

_NINES = [99, 99.9, 999, 999.9, 9999, 9999.9, 99999, 999999, 9999999, 99999999, 999999999]
_OTHERS = [-32768, -32767, 32767, 65535, -8888, -9998, -(2**31), 2**31 - 1, 2**32 - 1]
_WRITTEN = np.array([*(-code for code in _NINES), *_NINES[2:], *_OTHERS], dtype=np.float64)
_CODES = np.union1d(_WRITTEN, _WRITTEN.astype(np.float32))  # in ascending order
_FLOAT32_FILL = (1e20, 3.5e38)  # Rasters and NetCDF files fill with numbers of this size.
_RANGES_AWAY = 3  # A code lies this many ranges of the other values beyond them.
_LEAST_SUMMANDS = 8  # With fewer, a small count may equal the sum of the others by chance.


def find_sentinels(values: Floats, usual: Floats) -> Booleans:
    """Return which values are codes for "missing", judged against the `usual` ones of the column.

    A value counts if it is a well-known code, and is also far from all the usual values or
    negative where none of them is.
    """
    low = usual.min()
    high = usual.max()
    margin = _RANGES_AWAY * (high - low)
    found = (values < low - margin) | (values > high + margin)
    if low >= 0:
        found |= values < 0
    if found.any():
        found[found] = _is_code(values[found])
    return np.asarray(found)


def warn_of_sentinels(table: Table, names: list[str]) -> None:
    """Warn of codes for "missing" in those of these columns that hold numbers."""
    for name in dict.fromkeys(names):
        values = _numbers_if_any(table, name)
        if not len(values) or not _is_code(np.array([values.min(), values.max()])).any():
            continue
        usual = values[~_is_code(values)]
        if len(usual) > 2:
            warn_of_codes(table, name, values, usual)


def _numbers_if_any(table: Table, name: str) -> Floats:
    """Return a column's unchecked numbers, or none if it holds something else."""
    values = table.floats(name)
    if values is not None:
        return values
    column = table.column(name)
    if column.dtype.kind not in "iuf":
        return np.empty(0)
    return column.to_numpy(dtype=np.float64, na_value=np.nan)


def warn_of_codes(table: Table, name: str, values: Floats, usual: Floats) -> None:
    """Warn of codes for "missing" among the `values` of one column."""
    found = find_sentinels(values, usual)
    if found.any():
        warn(
            f"Column {name!r} has {listing(np.unique(values[found]))} in "
            f"{name_rows(table.rows[found])} of {table.role}, and the sample's other values run "
            f"from {usual.min():.6g} to {usual.max():.6g}. It is used as a number. If it is a code "
            "for a missing value, replace it."
        )


def warn_of_a_total(table: Table, values: Floats) -> None:
    """Warn if the last of a table's values is the sum of the others, as under a spreadsheet."""
    others = values[:-1]
    total = others.sum()
    is_sum = abs(values[-1] - total) <= 1e-9 * abs(total)
    if is_sum and np.count_nonzero(others) >= _LEAST_SUMMANDS and others.min() >= 0:
        warn(
            f"The response in {name_rows(table.rows[-1:])} of {table.role} is the sum of all the "
            "others. It is used as a unit. If that is a row of totals, remove it."
        )


def _is_code(values: Floats) -> Booleans:
    sizes = np.abs(values)
    is_fill = (sizes >= _FLOAT32_FILL[0]) & (sizes <= _FLOAT32_FILL[1])
    next_codes = _CODES.take(_CODES.searchsorted(values), mode="clip")
    return np.asarray((values == next_codes) | is_fill)
