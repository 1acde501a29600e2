"""Reads a covariance matrix that the user supplies for a table's rows."""

from typing import Any

import numpy as np
import pandas as pd

from fpcore._types import Floats, Integers
from fpcore.errors import InputError, listing, warn
from fpcore.kernels.inputs import as_floats
from fpcore.runtime.machine import require_memory
from fpcore.tables.table import Table


def supplied_matrix(variance: Any, table: Table) -> Floats:
    """Return the matrix in the order of the table's rows.

    A DataFrame is matched by the labels of both its axes. A Series, matched likewise, is the
    diagonal. Anything else is taken by position.
    """
    size = len(table)
    require_memory(
        40 * size**2,
        f"A supplied variance for {size:,} rows",
        "Give a column of variances by its name, or a covariance function.",
    )
    if isinstance(variance, pd.Series):
        rows = _positions(variance.index, table, "index")
        matrix = np.diag(as_floats("variance", variance.to_numpy()[rows]))
    elif isinstance(variance, pd.DataFrame):
        rows = _positions(variance.index, table, "index")
        columns = rows
        if not variance.columns.equals(variance.index):
            columns = _positions(variance.columns, table, "columns")
        matrix = as_floats("variance", variance.to_numpy()[np.ix_(rows, columns)])
    else:
        matrix = as_floats("variance", variance).copy()
    if matrix.shape != (size, size) or not np.allclose(matrix, matrix.T, rtol=1e-9, atol=0):
        raise InputError(f"A supplied variance must be a symmetric {size} × {size} matrix.")
    return matrix


def _positions(labels: "pd.Index[Any]", table: Table, axis: str) -> Integers:
    """Return the position of each of the table's rows among the labels of one axis."""
    wanted = table.index()
    if labels.equals(wanted):
        return np.arange(len(wanted))
    if labels.is_unique and wanted.is_unique:
        positions = labels.get_indexer(wanted)
        if (positions >= 0).all():
            return positions
    if len(labels) == len(wanted) and not labels.isin(wanted).any():
        problem = "has none of the labels of the table's rows"
    elif labels.equals(pd.RangeIndex(len(wanted))):
        problem = "is not labelled like the table's rows"
    else:
        absent = wanted[~wanted.isin(labels)]
        fault = "or the table repeats labels"
        if len(absent):
            fault = f"lacks the labels {listing(absent)}"
        raise InputError(
            f"The variance's {axis} {fault}, so it cannot be matched to the table's rows. Label "
            "both alike, or give an array in the table's order."
        )
    warn(
        f"The variance's {axis} {problem}, so it is matched by position. Label both alike, or give "
        "an array in the table's order."
    )
    return np.arange(len(wanted))
