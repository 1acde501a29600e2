"""Finding the row of a design that each of a fit's observed units is."""

from typing import Any

import numpy as np
import pandas as pd

from fpcore._types import Booleans, Floats, Integers
from fpcore.design import Design
from fpcore.errors import InputError, listing, warn
from fpcore.population.inputs import ModelInputs
from fpcore.population.matched_design import MatchedDesign
from fpcore.tables import labels
from fpcore.tables.responses import response_of
from fpcore.tables.table import Table, holds_numbers, plain

_BY_ID = "Give id=, the column that identifies the units in both tables."
# Two tables' values for one unit may differ by rounding, up to this share of the sample's sd.
_ROUNDING = 0.01


def match_design(design: object, model: Any, sample: Table, id: str | None) -> MatchedDesign:
    """Match the design's rows to the observed units, by `id` or else by the tables' labels.

    Every observed unit must be in the design, and every row with a weight must be observed.
    """
    if not isinstance(design, Design):
        hint = " Call its design() method." if hasattr(design, "design") else ""
        raise InputError(f"design must be an fp.Design, not a {type(design).__name__}.{hint}")
    table = design._table.named("the design's table")
    used = [*response_of(model.formula, sample).columns, *ModelInputs.of(model, sample).columns]
    shared = [name for name in dict.fromkeys(used) if table.has(name)]
    if id is not None:
        rows = labels.match(sample, table, id)
    elif isinstance(sample.native, pd.DataFrame) and isinstance(table.native, pd.DataFrame):
        rows = _by_index(sample, table)
    else:
        rows = _by_values(sample, table, shared)

    remedy = "Check that id= matches the right units." if id else _BY_ID
    for name in shared:
        sample.refuse(
            _differs(sample, table.take(rows), name),
            f"The design's table has another value of {name!r} for the units",
            f"The design and the fit must be of the same sample. {remedy}",
        )
    if id is None and not all(map(table.has, response_of(model.formula, sample).columns)):
        _warn_of_other_units(sample, table.take(rows), shared)
    is_unobserved = design._totals.weights != 0
    is_unobserved[rows] = False
    table.refuse(
        is_unobserved,
        "The fit has no response for the sampled units",
        "Their weights would be lost. Adjust the weights for non-response, and give these units "
        "a weight of 0 or leave them out of the design.",
    )
    return MatchedDesign.of(design._totals, rows)


def _warn_of_other_units(sample: Table, matched: Table, checked: list[str]) -> None:
    """Warn if rows that were matched without the response disagree in any other column."""
    names = [name for name in sample.attribute_names if name not in checked and matched.has(name)]
    differing = [name for name in names if _differs(sample, matched, name).any()]
    if differing:
        warn(
            "The design's rows were matched to the observed units by their index labels, but the "
            f"two tables then disagree on {listing(differing)}. If those are not the same units, "
            f"the results are wrong. {_BY_ID}"
        )


def _by_index(sample: Table, table: Table) -> Integers:
    """Return the row of the design's table that has each observed unit's index label."""
    wanted = sample.index()
    offered = table.index()
    if wanted.equals(offered):
        return np.arange(len(wanted))
    for owner, index in ((sample, wanted), (table, offered)):
        if not index.is_unique:
            repeated = listing(index[index.duplicated()].unique())
            raise InputError(f"The index of {owner.role} repeats {repeated}. {_BY_ID}")
    rows = np.full(len(wanted), -1)
    if wanted.nlevels == offered.nlevels:
        rows = offered.get_indexer(wanted)
    sample.refuse(
        rows < 0,
        f"The design's table lacks the index label {listing(wanted[rows < 0])}, observed",
        f"It must have a row for every observed unit. If its index was reset: {_BY_ID}",
    )
    return rows


def _by_values(sample: Table, table: Table, shared: list[str]) -> Integers:
    """Match tables that have no index, by the values of the columns that they share."""
    may_be_in_order = bool(shared) and len(sample) == len(table)
    if may_be_in_order and not any(_differs(sample, table, name).any() for name in shared):
        return np.arange(len(sample))
    names = [
        name
        for name in sample.attribute_names
        if table.has(name) and not any(t.column(name).isna().any() for t in (sample, table))
    ]
    if names:
        codes, _ = labels.domains([sample, table], names, sort=False)
        wanted, offered = np.split(codes, [len(sample)])
        # Rows that are alike in every column are paired in their order.
        rows = _numbered(offered).get_indexer(_numbered(wanted))
        if rows.min() >= 0:
            return rows
    raise InputError(
        f"The design's rows cannot be matched to the observed units without an index. {_BY_ID}"
    )


def _numbered(codes: Integers) -> pd.MultiIndex:
    """Return each code with the number of times that it has occurred before."""
    return pd.MultiIndex.from_arrays([codes, pd.Series(codes).groupby(codes).cumcount()])


def _differs(sample: Table, table: Table, name: str) -> Booleans:
    """Return whether two tables of the same units disagree on a column, where both have a value."""
    own = plain(sample.column(name))
    other = plain(table.column(name))
    is_known = (own.notna() & other.notna()).to_numpy()
    if holds_numbers(own) and holds_numbers(other):
        own_numbers: Floats = own.to_numpy(dtype=float, na_value=0)
        distances = np.abs(own_numbers - other.to_numpy(dtype=float, na_value=0))
        tolerance = _ROUNDING * own_numbers.std() + 1e-7 * np.abs(own_numbers).max()
        return np.asarray(is_known & (distances > tolerance))
    differs = np.zeros(len(sample), dtype=bool)
    if is_known.any():
        codes, _ = labels.domains([sample.take(is_known), table.take(is_known)], name, sort=False)
        differs[is_known] = np.not_equal(*np.split(codes, 2))
    return differs
