"""Checks that a population's tables belong with the sample that the model was fitted to."""

from typing import Any

import numpy as np

from fpcore._types import Booleans, Floats
from fpcore.errors import InputError, listing, name_rows, warn
from fpcore.population.double_counting import (
    repeated_units,
    shared_columns,
    warn_if_counted_twice,
    warn_if_listed_twice,
)
from fpcore.population.inputs import ModelInputs
from fpcore.population.units import Units
from fpcore.predictive.predictor import Predictor
from fpcore.tables.labels import By, domains, warn_of_spellings
from fpcore.tables.responses import response_of
from fpcore.tables.table import Table

_LEAST_ROWS_WITH_A_TOTAL = 4  # Among fewer, one count may well equal the rest by chance.


def check_population(model: Any, units: Units, response: Floats, predictor: Predictor) -> None:
    """Refuse a frame that contradicts the sample, and warn of unobserved rows that look wrong."""
    if units.source == "subset":
        return
    sample = units.fitted
    rest = units.nonsample
    inputs = ModelInputs.of(model, sample)
    if units.source == "frame":
        inputs.require_agreement(units.sample)
    if units.source == "nonsample" and np.all(units.counts <= 1):
        _check_double_counting(model.formula, sample, rest)
    if units.source == "nonsample":
        warn_of_left_out_rows(units.left_out, sample, rest)
        warn_of_left_out_strata(getattr(model, "strata", None), sample, rest)
    _warn_of_a_row_of_totals(units)
    warn_of_spellings(sample, rest, [*inputs.groups, *inputs.factors])

    far, phrases = inputs.far_rows(rest)
    if units.rows_of_means is not None and not far.any():
        # Taking the sample out of an area's mean can hide that the mean is in another unit.
        far_areas, phrases = inputs.far_rows(units.sample)
        far[units.rows_of_means[far_areas]] = True
    far &= units.counts > 0
    if far.any():
        where = f"{name_rows(rest.rows[far])} of {rest.role}"
        warn_of_far_rows(phrases, where, _share_of_total(far, response, predictor))


def warn_of_far_rows(phrases: list[str], rows: str, share: float) -> None:
    """Warn of rows far outside the sample, which make up this share of the estimated total."""
    warn(
        f"The values in {rows} are far outside the sample's: {'; '.join(phrases)}. Those rows "
        f"make up {100 * share:.3g}% of the estimated total. Check them for a code that means "
        "missing, such as -9999, and for another unit or reference system."
    )


def warn_of_left_out_rows(left_out: Table | None, sample: Table, nonsample: Table) -> None:
    """Warn if a few fitted rows lack a response, as non-respondents do, and are in no table."""
    if left_out is None or not 0 < len(left_out) < min(len(sample), len(nonsample)):
        return
    if shared_columns(left_out, nonsample) and not repeated_units(left_out, nonsample).any():
        warn(
            f"The response is missing in {name_rows(left_out.rows)} of {left_out.role}, and the "
            "nonsample does not list those units, so the population leaves them out. Add them to "
            "the nonsample if they belong to it, or else drop them before fitting."
        )


def warn_of_left_out_strata(strata: By, sample: Table, nonsample: Table) -> None:
    """Warn of a model's strata in which the nonsample has no row, as if they were censuses."""
    if strata is None or not len(nonsample):
        return
    codes, index = domains([sample, nonsample], strata)
    is_left_out = np.bincount(codes[len(sample) :], minlength=len(index)) == 0
    if is_left_out.any():
        warn(
            f"The nonsample has no row in the stratum {listing(index[is_left_out])}, so its sample "
            "counts as all of its units. Add its unobserved units, unless all were observed."
        )


def _warn_of_a_row_of_totals(units: Units) -> None:
    """Warn of a first or last row of counts that is the sum of all the others."""
    sizes = units.counts
    if units.rows_of_means is not None:
        sizes = sizes + np.bincount(units.rows_of_means, minlength=len(sizes))
    if np.count_nonzero(sizes) < _LEAST_ROWS_WITH_A_TOTAL:
        return
    for row in (0, len(sizes) - 1):
        if np.isclose(2 * sizes[row], sizes.sum(), rtol=1e-6):
            warn(
                f"The count in {name_rows(units.nonsample.rows[[row]])} of {units.nonsample.role} "
                "is the sum of all the others. If that is a row of totals, remove it: it doubles "
                "the population."
            )


def _share_of_total(rows: Booleans, response: Floats, predictor: Predictor) -> float:
    """Return the rows' share of the total. Its parts are taken without their signs."""
    totals = predictor.totals(np.ones(len(rows)), rows.astype(np.intp), 2)[0]
    others = abs(totals[0] + response.sum())
    return float(abs(totals[1]) / (abs(totals[1]) + others or 1))


def _check_double_counting(formula: str, sample: Table, nonsample: Table) -> None:
    """Warn of a nonsample that lists the observed units, or lists its own units twice."""
    names = shared_columns(sample, nonsample)
    measured = _rows_with_a_response(formula, sample, nonsample)
    if measured.any() and not measured.all():
        # This is how a table of all units looks, whatever its other columns hold.
        warn(
            f"The nonsample has a response in {name_rows(nonsample.rows[measured])}. Those values "
            "are not used, and if those units are in the sample they are counted twice. Give "
            "nonsample= the unobserved units only, or give all units as a frame with id=."
        )
    else:
        repeats = repeated_units(sample, nonsample, names)
        warn_if_counted_twice(sample, names, repeats, has_response=bool(measured.any()))
        warn_if_listed_twice(sample, nonsample, names)


def _rows_with_a_response(formula: str, sample: Table, table: Table) -> Booleans:
    """Return which rows of a table have every column of the response."""
    try:
        columns = [table.column(name) for name in response_of(formula, sample).columns]
    except InputError:
        return np.zeros(len(table), dtype=bool)
    return np.asarray(np.all([column.notna().to_numpy() for column in columns], axis=0))
