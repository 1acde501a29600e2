"""From cells of text, as people save them, to a header and typed columns."""

import re
from collections import Counter
from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

import pandas as pd

from fpcore.errors import listing, warn
from fpcore.files.numerals import (
    Text,
    decimal_marks,
    is_numeral,
    numeral,
    units_in,
    with_points,
    without_units,
)
from fpcore.tables.table import matches

MISSING = ["", "NA", "N/A", "n/a", "#N/A", "NaN", "nan", "NULL", "."]
SIGNS = "=+-@\t\r"  # with which a spreadsheet's formula can start
TITLE_ROWS = 40  # The header is looked for among this many rows.

_INFINITIES = [sign + word for sign in ("", "+", "-") for word in ("inf", "Inf", "INF", "Infinity")]


class Cells(NamedTuple):
    """A file's cells below its header, as text, or as numbers where those are not in doubt."""

    table: pd.DataFrame
    separator: str | None
    exact: pd.DataFrame | None = None  # which cells a workbook holds as numbers


class Roles(NamedTuple):
    """What is known of the use that will be made of a file's columns."""

    codes: Collection[str] = ()  # These stay text.
    labels: Collection[str] = ()  # These name domains, strata or the levels of a factor.
    used: Collection[str] | None = None  # With None, any column may be used.

    def is_used(self, name: str) -> bool:
        return self.used is None or bool(matches(name, self.used))


def header_of(rows: Sequence[Sequence[str]]) -> int:
    """Return the position of the header among a file's first rows.

    It is the first row that is not a title, which is a row of few cells above a table of many.
    """
    filled = [sum(bool(cell.strip()) for cell in row) for row in rows]
    has_values = [any(map(_is_value, row)) for row in rows]
    for number, row in enumerate(rows):
        widest = max(filled[number:])
        below = has_values[number + 1 :]
        # The names are a full row of words, under which every row has a value.
        is_above_names = (
            len(below) > 1 and not below[0] and all(below[1:]) and filled[number + 1] == widest
        )
        is_lone_cell = filled[number] == 1 and widest > 1
        is_unlike_names = has_values[number] or filled[number] < widest
        is_title = (is_lone_cell or (is_above_names and is_unlike_names)) and row[0].strip()

        usual_length, _ = Counter(map(len, rows[number:])).most_common(1)[0]
        # In a narrow table, a header may well leave half of its columns without a name.
        most_if_sparse = widest / 2 if len(row) < usual_length or widest > 4 else 0
        if not is_title and filled[number] > most_if_sparse:
            return number
    return 0


def column_names(header: Sequence[str]) -> list[str]:
    """Return the header's names, trimmed, and with a name made up for each blank cell."""
    names = [name.strip().lstrip("\ufeff") for name in header]
    # A writer may have put an apostrophe before a name that a spreadsheet would run.
    names = [name[1:] if name.startswith(tuple(f"'{s}" for s in SIGNS)) else name for name in names]
    twice = [name for name, count in Counter(names).items() if name and count > 1]
    if twice:
        raise ValueError(f"it has two columns named {twice[0]!r}")
    return [name or f"Unnamed: {number}" for number, name in enumerate(names)]


def typed(cells: Cells, decimal: str | None, roles: Roles) -> pd.DataFrame:
    """Return the table with numbers and truth values in the columns that hold them.

    Codes stay text, as do labels that would merge as numbers, and columns with leading zeros.
    """
    table = cells.table.copy()
    texts = _texts(cells, roles)
    for name, text in texts.items():
        if roles.is_used(name) and not matches(name, [*roles.codes, *roles.labels]):
            texts[name] = _amounts(name, text)
    uncoded = {name: text for name, text in texts.items() if not matches(name, roles.codes)}
    marks = _marks(cells, uncoded, decimal)
    for name, text in texts.items():
        table[name] = text
        if name in marks:
            is_exact = pd.Series(False, text.index) if cells.exact is None else cells.exact[name]
            column = _column(text, marks[name], is_exact)
            if not (matches(name, roles.labels) and _merges_labels(column, text)):
                table[name] = column
    return table


def has_letter_codes(column: "pd.Series[Any]") -> bool:
    """Return whether the labels are pairs of capitals, among which NA may be Namibia."""
    labels = {str(label).strip() for label in column.dropna().unique()[:700]} - {*MISSING}
    return bool(labels) and all(re.fullmatch("[A-Z]{2}", label) for label in labels)


