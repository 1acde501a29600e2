"""Find the rows of a file that are not units: totals, and notes under the data."""

import re
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from fpcore._types import Booleans, Floats
from fpcore.errors import listing, name_rows, warn
from fpcore.files.numerals import is_numeral

FOOTER_ROWS = 20

_TOTAL = (
    "(?:grand |sub-? ?)?totals?|sum|totale|totaal|totalt|totaux|somme|suma|soma|summa|summe|"
    "gesamt|insgesamt|razem|итого|всего|合计|合計|总计"
)
_SUMMARY = f"{_TOTAL}|all|overall|mean|average|avg|median|min|minimum|max|maximum|count|sd"
_SUMMARY_LABEL = rf"(?:{_SUMMARY})\W*|(?:{_TOTAL})\b.*|.* totals?"
_NOTE = re.compile(
    r"(?:(?:data )?sources?|notes?|n\.?b\.?|quelle|fuente|fonte|bron)\s*\d*\s*:|[*†‡©]|# ",
    re.IGNORECASE,
)
_STATISTICS: dict[str, Callable[..., Any]] = {
    "mean|average|avg": np.mean,
    "median": np.median,
    "min|minimum": np.min,
    "max|maximum": np.max,
    "sd": partial(np.std, ddof=1),
}
_ROUNDING = 1e-3  # A printed total may differ by this share from the sum of its printed parts.


def reads_as_note(row: Sequence[str]) -> bool:
    """Return whether a row's cells are prose, such as "Source: state survey"."""
    cells = [cell.strip() for cell in row if cell.strip()]
    if _NOTE.match(cells[0]):
        return True
    is_phrase = re.search(r"[^\W\d]{2}.*[\s:]|\s.*[^\W\d]{2}", cells[0]) is not None
    return is_phrase and not any(map(is_numeral, cells))


def warn_of_note(text: str) -> None:
    warn(f"The line {text[:60]!r} under the data was taken for a note, and left out.")


def count_units(table: pd.DataFrame) -> int:
    """Return the number of rows above any totals and notes at the foot of a table.

    Each row that is left out gets a warning. So does a row that looks like a total but could be
    a unit, and it is kept.
    """
    end = len(table)
    if end < 3:
        return end
    values = _numbers(table)
    start = max(end - FOOTER_ROWS, 2)
    labelled = _labelled(table.iloc[start:], _SUMMARY_LABEL)
    for position in np.flatnonzero(labelled).tolist():
        labelled[position] = not _has_usual_label(table, start + position)
    notes = [_is_note(table, row) for row in range(start, end)]
    doubtful = [row for row in range(start, end) if notes[row - start] and _may_be_unit(table, row)]
    for row in doubtful:
        notes[row - start] = False
    first = end
    while first > start and (notes[first - 1 - start] or labelled[first - 1 - start]):
        first -= 1

    # The footer starts at the first of those rows that is surely no unit.
    for row in range(first, end):
        if notes[row - start] or _is_labelled_summary(table, values, row):
            end = row
            break
    if _is_sum_of_others(values[:end], end - 1) and _has_lone_gap(table.iloc[:end]):
        end -= 1
    for row in range(end, len(table)):
        if row >= start and notes[row - start]:
            warn_of_note(" ".join(_cells(table, row)))
        else:
            warn(
                f"The row {listing(_cells(table, row), 3)} under the data was taken for totals or "
                "another summary of the rows above, and left out."
            )
    doubtful += [row for row in range(first, end) if _is_statistic(table, row, values, first)]
    for row in doubtful:
        if row < end:
            warn(
                f"The row {listing(_cells(table, row), 3)} may be a note or a summary of the rows "
                "above. It was kept as a unit, so delete it if it is not one."
            )
    _warn_of_doubtful(table.iloc[:end], values[:end])
    return end


def _warn_of_doubtful(table: pd.DataFrame, values: Floats) -> None:
    """Warn of totals without a label, totals above the data, and subtotals within it."""
    last = len(table) - 1
    rows = {row for row in (0, last) if _is_sum_of_others(values, row)}
    labelled = _labelled(table, rf"(?:{_TOTAL})\b.*|.* (?:sub)?totals?")
    if labelled.any():
        named = np.flatnonzero(labelled)
        running = np.cumsum(np.where(labelled[:, None], 0, values), axis=0)
        above = np.diff(running[named], axis=0, prepend=0)
        has_parts = np.diff(named, prepend=-1) > 2
        is_subtotal = has_parts & _agree(values[named], above).any(axis=1)
        if 2 * is_subtotal.sum() >= len(named):
            rows.update(named[is_subtotal].tolist())
        is_called_total = _labelled(table.iloc[named], rf"(?:{_TOTAL})\W*")
        if is_called_total.sum() == 1:
            rows.update(named[is_called_total].tolist())
    if rows:
        warn(
            f"There seem to be totals of other rows in {name_rows(sorted(rows))}, starting "
            f"{listing(_cells(table, min(rows)), 3)}. Every row was kept as a unit, so delete any "
            "that is a total."
        )


def _numbers(table: pd.DataFrame) -> Floats:
    """Return the columns that are mostly numbers, with 0 in place of any other cell."""
    columns = [np.zeros(len(table))]
    for _, column in table.items():
        if _is_text(column) and _is_mostly_numbers(column):
            column = pd.to_numeric(column.astype(object), errors="coerce")
        if column.dtype.kind in "iuf":
            columns.append(column.to_numpy(dtype=float, na_value=np.nan))
    values = np.array(columns).T
    values[~(np.abs(values) < 1e200)] = 0
    return values


