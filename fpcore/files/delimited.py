"""Read delimited text."""

import codecs
import csv
import io
import re
from collections import Counter
from collections.abc import Callable, Collection, Iterator
from itertools import chain, islice
from typing import Any, NamedTuple

import pandas as pd

from fpcore.files.compression import TOO_LARGE
from fpcore.files.footers import FOOTER_ROWS, reads_as_note, warn_of_note
from fpcore.files.numerals import is_numeral
from fpcore.files.text_cells import (
    MISSING,
    TITLE_ROWS,
    Cells,
    column_names,
    has_letter_codes,
    header_of,
)
from fpcore.runtime.machine import require_memory
from fpcore.tables.table import matches

_PANDAS = tuple(map(int, pd.__version__.split(".")[:2]))
_SNIFFED = 2**18  # The separator is guessed from this many characters.
_LONG_CELL = 2**15  # characters, a quarter of the limit of the csv module
# Before version 3.1, pandas reads the last digit of a number rightly only on request.
_EXACTLY: dict[str, Any] = {} if _PANDAS >= (3, 1) else {"float_precision": "round_trip"}
# Pandas would spoil a code with a leading zero, or one of 16 digits, by reading it as a number.
_CODE = re.compile(r'[,\n][ "]*(?:0\d|-?\d{16})')
_QUOTED = r'(?<![^,;\t|\n\r ])"[^"]*(?:""[^"]*)*"'
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


class _Line(NamedTuple):
    """A row that is not blank, and the number of the line on which it ends."""

    cells: list[str]
    number: int


class _Layout(NamedTuple):
    """Where the data lie in a text."""

    header: list[str]  # padded with empty names to the width of the widest row
    lines_above: int
    last_line: int
    rows: int


def read_delimited(
    raw: bytes, encoding: str | None, text_columns: Callable[[list[str]], Collection[str]]
) -> Cells:
    """Return the cells below the header, given a function that picks the columns to keep as text.

    In a plain file with commas, pandas types the other columns.
    """
    text = _with_newlines(_decode(raw, encoding).lstrip("\ufeff").rstrip("\x1a"))
    stated = re.match(r'"?sep=(.)"?\n', text, re.IGNORECASE)
    if stated:
        text = text[stated.end() - 1 :]
    abridged = _abridged(text)
    separator = stated[1] if stated else _separator(abridged[:_SNIFFED])
    cells = abridged.count(separator) + text.count("\n")
    require_memory(4 * len(text) + 24 * cells, f"A text of {cells:,} cells", TOO_LARGE)
    layout = _layout(abridged, separator)
    body = "\n".join(text.split("\n")[layout.lines_above : layout.last_line])

    names = column_names(layout.header)
    as_text = [name for name in text_columns(names) if matches(name, names)]
    if len(as_text) < len(names) and separator == "," and not _CODE.search(text):
        table = _parsed(body, separator, layout.header, as_text)
        texts = table.select_dtypes(exclude=["number", "bool"])
        # An NA may have been a code, or a whole row of them may have been taken for a blank row.
        is_doubtful = any(text.hasnans and has_letter_codes(text) for _, text in texts.items())
        if len(table) == layout.rows and not is_doubtful:
            return Cells(table, separator)
    return Cells(_parsed(body, separator, layout.header, None), separator)


def _with_newlines(text: str) -> str:
    """End every line with a newline. A carriage return within quotes is part of its cell."""
    text = text.replace("\r\n", "\n")
    if "\r" not in text:
        return text
    return re.sub(rf"{_QUOTED}|\r", lambda found: "\n" if found[0] == "\r" else found[0], text)


def _abridged(text: str) -> str:
    """Return the same lines and cells, with very long cells such as polygons cut short.

    The csv module has a limit on a cell's length, which can only be raised for the whole process.
    """
    if max(map(len, text.split("\n"))) < _LONG_CELL:
        return text

    def shortened(found: re.Match[str]) -> str:
        if len(found[0]) < _LONG_CELL:
            return found[0]
        if not found[0].startswith('"'):
            return "text"
        line_breaks = "\n" * found[0].count("\n")
        return f'"text{line_breaks}"'

    return re.sub(rf"{_QUOTED}|[^,;\t|\n\"]+", shortened, text)


def _lines(text: str, separator: str) -> Iterator[_Line]:
    """Split the text into rows of cells, each with the number of the line on which it ends."""
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    return (_Line(row, reader.line_num) for row in reader)


def _is_filled(line: _Line) -> bool:
    return any(map(str.strip, line.cells))


