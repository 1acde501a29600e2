"""What a streamed population does with each chunk of its nonsample. Workers run these."""

import zlib
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple, Protocol

import numpy as np
import pandas as pd

from fpcore._types import Floats, Integers
from fpcore.errors import InputError, gathering_warnings, require
from fpcore.files.partitions import GroupedMixture
from fpcore.kernels.groups import group_order
from fpcore.models.kriging_predictor import KrigingPredictor
from fpcore.population.cdf import GroupedMixture as Masses
from fpcore.population.population import Method, distributions_under
from fpcore.population.streaming.stacking import extracted
from fpcore.population.units import read_counts
from fpcore.predictive.distributions import UnitDistributions
from fpcore.predictive.predictor import Predictor
from fpcore.runtime.scratch import Scratch, writing_in
from fpcore.solvers.kriging.out_of_core import Blocks
from fpcore.tables import labels
from fpcore.tables.coordinates import Coordinates
from fpcore.tables.labels import By
from fpcore.tables.table import Table

Offset = Callable[[Table], Floats]  # gives the formula's offset for each row

OUTPUT_REMEDY = "Choose a folder that can be written, and has room."


class Predicts(Protocol):
    def _predictor(self, table: Table, counts: Floats) -> Predictor: ...


@dataclass(frozen=True, eq=False)
class Reader:
    """A fit, and a question's columns. `index` has its domains, once they are known."""

    fit: Predicts
    counts: str | None
    weights: str | None
    by: By
    index: "pd.Index[Any] | None" = None

    def __call__(
        self, step: Callable[["Chunk"], Any], part: GroupedMixture
    ) -> tuple[list[Any], list[str]]:
        """The step's result for each chunk, and any warnings."""
        with gathering_warnings() as messages:
            found = [
                step(Chunk(self, t, f"{part.number:06}-{k:04}"))
                for k, t in enumerate(part.chunks())
            ]
        return found, messages


class Chunk:
    def __init__(self, reader: Reader, table: Table, name: str) -> None:
        self.table, self.name, self._reader = table, name, reader
        self.counts = read_counts(table, reader.counts)
        self.weights = (
            np.ones(len(table)) if reader.weights is None else table.numbers(reader.weights)
        )
        self.domains, self.index = labels.strata(table, reader.by)
        if reader.by is not None and reader.index is not None:
            self.domains = _positions(self.index, reader.index)[self.domains]
            self.index = reader.index

    def predictor(self) -> Predictor:
        return self._reader.fit._predictor(self.table, self.counts)

    def sums(self, values: Floats) -> Floats:
        return np.bincount(self.domains, values, len(self.index)).astype(float)

    def distributions(self, method: Method) -> UnitDistributions:
        return distributions_under(method, predictor := self.predictor(), predictor.distributions())


def _positions(own: "pd.Index[Any]", known: "pd.Index[Any]") -> Integers:
    """Return the position of each of a chunk's domains among the population's."""
    if list(own.to_frame().dtypes) == list(known.to_frame().dtypes):
        positions = known.get_indexer(own)
        if positions.min(initial=0) >= 0:
            return positions
    tables = [Table.of(index.to_frame(index=False), "the nonsample") for index in (known, own)]
    codes, index = labels.domains(tables, tables[0].names, sort=False)
    if len(index) > len(known):
        raise InputError("The nonsample has changed while it was being read. Ask again.")
    return np.argsort(codes[: len(known)])[codes[len(known) :]]


def census(chunk: Chunk) -> pd.DataFrame:
    """Each domain's rows, units, and positive and negative mass."""
    b = chunk.counts * chunk.weights
    columns = {
        "rows": b * 0 + 1,
        "units": chunk.counts,
        "above": np.maximum(b, 0),
        "below": np.maximum(-b, 0),
    }
    return pd.DataFrame({name: chunk.sums(v) for name, v in columns.items()}, chunk.index)


