"""Read and write Excel workbooks.

openpyxl reads a workbook's list of sheets, its strings and its number formats. The cells are read
here, because its own rows are padded to the last formatted column, and because it warns of styles
and extensions that have no bearing on the values.
"""

import io
import math
import re
from collections.abc import Iterator
from numbers import Integral
from typing import Any, TypeAlias
from xml.etree.ElementTree import Element, iterparse

import pandas as pd

from fpcore.errors import listing, require, warn
from fpcore.files.compression import TOO_LARGE
from fpcore.files.text_cells import TITLE_ROWS, Cells, column_names, header_of
from fpcore.runtime.machine import require_memory

Row: TypeAlias = dict[int, str]  # The filled cells, by the number of their column.

_MAIN = "{http://schemas.openxmlformats.org/spreadsheetml/2006/main}"
_STYLES = "xl/styles.xml"
_DIGITS_KEPT = 15  # Excel rounds a number to this many digits.
_LONGEST_TEXT = 32_767


class _Number(str):
    """A cell that is a number, so that its decimal point is not in doubt."""


class _Workbook:
    """The parts of a workbook that give meaning to its cells."""

    def __init__(self, raw: bytes) -> None:
        self._openpyxl = require("openpyxl", "excel")
        self._reader = self._openpyxl.reader.excel.ExcelReader(io.BytesIO(raw), keep_links=False)
        archive = self._reader.archive
        size = sum(member.file_size for member in archive.infolist())
        require_memory(size, "Unpacking the workbook", TOO_LARGE)
        self._reader.read_manifest()
        self._reader.read_strings()
        self._reader.read_workbook()
        self._formats = self._number_formats() if _STYLES in archive.namelist() else []
        self.states: dict[str, str] = {}
        self._parts: dict[str, str] = {}
        for sheet, relation in self._reader.parser.find_sheets():
            if "chartsheet" not in relation.Type:
                self.states[sheet.name] = sheet.state
                self._parts[sheet.name] = relation.target

    def has_data(self, sheet: str) -> bool:
        return any(self.rows(sheet, is_strict=False))

    def rows(self, sheet: str, is_strict: bool = True) -> Iterator[Row]:
        """Yield the rows that are not blank. If strict, refuse a formula that has no value."""
        with self._reader.archive.open(self._parts[sheet]) as source:
            for _, element in iterparse(source):
                if element.tag == f"{_MAIN}row":
                    row = self._row(element, is_strict)
                    if row:
                        yield row
                    element.clear()

    def _row(self, element: Element, is_strict: bool) -> Row:
        """Return the filled cells of a row's XML element."""
        row = {}
        column = 0
        for cell in element:
            place = cell.get("r")
            column = self._openpyxl.utils.coordinate_to_tuple(place)[1] if place else column + 1
            text = self._text(cell)
            if text.strip():
                row[column] = text
            elif is_strict and cell.get("t", "n") == "n" and cell.find(f"{_MAIN}f") is not None:
                raise ValueError(f"the formula in {place} has no value. Save it from Excel")
        return row

    def _text(self, cell: Element) -> str:
        """Return a cell's value as text, whichever way the workbook stores it."""
        kind = cell.get("t", "n")
        if kind == "inlineStr":
            runs = cell.findall(f"{_MAIN}is/{_MAIN}t") + cell.findall(f".//{_MAIN}r/{_MAIN}t")
            return "".join(run.text or "" for run in runs)
        value = cell.findtext(f"{_MAIN}v")
        if not value:
            return ""
        if kind == "s":
            return str(self._reader.shared_strings[int(value)])
        if kind == "b":
            return str(bool(int(value)))
        if kind == "d":
            return str(self._openpyxl.utils.datetime.from_ISO8601(value))
        return self._number(value, int(cell.get("s") or 0)) if kind == "n" else value

    def _number(self, value: str, style: int) -> str:
        """Return a numeric cell as text: a date, a code with leading zeros, or a number."""
        number = float(value) if re.search("[.eE]", value) else int(value)
        shown = self._formats[style] if style < len(self._formats) else "General"
        styles = self._openpyxl.styles.numbers
        if shown != "General" and styles.is_date_format(shown):
            from_excel = self._openpyxl.utils.datetime.from_excel
            try:
                epoch = self._reader.wb.epoch
                return str(from_excel(number, epoch, styles.is_timedelta_format(shown)))
            except (OverflowError, ValueError):
                return "#VALUE!"
        if isinstance(number, float):
            return _Number(number)
        return str(number).zfill(len(shown)) if re.fullmatch("00+", shown) else str(number)

    def _number_formats(self) -> list[str]:
        """Return the number format of each cell style."""
        sheet = self._openpyxl.xml.functions.fromstring(self._reader.archive.read(_STYLES))
        codes = dict(self._openpyxl.styles.numbers.BUILTIN_FORMATS)
        for custom in sheet.iterfind(f"{_MAIN}numFmts/{_MAIN}numFmt"):
            codes[int(custom.get("numFmtId"))] = custom.get("formatCode", "General")
        styles = sheet.iterfind(f"{_MAIN}cellXfs/{_MAIN}xf")
        return [codes.get(int(style.get("numFmtId", 0)), "General") for style in styles]


