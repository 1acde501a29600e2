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

import pandas as pd

from fpcore.errors import InputError

_MISSING = ["", "NA", "N/A", "NaN", "nan", "."]
_SNIFFED = 2**16  # characters


def read_table(path: Path, labels: Collection[str] = ()) -> pd.DataFrame:
    """Columns named in `labels` stay text if their cells have leading zeros."""
    try:
        text = _decode(path.read_bytes())
        if not text.strip():
            raise ValueError("it is empty")
        return _parse(text, labels)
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


def _parse(text: str, labels: Collection[str]) -> pd.DataFrame:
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
            na_values=_MISSING,
            keep_default_na=False,
            dtype=dict.fromkeys(labels, str),
            low_memory=False,
        )
    table = table.rename(columns=str.strip)
    for name in table.select_dtypes(exclude=["number", "bool"]):
        table[name] = _tidy(table[name], decimal_comma=separator != ",")
    return table.dropna(how="all").reset_index(drop=True)


def _tidy(column: "pd.Series[str]", decimal_comma: bool) -> "pd.Series[str] | pd.Series[float]":
    """Strips spaces, and makes numbers of cells that all are numbers."""
    cells = column.astype("string").str.strip()
    cells = cells.mask(cells.isin(_MISSING))
    digits = cells.str.replace(",", ".") if decimal_comma else cells
    if not cells.str.match(r"0\d").any():
        try:
            return pd.to_numeric(digits.astype(object).where(digits.notna(), None))
        except ValueError:
            pass
    return cells
