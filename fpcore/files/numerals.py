"""Numbers as text, with a decimal point or a decimal comma."""

import re
from collections import Counter
from typing import NamedTuple, TypeAlias

import pandas as pd

from fpcore.errors import warn

Text: TypeAlias = "pd.Series[str]"

_SPACES = "[ \u00a0\u202f']"
_OTHER = {".": ",", ",": "."}
_EXAMINED = 2000  # distinct cells of a column
_CURRENCY = "(?:[A-Z]{0,2}[$]|[€£¥₹₩₽₺₪₦₱¢]|USD|EUR|GBP|CHF|CAD|AUD|NZD|JPY|INR|SEK|NOK|DKK|kr|zł)"
_MEASURE = "(?:[kcmµμ]?m[23²³]?|[kmµμ]?g|m?[lL]|ha|ft|mi|lbs?|acres?)"
_UNIT = f"(?:{_CURRENCY}|[%‰]|°[CF]?|pp[mb]|{_MEASURE}(?:/{_MEASURE})?)"
_AMOUNT = re.compile(
    rf"(?P<bracket>\()?(?P<sign>[+\-−]?)(?P<before>{_CURRENCY})?\s*"
    rf"(?P<number>[+\-−]?[.,]?\d(?:[\d.,]|{_SPACES}(?=\d))*)"
    rf"\s*(?P<after>{_UNIT})?(?(bracket)\))"
)


def numeral(mark: str) -> str:
    whole = rf"(?:[1-9]\d{{0,2}}(?:(?:[{_OTHER[mark]}]|{_SPACES})\d{{3}})+|\d+)"
    return rf"[+\-−]?(?:{whole}(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][+-]?\d+)?"


def is_numeral(cell: str) -> bool:
    return any(re.fullmatch(numeral(mark), cell) for mark in ".,")


def with_points(numerals: Text, mark: str) -> Text:
    """As Python reads them."""
    ungrouped = numerals.str.replace(rf"[{_OTHER[mark]}]|{_SPACES}", "", regex=True)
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
        if (amount := _AMOUNT.fullmatch(cell)) is None:
            return cell
        return ("-" if amount["bracket"] else amount["sign"]) + amount["number"]

    return text.map(bare, na_action="ignore").astype("string")


def _unit_of(cell: str) -> str | None:
    amount = _AMOUNT.fullmatch(cell.strip())
    return None if amount is None else (amount["before"] or "") + (amount["after"] or "")


def decimal_marks(columns: dict[str, Text], separator: str | None) -> dict[str, str]:
    """Each column's: as its own cells show, or else the file's, or else the separator's usual."""
    found = {name: _Evidence.of(text) for name, text in columns.items()}
    shown = Counter(own.mark for own in found.values() if own.mark) if separator else Counter(".")
    of_file = next(iter(shown)) if len(shown) == 1 else None
    return {
        name: own.mark or _presumed(name, own.doubtful, of_file, separator)
        for name, own in found.items()
    }


class _Evidence(NamedTuple):
    mark: str | None
    doubtful: list[str]  # cells such as 1.234, which are numbers under either mark

    @classmethod
    def of(cls, text: Text) -> "_Evidence":
        """A few cells like 2,5 among many like 1.234 show nothing, for they may be slips."""
        cells = pd.Series(text.dropna().unique()[:_EXAMINED], dtype="string")
        cells = cells[cells.str.contains("[.,]")]
        fits = {mark: cells.str.fullmatch(numeral(mark)) for mark in ".,"}
        doubtful = cells[fits["."] & fits[","]]
        mark = max(fits, key=lambda mark: fits[mark].sum())
        sure = cells[fits[mark] & ~fits[_OTHER[mark]]]
        is_grouped = sure.str.contains(_OTHER[mark], regex=False).any()
        is_shown = is_grouped or len(sure) > doubtful.str.contains(_OTHER[mark], regex=False).sum()
        return cls(mark if is_shown else None, doubtful.tolist())


def _presumed(name: str, doubtful: list[str], of_file: str | None, separator: str | None) -> str:
    if not doubtful:
        return of_file or "."
    cell = next((cell for cell in doubtful if "," in cell), doubtful[0])
    doubt = f"{cell!r} in column {name!r} may have a decimal mark or a thousands separator"
    if of_file is None and "," in cell and separator not in (",", ";"):
        raise ValueError(f"{doubt}. Say which with decimal=',' or '.'")
    mark = of_file or ("," if "," in cell and separator == ";" else ".")
    is_usual = mark == ("," if separator == ";" else ".") and (mark in cell or separator != ";")
    if not is_usual and not (of_file and mark in cell):
        value = with_points(pd.Series([cell], dtype="string"), mark)[0]
        warn(f"{doubt}. It was read as {value}. Say which with decimal=',' or '.'.")
    return mark
