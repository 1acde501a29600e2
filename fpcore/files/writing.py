"""Write tables and other files, each whole or not at all."""

import csv
import gzip
import io
import os
from collections.abc import Iterable
from pathlib import Path
from tempfile import TemporaryDirectory, TemporaryFile

import pandas as pd

from fpcore.errors import InputError, require, warn
from fpcore.files import excel
from fpcore.files.text_cells import SIGNS

PARQUET = ".parquet", ".geoparquet", ".pq", ".parq"
MAPS = ".gpkg", ".geojson"
TYPED = ".xlsx", *PARQUET, *MAPS

_TABS = ".tsv", ".tab"
_TEXT = "", ".csv", ".txt", ".dat", ".out", ".tmp", *_TABS
_OTHER_FORMATS = frozenset(
    f".{suffix}"
    for suffixes in (
        "xls xlsm xlsb ods numbers doc docx odt rtf pptx pdf tex md html htm xml yaml yml toml",
        "json jsonl ndjson dta sav zsav por sas7bdat xpt rds rda rdata mat jmp fst qs fpcore",
        "feather arrow ipc orc avro h5 hdf hdf5 nc nc4 zarr npy npz pkl pickle",
        "db sqlite sqlite3 duckdb mdb accdb dbf shp shx fgb gdb gml kml kmz gpx topojson las laz",
        "tif tiff geotiff img grd asc vrt png jpg jpeg gif bmp webp svg eps",
        "zip bz2 xz zst lz4 7z rar tar tgz",
    )
    for suffix in suffixes.split()
)


def kind_of(path: Path) -> str:
    """Return the suffix in lower case, before any .gz."""
    return Path(path.name.lower().removesuffix(".gz")).suffix


def require_writable(path: Path) -> None:
    """Refuse a path at which no file can be made, so that long work is not lost at its end."""
    try:
        if path.is_dir():
            raise InputError(f"Cannot write {path}: it is a folder. Name a file in it.")
        if path.exists() and not os.access(path, os.W_OK):
            raise InputError(f"Cannot write {path}: it is read-only.")
        if path.exists() and not path.is_file():
            return
        if not path.resolve().parent.is_dir():
            raise InputError(f"Cannot write {path}: there is no such folder.")
        TemporaryFile(dir=path.resolve().parent).close()
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror or error}.") from None


def require_own_suffix(path: Path) -> None:
    """Refuse to save a fit under a name that promises a table, a picture or a document."""
    if kind_of(path) in {*_OTHER_FORMATS, *TYPED, ".csv", *_TABS} - {".fpcore", ".zip", ".npz"}:
        raise InputError(
            f"Cannot write {path}: a saved fit is not a {kind_of(path)} file. Name it .fpcore."
        )


def require_format(path: Path, rows: int = 0, has_geometry: bool = True) -> None:
    """Refuse a suffix whose format is not written, lacks its library, or cannot hold the table."""
    kind = kind_of(path)
    if kind in _OTHER_FORMATS or (path.suffix.lower() == ".gz" and kind in TYPED):
        raise InputError(
            f"Cannot write {path} in the format that its name promises: choose .csv, .tsv, .xlsx "
            "or .parquet, or for a map .gpkg or .geojson."
        )
    if kind == ".xlsx":
        require("openpyxl", "excel")
        if rows >= 2**20:
            raise InputError(
                f"Cannot write {path}: a sheet holds 1,048,575 rows at most. "
                "Choose .csv or .parquet."
            )
    if kind in PARQUET:
        require("pyarrow", "parquet")
    if kind in (*MAPS, ".geoparquet"):
        if not has_geometry:
            raise InputError(
                f"Cannot write {path}: the table has no geometry, so choose .csv, .tsv, .xlsx "
                "or .parquet."
            )
        require("geopandas", "geo")


def has_geometry(table: object) -> bool:
    """Return whether the table is a GeoDataFrame with an active geometry."""
    if not isinstance(table, pd.DataFrame) or not hasattr(type(table), "active_geometry_name"):
        return False
    name: object = table.active_geometry_name
    return name in table.columns


