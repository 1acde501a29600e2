"""Delimited text, plain or gzipped."""

import codecs
import csv
import gzip
import io
import re
import warnings
from collections.abc import Collection
from itertools import chain, islice
from typing import Any

import pandas as pd

from fpcore.tables.cells import MISSING, TITLE_ROWS, Cells, column_names, header_of
from fpcore.tables.table import matches

_PANDAS = tuple(map(int, pd.__version__.split(".")[:2]))
_SNIFFED = 2**18  # characters
_EXACTLY: dict[str, Any] = {} if _PANDAS >= (3, 1) else {"float_precision": "round_trip"}
_CODE = re.compile(r'[,\n][ "]*(?:0\d|\d{16})')  # which pandas would spoil as a number
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def read_delimited(raw: bytes, encoding: str | None, as_text: Collection[str] | None) -> Cells:
    """Columns `as_text`, or with None all, stay so. In a plain file, pandas types the rest."""
    text = _decode(gzip.decompress(raw) if raw.startswith(b"\x1f\x8b") else raw, encoding)
    text = io.StringIO(text.lstrip("\ufeff").rstrip("\x1a"), newline=None).read()
    stated = re.match(r'"?sep=(.)"?\n', text, re.IGNORECASE)
    if not text.strip():
        raise ValueError("it is empty")
    separator = stated[1] if stated else _separator(text[:_SNIFFED])
    stream = io.StringIO(text)
    stream.seek(stated.end() if stated else 0)
    reader = csv.reader(iter(stream.readline, ""), delimiter=separator, skipinitialspace=True)
    filled = (
        (row, stream.tell(), reader.line_num + bool(stated))
        for row in reader
        if any(map(str.strip, row))
    )
    if not (top := list(islice(filled, TITLE_ROWS))):
        raise ValueError("it is empty")
    number = header_of([row for row, _, _ in top])
    header, start, _ = top[number]
    least, size = max(k for k, name in enumerate(header, 1) if name.strip()), 0
    for row, _, line in chain(top[number + 1 :], filled):
        size += 1
        # Pandas would pad a short row, and so make a nonsample unit of it.
        if len(row) < least or any(map(str.strip, row[len(header) :])):
            raise ValueError(f"line {line} has {len(row)} cells and the header has {len(header)}")

    if as_text is not None and separator == "," and not _CODE.search(text):
        table = _parsed(text[start:], separator, header, as_text)
        if len(table) == size:  # or else a row of NAs was taken for a blank one
            return Cells(table, separator)
    return Cells(_parsed(text[start:], separator, header, None), separator)


def _parsed(
    body: str, separator: str, header: list[str], as_text: Collection[str] | None
) -> pd.DataFrame:
    """Without blank rows, or blank columns that have no name."""
    names = column_names(header)
    with warnings.catch_warnings(action="ignore", category=pd.errors.ParserWarning):
        table = pd.read_csv(  # the warning is of empty cells past the last
            io.StringIO(body),
            sep=separator,
            names=names,
            index_col=False,
            skipinitialspace=True,
            na_values=[""] if as_text is None else MISSING,
            keep_default_na=False,
            dtype={name: str for name in names if as_text is None or matches(name, as_text)},
            **_EXACTLY,
            low_memory=False,
        )
    blank = table.isna()
    for name in table.select_dtypes(exclude=["number", "bool"]):
        blank[name] |= table[name].astype("string").str.isspace().fillna(False).astype(bool)
    spare = [
        name
        for name, given in zip(table, header, strict=True)
        if not given.strip() and blank[name].all()
    ]
    return pd.DataFrame(table[~blank.all(axis=1)].drop(columns=spare).reset_index(drop=True))


def _decode(raw: bytes, encoding: str | None) -> str:
    if encoding := encoding or next(
        (name for mark, name in _MARKS.items() if raw.startswith(mark)), None
    ):
        return raw.decode(encoding)
    if b"\0" in raw:
        for first, name in enumerate(("utf-16-be", "utf-16-le")):
            if 3 * raw[first:200:2].count(0) > len(raw[:200]):
                return raw.decode(name)
        raise ValueError("it is not text, nor an Excel, Parquet or GeoPackage file")
    try:
        return raw.decode("utf-8")
    except UnicodeDecodeError:
        try:
            return raw.decode("cp1252")
        except UnicodeDecodeError:
            raise ValueError("it is neither UTF-8 nor Windows-1252. Name its encoding") from None


def _separator(text: str) -> str:
    """The one under which most rows are as wide as the header, and then one with no title."""

    def merit(mark: str) -> tuple[int, bool, int]:
        reader = csv.reader(io.StringIO(text), delimiter=mark, skipinitialspace=True)
        rows = list(islice((row for row in reader if any(map(str.strip, row))), TITLE_ROWS)) or [
            [""]
        ]
        header = rows[first := header_of(rows)]
        is_named = any(re.search(r"[^\W\d]", name) for name in header) and len(header) > 1
        others = any(other in "".join(header) for other in ";\t" if other != mark) and mark == ","
        return (
            is_named * sum(len(row) == len(header) for row in rows) - others,
            not first,
            len(header),
        )

    return max(",;\t|", key=merit)