def decimal_mark(cells: Cells, table: pd.DataFrame) -> str:
    """Return the decimal mark that a file uses, given the table that `typed` made of its cells."""
    for name in table.select_dtypes("float"):
        fractions = cells.table[name][table[name] % 1 > 0]
        marks = re.findall("[.,]", fractions.iloc[0]) if len(fractions) else []
        if marks:
            return str(marks[-1])
    return "."


def _merges_labels(numbers: "pd.Series[Any]", text: Text) -> bool:
    """Return whether distinct labels, such as 1.1 and 1.10, have become the same number."""
    return numbers.nunique() < text.str.replace(r"[.,]0*$", "", regex=True).nunique()


def _is_value(cell: str) -> bool:
    """Return whether a cell is a number or a mark of a missing value, and so is no name."""
    return cell.strip() in MISSING[1:] or is_numeral(cell.strip())


def _texts(cells: Cells, roles: Roles) -> dict[str, Text]:
    """Return the untyped columns, trimmed, and with their marks of missing values applied."""
    texts = {}
    for name in map(str, cells.table.select_dtypes(exclude=["number", "bool"])):
        text = cells.table[name].astype("string").str.replace("\u00a0", " ").str.strip()
        is_missing = text.isin(MISSING)
        if text.isin(["NA"]).any() and has_letter_codes(text):
            is_missing &= ~text.isin(["NA"])
            if roles.is_used(name) and not matches(name, roles.codes):
                warn(
                    f"Column {name!r} has codes of two letters, so 'NA' was read as one of them. "
                    "If it means a missing value, empty those cells."
                )
        text = text.mask(is_missing)
        if text.str.startswith("'").any():
            text = text.str.replace(r"^'([ \n]*[=+\-@\t\r])", r"\1", regex=True)
        texts[name] = text
    return texts


def _amounts(name: str, text: Text) -> Text:
    """Take a percent sign, a currency or another unit off a column's numbers, with a warning."""
    units = units_in(text)
    if not units:
        return text
    named = units - {""}
    bare = without_units(text)
    unmarked = bare[(bare == text).fillna(False)]
    # Beside 20%, a bare 0.2 could mean the same or a hundredth of it.
    is_ambiguous = named <= {"%", "‰"} and unmarked.str.fullmatch(r"0?[.,]\d*[1-9]\d*").any()
    if len(named) > 1 or is_ambiguous:
        warn(
            f"Column {name!r} has numbers in different units, {listing(sorted(units))}, so it "
            "stays text and is a factor in a formula. Convert them to one unit."
        )
        return text
    row = int((bare != text).fillna(False).to_numpy(dtype=bool).argmax())
    unit = named.pop()
    warn(
        f"Column {name!r} was read as numbers without its "
        f"{'percent signs' if unit == '%' else repr(unit)}, so {text.iloc[row]!r} is "
        f"{bare.iloc[row]}. To keep the text, name the column in codes= or write C({name})."
    )
    return bare


def _marks(cells: Cells, texts: dict[str, Text], decimal: str | None) -> dict[str, str]:
    """Return each column's decimal mark, which is `decimal` if the user gave one."""
    if decimal is not None:
        return dict.fromkeys(texts, decimal)
    if cells.exact is not None:
        texts = {name: text.mask(cells.exact[name]) for name, text in texts.items()}
    return decimal_marks(texts, cells.separator)


def _column(text: Text, mark: str, is_exact: "pd.Series[bool]") -> "pd.Series[Any]":
    """Return a column as numbers or truth values if all its cells are such, and else as text.

    Where a few cells are not numbers, the numbers among the text get a decimal point. `is_exact`
    marks the cells that a workbook holds as numbers.
    """
    present = text.dropna()
    if len(present) and present.str.lower().isin(["true", "false"]).all():
        return (text.str.lower() == "true").astype("boolean")
    is_written = present.str.fullmatch(numeral(mark)).astype(bool) & ~is_exact[present.index]
    is_infinite = present.isin(_INFINITIES) & ~is_exact[present.index]
    numbers = is_written.sum() + is_exact.sum() + is_infinite.sum()
    if 2 * numbers < len(present) or present.str.fullmatch(r"0\d+").any():
        return text
    plain = with_points(present[is_written], mark).reindex(text.index).fillna(text)
    if numbers < len(present) or present.str.fullmatch(r"[+-]?\d{19,}").any():
        return plain
    if plain.dropna().str.fullmatch(r"[+-]?\d+").all():
        if len(present) == len(text):
            return plain.astype(object).astype("int64")
        if present.str.fullmatch(r"[+-]?\d{16,}").any():  # Floats would merge such long ids.
            return pd.Series([None if pd.isna(v) else int(v) for v in plain], text.index, "Int64")
    return plain.astype(object).where(plain.notna(), "nan").astype("float64")