def _layout(text: str, separator: str) -> _Layout:
    """Find the header and the last row, and refuse a row that does not fit the header."""
    top = list(islice(filter(_is_filled, _lines(text, separator)), TITLE_ROWS))
    if not top:
        raise ValueError("it is empty")
    position = header_of([line.cells for line in top])
    header, lines_above = top[position]
    is_quoted = text.lstrip().startswith('"')
    # Among commas, a further cell in every row could also come from a decimal comma.
    if _has_row_names(header, top[position + 1 :]) and (separator != "," or is_quoted):
        header = ["", *header]
    least = max(k for k, name in enumerate(header, 1) if name.strip())
    widest = len(header)
    last_line = lines_above
    rows = 0
    lines = _lines(text, separator)
    for line in lines:
        cells, number = line
        if number <= lines_above:
            continue
        if len(cells) > widest:
            widest = len(cells)
        if not any(map(str.strip, cells)):
            continue
        # Pandas would pad a short row, and so make a nonsample unit of it.
        if len(cells) < least or any(map(str.strip, cells[len(header) :])):
            rest = list(islice(filter(_is_filled, chain([line], lines)), FOOTER_ROWS + 1))
            if not rows or len(rest) > FOOTER_ROWS or not all(reads_as_note(r.cells) for r in rest):
                raise ValueError(
                    f"line {number} has {len(cells)} cells and the header has {len(header)}. "
                    f"It starts {separator.join(cells)[:40]!r}"
                )
            for note in rest:
                warn_of_note(separator.join(note.cells))
            break
        rows += 1
        last_line = number
    return _Layout(header + [""] * (widest - len(header)), lines_above, last_line, rows)


def _has_row_names(header: list[str], lines: list[_Line]) -> bool:
    """Return whether each row starts with a name that the header has no cell for, as from R."""
    return (
        all(len(line.cells) == len(header) + 1 for line in lines)
        and 2 * sum(bool(line.cells[-1].strip()) for line in lines) > len(lines)
        and len({line.cells[0] for line in lines}) == len(lines) > 1
    )


def _parsed(
    body: str, separator: str, header: list[str], as_text: Collection[str] | None
) -> pd.DataFrame:
    """Parse the rows, without blank ones or blank columns that have no name.

    The columns `as_text`, or with None all of them, are not typed.
    """
    names = column_names(header)
    table = pd.read_csv(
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
    """Decode by the given encoding or a byte order mark, or else as UTF-16, UTF-8 or cp1252."""
    if encoding:
        return raw.decode(encoding)
    for mark, name in _BYTE_ORDER_MARKS.items():
        if raw.startswith(mark):
            return raw.decode(name)
    if b"\0" in raw:
        # In UTF-16, every second byte of a Latin letter or a digit is zero.
        for first, name in enumerate(("utf-16-be", "utf-16-le")):
            if 3 * raw[first:200:2].count(0) > len(raw[:200]):
                return raw.decode(name)
        raise ValueError("it is not text, nor an Excel, Parquet, Stata or GeoPackage file")
    try:
        return raw.decode("utf-8")
    except UnicodeDecodeError:
        try:
            return raw.decode("cp1252")
        except UnicodeDecodeError:
            raise ValueError("it is neither UTF-8 nor Windows-1252. Name its encoding") from None


def _separator(text: str) -> str:
    """Return the mark under which most rows are as wide as the header.

    A tie goes to the mark that needs no title above the header, and then to the wider table.
    """

    def top_rows(mark: str) -> list[list[str]]:
        try:
            lines = list(islice(filter(_is_filled, _lines(text, mark)), TITLE_ROWS))
        except csv.Error:  # Under the wrong mark, a wide row is one overlong cell.
            lines = []
        return [line.cells for line in lines] or [[""]]

    def merit(mark: str) -> tuple[int, bool, int]:
        rows = top_rows(mark)
        first = header_of(rows)
        header = rows[first]
        is_named = any(re.search(r"[^\W\d]", name) for name in header) and len(header) > 1
        has_others = mark == "," and any(other in "".join(header) for other in ";\t")
        widths = Counter(len(row) for row in rows if not any(map(_is_cut_in_quotes, row)))
        fitting_rows = widths[len(header)] if is_named else 0
        penalty = 1 if has_others else 0
        return fitting_rows - penalty, first == 0, len(header)

    best = max(",;\t|", key=merit)
    _, _, width = merit(best)
    if width == 1 and _is_spaced(top_rows(" "), text.startswith('"')):
        return " "
    return best


def _is_cut_in_quotes(cell: str) -> bool:
    """Return whether a cell ends inside a quoted one, as it does under the wrong separator."""
    return cell.count('"') % 2 == 1 and re.search(r'[,;\t|]"[^"]+$', cell) is not None


def _is_spaced(rows: list[list[str]], is_quoted: bool) -> bool:
    """Return whether rows that were split at spaces form a table, and not one column of phrases."""
    header, *body = rows
    widths = set(map(len, body))
    if len(header) < 2 or widths not in ({len(header)}, {len(header) + 1}):
        return False
    return is_quoted or all(sum(map(is_numeral, row)) >= 2 for row in body[:1])
