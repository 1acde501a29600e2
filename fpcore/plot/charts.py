"""Estimates, fits and studies as charts."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from fpcore.covariance import Covariance
from fpcore.errors import InputError
from fpcore.estimate import Estimate
from fpcore.kernels import covariance_matrix
from fpcore.plot.axes import ACCENT, FAINT, INK, axes, text
from fpcore.simulate import Study

_MOST_LABELS = 60
_MOST_CURVES = 10
_MOST_RESIDUALS = 5000


def variogram(bins: pd.DataFrame, covariance: Covariance | None = None, *, ax: Any = None) -> Any:
    """A table from `semivariogram` or `covariogram`, and a covariance along its major axis."""
    name = next(
        (n for n in ("semivariance", "covariance") if n in getattr(bins, "columns", ())), None
    )
    if name is None:
        raise InputError("Give a table from fp.semivariogram or fp.covariogram.")
    ax, sizes = axes(ax), 10 + 70 * bins.pairs / bins.pairs.max()
    ax.scatter(bins.distance, bins[name], s=sizes, color=INK, label="Sample, sized by pairs")
    if covariance is not None:
        lags = np.linspace(0, 1.03 * bins.distance.max(), 200)
        curve = covariance_matrix(replace(covariance, anisotropy=None), lags[:1], lags)[0]
        if name == "semivariance":
            curve = curve[0] + (covariance.nugget or 0) - curve
        ax.plot(lags, curve, color=ACCENT, label=f"{type(covariance).__name__} fit")
    ax.set(xlabel="Distance", ylabel=name.capitalize(), xlim=0, ylim=min(bins[name].min() * 1.1, 0))
    ax.legend(frameon=False)
    return ax


def cdf(estimate: Estimate, *, ax: Any = None) -> Any:
    """A `cdf` or `exceedance` at several values, with its band, and a curve for each domain."""
    table = _table(estimate)
    if table.index.names[-1] != "at":
        raise InputError("Give the result of cdf() or exceedance() at a list of values.")
    outer = list(range(table.index.nlevels - 1))
    curves = list(table.groupby(level=outer if len(outer) > 1 else 0)) if outer else [(None, table)]
    if len(curves) > _MOST_CURVES:
        raise InputError(f"{len(curves):,} curves cannot be told apart. Use plot.intervals.")
    ax, lines = axes(ax), []
    for _, own in curves:
        at = (own := own.sort_index()).index.get_level_values(-1)
        lines += ax.plot(at, own.estimate, **({} if outer else {"color": INK}))
        ax.fill_between(at, own.lower, own.upper, color=lines[-1].get_color(), alpha=0.2, lw=0)
    marks = [" (sample only)" if _is_sample_only(own) else "" for _, own in curves]
    if not outer and marks[0]:
        ax.legend(lines, ["Sample only"], frameon=False)
    if outer:
        names = [text(label) + mark for (label, _), mark in zip(curves, marks, strict=True)]
        ax.legend(lines, names, title=text(list(table.index.names[:-1])), frameon=False)
    ax.set(
        xlabel="Value", ylabel=f"Share, with its {100 * estimate.level:g}% interval", ylim=(0, 1)
    )
    return ax


def _is_sample_only(rows: pd.DataFrame) -> bool:
    return "sample_only" in rows and bool(rows.sample_only.all())


def intervals(estimate: Estimate, *, ax: Any = None) -> Any:
    """Each domain's estimate and interval, in order of size. Unsampled domains stand out."""
    table = _table(estimate).sort_values("estimate")
    rows, is_few = np.arange(len(table)), len(table) <= _MOST_LABELS
    ax = axes(ax, height=1.3 + 0.17 * max(len(table), 6) if is_few else 5)
    sampled = table.sampled.to_numpy() if "sampled" in table else rows >= 0
    for chosen, colour, label in ((sampled, INK, "Sampled"), (~sampled, ACCENT, "Not sampled")):
        own = table[chosen & np.isfinite(table.upper - table.lower)]
        finite = rows[chosen & np.isfinite(table.upper - table.lower)]
        ax.hlines(finite, own.lower, own.upper, color=colour, alpha=0.5, lw=1.6 if is_few else 0.7)
        ax.plot(
            table.estimate[chosen],
            rows[chosen],
            "o",
            color=colour,
            ms=4 if is_few else 1.5,
            label=label,
        )
    sample_only = table.sample_only.to_numpy() if "sample_only" in table else rows < 0
    if sample_only.any():
        marked = table.estimate[sample_only]
        ax.plot(marked, rows[sample_only], "x", color=ACCENT, ms=8, label="Sample only")
    if not sampled.all() or sample_only.any():
        ax.legend(frameon=False, loc="lower right")
    labelled = is_few and estimate.index is not None
    ax.set_yticks(rows if labelled else [], [text(label) for label in table.index] * labelled)
    ax.set(xlabel=f"Estimate, with its {100 * estimate.level:g}% interval", ylim=(-1, len(table)))
    ax.set_ylabel("" if estimate.index is None else text(list(table.index.names)))
    return ax


