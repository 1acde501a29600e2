"""Replicate weights that come with a survey, and what they show of its design."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from pandas.api.types import is_list_like

from fpcore._types import Floats, Integers
from fpcore.design.base import CERTAIN, Members
from fpcore.design.replicates import Replicates
from fpcore.design.structure import Structure
from fpcore.errors import InputError, listing, warn
from fpcore.kernels.groups import group_order
from fpcore.kernels.inputs import as_floats
from fpcore.kernels.surveys import ReplicateSummary, cross_classify
from fpcore.runtime.machine import require_memory

_UNCHANGED = 1e-6  # A factor this near to 1 differs from it by rounding only.
_MARKED = 0.3  # A change counts in a row's pattern from this share of the row's largest change.
_RANK_TOLERANCE = 1e-5  # Rounding the weights gives singular values below this relative size.
_UNITS_PER_REPLICATE = 10  # So many units for each replicate are enough to find the rank.
_ENTRIES_PER_BATCH = 2**22  # This keeps the factors of a batch of domains to 32 MB.
# The scale 1 / R fits if it is within this relative distance of the one that the weights imply.
_BALANCED_TOLERANCE = 0.02
_RANDOM_TOLERANCE = 0.3


@dataclass(frozen=True, eq=False)
class SuppliedReplicates(Replicates):
    """Replicate weights read from columns of the sample.

    A replicate's factor for a row is its weight over the full sample's. Rows whose factors rise
    and fall together act as one cluster, and `units` numbers those clusters.
    """

    weights: list[Floats]  # These are the table's own columns, where those need no change.
    full_weights: Floats
    units: Integers

    @classmethod
    def of(cls, structure: Structure, columns: Any, scale: ArrayLike | None) -> Self:
        """Read and check the replicate weights in `columns`."""
        names = list(columns) if is_list_like(columns) else []
        if len(names) < 2 or not all(np.isscalar(name) for name in names):
            raise InputError("replicates must name two or more columns of replicate weights.")
        if not structure.is_weighted:
            raise InputError("Replicate weights need the full sample's weights= too.")
        if len(set(names)) < len(names):
            repeated = {name for name in names if names.count(name) > 1}
            raise InputError(f"replicates repeats {listing(repeated)}. Name each column once.")

        full = structure.weights
        weights = _read(structure, names)
        summary = ReplicateSummary.of(weights, full, _MARKED)
        if _are_factors(summary.averages, full, names):
            weights = [factors * full for factors in weights]
            summary = ReplicateSummary.of(weights, full, _MARKED)
        if scale is None:
            scales = _guessed_scales(weights, full, summary)
        else:
            scales = _given_scales(scale, names)
        return cls(
            weights=weights,
            scales=scales,
            method="replicate weights",
            full_weights=full,
            units=_clusters(summary),
        )

    def degrees_of_freedom(self, members: Members) -> Integers:
        """Return the rank of each domain's replicate weights, less one, as R's `degf` does."""
        # One row stands for each cluster of each domain. Adding 1 gives `CERTAIN` a valid code.
        cells, _, cell_domains = cross_classify(
            members.take(self.units) + 1,
            self.units.max() + 2,
            members.domains,
            members.domain_count,
        )
        example_rows = np.empty(len(cell_domains), dtype=np.intp)
        example_rows[cells] = members.rows

        most_rows = _UNITS_PER_REPLICATE * len(self.scales)
        order, offsets = group_order(cell_domains, members.domain_count)
        domain_rows = [
            rows[:: len(rows) // most_rows + 1]
            for rows in np.split(example_rows[order], offsets[1:-1])
        ]
        step = max(_ENTRIES_PER_BATCH // (most_rows * len(self.scales)), 1)
        batches = [domain_rows[first : first + step] for first in range(0, len(domain_rows), step)]
        return np.array([rank - 1 for batch in batches for rank in self._ranks(batch)])

    def _ranks(self, domain_rows: Sequence[Integers]) -> list[int]:
        """Return the rank of the replicates' factors in each of several sets of rows."""
        rows = np.concatenate(domain_rows)
        factors = np.array([replicate.take(rows) for replicate in self.weights])
        factors /= self.full_weights[rows]
        ends = np.cumsum([len(own) for own in domain_rows])
        return [_rank(part) for part in np.split(factors, ends[:-1], axis=1)]


def _rank(matrix: Floats) -> int:
    """Return the rank of a matrix, from the squares of its singular values."""
    if matrix.shape[0] > matrix.shape[1]:
        matrix = matrix.T
    matrix = matrix / (np.abs(matrix).max(initial=0) or 1)  # This keeps the squares finite.
    squares = np.linalg.eigvalsh(matrix @ matrix.T)
    return int(np.count_nonzero(squares > _RANK_TOLERANCE**2 * squares.max(initial=0)))


