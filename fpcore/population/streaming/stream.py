"""A nonsample that is read in parts, with the fit that predicts it and the workers that read it."""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import Any, Protocol, TypeVar

from fpcore._progress import progress
from fpcore._types import Floats
from fpcore.errors import warn
from fpcore.files.partitions import Partitions
from fpcore.population.evidence import SampleEvidence, StrataSizes
from fpcore.population.in_memory import InMemoryPopulation
from fpcore.population.matched_design import MatchedDesign
from fpcore.population.streaming.chunks import Chunk, Reader
from fpcore.population.units import Units
from fpcore.predictive.predictor import Predictor
from fpcore.runtime.executors import mapped
from fpcore.runtime.scratch import Scratch
from fpcore.tables.labels import By, names_in
from fpcore.tables.responses import Responses
from fpcore.tables.table import Table

T = TypeVar("T")


class StreamedFit(Protocol):
    """What a stream needs from a fit."""

    @property
    def _data(self) -> Responses: ...

    @property
    def _settings(self) -> Any: ...

    def _predictor(self, table: Table, counts: Floats) -> Predictor: ...

    @property
    def _strata(self) -> By: ...

    def _evidence(
        self,
        sample: Table,
        predictor: Predictor,
        design: MatchedDesign | None,
        strata_sizes: StrataSizes,
    ) -> SampleEvidence: ...

    def _predictor_of_sample(self) -> Predictor: ...

    def _joined(self, units: Units) -> InMemoryPopulation: ...

    def _method(self, domains: int) -> str: ...


class EachChunk(Protocol):
    """One pass over the nonsample."""

    def __call__(self, step: Callable[[Chunk], T], /) -> Iterator[T]:
        """Yield the step's result for each chunk, in order."""


class StreamsTotals(Protocol):
    """A model that finds exact standard errors of totals from rows that are kept on disk."""

    def scratch_bytes(self, rows: float) -> float:
        """Return how much disk space so many rows need."""

    def totals(
        self, each_chunk: EachChunk, executor: Any, scratch: Scratch, size: int
    ) -> tuple[Floats, Floats]:
        """Return the predicted total of each of `size` domains, and its mean squared error."""


@dataclass(eq=False, kw_only=True)
class Stream:
    """The parts of a nonsample, and all that is needed to make a pass over them."""

    fit: StreamedFit
    partitions: Partitions
    columns: list[str]  # those that the fit needs
    counts: str | None  # the column that says how many units a row stands for
    executor: Any
    scratch: str | None = None  # the folder for temporary files
    exact_totals: StreamsTotals | None = None
    is_checked: bool = field(default=False, init=False)  # by `guards.check_stream`

    @property
    def data(self) -> Responses:
        """The sample and its response."""
        return self.fit._data

    def each_chunk(
        self,
        reader: Reader,
        columns: list[str],
        step: Callable[[Chunk], T],
        located: bool = False,
        warned: set[str] | None = None,
    ) -> Iterator[T]:
        """Yield the step's result for each chunk, and pass on each kind of warning once.

        A `located` step gets the geometry too, if the model reads places. `warned` has the kinds
        of warning that earlier passes gave.
        """
        warned = set() if warned is None else warned
        needs_geometry = located and hasattr(self.fit._settings, "coords")
        wanted = [*columns, *names_in(self.counts)]
        parts = self.partitions.parts(wanted, self.data.sample, needs_geometry)
        results = mapped(partial(reader, step), parts, self.executor)
        for found, messages in progress(results, "Parts", len(self.partitions)):
            yield from found
            for message in messages:
                kind = _kind_of(message)
                if kind not in warned:
                    warned.add(kind)
                    warn(f"In a part of the nonsample, and maybe others: {message}")


def _kind_of(message: str) -> str:
    """Return a warning without its numbers, its rows and its file."""
    return re.sub(r"\(.*?\)|\brows?\b|and [\d,]+ more|[\d\W]", "", message)
