"""From a frame and a sample size to strata and inclusion probabilities."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from fpcore._types import Floats, Integers
from fpcore.design.structure import positive
from fpcore.errors import InputError, check_integer, listing, warn
from fpcore.tables import labels
from fpcore.tables.labels import By
from fpcore.tables.table import Table

SampleSize: TypeAlias = int | Mapping[Any, int]


@dataclass(frozen=True, eq=False)
class Plan:
    """Each stratum's rows of the frame and its sample size."""

    frame: Table
    sizes: Floats
    names: list[Any]
    members: list[Integers]
    counts: list[int]

    @classmethod
    def of(
        cls,
        frame: object,
        n: SampleSize,
        strata: By,
        size: str | None = None,
        spread: str | None = None,
    ) -> "Plan":
        table = Table.of(frame, "the frame")
        if not len(table):
            raise InputError("The frame has no rows.")
        sizes = np.ones(len(table)) if size is None else positive(table, size, "sizes")
        if strata is None:
            return cls(table, sizes, [None], [table.rows], [check_integer("n", n, 1, len(table))])

        codes, names = labels.domains([table], strata)
        members = labels.split(codes)
        capacity = np.bincount(codes)
        if hasattr(n, "keys"):
            return cls(table, sizes, list(names), members, _given(dict(n), list(names), capacity))  # type: ignore[arg-type]
        shares: Floats = np.bincount(codes, sizes).astype(float)
        if spread is not None:
            values = table.numbers(spread)
            shares = capacity * np.array([values[rows].std(ddof=len(rows) > 1) for rows in members])
        total = check_integer("n", n, len(names), len(table))
        return cls(table, sizes, list(names), members, allocate(total, shares, capacity).tolist())

    def replacement_counts(self, wanted: SampleSize) -> list[int]:
        """Return each stratum's number of replacements, which its spare units may limit."""
        spare = [len(rows) - count for rows, count in zip(self.members, self.counts, strict=True)]
        if self.names == [None]:
            return [check_integer("replacements", wanted, 0, spare[0])]

        given: Any = wanted if hasattr(wanted, "keys") else dict.fromkeys(self.names, wanted)
        if unknown := set(given.keys()) - set(self.names):
            raise InputError(
                f"Stratum {listing(unknown)} has replacements but is not in the frame."
            )
        asked = [check_integer("replacements", given.get(name, 0), 0, 2**62) for name in self.names]
        counts: list[int] = np.minimum(asked, spare).tolist()
        if short := [self.names[k] for k in np.flatnonzero(np.less(spare, asked))]:
            warn(
                f"Stratum {listing(short)} has too few units for its replacements, so it gets all "
                "that are left. To choose the numbers, map each stratum to its own."
            )
        return counts

    def within(self, values: Floats, stratum: int) -> Floats:
        return values if len(self.members) == 1 else values.take(self.members[stratum], axis=0)

    def probabilities(self) -> Floats:
        if len(self.members) == 1:
            return inclusion_probabilities(self.sizes, self.counts[0])
        out = np.empty(len(self.frame))
        for rows, count in zip(self.members, self.counts, strict=True):
            out[rows] = inclusion_probabilities(self.sizes[rows], count)
        return out


def inclusion_probabilities(sizes: Floats, n: int) -> Floats:
    """min(1, c × size), with c such that they sum to n."""
    if n == len(sizes):
        return np.ones(n)
    probabilities: Floats = sizes * (n / sizes.sum())
    if probabilities.max() > 1 - 1e-12:
        ordered = np.partition(sizes, len(sizes) - n)
        top = np.sort(ordered[-n:])
        # The scale if all the units above each of these were certain. The right one is the largest.
        scales = np.arange(1, n + 1) / (ordered[:-n].sum() + np.cumsum(top))
        probabilities = sizes * scales.max()
        probabilities[probabilities > 1 - 1e-12] = 1
    return probabilities


def allocate(n: int, shares: Floats, capacity: Integers) -> Integers:
    """Whole numbers near the shares, within capacity, and at least 2 each if n allows."""
    least = np.minimum(capacity, 2 if np.minimum(capacity, 2).sum() <= n else 1)
    shares = np.maximum(shares / (shares.max() or 1), 1e-30)
    low, high = 0.0, np.log2(capacity.max()) + 200
    for _ in range(80):  # bisects the logarithm of the scale
        middle = (low + high) / 2
        ideal = np.clip(2 ** (middle - 100) * shares, least, capacity)
        low, high = (middle, high) if ideal.sum() < n else (low, middle)
    counts: Integers = np.floor(ideal + 1e-9).astype(np.intp)
    counts[
        np.argsort(np.where(counts < capacity, counts - ideal, 1), kind="stable")[
            : n - counts.sum()
        ]
    ] += 1
    return counts


def _given(n: dict[Any, int], names: list[Any], capacity: Integers) -> list[int]:
    if absent := [name for name in names if name not in n]:
        raise InputError(
            f"Stratum {listing(absent)} is in the frame but not in the allocation. "
            "Give it a sample size, or take it out of the frame."
        )
    if unknown := n.keys() - set(names):
        raise InputError(f"Stratum {listing(unknown)} is in the allocation but not in the frame.")
    return [
        check_integer(f"n of stratum {name!r}", n[name], 1, int(most))
        for name, most in zip(names, capacity, strict=True)
    ]
