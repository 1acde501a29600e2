"""Numbers as text, with a decimal point or a decimal comma."""

import re
from typing import NamedTuple, TypeAlias

import pandas as pd

from fpcore.errors import warn

Text: TypeAlias = "pd.Series[str]"

_SPACES = "[ \u00a0\u202f']"
_OTHER_MARK = {".": ",", ",": "."}
_EXAMINED = 2000  # So many distinct cells of a column are enough to show how it is written.
_CURRENCY = "(?:[A-Z]{0,2}[$]|[€£¥₹₩₽₺₪₦₱¢]|USD|EUR|GBP|CHF|CAD|AUD|NZD|JPY|INR|SEK|NOK|DKK|kr|zł)"
_MEASURE = "(?:[kcmµμ]?m[23²³]?|[kmµμ]?g|m?[lL]|ha|ft|mi|lbs?|acres?)"
_UNIT = f"(?:{_CURRENCY}|[%‰]|°[CF]?|pp[mb]|{_MEASURE}(?:/{_MEASURE})?)"
_AMOUNT = re.compile(
    rf"(?P<bracket>\()?(?P<sign>[+\-−]?)(?P<before>{_CURRENCY})?\s*"
    rf"(?P<number>[+\-−]?[.,]?\d(?:[\d.,]|{_SPACES}(?=\d))*)"
    rf"\s*(?P<after>{_UNIT})?(?(bracket)\))"
)


def numeral(mark: str) -> str:
    """Return the regular expression of a number with this decimal mark, and any thousands marks."""
    whole = rf"(?:[1-9]\d{{0,2}}(?:(?:[{_OTHER_MARK[mark]}]|{_SPACES})\d{{3}})+|\d+)"
    return rf"[+\-−]?(?:{whole}(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][+-]?\d+)?"


def is_numeral(cell: str) -> bool:
    """Return whether a cell is a number under either decimal mark."""
    return any(re.fullmatch(numeral(mark), cell) for mark in ".,")


def with_points(numerals: Text, mark: str) -> Text:
    """Return the numerals as Python reads them, with a decimal point and no thousands marks."""
    ungrouped = numerals.str.replace(rf"[{_OTHER_MARK[mark]}]|{_SPACES}", "", regex=True)
    return ungrouped.str.replace(",", ".").str.replace("−", "-")


def units_in(text: Text) -> set[str]:
    """Return the units, such as % or $, of a column that is mostly numbers written with one.

    The empty string stands for numbers without a unit. The set is empty for any other column.
    """
    cells = text.dropna().unique()
    if not any(_unit_of(str(cell)) for cell in cells[:_EXAMINED]):
        return set()
    units = [_unit_of(str(cell)) for cell in cells]
    if 2 * units.count(None) >= len(units):
        return set()
    return {unit for unit in units if unit is not None}


def without_units(text: Text) -> Text:
    """Return the amounts as bare numerals. Brackets are an accountant's minus sign."""

    def bare(cell: str) -> str:
        amount = _AMOUNT.fullmatch(cell)
        if amount is None:
            return cell
        return ("-" if amount["bracket"] else amount["sign"]) + amount["number"]

    return text.map(bare, na_action="ignore").astype("string")


def _unit_of(cell: str) -> str | None:
    """Return an amount's unit, which may be empty, or None if the cell is no amount."""
    amount = _AMOUNT.fullmatch(cell.strip())
    return None if amount is None else (amount["before"] or "") + (amount["after"] or "")


def decimal_marks(columns: dict[str, Text], separator: str | None) -> dict[str, str]:
    """Return each column's decimal mark.

    It is the mark that the column's own cells show, or else the one that the other columns agree
    on, or else the one that is usual with the file's `separator`. A workbook has no separator.
    """
    evidence = {name: _Evidence.of(text) for name, text in columns.items()}
    shown = {column.mark for column in evidence.values() if column.mark} if separator else {"."}
    file_mark = shown.pop() if len(shown) == 1 else None
    return {
        name: column.mark or _presumed(name, column.doubtful, file_mark, separator)
        for name, column in evidence.items()
    }


class _Evidence(NamedTuple):
    """What a column's own cells show of its decimal mark."""

    mark: str | None
    doubtful: list[str]  # cells such as 1.234, which are numbers under either mark

    @classmethod
    def of(cls, text: Text) -> "_Evidence":
        """Examine a column.

        A few cells like 2,5 among many like 1.234 show nothing, because they may be typing errors.
        """
        cells = pd.Series(text.dropna().unique()[:_EXAMINED], dtype="string")
        cells = cells[cells.str.contains("[.,]")]
        fits = {mark: cells.str.fullmatch(numeral(mark)) for mark in ".,"}
        doubtful = cells[fits["."] & fits[","]]
        mark = max(fits, key=lambda mark: fits[mark].sum())
        sure = cells[fits[mark] & ~fits[_OTHER_MARK[mark]]]
        is_grouped = sure.str.contains(_OTHER_MARK[mark], regex=False).any()
        against = doubtful.str.contains(_OTHER_MARK[mark], regex=False).sum()
        is_shown = is_grouped or len(sure) > against
        return cls(mark if is_shown else None, doubtful.tolist())


def _presumed(name: str, doubtful: list[str], file_mark: str | None, separator: str | None) -> str:
    """Return the likeliest mark for a column that shows none, and warn if it may be wrong."""
    if not doubtful:
        return file_mark or "."
    cell = next((cell for cell in doubtful if "," in cell), doubtful[0])
    doubt = f"{cell!r} in column {name!r} may have a decimal mark or a thousands separator"
    if file_mark is None and "," in cell and separator not in (",", ";"):
        raise ValueError(f"{doubt}. Say which with decimal=',' or '.'")

    # Semicolons separate the cells in the countries that write a decimal comma.
    if separator == ";":
        mark = file_mark or ("," if "," in cell else ".")
        is_usual = mark == "," and "," in cell
    else:
        mark = file_mark or "."
        is_usual = mark == "."
    is_confirmed = file_mark is not None and mark in cell
    if not is_usual and not is_confirmed:
        value = with_points(pd.Series([cell], dtype="string"), mark)[0]
        warn(f"{doubt}. It was read as {value}. Say which with decimal=',' or '.'.")
    return mark
