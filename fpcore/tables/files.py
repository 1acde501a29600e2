"""Reading and writing tables."""

import csv
import gzip
import io
import os
import zlib
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Literal
from zipfile import BadZipFile

import pandas as pd

from fpcore._types import FileName
from fpcore.errors import InputError, check_choice, listing, require
from fpcore.estimate import Estimate
from fpcore.tables import excel
from fpcore.tables.cells import SIGNS, Cells, typed
from fpcore.tables.delimited import read_delimited
from fpcore.tables.table import Table

_OF_MAPS = ".gpkg", ".shp", ".geojson"
_UNWRITTEN = ".xls", ".xlsm", ".ods", ".json", ".html", ".feather", ".zip", ".bz2", ".xz", ".zst"
_FAULTS = ValueError, EOFError, LookupError, SyntaxError, csv.Error, zlib.error, BadZipFile


def read_table(
    path: FileName,
    *,
    sheet: str | None = None,
    decimal: Literal[".", ","] | None = None,
    encoding: str | None = None,
    codes: str | Collection[str] = (),
) -> pd.DataFrame:
    """A CSV or TSV file (also gzipped), an Excel sheet, Parquet, a GeoPackage or a shapefile.

    The options are for files that leave a doubt. `sheet` also chooses a GeoPackage's layer. The
    columns named in `codes` stay text, as does any with leading zeros.
    """
    if decimal is not None:
        check_choice("decimal", decimal, (".", ","))
    return read_labelled(
        path, sheet, decimal, encoding, [codes] if isinstance(codes, str) else list(codes), []
    )


def read_labelled(
    path: FileName,
    sheet: str | None,
    decimal: str | None,
    encoding: str | None,
    codes: list[str],
    labels: list[str],
) -> pd.DataFrame:
    cells = read_cells(path, sheet, encoding, None if decimal == "," else codes + labels)
    with reading(path):
        return typed(cells, decimal, codes, labels) if isinstance(cells, Cells) else cells


def read_cells(
    path: FileName, sheet: str | None, encoding: str | None, as_text: Collection[str] | None
) -> Cells | pd.DataFrame:
    """A table is from a format that has types of its own."""
    with reading(path):
        if Path(path).suffix.lower() in _OF_MAPS:
            return _read_map(Path(path), sheet)
        raw = Path(path).read_bytes()
        if raw.startswith(b"PK\x03\x04"):
            return excel.read_workbook(raw, sheet)
        if raw.startswith(b"\xd0\xcf\x11\xe0"):
            raise ValueError("it is an old or protected Excel file. Save it as .xlsx")
        if sheet is not None:
            raise ValueError("it has no sheets")
        if raw.startswith(b"PAR1"):
            return _read_parquet(raw)
        return read_delimited(raw, encoding, as_text)


def write_table(table: object, path: FileName) -> None:
    """Writes a table or an `Estimate` as the suffix says: .xlsx, .parquet, .tsv, or else CSV.

    The last two may end in .gz. The file appears whole or not at all.
    """
    if isinstance(table, Estimate):
        table = flattened(table)
    frame = Table.of(table).to_pandas()
    write_frame(frame, Path(path))


def flattened(result: Estimate) -> pd.DataFrame:
    """With the labels as columns."""
    table = result.to_pandas()
    if clashes := set(table.index.names) & set(table.columns):
        raise InputError(f"A result has its own {clashes.pop()!r}. Rename that column of domains.")
    return table.reset_index(drop=result.index is None)


def kind_of(path: Path) -> str:
    """The suffix, before any .gz."""
    return Path(path.name.lower().removesuffix(".gz")).suffix


def write_frame(table: pd.DataFrame, path: Path, separator: str = ",", decimal: str = ".") -> None:
    kind, is_zipped = kind_of(path), path.suffix.lower() == ".gz"
    try:
        if kind in (*_OF_MAPS, *_UNWRITTEN) or (is_zipped and kind in (".xlsx", ".parquet")):
            raise ValueError("choose .csv, .tsv, .xlsx or .parquet")
        if kind == ".xlsx":
            content = excel.workbook(table)
        elif kind == ".parquet":
            require("pyarrow", "parquet")
            table.to_parquet(out := io.BytesIO(), index=False)
            content = out.getvalue()
        else:
            content = to_csv(table, "\t" if kind == ".tsv" else separator, decimal).encode()
    except (ValueError, TypeError) as error:
        raise InputError(f"Cannot write {path}: {str(error).rstrip('.')}.") from None
    write_bytes(path, gzip.compress(content) if is_zipped else content)


def to_csv(table: pd.DataFrame, separator: str = ",", decimal: str = ".") -> str:
    """An apostrophe goes before text that a spreadsheet would run as a formula."""
    table = pd.DataFrame(table).copy()
    for name in table.select_dtypes(exclude=["number", "bool"]):
        table[name] = _defused(table[name].astype("string"))
    names = _defused(pd.Series(table.columns, dtype="string")).tolist()
    missing = "NA" if table.isna().all(axis=1).any() else ""  # a blank row would be skipped
    return table.to_csv(
        index=False,
        header=names,
        sep=separator,
        decimal=decimal,
        na_rep=missing,
        lineterminator="\n",
    )


def write_bytes(path: Path, content: bytes) -> None:
    """Whole or not at all."""
    try:
        if path.exists() and not path.is_file():  # a device or a pipe
            path.write_bytes(content)
            return
        with TemporaryDirectory(prefix=".fpcore-", dir=path.resolve().parent) as folder:
            with open(draft := Path(folder) / "draft", "wb") as file:
                file.write(content)
                file.flush()
                os.fsync(file.fileno())
            if path.exists():
                draft.chmod(path.stat().st_mode)
            draft.replace(path.resolve())
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror or error}.") from None


@contextmanager
def reading(path: FileName) -> Iterator[None]:
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"Expected the name of a file, not a {type(path).__name__}.")
    try:
        yield
    except InputError:
        raise
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror or error}.") from None
    except _FAULTS as error:
        raise InputError(
            f"Cannot read {path} as a table: {str(error).strip().rstrip('.')}."
        ) from None


def _defused(text: "pd.Series[str]") -> "pd.Series[str]":
    risky = text.str.lstrip(" ").str[:1].isin(list(SIGNS))
    is_number = text.str.fullmatch(r"\s*[+-]?[\d.,]+(?:[eE][+-]?\d+)?\s*").fillna(False)
    return text.mask(risky & ~is_number, "'" + text)


def _read_parquet(raw: bytes) -> pd.DataFrame:
    metadata = require("pyarrow.parquet", "parquet").read_schema(io.BytesIO(raw)).metadata or {}
    table: pd.DataFrame = (require("geopandas", "geo") if b"geo" in metadata else pd).read_parquet(
        io.BytesIO(raw)
    )
    return table.reset_index(drop=not any(table.index.names))


def _read_map(path: Path, layer: str | None) -> pd.DataFrame:
    path.stat()
    geopandas = require("geopandas", "geo")
    try:
        layers = geopandas.list_layers(path).name.tolist()
        if layer not in layers and (layer is not None or len(layers) > 1):
            raise ValueError(f"choose a layer, as its sheet, among {listing(layers)}")
        table: pd.DataFrame = geopandas.read_file(path, layer=layer)
        return table
    except RuntimeError as error:
        raise ValueError(str(error)) from None
