"""Joining rows from the parts of a stream, whose types and reference systems may differ."""

from collections.abc import Collection, Sequence
from contextlib import suppress

import pandas as pd

from fpcore.errors import InputError, require
from fpcore.files.spool import geometry_name
from fpcore.tables.coordinates import Coordinates
from fpcore.tables.label_types import in_one_type
from fpcore.tables.table import Table

_MOST_CODES = 1000  # A column of floats with more values than this holds measurements.


def extracted(table: Table, columns: list[str], coordinates: Coordinates | None) -> pd.DataFrame:
    """Return those of the columns that a table has, with its places in the fit's own CRS."""
    found = {name: table.column(name) for name in columns if table.has(name)}
    frame = pd.DataFrame(found, pd.RangeIndex(len(table)))
    geometry = geometry_name(table.native)
    if coordinates is None or geometry is None:
        return frame
    if coordinates.names:
        if len(table):
            frame[list(coordinates.names)] = coordinates._columns(table)
        return frame
    geopandas = require("geopandas", "geo")
    shapes = geopandas.GeoSeries(table.column(geometry))
    if coordinates.crs is not None and shapes.crs is not None:
        shapes = shapes.to_crs(coordinates.crs)
    shapes = shapes.set_crs(coordinates.crs, allow_override=True).rename("geometry")
    located: pd.DataFrame = geopandas.GeoDataFrame(frame, geometry=shapes)
    return located


def stacked(frames: Sequence[pd.DataFrame], labels: Collection[str] = ()) -> Table:
    """Return the frames as one table, in which a label is one value whatever its types were."""
    frames = [frame for frame in frames if len(frame)] or frames[:1]
    whole = pd.concat(frames, ignore_index=True)
    for name in whole.columns:
        columns = [frame[name] for frame in frames if name in frame]
        dtypes = {column.dtype for column in columns}
        if len(dtypes) == 1 or whole[name].hasnans:
            continue
        are_numbers = all(dtype.kind in "iuf" for dtype in dtypes)
        if name in labels or not are_numbers or whole[name].nunique() <= _MOST_CODES:
            with suppress(InputError):  # whatever uses the column will name the mismatch
                converted = in_one_type(columns, ["the nonsample"])
                whole[name] = pd.concat(converted, ignore_index=True)
    return Table.of(whole, "the nonsample")
