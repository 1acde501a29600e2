"""Labels that mean the same but are stored differently, such as 3 and "3", or a date as text."""

import re
from collections.abc import Callable, Sequence
from datetime import date
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype

from fpcore.errors import InputError, listing
from fpcore.tables.table import Column, plain

_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)")
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d([ T].+)?")
_TRUTH = {"true": True, "false": False}
_UNIFORM_OBJECTS = ("string", "integer", "boolean", "date", "bytes")


def in_one_type(columns: Sequence[Column], roles: Sequence[str]) -> list[Column]:
    """Return complete columns of labels, converted so that labels which mean the same are equal.

    The first column's type is preferred. `roles` names each column's table, for messages.
    """
    columns = [plain(column) for column in columns]
    kinds = {_kind(column) for column in columns if len(column)}
    if len(kinds) <= 1 and "mixed" not in kinds:
        return columns
    factorized = [_factorize(column) for column in columns]
    everything = [label for _, labels in factorized for label in labels]
    has_float32 = "float32" in kinds
    try:
        converted = _common_labels(everything, has_float32)
    except _Mismatch as mismatch:
        where = " and ".join(dict.fromkeys(roles))
        raise InputError(
            f"Column {columns[0].name!r} holds {mismatch} in {where}. Give it one type."
        ) from None

    common = pd.Series(converted)
    ends = np.cumsum([len(labels) for _, labels in factorized])
    return [
        pd.Series(common.array.take(codes + end - len(labels)), name=column.name)
        for column, (codes, labels), end in zip(columns, factorized, ends, strict=True)
    ]


class _Mismatch(Exception):
    """The labels cannot be brought to one type. The message says what types they have."""


def _kind(column: Column) -> str:
    """Return a name that two columns share only if their labels compare correctly as they are."""
    dtype = column.dtype
    if dtype.kind in "iu":
        return "integer"
    if dtype.kind == "f":
        return f"float{8 * getattr(dtype, 'itemsize', 8)}"
    inferred = infer_dtype(column)
    if inferred in _UNIFORM_OBJECTS and len(column) and inferred != "date":
        return inferred
    if dtype != np.dtype(object):
        return str(dtype)
    types = set(map(type, column.array))
    return types.pop().__name__ if len(types) == 1 else "mixed"


def _factorize(column: Column) -> tuple[np.typing.NDArray[np.intp], list[Any]]:
    try:
        codes, labels = pd.factorize(column)
    except TypeError as error:
        raise InputError(f"Column {column.name!r} cannot label domains: {error}.") from None
    return codes, labels.tolist()


def _common_labels(labels: list[Any], has_float32: bool) -> list[Any]:
    others = [label for label in labels if not isinstance(label, str)]
    if not others:
        return labels
    if all(isinstance(label, Real | Decimal | np.bool_) for label in others):
        return _common_numbers(labels, has_float32)
    if all(isinstance(label, date | np.datetime64) for label in others):
        return _common_dates(labels)
    if len(set(map(type, others))) > 1:
        raise _Mismatch(f"values of the types {listing(sorted({_type(v) for v in others}))}")
    # Periods, intervals and the like match the text that they print as.
    by_text = {str(label): label for label in others}
    return _convert_text(labels, by_text.get, f"both {_type(others[0])} values and text")


def _common_numbers(labels: list[Any], has_float32: bool) -> list[Any]:
    """Return the labels as numbers, or as text if numbers cannot tell all of them apart."""
    labels = [v if isinstance(v, str) else _plain_number(v, has_float32) for v in labels]
    texts = list(dict.fromkeys(label for label in labels if isinstance(label, str)))
    values = {text: _parse_number(text) for text in texts}
    spellings: dict[Any, str] = {}
    for text, value in values.items():
        if value is not None and spellings.setdefault(value, text) != text:
            raise _Mismatch(f"numbers, and both {spellings[value]!r} and {text!r} as text")
    if texts and not spellings:
        raise _Mismatch("both numbers and text")

    widths = {len(text) for text in texts if text.isdigit()}
    is_padded = any(re.match(r"0\d", text) for text in texts)
    if is_padded or None in values.values() or isinstance(labels[0], str):
        width = widths.pop() if is_padded and len(widths) == 1 else 0
        return [v if isinstance(v, str) else spellings.get(v, str(v).zfill(width)) for v in labels]
    numbers = [values[label] if isinstance(label, str) else label for label in labels]
    if isinstance(numbers[0], bool) and set(numbers) <= {0, 1}:
        return [bool(number) for number in numbers]
    return [int(number) if isinstance(number, bool) else number for number in numbers]


def _plain_number(label: Any, has_float32: bool) -> bool | int | float:
    """Return a number as Python's own. A float32 becomes the short decimal that it stands for."""
    if isinstance(label, bool | np.bool_):
        return bool(label)
    if np.isfinite(float(label)) and label == int(label):
        return int(label)
    if (has_float32 or isinstance(label, np.float32)) and float(np.float32(label)) == label:
        return float(str(np.float32(label)))
    return float(label)


def _parse_number(text: str) -> bool | int | float | None:
    if _NUMBER.fullmatch(text.strip()):
        return _plain_number(Decimal(text), has_float32=False)
    return _TRUTH.get(text.strip().casefold())


def _common_dates(labels: list[Any]) -> list[Any]:
    """Return the labels as dates if the first is one and none has a time of day, else as times."""
    labels = _convert_text(labels, _parse_date, "both dates and other text")
    times = [pd.Timestamp(label) for label in labels]
    if len({time.tz is None for time in times}) > 1:
        raise _Mismatch("times both with and without a time zone")
    if times[0].tz is not None:
        return [time.tz_convert(times[0].tz) for time in times]
    if type(labels[0]) is date and all(time == time.normalize() for time in times):
        return [time.date() for time in times]
    return times


def _parse_date(text: str) -> pd.Timestamp | None:
    try:
        return pd.Timestamp(text) if _ISO_DATE.fullmatch(text.strip()) else None
    except ValueError:
        return None


def _convert_text(labels: list[Any], parse: Callable[[str], Any], problem: str) -> list[Any]:
    converted = [parse(label) if isinstance(label, str) else label for label in labels]
    failed = [label for label, value in zip(labels, converted, strict=True) if value is None]
    if failed:
        raise _Mismatch(f"{problem} ({listing(failed, 3)})")
    return converted


def _type(label: object) -> str:
    return type(label).__name__
