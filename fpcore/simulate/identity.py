"""A digest of a study's data and settings, by which a checkpoint knows its own study.

Values count by their content. fpcore's own functions and classes count by their bare names, and
its settings by the fields that differ from their defaults, so that the digest outlasts a
rearrangement of the library or a new option.
"""

import dataclasses
import dis
import hashlib
import re
import sys
from collections.abc import Iterator, Mapping
from functools import cached_property, partial
from numbers import Number
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import narwhals as nw
import numpy as np
import pandas as pd

from fpcore.estimate import Estimate
from fpcore.models.base import Fit
from fpcore.tables.table import Table

_ARRAYS_AND_TABLES = (np.ndarray, pd.Series, pd.Index, pd.DataFrame)

# The state of a generator differs from one run to the next, and is no part of a study's settings.
_GENERATORS = (np.random.Generator, np.random.RandomState)


def digest(settings: object) -> str:
    """Return a SHA-256 hash of everything that can be reached from the settings."""
    return _walk(settings)[0]


def digests_of_globals(settings: object) -> dict[str, str]:
    """Return a hash of each global and class attribute that the user's code reads, by its name.

    `digest` leaves most of these out, for they may be counters and logs as well as settings. So a
    change does not prove that the study is another, but it is a reason to check its trials closely.
    """
    named: dict[str, object] = {}
    _, reached = _walk(settings)
    for value in reached:
        if isinstance(value, type):
            named[value.__qualname__] = value
        elif isinstance(value, FunctionType) and not _is_installed(value):
            for name in _names_in(value.__code__, "LOAD_GLOBAL"):
                named[f"{value.__qualname__}.{name}"] = value.__globals__.get(name)

    digests = {}
    for name, value in named.items():
        if not isinstance(value, type):
            digests[name] = digest(value)
        elif not _is_installed(value):
            for attribute, held in vars(value).items():
                if not attribute.startswith("__"):
                    digests[f"{name}.{attribute}"] = digest(held)
    return digests


def _walk(settings: object) -> tuple[str, list[object]]:
    """Return the hash of all that the settings reach, and the mutable objects among that."""
    hashed = hashlib.sha256()
    visited: dict[int, tuple[int, object]] = {}  # Holding each value keeps its id from reuse.
    waiting = [settings]
    while waiting:
        value = waiting.pop()
        if value is None or isinstance(value, str | bytes | Number | np.generic):
            text = repr(value.item() if isinstance(value, np.number | np.str_) else value)
        elif id(value) in visited:
            text = f"value number {visited[id(value)][0]}"
        else:
            if _may_contain_itself(value):
                visited[id(value)] = (len(visited), value)
            parts = _parts(value)
            waiting += parts
            text = f"{len(parts)} parts"
        hashed.update(text.encode(errors="backslashreplace") + b"\0")
    return hashed.hexdigest(), [value for _, value in visited.values()]


def is_ours(value: Any) -> bool:
    """Return whether fpcore defines this function or class."""
    return str(value.__module__).partition(".")[0] == "fpcore"


def _may_contain_itself(value: object) -> bool:
    """Return False for values that count alike whether they are shared or copied."""
    immutable = isinstance(value, (tuple, frozenset, CodeType, *_ARRAYS_AND_TABLES))
    return not (immutable or is_ours(type(value)))


def _parts(value: Any) -> list[Any]:
    """Return the simpler values that decide what this one does."""
    if isinstance(value, _ARRAYS_AND_TABLES):
        return _data_parts(value)
    if isinstance(value, Table) or nw.dependencies.is_into_dataframe(value):
        return [Table.of(value).to_pandas()]
    if isinstance(value, Mapping):
        return list(value.items())
    if isinstance(value, list | tuple):
        return list(value)
    if isinstance(value, set | frozenset):
        return sorted(map(digest, value))
    if isinstance(value, partial):
        return [value.func, value.args, sorted(value.keywords.items())]
    if isinstance(value, MethodType):
        return [value.__func__, value.__self__]
    if isinstance(value, FunctionType):
        return _function_parts(value)
    if isinstance(value, CodeType):
        return [value.co_code, value.co_names, value.co_consts]
    if isinstance(value, ModuleType):
        return [value.__name__]
    if isinstance(value, type):
        return _class_parts(value)
    return [type(value), *_state(value)]


def _data_parts(data: Any) -> list[Any]:
    """Return the labels of an array or a table, and a hash of all its values."""
    if isinstance(data, pd.DataFrame):
        return [data.index, *((name, _column_parts(column)) for name, column in data.items())]
    if isinstance(data, pd.Series):
        return [data.name, data.index, _column_parts(data)]
    if isinstance(data, pd.Index):
        levels = (pd.Series(data.get_level_values(k)) for k in range(data.nlevels))
        return [tuple(data.names), *map(_column_parts, levels)]
    if data.dtype.hasobject:
        return [data.shape, data.tolist()]
    mask = np.ma.getmaskarray(data).tobytes() if np.ma.is_masked(data) else None
    return [data.shape, str(data.dtype), mask, hashlib.sha256(data.tobytes()).hexdigest()]


