"""A saved fit's file: a ZIP archive of JSON and NumPy arrays. docs/saved-fits.md defines it."""

import dataclasses
import io
import json
import zipfile
from collections.abc import Callable, Mapping
from datetime import date, datetime, timedelta
from decimal import Decimal
from math import isfinite
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from fpcore._types import FileName
from fpcore._version import __version__
from fpcore.errors import InputError, listing, require, warn
from fpcore.files.reading import write_bytes
from fpcore.runtime.machine import require_memory

FORMAT = 2


def write_archive(path: FileName, content: dict[str, Any]) -> None:
    arrays: list[Any] = []
    strays: set[str] = set()
    body = {name: _encode(value, arrays, strays) for name, value in content.items()}
    if strays:
        warn(f"Values of type {listing(sorted(strays))} are saved as text, and load as text.")
    with zipfile.ZipFile(out := io.BytesIO(), "w") as archive:
        head = {"format": "fpcore fit", "version": FORMAT, "fpcore": __version__}
        archive.writestr(zipfile.ZipInfo("fit.json"), json.dumps(head | body), zipfile.ZIP_DEFLATED)
        for number, array in enumerate(arrays):
            with archive.open(zipfile.ZipInfo(f"{number}.npy"), "w", force_zip64=True) as file:
                np.save(file, array, allow_pickle=False)
    write_bytes(Path(path), out.getvalue())


def read_archive(path: FileName, classes: Mapping[str, type]) -> dict[str, Any]:
    """Only these `classes` are ever made."""
    with zipfile.ZipFile(path) as archive:
        size = sum(entry.file_size for entry in archive.infolist())
        require_memory(2 * size, f"Loading {path}", "Use a larger machine.")
        body = json.loads(archive.read("fit.json"))
        if body["format"] != "fpcore fit":
            raise ValueError("it is of another kind")
        if body["version"] > FORMAT:
            raise InputError(
                f"{path} has format version {body['version']}, and this fpcore reads up to "
                f"{FORMAT}. Upgrade to a newer fpcore."
            )

        def array(number: int) -> Any:
            return np.lib.format.read_array(
                io.BytesIO(archive.read(f"{number}.npy")), allow_pickle=False
            )

        return {name: _decode(value, array, classes) for name, value in body.items()}


def _encode(value: Any, arrays: list[Any], strays: set[str]) -> Any:
    """Every JSON object that it makes has one key, which names the kind of value.

    `strays` gets the types that it can only write as text.
    """

    def each(*values: Any) -> list[Any]:
        return [_encode(part, arrays, strays) for part in values]

    if isinstance(value, np.generic):
        value = pd.Index([value])[0] if value.dtype.kind in "mM" else value.item()
    value = float(value) if isinstance(value, Decimal) else value
    if isinstance(value, float) and not isfinite(value):
        return {"float": str(value)}
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, list):
        return each(*value)
    if isinstance(value, tuple):
        return {"tuple": each(*value)}
    if isinstance(value, Mapping):
        return {"dict": [each(*pair) for pair in value.items()]}
    if isinstance(value, date):
        return {"time" if isinstance(value, datetime) else "date": value.isoformat()}
    if isinstance(value, timedelta):
        return {"duration": pd.Timedelta(value).value}
    if isinstance(value, pd.Period):
        return {"period": [value.ordinal, value.freqstr]}
    if isinstance(value, pd.Interval):
        return {"interval": each(value.left, value.right, value.closed)}
    if isinstance(value, bytes):
        return {"bytes": value.hex()}
    if isinstance(value, pd.DataFrame):
        return {"table": each(*_table(value))}
    if isinstance(value, pd.Series):
        return _encode(value.to_dict(), arrays, strays)
    if sparse.issparse(value):
        entries: Any = sparse.coo_array(value)  # type: ignore[call-overload]
        return {"sparse": each(entries.data, entries.row, entries.col, entries.shape)}
    if isinstance(value, np.ndarray | pd.Index):
        if value.dtype.kind == "O":
            return each(*value.tolist())
        arrays.append(np.asarray(value))
        return {"array": len(arrays) - 1}
    if dataclasses.is_dataclass(value):
        fields = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
        return {"object": each(getattr(value, "_saved_as", type(value).__name__), fields)}
    if hasattr(value, "to_wkt"):
        return value.to_wkt()
    strays.add(type(value).__name__)
    return str(value)


def _table(table: Any) -> tuple[Any, ...]:
    columns = [_column(table.iloc[:, k]) for k in range(table.shape[1])]
    index = [
        _column(table.index.get_level_values(k).to_series()) for k in range(table.index.nlevels)
    ]
    geometry = getattr(table, "active_geometry_name", None) if hasattr(type(table), "crs") else None
    return list(table.columns), columns, list(table.index.names), index, geometry


def _column(column: Any) -> tuple[Any, ...]:
    if isinstance(column.dtype, pd.CategoricalDtype):
        return (
            "category",
            column.cat.codes.to_numpy(),
            column.cat.categories.tolist(),
            column.cat.ordered,
        )
    if column.dtype.name == "geometry":
        return "geometry", [shape and shape.wkb_hex for shape in column], column.crs
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "biufmM":
        return "values", column.to_numpy()
    try:
        codes, labels = pd.factorize(column)
    except TypeError:  # cells such as lists, which no model can use
        codes, labels = pd.factorize(column.astype(str))
    return "labels", codes, labels.tolist()


def _decode(value: Any, array: Callable[[int], Any], classes: Mapping[str, type]) -> Any:
    if isinstance(value, list):
        return [_decode(part, array, classes) for part in value]
    if not isinstance(value, dict):
        return value
    ((kind, content),) = value.items()
    makers: dict[str, Callable[[Any], Any]] = {
        "float": float,
        "tuple": tuple,
        "dict": dict,
        "date": date.fromisoformat,
        "time": pd.Timestamp,
        "duration": pd.Timedelta,
        "period": lambda v: pd.Period(ordinal=v[0], freq=v[1]),
        "interval": lambda v: pd.Interval(*v),
        "bytes": bytes.fromhex,
        "array": array,
        "sparse": lambda v: sparse.coo_array((v[0], (v[1], v[2])), shape=v[3]),
        "table": lambda v: _frame(*v),
        "object": lambda v: classes[v[0]](**v[1]),
    }
    return makers[kind](_decode(content, array, classes))


def _frame(
    names: list[Any], columns: list[Any], levels: list[Any], index: list[Any], geometry: Any
) -> Any:
    table = pd.DataFrame(dict(enumerate(_values(*column) for column in columns))).set_axis(
        names, axis=1
    )
    labels = pd.MultiIndex.from_arrays([_values(*level) for level in index], names=levels)
    table.index = labels if len(levels) > 1 else labels.get_level_values(0)
    return (
        table
        if geometry is None
        else require("geopandas", "geo").GeoDataFrame(table, geometry=geometry)
    )


def _values(kind: str, *parts: Any) -> Any:
    if kind == "category":
        return pd.Categorical.from_codes(parts[0], parts[1], parts[2])
    if kind == "geometry":
        crs = parts[1] and require("pyproj", "geo").CRS.from_wkt(parts[1])
        return require("geopandas", "geo").GeoSeries.from_wkb(parts[0], crs=crs).array
    if kind == "labels":
        return pd.Series([*parts[1], None], dtype=object).take(parts[0]).infer_objects().array
    return {"values": parts[0]}[kind]
