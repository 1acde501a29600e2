"""Columns of labels: domains, and the identifiers that join tables."""

import re
import unicodedata
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from fpcore._types import Floats, Integers
from fpcore.errors import InputError, listing, warn
from fpcore.kernels.inputs import as_floats
from fpcore.tables.label_types import in_one_type
from fpcore.tables.table import Column, Table

By = str | Sequence[str] | None

# Signs and separators between digits are kept, so "A-" is not "A", and "1.10" is not "11.0".
_INESSENTIAL = re.compile(
    r"""
      (?<![\d.,])0+(?=\d)
    | (?<=[^\W\d_])[\s_.,'’-]+(?=\w)
    | (?<=\d)[\s_]+(?=[^\W\d_])
    | (?<=[^\W\d_])\.$
    """,
    re.VERBOSE,
)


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


def warn_of_spellings(sample: Table, table: Table, by: By) -> None:
    """Warn of labels that differ from one of the sample's only in spelling."""
    for name in names_in(by):
        if not table.has(name) or sample.column(name).dtype.kind in "biufmM":
            continue
        known = {label for label in sample.column(name).unique() if isinstance(label, str)}
        others = {label for label in table.column(name).unique() if isinstance(label, str)}
        by_letters = {_letters(label): label for label in sorted(known)}
        pairs = [
            f"{by_letters[letters]!r} and {label!r}"
            for label in sorted(others - known)
            if (letters := _letters(label)) and letters in by_letters
        ]
        if pairs:
            warn(
                f"Column {name!r} is spelt one way in the sample and another in {table.role}: "
                f"{'; '.join(pairs[:5])}. They count as different labels. Spell them alike if "
                "they are the same."
            )


def _letters(label: str) -> str:
    """Return a label without its case, accents, spaces, punctuation and leading zeros."""
    decomposed = unicodedata.normalize("NFKD", label.casefold())
    unaccented = "".join(letter for letter in decomposed if not unicodedata.combining(letter))
    return _INESSENTIAL.sub("", unaccented.strip())


def _comparable(tables: Sequence[Table], name: str) -> list[Column]:
    columns = [table.complete(name) for table in tables]
    return in_one_type(columns, [table.role for table in tables])


def _stack(tables: Sequence[Table], name: str) -> Column:
    columns = _comparable(tables, name)
    return pd.concat([c for c in columns if len(c)] or columns, ignore_index=True)


def _factorize(column: Column, sort: bool) -> tuple[Integers, "pd.Index[Any]"]:
    try:
        codes, levels = pd.factorize(column, sort=sort)
    except TypeError as error:
        raise InputError(f"Column {column.name!r} cannot label domains: {error}.") from None
    return codes, pd.Index(levels)
