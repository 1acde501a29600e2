"""Read and write tables."""

import csv
import lzma
import os
import zlib
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Literal, NamedTuple
from zipfile import BadZipFile

import pandas as pd

from fpcore._types import FileName
from fpcore.errors import InputError, check_choice, gathering_warnings, warn
from fpcore.estimate import Estimate
from fpcore.files import compression, excel
from fpcore.files import typed_formats as formats
from fpcore.files.delimited import read_delimited
from fpcore.files.footers import count_units
from fpcore.files.text_cells import Cells, Roles, typed
from fpcore.files.writing import write_bytes, write_frame
from fpcore.runtime.machine import memory_limit
from fpcore.tables.table import Table

__all__ = ["Contents", "flattened", "read_contents", "read_table", "write_bytes", "write_table"]

_FAULTS = (
    ValueError,
    EOFError,
    LookupError,
    SyntaxError,
    NotImplementedError,
    csv.Error,
    zlib.error,
    lzma.LZMAError,
    BadZipFile,
)


class Contents(NamedTuple):
    """A file's units as a typed table, and its cells as written if the format has no types."""

    table: pd.DataFrame
    cells: Cells | None


def read_table(
    path: FileName,
    *,
    sheet: str | None = None,
    decimal: Literal[".", ","] | None = None,
    encoding: str | None = None,
    codes: str | Collection[str] = (),
) -> pd.DataFrame:
    """Read a table from delimited text, Excel, Parquet, Feather, Stata or a map file.

    The file may be compressed. A totals row or a note under the data is left out with a warning.

    Parameters
    ----------
    path : str or path
        The file. Its format is told from its content, and a map's from its suffix.
    sheet : str, optional
        A workbook's sheet, a GeoPackage's layer or a file in a zip archive, if there are several.
    decimal : {".", ","}, optional
        The decimal mark, for a file that leaves a doubt.
    encoding : str, optional
        The encoding of text that is neither Unicode nor Windows-1252.
    codes : str or list of str
        Columns that stay text. So does any column with leading zeros.

    Returns
    -------
    pandas.DataFrame
        A map or a GeoParquet file gives a GeoDataFrame with its CRS.
    """
    if decimal is not None:
        check_choice("decimal", decimal, (".", ","))
    roles = Roles(codes=[codes] if isinstance(codes, str) else list(codes))
    return read_contents(path, sheet, decimal, encoding, lambda names: roles).table


def write_table(table: object, path: FileName) -> None:
    """Write a table or an `Estimate` in the format that the suffix names.

    The file appears whole or not at all. An index that holds labels is written as columns.

    Parameters
    ----------
    table : table or Estimate
        A pandas, GeoPandas, Polars or Arrow table, a dict of columns, or a result.
    path : str or path
        A name that ends in .csv or .tsv (either with .gz), .xlsx or .parquet. A GeoDataFrame
        keeps its geometry and CRS in .parquet, .gpkg and .geojson.
    """
    _require_name(path)
    if isinstance(table, Estimate):
        table = flattened(table)
    write_frame(formats.index_as_columns(Table.of(table).to_pandas()), Path(path))


def flattened(result: Estimate) -> pd.DataFrame:
    """Return a result as a table with its labels as columns."""
    table = result.to_pandas()
    if clashes := set(table.index.names) & set(table.columns):
        raise InputError(f"A result has its own {clashes.pop()!r}. Rename that column of domains.")
    return table.reset_index(drop=result.index is None)


def read_contents(
    path: FileName,
    sheet: str | None,
    decimal: str | None,
    encoding: str | None,
    roles_of: Callable[[list[str]], Roles],
    verbatim: bool = False,
) -> Contents:
    """Read a file, given a function from its column names to the use that will be made of them.

    With `verbatim`, every cell of delimited text is also kept as it was written.
    """

    def text_columns(names: list[str]) -> list[str]:
        roles = roles_of(names)
        return names if verbatim or decimal == "," else [*roles.codes, *roles.labels]

    _require_name(path)
    with _explained(path):
        found = _read(Path(path), sheet, encoding, text_columns)
        if not isinstance(found, Cells):
            return Contents(_first_rows(found, count_units(found)), None)
        roles = roles_of(list(found.table.columns))
        with gathering_warnings() as doubts:
            table = typed(found, decimal, roles)
        units = count_units(table)
        if units < len(table):
            # The footer's text may have kept columns of numbers from being typed.
            exact = None if found.exact is None else found.exact.iloc[:units]
            found = Cells(_first_rows(found.table, units), found.separator, exact)
            return Contents(typed(found, decimal, roles), found)
        for doubt in doubts:
            warn(doubt)
        return Contents(table, found)


def _read(
    path: Path,
    sheet: str | None,
    encoding: str | None,
    text_columns: Callable[[list[str]], list[str]],
) -> Cells | pd.DataFrame:
    """Tell a file's format, and return its table if the format has types, or else its cells."""
    if path.suffix.lower() in formats.MAP_SUFFIXES:
        return formats.read_map(path, sheet)
    raw = compression.read_unpacked(path)
    if raw.startswith(compression.ZIP):
        members = compression.members_of(raw)
        if any(member.lower().endswith(".shp") for member in members):
            return formats.read_map(path, sheet)
        if "content.xml" in members or "xl/workbook.bin" in members:
            raise ValueError("it is an OpenDocument or binary workbook. Save it as .xlsx")
        if "[Content_Types].xml" not in members:
            raw = compression.read_member(raw, sheet, path)
            sheet = None
    if raw.startswith(compression.ZIP):
        return excel.read_workbook(raw, sheet)
    table = formats.read_typed(raw)
    if sheet is not None:
        raise ValueError("it has no sheets")
    return read_delimited(raw, encoding, text_columns) if table is None else table


def _first_rows(table: pd.DataFrame, count: int) -> pd.DataFrame:
    """Return the first rows, with integers again where only the later rows' gaps made floats."""
    if count == len(table):
        return table
    kept = table.iloc[:count].copy()
    for name in kept.select_dtypes("float"):
        is_whole = (kept[name] % 1 == 0) & (kept[name].abs() < 2**53)
        if table[name].hasnans and is_whole.all() and not kept[name].hasnans:
            kept[name] = kept[name].astype("int64")
    return kept


def _require_name(path: object) -> None:
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"Expected the name of a file, not a {type(path).__name__}.")


@contextmanager
def _explained(path: FileName) -> Iterator[None]:
    """Turn whatever a damaged or oversized file raises into an error that names the file."""
    try:
        yield
    except InputError:
        raise
    except MemoryError as error:
        raise InputError(
            f"Cannot read {path} in {memory_limit() / 1e9:,.1f} GB of memory: "
            f"{str(error) or 'it is too large'}. {compression.TOO_LARGE}"
        ) from None
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror or error}.") from None
    except _FAULTS as error:
        raise InputError(
            f"Cannot read {path} as a table: {str(error).strip().rstrip('.')}."
        ) from None
