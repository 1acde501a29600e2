"""Excel workbooks."""

import io
import re
import warnings
from typing import Any
from zipfile import is_zipfile

import pandas as pd

from fpcore.errors import listing, require
from fpcore.tables.cells import TITLE_ROWS, Cells, column_names, header_of


class _Number(str):
    """A cell that is a number, whose point is no matter of custom."""


def read_workbook(raw: bytes, sheet: str | None) -> Cells:
    if not is_zipfile(io.BytesIO(raw)):
        raise ValueError("it is not text, and as a workbook it is truncated or damaged")
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # of styles that it skips
        load = require("openpyxl", "excel").load_workbook
        values, formulas = (
            load(io.BytesIO(raw), read_only=True, data_only=v) for v in (True, False)
        )
        sheets = {s.title: _rows(s) for s in values.worksheets if sheet in (None, s.title)}
        filled = [name for name, rows in sheets.items() if any(map(any, rows))]
        if len(filled) != 1:
            raise ValueError(f"choose a sheet with data among {listing(values.sheetnames)}")
        rows = sheets[filled[0]]
        if not all(map(all, rows)):
            _require_values(formulas[filled[0]], values[filled[0]])
    width = max(map(len, rows))
    rows = [row + [""] * (width - len(row)) for row in rows if any(map(str.strip, row))]
    used = [k for k in range(width) if any(row[k].strip() for row in rows)]
    rows = [[row[k] for k in used] for row in rows]
    header, *body = rows[header_of(rows[:TITLE_ROWS]) :]
    names = column_names(header)
    table = pd.DataFrame([[*map(str, row)] for row in body], columns=names, dtype="string")
    exact = [[isinstance(cell, _Number) for cell in row] for row in body]
    return Cells(table.mask(table == ""), None, pd.DataFrame(exact, columns=names, dtype=bool))


def workbook(table: pd.DataFrame) -> bytes:
    """Text is marked as text, so none becomes a formula."""
    openpyxl = require("openpyxl", "excel")
    if len(table) >= 2**20:
        raise ValueError("a sheet holds 1,048,575 rows at most")
    book, out = openpyxl.Workbook(write_only=True), io.BytesIO()
    sheet = book.create_sheet()

    def cell(value: Any) -> Any:
        if isinstance(value, bool | int) or (
            isinstance(value, float) and abs(value) < float("inf")
        ):
            return value
        if pd.isna(value):
            return None
        text = openpyxl.cell.WriteOnlyCell(
            sheet, re.sub(r"[\0-\x08\x0b\x0c\x0e-\x1f]", "\ufffd", str(value))
        )
        text.data_type = "s"
        return text

    rows: list[Any] = [table.columns, *table.astype(object).itertuples(index=False)]
    for row in rows:
        sheet.append([cell(value) for value in row])
    book.save(out)
    return out.getvalue()


def _rows(sheet: Any) -> list[list[str]]:
    sheet.reset_dimensions()  # some programs state them wrongly
    return [[_text(cell) for cell in row] for row in sheet.iter_rows()]


def _text(cell: Any) -> str:
    if isinstance(cell.value, int) and re.fullmatch("00+", cell.number_format or ""):
        return str(cell.value).zfill(len(cell.number_format))  # a code
    if isinstance(cell.value, float):
        return _Number(cell.value)
    return "" if cell.value is None else str(cell.value)


def _require_values(formulas: Any, values: Any) -> None:
    formulas.reset_dimensions()
    for written, computed in zip(formulas.iter_rows(), values.iter_rows(), strict=True):
        for cell, result in zip(written, computed, strict=True):
            if cell.data_type == "f" and result.value is None and result.data_type == "n":
                raise ValueError(
                    f"the formula in {cell.coordinate} has no value. Save it from Excel"
                )
