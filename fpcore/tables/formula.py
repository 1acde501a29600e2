"""From a formula to a design matrix. The encoding is fixed on the sample, and reused elsewhere."""

from dataclasses import dataclass
from math import prod
from typing import Any

import numpy as np
import pandas as pd

from fpcore._types import Floats
from fpcore.errors import InputError, listing, warn
from fpcore.runtime.machine import require_memory
from fpcore.tables.covariates import Covariates, for_arithmetic
from fpcore.tables.expression import Expression, Memory
from fpcore.tables.formula_parser import Formula, explaining_errors, parse, parse_model
from fpcore.tables.products import Products
from fpcore.tables.responses import Responses as Responses
from fpcore.tables.responses import has_responses as has_responses
from fpcore.tables.responses import read_responses as read_responses
from fpcore.tables.responses import response_of, warn_of_partial_responses
from fpcore.tables.sentinels import warn_of_a_total, warn_of_sentinels
from fpcore.tables.table import Column, Table

_ROWS_PER_CHUNK = 2**19
_COPIES_OF_THE_DESIGN = 4  # while it is built and factored


@dataclass(frozen=True, eq=False)
class Encoding:
    """Turns rows into a design matrix as it did the sample's."""

    formula: Formula
    covariates: Covariates
    memories: dict[str, Memory]  # what each expression has learnt from the sample, by its text
    spec: Any  # formulaic's record of the columns and contrasts, or else `Products`
    sample: Table
    sample_only: tuple[str, ...]  # the expressions, such as ranks, that other rows cannot have

    @property
    def names(self) -> list[str]:
        """The names of the design's columns."""
        return list(self.spec.column_names)

    @property
    def numeric(self) -> dict[str, bool]:
        """The columns that are used, and whether each holds numbers."""
        return {name: known is None for name, known in self.covariates.categories.items()}

    @property
    def has_offset(self) -> bool:
        """Whether the formula has a term whose coefficient is fixed at 1."""
        return bool(self.formula.offsets)

    @property
    def is_linear(self) -> bool:
        """Whether the design's mean is the design of the numeric columns' means, factors given."""
        numeric = self.numeric
        varying = {
            part.text: part
            for part in (*self.formula.factors, *self.formula.offsets)
            if any(numeric[name] for name in part.columns)
        }
        for term in self.formula.terms:
            own = [varying[factor.expr] for factor in term.factors if factor.expr in varying]
            if len(own) > 1 or not all(part.is_column for part in own):
                return False
        return all(part.only_argument for part in self.formula.offsets if part.text in varying)

    def design(self, table: Table) -> Floats:
        """Return the design matrix of a table's rows, of shape (rows, coefficients)."""
        _require_room(len(table), len(self.names), copies=1)
        design = np.empty((len(table), len(self.names)))
        step = max(len(table), 1) if self.sample_only else _ROWS_PER_CHUNK
        for start in range(0, len(table), step):
            rows = slice(start, start + step)
            chunk = table if len(table) <= step else table.take(np.arange(len(table))[rows])
            values = self._evaluate(self.formula.factors, chunk)
            if isinstance(self.spec, Products):
                with explaining_errors(self.formula.text):
                    self.spec.fill(design[rows], values)
                continue
            self._require_known_levels(values, chunk)
            with explaining_errors(self.formula.text):
                design[rows] = self.spec.get_model_matrix(_no_columns(chunk), context=values)
        return _finite(table, design, self.names)

    def offset(self, table: Table) -> Floats:
        """Return the sum of the offsets for each row, which is zero if there are none."""
        total = np.zeros(len(table))
        if self.has_offset and len(table):
            for text, values in self._evaluate(self.formula.offsets, table).items():
                with explaining_errors(self.formula.text):
                    total += np.asarray(values, dtype=np.float64)
                _finite(table, total[:, np.newaxis], [text])
        return total

    def _evaluate(self, expressions: tuple[Expression, ...], table: Table) -> dict[str, Any]:
        """Return the expressions' values on a table's rows, under what the sample has fixed."""
        if self.sample_only and not self._is_sample(table):
            raise InputError(
                f"The value of {listing(self.sample_only)} depends on the other rows, so it "
                f"cannot be carried from the sample to {table.role}. Compute it for all units, "
                "and give it as a column."
            )
        columns = self.covariates.read(table)
        return _values(self.formula, expressions, columns, table, self.memories)

    def _is_sample(self, table: Table) -> bool:
        return table.native is self.sample.native and np.array_equal(table.rows, self.sample.rows)

    def _require_known_levels(self, values: dict[str, Any], table: Table) -> None:
        """Refuse a level of a factor that no observed unit has."""
        for part in self.formula.factors:
            state = self.spec.encoder_state.get(part.text, (None, {}))[1]
            if "categories" not in state:
                continue
            labels = pd.Series(_unwrapped(values[part.text]))
            unseen = ~labels.isin(state["categories"]).to_numpy()
            column = part.text if part.is_column else part.only_argument
            source = f"column {column!r}" if column else f"the term {part.text!r}"
            table.refuse(
                unseen,
                f"No observed unit has the level {listing(labels[unseen].unique())} that {source} "
                "has",
                "Its effect cannot be estimated: merge the categories, or observe it.",
            )


