"""Finding the domains that `by` and `missing` define, and which of them are censuses."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd

from fpcore._types import Booleans, Floats, Integers
from fpcore.design.base import CERTAIN, Members
from fpcore.design.products import require_room_for_covariance
from fpcore.design.structure import Structure
from fpcore.design.totals import DomainTotals
from fpcore.errors import InputError, listing, warn
from fpcore.kernels.inputs import as_floats
from fpcore.tables import labels
from fpcore.tables.labels import By
from fpcore.tables.table import Table, matches

Missing = Literal["error", "exclude"]


@dataclass(frozen=True, eq=False)
class Undrawn:
    """The units of the sampling frame that are not in the sample."""

    table: Table
    columns: list[Any]  # those that mean the same in the frame and in the sample


@dataclass(frozen=True, eq=False)
class SampleDomains:
    """The domains to report on. Only those with an observed value are in `members`."""

    members: Members
    index: "pd.Index[Any] | None"  # the labels of all domains, or None for the whole sample
    positions: Integers  # the position in the index of each domain of `members`
    is_census: Booleans  # whether each domain of `members` has all its units in the sample

    @classmethod
    def of(
        cls,
        design: DomainTotals,
        variables: list[str],
        observed: Booleans,
        by: By,
        missing: Missing,
        undrawn: Undrawn | None,
    ) -> "SampleDomains":
        """Split the rows that have a weight, a value of each variable and a label of each `by`.

        `observed` marks the rows that have the first two.
        """
        table = design.structure.table
        labelled = ~absent_rows(design.structure, labels.names_in(by), missing)
        rows = np.flatnonzero(observed & labelled)
        if not len(rows):
            needed = [*variables, *labels.names_in(by)]
            raise InputError(f"No row has a weight and a value in each of {listing(needed)}.")
        if by is None:
            members = Members(rows, np.zeros(len(rows), dtype=np.intp), 1)
            return cls(members, None, np.arange(1), _censuses(design, members, [], undrawn))

        labelled_rows = table if labelled.all() else table.take(labelled)
        codes, index = labels.domains([labelled_rows], by)
        if len(rows) < len(codes):
            codes = codes[observed[labelled]]
        has_members = np.bincount(codes, minlength=len(index)) > 0
        if not has_members.all():
            codes = (np.cumsum(has_members) - 1)[codes]  # This renumbers the other domains.
        positions = np.flatnonzero(has_members)
        members = Members(rows, codes, len(positions))
        is_census = _censuses(design, members, labels.names_in(by), undrawn)
        return cls(members, index, positions, is_census)

    def warn_of_empty(self) -> None:
        """Warn of the labels whose domains have no member."""
        if self.index is not None and len(self.positions) < len(self.index):
            warn(
                f"Domain {listing(self.index.delete(self.positions))} has no observed value with a "
                "positive weight, so its result is missing."
            )

    def own_index(self) -> "pd.Index[Any] | None":
        """Return the index for a result, which its user may rename without affecting others."""
        return None if self.index is None else self.index.copy()

    def naming(self, chosen: Booleans) -> str:
        """Return the subject of a message about some domains of `members`."""
        if self.index is None:
            return "The sample"
        return f"Domain {listing(self.index[self.positions[chosen]])}"

    def report(self, failed: Booleans, problem: str) -> None:
        """Warn of the domains that have no answer, or raise an error if none has one."""
        if failed.all():
            raise InputError(f"{self.naming(failed)} {problem}.")
        if failed.any():
            warn(f"{self.naming(failed)} {problem}. Its result is missing.")

    def padded(self, values: Floats | Integers, fill: float = np.nan) -> Floats:
        """Return a row of values for every label of the index, with `fill` for empty domains."""
        if self.index is None:
            return np.asarray(values, dtype=float)
        table = np.full((len(self.index), *values.shape[1:]), fill, dtype=float)
        table[self.positions] = values
        return table

    def padded_matrix(self, covariance: Floats) -> Floats:
        """Return a covariance with rows and columns for every label, NaN for empty domains."""
        if self.index is None or len(self.index) == len(self.positions):
            return covariance
        column_count = len(covariance) // len(self.positions)
        rows = np.ravel(self.positions[:, None] * column_count + np.arange(column_count))
        size = len(self.index) * column_count
        require_room_for_covariance(size)
        matrix = np.full((size, size), np.nan)
        matrix[np.ix_(rows, rows)] = covariance
        return matrix

    def labelled(self, values: Floats) -> "float | pd.Series[float]":
        """Return one value for each domain as a Series, or the whole sample's as a number."""
        if self.index is None:
            return float(values[0])
        return pd.Series(self.padded(values), self.own_index())

    def known_sizes(self, size: Any) -> Floats:
        """Return the size of each domain of `members`, from the `size` argument of a mean."""
        if self.index is not None:
            names = self.index[self.positions]
            if not hasattr(size, "keys") or any(name not in size for name in names):
                raise InputError(f"size must map each domain to its size: {listing(names)}.")
            size = [size[name] for name in names]
        sizes = as_floats("size", size)
        if sizes.shape != (self.members.domain_count,):
            raise InputError("size must be one number, or with by= one number for each domain.")
        if np.any(sizes < self.members.counts()):
            raise InputError(
                "size is smaller than the sample. Give the number of units in the population."
            )
        return sizes


