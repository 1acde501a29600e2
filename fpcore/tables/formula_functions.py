"""The functions and constants that a formula can use, under their names in R and in formulaic."""

from functools import reduce
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS
from formulaic.utils.stateful_transforms import stateful_transform

from fpcore.errors import listing


def _spline(x: Any, *args: Any, _state: Any = None, **options: Any) -> Any:
    """Return a B-spline basis that extends beyond the sample's range, where other units may lie."""
    options.setdefault("extrapolation", "extend")
    return TRANSFORMS["bs"](x, *args, _state=_state, **options)


def _factor(values: Any, contrasts: Any = None, *, levels: Any = None, **options: Any) -> Any:
    """Mark values as categories. Values outside the given levels are an error, not missing."""
    if levels is not None:
        column = pd.Series(values)
        others = column[~column.isin(levels)].unique()
        if len(others):
            raise ValueError(f"its levels leave out the categories {listing(others)}")
    return TRANSFORMS["C"](values, contrasts, levels=levels, **options)


def _r_factor(values: Any, levels: Any = None) -> Any:
    """Mark values as categories. As in R, the second argument lists the levels."""
    return _factor(values, levels=levels)


def _relevel(values: Any, ref: Any) -> Any:
    """Mark values as categories whose baseline is the level `ref`."""
    return _factor(getattr(values, "__wrapped__", values), TRANSFORMS["Treatment"](ref))


def _log(x: Any, base: float | None = None) -> Any:
    """Return the natural logarithm, or that to another base."""
    return np.log(x) if base is None else np.log(x) / np.log(base)


def _as_numeric(values: Any) -> Any:
    """Return true-or-false values, or numbers that are stored as text, as numbers."""
    return pd.Series(np.asarray(values, dtype=np.float64))


def _variance(x: Any) -> Any:
    """Return the variance with the divisor n − 1, as R does."""
    return np.var(x, ddof=1)


def _of_one_argument(function: Any) -> Any:
    """Return a NumPy function that refuses a second argument, into which NumPy would write."""
    return lambda x: function(x)


_CONTRASTS = ("Treatment", "Sum", "Helmert", "Diff", "Poly")
_OF_FORMULAIC = ("I", "cc", "cr", "cs", "poly", "center", "scale", "standardize", *_CONTRASTS)
_ELEMENTARY = (
    *("abs", "sqrt", "exp", "exp2", "expm1", "log1p", "log2", "log10"),
    *("sin", "cos", "tan", "tanh", "floor", "round", "sign", "trunc"),
)
_ONLY_WITH_PREFIX = (
    *("log", "square", "cbrt", "power", "arctan", "ceil", "minimum", "maximum"),
    *("clip", "where", "radians", "pi", "e"),
)

# Each of these works row by row, or gives one summary of a column, and has no other effect.
_HARMLESS: dict[str, Any] = {
    **{name: TRANSFORMS[name] for name in _OF_FORMULAIC},
    **{name: _of_one_argument(getattr(np, name)) for name in _ELEMENTARY},
    "round": np.round,
    "bs": stateful_transform(_spline),
    "C": _factor,
    "factor": _r_factor,
    "as_factor": _r_factor,
    "relevel": _relevel,
    "as_numeric": _as_numeric,
    "as_integer": lambda x: np.trunc(_as_numeric(x)),
    "offset": lambda x: x,
    "c": lambda *values: list(values),
    "log": _log,
    "exp10": lambda x: np.power(10.0, x),
    "ceiling": np.ceil,
    "atan": np.arctan,
    "asin": np.arcsin,
    "ifelse": np.where,
    "pmin": lambda *values: reduce(np.minimum, values),
    "pmax": lambda *values: reduce(np.maximum, values),
    "mean": np.mean,
    "median": np.median,
    "quantile": lambda x, probs: np.quantile(x, float(probs)),
    "var": _variance,
    "sd": lambda x: np.sqrt(_variance(x)),
    "min": min,
    "max": max,
    "pi": np.pi,
    "TRUE": True,
    "FALSE": False,
}

NAMESPACE: dict[str, Any] = {**TRANSFORMS, **_HARMLESS}

# The names that stand for something other than a column when they are not called.
CONSTANTS = frozenset({"np", "contr", "pi", "TRUE", "FALSE", "True", "False", "None", *_CONTRASTS})

# R's names that Python cannot parse, and what they are called in the namespace.
R_NAMES = {"as.factor": "as_factor", "as.numeric": "as_numeric", "as.integer": "as_integer"}

# A saved fit whose formula uses only these names can be loaded without `trusted=True`.
HARMLESS_NAMES = frozenset(
    {
        *_HARMLESS,
        *(f"np.{name}" for name in (*_ELEMENTARY, *_ONLY_WITH_PREFIX)),
        *(f"contr.{name.lower()}" for name in _CONTRASTS),
    }
)
