"""Columns of labels: domains, and the identifiers that join tables."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from fpcore._types import Integers
from fpcore.errors import InputError, listing
from fpcore.tables.table import Column, Table, holds_numbers, plain


def domains(tables: Sequence[Table], by: str | Sequence[str]) -> tuple[Integers, "pd.Index[Any]"]:
    """The domain of each row of the tables in turn, as a position in the sorted index."""
    names: list[Any] = list(by) if isinstance(by, list | tuple) else [by]
    if not names:
        raise InputError("by must name at least one column.")
    factors = [_factorize(_stack(tables, name)) for name in names]
    codes, levels = factors[0]
    if len(names) == 1:
        return codes, levels.rename(names[0])
    for more, labels in factors[1:]:
        _, first, codes = np.unique(
            codes * len(labels) + more, return_index=True, return_inverse=True
        )
    return codes, pd.MultiIndex.from_arrays(
        [labels[c[first]] for c, labels in factors], names=names
    )


def match(sample: Table, frame: Table, name: str) -> Integers:
    """The position in the frame of each row of the sample."""
    wanted, offered = _comparable([sample, frame], name)
    for table, column in ((sample, wanted), (frame, offered)):
        twice = column.duplicated(keep=False).to_numpy()
        problem = f"Column {name!r} repeats {listing(column[twice].unique())}"
        table.refuse(twice, problem, "Give each unit one row and its own id.")
    positions = pd.Index(offered).get_indexer(pd.Index(wanted))
    sample.refuse(
        positions < 0,
        f"The frame lacks {name!r} {listing(wanted[positions < 0])}, observed",
        "The frame must list every unit, the sampled ones too.",
    )
    return positions


def _comparable(tables: Sequence[Table], name: str) -> list[Column]:
    columns = [plain(table.complete(name)) for table in tables]
    if len({holds_numbers(column) for column in columns if len(column)}) > 1:
        raise InputError(
            f"Column {name!r} holds numbers in one of {tables[0].role} and {tables[-1].role}, and "
            "text in the other. Give it one type."
        )
    return columns


def _stack(tables: Sequence[Table], name: str) -> Column:
    return pd.concat([c for c in _comparable(tables, name) if len(c)], ignore_index=True)


def _factorize(column: Column) -> tuple[Integers, "pd.Index[Any]"]:
    try:
        codes, levels = pd.factorize(column, sort=True)
    except TypeError as error:
        raise InputError(f"Column {column.name!r} cannot label domains: {error}.") from None
    return codes, pd.Index(levels)
