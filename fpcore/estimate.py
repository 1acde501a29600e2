"""The result of every estimator."""

from __future__ import annotations

from dataclasses import dataclass, replace
from html import escape
from typing import TYPE_CHECKING, Any

import numpy as np

from fpcore._types import Floats
from fpcore.errors import check_number

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, eq=False, repr=False)
class Estimate:
    """Estimates with standard errors and intervals of coverage `level`.

    The values are floats for one quantity. For several they are arrays, labelled by `index`.
    Bayesian and small-area estimates by domain also say whether each has a `sampled` unit.
    `sample_only` marks the results for which no unobserved unit was given, and is otherwise None.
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
        """A row for each quantity, with columns estimate, se, lower and upper."""
        import pandas as pd

        marks = [name for name in ("sampled", "sample_only") if getattr(self, name) is not None]
        names = ["estimate", "se", "lower", "upper", *marks]
        return pd.DataFrame({n: np.atleast_1d(getattr(self, n)) for n in names}, index=self.index)

    def __repr__(self) -> str:
        table = self.to_pandas().to_string(index=self.index is not None, max_rows=60)
        return f"{self.method}, {100 * self.level:g}% interval\n{table}"

    def _repr_html_(self) -> str:
        caption = f"{self.method}, {100 * self.level:g}% interval"
        return html_table(caption, self.to_pandas(), self.index is not None)


def html_table(caption: str, table: pd.DataFrame, index: bool = True) -> str:
    """For notebooks. All text is escaped."""
    body = table.to_html(index=index, max_rows=60, border=0, float_format="{:.6g}".format)
    return f"<p>{escape(caption)}</p>{body}"


def check_level(level: float) -> float:
    return check_number("level", level, 1e-6, 1 - 1e-12)


def tabulate(
    parts: list[Floats],
    method: str,
    level: float,
    domains: pd.Index[Any] | None,
    columns: pd.Index[Any] | None,
) -> Estimate:
    """From the estimates, standard errors and limits, each of shape (domains, columns)."""
    import pandas as pd

    index = domains if columns is None else columns
    if domains is not None and columns is not None:
        outer = domains.repeat(len(columns))
        levels = [outer.get_level_values(k) for k in range(outer.nlevels)]
        inner = columns.take(np.tile(range(len(columns)), len(domains)))
        index = pd.MultiIndex.from_arrays([*levels, inner])
    estimate, se, lower, upper = (part.item() if index is None else part.ravel() for part in parts)
    return Estimate(estimate, se, lower, upper, method, level, index)


def complement(share: Estimate) -> Estimate:
    return replace(share, estimate=1 - share.estimate, lower=1 - share.upper, upper=1 - share.lower)
