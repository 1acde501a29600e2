"""Columns of labels: domains, and the identifiers that join tables."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from fpcore._types import Floats, Integers
from fpcore.errors import InputError, listing
from fpcore.kernels._inputs import as_floats
from fpcore.tables.table import Column, Table, holds_numbers, plain

By = str | Sequence[str] | None


def names_in(by: Any) -> list[Any]:
    """The columns of an argument that may name none, one or several."""
    return [] if by is None else list(by) if isinstance(by, list | tuple) else [by]


def domains(
    tables: Sequence[Table], by: str | Sequence[str], sort: bool = True
) -> tuple[Integers, "pd.Index[Any]"]:
    """The domain of each row of the tables in turn, as a position in the sorted index."""
    names = names_in(by)
    if not names:
        raise InputError("by must name at least one column.")
    factors = [_factorize(_stack(tables, name), sort) for name in names]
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


def strata(table: Table, by: By) -> tuple[Integers, "pd.Index[Any]"]:
    """The same for one table, which without `by` is one group."""
    return (
        (np.zeros(len(table), dtype=np.intp), pd.Index([0])) if by is None else domains([table], by)
    )


def extend(sample: Table, table: Table, by: By) -> tuple[Integers, "pd.Index[Any]"]:
    """Codes of the table's rows that agree with the sample's own, and the groups that follow."""
    if by is None:
        return np.zeros(len(table), dtype=np.intp), pd.Index([])
    codes, index = domains([sample, table], by)
    new = np.bincount(codes[: len(sample)], minlength=len(index)) == 0
    ranks = np.argsort(np.argsort(new, kind="stable"))
    return ranks[codes[len(sample) :]], index[new]


def split(codes: Integers, size: int = 0) -> list[Integers]:
    """The positions of each code, for `size` codes at least."""
    ends = np.cumsum(np.bincount(codes, minlength=size))
    return np.split(np.argsort(codes, kind="stable"), ends[:-1])


def several(name: str, values: ArrayLike) -> tuple[Floats, "pd.Index[Any] | None"]:
    """Thresholds or shares, and unless there is just one number, their labels."""
    array = as_floats(name, values)
    if array.ndim != 1 or not array.size:
        raise InputError(f"{name} must be a number, or a list of one or more.")
    return array, pd.Index(array, name=name) if np.ndim(values) else None


def join(sample: Table, more: Table, name: str) -> pd.DataFrame:
    """The sample's columns, and those of its rows in `more`, which replace any of the same name."""
    matched, table = more.take(match(sample, more, name)), sample.to_pandas()
    for column in matched.names:
        table[column] = matched.column(column).array
    return table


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
        f"{frame.role.capitalize()} lacks {name!r} {listing(wanted[positions < 0])}, observed",
        "It must have a row for every sampled unit.",
    )
    return positions


def _comparable(tables: Sequence[Table], name: str) -> list[Column]:
    columns = [plain(table.complete(name)) for table in tables]
    if len({holds_numbers(column) for column in columns if len(column)}) > 1:
        # Codes from 01 to 12 are text, and those from 10 to 12 in another file are numbers.
        codes = [column.astype(str) for column in columns]
        both = pd.concat(codes)
        if (
            both.str.fullmatch(r"\d+").all()
            and both.str.len().nunique() == 1
            and both.str.match(r"0\d").any()
        ):
            return codes
        raise InputError(
            f"Column {name!r} holds numbers in one of {tables[0].role} and {tables[-1].role}, and "
            "text in the other. Give it one type."
        )
    return columns


def _stack(tables: Sequence[Table], name: str) -> Column:
    columns = _comparable(tables, name)
    return pd.concat([c for c in columns if len(c)] or columns, ignore_index=True)


def _factorize(column: Column, sort: bool) -> tuple[Integers, "pd.Index[Any]"]:
    try:
        codes, levels = pd.factorize(column, sort=sort)
    except TypeError as error:
        raise InputError(f"Column {column.name!r} cannot label domains: {error}.") from None
    return codes, pd.Index(levels)
