"""One sample's estimates beside the truth, and the scores of many such samples."""

import warnings
from collections.abc import Iterator
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

import fpcore as fp
from benchmarks.coverage.populations import NAMES, SAMPLERS, case

SHARES = [0.1, 0.5, 0.9]
NO_DESIGN = "none"  # a simple random sample whose design is not passed on


@cache
def truths(name: str) -> dict[str, Any]:
    """Return the population's own value of everything that is estimated."""
    known = case(name)
    y = known.table[known.response]
    quantiles = np.quantile(y, SHARES, method="inverted_cdf")
    return {
        "quantile": quantiles,
        "share": np.array([(y <= limit).mean() for limit in quantiles]),
        "mean": y.mean(),
        "domain mean": y.groupby(known.table[known.domains]).mean().to_numpy(),
    }


def trial(name: str, sampler: str, number: int) -> list[dict[str, Any]]:
    """Draw one sample, and return a record for each of its estimates."""
    known = case(name)
    truth = truths(name)
    seed = [NAMES.index(name), (*SAMPLERS, NO_DESIGN).index(sampler), number]
    rng = np.random.default_rng(seed)
    sample = known.draw("simple" if sampler == NO_DESIGN else sampler, rng)
    table = known.table.assign(**{known.response: sample.table[known.response]})
    at = truth["quantile"]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", fp.FpcoreWarning)
        design = sample.design()
        try:
            fit = known.model().fit(table)
            population = fit.population(design=None if sampler == NO_DESIGN else design)
        except fp.InputError:  # The sample missed a level of a factor.
            return [{"population": name, "design": sampler, "quantity": "refused"}]
        estimates = [
            ("share", "default", population.cdf(at, rng=rng)),
            ("share", "design alone", design.cdf(known.response, at)),
            ("quantile", "default", population.quantile(SHARES, rng=rng)),
            ("mean", "default", population.mean()),
            ("domain mean", "default", population.mean(by=known.domains)),
        ]
        if sampler == NO_DESIGN:
            plain: dict[str, Any] = {"method": "difference", "draws": 0}
            estimates.append(("share", "difference", population.cdf(at, **plain)))
            estimates.append(("quantile", "difference", population.quantile(SHARES, **plain)))
    return [
        {"population": name, "design": sampler, "quantity": quantity, "method": method, **record}
        for quantity, method, estimate in estimates
        for record in records(estimate, truth[quantity])
    ]


def records(estimate: fp.Estimate, truth: Any) -> Iterator[dict[str, Any]]:
    """Yield the error of each row of an estimate, its width, and whether it covers the truth."""
    parts = np.atleast_1d(truth, estimate.estimate, estimate.lower, estimate.upper)
    for cell, (true, value, lower, upper) in enumerate(zip(*parts, strict=True)):
        rounding = 1e-12 * abs(true)
        yield {
            "cell": cell,
            "squared error": (value - true) ** 2,
            "covers": lower - rounding <= true <= upper + rounding,
            "width": upper - lower,
            "by model": estimate.method.startswith("Chambers"),
        }


def cells(trials: pd.DataFrame) -> pd.DataFrame:
    """Return the mean of each score over the trials, for each estimate."""
    keys = ["design", "population", "quantity", "method", "cell"]
    scores = ["squared error", "covers", "width", "by model"]
    return trials.astype(dict.fromkeys(scores, float)).groupby(keys, sort=False)[scores].mean()


def table(scored: pd.DataFrame) -> str:
    """Return a Markdown table of coverages in percent, by design and population."""
    lines = [
        "| Design | Population | Shares | Quantiles | Mean | Domain means: average, worst "
        "| Width of shares |",
        "| --- | --- | --- | --- | --- | --- | --- |",
    ]
    for (design, name), own in scored.groupby(["design", "population"], sort=False):
        rows = own.droplevel(["design", "population"]).sort_index()
        covers = 100 * rows.covers.xs("default", level="method")
        domains = covers["domain mean"]
        widths = rows.width["share"]
        columns = [
            design,
            name,
            *(", ".join(f"{c:.1f}" for c in covers[q]) for q in ("share", "quantile", "mean")),
            f"{domains.mean():.1f}, {domains.min():.1f}",
            f"{(widths['default'] / widths['design alone']).mean():.2f}",
        ]
        lines.append(f"| {' | '.join(map(str, columns))} |")
    return "\n".join(lines)


def error_ratios(scored: pd.DataFrame) -> "pd.Series[float]":
    """Return the default's RMSE over the difference estimator's, on average, without a design."""
    errors = scored["squared error"][NO_DESIGN].unstack("method").dropna(subset="difference")
    errors = errors[errors["difference"] > 0]
    return np.sqrt(errors["default"] / errors["difference"]).groupby("quantity").mean()
