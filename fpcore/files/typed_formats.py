"""Read the formats whose columns have types of their own: Parquet, Feather, Stata and maps."""

import io
import re
import struct
from pathlib import Path
from typing import Any

import pandas as pd

from fpcore.errors import InputError, listing, require
from fpcore.files.compression import TOO_LARGE
from fpcore.runtime.machine import require_memory

MAP_SUFFIXES = ".gpkg", ".shp", ".geojson", ".fgb"

_LARGEST_EXACT_FLOAT = 2**53
_STATA = rb"<stata_dta>|[\x69-\x73][\x01\x02]\x01\x00"
_UNREAD = {
    rb"\xd0\xcf\x11\xe0": "an old or protected Excel file. Save it as .xlsx",
    rb"\$FL[23]@": "an SPSS file. Save it as CSV or as Stata's .dta",
    rb"\0{12}\xc2\xea\x81\x60|HEADER RECORD\*{7}": "a SAS file. Export it as CSV or as .dta",
    rb"RD[AX][23]\n|X\n\0\0\0": "a file of R objects. Save the table with write.csv",
    rb"II[*+]\0|MM\0[*+]": "a TIFF raster. Save its cells as a table with their coordinates",
    rb"CDF[\x01\x02\x05]|\x89HDF": "a NetCDF or HDF file. Save its cells as CSV or Parquet",
    rb"%PDF-": "a PDF document. Save the table as CSV",
    rb"SQLite format 3\0": "a database. If it is a GeoPackage, unpack it and name it .gpkg",
    rb"\x28\xb5\x2f\xfd|7z\xbc\xaf|Rar!\x1a|(?s:.{257})ustar[\0 ]": (
        "an archive other than zip, gzip, bzip2 or xz. Unpack it first"
    ),
    rb'\s*\[?\s*\{\s*"[^"\n]*"\s*:': "JSON. Save it as CSV, or name it .geojson if it is a map",
    rb"(?i)\s*<(?:!doctype|html|\?xml)": "a web page or XML. Save the table as CSV or .xlsx",
}


def read_typed(raw: bytes) -> pd.DataFrame | None:
    """Return the table in these bytes, or None if they may be delimited text."""
    if raw.startswith(b"PAR1"):
        return _read_parquet(raw)
    if raw.startswith(b"ARROW1"):
        stored = require("pyarrow.ipc", "parquet").open_file(io.BytesIO(raw)).read_all()
        if b"geo" in (stored.schema.metadata or {}):
            return _from_arrow(stored, require("geopandas", "geo").read_feather(io.BytesIO(raw)))
        return _from_arrow(stored, stored.to_pandas())
    if re.match(_STATA, raw):
        return _read_stata(raw)
    for signature, description in _UNREAD.items():
        if re.match(signature, raw[:512]):
            raise ValueError(f"it is {description}")
    return None


def read_map(path: Path, layer: str | None) -> pd.DataFrame:
    """Return one layer of a GeoPackage, shapefile or similar file as a GeoDataFrame."""
    path.stat()
    geopandas = require("geopandas", "geo")
    try:
        layers = geopandas.list_layers(path).name.tolist()
        if layer not in layers and (layer is not None or len(layers) > 1):
            raise ValueError(f"choose a layer, as its sheet, among {listing(layers)}")
        table: pd.DataFrame = geopandas.read_file(path, layer=layer)
        for name in _perhaps_rounded(table):
            # Without its missing values, a column of integers is read as integers.
            present = geopandas.read_file(
                path, layer=layer, ignore_geometry=True, where=f'"{name}" IS NOT NULL'
            )[name]
            if present.dtype.kind == "i":
                table[name] = present.astype("Int64").set_axis(table[name].dropna().index)
    except RuntimeError as error:
        raise ValueError(str(error)) from None
    return table


def index_as_columns(table: pd.DataFrame) -> pd.DataFrame:
    """Return the table with its index as leading columns, unless that only numbers the rows."""
    wanted = []
    for position, name in enumerate(table.index.names):
        labels = table.index.get_level_values(position)
        if name is None:
            if len(labels) and (table.index.nlevels > 1 or labels.dtype.kind not in "iu"):
                wanted.append(position)
        elif name not in table.columns:
            wanted.append(position)
        elif not labels.equals(pd.Index(table[name])):
            raise InputError(f"The index and a column are both named {name!r}. Rename one.")
    return table.reset_index(level=wanted).reset_index(drop=True)


def _read_parquet(raw: bytes) -> pd.DataFrame:
    """Read a Parquet file as a DataFrame, or a GeoParquet file as a GeoDataFrame."""
    file = require("pyarrow.parquet", "parquet").ParquetFile(io.BytesIO(raw))
    rows = file.metadata.num_rows
    size = 8 * rows * file.metadata.num_columns
    require_memory(size, f"A Parquet file of {rows:,} rows", TOO_LARGE)
    is_map = b"geo" in (file.schema_arrow.metadata or {})
    table = (require("geopandas", "geo") if is_map else pd).read_parquet(io.BytesIO(raw))
    return _from_arrow(file.read(_perhaps_rounded(table)), table)


def _from_arrow(stored: Any, table: pd.DataFrame) -> pd.DataFrame:
    """Restore the long integers that became floats because their column has missing values."""
    for name in _perhaps_rounded(table):
        if "int" in str(stored[name].type):
            table[name] = pd.array(stored[name].to_pylist())
    return index_as_columns(table)


def _perhaps_rounded(table: pd.DataFrame) -> list[str]:
    """Return the columns of floats that have gaps, and values too large to be exact integers."""
    return [
        name
        for name, column in table.select_dtypes("float").items()
        if isinstance(name, str) and column.hasnans and (column.abs() >= _LARGEST_EXACT_FLOAT).any()
    ]


def _read_stata(raw: bytes) -> pd.DataFrame:
    """Read a Stata file. Values appear as their labels, unless two values share a label."""
    try:
        try:
            table = pd.read_stata(io.BytesIO(raw))
        except ValueError:
            table = pd.read_stata(io.BytesIO(raw), convert_categoricals=False)
    except (struct.error, StopIteration):
        raise ValueError("as a Stata file it is truncated or damaged") from None
    for name in table.select_dtypes(exclude=["number", "category", "datetime"]):
        table[name] = table[name].mask(table[name] == "")  # Stata's missing text
    return table
