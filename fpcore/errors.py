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

# Numbers in the input are kept within these sizes, so that their squares and cubes are finite.
LARGEST = 1e100
SMALLEST = 1e-100

# A warning points at the first line on the stack that is outside these packages.
_OWN_PACKAGES = ("fpcore", "functools", "contextlib")


class InputError(ValueError):
    """The input cannot give a sound answer. The message names the cause and a remedy."""


class FpcoreWarning(UserWarning):
    """There is an answer, but it may not be the one that was meant."""


def listing(items: Collection[Any], most: int = 8) -> str:
    """Return the first few items as text for a message, with a count of the rest."""
    shown = (item.item() if isinstance(item, np.generic) else item for item in islice(items, most))
    text = ", ".join(map(repr, shown))
    return text if len(items) <= most else f"{text} and {len(items) - most:,} more"


def name_rows(positions: Collection[Any]) -> str:
    """Return a phrase that names rows by their positions."""
    noun = "row" if len(positions) == 1 else "rows"
    return f"{noun} {listing(positions)} (counting from 0)"


def check_number(name: str, value: object, low: float, high: float) -> float:
    """Return the argument called `name` as a float, if it is a number within the limits."""
    if isinstance(value, bool) or not isinstance(value, Real) or not low <= float(value) <= high:
        raise InputError(f"{name} must be a number from {low:g} to {high:g}, not {value!r}.")
    return float(value)


def check_integer(name: str, value: object, low: int, high: int) -> int:
    """Return the argument called `name` as an int, if it is a whole number within the limits."""
    if isinstance(value, bool) or not isinstance(value, Integral) or not low <= int(value) <= high:
        raise InputError(f"{name} must be a whole number from {low} to {high:,}, not {value!r}.")
    return int(value)


def check_choice(name: str, value: object, choices: Collection[str]) -> None:
    """Refuse the argument called `name` unless it is one of the choices."""
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} must be one of {listing(choices)}, not {value!r}.")


_gathered: ContextVar[list[str] | None] = ContextVar("fpcore_warnings", default=None)


def warn(message: str) -> None:
    """Give a warning that points at the caller's line, or add it to those being gathered."""
    gathered = _gathered.get()
    if gathered is not None:
        gathered.append(message)
        return
    level = 1
    frame = currentframe()
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in _OWN_PACKAGES:
        level += 1
        frame = frame.f_back
    warnings.warn(message, FpcoreWarning, stacklevel=level)


@contextmanager
def gathering_warnings() -> Iterator[list[str]]:
    """Collect this thread's warnings in a list. The `warnings` module cannot do that safely."""
    messages: list[str] = []
    token = _gathered.set(messages)
    try:
        yield messages
    finally:
        _gathered.reset(token)


def require(module: str, extra: str) -> Any:
    """Import an optional module, or say which extra installs it."""
    try:
        return import_module(module)
    except ImportError:
        raise InputError(f"This needs {module}: pip install 'fpcore[{extra}]'.") from None
