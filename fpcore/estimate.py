"""The result of every estimator."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from html import escape
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from fpcore._contrasts import combine, read_contrasts, with_standard_errors
from fpcore._lookup import select
from fpcore._types import Floats
from fpcore.errors import InputError, check_number, listing, warn

if TYPE_CHECKING:
    import pandas as pd
    from numpy.typing import ArrayLike

# These fields have an entry for each row, where an estimate has them at all.
_BY_ROW = ("estimate", "se", "lower", "upper", "sampled", "sample_only", "n", "df")


@dataclass(frozen=True, eq=False, repr=False)
class Estimate:
    """Estimates with their standard errors and intervals.

    The values are floats for a single quantity. For several they are arrays, labelled by `index`.

    ``result[label]`` is the estimate of one row, and a list of labels selects several. Where the
    index has several levels, a tuple names one row, and a leading label names all that have it.

    Parameters
    ----------
    estimate : float or ndarray
        The estimates.
    se : float or ndarray
        Their standard errors. For a model, this is the root mean squared prediction error, or the
        posterior standard deviation.
    lower, upper : float or ndarray
        The limits of the intervals.
    method : str
        How the estimates were made.
    level : float, default 0.95
        The coverage of the intervals.
    index : pandas.Index, optional
        The domains, thresholds or rows that the arrays refer to.
    sampled : ndarray of bool, optional
        Whether each domain has an observed unit. Bayesian and small-area results have this.
    sample_only : bool or ndarray of bool, optional
        Marks the results for which no unobserved unit was given, if there are any.
    n : int or ndarray of int, optional
        The number of observed units in each row's domain.
    df : float or ndarray, optional
        The degrees of freedom of each interval. They are infinite for a normal one.
    covariance : pandas.DataFrame, optional
        The covariance of the errors, if ``joint=True`` asked for it. It is labelled by `index` on
        both axes, and its diagonal is se². A row whose standard error is unknown has NaN elsewhere.

    Examples
    --------
    >>> import fpcore as fp
    >>> sample = {"y": [3, 7, 4, 9, 6, 1], "zone": list("aaabbb")}
    >>> result = fp.Design(sample, sizes=60).mean("y", by="zone")
    >>> result.estimate.round(2)
    array([4.67, 5.33])
    >>> list(result.index)
    ['a', 'b']
    >>> round(result["b"].estimate, 2)
    5.33
    """

    estimate: Any
    se: Any
    lower: Any
    upper: Any
    method: str
    level: float = 0.95
    index: pd.Index[Any] | None = None
    sampled: Any = None
    sample_only: Any = None
    n: Any = None
    df: Any = None
    covariance: pd.DataFrame | None = None

    # Without this, Python would iterate by looking up the labels 0, 1, 2 and so on.
    __iter__ = None

    def __getitem__(self, label: Any) -> Estimate:
        rows, index = select(self.index, label)
        fields: dict[str, Any] = {}
        for name in _BY_ROW:
            if getattr(self, name) is not None:
                chosen = np.broadcast_to(getattr(self, name), np.shape(self.estimate))[rows]
                fields[name] = chosen.item() if index is None else chosen
        covariance = None
        if self.covariance is not None:
            covariance = _labelled_matrix(self.covariance.to_numpy()[np.ix_(rows, rows)], index)
        return replace(self, index=index, covariance=covariance, **fields)

    def contrast(self, coefficients: Mapping[Any, Any] | pd.Series[Any] | pd.DataFrame) -> Estimate:
        """Estimate a linear combination of the rows, such as the difference of two domains.

        The estimate must have been made with ``joint=True``. The interval is Student's, with
        Satterthwaite's (1946) degrees of freedom. Uncorrelated rows pool theirs, as in Welch's
        test. Correlated rows may rest on the same clusters, and so do not.

        Parameters
        ----------
        coefficients : mapping, pandas.Series or pandas.DataFrame
            The coefficient of each label. Other rows get zero. Leading labels, such as the domains
            of a CDF, give a combination for each threshold. For several contrasts, map a name to
            each, or give a DataFrame with a row for each contrast and a column for each label.

        Returns
        -------
        Estimate
            The combination, or one for each name, with its `df` and `covariance`.
        """
        from scipy import special

        if self.covariance is None:
            raise InputError(
                "A contrast needs the covariance of the estimates. Ask again with joint=True."
            )
        if self.index is None:
            raise InputError("This estimate is a single value. For a contrast, ask again with by=.")
        matrix, index = read_contrasts(self.index, coefficients)
        is_understated = matrix.any(axis=0) & (self.se == 0) & (self.lower < self.upper)
        if is_understated.any():
            warn(
                f"Row {listing(self.index[is_understated])} has a standard error of 0 but is not "
                "known exactly, as happens to a share of 0 or 1. The contrast leaves out its "
                "error, so its interval is too short. Compare the rows' own intervals instead."
            )
        degrees = np.broadcast_to(np.inf if self.df is None else self.df, len(self.index))
        values, se, df, covariance = combine(
            matrix, self.estimate, self.covariance.to_numpy(), degrees
        )
        share = 0.5 + self.level / 2
        margins = se * np.where(np.isinf(df), special.ndtri(share), special.stdtrit(df, share))
        results = Results(values, se, values - margins, values + margins)
        labelled = tabulate(results, f"{self.method}, contrast", self.level, index)
        return with_details(labelled, n=None, df=df, covariance=covariance)

    def to_pandas(self) -> pd.DataFrame:
        """Return the results as a table.

        Returns
        -------
        pandas.DataFrame
            One row for each quantity, with the columns `estimate`, `se`, `lower` and `upper`, and
            also `sampled` and `sample_only` where the result has them.
        """
        import pandas as pd

        marks = [name for name in ("sampled", "sample_only") if getattr(self, name) is not None]
        names = [*Results._fields, *marks]
        columns = {name: np.atleast_1d(getattr(self, name)) for name in names}
        return pd.DataFrame(columns, index=self.index)

    def __repr__(self) -> str:
        table = self.to_pandas().to_string(index=self.index is not None, max_rows=60)
        return f"{self._caption}\n{table}"

    def _repr_html_(self) -> str:
        return html_table(self._caption, self.to_pandas(), index=self.index is not None)

    @property
    def _caption(self) -> str:
        return f"{self.method}, {100 * self.level:g}% interval"


class Results(NamedTuple):
    """The numbers of an `Estimate`, before they are labelled.

    The arrays have one shape: (domains,), or (domains, k) for k thresholds or shares.
    """

    estimate: Floats
    se: Floats
    lower: Floats
    upper: Floats

    @classmethod
    def of(cls, labelled: Estimate) -> Results:
        """Return the numbers of an estimate, as flat arrays."""
        return cls(*(np.atleast_1d(getattr(labelled, name)) for name in cls._fields))

    def shifted(self, by: Floats | float) -> Results:
        """Return the results for the quantity plus a known amount."""
        return Results(by + self.estimate, self.se, by + self.lower, by + self.upper)

    def divided(self, by: Floats | float) -> Results:
        """Return the results for the quantity divided by a known positive amount."""
        return Results(self.estimate / by, self.se / by, self.lower / by, self.upper / by)

    def clipped(self, least: float, most: float) -> Results:
        """Return the results with the estimates and limits kept within the quantity's range."""
        return Results(
            estimate=np.clip(self.estimate, least, most),
            se=self.se,
            lower=np.clip(self.lower, least, most),
            upper=np.clip(self.upper, least, most),
        )

    def column(self, position: int) -> Results:
        """Return the results for one of the k thresholds or shares, of shape (domains,)."""
        return Results(*(part[:, position] for part in self))


