"""A random subsample of a streamed nonsample, which stands for all its rows in memory.

Each kept row's count is divided by its probability of being kept. The estimates of a streamed
population come from all rows, and most of its standard errors come from this subsample.
"""

import zlib
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from fpcore._types import Floats
from fpcore.population.evidence import SampleEvidence
from fpcore.population.in_memory import InMemoryPopulation
from fpcore.population.inputs import ModelInputs
from fpcore.population.streaming.chunks import Chunk
from fpcore.population.streaming.query import StreamedQuery
from fpcore.population.streaming.stacking import extracted, stacked
from fpcore.population.units import Units
from fpcore.tables.coordinates import Coordinates
from fpcore.tables.labels import names_in


def subsample(question: StreamedQuery, evidence: SampleEvidence) -> InMemoryPopulation:
    """Return a population in memory: the sample, and the subsample in place of the nonsample."""
    fit = question.stream.fit
    sample = question.stream.data.sample
    mass = (question.sizes.positive + question.sizes.negative).to_numpy()
    is_thinned = (question.sizes.rows.to_numpy() > question.most_rows_per_domain) & (mass > 0)
    is_thinned &= not question.fits_in_memory

    # A row is kept with the probability rate × mass. An infinite rate keeps a domain whole.
    rates = np.where((mass > 0) | question.fits_in_memory, np.inf, 0.0)
    rates[is_thinned] = question.most_rows_per_domain / mass[is_thinned]
    coordinates = ModelInputs.of(fit._settings, sample).coordinates
    parts = list(question.each_chunk(partial(_keep_rows, rates, question.columns, coordinates)))
    if parts:
        kept = stacked([table for table, _ in parts], names_in(question.query.by))
        counts = np.concatenate([own for _, own in parts])
    else:
        kept = sample.take(sample.rows[:0])
        counts = np.ones(0)

    if is_thinned.any():
        # The counts are scaled so that each domain has exactly its true mass.
        rows = Chunk(replace(question.reader, counts=None), kept, "")
        kept_mass = rows.sums(counts * np.abs(rows.weights))
        counts *= np.divide(mass, kept_mass, np.ones(len(mass)), where=is_thinned)[rows.domains]
    positions = np.arange(len(sample) + len(kept))
    population = fit._joined(Units(sample, kept, counts, positions, fitted=sample))
    population._evidence = evidence  # It knows the design, and the whole population's size.
    return population


def _keep_rows(
    rates: Floats, columns: list[str], coordinates: Coordinates | None, chunk: Chunk
) -> tuple[pd.DataFrame, Floats]:
    """Return a Poisson sample of a chunk's rows, and how many units each then stands for."""
    rate = rates[chunk.domains]
    is_whole = np.isinf(rate)
    mass = np.abs(chunk.masses)
    if not is_whole.all():
        mass = _favouring_outliers(mass, columns, chunk)
    probabilities = np.minimum(np.where(is_whole, 1, mass * np.where(is_whole, 0, rate)), 1)

    # A domain without mass keeps one row, so that it is still among the subsample's domains.
    weightless = np.flatnonzero(rate == 0)
    firsts = np.unique(chunk.domains[weightless], return_index=True)[1]
    probabilities[weightless[firsts]] = 1

    # The seed comes from the chunk's name, so the subsample is the same whichever worker draws it.
    uniforms = np.random.default_rng(zlib.crc32(chunk.name.encode())).random(len(mass))
    rows = np.flatnonzero(uniforms < probabilities)
    table = extracted(chunk.table.take(rows), columns, coordinates)
    return table, chunk.counts[rows] / probabilities[rows]


def _favouring_outliers(mass: Floats, columns: list[str], chunk: Chunk) -> Floats:
    """Move mass within each domain to outlying rows, since a few of them can decide an error."""
    favoured = mass.copy()
    for name in filter(chunk.table.has, columns):
        column = chunk.table.column(name)
        if column.dtype.kind in "iuf" and len(column):
            values = column.to_numpy(dtype=float, na_value=0)
            median = np.median(values[:: len(values) // 999 + 1])
            distances = mass * np.abs(values - median)
            favoured += distances * (mass.sum() / (distances.sum() or 1))
    scale = chunk.sums(mass) / (chunk.sums(favoured) + 1e-300)
    return np.asarray(favoured * scale[chunk.domains])
