"""The result of every estimator."""

from __future__ import annotations

from dataclasses import dataclass, replace
from html import escape
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from fpcore._types import Floats
from fpcore.errors import check_number

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, eq=False, repr=False)
class Estimate:
    """Estimates with their standard errors and intervals.

    The values are floats for a single quantity. For several they are arrays, labelled by `index`.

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

    Examples
    --------
    >>> import fpcore as fp
    >>> sample = {"y": [3, 7, 4, 9, 6, 1], "zone": list("aaabbb")}
    >>> result = fp.Design(sample, sizes=60).mean("y", by="zone")
    >>> result.estimate.round(2)
    array([4.67, 5.33])
    >>> list(result.index)
    ['a', 'b']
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
    """Return an estimate with the same labels and other numbers."""
    is_single = labelled.index is None
    estimate, se, lower, upper = (part.item() if is_single else part.ravel() for part in results)
    return replace(labelled, estimate=estimate, se=se, lower=lower, upper=upper)


def complement(share: Estimate) -> Estimate:
    """Return the estimate of one minus a share."""
    return replace(share, estimate=1 - share.estimate, lower=1 - share.upper, upper=1 - share.lower)


def check_level(level: float) -> float:
    """Return the coverage that is asked of an interval, if it is a possible one."""
    return check_number("level", level, 1e-6, 1 - 1e-12)


def html_table(caption: str, table: pd.DataFrame, index: bool = True) -> str:
    """Return a table as HTML for a notebook, with all of its text escaped."""
    body = table.to_html(index=index, max_rows=60, border=0, float_format="{:.6g}".format)
    return f"<p>{escape(caption)}</p>{body}"
