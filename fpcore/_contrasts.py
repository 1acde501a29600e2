"""Linear combinations of estimates whose errors have a known covariance."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from fpcore._lookup import select_one
from fpcore._types import Floats
from fpcore.errors import LARGEST, InputError, check_number, warn

if TYPE_CHECKING:
    import pandas as pd

# A correlation, or a variance as a share of its terms, is zero but for rounding below this.
_ROUNDING = 1e-9


class Contrasts(NamedTuple):
    """The coefficients of some linear combinations, and their labels."""

    matrix: Floats  # (combinations, rows of the estimate)
    labels: pd.Index[Any] | None  # None for a single combination


class Combined(NamedTuple):
    """Linear combinations of estimates, with an entry or a row for each."""

    values: Floats
    se: Floats
    degrees_of_freedom: Floats
    covariance: Floats


def read_contrasts(index: pd.Index[Any], given: Any) -> Contrasts:
    """Return the coefficients that the argument of `Estimate.contrast` describes."""
    import pandas as pd

    if isinstance(given, pd.DataFrame):
        names = given.index
        sets = [row for _, row in given.iterrows()]
    elif isinstance(given, Mapping) and given and all(map(_is_labelled, given.values())):
        names = pd.Index(list(given), name="contrast", tupleize_cols=False)
        sets = list(given.values())
    else:
        return _read_one(index, given)

    contrasts = [_read_one(index, coefficients) for coefficients in sets]
    inner = _shared_labels([contrast.labels for contrast in contrasts])
    matrix = np.vstack([contrast.matrix for contrast in contrasts])
    if inner is None:
        return Contrasts(matrix, names)
    outer = names.repeat(len(inner))
    tiled = inner.take(np.tile(np.arange(len(inner)), len(names)))
    levels = [part.get_level_values(k) for part in (outer, tiled) for k in range(part.nlevels)]
    return Contrasts(matrix, pd.MultiIndex.from_arrays(levels))


def combine(matrix: Floats, values: Floats, covariance: Floats, degrees: Floats) -> Combined:
    """Return the combinations C θ of the estimates θ, whose covariance is C V C'.

    A missing estimate or an unknown error affects only the combinations that use it.
    """
    is_used = matrix != 0
    variances = np.diag(covariance)
    known = np.where(np.isfinite(covariance), covariance, 0)
    combined = matrix @ known @ matrix.T
    terms = matrix**2 * np.diag(known)

    is_negative = np.diag(combined) < -_ROUNDING * terms.sum(axis=1)
    if is_negative.any():
        warn(
            "The variance method gives a contrast a negative variance, so its standard error is "
            "unknown, and given as infinite. Use variance='linearization'."
        )
    se = np.sqrt(np.maximum(np.diag(combined), 0))
    se[is_negative | is_used[:, np.isinf(variances)].any(axis=1)] = np.inf
    se[is_used[:, np.isnan(variances)].any(axis=1)] = np.nan

    with np.errstate(invalid="ignore"):  # Infinite estimates may cancel.
        sums = np.sum(matrix * np.where(is_used, values, 0), axis=1)
    least = np.where(is_used, degrees, np.inf).min(axis=1)
    effective = _satterthwaite(terms, known, degrees)
    is_defined = np.isfinite(se) & ~np.isnan(effective)
    return Combined(sums, se, np.where(is_defined, effective, least), combined)


def with_standard_errors(covariance: Floats, se: Floats) -> Floats:
    """Return the matrix that has these standard errors, and the correlations of `covariance`.

    A row that had no variance is uncorrelated with the others. A row whose standard error is NaN
    or infinite has NaN for its covariances.
    """
    variances = np.diag(covariance)
    varies = np.isfinite(variances) & (variances > 0)
    scales = np.sqrt(np.where(varies, variances, 1))
    matrix: Floats = np.where(np.outer(varies, varies), covariance, 0.0)
    matrix /= np.outer(scales, scales)
    matrix = (matrix + matrix.T) / 2
    finite_se = np.where(np.isfinite(se), se, np.nan)
    matrix *= np.outer(finite_se, finite_se)
    np.fill_diagonal(matrix, se**2)
    return matrix


def _satterthwaite(terms: Floats, covariance: Floats, degrees: Floats) -> Floats:
    """Return Satterthwaite's (1946) degrees of freedom for each row's sum of variance terms.

    With the terms' shares a, 1 / df is Σ_ij a_i a_j r_ij / √(df_i df_j), where r is the correlation
    of two estimated variances. It is taken as 0 for uncorrelated estimates, which gives Welch's
    (1947) rule. Other estimates may rest on the same clusters, so it is taken as 1, and they do
    not add up their degrees of freedom. The result is NaN where all the terms are zero.
    """
    se = np.sqrt(np.diag(covariance))
    is_linked = np.abs(covariance) > _ROUNDING * np.outer(se, se)
    with np.errstate(divide="ignore", invalid="ignore"):
        shares = terms / terms.sum(axis=1, keepdims=True)
        noise = np.where(shares == 0, 0, shares / np.sqrt(degrees))
        return np.asarray(1 / np.sum((noise @ is_linked) * noise, axis=1))


def _is_labelled(given: object) -> bool:
    """Return whether a value can map labels to coefficients."""
    import pandas as pd

    return isinstance(given, Mapping | pd.Series)


def _read_one(index: pd.Index[Any], given: Any) -> Contrasts:
    """Return one set of coefficients. Leading labels give a combination for each inner label."""
    if not _is_labelled(given):
        raise InputError(
            "A contrast maps labels to coefficients, as in {'a': 1, 'b': -1}. It cannot be a "
            f"{type(given).__name__}."
        )
    pairs = list(given.items())
    selections = [select_one(index, label) for label, _ in pairs]
    inner = _shared_labels([selection.labels for selection in selections])
    count = 1 if inner is None else len(inner)
    matrix = np.zeros((count, len(index)))
    for (label, value), selection in zip(pairs, selections, strict=True):
        coefficient = check_number(f"The coefficient of {label!r}", value, -LARGEST, LARGEST)
        matrix[np.arange(count), selection.rows] += coefficient
    return Contrasts(matrix, inner)


def _shared_labels(labels: list[pd.Index[Any] | None]) -> pd.Index[Any] | None:
    """Return the labels that all the parts of a contrast leave open, if those are the same."""
    if not labels:
        raise InputError("A contrast needs at least one label and its coefficient.")
    first = labels[0]
    if not all(other is None if first is None else first.equals(other) for other in labels):
        raise InputError(
            "The labels of a contrast name different sets of rows. Give each label in full, as a "
            "tuple, so that it names one row."
        )
    return first
