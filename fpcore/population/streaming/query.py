"""One question to a streamed population: its domains, their sizes, and further passes."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from fpcore._types import Floats, Integers
from fpcore.errors import InputError
from fpcore.estimate import Estimate
from fpcore.population.query import Query
from fpcore.population.sample_only import mark_sample_only
from fpcore.population.streaming.chunks import Chunk, Reader, count_rows
from fpcore.population.streaming.guards import check_once
from fpcore.population.streaming.stacking import stacked
from fpcore.population.streaming.stream import Stream
from fpcore.population.weighted_units import WeightedRows, require_positive_sums
from fpcore.tables import labels
from fpcore.tables.labels import names_in
from fpcore.tables.sentinels import warn_of_codes

T = TypeVar("T")

# A nonsample of up to this many rows is answered in memory. Of a larger one, a subsample of about
# this size is.
ROWS_IN_MEMORY = 10**6
_LEAST_ROWS_PER_DOMAIN = 300
_NO_ROWS = pd.DataFrame(columns=["rows", "units", "positive", "negative"], dtype=float)


def fits_in_memory(rows: float) -> bool:
    """Return whether a nonsample of so many rows is answered in memory."""
    return rows <= ROWS_IN_MEMORY


class StreamedQuery:
    """A stream under one question's weights and domains. Making one takes a pass over the rows.

    `sizes` has a row for each domain, with the columns that `count_rows` gives.
    """

    def __init__(self, stream: Stream, query: Query) -> None:
        check_once(stream)
        self.stream = stream
        self.query = query
        self._warned: set[str] = set()
        named = [*names_in(query.by), *names_in(query.weights)]
        self.columns = list(dict.fromkeys([*stream.columns, *named]))

        reader = Reader(stream.fit, stream.counts, query.weights, query.by)
        sample = stream.data.sample
        weights = np.ones(len(sample)) if query.weights is None else sample.numbers(query.weights)
        step = partial(_check_and_count, query.weights, weights)
        counted = list(stream.each_chunk(reader, named, step, warned=self._warned))
        sample_domains, counted_domains, index = self._match_domains(counted)
        sizes = pd.concat(counted or [_NO_ROWS], ignore_index=True).groupby(counted_domains).sum()
        self.sizes = sizes.reindex(range(len(index)), fill_value=0.0)
        self.reader = replace(reader, index=index)
        self.index = None if query.by is None else index
        self.sample = WeightedRows(weights, sample_domains, len(index))

    @property
    def size(self) -> int:
        """The number of domains."""
        return self.sample.size

    @property
    def fits_in_memory(self) -> bool:
        """Whether the subsample is the whole nonsample."""
        return fits_in_memory(self.sizes.rows.sum())

    @property
    def most_rows_per_domain(self) -> int:
        """About how many rows of a large domain the subsample keeps."""
        return max(ROWS_IN_MEMORY // self.size, _LEAST_ROWS_PER_DOMAIN)

    @cached_property
    def weight_sums(self) -> Floats:
        """The sum of the weights over each domain's units, by which means and shares divide."""
        if self.sizes.negative.any() or self.sample.weights.min() < 0:
            raise InputError(
                f"Column {self.query.weights!r} is negative. A mean needs weights of 0 or more."
            )
        sums: Floats = self.sample.totals(1.0) + self.sizes.positive.to_numpy()
        require_positive_sums(sums, self.index)
        return sums

    def each_chunk(self, step: Callable[[Chunk], T]) -> Iterator[T]:
        """Make a pass over the nonsample, and yield the step's result for each chunk."""
        return self.stream.each_chunk(
            self.reader, self.columns, step, located=True, warned=self._warned
        )

    def marked(self, estimate: Estimate) -> Estimate:
        """Mark, with a warning, the domains in which no part has a row."""
        is_empty = self.sizes.rows.to_numpy() == 0
        return mark_sample_only(estimate, is_empty, self.index, warned=is_empty)

    def _match_domains(
        self, counted: list[pd.DataFrame]
    ) -> tuple[Integers, Integers, "pd.Index[Any]"]:
        """Return the domain of each observed unit and of each counted row, and their labels."""
        sample = self.stream.data.sample
        by = self.query.by
        rows = sum(map(len, counted))
        if by is None or not rows:
            sample_domains, index = labels.strata(sample, by)
            return sample_domains, np.zeros(rows, dtype=np.intp), index
        others = stacked([own.index.to_frame(index=False) for own in counted], names_in(by))
        codes, index = labels.domains([sample, others], by)
        return codes[: len(sample)], codes[len(sample) :], index


def _check_and_count(column: str | None, sample_weights: Floats, chunk: Chunk) -> pd.DataFrame:
    """Warn of codes such as −9999 among a chunk's weights, and count its rows by domain."""
    if column is not None:
        warn_of_codes(chunk.table, column, chunk.weights, sample_weights)
    return count_rows(chunk)
