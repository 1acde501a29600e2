"""From cells of text, as people save them, to a header and typed columns."""

from collections import Counter
from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

import pandas as pd

from fpcore.tables.table import matches

MISSING = ["", "NA", "N/A", "n/a", "#N/A", "NaN", "nan", "NULL", "."]
SIGNS = "=+-@\t\r"  # with which a spreadsheet's formula can start
TITLE_ROWS = 40

_SPACES = "[ \u00a0\u202f']"
_OTHER = {".": ",", ",": "."}


class Cells(NamedTuple):
    """`table` has text, or numbers where there is no doubt about them."""

    table: pd.DataFrame
    separator: str | None


def header_of(rows: Sequence[Sequence[str]]) -> int:
    """The first of these rows that is no title: one of few cells above a table of many."""
    filled = [sum(bool(cell.strip()) for cell in row) for row in rows]
    for number, row in enumerate(rows):
        widest = max(filled[number:])
        is_short = len(row) < Counter(map(len, rows[number:])).most_common(1)[0][0]
        is_lone = filled[number] == 1 < widest and bool(row[0].strip())
        if not (is_lone or 2 * filled[number] <= widest * (is_short or widest > 4)):
            return number
    return 0


def column_names(header: Sequence[str]) -> list[str]:
    names = [name.strip().lstrip("\ufeff") for name in header]
    names = [name[1:] if name.startswith(tuple(f"'{s}" for s in SIGNS)) else name for name in names]
    if twice := [name for name, count in Counter(names).items() if name and count > 1]:
        raise ValueError(f"it has two columns named {twice[0]!r}")
    return [name or f"Unnamed: {number}" for number, name in enumerate(names)]


def typed(cells: Cells, codes: Collection[str] | None, decimal: str | None = None) -> pd.DataFrame:
    """Leading zeros make a column text: any column, or only those among the `codes`."""
    table = cells.table.copy()
    texts = {
        name: _stripped(table[name]) for name in table.select_dtypes(exclude=["number", "bool"])
    }
    marks = {name: _decimal_marks(text) for name, text in texts.items()}
    shown = set[str]().union(*marks.values()) if cells.separator else {"."}
    for name, text in texts.items():
        own = marks[name] or shown
        mark = decimal or (min(own) if len(own) == 1 else _usual_mark(text, cells.separator))
        table[name] = _column(text, mark, codes is None or bool(matches(name, codes)))
    return table


def _stripped(column: "pd.Series[Any]") -> "pd.Series[str]":
    text = column.astype("string").str.strip()
    return text.mask(text.isin(MISSING)).str.replace(r"^'(?=[=+\-@])", "", regex=True)


def _decimal_marks(text: "pd.Series[str]") -> set[str]:
    """Those that some cell can only be using as such."""
    some, found = pd.Series(text.dropna().unique()[:2000], dtype="string"), set()
    for mark in ".,":
        numerals = some[some.str.fullmatch(_numeral(mark)) & some.str.contains(mark, regex=False)]
        if not numerals.str.fullmatch(_numeral(_OTHER[mark])).all():
            found.add(mark)
    return found


def _usual_mark(text: "pd.Series[str]", separator: str | None) -> str:
    commas = text[text.str.fullmatch(r"[+-]?\d+,\d+").fillna(False)]
    if not len(commas) or separator == ",":
        return "."
    if separator != ";":
        raise ValueError(
            f"{commas.iloc[0]!r} in column {text.name!r} may have a decimal comma or a thousands "
            "separator. Say which with decimal=',' or '.'"
        )
    return ","


def _numeral(mark: str) -> str:
    whole = rf"(?:[1-9]\d{{0,2}}(?:(?:[{_OTHER[mark]}]|{_SPACES})\d{{3}})+|\d+)"
    return rf"[+\-−]?(?:{whole}(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][+-]?\d+)?"


def _column(text: "pd.Series[str]", mark: str, may_be_codes: bool) -> "pd.Series[Any]":
    """Numbers or truth values if all cells are such. Numbers among stray cells are made plain."""
    present = text.dropna()
    if len(present) and present.str.lower().isin(["true", "false"]).all():
        return (text.str.lower() == "true").astype("boolean")
    is_number = present.str.fullmatch(_numeral(mark)).astype(bool)
    if 2 * is_number.sum() < len(present) or (
        may_be_codes and present.str.fullmatch(r"0\d+").any()
    ):
        return text
    plain = present[is_number].str.replace(rf"[{_OTHER[mark]}]|{_SPACES}", "", regex=True)
    plain = plain.str.replace(",", ".").str.replace("−", "-").reindex(text.index).fillna(text)
    if not is_number.all() or present.str.fullmatch(r"\d{19,}").any():
        return plain
    whole = len(present) == len(text) and plain.str.fullmatch(r"[+-]?\d+").all()
    return plain.astype(object).where(plain.notna(), "nan").astype("int64" if whole else "float64")
