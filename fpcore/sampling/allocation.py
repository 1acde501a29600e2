"""Sharing a sample size among strata, and finding each unit's inclusion probability."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from fpcore._types import Floats, Integers
from fpcore.design.structure import positive
from fpcore.errors import InputError, check_integer, listing, warn
from fpcore.tables import labels
from fpcore.tables.labels import By
from fpcore.tables.table import Table

SampleSize: TypeAlias = int | Mapping[Any, int]

_NEARLY_CERTAIN = 1 - 1e-12  # A probability above this is 1 but for rounding.


class FrameStratum(NamedTuple):
    """A stratum of the sampling frame, and the number of units to draw from it."""

    name: Any  # None if the frame is not stratified
    rows: Integers  # its units' positions in the frame, in increasing order
    n: int

    def select(self, values: Floats) -> Floats:
        """Return the stratum's rows of an array over the frame. All of them need no copy."""
        return values if len(self.rows) == len(values) else values.take(self.rows, axis=0)


@dataclass(frozen=True, eq=False)
class Allocation:
    """A sampling frame divided into strata, with a sample size for each."""

    frame: Table
    sizes: Floats  # each unit's measure of size
    strata: list[FrameStratum]

    @classmethod
    def of(
        cls,
        frame: object,
        n: SampleSize,
        strata: By,
        *,
        size: str | None = None,
        spread: str | None = None,
    ) -> "Allocation":
        """Read and check a sampler's arguments of these names.

        A total n is shared in proportion to the strata's summed sizes. With `spread` it is shared
        in proportion to N_h S_h, which is Neyman's (1934) allocation.
        """
        table = Table.of(frame, "the frame")
        if not len(table):
            raise InputError("The frame has no rows.")
        sizes = np.ones(len(table)) if size is None else positive(table, size, "sizes")
        if strata is None:
            whole = FrameStratum(None, table.rows, check_integer("n", n, 1, len(table)))
            return cls(table, sizes, [whole])

        codes, names = labels.domains([table], strata)
        stratum_rows = labels.split(codes)
        unit_counts = np.bincount(codes)
        if hasattr(n, "keys"):
            sample_sizes = _given_sample_sizes(n, list(names), unit_counts)
        else:
            shares: Floats
            if spread is None:
                shares = np.bincount(codes, sizes).astype(float)
            else:
                shares = unit_counts * _standard_deviations(table.numbers(spread), stratum_rows)
            total = check_integer("n", n, len(names), len(table))
            sample_sizes = allocate(total, shares, unit_counts).tolist()
        return cls(table, sizes, list(map(FrameStratum, names, stratum_rows, sample_sizes)))

    def probabilities(self) -> Floats:
        """Return the inclusion probability of every unit of the frame."""
        if len(self.strata) == 1:
            return inclusion_probabilities(self.sizes, self.strata[0].n)
        probabilities = np.empty(len(self.frame))
        for _, rows, n in self.strata:
            probabilities[rows] = inclusion_probabilities(self.sizes[rows], n)
        return probabilities

    def replacement_counts(self, replacements: SampleSize) -> list[int]:
        """Return each stratum's number of replacements, which its spare units may limit."""
        names = [stratum.name for stratum in self.strata]
        spare = [len(stratum.rows) - stratum.n for stratum in self.strata]
        if names == [None]:
            return [check_integer("replacements", replacements, 0, spare[0])]

        given: Any = replacements
        if not hasattr(given, "keys"):
            given = dict.fromkeys(names, replacements)
        unknown = set(given.keys()) - set(names)
        if unknown:
            raise InputError(
                f"Stratum {listing(unknown)} has replacements but is not in the frame."
            )
        asked = [check_integer("replacements", given.get(name, 0), 0, 2**62) for name in names]
        too_small = [names[k] for k in np.flatnonzero(np.less(spare, asked))]
        if too_small:
            warn(
                f"Stratum {listing(too_small)} has too few units for its replacements, so it gets "
                "all that are left. To choose the numbers, map each stratum to its own."
            )
        counts: list[int] = np.minimum(asked, spare).tolist()
        return counts


def inclusion_probabilities(sizes: Floats, n: int) -> Floats:
    """Return the probabilities min(1, c × size), with c chosen so that they sum to n."""
    if n == len(sizes):
        return np.ones(n)
    probabilities: Floats = sizes * (n / sizes.sum())
    if probabilities.max() <= _NEARLY_CERTAIN:
        return probabilities

    # Only the n largest units can be certain. For each, find what c would be if all the units above
    # it were certain. The right c is the largest of these.
    partitioned = np.partition(sizes, len(sizes) - n)
    largest = np.sort(partitioned[-n:])
    candidates = np.arange(1, n + 1) / (partitioned[:-n].sum() + np.cumsum(largest))
    probabilities = sizes * candidates.max()
    probabilities[probabilities > _NEARLY_CERTAIN] = 1
    return np.asarray(probabilities)


def allocate(n: int, shares: Floats, unit_counts: Integers) -> Integers:
    """Return sample sizes that sum to n, as nearly proportional to the shares as they can be.

    No stratum gets more than its units. Each gets at least two if n allows, and otherwise one.
    """
    least = np.minimum(unit_counts, 2)
    if least.sum() > n:
        least = np.minimum(unit_counts, 1)

    # Bisect for the logarithm of the multiple of the shares that sums to n within those limits.
    # The shares lie between 1e-30, which is about 2⁻¹⁰⁰, and 1, so the bracket holds it.
    shares = np.maximum(shares / (shares.max() or 1), 1e-30)
    low = 0.0
    high = np.log2(unit_counts.max()) + 200
    for _ in range(80):
        middle = (low + high) / 2
        ideal = np.clip(2 ** (middle - 100) * shares, least, unit_counts)
        if ideal.sum() < n:
            low = middle
        else:
            high = middle

    # Round down, and give what is left to the largest remainders among strata that have room.
    sample_sizes: Integers = np.floor(ideal + 1e-9).astype(np.intp)
    remainders = np.where(sample_sizes < unit_counts, ideal - sample_sizes, -1)
    by_remainder = np.argsort(-remainders, kind="stable")
    sample_sizes[by_remainder[: n - sample_sizes.sum()]] += 1
    return sample_sizes


def _standard_deviations(values: Floats, stratum_rows: list[Integers]) -> Floats:
    """Return the standard deviation of the values in each stratum, or 0 if it has one unit."""
    return np.array([values[rows].std(ddof=1) if len(rows) > 1 else 0.0 for rows in stratum_rows])


def _given_sample_sizes(n: Any, names: list[Any], unit_counts: Integers) -> list[int]:
    """Return the checked sample size that a mapping gives each stratum."""
    given = dict(n)
    absent = [name for name in names if name not in given]
    if absent:
        raise InputError(
            f"Stratum {listing(absent)} is in the frame but not in the allocation. "
            "Give it a sample size, or take it out of the frame."
        )
    unknown = given.keys() - set(names)
    if unknown:
        raise InputError(f"Stratum {listing(unknown)} is in the allocation but not in the frame.")
    return [
        check_integer(f"n of stratum {name!r}", given[name], 1, int(unit_count))
        for name, unit_count in zip(names, unit_counts, strict=True)
    ]