def thinned(
    rates: Floats, columns: list[str], coordinates: Coordinates | None, chunk: Chunk
) -> tuple[pd.DataFrame, Floats]:
    """Rows chosen at these rates per unit of mass, and the units that each then stands for."""
    rate, mass = rates[chunk.domains], np.abs(chunk.counts * chunk.weights)
    if np.isfinite(rate).any():
        mass = _tilted(mass, columns, chunk)
    chances = np.minimum(np.where(np.isinf(rate), 1, mass * np.where(np.isinf(rate), 0, rate)), 1)
    # A domain without mass keeps one row, so that it is still among the subset's domains.
    weightless = np.flatnonzero(rate == 0)
    chances[weightless[np.unique(chunk.domains[weightless], return_index=True)[1]]] = 1
    rows = np.flatnonzero(
        np.random.default_rng(zlib.crc32(chunk.name.encode())).random(len(mass)) < chances
    )
    table = extracted(chunk.table.take(rows), columns, coordinates)
    return table, chunk.counts[rows] / chances[rows]


def _tilted(mass: Floats, columns: list[str], chunk: Chunk) -> Floats:
    """Moves mass within each domain to outlying rows, a few of which can decide an error."""
    tilted = mass.copy()
    for name in filter(chunk.table.has, columns):
        if (column := chunk.table.column(name)).dtype.kind in "iuf" and len(column):
            values = column.to_numpy(dtype=float, na_value=0)
            gaps = mass * np.abs(values - np.median(values[:: len(values) // 999 + 1]))
            tilted += gaps * (mass.sum() / (gaps.sum() or 1))
    return np.asarray(tilted * (chunk.sums(mass) / (chunk.sums(tilted) + 1e-300))[chunk.domains])


def totals(chunk: Chunk) -> Floats:
    return chunk.predictor().totals(chunk.weights, chunk.domains, len(chunk.index))[0]


def masses(at: Floats, method: Method, chunk: Chunk) -> Floats:
    """Up to each domain's thresholds."""
    order, offsets = group_order(chunk.domains, len(at))
    part = Masses(
        chunk.distributions(method).take(order),
        (chunk.counts * chunk.weights)[order],
        offsets,
        at.shape[1],
    )
    return part.mixture(at)


def powers(origin: Floats, method: Method, chunk: Chunk) -> Floats:
    """The first two moments about each domain's origin, times the mass."""
    mean, sd = chunk.distributions(method).moments()
    b, gaps = chunk.counts * chunk.weights, mean - origin[chunk.domains]
    return np.array([chunk.sums(b * gaps), chunk.sums(b * (gaps**2 + sd**2))])


class Spilled(NamedTuple):
    """What block kriging needs from a chunk. Below, b is a row's count times its weight."""

    blocks: Blocks | None  # its placed points, on disk
    sums: Floats  # each domain's Σ b x for each column x of the design, and then Σ b × weight
    offsets: Floats  # each domain's Σ b × the formula's offset


def spilled(scratch: Scratch, axes: Floats, offset: Offset, chunk: Chunk) -> Spilled:
    """Write a chunk's placed points to the scratch, and sum its design and its offset."""
    predictor = chunk.predictor()
    b = chunk.counts * chunk.weights
    offsets = chunk.sums(b * offset(chunk.table))
    assert isinstance(predictor, KrigingPredictor)
    sums = np.column_stack([chunk.sums(b * x) for x in (*predictor.design.T, chunk.weights)])
    if not len(rows := np.flatnonzero(b)):
        return Spilled(None, sums, offsets)
    points = predictor.process.kernel.place(predictor.points[rows]) @ axes
    return Spilled(Blocks.write(scratch, points, b[rows], chunk.domains[rows]), sums, offsets)


def written(folder: Path, keep: list[str], above: float | None, chunk: Chunk) -> int:
    distributions = chunk.distributions("chambers-dunstan")
    columns = {name: chunk.table.column(name) for name in keep}
    columns |= dict(zip(("mean", "sd"), map(pd.Series, distributions.moments()), strict=True))
    if above is not None:
        columns["exceedance"] = pd.Series(distributions.exceedance(above))
    frame = pd.DataFrame(columns)
    if shapes := [name for name in keep if frame[name].dtype.name == "geometry"]:
        frame = require("geopandas", "geo").GeoDataFrame(frame, geometry=shapes[0])
    with writing_in(folder.parents[1], OUTPUT_REMEDY):
        frame.to_parquet(folder / f"part-{chunk.name}.parquet", index=False)
    return len(chunk.table)
