"""The library's error and warning, and help in wording them."""

import warnings
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from importlib import import_module
from inspect import currentframe
from itertools import islice
from numbers import Integral, Real
from typing import Any

import numpy as np

_OWN = "fpcore", "functools", "contextlib"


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


_gathered: ContextVar[list[str] | None] = ContextVar("fpcore_warnings", default=None)


def warn(message: str) -> None:
    """A warning that points at the line which called the library."""
    if (gathered := _gathered.get()) is not None:
        gathered.append(message)
        return
    level, frame = 1, currentframe()
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in _OWN:
        level, frame = level + 1, frame.f_back
    warnings.warn(message, FpcoreWarning, stacklevel=level)


@contextmanager
def gathering_warnings() -> Iterator[list[str]]:
    """Collects this thread's warnings in a list, which `warnings` cannot do safely."""
    messages: list[str] = []
    token = _gathered.set(messages)
    try:
        yield messages
    finally:
        _gathered.reset(token)


def require(module: str, extra: str) -> Any:
    """Imports a module that only some features need."""
    try:
        return import_module(module)
    except ImportError:
        raise InputError(f"This needs {module}: pip install 'fpcore[{extra}]'.") from None


LARGEST = 1e100


SMALLEST = 1e-100