def write_frame(table: pd.DataFrame, path: Path, separator: str = ",", decimal: str = ".") -> None:
    """Write a table, without its index, in the format that the path's suffix names."""
    require_format(path, len(table), has_geometry(table))
    kind = kind_of(path)
    if table.columns.nlevels > 1 and kind not in PARQUET:
        table = table.set_axis([_joined(levels) for levels in table.columns], axis=1)
    try:
        if kind == ".xlsx":
            content = excel.workbook(table)
        elif kind in PARQUET:
            content = _to_parquet(table)
        elif kind in MAPS:
            content = _to_map(table, path)
        else:
            content = to_csv(table, "\t" if kind in _TABS else separator, decimal).encode()
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror or error}.") from None
    except (ValueError, TypeError, OverflowError, RuntimeError) as error:
        raise InputError(f"Cannot write {path}: {str(error).rstrip('.')}.") from None
    write_bytes(path, gzip.compress(content) if path.suffix.lower() == ".gz" else content)
    if kind not in (*_TEXT, *TYPED) and kind[1:2].isalpha():
        warn(f"The suffix {kind} names no format that fpcore knows, so {path} holds CSV.")


def to_csv(table: pd.DataFrame, separator: str = ",", decimal: str = ".") -> str:
    """Return delimited text. An apostrophe precedes what a spreadsheet would run as a formula."""
    table = pd.DataFrame(table).copy()
    names = _defused(pd.Series(table.columns, dtype="string"))
    has_return = names.str.contains("\r").any()
    for name in table.select_dtypes(exclude=["number", "bool"]):
        table[name] = _defused(table[name].astype("string"))
        has_return |= table[name].str.contains("\r").any()
    missing = "NA" if table.isna().all(axis=1).any() else ""  # A blank row would be skipped.
    return table.to_csv(
        index=False,
        header=names.tolist(),
        sep=separator,
        decimal=decimal,
        na_rep=missing,
        lineterminator="\n",
        # Minimal quoting leaves a carriage return bare, where it would start a new row.
        quoting=csv.QUOTE_ALL if has_return else csv.QUOTE_MINIMAL,
    )


def write_bytes(path: Path, content: bytes) -> None:
    """Write a file so that it appears whole or not at all."""
    try:
        if path.exists() and not path.is_file():  # a device or a pipe
            path.write_bytes(content)
            return
        with TemporaryDirectory(prefix=".fpcore-", dir=path.resolve().parent) as folder:
            draft = Path(folder) / "draft"
            with open(draft, "wb") as file:
                file.write(content)
                file.flush()
                os.fsync(file.fileno())
            if path.exists():
                draft.chmod(path.stat().st_mode)
            draft.replace(path.resolve())
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror or error}.") from None


def _joined(levels: Iterable[object]) -> str:
    """Return one name for a column that has several levels of names, such as height_mean."""
    return "_".join(str(level) for level in levels if level != "")


def _defused(text: "pd.Series[str]") -> "pd.Series[str]":
    """Put an apostrophe before each cell that a spreadsheet would run as a formula."""
    risky = text.str.lstrip(" \n").str[:1].isin(list(SIGNS))
    is_number = text.str.fullmatch(r"\s*[+-]?[\d.,]+(?:[eE][+-]?\d+)?\s*").fillna(False)
    return text.mask(risky & ~is_number, "'" + text)


def _to_parquet(table: pd.DataFrame) -> bytes:
    """Return Parquet, which for a GeoDataFrame is GeoParquet with its CRS."""
    content = io.BytesIO()
    table.to_parquet(content, index=False)
    return content.getvalue()


def _to_map(table: pd.DataFrame, path: Path) -> bytes:
    """Return a GeoDataFrame as a GeoPackage or as GeoJSON, whichever the suffix names."""
    content = io.BytesIO()
    driver = "GPKG" if kind_of(path) == ".gpkg" else "GeoJSON"
    require("geopandas", "geo").GeoDataFrame.to_file(
        table, content, driver=driver, layer=path.stem, index=False
    )
    return content.getvalue()
