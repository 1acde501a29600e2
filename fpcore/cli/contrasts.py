"""The linear combinations that `--contrast` describes."""

import re
from argparse import ArgumentTypeError
from decimal import Decimal
from typing import Any, NamedTuple

import pandas as pd

from fpcore.errors import InputError, listing
from fpcore.estimate import Estimate

_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
# A label may hold commas and equals signs, so a term ends at its coefficient.
_TERM = re.compile(rf"\s*(.+?)\s*=\s*({_NUMBER})\s*(?:,|$)")


class Contrast(NamedTuple):
    """A contrast as it was typed, and the coefficient of each label in it."""

    text: str
    coefficients: dict[str, float]


def contrast(text: str) -> Contrast:
    """Read the value of --contrast, such as "east=1,west=-1"."""
    terms = _TERM.findall(text)
    coefficients = {label: float(number) for label, number in terms}
    if not terms or _TERM.sub("", text) or len(coefficients) < len(terms):
        raise ArgumentTypeError("Give each label once, with its coefficient, as in east=1,west=-1.")
    return Contrast(text, coefficients)


def contrasted(result: Estimate, contrasts: list[Contrast], by: list[str] | None) -> Estimate:
    """Return the contrasts of a result's domains, or without `by` of its thresholds or shares."""
    assert result.index is not None
    index = result.index
    if by is not None and isinstance(index, pd.MultiIndex) and index.nlevels > len(by):
        index = index.droplevel(-1).unique()
    labels = {label_text(label): label for label in index}
    return result.contrast(
        {
            each.text: {_find(text, labels): value for text, value in each.coefficients.items()}
            for each in contrasts
        }
    )


def label_text(label: Any) -> str:
    """Return a row's label as the user types it. Colons join the labels of several columns."""
    return ":".join(map(str, label)) if isinstance(label, tuple) else str(label)


def _find(text: str, labels: dict[str, Any]) -> Any:
    """Return the label that the text names. A number may be typed in any of its forms."""
    if text in labels:
        return labels[text]
    for known, label in labels.items():
        if _as_numbers(known) == _as_numbers(text):
            return label
    raise InputError(f"--contrast names {text!r}, but the result's labels are {listing(labels)}.")


def _as_numbers(text: str) -> list[Decimal | str]:
    """Return the parts of a label, with those that are numbers as exact numbers."""
    return [Decimal(part) if re.fullmatch(_NUMBER, part) else part for part in text.split(":")]
