"""A population whose nonsample is larger than memory.

Estimates are sums over its parts, and so are kriging's standard errors of totals. Other errors come
from a random subset of the rows, which stands for all of them in memory.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fpcore._types import Seed
from fpcore.errors import LARGEST, InputError, check_choice, check_number, listing, require
from fpcore.estimate import Estimate, check_level, complement
from fpcore.intervals import INTERVALS, Interval
from fpcore.population.population import Method
from fpcore.population.streaming import steps as passes
from fpcore.population.streaming.query import Stream, StreamedQuery
from fpcore.runtime.scratch import temporary_folder, writing_in
from fpcore.tables import labels
from fpcore.tables.labels import By


@dataclass(frozen=True, eq=False, repr=False)
class StreamedPopulation:
    """`fit.population(nonsample=...)` makes one. Its methods are those of `Population`."""

    _stream: Stream

    @cached_property
    def size(self) -> int:
        """The number of units, observed or not."""
        unobserved = StreamedQuery(self._stream, None, None).census.units.sum()
        return len(self._stream.data.response) + round(float(unobserved))

    def total(
        self,
        *,
        by: By = None,
        weights: str | None = None,
        level: float = 0.95,
        interval: Interval = "standard",
    ) -> Estimate:
        return self._linear("total", by, weights, check_level(level), interval)

    def mean(
        self,
        *,
        by: By = None,
        weights: str | None = None,
        level: float = 0.95,
        interval: Interval = "standard",
    ) -> Estimate:
        return self._linear("mean", by, weights, check_level(level), interval)

    def cdf(
        self,
        at: ArrayLike,
        *,
        by: By = None,
        weights: str | None = None,
        method: Method = "chambers-dunstan",
        draws: int = 500,
        level: float = 0.95,
        rng: Seed = None,
    ) -> Estimate:
        limits, survey = (
            labels.several("at", at)[0],
            StreamedQuery(self._stream, by, weights, method),
        )
        rough = survey.subset.cdf(at, **survey.options, draws=draws, level=level, rng=rng)
        return survey.moved(rough, partial(survey.cdf, limits), 0, 1)

    def exceedance(self, at: ArrayLike, **options: Any) -> Estimate:
        return complement(self.cdf(at, **options))

    def quantile(
        self,
        q: ArrayLike,
        *,
        by: By = None,
        weights: str | None = None,
        method: Method = "chambers-dunstan",
        draws: int = 500,
        level: float = 0.95,
        rng: Seed = None,
    ) -> Estimate:
        shares, survey = labels.several("q", q)[0], StreamedQuery(self._stream, by, weights, method)
        rough = survey.subset.quantile(q, **survey.options, draws=draws, level=level, rng=rng)
        return survey.moved(rough, partial(survey.quantiles, shares), -np.inf, np.inf)

    def standard_deviation(
        self,
        *,
        by: By = None,
        weights: str | None = None,
        method: Method = "chambers-dunstan",
        draws: int = 500,
        level: float = 0.95,
        rng: Seed = None,
    ) -> Estimate:
        survey = StreamedQuery(self._stream, by, weights, method)
        rough = survey.subset.standard_deviation(
            **survey.options, draws=draws, level=level, rng=rng
        )
        return survey.moved(rough, survey.standard_deviation, 0, np.inf)

    def to_parquet(
        self, folder: str | PathLike[str], *, keep: Sequence[str] = (), above: float | None = None
    ) -> None:
        """Writes each unobserved row's mean and sd, in order, with the columns to `keep`.

        `above` adds the chance of a larger value. The folder appears whole or not at all.
        """
        require("pyarrow", "parquet")
        target, keep = Path(folder).resolve(), [keep] if isinstance(keep, str) else list(keep)
        above = None if above is None else check_number("above", above, -LARGEST, LARGEST)
        if clashes := {"mean", "sd", "exceedance"} & {*keep}:
            raise InputError(f"The output has its own {listing(clashes)}. Keep other columns.")
        with writing_in(folder, passes.OUTPUT_REMEDY):
            if target.exists() and (target.is_file() or any(target.iterdir())):
                raise InputError(f"{folder} exists already. Give a new or empty folder.")
        stream = self._stream
        with temporary_folder(target.parent, passes.OUTPUT_REMEDY) as draft:
            parts = draft / "parts"
            with writing_in(target.parent, passes.OUTPUT_REMEDY):
                parts.mkdir()
            stream.check()
            reader = passes.Reader(stream.fit, stream.counts, None, None)
            step = partial(passes.written, parts, keep, above)
            list(stream.each_chunk(reader, [*stream.columns, *keep], step, located=True))
            with writing_in(folder, passes.OUTPUT_REMEDY):
                parts.replace(target)

    def _linear(
        self, quantity: str, by: By, weights: str | None, level: float, interval: Interval
    ) -> Estimate:
        check_choice("interval", interval, INTERVALS)
        self._stream.check_scratch(interval, self._stream.partitions.rows)
        return StreamedQuery(self._stream, by, weights).linear(quantity, level, interval)

    def __repr__(self) -> str:
        observed, parts = len(self._stream.data.response), len(self._stream.partitions)
        return f"<Population of {observed:,} observed units, and {parts:,} parts of others>"