@dataclass(frozen=True, eq=False)
class Observations(Responses):
    """The sample as arrays. The response is as observed: the offset is not subtracted from it."""

    design: Floats
    encoding: Encoding
    offset: Floats


def observe(formula: str, table: Table) -> Observations:
    """Split a table by whether the response is there, and encode the rows that have it."""
    data = read_responses(formula, table)
    design, encoding = _encode(parse_model(formula, table), data.sample, table)
    warn_of_partial_responses(formula, data.nonsample)
    warn_of_a_total(data.sample, data.response)
    numeric = [name for name, is_numeric in encoding.numeric.items() if is_numeric]
    warn_of_sentinels(data.sample, [*response_of(formula, table).columns, *numeric])
    return Observations(
        sample=data.sample,
        nonsample=data.nonsample,
        response=data.response,
        design=design,
        encoding=encoding,
        offset=encoding.offset(data.sample),
    )


def encode(formula: str, sample: Table) -> tuple[Floats, Encoding]:
    """Return the design of a formula without a response, such as "~ x + z", and its encoding."""
    parsed = parse(formula, sample) if isinstance(formula, str) else None
    if parsed is None or parsed.response is not None:
        raise InputError(
            f"The formula must be text like '~ x + z', with no response, not {formula!r}."
        )
    if parsed.offsets:
        raise InputError(f"{formula!r} has no response for an offset to apply to. Remove it.")
    return _encode(parsed, sample, sample)


def formula_columns(formula: str, table: Table) -> list[str]:
    """Return the columns that the right side of a formula needs."""
    return parse(formula, table).covariates


def _encode(formula: Formula, sample: Table, whole: Table) -> tuple[Floats, Encoding]:
    """Return the sample's design and its encoding. The `whole` table decides the columns' types."""
    covariates = Covariates.of(formula.covariates, formula.named_as_factors, sample, whole)
    columns = covariates.read(sample)
    expressions = (*formula.factors, *formula.offsets)
    memories: dict[str, Memory] = {part.text: {} for part in expressions}
    values = _values(formula, expressions, columns, sample, memories)
    design, spec = _first_design(formula, values, sample)
    _warn_of_notation(formula, covariates)
    _warn_of_absent_labels(formula, whole)
    sample_only = tuple(
        part.text
        for part in expressions
        if not _works_row_by_row(part, columns, values[part.text], memories[part.text])
    )
    encoding = Encoding(formula, covariates, memories, spec, sample, sample_only)
    return _finite(sample, design, encoding.names), encoding


def _first_design(formula: Formula, values: dict[str, Any], sample: Table) -> tuple[Floats, Any]:
    """Return the sample's design from its expressions' values, and the record of its columns."""
    products = Products.of(formula, values, len(sample))
    if products is not None:
        _require_room(len(sample), len(products.terms), _COPIES_OF_THE_DESIGN)
        design = np.empty((len(sample), len(products.terms)))
        with explaining_errors(formula.text):
            products.fill(design, values)
        return design, products

    _require_room(len(sample), _most_columns(formula, values), _COPIES_OF_THE_DESIGN)
    with explaining_errors(formula.text):
        matrix = formula.terms.get_model_matrix(
            _no_columns(sample), context=values, output="numpy", na_action="ignore"
        )
        return np.array(matrix, dtype=np.float64).reshape(len(sample), -1), matrix.model_spec


def _values(
    formula: Formula,
    expressions: tuple[Expression, ...],
    columns: dict[str, Column],
    table: Table,
    memories: dict[str, Memory],
) -> dict[str, Any]:
    """Evaluate expressions on a table's rows, and return their values by their text."""
    values = {}
    for part in expressions:
        with explaining_errors(formula.text):
            values[part.text] = _value(part, columns, len(table), memories[part.text])
    return values


