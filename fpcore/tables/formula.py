"""Formulas. The encoding is frozen on the observed rows, and reused for all others."""

import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from threading import RLock
from typing import Any

import formulaic
import numpy as np
import pandas as pd
from formulaic.errors import DataMismatchWarning
from formulaic.transforms import TRANSFORMS
from formulaic.utils.stateful_transforms import stateful_transform
from pandas.api.types import infer_dtype

from fpcore._types import Floats
from fpcore.errors import InputError, listing
from fpcore.tables.table import Column, Table, holds_numbers, matches, plain

_ROWS_PER_CHUNK = 2**19
_FILTERS = RLock()  # of warnings, which belong to the process
_FACTOR_CALL = re.compile(r"C\(\s*`?(.+?)`?\s*(,.*)?\)")


def _extended_spline(x: Any, *args: Any, _state: Any = None, **options: Any) -> Any:
    """Unobserved units may lie outside the sample's range, where formulaic's default raises."""
    options.setdefault("extrapolation", "extend")
    return TRANSFORMS["bs"](x, *args, _state=_state, **options)


_CONTEXT = {"bs": stateful_transform(_extended_spline), "sqrt": np.sqrt}


@dataclass(frozen=True, eq=False)
class Encoding:
    """Turns rows into a design matrix as it did the observed ones."""

    formula: str
    spec: Any
    numeric: dict[str, bool]  # the columns used, and whether each held numbers

    @property
    def names(self) -> list[str]:
        return list(self.spec.column_names)

    @property
    def is_linear(self) -> bool:
        """Whether the design's mean is the design of the numeric columns' means, factors given."""
        for term in self.spec.formula:
            numeric = [
                factor
                for factor in term.factors
                if any(self.numeric[name] for name in columns_of(factor, list(self.numeric)))
            ]
            if len(numeric) > 1 or any(f.eval_method.value != "lookup" for f in numeric):
                return False
        return True

    def design(self, table: Table) -> Floats:
        out = np.empty((len(table), len(self.names)))
        data = _covariates(table, self.numeric)
        guard = _mismatches_raise if self._require_known_levels(table, data) else nullcontext
        for start in range(0, len(table), _ROWS_PER_CHUNK):
            rows = slice(start, start + _ROWS_PER_CHUNK)
            with _explained(self.formula), guard():
                out[rows] = self.spec.get_model_matrix(data.iloc[rows], context=_CONTEXT)
        return _finite(table, out, self.names)

    def _require_known_levels(self, table: Table, data: pd.DataFrame) -> bool:
        """Returns whether some factor is computed, so that only formulaic can check its levels."""
        computed = False
        for expression, (_, state) in self.spec.encoder_state.items():
            call = _FACTOR_CALL.fullmatch(expression)
            name = call[1] if call and expression not in data else expression
            computed |= "categories" in state and name not in data
            if "categories" in state and name in data:
                if not self.numeric[name] and infer_dtype(state["categories"]) == "string":
                    data[name] = data[name].cat.rename_categories(str)  # codes with no zero to keep
                unseen = ~data[name].isin(state["categories"]).to_numpy()
                table.refuse(
                    unseen,
                    f"No observed unit has the level {listing(data[name][unseen].unique())} that "
                    f"column {name!r} has",
                    "Its effect cannot be estimated: merge it with another level, or observe it.",
                )
        return computed


@dataclass(frozen=True, eq=False)
class Responses:
    """A table split by whether the response is there."""

    sample: Table
    nonsample: Table
    response: Floats


@dataclass(frozen=True, eq=False)
class Observations(Responses):
    design: Floats
    encoding: Encoding


def observe(formula: str, table: Table) -> Observations:
    data = read_responses(formula, table)
    encoded = _encode(formula, parse(formula)[1], data.sample, table)
    return Observations(data.sample, data.nonsample, data.response, *encoded)


def has_responses(formula: str, table: Table) -> bool:
    """Whether the table has the response's columns, with a value in each."""
    names = _variables(parse(formula)[0], table)
    return bool(names) and all(
        matches(name, table.names) and table.column(name).notna().any() for name in names
    )


def read_responses(formula: str, table: Table) -> Responses:
    left = parse(formula)[0]
    sources = {name: table.as_numbers(table.column(name)) for name in _variables(left, table)}
    observed = np.asarray(~np.isnan(list(sources.values())).any(axis=0))
    if not sources or not observed.any():
        raise InputError(f"No row has the response of {formula!r}. Observe some units.")
    sample = table.take(observed)
    responses = pd.DataFrame({name: values[observed] for name, values in sources.items()})
    response, spec = _materialize(formula, left, responses)
    if response.shape[1] != 1:
        raise InputError(f"{formula!r} must have one numeric response left of the '~'.")
    response = _finite(sample, response, spec.column_names)[:, 0]
    return Responses(sample, table.take(~observed), response)