def _read(structure: Structure, names: list[Any]) -> list[Floats]:
    """Return each replicate's weights. A weight of 0 stays 0 in all."""
    full = structure.weights
    require_memory(
        8.0 * len(names) * len(full),
        f"Holding {len(names):,} replicate weights for {len(full):,} rows",
        "Use fewer replicates, or give the strata and clusters instead.",
    )
    counted = full > 0
    if counted.all():
        return [np.ascontiguousarray(structure.table.numbers(name)) for name in names]
    table = structure.table.take(counted)
    weights = np.zeros((len(names), len(full)))
    for replicate, name in zip(weights, names, strict=True):
        replicate[counted] = table.numbers(name)
    return list(weights)


def _are_factors(averages: Floats, full: Floats, names: list[Any]) -> bool:
    """Return whether the columns hold factors and not weights, with a warning if they look odd.

    Over the replicates, a row's weights average its full weight, and its factors average 1.
    """
    counted = full > 0
    averages = averages[counted]
    if _distance(averages, 1.0) < _distance(averages, full[counted]) / 2 - _UNCHANGED:
        warn(
            f"Columns {listing(names, 3)} average 1 in each row, so they are taken as factors and "
            "multiplied by the weights. To confirm that, pass the products as replicates."
        )
        return True
    ratio = averages.sum() / full.sum()
    if not 2 / 3 < ratio < 3 / 2:
        warn(
            f"Columns {listing(names, 3)} average {ratio:.3g} times the full sample's weights, so "
            "standard errors may be wrong. Check that they are the replicates of those weights."
        )
    return False


def _distance(values: Floats, targets: Floats | float) -> float:
    """Return the mean relative distance of the values from positive targets."""
    return float(np.mean(np.abs(values - targets) / (np.abs(values) + targets)))


def _given_scales(scale: ArrayLike, names: list[Any]) -> Floats:
    """Return the scale of each replicate. A Series labelled by the columns is matched to them."""
    if isinstance(scale, pd.Series) and scale.index.is_unique and set(names) <= set(scale.index):
        scale = scale.loc[names]
    scales = as_floats("replicate_scale", scale)
    if scales.shape not in ((1,), (len(names),)) or scales.min() <= 0:
        raise InputError("replicate_scale must be one positive number, or one for each replicate.")
    return np.broadcast_to(scales, len(names))


def _guessed_scales(weights: list[Floats], full: Floats, summary: ReplicateSummary) -> Floats:
    """Return a jackknife's own scales, or else 1 / R, with a warning unless that fits.

    The total of a variable that is nonzero in one row has a standard error about as large as
    itself. So under the right scale, Σ scale × (factor − 1)² is about 1 in every row.
    """
    count = len(weights)
    usual = np.full(count, 1 / count)
    squares = summary.squares
    varying = squares > count * _UNCHANGED**2
    if not varying.any():
        return usual
    implied = 1 / squares[varying].mean()
    # Bootstrap factors are random and meet that only roughly. Balanced ones meet it in every row.
    is_balanced = np.ptp(squares[varying]) * implied < 0.01
    tolerance = _BALANCED_TOLERANCE if is_balanced else _RANDOM_TOLERANCE
    if abs(np.log(implied * count)) < tolerance:
        return usual

    # In a jackknife, each replicate omits some rows, and no row is omitted twice.
    if summary.omissions.max() == 1:
        omitted_squares = [squares[(replicate == 0) & (full > 0)] for replicate in weights]
        if all(len(part) for part in omitted_squares):
            scales = np.array([1 / part.mean() for part in omitted_squares])
            warn(
                "The replicate weights look like a jackknife's, so replicate_scale is taken as "
                f"{listing(np.unique(scales.round(3)), 4)} and not 1/{count}. Pass the "
                "replicate_scale that the survey's documentation gives."
            )
            return scales
    warn(
        f"replicate_scale is taken as 1/{count}, but the spread of the replicate weights suggests "
        f"{implied:.3g}, which would multiply standard errors by {np.sqrt(implied * count):.2g}. "
        "Pass the replicate_scale that the survey's documentation gives: 4/R for successive "
        "differences, 1/(R (1 − ρ)²) for Fay's method, or (R − 1)/R for a jackknife."
    )
    return usual


def _clusters(summary: ReplicateSummary) -> Integers:
    """Number the rows' patterns of rises and falls. A row that never changes is `CERTAIN`.

    Small changes are ignored, since publishers round their replicates and calibrate each one.
    """
    return np.where(summary.largest > _UNCHANGED, pd.factorize(summary.patterns)[0], CERTAIN)
