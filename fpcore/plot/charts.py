"""Charts of estimates, fits and simulation studies."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special

from fpcore._types import Booleans, Floats, Integers
from fpcore.covariance import Covariance
from fpcore.errors import InputError
from fpcore.estimate import Estimate
from fpcore.kernels import covariance_matrix
from fpcore.models.base import Fit
from fpcore.plot.axes import ACCENT, FAINT, INK, axes, text
from fpcore.simulate import Study

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_LABELS = 60  # More domains than this are drawn without their labels.
_MOST_CURVES = 10  # Matplotlib has this many colours before it repeats them.
_MOST_RESIDUALS = 5000  # More residuals than this are thinned.
_EXTREME_RESIDUALS = 50  # Thinning keeps this many at each end.


def variogram(
    bins: pd.DataFrame, covariance: Covariance | None = None, *, ax: Axes | None = None
) -> Axes:
    """Plot an empirical semivariogram or covariogram, and a fitted curve.

    Parameters
    ----------
    bins : pandas.DataFrame
        A table from `fp.semivariogram` or `fp.covariogram`.
    covariance : Covariance, optional
        A fitted covariance to draw as a curve. An anisotropic one is drawn along its major axis.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.
    """
    columns = getattr(bins, "columns", ())
    name = "semivariance" if "semivariance" in columns else "covariance"
    if name not in columns:
        raise InputError("Give a table from fp.semivariogram or fp.covariogram.")
    panel: Axes = axes(ax)
    sizes = 10 + 70 * bins.pairs / bins.pairs.max()
    panel.scatter(bins.distance, bins[name], s=sizes, color=INK, label="Sample, sized by pairs")
    if covariance is not None:
        lags = np.linspace(0, 1.03 * bins.distance.max(), 200)
        curve = covariance_matrix(replace(covariance, anisotropy=None), lags[:1], lags)[0]
        if name == "semivariance":
            sill = curve[0] + (covariance.nugget or 0)
            curve = sill - curve
        panel.plot(lags, curve, color=ACCENT, label=f"{type(covariance).__name__} fit")
    bottom = min(bins[name].min() * 1.1, 0)
    panel.set(xlabel="Distance", ylabel=name.capitalize(), xlim=0, ylim=bottom)
    panel.legend(frameon=False)
    return panel


def cdf(estimate: Estimate, *, ax: Axes | None = None) -> Axes:
    """Plot a distribution function with its pointwise intervals, as one curve for each domain.

    Parameters
    ----------
    estimate : Estimate
        The result of `cdf` or `exceedance` at a list of values, for at most 10 domains.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.
    """
    table = _table(estimate)
    *by, last = table.index.names
    if last != "at":
        raise InputError("Give the result of cdf() or exceedance() at a list of values.")
    curves: list[tuple[Any, pd.DataFrame]] = [(None, table)]
    if by:
        levels = list(range(len(by))) if len(by) > 1 else 0
        curves = list(table.groupby(level=levels))
    if len(curves) > _MOST_CURVES:
        raise InputError(f"{len(curves):,} curves cannot be told apart. Use plot.intervals.")

    panel: Axes = axes(ax)
    lines = []
    names = []
    for domain, rows in curves:
        curve = rows.sort_index()
        at = curve.index.get_level_values(-1)
        (line,) = panel.plot(at, curve.estimate, color=None if by else INK)
        panel.fill_between(at, curve.lower, curve.upper, color=line.get_color(), alpha=0.2, lw=0)
        lines.append(line)
        note = " (sample only)" if _is_sample_only(curve).all() else ""
        names.append(text(domain) + note)
    if by:
        panel.legend(lines, names, title=text(by), frameon=False)
    elif _is_sample_only(table).all():
        panel.legend(lines, ["Sample only"], frameon=False)
    ylabel = f"Share, with its {100 * estimate.level:g}% interval"
    panel.set(xlabel="Value", ylabel=ylabel, ylim=(0, 1))
    return panel


def intervals(estimate: Estimate, *, ax: Axes | None = None) -> Axes:
    """Plot each domain's estimate and interval, in order of size.

    Domains without an observed unit get another colour, and those without an unobserved unit a
    cross.

    Parameters
    ----------
    estimate : Estimate
        Any result. Its rows are labelled if there are at most 60.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.
    """
    table = _table(estimate).sort_values("estimate")
    heights = np.arange(len(table))
    are_few = len(table) <= _MOST_LABELS
    panel: Axes = axes(ax, height=1.3 + 0.17 * max(len(table), 6) if are_few else 5)
    line_width = 1.6 if are_few else 0.7
    marker_size = 4 if are_few else 1.5

    is_sampled = table.sampled.to_numpy() if "sampled" in table else np.ones(len(table), bool)
    is_bounded = np.isfinite(table.upper - table.lower).to_numpy()
    groups = [(is_sampled, INK, "Sampled"), (~is_sampled, ACCENT, "Not sampled")]
    for rows, colour, label in groups:
        bars = rows & is_bounded
        lower = table.lower[bars]
        upper = table.upper[bars]
        panel.hlines(heights[bars], lower, upper, color=colour, alpha=0.5, lw=line_width)
        values = table.estimate[rows]
        panel.plot(values, heights[rows], "o", color=colour, ms=marker_size, label=label)
    is_sample_only = _is_sample_only(table)
    if is_sample_only.any():
        values = table.estimate[is_sample_only]
        panel.plot(values, heights[is_sample_only], "x", color=ACCENT, ms=8, label="Sample only")
    if not is_sampled.all() or is_sample_only.any():
        panel.legend(frameon=False, loc="lower right")

    if are_few and estimate.index is not None:
        panel.set_yticks(heights, [text(label) for label in table.index])
    else:
        panel.set_yticks([], [])
    xlabel = f"Estimate, with its {100 * estimate.level:g}% interval"
    ylabel = "" if estimate.index is None else text(list(table.index.names))
    panel.set(xlabel=xlabel, ylabel=ylabel, ylim=(-1, len(table)))
    return panel


def residuals(fit: Fit, *, ax: Iterable[Axes] | None = None) -> tuple[Axes, Axes]:
    """Plot standardised residuals against fitted values, and against normal quantiles.

    A spatial model's residuals are from predicting each observation from the others. A binary
    response's residuals are pooled within bins of the fitted value.

    Parameters
    ----------
    fit : Fit
        Any fitted model.
    ax : sequence of matplotlib.axes.Axes, optional
        The two axes to draw on. By default a new figure is made.

    Returns
    -------
    sequence of matplotlib.axes.Axes
        The two axes that were drawn on.
    """
    if not hasattr(fit, "_checks"):
        raise InputError(f"A {type(fit).__name__} has no residuals to show.")
    fitted, errors = fit._checks()
    if np.isin(fit._data.response, (0, 1)).all():
        fitted, errors = _binned(fitted, errors)
    ranks = _ranks_to_show(len(errors))
    shown = np.argsort(errors)[ranks]
    normal_quantiles = special.ndtri((ranks + 0.5) / len(errors))

    left, right = axes(ax, panels=2, height=3.8)
    style = {"s": 12 if len(errors) < 500 else 4, "color": INK, "alpha": 0.6, "linewidths": 0}
    left.scatter(fitted[shown], errors[shown], **style)
    left.axhline(0, color=ACCENT, lw=1)
    left.set(xlabel="Fitted value", ylabel="Standardised residual")
    right.scatter(normal_quantiles, errors[shown], **style)
    right.axline((0, 0), slope=1, color=ACCENT, lw=1)
    right.set(xlabel="Normal quantile")
    return left, right


def study(
    result: Study | pd.DataFrame, *, level: float = 0.95, ax: Iterable[Axes] | None = None
) -> Sequence[Axes]:
    """Plot each approach's bias, RMSE and coverage, ± 2 Monte Carlo standard errors.

    Parameters
    ----------
    result : Study or pandas.DataFrame
        The result of `fp.simulate.study` or `fp.simulate.compare`.
    level : float, default 0.95
        The nominal coverage, which is marked by a line.
    ax : sequence of matplotlib.axes.Axes, optional
        The three axes to draw on. By default a new figure is made.

    Returns
    -------
    sequence of matplotlib.axes.Axes
        The three axes that were drawn on.
    """
    table = result.summary if isinstance(result, Study) else result
    if "coverage_se" not in getattr(table, "columns", ()):
        raise InputError("Give the result of fp.simulate.study or fp.simulate.compare.")
    # The columns before the first measure name the approach.
    labels = table.iloc[:, : list(table.columns).index("bias")]
    names = [text(row) for row in labels.itertuples(index=False, name=None)]
    rows = np.arange(len(table))

    panels: Sequence[Axes] = axes(ax, panels=3, height=1.2 + 0.35 * min(len(table), 40))
    measures = [("bias", "Bias", 0), ("rmse", "RMSE", 0), ("coverage", "Coverage", level)]
    for panel, (name, label, target) in zip(panels, measures, strict=True):
        panel.locator_params("x", nbins=4)
        panel.axvline(target, color=FAINT, lw=1)
        panel.errorbar(table[name], rows, xerr=2 * table[f"{name}_se"], fmt="o", color=INK, ms=5)
        panel.set(xlabel=label, ylim=(len(table) - 0.5, -0.5), yticks=rows, yticklabels=[])
    panels[0].set_yticks(rows, names)
    return panels


def _table(estimate: Estimate) -> pd.DataFrame:
    """Return an estimate as a table, and refuse anything else."""
    if not isinstance(estimate, Estimate):
        raise InputError(f"Expected an Estimate, not a {type(estimate).__name__}.")
    return estimate.to_pandas()


def _is_sample_only(table: pd.DataFrame) -> Booleans:
    """Mark the results for which no unobserved unit was given."""
    if "sample_only" not in table:
        return np.zeros(len(table), bool)
    return np.asarray(table.sample_only, bool)


def _binned(fitted: Floats, errors: Floats) -> tuple[Floats, Floats]:
    """Return the mean fitted value and the standardised sum of residuals in each of √n bins."""
    bins = np.array_split(np.argsort(fitted), int(np.sqrt(len(fitted))))
    means = np.array([fitted[rows].mean() for rows in bins])
    sums = np.array([errors[rows].sum() / len(rows) ** 0.5 for rows in bins])
    return means, sums


def _ranks_to_show(n: int) -> Integers:
    """Return evenly spaced ranks among n residuals, together with all the extreme ones."""
    spaced = np.linspace(0, n - 1, _MOST_RESIDUALS).astype(int)
    lowest = np.arange(min(n, _EXTREME_RESIDUALS))
    highest = np.arange(max(n - _EXTREME_RESIDUALS, 0), n)
    return np.unique(np.concatenate([spaced, lowest, highest]))
