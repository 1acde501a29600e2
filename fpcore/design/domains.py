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
from fpcore.errors import InputError, check_choice, listing, warn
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
        by: By,
        missing: Missing,
        undrawn: Undrawn | None,
    ) -> "SampleDomains":
        """Split the rows that have a weight, a value of each variable and a label of each `by`."""
        check_choice("missing", missing, ("error", "exclude"))
        table = design.structure.table
        counted = design.structure.weights > 0
        observed = _present(table, variables, counted, missing)
        labelled = _present(table, labels.names_in(by), counted, missing)
        rows = np.flatnonzero(counted & observed & labelled)
        if not len(rows):
            needed = [*variables, *labels.names_in(by)]
            raise InputError(f"No row has a weight and a value in each of {listing(needed)}.")

        codes = np.zeros(len(table), dtype=np.intp)
        labelled_rows = table if labelled.all() else table.take(labelled)
        codes[labelled], index = labels.strata(labelled_rows, by)
        codes = codes[rows]
        has_members = np.bincount(codes, minlength=len(index)) > 0
        if not has_members.all():
            warn(
                f"Domain {listing(index[~has_members])} has no observed value with a positive "
                "weight, so its result is missing."
            )
            codes = (np.cumsum(has_members) - 1)[codes]  # This renumbers the other domains.
        positions = np.flatnonzero(has_members)
        members = Members(rows, codes, len(positions))
        return cls(
            members=members,
            index=None if by is None else index,
            positions=positions,
            is_census=_censuses(design, members, labels.names_in(by), undrawn),
        )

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

    def padded(self, values: Floats) -> Floats:
        """Return a row of values for every label of the index, with NaN for empty domains."""
        if self.index is None:
            return values
        table = np.full((len(self.index), *values.shape[1:]), np.nan)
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
        return pd.Series(self.padded(values), self.index)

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


def _present(table: Table, names: list[str], counted: Booleans, missing: Missing) -> Booleans:
    """Return the rows with a value in every column. Rows of weight zero need none."""
    present = np.ones(len(table), dtype=bool)
    for name in names:
        absent = table.column(name).isna().to_numpy()
        if missing == "error":
            remedy = "Fill it in, or pass missing='exclude' to put them outside every domain."
            table.refuse(absent & counted, f"Column {name!r} is missing", remedy)
        elif absent.all():
            table.refuse(absent, f"Column {name!r} is missing", "Fill it in.")
        present &= ~absent
    return present


def _censuses(
    design: DomainTotals, members: Members, by: list[str], undrawn: Undrawn | None
) -> Booleans:
    """Return whether each domain is known to have no unit outside the sample.

    That its sampled units were all certain is not enough, for the draw may have missed others.
    The frame settles it. Without one, the domain must be made of strata or clusters taken whole.
    """
    is_random = design.random_units != CERTAIN
    candidates = ~members.any(is_random[members.rows])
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
