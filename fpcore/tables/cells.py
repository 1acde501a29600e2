"""From cells of text, as people save them, to a header and typed columns."""

import re
from collections import Counter
from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

import pandas as pd

from fpcore.tables.numerals import Text, decimal_marks, is_numeral, numeral, with_points
from fpcore.tables.table import matches

MISSING = ["", "NA", "N/A", "n/a", "#N/A", "NaN", "nan", "NULL", "."]
SIGNS = "=+-@\t\r"  # with which a spreadsheet's formula can start
TITLE_ROWS = 40


class Cells(NamedTuple):
    """`table` has text, or numbers where there is no doubt about them."""

    table: pd.DataFrame
    separator: str | None
    exact: pd.DataFrame | None = None  # which cells a workbook holds as numbers


def header_of(rows: Sequence[Sequence[str]]) -> int:
    """The first of these rows that is no title: one of few cells above a table of many."""
    filled = [sum(bool(cell.strip()) for cell in row) for row in rows]
    numeric = [any(map(_is_value, row)) for row in rows]
    for number, row in enumerate(rows):
        widest, below = max(filled[number:]), numeric[number + 1 :]
        is_short = len(row) < Counter(map(len, rows[number:])).most_common(1)[0][0]
        is_above_names = (
            len(below) > 1 and not below[0] and all(below[1:]) and filled[number + 1] == widest
        )
        is_title = filled[number] == 1 < widest or (
            is_above_names and (numeric[number] or filled[number] < widest)
        )
        is_sparse = 2 * filled[number] <= widest * (is_short or widest > 4)
        if not ((is_title and row[0].strip()) or is_sparse):
            return number
    return 0


def column_names(header: Sequence[str]) -> list[str]:
    names = [name.strip().lstrip("\ufeff") for name in header]
    names = [name[1:] if name.startswith(tuple(f"'{s}" for s in SIGNS)) else name for name in names]
    if twice := [name for name, count in Counter(names).items() if name and count > 1]:
        raise ValueError(f"it has two columns named {twice[0]!r}")
    return [name or f"Unnamed: {number}" for number, name in enumerate(names)]


def typed(
    cells: Cells, decimal: str | None, codes: Collection[str] = (), labels: Collection[str] = ()
) -> pd.DataFrame:
    """`codes` stay text, as do `labels` that would merge as numbers, and all with leading zeros."""
    table, texts = cells.table.copy(), _texts(cells)
    marks = _marks(cells, {n: t for n, t in texts.items() if not matches(n, codes)}, decimal)
    for name, text in texts.items():
        table[name] = text
        if name in marks:
            is_exact = pd.Series(False, text.index) if cells.exact is None else cells.exact[name]
            column = _column(text, marks[name], is_exact)
            is_label = bool(matches(name, labels))
            if (
                not is_label
                or column.nunique() >= text.str.replace(r"[.,]0*$", "", regex=True).nunique()
            ):
                table[name] = column
    return table


def decimal_mark(cells: Cells, table: pd.DataFrame) -> str:
    """The one that the file uses, given the table that `typed` made of it."""
    fractions = (name for name in table.select_dtypes("float") if (table[name] % 1 > 0).any())
    shown = (cells.table[name][table[name] % 1 > 0].iloc[0] for name in fractions)
    return next((re.findall("[.,]", cell)[-1] for cell in shown if re.search("[.,]", cell)), ".")


def _is_value(cell: str) -> bool:
    return cell.strip() in MISSING[1:] or is_numeral(cell.strip())


def _texts(cells: Cells) -> dict[str, Text]:
    texts = {}
    for name in cells.table.select_dtypes(exclude=["number", "bool"]):
        text = cells.table[name].astype("string").str.strip()
        texts[str(name)] = text.mask(text.isin(MISSING)).str.replace(
            r"^'(?=[=+\-@])", "", regex=True
        )
    return texts


def _marks(cells: Cells, texts: dict[str, Text], decimal: str | None) -> dict[str, str]:
    if decimal is not None:
        return dict.fromkeys(texts, decimal)
    if cells.exact is not None:
        texts = {name: text.mask(cells.exact[name]) for name, text in texts.items()}
    return decimal_marks(texts, cells.separator)


def _column(text: Text, mark: str, is_exact: "pd.Series[bool]") -> "pd.Series[Any]":
    """Numbers or truth values if all cells are such. Numbers among stray cells are made plain."""
    present = text.dropna()
    if len(present) and present.str.lower().isin(["true", "false"]).all():
        return (text.str.lower() == "true").astype("boolean")
    is_written = present.str.fullmatch(numeral(mark)).astype(bool) & ~is_exact[present.index]
    numbers = is_written.sum() + is_exact.sum()
    if 2 * numbers < len(present) or present.str.fullmatch(r"0\d+").any():
        return text
    plain = with_points(present[is_written], mark).reindex(text.index).fillna(text)
    if numbers < len(present) or present.str.fullmatch(r"\d{19,}").any():
        return plain
    if plain.dropna().str.fullmatch(r"[+-]?\d+").all():
        if len(present) == len(text):
            return plain.astype(object).astype("int64")
        if present.str.fullmatch(r"\d{16,}").any():  # floats would merge such ids
            return pd.Series([None if pd.isna(v) else int(v) for v in plain], text.index, "Int64")
    return plain.astype(object).where(plain.notna(), "nan").astype("float64")
