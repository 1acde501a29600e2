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

# This matches what two spellings of a label may differ in. Line by line, that is leading zeros,
# spaces or punctuation after a letter, spaces between a number and a word, and a final full stop.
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
    """Return the columns of an argument that may name none, one or several."""
    if by is None:
        return []
    return list(by) if isinstance(by, list | tuple) else [by]


def domains(
    tables: Sequence[Table], by: str | Sequence[str], sort: bool = True
) -> tuple[Integers, "pd.Index[Any]"]:
    """Return the domain of each row of the tables in turn, and the domains' labels.

    A domain is a combination of labels in the columns `by`, and is given as its position among
    the labels.
    """
    names = names_in(by)
    if not names:
        raise InputError("by must name at least one column.")
    factors = [_factorize(_stack(tables, name), sort) for name in names]
    codes, labels = factors[0]
    if len(names) == 1:
        return codes, labels.rename(names[0])
    for own_codes, own_labels in factors[1:]:
        combined = codes * len(own_labels) + own_codes
        _, first_rows, codes = np.unique(combined, return_index=True, return_inverse=True)
    levels = [own_labels[own_codes[first_rows]] for own_codes, own_labels in factors]
    return codes, pd.MultiIndex.from_arrays(levels, names=names)


def strata(table: Table, by: By) -> tuple[Integers, "pd.Index[Any]"]:
    """Return the group of each row of one table, and the groups' labels.

    Without `by`, all rows are in one group.
    """
    if by is None:
        return np.zeros(len(table), dtype=np.intp), pd.Index([0])
    return domains([table], by)


def extend(sample: Table, table: Table, by: By) -> tuple[Integers, "pd.Index[Any]"]:
    """Return the group of each row of a table, and the labels of the groups that the sample lacks.

    The sample's groups keep the numbers that they have in the sample alone. New groups follow them.
    """
    if by is None:
        return np.zeros(len(table), dtype=np.intp), pd.Index([])
    codes, index = domains([sample, table], by)
    is_new = np.bincount(codes[: len(sample)], minlength=len(index)) == 0
    numbers = np.argsort(np.argsort(is_new, kind="stable"))
    return numbers[codes[len(sample) :]], index[is_new]


def split(codes: Integers, size: int = 0) -> list[Integers]:
    """Return the positions of the rows in each group, for at least `size` groups."""
    ends = np.cumsum(np.bincount(codes, minlength=size))
    return np.split(np.argsort(codes, kind="stable"), ends[:-1])


def several(name: str, values: ArrayLike) -> tuple[Floats, "pd.Index[Any] | None"]:
    """Return a caller's thresholds or shares as an array, and as labels unless it gave a scalar."""
    array = as_floats(name, values)
    if array.ndim != 1 or not array.size:
        raise InputError(f"{name} must be a number, or a list of one or more.")
    labels = pd.Index(array, name=name) if np.ndim(values) else None
    return array, labels


def join(sample: Table, more: Table, name: str) -> pd.DataFrame:
    """Return the sample with the columns of another table, whose rows the column `name` matches.

    Where both tables have a column, the other table's values are used.
    """
    matched = more.take(match(sample, more, name))
    table = sample.to_pandas()
    for column in matched.names:
        table[column] = matched.column(column).array
    return table


def match(sample: Table, frame: Table, name: str) -> Integers:
    """Return the position in the frame of each row of the sample, by the ids in column `name`."""
    wanted, offered = _comparable([sample, frame], name)
    for table, ids in ((sample, wanted), (frame, offered)):
        is_repeated = ids.duplicated(keep=False).to_numpy()
        problem = f"Column {name!r} repeats {listing(ids[is_repeated].unique())}"
        table.refuse(is_repeated, problem, "Give each unit one row and its own id.")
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
            f"{by_letters[_letters(label)]!r} and {label!r}"
            for label in sorted(others - known)
            if _letters(label) in by_letters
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
    """Return one column of labels from each table, converted to a common type."""
    columns = [table.complete(name) for table in tables]
    return in_one_type(columns, [table.role for table in tables])


def _stack(tables: Sequence[Table], name: str) -> Column:
    """Return the tables' labels end to end. An empty table does not affect their type."""
    columns = _comparable(tables, name)
    return pd.concat([c for c in columns if len(c)] or columns, ignore_index=True)


def _factorize(column: Column, sort: bool) -> tuple[Integers, "pd.Index[Any]"]:
    """Return each row's position among the column's distinct labels, and those labels."""
    try:
        codes, levels = pd.factorize(column, sort=sort)
    except TypeError as error:
        raise InputError(f"Column {column.name!r} cannot label domains: {error}.") from None
    return codes, pd.Index(levels)