def read_workbook(raw: bytes, sheet: str | None) -> Cells:
    """Return the cells of the named sheet, or else of the only visible sheet with data."""
    book = _Workbook(raw)
    filled = list(book.rows(_chosen_sheet(book, sheet)))
    used = sorted({column for row in filled for column in row})
    what = f"A sheet of {len(filled):,} rows and {len(used):,} columns"
    require_memory(40 * len(filled) * len(used), what, "Delete any stray cells beside the table.")
    rows = [[row.get(column, "") for column in used] for row in filled]
    header, *body = rows[header_of(rows[:TITLE_ROWS]) :]
    names = column_names(header)
    table = pd.DataFrame([[*map(str, row)] for row in body], columns=names, dtype="string")
    exact = [[isinstance(cell, _Number) for cell in row] for row in body]
    return Cells(table.mask(table == ""), None, pd.DataFrame(exact, columns=names, dtype=bool))


def _chosen_sheet(book: _Workbook, sheet: str | None) -> str:
    """Return the name of the sheet to read, and warn of hidden sheets that also have data."""
    filled = [name for name in book.states if sheet in (None, name) and book.has_data(name)]
    candidates = [name for name in filled if book.states[name] == "visible"] or filled
    if len(candidates) != 1:
        raise ValueError(
            f"choose a sheet with data among {listing(book.states)}, with sheet= or --sheet"
        )
    # A "veryHidden" sheet belongs to a macro or an add-in, and Excel's user cannot see it.
    unread = [name for name in filled if name not in candidates and book.states[name] == "hidden"]
    if unread:
        warn(f"The sheet {candidates[0]!r} was read, and not the hidden {listing(unread)}.")
    return candidates[0]


def workbook(table: pd.DataFrame) -> bytes:
    """Return a workbook of one sheet. Text is marked as text, so that none becomes a formula."""
    openpyxl = require("openpyxl", "excel")
    if table.shape[1] > 2**14:
        raise ValueError("a sheet holds 16,384 columns at most. Choose .csv or .parquet")
    rows: list[Any] = [table.columns, *table.astype(object).itertuples(index=False)]
    values = [[_stored(value) for value in row] for row in rows]
    # A blank row would be skipped by a reader, and its unit would be lost.
    values = [["NA"] * len(row) if row.count(None) == len(row) else row for row in values]
    book = openpyxl.Workbook(write_only=True)
    sheet = book.create_sheet()

    def cell(value: Any) -> Any:
        if not isinstance(value, str):
            return value
        text = openpyxl.cell.WriteOnlyCell(sheet, value)
        text.data_type = "s"
        return text

    for row in values:
        sheet.append([cell(value) for value in row])
    content = io.BytesIO()
    book.save(content)
    return content.getvalue()


def _stored(value: Any) -> Any:
    """Return a value as a number if Excel would keep it so, and otherwise as text or None."""
    if isinstance(value, bool) or (isinstance(value, float) and math.isfinite(value)):
        return value
    if isinstance(value, Integral) and abs(int(value)) < 10**_DIGITS_KEPT:
        return int(value)
    if pd.isna(value) is True:
        return None
    text = re.sub(r"[\0-\x08\x0b\x0c\x0e-\x1f]", "\ufffd", str(value))
    if len(text) > _LONGEST_TEXT:
        raise ValueError(
            f"a cell holds {_LONGEST_TEXT:,} characters at most, and {text[:20]!r} starts one of "
            f"{len(text):,}. Choose .csv or .parquet"
        )
    return text
