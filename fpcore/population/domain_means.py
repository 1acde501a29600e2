"""A population given as the sizes of domains that include the sample."""

import numpy as np
import pandas as pd

from fpcore._types import Integers
from fpcore.errors import InputError, listing
from fpcore.population.units import Units, read_counts
from fpcore.tables import labels
from fpcore.tables.table import Table, matches


def from_means(
    sample: Table, means: Table, counts: str, keys: list[str], numeric: list[str], linear: bool
) -> tuple[Units, bool]:
    """The units, and whether their rows hold means of unlike units.

    Rows are told apart by the `keys`. If the `numeric` columns match the sample's too, the rows
    are cells of like units. Otherwise those columns are means, which only a `linear` model can use.
    """
    sizes, rows = read_counts(means, counts), _find(sample, means, keys + numeric)
    if averaged := bool(numeric) and bool((rows < 0).any()):
        if not linear:
            sample.refuse(
                rows < 0,
                f"No row of the means has the {listing(keys + numeric)} that are",
                "This model is not linear in its covariates, so it needs cells of like units.",
            )
        rows = _find(sample, means, keys)
    sample.refuse(rows < 0, f"No row of the means has the {listing(keys)} that are", "Add them.")
    _require_unique(means, keys if averaged else keys + numeric)
    observed = np.bincount(rows, minlength=len(means))
    means.refuse(sizes < observed, f"Column {counts!r} is less than the sample", "Count it in.")

    rest, columns = sizes - observed, {name: means.column(name) for name in means.names}
    for name in numeric * averaged:
        total = sizes * means.numbers(name) - np.bincount(rows, sample.numbers(name), len(means))
        columns[matches(name, means.names)[0]] = pd.Series(
            np.where(rest > 0, total / np.where(rest > 0, rest, 1), means.numbers(name))
        )
    nonsample = Table.of(pd.DataFrame(columns).set_axis(means.index()), means.role)
    positions = np.arange(len(rows) + len(means))
    return Units(means.take(rows), nonsample, rest, positions, sample, "means"), averaged


def _find(sample: Table, means: Table, keys: list[str]) -> Integers:
    if not keys:
        return np.zeros(len(sample), dtype=np.intp) - (not len(means))
    codes, index = labels.domains([sample, means], keys)
    positions = np.full(len(index), -1)
    positions[codes[len(sample) :]] = np.arange(len(means))
    return positions[codes[: len(sample)]]


def _require_unique(means: Table, keys: list[str]) -> None:
    codes = labels.strata(means, keys or None)[0]
    if (twice := np.bincount(codes)[codes] > 1).any() and not keys:
        raise InputError("The model has no areas or covariates, so the means must be one row.")
    means.refuse(twice, f"The same {listing(keys)} are", "Merge them, or use nonsample=.")
