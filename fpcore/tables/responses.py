"""Splitting a table into the rows that have a response and the rows that do not."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from fpcore._types import Booleans, Floats
from fpcore.errors import LARGEST, InputError, listing, name_rows, warn
from fpcore.tables.expression import Expression
from fpcore.tables.formula_parser import explaining_errors, parse_model
from fpcore.tables.table import Column, Table, holds_numbers, plain


@dataclass(frozen=True, eq=False)
class Responses:
    """A table split by whether the response is there."""

    sample: Table
    nonsample: Table
    response: Floats


def response_of(formula: str, table: Table) -> Expression:
    """Return the left side of a formula."""
    response = parse_model(formula, table).response
    assert response is not None
    return response


def has_responses(formula: str, table: Table) -> bool:
    """Return whether the table has the response's columns, with a value in each."""
    names = response_of(formula, table).columns
    return bool(names) and all(
        table.has(name) and table.column(name).notna().any() for name in names
    )


def read_responses(formula: str, table: Table) -> Responses:
    """Evaluate the left side of a formula on the rows that have all of its columns."""
    expression = response_of(formula, table)
    if expression.is_column:
        plain_numbers = _read_plain_numbers(table, expression.columns[0])
        if plain_numbers is not None:
            return plain_numbers
    sources = {name: _source(table, name, expression) for name in expression.columns}
    if not sources:
        with explaining_errors(formula):
            expression.evaluate({}, 0, {})  # This names a misspelt column.
    present = np.array([column.notna().to_numpy() for column in sources.values()])
    observed = np.asarray(present.all(axis=0))
    if not sources or not observed.any():
        raise InputError(f"No row has the response of {formula!r}. Observe some units.")

    sample = table.take(observed)
    columns = {name: column[observed].reset_index(drop=True) for name, column in sources.items()}
    with explaining_errors(formula):
        values = expression.evaluate(columns, len(sample), {})
        is_numeric = not isinstance(values, dict) and np.asarray(values).dtype.kind in "biuf"
    if expression.is_factor or not is_numeric or np.size(values) != len(sample):
        raise InputError(f"{formula!r} must have one numeric response left of the '~'.")
    response = np.array(values, dtype=np.float64).ravel()
    sample.refuse(
        ~np.isfinite(response),
        f"The formula's term {expression.text!r} is not finite",
        "Change the term, or correct those rows.",
    )
    return Responses(sample, table.take(~observed), response)


def _read_plain_numbers(table: Table, name: str) -> Responses | None:
    """Split a table by a column of doubles, or return None if it has another type or any fault."""
    values = table.floats(name)
    if values is None:
        return None
    is_missing = np.isnan(values)
    response = values[~is_missing]
    if not len(response) or np.abs(response).max() > LARGEST:
        return None
    return Responses(table.take(~is_missing), table.take(is_missing), response)


def warn_of_partial_responses(formula: str, nonsample: Table) -> None:
    """Warn of rows that were measured, but lack another column of the response such as an area."""
    expression = response_of(formula, nonsample)
    if len(expression.columns) < 2 or not len(nonsample):
        return
    present = np.array([nonsample.column(name).notna().to_numpy() for name in expression.columns])
    partial = _partial_rows(present, np.isin(expression.columns, list(expression.divisors)))
    if partial.any():
        lacking = np.array(expression.columns)[~present[:, partial].all(axis=1)]
        warn(
            f"The response {expression.text!r} lacks only {listing(lacking)} in "
            f"{name_rows(nonsample.rows[partial])} of {nonsample.role}, which are taken as "
            "unobserved. Fill it in if those units were measured."
        )


def _partial_rows(present: Booleans, is_divisor: Booleans) -> Booleans:
    """Find the unobserved rows that hold a measurement. `present` has shape (columns, rows).

    A column that most unobserved rows have, such as an area, is no sign of a measurement.
    """
    is_measurement = present.mean(axis=1) < 0.5
    partial = present[is_measurement].any(axis=0)
    if is_divisor.any() and not is_divisor.all():
        partial |= present[~is_divisor].all(axis=0)
    return np.asarray(partial)


def _source(table: Table, name: str, expression: Expression) -> Column:
    """Return a column of the response as numbers, or as labels if it is compared with a label."""
    column = plain(table.column(name))
    if expression.mentions_text and not holds_numbers(column):
        return column
    return pd.Series(table.as_numbers(column), copy=False)
