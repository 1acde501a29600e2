"""Finding the rows of an estimate by their labels."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from fpcore._types import Integers
from fpcore.errors import InputError, listing

if TYPE_CHECKING:
    import pandas as pd


class UnknownLabelError(InputError, KeyError):
    """An estimate has no row with the label that was asked for."""

    def __str__(self) -> str:
        return str(self.args[0])  # A KeyError would put its message in quotes.


class Selection(NamedTuple):
    """Some rows of an estimate, and the labels that they keep."""

    rows: Integers
    labels: pd.Index[Any] | None  # None for a single value


def select(index: pd.Index[Any] | None, key: Any) -> Selection:
    """Return the rows that a label, or a list of labels, names."""
    if index is None:
        raise UnknownLabelError(
            f"This estimate is a single value, and has no label {key!r}. Read its estimate, se, "
            "lower and upper as attributes, or ask again with by=."
        )
    if not isinstance(key, Iterable) or isinstance(key, str | bytes | tuple):
        return select_one(index, key)
    found = [select_one(index, label).rows for label in key]
    if not found:
        raise InputError(f"Give at least one of the labels {listing(index)}.")
    rows = np.concatenate(found)
    return Selection(rows, index.take(rows))


def select_one(index: pd.Index[Any], label: Any) -> Selection:
    """Return the rows of one label. They keep the levels of the index that it leaves open."""
    import pandas as pd

    parts = label if isinstance(label, tuple) and isinstance(index, pd.MultiIndex) else (label,)
    try:
        rows = _matching_rows(index, parts)
    except (KeyError, TypeError, pd.errors.InvalidIndexError):
        rows = np.empty(0, dtype=np.intp)
    if not len(rows):
        raise UnknownLabelError(
            f"This estimate has no label {label!r}. Its labels are {listing(index, most=20)}."
        )
    if len(parts) < index.nlevels:
        given_levels: list[Any] = list(range(len(parts)))
        return Selection(rows, index.take(rows).droplevel(given_levels))
    return Selection(rows, None if len(rows) == 1 else index.take(rows))


def _matching_rows(index: pd.Index[Any], parts: tuple[Any, ...]) -> Integers:
    """Return the rows whose leading levels have these labels. The index need not be sorted."""
    import pandas as pd

    if not isinstance(index, pd.MultiIndex):
        return _positions(index, parts[0])
    is_match = np.full(len(index), 0 < len(parts) <= index.nlevels)
    for part, level, codes in zip(parts, index.levels, index.codes, strict=False):
        is_match &= np.isin(codes, _positions(level, part))
    return np.flatnonzero(is_match)


def _positions(index: pd.Index[Any], label: Any) -> Integers:
    """Return the positions of a label in an index of one level."""
    return np.atleast_1d(np.arange(len(index))[index.get_loc(label)])