def _is_text(column: pd.Series) -> bool:
    return pd.api.types.infer_dtype(column) in ("string", "categorical", "mixed-integer", "mixed")


def _is_mostly_numbers(column: pd.Series) -> bool:
    cells = column.iloc[:200].dropna()
    return 2 * sum(is_numeral(str(cell)) for cell in cells) > len(cells)


def _labelled(table: pd.DataFrame, pattern: str) -> Booleans:
    """Return which rows have a cell of text that matches the pattern, in any letter case."""
    found = np.zeros(len(table), dtype=bool)
    for _, column in table.items():
        if _is_text(column):
            text = column.astype("string").str.strip().str.lower()
            found |= text.str.fullmatch(f"(?:{pattern})").to_numpy(dtype=bool, na_value=False)
    return found


def _cells(table: pd.DataFrame, row: int) -> list[str]:
    return [str(cell) for cell in table.iloc[row].dropna()]


def _is_note(table: pd.DataFrame, row: int) -> bool:
    """Return whether a row is prose where the units above have numbers, or have no gaps."""
    cells = _cells(table, row)
    if not cells or not reads_as_note(cells):
        return False
    filled = table.iloc[row].notna().to_numpy()
    above = table.iloc[: min(row, 200)]
    leading = above.iloc[:, int(filled.argmax())]
    is_sparse = len(cells) < table.shape[1]
    if _NOTE.match(cells[0]):
        is_unusual = 2 * sum(bool(_NOTE.match(str(cell))) for cell in leading) < len(leading)
        return is_unusual and (_is_mostly_numbers(leading) or (is_sparse and len(cells) <= 2))
    if len(cells) > 1 or not is_sparse:
        return False
    usual_words = np.quantile([len(str(cell).split()) for cell in leading], 0.75)
    return _is_mostly_numbers(leading) or len(cells[0].split()) > usual_words + 2


def _may_be_unit(table: pd.DataFrame, row: int) -> bool:
    """Return whether a row of prose could also be a unit's long name, or a remark about a unit."""
    text = _cells(table, row)[0]
    position = int(table.iloc[row].notna().to_numpy().argmax())
    above = table.iloc[: min(row, 200), position]
    if _NOTE.match(text) or _is_mostly_numbers(above):
        return False
    if position > 0 and above.isna().mean() > 0.5:  # A column of remarks is mostly empty.
        return True
    # In a name such as "Lake of the Woods", only the short words lack a capital.
    return ":" not in text and all(word[0].isupper() or len(word) <= 3 for word in text.split())


def _has_usual_label(table: pd.DataFrame, row: int) -> bool:
    """Return whether a label such as "Average" is a level that units further up have too.

    The row must also be filled in every column in which all rows above it are.
    """
    above = table.iloc[:row]
    if (table.iloc[row].isna() & above.notna().all()).any():
        return False
    for position, cell in enumerate(table.iloc[row]):
        is_label = isinstance(cell, str) and re.fullmatch(_SUMMARY_LABEL, cell.strip().lower())
        # The row just above does not count, because it may belong to the same footer.
        if is_label and not above.iloc[:-1, position].isin([cell]).any():
            return False
    return True


def _is_statistic(table: pd.DataFrame, row: int, values: Floats, units: int) -> bool:
    """Return whether a row such as "Median" has that statistic of the first rows, maybe rounded."""
    above = values[:units]
    varies = np.ptp(above, axis=0) > 0
    for label, statistic in _STATISTICS.items():
        if _labelled(table.iloc[[row]], rf"(?:{label})\W*")[0]:
            computed = statistic(above, axis=0)
            rounded = np.array([computed.round(digits) for digits in range(4)])
            return bool(np.any(_agree(values[row], rounded) & varies))
    return False


def _is_labelled_summary(table: pd.DataFrame, values: Floats, row: int) -> bool:
    """Return whether a row with a label such as "Total" has the sum or mean of a column above."""
    above = values[:row]
    counts = np.count_nonzero(above, axis=0)
    if np.any(_agree(values[row], above.sum(axis=0)) & (counts > 1)):
        return True
    if not _labelled(table.iloc[[row]], r"(?:mean|average|avg)\W*")[0]:
        return False
    return bool(np.any(_agree(values[row], above.mean(axis=0)) & (np.ptp(above, axis=0) > 0)))


def _is_sum_of_others(values: Floats, row: int) -> bool:
    """Return whether a row is the sum of all others in more columns than chance would explain."""
    sums = values.sum(axis=0) - values[row]
    columns = np.flatnonzero(_agree(values[row], sums))
    others = np.delete(values[:, columns], row, axis=0)
    stands_out = np.abs(sums[columns]) > 1.01 * np.abs(others).max(axis=0, initial=0)
    parts = np.count_nonzero(others, axis=0)[stands_out]
    return bool(np.sum(parts >= 3) >= 2 or np.any(parts >= 8))


def _has_lone_gap(table: pd.DataFrame) -> bool:
    """Return whether the last row lacks a label that every other row has."""
    return any(
        _is_text(column) and column.isna().iloc[-1] and column.isna().sum() == 1
        for _, column in table.items()
    )


def _agree(stated: Floats, computed: Floats) -> Booleans:
    """Mark the nonzero stated values that equal the computed ones, up to a printer's rounding."""
    return np.asarray((stated != 0) & (np.abs(stated - computed) <= _ROUNDING * np.abs(stated)))
