"""A chunk of a streamed nonsample, as a worker sees it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol, TypeVar

import numpy as np
import pandas as pd

from fpcore._types import Floats, Integers
from fpcore.errors import InputError, gathering_warnings
from fpcore.files.partitions import Part
from fpcore.population.chambers_dunstan import distributions_under
from fpcore.population.query import Method
from fpcore.population.units import read_counts
from fpcore.predictive.distributions import UnitDistributions
from fpcore.predictive.predictor import Predictor
from fpcore.tables import labels
from fpcore.tables.labels import By
from fpcore.tables.table import Table

T = TypeVar("T")


class Predicts(Protocol):
    """A fit, of which a worker needs only this."""

    def _predictor(self, table: Table, counts: Floats) -> Predictor: ...


@dataclass(frozen=True, eq=False)
class Reader:
    """What is sent to a worker: a fit, and the columns that a question names."""

    fit: Predicts
    counts: str | None
    weights: str | None
    by: By
    index: "pd.Index[Any] | None" = None  # the population's domains, once they are known

    def __call__(self, step: Callable[["Chunk"], T], part: Part) -> tuple[list[T], list[str]]:
        """Read a part, and return the step's result for each of its chunks, and any warnings."""
        with gathering_warnings() as messages:
            results = [
                step(Chunk(self, table, f"{part.number:06}-{number:04}"))
                for number, table in enumerate(part.chunks())
            ]
        return results, messages


class Chunk:
    """Some rows of the nonsample, with each one's count, weight and domain."""

    def __init__(self, reader: Reader, table: Table, name: str) -> None:
        self.table = table
        self.name = name
        self._reader = reader
        self.counts = read_counts(table, reader.counts)
        self.weights = (
            np.ones(len(table)) if reader.weights is None else table.numbers(reader.weights)
        )
        self.domains, self.index = labels.strata(table, reader.by)
        if reader.by is not None and reader.index is not None:
            self.domains = _positions(self.index, reader.index)[self.domains]
            self.index = reader.index

    @property
    def masses(self) -> Floats:
        """The summed weight of the units that each row stands for."""
        return self.counts * self.weights

    def predictor(self) -> Predictor:
        """Return the fit's predictor of these rows."""
        return self._reader.fit._predictor(self.table, self.counts)

    def distributions(self, method: Method) -> UnitDistributions:
        """Return the distribution by which a method counts each row."""
        predictor = self.predictor()
        return distributions_under(method, predictor, predictor.distributions())

    def sums(self, values: Floats) -> Floats:
        """Return the sum of the rows' values in each domain."""
        return np.bincount(self.domains, values, len(self.index)).astype(float)


def count_rows(chunk: Chunk) -> pd.DataFrame:
    """Return each domain's rows and units, and the sums of its positive and negative weights."""
    masses = chunk.masses
    columns = {
        "rows": np.ones(len(masses)),
        "units": chunk.counts,
        "positive": np.maximum(masses, 0),
        "negative": np.maximum(-masses, 0),
    }
    return pd.DataFrame({name: chunk.sums(values) for name, values in columns.items()}, chunk.index)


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