def residuals(fit: Any, *, ax: Any = None) -> Any:
    """On two axes: standardised residuals against fitted values, and against normal quantiles.

    Those of spatial models are of predictions from the other observations. Those of a binary
    response are sums within bins of the fitted value.
    """
    if not hasattr(fit, "_checks"):
        raise InputError(f"A {type(fit).__name__} has no residuals to show.")
    (fitted, errors), (left, right) = fit._checks(), axes(ax, 2, 3.8)
    if np.isin(fit._data.response, (0, 1)).all():
        bins = np.array_split(np.argsort(fitted), int(np.sqrt(len(fitted))))
        fitted, errors = np.transpose(
            [(fitted[b].mean(), errors[b].sum() / len(b) ** 0.5) for b in bins]
        )
    order, n = np.argsort(errors), len(errors)
    ranks = np.unique(
        np.r_[np.linspace(0, n - 1, _MOST_RESIDUALS).astype(int), : min(n, 50), max(n - 50, 0) : n]
    )
    style = {"s": 12 if n < 500 else 4, "color": INK, "alpha": 0.6, "linewidths": 0}
    left.scatter(fitted[order[ranks]], errors[order[ranks]], **style)
    left.axhline(0, color=ACCENT, lw=1)
    left.set(xlabel="Fitted value", ylabel="Standardised residual")
    right.scatter(special.ndtri((ranks + 0.5) / n), errors[order[ranks]], **style)
    right.axline((0, 0), slope=1, color=ACCENT, lw=1)
    right.set(xlabel="Normal quantile")
    return left, right


def study(result: Study | pd.DataFrame, *, level: float = 0.95, ax: Any = None) -> Any:
    """On three axes: each approach's bias, RMSE and coverage, ± 2 Monte Carlo errors."""
    table = result.summary if isinstance(result, Study) else result
    if "coverage_se" not in getattr(table, "columns", ()):
        raise InputError("Give the result of fp.simulate.study or fp.simulate.compare.")
    names = table.iloc[:, : list(table.columns).index("bias")].itertuples(index=False, name=None)
    panels, rows = axes(ax, 3, 1.2 + 0.35 * min(len(table), 40)), np.arange(len(table))
    measures = ("bias", "Bias", 0), ("rmse", "RMSE", 0), ("coverage", "Coverage", level)
    for panel, (name, label, aim) in zip(panels, measures, strict=True):
        panel.locator_params("x", nbins=4)
        panel.axvline(aim, color=FAINT, lw=1)
        panel.errorbar(table[name], rows, xerr=2 * table[f"{name}_se"], fmt="o", color=INK, ms=5)
        panel.set(xlabel=label, ylim=(len(table) - 0.5, -0.5), yticks=rows, yticklabels=[])
    panels[0].set_yticks(rows, [text(name) for name in names])
    return panels


def _table(estimate: Estimate) -> pd.DataFrame:
    if not isinstance(estimate, Estimate):
        raise InputError(f"Expected an Estimate, not a {type(estimate).__name__}.")
    return estimate.to_pandas()
