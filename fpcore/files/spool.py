"""The tables of an iterator, kept on disk so that they can be read more than once."""

import pickle
from collections.abc import Sequence
from dataclasses import dataclass

import pandas as pd

from fpcore.errors import InputError, require
from fpcore.runtime.scratch import Stored, UnnamedFile
from fpcore.tables.table import Table


@dataclass(frozen=True, eq=False)
class Spooled:
    """One table, with each column pickled apart, which keeps its type and any CRS.

    The file has no name, so that only this process can have written what is unpickled.
    """

    columns: dict[str, Stored]
    rows: int
    geometry: str | None  # the name of the active geometry

    @classmethod
    def of(cls, table: Table, file: UnnamedFile) -> "Spooled":
        """Store a table's columns, and any named levels of its index, in the file."""
        columns = {}
        for name in [*table.names, *table.index_names]:
            try:
                content = pickle.dumps(table.column(name).array, pickle.HIGHEST_PROTOCOL)
            except (pickle.PicklingError, AttributeError, TypeError) as error:
                raise InputError(
                    f"Column {name!r} of {table.role} cannot be written to disk: {error}. Drop it."
                ) from None
            columns[name] = file.store(content)
        return cls(columns, len(table), geometry_name(table.native))

    @property
    def names(self) -> list[str]:
        return list(self.columns)

    def load(self, names: Sequence[str]) -> pd.DataFrame:
        """Read the named columns back as a table."""
        columns = {name: pickle.loads(self.columns[name].read()) for name in names}
        frame = pd.DataFrame(columns, pd.RangeIndex(self.rows), copy=False)
        if self.geometry in names:
            frame = require("geopandas", "geo").GeoDataFrame(frame, geometry=self.geometry)
        return frame


def geometry_name(table: object) -> str | None:
    """Return the name of a GeoDataFrame's active geometry, or None for any other table."""
    if getattr(type(table), "active_geometry_name", None) is None:
        return None
    name: str | None = getattr(table, "active_geometry_name", None)
    return name if name in getattr(table, "columns", ()) else None
