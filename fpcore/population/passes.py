"""What a streamed population does with each chunk of its nonsample. Workers run these."""

import zlib
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Protocol

import numpy as np
import pandas as pd

from fpcore._types import Floats
from fpcore.errors import gathering_warnings
from fpcore.kernels._mixture import group_order
from fpcore.population.distribution import Part as Masses
from fpcore.population.population import Method, laws_under
from fpcore.population.predictor import Predictor
from fpcore.population.spatial import SpatialPredictor
from fpcore.population.units import whole_counts
from fpcore.solvers.laws import Laws
from fpcore.solvers.spilled import Blocks
from fpcore.tables import labels
from fpcore.tables.labels import By
from fpcore.tables.partitions import Part
from fpcore.tables.table import Table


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

    def __call__(self, step: Callable[["Chunk"], Any], part: Part) -> tuple[list[Any], list[str]]:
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
        self.counts = whole_counts(table, reader.counts)
        self.weights = (
            np.ones(len(table)) if reader.weights is None else table.numbers(reader.weights)
        )
        self.domains, self.index = labels.strata(table, reader.by)
        if reader.by is not None and reader.index is not None:
            places = reader.index.get_indexer(self.index)
            if places.min(initial=0) < 0:  # codes that are text elsewhere, and numbers here
                own = self.index.to_frame().astype(reader.index.to_frame().dtypes)
                places = reader.index.get_indexer(own.set_index(list(own)).index)
            self.domains, self.index = places[self.domains], reader.index

    def predictor(self) -> Predictor:
        return self._reader.fit._predictor(self.table, self.counts)

    def sums(self, values: Floats) -> Floats:
        return np.bincount(self.domains, values, len(self.index)).astype(float)

    def laws(self, method: Method) -> Laws:
        return laws_under(method, predictor := self.predictor(), predictor.laws())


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


def thinned(rates: Floats, columns: list[str], chunk: Chunk) -> tuple[pd.DataFrame, Floats]:
    """Rows chosen at these rates per unit of mass, and the units that each then stands for."""
    rate, mass = rates[chunk.domains], np.abs(chunk.counts * chunk.weights)
    if np.isfinite(rate).any():
        mass = _tilted(mass, columns, chunk)
    chances = np.minimum(np.where(np.isinf(rate), 1, mass * np.where(np.isinf(rate), 0, rate)), 1)
    rows = np.flatnonzero(
        np.random.default_rng(zlib.crc32(chunk.name.encode())).random(len(mass)) < chances
    )
    kept = chunk.table.take(rows)
    table = pd.DataFrame(
        {name: kept.column(name) for name in columns if kept.has(name)},
        pd.RangeIndex(len(rows)),
    )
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
        chunk.laws(method).take(order), (chunk.counts * chunk.weights)[order], offsets, at.shape[1]
    )
    return part.mixture(at)


def powers(origin: Floats, method: Method, chunk: Chunk) -> Floats:
    """The first two moments about each domain's origin, times the mass."""
    mean, sd = chunk.laws(method).moments()
    b, gaps = chunk.counts * chunk.weights, mean - origin[chunk.domains]
    return np.array([chunk.sums(b * gaps), chunk.sums(b * (gaps**2 + sd**2))])


def spilled(folder: Path, axes: Floats, chunk: Chunk) -> tuple[Blocks | None, Floats]:
    """Writes the placed points. Returns their blocks, and each domain's Σ b x and Σ b × weight."""
    predictor, b = chunk.predictor(), chunk.counts * chunk.weights
    assert isinstance(predictor, SpatialPredictor)
    sums = np.column_stack([chunk.sums(b * x) for x in (*predictor.design.T, chunk.weights)])
    if not len(rows := np.flatnonzero(b)):
        return None, sums
    points = predictor.process.kernel.place(predictor.points[rows]) @ axes
    return Blocks.write(folder / f"{chunk.name}.npy", points, b[rows], chunk.domains[rows]), sums


def written(folder: Path, keep: list[str], above: float | None, chunk: Chunk) -> int:
    laws = chunk.laws("chambers-dunstan")
    columns = {name: chunk.table.column(name) for name in keep}
    columns |= dict(zip(("mean", "sd"), map(pd.Series, laws.moments()), strict=True))
    if above is not None:
        columns["exceedance"] = pd.Series(laws.exceedance(above))
    pd.DataFrame(columns).to_parquet(folder / f"part-{chunk.name}.parquet", index=False)
    return len(chunk.table)
