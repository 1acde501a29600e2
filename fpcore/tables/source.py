"""The whole table behind some views, and what has been read from it.

The table never changes, so its names and columns are looked up once. In a small fit, asking pandas
for them each time would take longer than the algebra.
"""

from collections.abc import Iterable
from functools import cached_property
from typing import Any

import narwhals as nw
import numpy as np
import pandas as pd

from fpcore._types import Floats, Integers

# A column of another library may be copied when it is read, so only a short one is kept.
_MOST_ROWS_KEPT = 2**16


class Source:
    """A private pandas, GeoPandas, Polars or Arrow table, whose class is `kind`."""

    def __init__(self, native: Any) -> None:
        self.native = native
        self.kind: type = type(native)
        self._matches: dict[str, list[Any]] = {}
        self._floats: dict[Any, Floats | None] = {}

    def __reduce__(self) -> tuple[type["Source"], tuple[Any]]:
        """Pickle the table alone."""
        return Source, (self.native,)

    @property
    def is_pandas(self) -> bool:
        """Whether the table is one of pandas or GeoPandas."""
        return issubclass(self.kind, pd.DataFrame)

    @cached_property
    def names(self) -> list[Any]:
        """The names of the columns."""
        if self.is_pandas:
            return list(self.native.columns.tolist())
        return list(nw.from_native(self.native, eager_only=True).columns)

    @cached_property
    def index_names(self) -> list[str]:
        """The named levels of a pandas index whose names no column has."""
        if not self.is_pandas:
            return []
        named = [name for name in self.native.index.names if isinstance(name, str)]
        return [name for name in named if not matches(name, self.names)]

    @cached_property
    def attribute_names(self) -> list[Any]:
        """The names of all columns but those of geometries."""
        if not self.is_pandas:
            return self.names
        return [name for name, dtype in self.native.dtypes.items() if dtype.name != "geometry"]

    def find(self, name: object) -> list[Any]:
        """Return the columns that a name matches, or else the levels of the index."""
        if isinstance(name, str) and name in self._matches:
            return self._matches[name]
        found = matches(name, self.names) or matches(name, self.index_names)
        if isinstance(name, str):
            self._matches[name] = found
        return found

    def array(self, own: Any) -> Any:
        """Return the pandas array of a column, whose name must be spelt as the table's `own`."""
        if own in self.index_names:
            return self.native.index.get_level_values(own).array
        if self.is_pandas:
            return self.native[own].array
        return _to_pandas(nw.from_native(self.native, eager_only=True)[own]).array

    def floats(self, own: Any) -> Floats | None:
        """Return a read-only column of NumPy's doubles, or None if the column has another type."""
        if own in self._floats:
            return self._floats[own]
        values = self._read_floats(own)
        if values is not None:
            values = values.view()
            values.flags.writeable = False
        if values is None or self.is_pandas or len(values) <= _MOST_ROWS_KEPT:
            self._floats[own] = values
        return values

    def _read_floats(self, own: Any) -> Floats | None:
        array = self.array(own)
        if not isinstance(array, pd.arrays.NumpyExtensionArray):
            return None
        values = np.asarray(array)
        return values if values.dtype == np.float64 else None


class _Derived(Source):
    """A table with the columns of a parent. It is made only if something needs all of it."""

    def __init__(self, parent: Source) -> None:
        self._parent = parent
        self.kind = parent.kind
        self.names = parent.names
        self.index_names = parent.index_names
        self._matches = parent._matches
        self._floats = {}

    @cached_property
    def attribute_names(self) -> list[Any]:
        return self._parent.attribute_names


class SomeRows(_Derived):
    """Some rows of a pandas table, as a table of their own."""

    def __init__(self, parent: Source, rows: Integers) -> None:
        super().__init__(parent)
        self._rows = rows

    @cached_property
    def native(self) -> Any:
        """The table itself."""
        return self._parent.native.take(self._rows)

    def array(self, own: Any) -> Any:
        return self._parent.array(own).take(self._rows)

    def _read_floats(self, own: Any) -> Floats | None:
        values = self._parent.floats(own)
        return None if values is None else values.take(self._rows)


class OtherNumbers(_Derived):
    """A pandas table with other numbers in one of its columns."""

    def __init__(self, parent: Source, own: str, values: Floats) -> None:
        super().__init__(parent)
        self._own = own
        self._values = values

    @cached_property
    def native(self) -> Any:
        """The table itself."""
        return self._parent.native.assign(**{self._own: self._values})

    def array(self, own: Any) -> Any:
        if own == self._own:
            return pd.arrays.NumpyExtensionArray(self._values)
        return self._parent.array(own)

    def _read_floats(self, own: Any) -> Floats | None:
        return self._values if own == self._own else self._parent.floats(own)


def matches(name: object, names: Iterable[Any]) -> list[Any]:
    """Return the columns of that name, or else those that differ from it only in letter case."""
    wanted = str(name).casefold()
    folded = [other for other in names if str(other).casefold() == wanted]
    exact = [other for other in folded if other == name]
    if exact or not isinstance(name, str):
        return exact
    return [other for other in folded if isinstance(other, str)]


def _to_pandas(series: "nw.Series[Any]") -> "pd.Series[Any]":
    """Convert a column through NumPy, since the libraries' own conversions need pyarrow."""
    if series.dtype == nw.Categorical or series.dtype == nw.Enum:
        series = series.cast(nw.String)
    if series.dtype.is_integer() and series.null_count():
        # NumPy would make them floats, which cannot hold an id of 18 digits.
        integers = series.fill_null(0).to_numpy()
        return pd.Series(pd.arrays.IntegerArray(integers, series.is_null().to_numpy()))
    return pd.Series(series.to_numpy(), copy=False)