def encode(formula: str, sample: Table) -> tuple[Floats, Encoding]:
    """The design of a formula without a response, such as "~ x + z"."""
    if not isinstance(formula, str) or formula.rpartition("~")[0].strip():
        raise InputError(
            f"The formula must be text like '~ x + z', with no response, not {formula!r}."
        )
    with _explained(formula):
        side = formulaic.SimpleFormula(formulaic.Formula(formula))
    return _encode(formula, side, sample, sample)


def _encode(formula: str, side: Any, sample: Table, whole: Table) -> tuple[Floats, Encoding]:
    calls = (_FACTOR_CALL.fullmatch(factor.expr) for term in side for factor in term.factors)
    factors = {call[1] for call in calls if call}
    numeric = {name: _is_numeric(whole, name, name in factors) for name in _variables(side, whole)}
    design, spec = _materialize(formula, side, _covariates(sample, numeric))
    return _finite(sample, design, spec.column_names), Encoding(formula, spec, numeric)


def parse_terms(formula: str) -> list[Any]:
    """The factors of both sides, or of a formula that has no response. None is evaluated."""
    if formula.rpartition("~")[0].strip():
        sides = parse(formula)
    else:
        with _explained(formula):
            sides = formulaic.SimpleFormula(formulaic.Formula(formula)), ()
    return [factor for side in sides for term in side for factor in term.factors]


def parse(formula: str) -> tuple[Any, Any]:
    if not isinstance(formula, str) or "~" not in formula:
        raise InputError(f"The formula must be text like 'y ~ x' or 'y ~ 1', not {formula!r}.")
    with _explained(formula):
        parsed: Any = formulaic.Formula(formula)
        sides = getattr(parsed, "lhs", None), getattr(parsed, "rhs", None)
    if not all(isinstance(side, formulaic.SimpleFormula) for side in sides):
        raise InputError(f"{formula!r} must have one response, a '~' and one set of terms.")
    return sides


def _variables(side: Any, table: Table) -> list[str]:
    """The columns that one side needs, those absent from the table included."""
    factors = (factor for term in side for factor in term.factors)
    return sorted({name for factor in factors for name in columns_of(factor, table.names)})


def columns_of(factor: Any, present: list[Any]) -> list[str]:
    if factor.eval_method.value != "python":
        return [factor.expr] * (factor.eval_method.value == "lookup")
    words = re.findall(
        r"`([^`]+)`|Q\(['\"](.+?)['\"]\)|([^\W\d]\w*)\b(?!\s*(?:\(|=[^=]))", factor.expr
    )
    return [word for groups in words for word in groups if word and matches(word, present)]


def _is_numeric(table: Table, name: str, is_factor: bool) -> bool:
    """Text that is mostly numbers is a numeric column with stray cells, unless in C()."""
    column = table.column(name)
    if is_factor or holds_numbers(column) or isinstance(column.dtype, pd.CategoricalDtype):
        return holds_numbers(column) and column.dtype.kind != "b"
    levels = pd.Series(column.dropna().unique(), dtype=object)
    strays = levels[pd.to_numeric(levels, errors="coerce").isna()]
    is_lone = len(strays) == 1 < len(levels) and column.isin(strays).sum() == 1
    return bool(is_lone) or 0 < len(strays) <= len(levels) // 10


def _covariates(table: Table, numeric: dict[str, bool]) -> pd.DataFrame:
    columns = {name: _covariate(table, name, is_numeric) for name, is_numeric in numeric.items()}
    return pd.DataFrame(columns, index=pd.RangeIndex(len(table)), copy=False)


def _covariate(table: Table, name: str, numeric: bool) -> Column:
    column = table.complete(name)
    if numeric:
        return pd.Series(table.as_numbers(plain(column)), copy=False)
    if column.dtype.kind in "mM":
        raise InputError(f"Column {name!r} holds times. Convert it to numbers or to text.")
    return column.astype("category").cat.remove_unused_categories()


def _materialize(formula: str, side: Any, data: pd.DataFrame) -> tuple[Floats, Any]:
    with _explained(formula), _mismatches_raise() if "levels" in formula else nullcontext():
        matrix = side.get_model_matrix(data, context=_CONTEXT, output="numpy", na_action="ignore")
        return np.array(matrix, dtype=np.float64).reshape(len(data), -1), matrix.model_spec


@contextmanager
def _mismatches_raise() -> Iterator[None]:
    with _FILTERS, warnings.catch_warnings(action="error", category=DataMismatchWarning):
        yield


@contextmanager
def _explained(formula: str) -> Iterator[None]:
    """A formula is code, so evaluating it can raise anything."""
    try:
        with np.errstate(all="ignore"):
            yield
    except MemoryError:
        raise
    except Exception as error:
        reason = str(error).strip().partition("\n")[0]
        raise InputError(f"The formula {formula!r} cannot be applied: {reason}") from error


def _finite(table: Table, matrix: Floats, names: list[str]) -> Floats:
    for name, column in zip(names, matrix.T, strict=True):
        problem = f"The formula's term {name!r} is not finite"
        table.refuse(~np.isfinite(column), problem, "Change the term, or correct those rows.")
    return matrix
