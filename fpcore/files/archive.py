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

FORMAT = 2  # the newest version of the format, which is the one that is written


def write_archive(path: FileName, content: dict[str, Any]) -> None:
    """Write named values to a file, with the arrays as .npy members and the rest as JSON."""
    arrays: list[Any] = []
    unknown_types: set[str] = set()
    body = {name: _encode(value, arrays, unknown_types) for name, value in content.items()}
    if unknown_types:
        warn(
            f"Values of type {listing(sorted(unknown_types))} are saved as text, and load as text."
        )
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w") as archive:
        head = {"format": "fpcore fit", "version": FORMAT, "fpcore": __version__}
        archive.writestr(zipfile.ZipInfo("fit.json"), json.dumps(head | body), zipfile.ZIP_DEFLATED)
        for number, array in enumerate(arrays):
            with archive.open(zipfile.ZipInfo(f"{number}.npy"), "w", force_zip64=True) as file:
                np.save(file, array, allow_pickle=False)
    write_bytes(Path(path), packed.getvalue())


def read_archive(path: FileName, classes: Mapping[str, type]) -> dict[str, Any]:
    """Return the named values of a file. No object is made of any class but the `classes`."""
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
            content = io.BytesIO(archive.read(f"{number}.npy"))
            return np.lib.format.read_array(content, allow_pickle=False)

        return {name: _decode(value, array, classes) for name, value in body.items()}


def _encode(value: Any, arrays: list[Any], unknown_types: set[str]) -> Any:
    """Return a value in a form that JSON can hold.

    Every JSON object in the result has one key, which names the kind of value. Arrays are appended
    to `arrays`, and are referred to by position. Types that can only be written as text are added
    to `unknown_types`.
    """

    def each(*values: Any) -> list[Any]:
        return [_encode(part, arrays, unknown_types) for part in values]

    if isinstance(value, np.generic):
        value = pd.Index([value])[0] if value.dtype.kind in "mM" else value.item()
    if isinstance(value, Decimal):
        value = float(value)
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
        return {"table": each(*_table_parts(value))}
    if isinstance(value, pd.Series):
        return _encode(value.to_dict(), arrays, unknown_types)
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
    unknown_types.add(type(value).__name__)
    return str(value)


def _table_parts(table: Any) -> tuple[Any, ...]:
    """Return a table's column names, columns, index names, index levels and geometry's name."""
    columns = [_column_parts(table.iloc[:, k]) for k in range(table.shape[1])]
    index = [
        _column_parts(table.index.get_level_values(k).to_series())
        for k in range(table.index.nlevels)
    ]
    geometry = None
    if hasattr(type(table), "crs"):
        geometry = getattr(table, "active_geometry_name", None)
    return list(table.columns), columns, list(table.index.names), index, geometry


def _column_parts(column: Any) -> tuple[Any, ...]:
    """Return the name of a column's kind, followed by the values from which it can be rebuilt."""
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
    except TypeError:  # Cells such as lists cannot be hashed, but no model can use them.
        codes, labels = pd.factorize(column.astype(str))
    return "labels", codes, labels.tolist()


def _decode(value: Any, array: Callable[[int], Any], classes: Mapping[str, type]) -> Any:
    """Undo `_encode`, given a function that reads an array by its position."""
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
        "period": lambda parts: pd.Period(ordinal=parts[0], freq=parts[1]),
        "interval": lambda parts: pd.Interval(*parts),
        "bytes": bytes.fromhex,
        "array": array,
        "sparse": lambda parts: _sparse_matrix(*parts),
        "table": lambda parts: _frame(*parts),
        "object": lambda parts: classes[parts[0]](**parts[1]),
    }
    return makers[kind](_decode(content, array, classes))


def _sparse_matrix(entries: Any, rows: Any, columns: Any, shape: tuple[int, int]) -> Any:
    return sparse.coo_array((entries, (rows, columns)), shape=shape)


def _frame(
    names: list[Any], columns: list[Any], levels: list[Any], index: list[Any], geometry: Any
) -> Any:
    """Rebuild a table from what `_table_parts` returned."""
    by_position = {position: _column(*parts) for position, parts in enumerate(columns)}
    table = pd.DataFrame(by_position).set_axis(names, axis=1)
    labels = pd.MultiIndex.from_arrays([_column(*parts) for parts in index], names=levels)
    table.index = labels if len(levels) > 1 else labels.get_level_values(0)
    if geometry is None:
        return table
    return require("geopandas", "geo").GeoDataFrame(table, geometry=geometry)


def _column(kind: str, *parts: Any) -> Any:
    """Rebuild a column's values from what `_column_parts` returned."""
    if kind == "category":
        codes, categories, is_ordered = parts
        return pd.Categorical.from_codes(codes, categories, is_ordered)
    if kind == "geometry":
        shapes, crs_text = parts
        crs = require("pyproj", "geo").CRS.from_wkt(crs_text) if crs_text else None
        return require("geopandas", "geo").GeoSeries.from_wkb(shapes, crs=crs).array
    if kind == "labels":
        codes, labels = parts
        # A missing value has the code −1, and so takes the last entry.
        return pd.Series([*labels, None], dtype=object).take(codes).infer_objects().array
    if kind != "values":
        raise KeyError(kind)
    return parts[0]
