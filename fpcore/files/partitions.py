"""A table too large for memory, as parts that any worker can read for itself."""

import sys
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from importlib.util import find_spec
from itertools import groupby
from os import PathLike, fspath
from typing import Any

import numpy as np

from fpcore.errors import InputError, require
from fpcore.files.parquet_parts import RowGroups, gathered, harmonised, row_groups, with_typed_keys
from fpcore.files.parquet_paths import warn_of_repeats
from fpcore.files.spool import Spooled, geometry_name
from fpcore.runtime.scratch import UnnamedFile
from fpcore.tables.table import Table, matches

ROWS_PER_CHUNK = 2**19


def is_partitioned(source: object) -> bool:
    """Return whether a source is read in parts: a path, several tables, or a Dask DataFrame."""
    return isinstance(source, str | PathLike | Iterator | list | tuple) or _is_dask(source)


@dataclass(frozen=True)
class Part:
    """A table, or some row groups of a Parquet file with the `columns` to read from them."""

    number: int
    source: Any
    columns: Sequence[str] = ()

    def chunks(self) -> Iterator[Table]:
        """Yield the part's rows as tables of at most `ROWS_PER_CHUNK` rows."""
        role = _role(self.number)
        if not isinstance(self.source, RowGroups):
            table = Table.of(self.source, role)
            for start in range(0, len(table), ROWS_PER_CHUNK):
                yield table.take(np.arange(start, min(start + ROWS_PER_CHUNK, len(table))))
            return
        start = 0
        for frame in self.source.frames(self.columns, ROWS_PER_CHUNK):
            place = f"{self.source.fragment.path}, after its first {start:,} rows"
            if len(frame):
                yield Table.of(frame, f"{role} ({place})")
            start += len(frame)


class Partitions:
    """The parts of Parquet files, tables or a Dask DataFrame. An iterator's are kept on disk.

    `names` has the columns of any part, and `rows` their length if that is known without reading.
    """

    def __init__(self, source: Any, scratch: str | None) -> None:
        self._dask = source if _is_dask(source) else None
        self._tables: list[Any] = []
        self._runs: list[RowGroups] = []
        self.rows: int | None = None
        if self._dask is not None:
            self.names = list(source.columns)
            return

        file = UnnamedFile(scratch) if isinstance(source, Iterator) else None
        items = [source] if isinstance(source, str | PathLike) else source
        for item in _with_batches_joined(items):
            if isinstance(item, str | PathLike):
                self._runs += row_groups(fspath(item), 2 * ROWS_PER_CHUNK)
            elif file is None:
                self._tables.append(item)
            else:
                self._tables.append(Spooled.of(Table.of(item, _role(len(self._tables))), file))
        if not len(self):
            raise InputError("The nonsample has no parts. Give an empty table for a census.")
        if self._runs:
            self._runs = harmonised(self._runs)
            starts = [run for run in self._runs if _starts_its_file(run)]
            warn_of_repeats(run.fragment.path for run in starts)
        self._describe()

    def parts(self, wanted: Sequence[str], sample: Table, located: bool = False) -> Iterator[Any]:
        """Yield the parts, with those of the wanted columns that they have.

        If `located`, that includes any geometry. The `sample` gives types to the columns in
        folders' names. The parts of a Dask DataFrame are delayed.
        """
        if self._dask is not None:
            geometry = geometry_name(getattr(self._dask, "_meta", None)) if located else None
            columns = _chosen(self.names, [*wanted, geometry]) or self.names[:1]
            delayed = require("dask", "dask").delayed(Part)
            for number, part in enumerate(self._dask[columns].to_delayed()):
                yield delayed(number, part)
            return
        located = located and find_spec("geopandas") is not None
        for number, source in enumerate([*self._tables, *with_typed_keys(self._runs, sample)]):
            if not isinstance(source, Spooled | RowGroups):
                yield Part(number, source)
                continue
            columns = _chosen(source.names, [*wanted, source.geometry if located else None])
            if not all(matches(name, source.names) for name in wanted if matches(name, self.names)):
                columns = source.names  # so that a message can list the columns that it does have
            if isinstance(source, Spooled):
                yield Part(number, source.load(columns))
            else:
                yield Part(number, source, columns)

    def __len__(self) -> int:
        if self._dask is not None:
            return int(self._dask.npartitions)
        return len(self._tables) + len(self._runs)

    def _describe(self) -> None:
        """Find the names and the rows, which also checks that each table is one."""
        names: dict[Any, None] = {}
        self.rows = 0
        for number, source in enumerate([*self._tables, *self._runs]):
            if isinstance(source, Spooled | RowGroups):
                names |= dict.fromkeys(source.names)
                self.rows += source.rows
            else:
                table = Table.of(source, _role(number))
                names |= dict.fromkeys([*table.names, *table.index_names])
                self.rows += len(table)
        self.names = list(names)


def _role(number: int) -> str:
    """Return what a message calls a part."""
    return f"part {number} of the nonsample"


def _chosen(names: Sequence[str], wanted: Sequence[str | None]) -> list[str]:
    """Return the names that are wanted, in the table's own order."""
    given = [name for name in wanted if name is not None]
    return [name for name in names if matches(name, given)]


def _starts_its_file(run: RowGroups) -> bool:
    return run.rows > 0 and run.fragment.row_groups[0].id == 0


def _is_dask(source: object) -> bool:
    return hasattr(type(source), "to_delayed") and hasattr(source, "columns")


def _with_batches_joined(items: Iterable[Any]) -> Iterator[Any]:
    """Yield the items, with each run of Arrow batches joined into tables of about a chunk."""

    def schema_if_batch(item: object) -> Any:
        arrow = sys.modules.get("pyarrow")
        return item.schema if arrow and isinstance(item, arrow.RecordBatch) else None

    for schema, run in groupby(items, schema_if_batch):
        if schema is None:
            yield from run
        else:
            yield from gathered(run, ROWS_PER_CHUNK // 2)
