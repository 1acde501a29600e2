"""Delimited text files, plain or gzipped."""

import codecs
import csv
import gzip
import io
import warnings
import zlib
from collections import Counter
from collections.abc import Collection
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, Literal, NamedTuple

import pandas as pd

from fpcore.errors import InputError

_MISSING = ["", "NA", "N/A", "NaN", "nan", "."]
_SNIFFED = 2**16  # characters


class Cells(NamedTuple):
    """A file's cells as text, so that rows can be written out as they came."""

    table: pd.DataFrame
    separator: str


def read_table(path: Path, labels: Collection[str] | Literal[True] = ()) -> pd.DataFrame:
    """Columns named in `labels` stay text if their cells have leading zeros."""
    return typed(_read(path, str if labels is True else dict.fromkeys(labels, str), _MISSING))


def read_cells(path: Path) -> Cells:
    return _read(path, str, [""])


def typed(cells: Cells) -> pd.DataFrame:
    table = cells.table.copy()
    for name in table.select_dtypes(exclude=["number", "bool"]):
        table[name] = _tidy(table[name], decimal_comma=cells.separator != ",")
    return table


def to_csv(table: pd.DataFrame, separator: str) -> str:
    return table.to_csv(index=False, sep=separator, lineterminator="\n")


def write_text(path: Path, text: str) -> None:
    """Whole or not at all."""
    content = gzip.compress(text.encode()) if path.suffix == ".gz" else text.encode()
    try:
        if path.exists() and not path.is_file():  # a device or a pipe
            path.write_bytes(content)
            return
        with TemporaryDirectory(dir=path.resolve().parent) as folder:
            (draft := Path(folder) / "draft").write_bytes(content)
            draft.replace(path.resolve())
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror or error}.") from None


def _read(path: Path, dtype: Any, missing: list[str]) -> Cells:
    try:
        text = _decode(path.read_bytes())
        if not text.strip():
            raise ValueError("it is empty")
        return _parse(text, dtype, missing)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror or error}.") from None
    except (ValueError, EOFError, csv.Error, zlib.error) as error:
        reason = str(error).strip().rstrip(".")
        raise InputError(f"Cannot read {path} as a CSV table: {reason}.") from None


def _decode(raw: bytes) -> str:
    if raw.startswith(b"\x1f\x8b"):
        raw = gzip.decompress(raw)
    if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return raw.decode("utf-16")
    if b"\0" in raw:
        raise ValueError("it is not text in UTF-8, Windows-1252 or marked UTF-16")
    try:
        return raw.decode("utf-8-sig")
    except UnicodeDecodeError:
        return raw.decode("cp1252")


def _parse(text: str, dtype: Any, missing: list[str]) -> Cells:
    lines = [line for line in text[:_SNIFFED].splitlines() if line.strip()]
    separator = max(",;\t|", key=lambda mark: len(next(csv.reader(lines, delimiter=mark))))
    rows = csv.reader(io.StringIO(text, newline=None), delimiter=separator, skipinitialspace=True)
    filled = (row for row in rows if any(map(str.strip, row)))
    names = [name.strip() for name in next(filled, [])]
    if twice := [name for name, count in Counter(names).items() if name and count > 1]:
        raise ValueError(f"it has two columns named {twice[0]!r}")
    for row in filled:  # pandas would pad a short row, and so make a nonsample unit of it
        if len(row) < len(names) or any(map(str.strip, row[len(names) :])):
            raise ValueError(
                f"line {rows.line_num} has {len(row)} cells and the header has {len(names)}"
            )

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pd.errors.ParserWarning)  # of empty cells past the last
        table = pd.read_csv(
            io.StringIO(text, newline=None),
            sep=separator,
            index_col=False,
            skipinitialspace=True,
            na_values=missing,
            keep_default_na=False,
            dtype=dtype,
            low_memory=False,
        )
    return Cells(
        table.rename(columns=str.strip).dropna(how="all").reset_index(drop=True), separator
    )


def _tidy(column: "pd.Series[str]", decimal_comma: bool) -> "pd.Series[Any]":
    """Strips spaces, and makes numbers or truth values of cells that all are such."""
    cells = column.astype("string").str.strip()
    cells = cells.mask(cells.isin(_MISSING))
    digits = cells.str.replace(",", ".") if decimal_comma else cells
    if cells.dropna().str.lower().isin(["true", "false"]).all():
        return (cells.str.lower() == "true").astype("boolean")
    if not cells.str.fullmatch(r"0\d+").any():
        try:
            return pd.to_numeric(digits.astype(object).where(digits.notna(), None))
        except ValueError:
            pass
    return cells
