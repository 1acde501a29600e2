"""Totals and means over all the rows of a stream."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np

from fpcore._types import Floats
from fpcore.errors import InputError, warn
from fpcore.intervals import Interval, normal_interval
from fpcore.population.answer import Answer
from fpcore.population.streaming import query as streamed_query
from fpcore.population.streaming.chunks import Chunk
from fpcore.population.streaming.query import StreamedQuery
from fpcore.population.streaming.stacking import stacked
from fpcore.population.streaming.stream import Stream
from fpcore.runtime.scratch import require_scratch, scratch_space
from fpcore.tables.labels import warn_of_spellings


def total_estimates(question: StreamedQuery) -> Floats:
    """Return each domain's estimated total, without its error, in one pass."""
    observed = question.sample.totals(question.stream.data.response)
    return sum(question.each_chunk(_predicted_totals), np.zeros(question.size)) + observed


def _predicted_totals(chunk: Chunk) -> Floats:
    return chunk.predictor().totals(chunk.weights, chunk.domains, len(chunk.index))[0]


def uses_scratch(stream: Stream, interval: Interval, rows: float) -> bool:
    """Return whether totals over so many rows get exact errors, from rows kept on disk."""
    is_offered = stream.exact_totals is not None and interval != "adjusted"
    return is_offered and not streamed_query.fits_in_memory(rows)


def check_scratch(stream: Stream, interval: Interval) -> None:
    """Refuse scratch that totals will need and cannot write, before any part is read."""
    rows = stream.partitions.rows  # None if it is not known yet
    if stream.exact_totals is None or (stream.scratch is None and rows is None):
        return
    try:
        require_scratch(stream.scratch)
    except InputError as error:
        if rows is not None and uses_scratch(stream, interval, rows):
            raise
        if stream.scratch is not None:
            warn(f"{error} Kriged totals need it beyond {streamed_query.ROWS_IN_MEMORY:,} rows.")


def exact_totals(question: StreamedQuery) -> Answer:
    """Return each domain's total, with the same error as in memory."""
    stream = question.stream
    model = stream.exact_totals
    assert model is not None
    require_scratch(stream.scratch, model.scratch_bytes(question.sizes.rows.sum()))
    has_other_processes = not isinstance(stream.executor, ThreadPoolExecutor | None)
    with scratch_space(stream.scratch, is_shared=has_other_processes) as scratch:
        predicted, variances = model.totals(
            question.each_chunk, stream.executor, scratch, question.size
        )
    totals = question.sample.totals(stream.data.response) + predicted
    level = question.query.level
    results = normal_interval(totals, variances, level)
    if question.index is not None:
        listed = question.index[question.sizes.rows.to_numpy() > 0].to_frame(index=False)
        warn_of_spellings(stream.data.sample, stacked([listed]), question.query.by)
    is_corrected = question.query.method == "difference"
    return Answer(results, stream.fit._method(0 if is_corrected else question.size))
