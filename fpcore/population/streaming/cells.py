"""Gathering a streamed nonsample into cells of like units, which fit in memory."""

import pandas as pd

from fpcore.population.streaming.chunks import Reader, count_rows
from fpcore.population.streaming.guards import check_stream
from fpcore.population.streaming.stacking import extracted, stacked
from fpcore.population.streaming.stream import Stream


def gathered_cells(stream: Stream) -> tuple[pd.DataFrame, str]:
    """Return one row for each combination of the stream's columns, and the column of counts."""
    check_stream(stream, stream.fit._settings, overlap_only=True)
    keys = stream.columns
    name = "_" * max(map(len, map(str, keys)), default=0) + "units"  # longer than any key
    reader = Reader(stream.fit, stream.counts, None, keys or None)
    counted = [
        found.units.to_frame(name).reset_index(drop=not keys)
        for found in stream.each_chunk(reader, keys, count_rows)
    ]
    if not counted:
        sample = stream.data.sample
        return extracted(sample.take(sample.rows[:0]), keys, None).assign(**{name: 0.0}), name
    cells = stacked(counted).to_pandas()
    if not keys:
        return pd.DataFrame({name: [cells[name].sum()]}), name
    return cells.groupby(keys, observed=True)[name].sum().reset_index(), name