def _value(expression: Expression, columns: dict[str, Column], rows: int, memory: Memory) -> Any:
    """Return one expression's value for each row."""
    if not expression.is_column:
        columns = {name: for_arithmetic(columns[name]) for name in expression.columns}
    value = expression.evaluate(columns, rows, memory)
    return np.full(rows, value) if np.isscalar(value) else value


def _works_row_by_row(
    expression: Expression, columns: dict[str, Column], on_sample: Any, memory: Memory
) -> bool:
    """Return whether half the sample, in reverse order, gets the values that it had in the whole.

    Ranks, running sums and means by group fail this test.
    """
    if expression.is_harmless:
        return True
    expected = _as_table(on_sample)
    rows = np.arange(len(expected))[::-2]
    half = {name: column.iloc[rows].reset_index(drop=True) for name, column in columns.items()}
    try:
        with np.errstate(all="ignore"):
            found = _as_table(_value(expression, half, len(rows), memory))
        if expected.dtype.kind == "f":
            slack = 1e-9 * np.abs(expected).max()
            return found.shape[0] == len(rows) and np.allclose(found, expected[rows], 0, slack)
        return np.array_equal(found, expected[rows])
    except (ValueError, IndexError, KeyError):
        return False


def _unwrapped(value: Any) -> Any:
    """Return the values inside formulaic's wrapper, if there is one."""
    return getattr(value, "__wrapped__", value)


def _as_table(value: Any) -> np.typing.NDArray[Any]:
    """Return an expression's value as an array. A spline basis comes as a dict of columns."""
    value = _unwrapped(value)
    return np.column_stack(list(value.values())) if isinstance(value, dict) else np.asarray(value)


def _most_columns(formula: Formula, values: dict[str, Any]) -> int:
    """Return an upper bound on the design's columns, before any is built."""
    widths = {}
    for part in formula.factors:
        value = _unwrapped(values[part.text])
        kind = getattr(getattr(value, "dtype", None), "kind", "f")
        if part.is_factor or kind not in "biuf":
            widths[part.text] = pd.Series(value).nunique()
        else:
            widths[part.text] = prod(_as_table(value).shape[1:])
    return sum(prod(widths.get(f.expr, 1) for f in term.factors) for term in formula.terms)


def _require_room(rows: int, columns: int, copies: int) -> None:
    require_memory(
        8.0 * copies * rows * columns,
        f"A design matrix of {rows:,} rows and {columns:,} columns",
        "Use fewer terms or levels. A factor with many levels is better as a model's areas.",
    )


def _warn_of_notation(formula: Formula, covariates: Covariates) -> None:
    """Warn of terms that are valid, but are unlikely to mean what the user intends."""
    for doubt in formula.doubts:
        warn(doubt)
    if formula.response and any(part.text == formula.response.text for part in formula.factors):
        warn(f"In {formula.text!r} the response is also a term, so it predicts itself. Remove it.")
    for outer, inner in formula.nested:
        are_numbers = [
            part.is_column and covariates.categories.get(part.text, "") is None
            for part in (outer, inner)
        ]
        if all(are_numbers):
            warn(
                f"In {formula.text!r}, '{outer.text} / {inner.text}' nests one term in another, "
                f"and does not divide. Write I({outer.text} / {inner.text}) for the ratio."
            )


def _warn_of_absent_labels(formula: Formula, table: Table) -> None:
    """Warn of a quoted label that its column never holds, as "yes" beside "Yes" and "No"."""
    for part in formula.expressions:
        for name, label in part.compared_labels:
            values = Table.of(table.native).column(name).dropna().unique()  # of all strata
            if label not in list(values):
                warn(
                    f"The formula compares {name!r} with {label!r}, but no row of {table.role} has "
                    f"that value. The column holds {listing(values, 5)}."
                )


def _no_columns(table: Table) -> pd.DataFrame:
    """Return a frame that tells formulaic the number of rows. The values come as its context."""
    return pd.DataFrame(index=pd.RangeIndex(len(table)))


def _finite(table: Table, matrix: Floats, names: list[str]) -> Floats:
    """Return the matrix, after refusing any row in which a term is not finite."""
    if np.isfinite(matrix).all():
        return matrix
    for name, column in zip(names, matrix.T, strict=True):
        problem = f"The formula's term {name!r} is not finite"
        table.refuse(~np.isfinite(column), problem, "Change the term, or correct those rows.")
    return matrix
