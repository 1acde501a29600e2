"""Whether a nonsample lists the observed units again, so that they would be counted twice."""

from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import is_hashable

from fpcore._types import Integers
from fpcore.errors import InputError, listing, name_rows, warn
from fpcore.tables import labels
from fpcore.tables.table import Column, Table

_MOSTLY = 0.9
_LEAST_IDS = 20  # Fewer values than this may all differ by chance.
_DIGITS = 5  # Numbers are compared to a share of 10⁻⁵ of their range, since files round them.


def shared_columns(sample: Table, table: Table) -> list[Any]:
    """Return the sample's complete columns that the other table has too, with some value."""
    own_names = sample.names
    other_names = table.names
    shared = []
    for name in own_names:
        if own_names.count(name) == other_names.count(name) == 1:
            own = sample.column(name).array
            is_comparable = not own.isna().any() and is_hashable(own[0])
            if is_comparable and not table.column(name).array.isna().all():
                shared.append(name)
    return shared


def repeated_units(sample: Table, table: Table, names: list[Any] | None = None) -> Integers:
    """Return how many rows of the table equal each observed unit, in all the columns they share.

    `names` are those columns, if they are known already.
    """
    repeats = np.zeros(len(sample), dtype=np.intp)
    names = shared_columns(sample, table) if names is None else names
    for name in names:
        # Each column of measurements rules out nearly all rows, which is quicker than a join.
        own = sample.column(name)
        if own.dtype.kind == "f":
            table = table.take(_is_among(own, table.column(name)))
        if not len(table):
            return repeats
    if not names:
        return repeats
    keys = [_keys(sample, own, names) for own in (sample, table)]
    complete = keys[1].notna().all(axis=1).to_numpy()
    try:
        tables = [Table.of(keys[0]), Table.of(keys[1][complete])]
        codes, index = labels.domains(tables, names, sort=False)
    except InputError:  # Columns that cannot be compared hold different values.
        return repeats
    return np.bincount(codes[len(sample) :], minlength=len(index))[codes[: len(sample)]]


def warn_if_counted_twice(
    sample: Table, names: list[Any], repeats: Integers, has_response: bool = False
) -> None:
    """Warn if the rows that equal observed units must be those units, and not just like them.

    `names` are the columns that were compared, and `has_response` says if the response is one.
    """
    found = repeats > 0
    if not found.any() or np.mean(repeats[found] == 1) < _MOSTLY:
        return
    keys = _keys(sample, sample, names)
    if (~keys.duplicated(keep=False)).mean() < _MOSTLY:
        return
    # A few matches prove nothing, since two units may share a place and its covariates. They do
    # when the unit has its own label, or a response that is not a round number.
    is_conclusive = any(_identifies(sample.column(name), has_response) for name in names)
    if found.mean() >= _MOSTLY or is_conclusive:
        warn(
            f"The nonsample repeats {found.sum():,} of the {len(sample):,} observed units, those "
            f"in {name_rows(sample.rows[found])} of {sample.role}, so they are counted twice. "
            "Leave them out of nonsample=, or give all units as a frame with id=."
        )


def warn_if_listed_twice(sample: Table, nonsample: Table, names: list[Any]) -> None:
    """Warn if the nonsample is several copies of one table, in which one of `names` holds ids."""
    ids = [name for name in names if _is_an_id(sample.column(name))]
    if not ids or len(nonsample) < 2 * _LEAST_IDS:
        return
    column = nonsample.column(ids[0])
    probes = column.iloc[:: len(column) // _LEAST_IDS]
    copies = column[column.isin(probes)].value_counts()
    copies = copies[copies > 0]
    if len(copies) >= _LEAST_IDS // 2 and copies.min() == copies.max() > 1:
        warn(
            f"The values of {ids[0]!r} tell the observed units apart, but those in the nonsample "
            f"come {copies.max()} times each, as {listing(copies.index[:2])} do. If its rows were "
            "listed more than once, those units are counted twice."
        )


def _is_an_id(column: Column) -> bool:
    return (
        column.dtype.kind in "iuO"
        and column.dtype.name != "geometry"
        and len(column) >= _LEAST_IDS
        and column.is_unique
    )


def _identifies(column: Column, has_response: bool) -> bool:
    """Return whether a row that equals an observed unit in this column must be that unit."""
    if column.dtype.name == "geometry":
        return has_response
    if not column.is_unique:
        return False
    return has_response if column.dtype.kind in "iuf" else len(column) >= _LEAST_IDS


def _rounded(own: Column, other: Column) -> np.typing.NDArray[np.float64]:
    """Return numbers in steps that are small beside the sample's range."""
    step = (float(np.ptp(own.to_numpy(dtype=float))) or 1.0) * 10.0**-_DIGITS
    numbers = other if other.dtype.kind == "f" else pd.to_numeric(other, errors="coerce")
    values = numbers.to_numpy(dtype=float, na_value=np.nan)
    return np.asarray(np.rint(values / step))


def _is_among(own: Column, other: Column) -> np.typing.NDArray[np.bool_]:
    """Return which of the other table's numbers equal one of the sample's, after rounding."""
    return np.asarray(pd.Index(_rounded(own, other), copy=False).isin(_rounded(own, own)))


def _keys(sample: Table, table: Table, names: list[Any]) -> pd.DataFrame:
    """Return a table's columns in a form in which equal units have equal values."""
    columns: dict[Any, Any] = {}
    for name in names:
        own = sample.column(name)
        other: Any = table.column(name)
        if own.dtype.kind == "f":
            columns[name] = _rounded(own, other)
        elif other.dtype.name == "geometry":
            columns[name] = [shape and shape.wkb for shape in other]
        else:
            columns[name] = other
    return pd.DataFrame(columns)
