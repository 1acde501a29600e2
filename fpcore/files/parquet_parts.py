"""Parquet and GeoParquet files, as runs of row groups that any worker can read for itself."""

import json
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from fpcore.errors import InputError, require
from fpcore.files.parquet_paths import folder_keys, parquet_files
from fpcore.tables.label_types import in_one_type
from fpcore.tables.table import Table, matches


@dataclass(frozen=True, eq=False)
class RowGroups:
    """Some consecutive row groups of one file."""

    fragment: Any  # Arrow's handle on them
    rows: int
    schema: Any  # the types in which the file's columns are read
    keys: dict[str, Any]  # the columns in the names of its folders, and their values
    geometry: str | None  # the name of the active geometry
    geometries: dict[str, Any]  # GeoParquet's description of each column of geometries

    @property
    def names(self) -> list[str]:
        return [*self.schema.names, *self.keys]

    def frames(self, columns: Sequence[str], size: int) -> Iterator[pd.DataFrame]:
        """Yield these columns, about `size` rows at a time."""
        stored = [name for name in columns if name not in self.keys]
        options = {"batch_readahead": 0, "use_threads": False, "batch_size": size}
        with _reading(self.fragment.path):
            batches = self.fragment.to_batches(self.schema, stored, **options)
            for table in gathered(batches, size // 2):
                found = {name: self._converted(table, name) for name in stored}
                found |= {name: self.keys[name] for name in columns if name in self.keys}
                frame = pd.DataFrame(found, pd.RangeIndex(table.num_rows), copy=False)
                if self.geometry in stored:
                    frame = require("geopandas", "geo").GeoDataFrame(frame, geometry=self.geometry)
                yield frame

    def _converted(self, table: Any, name: str) -> Any:
        """Return a column of an Arrow table in the form that pandas or GeoPandas holds it."""
        arrow = require("pyarrow", "parquet")
        column = table[name]
        if name in self.geometries:
            return _shapes(column, self.geometries[name])
        if arrow.types.is_integer(column.type) and column.null_count:
            # Floats, which Arrow would choose, cannot hold an id of 18 digits.
            values = column.fill_null(0).to_numpy()
            return pd.arrays.IntegerArray(values, column.is_null().to_numpy())
        return column.to_pandas(use_threads=False)


def row_groups(source: str, size: int) -> list[RowGroups]:
    """Return a source's files in runs of about `size` rows or more. An empty file has one run."""
    datasets = require("pyarrow.dataset", "parquet")
    runs = []
    with _reading(source):
        if "://" in source:
            fragments = list(datasets.dataset(source, format="parquet").get_fragments())
        else:
            disk = require("pyarrow.fs", "parquet").LocalFileSystem()
            open_file = datasets.ParquetFileFormat().make_fragment
            fragments = [open_file(path, disk) for path in parquet_files(source)]
    if not fragments:
        raise InputError(f"There is no Parquet file at {source}.")
    for fragment in fragments:
        with _reading(fragment.path):
            runs += _runs(fragment, size)
    return runs


def harmonised(runs: list[RowGroups]) -> list[RowGroups]:
    """Give each column one type in all the files, where that changes no value.

    A column whose types conflict keeps each file's own, which matters only if it is used.
    """
    arrow = require("pyarrow", "parquet")
    types: dict[str, set[Any]] = {}
    for run in runs:
        for field in run.schema:
            types.setdefault(field.name, set()).add(field.type)
    common = {name: _common_type(found) for name, found in types.items()}

    def schema_of(run: RowGroups) -> Any:
        own = [(field.name, common[field.name] or field.type) for field in run.schema]
        names = run.names
        absent = [
            (name, kind)
            for name, kind in common.items()
            if kind is not None and name not in names and not matches(name, names)
        ]
        return arrow.schema(own + absent)

    return [replace(run, schema=schema_of(run)) for run in runs]


def with_typed_keys(runs: list[RowGroups], sample: Table) -> list[RowGroups]:
    """Convert the text in folders' names to the type that each column has in the sample."""
    values: dict[str, dict[str | None, Any]] = {}
    for name in {name for run in runs for name in run.keys}:
        texts = sorted({run.keys[name] for run in runs if run.keys.get(name) is not None})
        values[name] = dict(zip(texts, _typed(pd.Series(texts, name=name), sample), strict=True))
    return [
        replace(run, keys={name: values[name].get(text) for name, text in run.keys.items()})
        for run in runs
    ]


def gathered(batches: Iterable[Any], least: int) -> Iterator[Any]:
    """Join Arrow batches into tables of at least so many rows, apart from the last."""
    arrow = require("pyarrow", "parquet")
    group = []
    rows = 0
    for batch in batches:
        group.append(batch)
        rows += len(batch)
        if rows >= least:
            yield arrow.Table.from_batches(group)
            group = []
            rows = 0
    if group:
        yield arrow.Table.from_batches(group)


def _runs(fragment: Any, size: int) -> list[RowGroups]:
    """Divide one file's row groups into consecutive runs of about `size` rows."""
    schema = fragment.physical_schema
    geo = json.loads((schema.metadata or {}).get(b"geo", "{}"))
    keys = folder_keys(fragment.path)
    keys = {name: text for name, text in keys.items() if not matches(name, schema.names)}
    whole = RowGroups(fragment, 0, schema, keys, geo.get("primary_column"), geo.get("columns", {}))
    sizes = np.array([group.num_rows for group in fragment.row_groups], dtype=int)
    numbers = (np.cumsum(sizes) - sizes) // size
    runs = [np.flatnonzero(numbers == number).tolist() for number in np.unique(numbers)]
    return [
        replace(whole, fragment=fragment.subset(row_group_ids=run), rows=int(sizes[run].sum()))
        for run in runs
    ] or [whole]


def _common_type(types: set[Any]) -> Any:
    """Return the type that can hold all of these, or None."""
    arrow = require("pyarrow", "parquet")
    if len(types) == 1:
        return next(iter(types))
    plain = {kind.value_type if arrow.types.is_dictionary(kind) else kind for kind in types}
    if arrow.float32() in plain:  # widening would part the label 0.1 from 0.1
        return None
    with suppress(arrow.ArrowException):
        schemas = [arrow.schema([("column", kind)]) for kind in plain]
        return arrow.unify_schemas(schemas, promote_options="permissive").types[0]
    return None


def _typed(texts: "pd.Series[str]", sample: Table) -> list[Any]:
    """Return one key's values from folders' names, in the type of the sample's column."""
    name = str(texts.name)
    if len(texts) and sample.has(name):
        known = sample.column(name).dropna().drop_duplicates()
        with suppress(InputError):  # a question that uses the column will name the mismatch
            return in_one_type([known, texts], [sample.role, "the nonsample"])[1].tolist()
    elif all(text.removeprefix("-").isdecimal() and str(int(text)) == text for text in texts):
        return [int(text) for text in texts]
    return texts.tolist()


def _shapes(column: Any, description: dict[str, Any]) -> Any:
    """Decode a GeoParquet column. One that says nothing of its CRS is in degrees, by the format."""
    arrow = require("pyarrow", "parquet")
    geopandas = require("geopandas", "geo")
    encoding = {"ARROW:extension:name": f"geoarrow.{description['encoding'].lower()}"}
    schema = arrow.schema([arrow.field("shapes", column.type, metadata=encoding)])
    shapes = geopandas.GeoDataFrame.from_arrow(arrow.table([column], schema=schema)).geometry
    return shapes.set_crs(description.get("crs", "OGC:CRS84"), allow_override=True)


@contextmanager
def _reading(source: str) -> Iterator[None]:
    """Turn whatever a missing or damaged file raises into an error that names the file."""
    arrow = require("pyarrow", "parquet")
    try:
        yield
    except FileNotFoundError:
        raise InputError(f"There is no Parquet file at {source}.") from None
    except (OSError, json.JSONDecodeError, arrow.ArrowException) as error:
        raise InputError(
            f"Cannot read {source} as Parquet: {str(error).strip().rstrip('.')}. For other files, "
            "use fp.read_table."
        ) from None
