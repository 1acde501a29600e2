"""The columns that a formula uses, read from any table as they were read from the sample."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from fpcore._types import Floats
from fpcore.errors import InputError, listing, warn
from fpcore.tables.label_types import in_one_type
from fpcore.tables.table import Column, Table, holds_numbers, plain

_AMOUNT = re.compile(r"\s*(?:[-+]?[$€£]\s*-?[\d.,]+|[-+]?[\d.,]+\s*[%€£])\s*")


@dataclass(frozen=True, eq=False)
class Covariates:
    """The sample's categories for each column of labels, and None for each column of numbers."""

    categories: dict[str, pd.CategoricalDtype | None]

    @classmethod
    def of(cls, names: list[str], factors: set[str], sample: Table, whole: Table) -> "Covariates":
        """Decide how to read each column. The formula names the `factors` as categories."""
        categories: dict[str, pd.CategoricalDtype | None] = {}
        for name in names:
            if whole.floats(name) is not None or _is_numeric(whole.column(name), name in factors):
                categories[name] = None
                continue
            labels = _labels(sample, name)
            categories[name] = pd.CategoricalDtype(labels.cat.categories, labels.cat.ordered)
            if name not in factors:
                _warn_of_amounts(name, labels.cat.categories)
        return cls(categories)

    def read(self, table: Table) -> dict[str, Column]:
        """Return each column as floats, or as categories that start with the sample's."""
        columns = {}
        for name, known in self.categories.items():
            if known is None:
                columns[name] = pd.Series(_numbers(table, name), copy=False)
            else:
                columns[name] = _with_categories(_labels(table, name), known, table.role)
        return columns


def _numbers(table: Table, name: str) -> Floats:
    """Return a column of finite numbers, which may have been stored as categories."""
    if table.floats(name) is not None:
        return table.numbers(name)
    return table.as_numbers(plain(table.complete(name)))


def for_arithmetic(column: Column) -> Column:
    """Return a column of true-or-false categories as plain values, and others unchanged."""
    is_categorical = isinstance(column.dtype, pd.CategoricalDtype)
    return column.astype(bool) if is_categorical and _is_boolean(column) else column


def _is_boolean(column: Column) -> bool:
    return column.cat.categories.inferred_type == "boolean"


def _is_numeric(column: Column, is_factor: bool) -> bool:
    """Return whether to read a column as numbers.

    Text that is mostly numbers is a numeric column with stray cells, unless it is named a factor.
    """
    if is_factor or holds_numbers(column) or isinstance(column.dtype, pd.CategoricalDtype):
        return holds_numbers(column) and column.dtype.kind != "b"
    levels = pd.Series(column.dropna().unique(), dtype=object)
    strays = levels[pd.to_numeric(levels, errors="coerce").isna()]
    is_lone_stray = len(strays) == 1 < len(levels) and column.isin(strays).sum() == 1
    return bool(is_lone_stray) or 0 < len(strays) <= len(levels) // 10


def _labels(table: Table, name: str) -> Column:
    column = table.complete(name)
    if column.dtype.kind in "mM":
        raise InputError(f"Column {name!r} holds times. Convert it to numbers or to text.")
    if column.dtype == object:
        (column,) = in_one_type([column], [table.role])
    return column.astype("category").cat.remove_unused_categories()


def _with_categories(labels: Column, known: pd.CategoricalDtype, role: str) -> Column:
    """Recode labels to the sample's categories, whatever their type. New ones come last."""
    own = labels.cat.categories
    if own.dtype == known.categories.dtype and own.equals(known.categories):
        return labels
    both = [pd.Series(known.categories, name=labels.name), pd.Series(own, name=labels.name)]
    wanted, offered = in_one_type(both, ["the sample", role])
    positions = pd.Index(wanted).get_indexer(pd.Index(offered))
    is_new = positions < 0
    positions[is_new] = len(wanted) + np.arange(np.count_nonzero(is_new))
    categories = known.categories.append(own[is_new]) if is_new.any() else known.categories
    codes: Any = positions[labels.cat.codes]
    return pd.Series(pd.Categorical.from_codes(codes, categories, known.ordered), name=labels.name)


def _warn_of_amounts(name: str, categories: "pd.Index[Any]") -> None:
    if len(categories) > 2 and all(_AMOUNT.fullmatch(str(label)) for label in categories):
        warn(
            f"Column {name!r} holds text such as {listing(categories[:2])}, so each value gets a "
            f"coefficient of its own. Convert it to numbers, or write C({name}) if this is meant."
        )
