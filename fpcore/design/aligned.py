"""Matching pandas objects to a table's rows by their index labels."""

from typing import Any

import numpy as np
import pandas as pd

from fpcore._types import Integers
from fpcore.errors import InputError, listing, warn
from fpcore.tables.table import Table


def in_row_order(table: Table, values: Any, what: str) -> Any:
    """Return a Series, or a square DataFrame, as an array in the order of the table's rows.

    Any other value has no labels, and is returned as it is.
    """
    if isinstance(values, pd.Series):
        matched = values.to_numpy()[label_positions(table, values.index, what)]
        if _may_be_meant_in_order(table, values, matched):
            warn(
                f"{what} is matched to the rows of {table.role} by its index, but its own order "
                "may be meant, as after an index is reset. If so, pass .to_numpy(). To keep the "
                "match, make it a column."
            )
        return matched
    if isinstance(values, pd.DataFrame):
        rows = label_positions(table, values.index, what)
        columns = rows
        if not values.columns.equals(values.index) and _are_same_labels(values):
            columns = values.columns.get_indexer(values.index[rows])
        if values.shape[0] == values.shape[1]:
            return values.to_numpy()[np.ix_(rows, columns)]
    return values


def label_positions(table: Table, labels: "pd.Index[Any]", what: str) -> Integers:
    """Return the position among `labels` of each row of the table.

    Labels that do not match the table's are taken in order, with a warning, if there is one for
    each row. Otherwise they are refused.
    """
    row_labels = table.index()
    in_order = np.arange(len(table))
    if labels.equals(row_labels):
        return in_order

    if not isinstance(table.native, pd.DataFrame):
        problem = f"{table.role} has no index"
    elif not labels.is_unique:
        problem = f"it repeats {listing(labels[labels.duplicated()].unique())}"
    elif labels.nlevels != row_labels.nlevels:
        problem = "the two have different numbers of levels"
    else:
        positions = labels.get_indexer(row_labels)
        if positions.min() < 0:
            problem = f"it lacks {listing(row_labels[positions < 0])}"
        elif len(labels) == len(row_labels) and not row_labels.is_unique:
            repeated = row_labels[row_labels.duplicated()].unique()
            problem = f"{table.role} repeats {listing(repeated)}"
        else:
            if len(labels) > len(row_labels) and row_labels.equals(pd.RangeIndex(len(row_labels))):
                warn(
                    f"{what} has {len(labels):,} values, and those labelled 0 to "
                    f"{len(table) - 1:,} are used. That is wrong if the index of {table.role} was "
                    "reset. To be safe, make them a column before choosing rows."
                )
            return positions

    mismatch = f"The index of {what} cannot be matched to the rows of {table.role}: {problem}."
    if len(labels) != len(row_labels):
        raise InputError(f"{mismatch} Give one value for each row, with the row's label.")
    warn(f"{mismatch} The values are taken in order. If that is meant, pass .to_numpy().")
    return in_order


def _may_be_meant_in_order(table: Table, values: "pd.Series[Any]", matched: Any) -> bool:
    """Return whether there is a sign that a Series was already in the order of the table's rows.

    A column that holds the values, or their reciprocals, shows which order is right. Without one,
    the sign is a Series that was made from a bare array, and so has no labels of its own.
    """
    in_order = values.to_numpy()
    if len(values) != len(table) or in_order.dtype.kind not in "iuf":
        return False
    if np.array_equal(in_order, matched, equal_nan=True) or _has_column_of(table, matched):
        return False
    is_bare = values.name is None and isinstance(values.index, pd.RangeIndex)
    return is_bare or _has_column_of(table, in_order)


def _has_column_of(table: Table, values: Any) -> bool:
    """Return whether a pandas table has a column of these numbers, or of their reciprocals."""
    for _, column in table.native.select_dtypes("number").items():
        numbers = column.to_numpy(dtype=float, na_value=np.nan)[table.rows]
        if np.allclose(numbers, values, atol=0) or np.allclose(numbers * values, 1):
            return True
    return False


def _are_same_labels(matrix: pd.DataFrame) -> bool:
    """Return whether the columns carry the rows' labels, in any order."""
    return matrix.columns.is_unique and set(matrix.columns) == set(matrix.index)