def tabulate(
    results: Results,
    method: str,
    level: float,
    domains: pd.Index[Any] | None = None,
    columns: pd.Index[Any] | None = None,
) -> Estimate:
    """Label results of shape (domains, columns). With neither label, they become floats."""
    import pandas as pd

    index = domains if columns is None else columns
    if domains is not None and columns is not None:
        outer = domains.repeat(len(columns))
        levels = [outer.get_level_values(k) for k in range(outer.nlevels)]
        inner = columns.take(np.tile(range(len(columns)), len(domains)))
        index = pd.MultiIndex.from_arrays([*levels, inner])
    return with_results(Estimate(None, None, None, None, method, level, index), results)


def with_results(labelled: Estimate, results: Results) -> Estimate:
    """Return an estimate with the same labels and other numbers. Any correlations are kept."""
    is_single = labelled.index is None
    estimate, se, lower, upper = (part.item() if is_single else part.ravel() for part in results)
    changed = replace(labelled, estimate=estimate, se=se, lower=lower, upper=upper)
    if labelled.covariance is None:
        return changed
    return _with_covariance(changed, labelled.covariance.to_numpy())


def with_details(
    estimate: Estimate,
    *,
    n: ArrayLike | None,
    df: ArrayLike | None,
    covariance: Floats | None = None,
) -> Estimate:
    """Return an estimate with its sample sizes, degrees of freedom and perhaps joint errors.

    `n` and `df` have one entry in all, one for each domain, or one for each row. `covariance` has
    a row and a column for each row of the estimate. Only its correlations count, so that it always
    agrees with the standard errors. Without it, the estimate keeps any covariance that it has.
    """
    detailed = replace(estimate, n=_by_row(n, int, estimate), df=_by_row(df, float, estimate))
    return detailed if covariance is None else _with_covariance(detailed, covariance)


def complement(share: Estimate) -> Estimate:
    """Return the estimate of one minus a share, whose errors have the same covariance."""
    return replace(share, estimate=1 - share.estimate, lower=1 - share.upper, upper=1 - share.lower)


def check_level(level: float) -> float:
    """Return the coverage that is asked of an interval, if it is a possible one."""
    return check_number("level", level, 1e-6, 1 - 1e-12)


def html_table(caption: str, table: pd.DataFrame, index: bool = True) -> str:
    """Return a table as HTML for a notebook, with all of its text escaped."""
    body = table.to_html(index=index, max_rows=60, border=0, float_format="{:.6g}".format)
    return f"<p>{escape(caption)}</p>{body}"


def _by_row(values: ArrayLike | None, kind: type[int | float], estimate: Estimate) -> Any:
    """Repeat each domain's value for its rows of the estimate. A single value gets a number."""
    if values is None:
        return None
    flat = np.asarray(values).astype(kind).ravel()
    if estimate.index is None:
        return flat.item()
    return np.repeat(flat, len(estimate.index) // max(len(flat), 1)).reshape(len(estimate.index))


def _with_covariance(estimate: Estimate, covariance: Floats) -> Estimate:
    """Return the estimate with the correlations of this matrix, at its own standard errors."""
    matrix = with_standard_errors(np.atleast_2d(covariance), np.atleast_1d(estimate.se))
    return replace(estimate, covariance=_labelled_matrix(matrix, estimate.index))


def _labelled_matrix(matrix: Floats, index: pd.Index[Any] | None) -> pd.DataFrame:
    """Return a square matrix as a table, with the same labels on both axes."""
    import pandas as pd

    return pd.DataFrame(matrix, index=index, columns=index, copy=False)