def absent_rows(structure: Structure, names: list[str], missing: Missing) -> Booleans:
    """Return the rows that lack a value in any of the columns. Rows of weight zero need none."""
    table = structure.table
    lacks_any = np.zeros(len(table), dtype=bool)
    for name in names:
        absent = np.asarray(table.column(name).array.isna())
        if not absent.any():
            continue
        if missing == "error":
            remedy = "Fill it in, or pass missing='exclude' to put them outside every domain."
            table.refuse(absent & (structure.weights > 0), f"Column {name!r} is missing", remedy)
        elif absent.all():
            table.refuse(absent, f"Column {name!r} is missing", "Fill it in.")
        lacks_any |= absent
    return lacks_any


def _censuses(
    design: DomainTotals, members: Members, by: list[str], undrawn: Undrawn | None
) -> Booleans:
    """Return whether each domain is known to have no unit outside the sample.

    That its sampled units were all certain is not enough, for the draw may have missed others.
    The frame settles it. Without one, the domain must be made of strata or clusters taken whole.
    """
    is_random = design.random_units != CERTAIN
    candidates = ~members.any(members.take(is_random))
    if not candidates.any():
        return candidates

    structure = design.structure
    sample = structure.table.take(members.rows)
    if undrawn is not None and all(matches(name, undrawn.columns) for name in by):
        return candidates & ~members.any(_may_share_labels(sample, undrawn.table, by))

    design_columns = [name for name in by if matches(name, structure.columns)]
    beside_random = _may_share_labels(sample, structure.table.take(is_random), design_columns)
    has_own_labels = ~members.any(beside_random)
    return candidates & (has_own_labels | _are_whole_strata(structure, members, is_random))


def _are_whole_strata(structure: Structure, members: Members, is_random: Booleans) -> Booleans:
    """Return whether each domain is made of strata that were taken whole, under whatever name."""
    strata = structure.strata[members.rows]
    stratum_count = len(structure.stratum_names)
    one_domain = np.zeros(stratum_count, dtype=np.intp)
    one_domain[strata] = members.domains

    # A stratum is partial if it has a unit drawn at random, or is shared between domains.
    is_partial = np.zeros(stratum_count, dtype=bool)
    is_partial[structure.strata[is_random]] = True
    is_partial[strata[members.domains != one_domain[strata]]] = True
    return ~members.any(is_partial[strata])


def _may_share_labels(sample: Table, others: Table, names: list[str]) -> Booleans:
    """Return whether each row of the sample may have the same labels as one of the others."""
    if not len(others):
        return np.zeros(len(sample), dtype=bool)
    if not names or any(others.column(name).isna().any() for name in names):
        return np.ones(len(sample), dtype=bool)
    codes, _ = labels.domains([sample, others], names)
    return np.isin(codes[: len(sample)], codes[len(sample) :])