def _column_parts(column: Any) -> list[Any]:
    """Return a column's kind and its values, which are hashed where pandas can do so."""
    if column.dtype.name == "geometry":
        return [str(column.array.crs), *(getattr(shape, "wkb", None) for shape in column)]
    if isinstance(column.dtype, pd.CategoricalDtype):
        return [column.cat.categories, column.cat.codes.to_numpy()]
    kind = pd.api.types.infer_dtype(column)
    if column.dtype == object and kind != "string":
        return list(column)
    return [kind, pd.util.hash_pandas_object(column, index=False).to_numpy()]


def _function_parts(function: FunctionType) -> list[Any]:
    """Return the name of one of fpcore's functions, or another's code and what that can reach."""
    if is_ours(function) and "<" not in function.__qualname__:
        return [function.__name__]
    enclosed = []
    for cell in function.__closure__ or ():
        try:
            enclosed.append(cell.cell_contents)
        except ValueError:  # the variable has no value yet
            enclosed.append(None)
    parts = [function.__code__, function.__defaults__, function.__kwdefaults__, enclosed]
    return parts if _is_installed(function) else [*parts, _globals_read(function)]


def _globals_read(function: FunctionType) -> dict[str, Any]:
    """Return the global tables, arrays, functions and models that a function reads.

    Other globals are often counters and logs, which change as a study runs.
    """
    kinds = (*_ARRAYS_AND_TABLES, FunctionType, partial)
    written = set(_names_in(function.__code__, "STORE_GLOBAL"))
    read = set(_names_in(function.__code__, "LOAD_GLOBAL")) - written
    named: dict[str, Any] = {name: function.__globals__.get(name) for name in sorted(read)}
    return {
        name: value
        for name, value in named.items()
        if isinstance(value, kinds)
        or is_ours(type(value))
        or nw.dependencies.is_into_dataframe(value)
    }


def _names_in(code: CodeType, operation: str) -> Iterator[str]:
    """Yield the names to which some code, or code nested in it, applies a bytecode operation."""
    yield from (step.argval for step in dis.get_instructions(code) if step.opname == operation)
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names_in(constant, operation)


def _class_parts(kind: type) -> list[Any]:
    """Return a class's name, and for one of the user's own, its methods and constants."""
    if is_ours(kind) or _is_installed(kind):
        return [kind.__name__]
    members = []
    for name, member in vars(kind).items():
        for wrapped in ("__func__", "fget", "func"):
            member = getattr(member, wrapped, member)
        is_constant = isinstance(member, _ARRAYS_AND_TABLES) and not name.startswith("__")
        if isinstance(member, FunctionType) or is_constant:
            members.append((name, member))
    return [kind.__name__, kind.__bases__, members]


def _state(value: Any) -> list[Any]:
    """Return what an object holds: mostly what pickling it would store."""
    kind = type(value)
    if isinstance(value, _GENERATORS):
        return []
    if isinstance(value, Fit):
        return [value._settings, value._data.sample, value._data.nonsample, value.coefficients]
    if is_ours(kind) and dataclasses.is_dataclass(value):
        return list(_changed_fields(value).items())
    if hasattr(value, "__wrapped__"):  # a cached or compiled function
        return [value.__wrapped__]
    try:
        reduced = value.__reduce_ex__(4)
    except Exception:  # locks, files and connections have no content to compare
        return []
    if isinstance(reduced, str):
        return [reduced]
    arguments = reduced[1]
    state = reduced[2] if len(reduced) > 2 else None
    items = reduced[3:]
    if isinstance(state, dict):
        state = {
            name: held
            for name, held in state.items()
            if not isinstance(getattr(kind, str(name), None), cached_property)
        }
    return [arguments, state, *(list(more) for more in items if isinstance(more, Iterator))]


def _changed_fields(settings: Any) -> dict[str, Any]:
    """Return the fields of a dataclass that differ from their defaults, sorted by name."""
    return {
        field.name: getattr(settings, field.name)
        for field in sorted(own_fields(settings), key=lambda field: field.name)
        if not has_default(settings, field)
    }


def own_fields(settings: Any) -> "list[dataclasses.Field[Any]]":
    """Return the fields of a dataclass that count towards a digest.

    An estimate's sample sizes and degrees of freedom do not. They follow from what gave its other
    numbers, and the estimates of older checkpoints lacked them.
    """
    omitted = ("n", "df") if isinstance(settings, Estimate) else ()
    return [field for field in dataclasses.fields(settings) if field.name not in omitted]


def has_default(settings: object, field: "dataclasses.Field[Any]") -> bool:
    """Return whether a field of a dataclass holds its default value."""
    if field.default_factory is not dataclasses.MISSING:
        default = field.default_factory()
    elif field.default is not dataclasses.MISSING:
        default = field.default
    else:
        return False
    value = getattr(settings, field.name)
    if dataclasses.is_dataclass(default):
        return type(value) is type(default) and repr(value) == repr(default)
    return digest(value) == digest(default)


def _is_installed(value: Any) -> bool:
    """Return whether a function or class comes from Python itself or from an installed package."""
    name = str(value.__module__)
    path = str(getattr(sys.modules.get(name), "__file__", ""))
    in_package = re.search(r"(site|dist)-packages", path) is not None
    return in_package or is_ours(value) or name.partition(".")[0] in sys.stdlib_module_names
