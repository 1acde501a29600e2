"""One view of pandas, GeoPandas, Polars and Arrow tables."""

from collections.abc import Mapping
from dataclasses import dataclass
from difflib import get_close_matches
from typing import Any, TypeAlias

import narwhals as nw
import numpy as np
import pandas as pd

from fpcore._types import Booleans, Floats, Integers
from fpcore.errors import LARGEST, InputError, listing, name_rows
from fpcore.tables.source import OtherNumbers, SomeRows, Source
from fpcore.tables.source import matches as matches

Column: TypeAlias = "pd.Series[Any]"

_COPIES_ON_WRITE = int(pd.__version__.split(".")[0]) >= 3


@dataclass(frozen=True, eq=False)
class Table:
    """Some rows of a private copy of a user's table.

    Taking rows copies no data, and messages name rows by their positions in the user's table.
    """

    source: Source
    role: str  # what messages call the table, such as "the frame"
    rows: Integers  # the positions of this view's rows in the whole table
    is_whole: bool = True
    omitted: int = 0  # how many unobserved rows a saved fit left out

    @classmethod
    def of(cls, data: object, role: str = "the table") -> "Table":
        """Return a view of all rows of a table or of a dict of columns."""
        native: Any
        if isinstance(data, Table):
            return data
        if isinstance(data, pd.DataFrame):
            native = data.copy(deep=not _COPIES_ON_WRITE)
        elif isinstance(data, Mapping):
            try:
                native = pd.DataFrame({name: _exact(v) for name, v in data.items()}, copy=True)
            except ValueError as error:
                raise InputError(f"The columns of {role} do not form a table: {error}.") from None
        else:
            frame: Any = nw.from_native(data, pass_through=True)
            if not isinstance(frame, nw.DataFrame):
                raise InputError(
                    f"Expected a pandas, Polars or Arrow table in memory as {role}, "
                    f"not a {type(data).__name__}."
                )
            native = frame.clone().to_native()
        return cls(Source(native), role, np.arange(len(native)))

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def native(self) -> Any:
        """The whole table, in its own library's type."""
        return self.source.native

    @property
    def names(self) -> list[Any]:
        """The names of the columns."""
        return list(self.source.names)

    @property
    def index_names(self) -> list[str]:
        """The named levels of a pandas index. They serve as columns where none has their name."""
        return list(self.source.index_names)

    @property
    def attribute_names(self) -> list[Any]:
        """The names of all columns but those of geometries."""
        return list(self.source.attribute_names)

    def has(self, name: object) -> bool:
        """Return whether the table has a column, or a level of its index, of this name."""
        return bool(self.source.find(name))

    def take(self, rows: Integers | Booleans) -> "Table":
        """Return a view of some of these rows, given by position or by a mask."""
        return Table(self.source, self.role, self.rows[rows], False, self.omitted)

    def named(self, role: str) -> "Table":
        """Return the same rows, under another name in messages."""
        return Table(self.source, role, self.rows, self.is_whole, self.omitted)

    def detached(self, role: str) -> "Table":
        """Return these rows as a whole table, whose messages count them from 0."""
        if not self.source.is_pandas:
            return Table.of(self.to_native(), role)
        return Table(SomeRows(self.source, self.rows), role, np.arange(len(self)))

    def with_numbers(self, name: str, values: Floats, role: str) -> "Table":
        """Return a whole pandas table with other values in one of its columns."""
        return Table(OtherNumbers(self.source, self._require_column(name), values), role, self.rows)

    def to_native(self) -> Any:
        """Return the rows as a table of the type that the user gave."""
        if self.source.is_pandas:
            return self.native.take(self.rows)
        return nw.from_native(self.native, eager_only=True)[self.rows].to_native()

    def to_pandas(self) -> pd.DataFrame:
        """Return the rows as a pandas table."""
        if self.source.is_pandas:
            rows: pd.DataFrame = self.native.take(self.rows)
            return rows
        return pd.DataFrame({name: self.column(name) for name in self.names})

    def index(self) -> "pd.Index[Any]":
        """Return the rows' own labels if the table has any, and otherwise their positions."""
        if self.source.is_pandas:
            labels: pd.Index[Any] = self.native.index.take(self.rows)
            return labels
        return pd.Index(self.rows)

    def column(self, name: str) -> Column:
        """Return a column's values for these rows, indexed from 0."""
        whole = self.source.array(self._require_column(name))
        values = whole if self.is_whole else whole.take(self.rows)
        return pd.Series(values, name=name, copy=False)

    def floats(self, name: str) -> Floats | None:
        """Return a column's unchecked values if they are NumPy's doubles, which is quick."""
        whole = self.source.floats(self._require_column(name))
        return whole if whole is None or self.is_whole else whole.take(self.rows)

    def is_missing(self, name: str) -> Booleans:
        """Return which rows have no value in a column."""
        values = self.floats(name)
        return self.column(name).isna().to_numpy() if values is None else np.isnan(values)

    def complete(self, name: str) -> Column:
        """Return a column, which must have no missing value."""
        column = self.column(name)
        self.refuse(
            column.isna().to_numpy(),
            f"Column {name!r} is missing",
            "Fill it in: dropping those rows would shrink the population.",
        )
        return column

    def numbers(self, name: str) -> Floats:
        """Return a column of finite numbers, none of which is missing."""
        values = self.floats(name)
        if (
            values is not None
            and len(values)
            and -LARGEST <= values.min() <= values.max() <= LARGEST
        ):
            return values  # This is the usual case, and it needs no copy.
        return self.as_numbers(self.complete(name))

    def probabilities(self, name: str) -> Floats:
        """Return a column of inclusion probabilities, which are above 0 and at most 1."""
        values = self.numbers(name)
        self.refuse(values <= 0, f"Column {name!r} is zero or negative", "Give probabilities.")
        self.refuse(values > 1, f"Column {name!r} exceeds 1", "Give inclusion probabilities.")
        return values

    def as_numbers(self, column: Column) -> Floats:
        """Return a column's values as finite numbers, with NaN where they are missing."""
        subject = f"Column {column.name!r}"
        if column.dtype.kind in "cmM":
            raise InputError(f"{subject} holds {column.dtype} values. Convert it to real numbers.")
        if column.dtype.kind not in "biuf":
            parsed = pd.to_numeric(column.astype(object), errors="coerce")
            answers = _yes_or_no(column) if parsed.isna().all() else None
            if answers is not None:
                parsed = answers
            text = (parsed.isna() & column.notna()).to_numpy()
            self.refuse(
                text,
                f"{subject} must hold numbers, but has {listing(column[text].unique(), 3)}",
                "Correct those cells.",
            )
            column = parsed
        values = column.to_numpy(dtype=np.float64, na_value=np.nan)
        self.refuse(
            np.abs(values) > LARGEST,
            f"{subject} is infinite or beyond ±{LARGEST:g}",
            "Correct those cells.",
        )
        return values

    def refuse(self, bad: Booleans, problem: str, remedy: str) -> None:
        """Raise an error that names the bad rows, if there are any."""
        if bad.any():
            raise InputError(f"{problem} in {name_rows(self.rows[bad])} of {self.role}. {remedy}")

    def _require_column(self, name: str) -> Any:
        """Return the table's own spelling of a column's name, or suggest the nearest one."""
        found = self.source.find(name)
        if len(found) > 1:
            raise InputError(f"There are {len(found)} columns {name!r} in {self.role}. Keep one.")
        if not found:
            names = self.names
            folded = {str(other).casefold(): other for other in names}
            close = [folded[match] for match in get_close_matches(str(name).casefold(), folded, 1)]
            hint = f"Did you mean {close[0]!r}?" if close else f"It has {listing(names, 12)}."
            raise InputError(f"There is no column {name!r} in {self.role}. {hint}")
        return found[0]


def _exact(values: Any) -> Any:
    """Return a list of integers and None as integers. As floats, long ids would be rounded."""
    if isinstance(values, list | tuple) and {type(v) for v in values} == {int, type(None)}:
        return pd.array(values)
    return values


def _yes_or_no(column: Column) -> "Column | None":
    """Return a column that holds only the words yes and no as 1 and 0, or else None."""
    answers = {"yes": 1.0, "no": 0.0, "true": 1.0, "false": 0.0}
    values = {word: answers.get(str(word).strip().casefold()) for word in column.dropna().unique()}
    return None if None in values.values() else column.astype(object).map(values).astype(float)


def plain(column: Column) -> Column:
    """Return a categorical column as plain values, and any other column unchanged."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        dtype = column.dtype.categories.dtype
        return column.astype(object if column.hasnans and dtype.kind in "biu" else dtype)
    return column


def holds_numbers(column: Column) -> bool:
    """Return whether a column holds numbers or true-or-false values, whatever its dtype."""
    kinds = ("integer", "floating", "mixed-integer-float", "decimal", "boolean")
    return pd.api.types.infer_dtype(column) in kinds
