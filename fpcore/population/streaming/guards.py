"""The checks of `guards`, for a nonsample that is read in parts.

Workers report what each chunk holds, and each check then judges the whole nonsample once. A part
alone could mislead, since it may cover one corner of the region.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from fpcore._types import Booleans, Floats, Integers
from fpcore.errors import name_rows, warn
from fpcore.population.double_counting import repeated_units, shared_columns, warn_if_counted_twice
from fpcore.population.guards import warn_of_far_rows, warn_of_left_out_strata
from fpcore.population.inputs import ModelInputs
from fpcore.population.streaming.chunks import Chunk, Reader
from fpcore.population.streaming.stacking import extracted, stacked
from fpcore.population.streaming.stream import Stream
from fpcore.tables.labels import names_in, warn_of_spellings
from fpcore.tables.responses import Responses, response_of
from fpcore.tables.sentinels import find_sentinels
from fpcore.tables.table import Table

_FIRST_ROWS = 30  # of a chunk, kept with its extremes so that there are enough to judge a spread


def check_once(stream: Stream) -> None:
    """Check a population's stream at its first question. That takes one pass over the rows."""
    if not stream.is_checked:
        check_stream(stream, stream.fit._settings)
        stream.is_checked = True


def check_stream(stream: Stream, model: Any, overlap_only: bool = False) -> None:
    """Warn of a nonsample that overlaps the sample, lies far from it or spells its labels apart.

    A model that gathers the parts into cells, and checks those, asks for the `overlap_only`.
    """
    data = stream.data
    inputs = None if overlap_only else ModelInputs.of(model, data.sample)
    responses = list(response_of(model.formula, data.sample).columns)
    strata = names_in(getattr(model, "strata", None))
    step = partial(_inspect, data.sample, _left_out(data), responses, strata, inputs)
    reader = Reader(stream.fit, stream.counts, None, None)
    columns = [*stream.columns, *data.sample.names]
    findings = list(stream.each_chunk(reader, columns, step, located=True))
    if not findings:
        return
    _warn_of_overlap(data, findings)
    if inputs is None:
        return

    if strata:
        listed = stacked([found.strata for found in findings], strata)
        warn_of_left_out_strata(strata, data.sample, listed)
    for name in (*inputs.groups, *inputs.factors):
        spellings = sorted(set().union(*(found.spellings.get(name, ()) for found in findings)))
        warn_of_spellings(data.sample, Table.of({name: spellings}, "the nonsample"), name)
    extremes = stacked([found.extremes for found in findings])
    far, phrases = inputs.far_rows(extremes)
    if far.any():
        find = partial(_far_rows, inputs, _extremes(inputs, extremes))
        chunks = stream.each_chunk(reader, stream.columns, find, located=True)
        _warn_of_far(data, phrases, list(chunks))


@dataclass(frozen=True)
class _Rows:
    """Some rows of a chunk: how many there are, and a phrase that names them."""

    count: int
    where: str

    @classmethod
    def of(cls, table: Table, chosen: Booleans) -> _Rows:
        return cls(int(chosen.sum()), f"{name_rows(table.rows[chosen])} of {table.role}")


def _named(rows: list[_Rows]) -> str:
    """Name the rows of the first chunk that has any, and count those of the others."""
    first, *later = [own for own in rows if own.count]
    more = sum(own.count for own in later)
    return f"{first.where}, and {more:,} more in later parts," if more else first.where


@dataclass(frozen=True, eq=False)
class _Findings:
    """What one chunk shows."""

    rows: int
    has_cells: bool  # whether some row stands for several units
    measured: _Rows  # those that have a response
    shared: list[Any]  # the columns in which rows were compared with the sample's
    repeats: Integers  # how many rows equal each observed unit
    may_list_left_out: bool  # whether it could hold a row that the fit had without a response
    spellings: dict[str, set[str]]  # the text labels in each column of areas or strata
    extremes: pd.DataFrame  # a few rows that show whether any is far from the sample
    strata: pd.DataFrame  # each of the model's strata that has a row


def _left_out(data: Responses) -> Table | None:
    """Return the fitted rows without a response, if they are few enough to be non-respondents."""
    if not 0 < len(data.nonsample) < len(data.sample):
        return None
    return data.nonsample


