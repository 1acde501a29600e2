"""What a study found."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from fpcore.errors import warn
from fpcore.estimate import html_table
from fpcore.simulate.records import NUMBERS, VALUES, Record

_ROUNDING = 1e-12  # An interval that misses the truth by this share of it still covers it.


@dataclass(frozen=True, eq=False, repr=False)
class Study:
    """The results of a repeated-sampling study.

    Attributes
    ----------
    summary : pandas.DataFrame
        Each approach's `bias`, `rmse`, `coverage` and interval `length`, over the trials that did
        not fail. The columns that end in ``_se`` are their Monte Carlo standard errors. `trials`,
        `failed` and `warned` count trials.
    trials : pandas.DataFrame
        A row for each trial and approach, with the `truth`, the `estimate`, its `se`, `lower` and
        `upper`, and the text of any `error` or `warning`.
    """

    summary: pd.DataFrame
    trials: pd.DataFrame

    def __repr__(self) -> str:
        return self.summary.to_string(index=False, float_format=_rounded)

    def _repr_html_(self) -> str:
        caption = f"A study of {self.trials.trial.nunique():,} trials"
        return html_table(caption, self.summary, index=False)


def summarised(records: list[Record], keys: list[str]) -> Study:
    """Return the study of these records, each of which has a trial's number, `keys` and values."""
    table = pd.DataFrame(records, columns=["trial", *keys, *VALUES])
    table = table.astype(dict.fromkeys(NUMBERS, float))
    _count_missing_values(table, keys)
    rows = [
        dict(zip(keys, labels, strict=True)) | _measures(group)
        for labels, group in table.groupby(keys, sort=False, dropna=False)
    ]
    failed = table[table.error.notna()]
    if len(failed):
        warn(
            f"{failed.trial.nunique():,} of {table.trial.nunique():,} trials had a failure, "
            f"counted in the column 'failed'. The first was {failed.error.iloc[0]}"
        )
    return Study(pd.DataFrame(rows), table)


def _rounded(value: float) -> str:
    """Return four significant digits of a score, or all the digits of a large whole part."""
    return f"{value:.0f}" if 1e3 <= abs(value) < 1e15 else f"{value:.4g}"


def _count_missing_values(table: pd.DataFrame, keys: list[str]) -> None:
    """Give an error or a warning to each row that the summary's means would silently skip."""
    for column in ("estimate", "truth"):
        is_missing = ~np.isfinite(table[column]) & table.error.isna()
        if is_missing.any():
            table["error"] = table.error.mask(is_missing, f"There was no finite {column}.")

    has_interval = table.lower.notna() & table.upper.notna()
    approaches = [table[key] for key in keys if key not in ("domain", "at")]
    is_expected = has_interval.groupby(approaches).transform("any")
    is_lacking = is_expected & ~has_interval & table.error.isna()
    if is_lacking.any():
        noted = (table.warning.fillna("") + " There was no interval.").str.lstrip()
        table["warning"] = table.warning.mask(is_lacking, noted)
        warn(
            f"{table.trial[is_lacking].nunique():,} of {table.trial.nunique():,} trials had an "
            "estimate without an interval. They are counted in the column 'warned', and left out "
            "of the coverage and the length."
        )


def _measures(group: pd.DataFrame) -> dict[str, float]:
    """Return the summary of one approach's trials.

    The Monte Carlo error of the RMSE follows from that of the mean square by the delta method.
    """
    succeeded = group[group.error.isna()]
    truth = succeeded.truth
    errors = succeeded.estimate - truth
    rmse = np.sqrt((errors**2).mean())

    slack = _ROUNDING * truth.abs()
    is_inside = (succeeded.lower - slack <= truth) & (truth <= succeeded.upper + slack)
    has_interval = succeeded.lower.notna() & succeeded.upper.notna()
    covered = is_inside.astype(float).where(has_interval)
    lengths = succeeded.upper - succeeded.lower
    with np.errstate(invalid="ignore"):  # An interval may be infinite.
        return {
            "bias": errors.mean(),
            "rmse": rmse,
            "coverage": covered.mean(),
            "length": lengths.mean(),
            "bias_se": errors.sem(),
            "rmse_se": (errors**2).sem() / (2 * rmse) if rmse else 0.0,
            "coverage_se": covered.sem(),
            "length_se": lengths.sem(),
            "trials": len(group),
            "failed": len(group) - len(succeeded),
            "warned": int(group.warning.notna().sum()),
        }
