"""A table too large for memory, as parts that any worker can read for itself."""

import re
import weakref
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from glob import glob
from os import PathLike, fspath
from pathlib import Path
from shutil import rmtree
from tempfile import mkdtemp
from typing import Any

import numpy as np
import pandas as pd

from fpcore.errors import InputError, require
from fpcore.tables.table import Table, matches

ROWS_PER_CHUNK = 2**19


def is_partitioned(source: object) -> bool:
    return isinstance(source, str | PathLike | Iterator | list | tuple) or _is_dask(source)


@dataclass(frozen=True)
class Part:
    """`source` is a table, or some row groups of a Parquet file."""

    number: int
    source: Any
    columns: Sequence[str]
    schema: Any = None

    def chunks(self) -> Iterator[Table]:
        role = f"part {self.number} of the nonsample"
        if self.schema is None:
            table = Table.of(self.source, role)
            for start in range(0, len(table), ROWS_PER_CHUNK):
                yield table.take(np.arange(start, min(start + ROWS_PER_CHUNK, len(table))))
            return
        arrow, start = require("pyarrow", "parquet"), 0
        options = {"batch_readahead": 0, "use_threads": False, "batch_size": ROWS_PER_CHUNK}
        try:
            batches = self.source.to_batches(self.schema, list(self.columns), **options)
            for group in _gathered(batches):
                frame = arrow.Table.from_batches(group).to_pandas(
                    use_threads=False, ignore_metadata=True
                )
                yield Table.of(
                    frame, f"{role} ({self.source.path}, after its first {start:,} rows)"
                )
                start += len(frame)
        except (OSError, arrow.ArrowException) as error:
            raise InputError(f"Cannot read {self.source.path}: {error}.") from None


class Partitions:
    """From Parquet files, a Dask DataFrame, or tables. An iterator's are first written to disk."""

    def __init__(self, source: Any, scratch: str | None) -> None:
        self._schema, self._dask = None, None
        if isinstance(source, Iterator):
            weakref.finalize(self, rmtree, folder := temporary_folder(scratch), ignore_errors=True)
            source = _spooled(source, Path(folder))
        if _is_dask(source):
            self._dask, self.names = source, list(source.columns)
        elif isinstance(source, str | PathLike) or (
            source and all(isinstance(s, str | PathLike) for s in source)
        ):
            self._sources, self._schema = _row_groups(source)
            self.names = self._schema.names
        elif source:
            self._sources, self.names = list(source), Table.of(source[0], "the nonsample").names
        else:
            raise InputError("The nonsample has no parts. Give an empty table for a census.")

    def parts(self, wanted: Sequence[str]) -> Iterator[Any]:
        """With the wanted columns that there are. Those of a Dask DataFrame are delayed."""
        columns = [name for name in self.names if matches(name, wanted)] or self.names[:1]
        if self._dask is None:
            return (
                Part(k, source, columns, self._schema) for k, source in enumerate(self._sources)
            )
        delayed = require("dask", "dask").delayed(Part)
        return (
            delayed(k, part, columns) for k, part in enumerate(self._dask[columns].to_delayed())
        )

    def __len__(self) -> int:
        return len(self._sources) if self._dask is None else int(self._dask.npartitions)


def temporary_folder(scratch: str | None) -> str:
    try:
        return mkdtemp(prefix="fpcore-", dir=scratch)
    except OSError as error:
        raise InputError(f"Cannot write in {scratch or 'the temporary folder'}: {error}.") from None


def _is_dask(source: object) -> bool:
    return hasattr(type(source), "to_delayed") and hasattr(source, "columns")


def _gathered(batches: Iterable[Any]) -> Iterator[list[Any]]:
    group: list[Any] = []
    rows = 0
    for batch in batches:
        group, rows = [*group, batch], rows + len(batch)
        if 2 * rows >= ROWS_PER_CHUNK:
            yield group
            group, rows = [], 0
    if rows:
        yield group


def _spooled(tables: Iterator[Any], folder: Path) -> list[Path]:
    require("pyarrow", "parquet")
    paths: list[Path] = []
    for number, table in enumerate(tables):
        rows = Table.of(table, f"part {number} of the nonsample")
        if len(rows) or not paths:
            paths.append(folder / f"{number:09}.parquet")
            pd.DataFrame(rows.to_pandas()).to_parquet(paths[-1], index=False)
    return paths


def _row_groups(source: Any) -> tuple[list[Any], Any]:
    """Runs of row groups of about a chunk or more, and the schema of all the files."""
    arrow, datasets = require("pyarrow", "parquet"), require("pyarrow.dataset", "parquet")
    paths = fspath(source) if isinstance(source, str | PathLike) else [fspath(s) for s in source]
    if isinstance(paths, str) and not Path(paths).exists():
        paths = sorted(glob(paths)) or paths
    try:
        dataset = datasets.dataset(paths, format="parquet", partitioning="hive")
        if (keys := _with_codes(dataset)) is not None:
            partitioning = datasets.partitioning(keys, flavor="hive")
            dataset = datasets.dataset(paths, format="parquet", partitioning=partitioning)
        files, parts = list(dataset.get_fragments()), []
        schemas = [dataset.schema, *(file.physical_schema for file in files)]
        for file in files:
            sizes = np.array([group.num_rows for group in file.row_groups], dtype=int)
            runs = (np.cumsum(sizes) - sizes) // (2 * ROWS_PER_CHUNK)
            parts += [
                file.subset(row_group_ids=np.flatnonzero(runs == run).tolist())
                for run in np.unique(runs)
            ]
        if not files:
            raise FileNotFoundError
        return parts, arrow.unify_schemas(schemas, promote_options="permissive").remove_metadata()
    except FileNotFoundError:
        raise InputError(f"There is no Parquet file at {source}.") from None
    except (OSError, arrow.ArrowException) as error:
        raise InputError(
            f"Cannot read {source} as Parquet: {error}. For other files, use fp.read_table."
        ) from None


def _with_codes(dataset: Any) -> Any:
    """The schema of the keys in folders' names, if some have leading zeros that need text."""
    padded = {name for file in dataset.files for name in re.findall(r"([^/]+)=0\d+/", file)}
    if not padded:
        return None
    arrow, keys = require("pyarrow", "parquet"), dataset.partitioning.schema
    return arrow.schema(
        [key.with_type(arrow.string()) if key.name in padded else key for key in keys]
    )
