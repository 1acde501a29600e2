"""What a study found."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from fpcore.errors import warn
from fpcore.estimate import html_table

VALUES = ["truth", "estimate", "se", "lower", "upper", "error", "warning"]


@dataclass(frozen=True, eq=False, repr=False)
class Study:
    """`trials` has a row for each trial and approach, with the `error` of any that failed.

    `summary` has each approach's bias, rmse, coverage and interval length over the others. The
    columns that end in _se are their Monte Carlo standard errors.
    """

    summary: pd.DataFrame
    trials: pd.DataFrame

    def __repr__(self) -> str:
        return self.summary.to_string(index=False, float_format="{:.4g}".format)

    def _repr_html_(self) -> str:
        return html_table(f"A study of {self.trials.trial.nunique():,} trials", self.summary, False)


def summarised(records: list[list[object]], keys: list[str]) -> Study:
    """A record has the trial's number, the keys and then the VALUES."""
    table = pd.DataFrame(records, columns=["trial", *keys, *VALUES])
    table = table.astype(dict.fromkeys(VALUES[:5], float))
    _count_missing_values(table, keys)
    rows = [
        dict(zip(keys, labels, strict=True)) | _measures(group)
        for labels, group in table.groupby(keys, sort=False, dropna=False)
    ]
    if len(failed := table[table.error.notna()]):
        warn(
            f"{failed.trial.nunique():,} of {table.trial.nunique():,} trials had a failure, "
            f"counted in the column 'failed'. The first was {failed.error.iloc[0]}"
        )
    return Study(pd.DataFrame(rows), table)


def _count_missing_values(table: pd.DataFrame, keys: list[str]) -> None:
    """Give an error or a warning to each row that the summary's means would silently skip."""
    for column in ("estimate", "truth"):
        is_missing = ~np.isfinite(table[column]) & table.error.isna()
        if is_missing.any():
            table["error"] = table.error.mask(is_missing, f"There was no finite {column}.")

    has_interval = table.lower.notna() & table.upper.notna()
    approaches = [table[key] for key in keys if key != "domain"]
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
    good = group[group.error.isna()]
    errors, slack = good.estimate - good.truth, 1e-12 * good.truth.abs()
    inside = (good.lower - slack <= good.truth) & (good.truth <= good.upper + slack)
    covered = inside.astype(float).where(good.lower.notna() & good.upper.notna())
    lengths, rmse = good.upper - good.lower, np.sqrt((errors**2).mean())
    with np.errstate(invalid="ignore"):  # an interval may be infinite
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
            "failed": len(group) - len(good),
            "warned": int(group.warning.notna().sum()),
        }
