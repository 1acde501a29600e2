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

from fpcore._types import FileName, Floats, Integers, Seed
from fpcore.errors import InputError
from fpcore.estimate import Estimate
from fpcore.population.all_rows import moved_to
from fpcore.population.answer import Answer
from fpcore.population.difference_totals import difference_totals
from fpcore.population.in_memory import InMemoryPopulation
from fpcore.population.matched_design import MatchedDesign
from fpcore.population.parquet_output import parquet_folder, write_predictions
from fpcore.population.population import Population
from fpcore.population.posterior import PosteriorPopulation, Sum, mark_sampled
from fpcore.population.quantities import Quantity
from fpcore.population.query import Query
from fpcore.population.streaming import totals
from fpcore.population.streaming.chunks import Chunk, Reader
from fpcore.population.streaming.distributions import StreamedDistribution
from fpcore.population.streaming.guards import check_once
from fpcore.population.streaming.query import StreamedQuery
from fpcore.population.streaming.stream import Stream
from fpcore.population.streaming.subsample import subsample
from fpcore.predictive.predictor import assisting

_ANY_NUMBER = (-np.inf, np.inf)


class StreamedPopulation(Population):
    """A fit joined to a nonsample in Parquet files, an iterator of tables or a Dask DataFrame."""

    def __init__(self, stream: Stream, design: MatchedDesign | None) -> None:
        self._stream = stream
        self._evidence = stream.fit._evidence(
            stream.data.sample, stream.fit._predictor_of_sample(), design, self._strata_sizes
        )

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

    @property
    def _assisted(self) -> Population:
        if assisting(self._evidence.predictor) is not None:
            raise InputError(
                "This model already allows for the weights, so its difference estimator needs the "
                "nonsample as one table. Leave out method=, or fit the model without them."
            )
        return self

    def _totals(self, query: Query, as_means: bool) -> Estimate:
        is_corrected = query.method == "difference"
        by_model = replace(query, interval="standard", joint=False) if is_corrected else query
        totals.check_scratch(self._stream, by_model.interval)
        question = StreamedQuery(self._stream, by_model)
        divisors = question.weight_sums if as_means else 1.0
        answer = self._model_totals(question)
        if is_corrected:
            answer = difference_totals(
                answer,
                self._evidence,
                query,
                sample=question.sample,
                unobserved_mass=(question.sizes.positive + question.sizes.negative).to_numpy(),
                index=question.index,
            )
        estimate = answer.divided(divisors).labelled(query.level, question.sample, question.index)
        return self._marked(estimate, question)

    def _model_totals(self, question: StreamedQuery) -> Answer:
        """Return the model's own total in each domain. Its covariances come from the subsample."""
        query = question.query
        is_exact = totals.uses_scratch(self._stream, query.interval, question.sizes.rows.sum())
        if is_exact and not query.joint:
            return totals.exact_totals(question)
        in_memory = subsample(question, self._evidence)
        answer = in_memory._model_totals(in_memory._weighted(query), query)
        if is_exact:
            return replace(totals.exact_totals(question), covariance=answer.covariance)
        if question.fits_in_memory:
            return answer
        results = moved_to(totals.total_estimates(question), answer.results, _ANY_NUMBER)
        return replace(answer, results=results)

    def _distribution(self, quantity: Quantity, query: Query) -> Estimate:
        by_model = query
        if query.method == "difference":
            by_model = replace(query, method="chambers-dunstan", probabilities=None)
        question = StreamedQuery(self._stream, by_model)
        in_memory = subsample(question, self._evidence)
        all_rows = None if question.fits_in_memory else StreamedDistribution(question, in_memory)
        return question.marked(in_memory._distribution(quantity, query, all_rows))

    def _marked(self, estimate: Estimate, question: StreamedQuery) -> Estimate:
        """Mark the domains in which no part has a row."""
        return question.marked(estimate)

    def _strata_sizes(self) -> tuple[Integers, Floats]:
        """Return each observed unit's stratum, and the number of units in each, in one pass."""
        question = StreamedQuery(self._stream, Query(by=self._stream.fit._strata))
        sizes = question.sample.totals(1.0) + question.sizes.units.to_numpy()
        return question.sample.domains, sizes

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

    def _marked(self, estimate: Estimate, question: StreamedQuery) -> Estimate:
        """Also say which domains have an observed unit."""
        return mark_sampled(question.marked(estimate), question.index)

    def _draws(
        self, quantity: Quantity | Sum, query: Query, count: int, rng: np.random.Generator
    ) -> Floats:
        question = StreamedQuery(self._stream, replace(query, draws=0))
        in_memory = subsample(question, self._evidence)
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


def _write_chunk(draft: Path, keep: list[str], above: float | None, chunk: Chunk) -> None:
    distributions = chunk.distributions("chambers-dunstan")
    mean, sd = distributions.moments()
    predictions = {"mean": mean, "sd": sd}
    if above is not None:
        predictions["exceedance"] = distributions.exceedance(above)
    write_predictions(draft, chunk.name, chunk.table, keep, predictions)
