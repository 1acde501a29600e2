"""A digest of a study's data and settings, by which a checkpoint knows its own study."""

import dataclasses
import hashlib
import re
from collections.abc import Iterator, Mapping
from functools import partial
from types import CodeType, FunctionType
from typing import Any

import numpy as np
import pandas as pd

from fpcore.tables.table import Table

_DEPTH = 10


def digest(*parts: object) -> str:
    return hashlib.sha256("\0".join(_describe(parts, _DEPTH)).encode()).hexdigest()


def _describe(value: Any, depth: int) -> Iterator[str]:
    """A function counts by its code, defaults and closure, and not by the globals that it reads."""
    inner: Any = ()
    if isinstance(value, pd.DataFrame):
        value = Table.of(value)
    if isinstance(value, Table):
        columns = (value.column(name) for name in value.names)
        inner = [
            (
                c.name,
                pd.util.hash_pandas_object(
                    c if c.dtype.kind in "biuf" else c.astype(str), index=False
                ).to_numpy(),
            )
            for c in columns
        ]
    elif isinstance(value, np.ndarray) and value.dtype != object:
        yield hashlib.sha256(value.tobytes()).hexdigest()
    elif isinstance(value, Mapping):
        inner = list(value.items())
    elif isinstance(value, list | tuple):
        inner = value
    elif isinstance(value, set | frozenset):
        inner = sorted(map(repr, value))
    elif isinstance(value, partial):
        inner = value.func, value.args, value.keywords
    elif isinstance(value, FunctionType) and not value.__module__.startswith("fpcore."):
        inner = (
            value.__code__,
            value.__defaults__,
            value.__kwdefaults__,
            *(cell.cell_contents for cell in value.__closure__ or ()),
        )
    elif isinstance(value, CodeType):
        inner = value.co_code, value.co_names, *value.co_consts
    elif dataclasses.is_dataclass(value) and not isinstance(value, type):
        inner = type(value).__name__, *(getattr(value, f.name) for f in dataclasses.fields(value))
    else:
        yield re.sub(r" at 0x[0-9a-f]+", "", repr(value))
    for part in inner if depth else ():
        yield from _describe(part, depth - 1)
