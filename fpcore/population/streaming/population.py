"""A population whose nonsample is read in parts, and may be larger than memory.

Estimates are sums over all the parts, and so are kriging's standard errors of totals. Other errors
come from a random subsample of the rows. Their intervals are moved to the estimate from all rows.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property, partial
from pathlib import Path

import numpy as np
import pandas as pd

from fpcore._types import FileName, Floats, Seed
from fpcore.errors import InputError
from fpcore.estimate import Estimate, Results, with_results
from fpcore.population.in_memory import InMemoryPopulation
from fpcore.population.parquet_output import parquet_folder, write_predictions
from fpcore.population.population import Population
from fpcore.population.posterior import PosteriorPopulation, Sum
from fpcore.population.quantities import Quantiles, Quantity
from fpcore.population.query import Query
from fpcore.population.streaming import totals
from fpcore.population.streaming.chunks import Chunk, Reader
from fpcore.population.streaming.distributions import StreamedDistribution
from fpcore.population.streaming.guards import check_once
from fpcore.population.streaming.query import StreamedQuery
from fpcore.population.streaming.stream import Stream
from fpcore.population.streaming.subsample import subsample

_ANY_NUMBER = (-np.inf, np.inf)


class StreamedPopulation(Population):
    """A fit joined to a nonsample in Parquet files, an iterator of tables or a Dask DataFrame."""

    def __init__(self, stream: Stream) -> None:
        self._stream = stream

    @property
    def size(self) -> int:
        return len(self._stream.data.response) + round(self._unobserved_units)

    def __repr__(self) -> str:
        observed = len(self._stream.data.response)
        parts = len(self._stream.partitions)
        return f"<Population of {observed:,} observed units, and {parts:,} parts of others>"

    @cached_property
    def _unobserved_units(self) -> float:
        return float(StreamedQuery(self._stream, Query()).sizes.units.sum())

    def _totals(self, query: Query, as_means: bool) -> Estimate:
        totals.check_scratch(self._stream, query.interval)
        question = StreamedQuery(self._stream, query)
        divisors = question.weight_sums if as_means else np.ones(question.size)
        if totals.uses_scratch(self._stream, query.interval, question.sizes.rows.sum()):
            return question.marked(totals.exact_totals(question, divisors))
        estimate = subsample(question)._totals(query, as_means)
        if not question.fits_in_memory:
            estimate = _moved_to(totals.total_estimates(question) / divisors, estimate, _ANY_NUMBER)
        return question.marked(estimate)

    def _distribution(self, quantity: Quantity, query: Query) -> Estimate:
        if query.method == "difference":
            return self._difference(quantity, query)
        question = StreamedQuery(self._stream, query)
        in_memory = subsample(question)
        estimate = in_memory._distribution(quantity, query)
        if not question.fits_in_memory:
            from_all_rows = StreamedDistribution(question, in_memory).value(quantity)
            estimate = _moved_to(from_all_rows, estimate, quantity.limits)
        return question.marked(estimate)

    def _difference(self, quantity: Quantity, query: Query) -> Estimate:
        """Return the subsample's difference estimate, corrected for the choice of subsample."""
        by_model = replace(query, method="chambers-dunstan", probabilities=None, draws=0)
        question = StreamedQuery(self._stream, by_model)
        in_memory = subsample(question)
        estimate = in_memory._distribution(quantity, query)
        # The model's quantile may lie far from the corrected one, so its error says nothing here.
        if not question.fits_in_memory and not isinstance(quantity, Quantiles):
            error = _subsampling_error(quantity, question, in_memory)
            results = Results.of(estimate).shifted(-error).clipped(*quantity.limits)
            estimate = with_results(estimate, results)
        return question.marked(estimate)

    def _write_parquet(self, folder: FileName, keep: list[str], above: float | None) -> None:
        stream = self._stream
        with parquet_folder(folder, keep) as draft:
            check_once(stream)
            reader = Reader(stream.fit, stream.counts, None, None)
            step = partial(_write_chunk, draft, keep, above)
            list(stream.each_chunk(reader, [*stream.columns, *keep], step, located=True))

    def _unit_table(self, above: float | None) -> pd.DataFrame:
        raise InputError(
            "A population that is read in parts does not hold its units in memory. Write their "
            "predictions with to_parquet()."
        )

    def _simulate(
        self, draws: int | None, batch: int | None, neighbors: int, rng: Seed
    ) -> Floats | Iterator[Floats]:
        raise InputError(
            "A population that is read in parts cannot be simulated. Give its nonsample as one "
            "table in memory."
        )


class StreamedPosterior(StreamedPopulation, PosteriorPopulation):
    """A streamed population under a Bayesian model."""

    def _draws(
        self, quantity: Quantity | Sum, query: Query, count: int, rng: np.random.Generator
    ) -> Floats:
        question = StreamedQuery(self._stream, replace(query, draws=0))
        in_memory = subsample(question)
        assert isinstance(in_memory, PosteriorPopulation)
        draws = in_memory._draws(quantity, query, count, rng)
        if question.fits_in_memory:
            return draws
        limits = _ANY_NUMBER if isinstance(quantity, Sum) else quantity.limits
        return np.clip(draws - _subsampling_error(quantity, question, in_memory), *limits)


def _subsampling_error(
    quantity: Quantity | Sum, question: StreamedQuery, in_memory: InMemoryPopulation
) -> Floats:
    """Return the model's estimate from the subsample minus that from all rows, as a flat array."""
    if isinstance(quantity, Sum):
        rough = in_memory._totals(question.query, quantity.as_means)
        divisors = question.weight_sums if quantity.as_means else 1.0
        from_all_rows = totals.total_estimates(question) / divisors
    else:
        rough = in_memory._distribution(quantity, question.query)
        from_all_rows = StreamedDistribution(question, in_memory).value(quantity)
    return np.asarray(rough.estimate - from_all_rows.ravel())


def _moved_to(from_all_rows: Floats, rough: Estimate, limits: tuple[float, float]) -> Estimate:
    """Return the estimates from all rows, with the subsample's errors and intervals around them."""
    estimates = from_all_rows.ravel()
    results = Results.of(rough)
    moved = results.shifted(estimates - results.estimate).clipped(*limits)
    return with_results(rough, moved._replace(estimate=estimates))


def _write_chunk(draft: Path, keep: list[str], above: float | None, chunk: Chunk) -> None:
    distributions = chunk.distributions("chambers-dunstan")
    mean, sd = distributions.moments()
    predictions = {"mean": mean, "sd": sd}
    if above is not None:
        predictions["exceedance"] = distributions.exceedance(above)
    write_predictions(draft, chunk.name, chunk.table, keep, predictions)
