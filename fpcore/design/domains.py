"""From `by` and `missing` to the domains of a question, and which of them are censuses."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd

from fpcore._types import Booleans, Floats, Integers
from fpcore.design.base import CERTAIN, Members
from fpcore.design.totals import DomainTotals
from fpcore.errors import InputError, check_choice, listing, warn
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
class Domains:
    """The rows of a table of results. Only domains with an observed value are in `members`."""

    members: Members
    index: "pd.Index[Any] | None"  # of all domains; None is the whole sample
    places: Integers  # the position in the index of each domain of `members`
    censuses: Booleans  # whether each domain of `members` has all its units in the sample

    @classmethod
    def of(
        cls,
        engine: DomainTotals,
        variables: list[str],
        by: By,
        missing: Missing,
        undrawn: Undrawn | None,
    ) -> "Domains":
        """Split the rows that have a weight, a value of each variable and a label of each `by`."""
        check_choice("missing", missing, ("error", "exclude"))
        table = engine.structure.table
        counted = engine.structure.weights > 0
        observed = _present(table, variables, counted, missing)
        labelled = _present(table, labels.names_in(by), counted, missing)
        rows = np.flatnonzero(counted & observed & labelled)
        if not len(rows):
            needed = [*variables, *labels.names_in(by)]
            raise InputError(f"No row has a weight and a value in each of {listing(needed)}.")

        codes = np.zeros(len(table), dtype=np.intp)
        codes[labelled], index = labels.strata(
            table if labelled.all() else table.take(labelled), by
        )
        codes = codes[rows]
        filled = np.bincount(codes, minlength=len(index)) > 0
        if not filled.all():
            warn(
                f"Domain {listing(index[~filled])} has no observed value with a positive weight, "
                "so its result is missing."
            )
            codes = (np.cumsum(filled) - 1)[codes]
        places = np.flatnonzero(filled)
        members = Members(rows, codes, len(places))
        censuses = _censuses(engine, members, labels.names_in(by), undrawn)
        return cls(members, None if by is None else index, places, censuses)

    def naming(self, chosen: Booleans) -> str:
        """Return the subject of a message about some domains of `members`."""
        if self.index is None:
            return "The sample"
        return f"Domain {listing(self.index[self.places[chosen]])}"

    def report(self, failed: Booleans, problem: str) -> None:
        """Warn of the domains that have no answer, or refuse the question if none has one."""
        if failed.all():
            raise InputError(f"{self.naming(failed)} {problem}.")
        if failed.any():
            warn(f"{self.naming(failed)} {problem}. Its result is missing.")

    def padded(self, values: Floats) -> Floats:
        """Return a row of values for every label of the index, with NaN for empty domains."""
        if self.index is None:
            return values
        table = np.full((len(self.index), *values.shape[1:]), np.nan)
        table[self.places] = values
        return table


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
    engine: DomainTotals, members: Members, by: list[str], undrawn: Undrawn | None
) -> Booleans:
    """Return whether each domain is known to have no unit outside the sample.

    That its sampled units were all certain is not enough, for the draw may have missed others.
    The frame settles it. Without one, the domain must be made of strata or clusters taken whole.
    """
    random = engine.random_units != CERTAIN
    candidates = ~members.any(random[members.rows])
    if not candidates.any():
        return candidates

    structure = engine.structure
    sample = structure.table.take(members.rows)
    if undrawn is not None and all(matches(name, undrawn.columns) for name in by):
        return candidates & ~members.any(_may_share_labels(sample, undrawn.table, by))

    design_columns = [name for name in by if matches(name, structure.columns)]
    beside_random = _may_share_labels(sample, structure.table.take(random), design_columns)

    # A domain may also be made of whole strata under another name.
    strata = structure.strata[members.rows]
    one_domain = np.zeros(len(structure.stratum_names), dtype=np.intp)
    one_domain[strata] = members.domains
    is_partial = np.zeros(len(one_domain), dtype=bool)
    is_partial[structure.strata[random]] = True
    is_partial[strata[members.domains != one_domain[strata]]] = True
    return candidates & ~(members.any(beside_random) & members.any(is_partial[strata]))


def _may_share_labels(sample: Table, others: Table, names: list[str]) -> Booleans:
    """Return whether each row of the sample may have the same labels as one of the others."""
    if not len(others):
        return np.zeros(len(sample), dtype=bool)
    if not names or any(others.column(name).isna().any() for name in names):
        return np.ones(len(sample), dtype=bool)
    codes, _ = labels.domains([sample, others], names)
    return np.isin(codes[: len(sample)], codes[len(sample) :])
