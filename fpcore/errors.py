"""The library's error and warning, and help in wording them."""

from collections.abc import Collection
from itertools import islice
from numbers import Integral, Real
from typing import Any

import numpy as np


class InputError(ValueError):
    """The input cannot give a sound answer. The message names the cause and a remedy."""


class FpcoreWarning(UserWarning):
    """There is an answer, but it may not be the one that was meant."""


def listing(items: Collection[Any], most: int = 8) -> str:
    """The first few items, as text for a message."""
    shown = (item.item() if isinstance(item, np.generic) else item for item in islice(items, most))
    text = ", ".join(map(repr, shown))
    return text if len(items) <= most else f"{text} and {len(items) - most:,} more"


def name_rows(positions: Collection[Any]) -> str:
    return f"row{'' if len(positions) == 1 else 's'} {listing(positions)} (counting from 0)"


def check_number(name: str, value: object, low: float, high: float) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not low <= float(value) <= high:
        raise InputError(f"{name} must be a number from {low:g} to {high:g}, not {value!r}.")
    return float(value)


def check_integer(name: str, value: object, low: int, high: int) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or not low <= int(value) <= high:
        raise InputError(f"{name} must be a whole number from {low} to {high:,}, not {value!r}.")
    return int(value)


def check_choice(name: str, value: object, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} must be one of {listing(choices)}, not {value!r}.")
