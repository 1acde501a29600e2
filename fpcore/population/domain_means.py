"""A population that is given as the sizes and covariate means of domains or cells."""

import numpy as np
import pandas as pd

from fpcore._types import Floats, Integers
from fpcore.errors import InputError, listing
from fpcore.population.units import Units, read_counts
from fpcore.tables import labels
from fpcore.tables.table import Table, matches


def from_means(
    sample: Table, means: Table, counts: str, keys: list[str], numeric: list[str], linear: bool
) -> tuple[Units, bool]:
    """Return the units, and whether their rows hold covariate means of units that differ.

    The columns `keys` tell the rows of `means` apart, and its `counts` include the sample. If the
    `numeric` columns match the sample's values too, the rows are cells of like units. Otherwise
    those columns hold means, which only a `linear` model can use.
    """
    sizes = read_counts(means, counts)
    rows = _rows_of(sample, means, keys + numeric)
    holds_means = bool(numeric) and bool((rows < 0).any())
    if holds_means:
        if not linear:
            sample.refuse(
                rows < 0,
                f"No row of the means has the {listing(keys + numeric)} that are",
                "This model is not linear in its covariates, so it needs cells of like units.",
            )
        rows = _rows_of(sample, means, keys)
    sample.refuse(rows < 0, f"No row of the means has the {listing(keys)} that are", "Add them.")
    _require_unique(means, keys if holds_means else keys + numeric)
    sample_sizes = np.bincount(rows, minlength=len(means))
    means.refuse(sizes < sample_sizes, f"Column {counts!r} is less than the sample", "Count it in.")

    unobserved = sizes - sample_sizes
    columns = {name: means.column(name) for name in means.names}
    for name in numeric if holds_means else ():
        sample_totals = np.bincount(rows, sample.numbers(name), len(means)).astype(float)
        own_means = _nonsample_means(means.numbers(name), sizes, sample_totals, unobserved)
        columns[matches(name, means.names)[0]] = pd.Series(own_means)
    units = Units(
        sample=means.take(rows),
        nonsample=Table.of(pd.DataFrame(columns).set_axis(means.index()), means.role),
        counts=unobserved,
        positions=np.arange(len(rows) + len(means)),
        fitted=sample,
        source="means",
        rows_of_means=rows,
    )
    return units, holds_means


def _nonsample_means(
    means: Floats, sizes: Floats, sample_totals: Floats, unobserved: Floats
) -> Floats:
    """Return a covariate's mean over the unobserved units. A census keeps its overall mean."""
    totals = sizes * means - sample_totals
    return np.where(unobserved > 0, totals / np.where(unobserved > 0, unobserved, 1), means)


def _rows_of(sample: Table, means: Table, keys: list[str]) -> Integers:
    """Return the row of `means` that each observed unit belongs to, or −1 if there is none."""
    if not keys:
        return np.full(len(sample), 0 if len(means) else -1, dtype=np.intp)
    codes, index = labels.domains([sample, means], keys)
    rows = np.full(len(index), -1)
    rows[codes[len(sample) :]] = np.arange(len(means))
    return rows[codes[: len(sample)]]


def _require_unique(means: Table, keys: list[str]) -> None:
    """Refuse rows of `means` that the keys do not tell apart."""
    codes = labels.strata(means, keys or None)[0]
    is_repeated = np.bincount(codes)[codes] > 1
    if is_repeated.any() and not keys:
        raise InputError("The model has no areas or covariates, so the means must be one row.")
    means.refuse(is_repeated, f"The same {listing(keys)} are", "Merge them, or use nonsample=.")