def _inspect(
    sample: Table,
    left_out: Table | None,
    responses: list[str],
    strata: list[str],
    inputs: ModelInputs | None,
    chunk: Chunk,
) -> _Findings:
    """Return what a chunk shows. Without `inputs`, only its overlap with the sample is sought."""
    table = chunk.table
    measured = np.full(len(table), all(map(table.has, responses)))
    for name in filter(table.has, responses):
        measured &= table.column(name).notna().to_numpy()
    may_list = left_out is None or not shared_columns(left_out, table)
    return _Findings(
        rows=len(table),
        has_cells=bool(np.any(chunk.counts > 1)),
        measured=_Rows.of(table, measured),
        shared=shared_columns(sample, table),
        repeats=repeated_units(sample, table),
        may_list_left_out=may_list or bool(left_out and repeated_units(left_out, table).any()),
        spellings={
            name: {label for label in table.column(name).unique() if isinstance(label, str)}
            for name in filter(table.has, (*inputs.groups, *inputs.factors) if inputs else ())
        },
        extremes=_extremes(inputs, table) if inputs else pd.DataFrame(),
        strata=extracted(table, strata, None).drop_duplicates() if strata else pd.DataFrame(),
    )


def _extremes(inputs: ModelInputs, table: Table) -> pd.DataFrame:
    """Return a few rows, among which some are far from the sample if any of the table's are."""
    columns = [
        (table.numbers(name), inputs.sample.numbers(name))
        for name in filter(table.has, inputs.covariates)
    ]
    if inputs.coordinates is not None:
        points = inputs.coordinates.points
        columns += zip(points(table).T, points(inputs.sample).T, strict=True)
    rows: list[Any] = list(range(min(len(table), _FIRST_ROWS)))
    for values, usual in columns:
        rows += [values.argmin(), values.argmax(), find_sentinels(values, usual).argmax()]
    return extracted(table.take(np.unique(rows)), inputs.columns, inputs.coordinates)


def _warn_of_overlap(data: Responses, findings: list[_Findings]) -> None:
    """Warn of fitted rows that no part lists, and of parts that list the observed units."""
    rows = sum(found.rows for found in findings)
    if len(data.nonsample) < rows and not any(found.may_list_left_out for found in findings):
        warn(
            f"The response is missing in {name_rows(data.nonsample.rows)} of "
            f"{data.nonsample.role}, and no part of the nonsample lists those units, so the "
            "population leaves them out. Add them to the nonsample if they belong to it, or else "
            "drop them before fitting."
        )
    if any(found.has_cells for found in findings):
        return
    measured = sum(found.measured.count for found in findings)
    if 0 < measured < rows:
        where = _named([found.measured for found in findings]).rstrip(",")
        warn(
            f"The nonsample has a response in {where}. Those values are not used, and if those "
            "units are in the sample they are counted twice. Give nonsample= the unobserved units "
            "only."
        )
        return
    names = list(dict.fromkeys(name for found in findings for name in found.shared))
    repeats = np.sum([found.repeats for found in findings], axis=0)
    warn_if_counted_twice(data.sample, names, repeats, has_response=measured > 0)


def _far_rows(inputs: ModelInputs, extremes: pd.DataFrame, chunk: Chunk) -> tuple[_Rows, Floats]:
    """Return a chunk's far rows, and the predicted totals of its other rows and of those.

    The chunk is judged together with the whole nonsample's `extremes`.
    """
    own = extracted(chunk.table, inputs.columns, inputs.coordinates)
    far = inputs.far_rows(stacked([own, extremes]))[0][: len(own)] & (chunk.counts > 0)
    totals = chunk.predictor().totals(np.ones(len(far)), far.astype(np.intp), 2)[0]
    return _Rows.of(chunk.table, far), totals


def _warn_of_far(data: Responses, phrases: list[str], found: list[tuple[_Rows, Floats]]) -> None:
    """Warn of the far rows of all chunks at once, with their share of the estimated total."""
    rows = [own for own, _ in found]
    if not any(own.count for own in rows):
        return
    others, far = np.sum([totals for _, totals in found], axis=0)
    whole = abs(far) + abs(others + data.response.sum())
    warn_of_far_rows(phrases, _named(rows), abs(far) / (whole or 1))
