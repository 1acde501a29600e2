"""The empirical semivariogram and covariogram, weighted as in Weaver (1996, equation 7)."""

from collections.abc import Sequence
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from fpcore._types import Floats
from fpcore.errors import LARGEST, SMALLEST, InputError, check_integer, check_number
from fpcore.kernels.inputs import as_floats, as_joint
from fpcore.kernels.variogram import Binning, diameter
from fpcore.solvers.linear.trend import Trend
from fpcore.tables import labels
from fpcore.tables.coordinates import Coordinates
from fpcore.tables.formula import observe
from fpcore.tables.labels import By
from fpcore.tables.table import Table, matches


def semivariogram(
    table: object,
    formula: str,
    coords: str | Sequence[str] | None = None,
    *,
    bins: int | ArrayLike = 15,
    cutoff: float | None = None,
    crs: Any = None,
    probabilities: str | None = None,
    strata: By = None,
    joint_probabilities: ArrayLike | None = None,
) -> pd.DataFrame:
    """Half the mean squared difference between observed units, by their distance.

    `formula` is a column's name, an expression such as "log(area)", or a formula whose least
    squares residuals are used. `bins` is the edges, or a number of equal bins up to `cutoff`, which
    defaults to half the diagonal of the box around the units. A bin is (lower, upper], and one from
    0 also holds coincident units. The result has a row for each bin with pairs: lower, upper,
    pairs, distance and semivariance.

    A pair can weigh by one over its chance of being sampled. That is an entry of the observed rows'
    `joint_probabilities`, or follows from the column `probabilities` as under simple random
    sampling within `strata`.
    """
    pairs = _Pairs(table, formula, coords, crs, probabilities, strata, joint_probabilities)
    return pairs.binned(bins, cutoff, "semivariance")


def covariogram(
    table: object,
    formula: str,
    coords: str | Sequence[str] | None = None,
    *,
    bins: int | ArrayLike = 15,
    cutoff: float | None = None,
    crs: Any = None,
    probabilities: str | None = None,
    strata: By = None,
    joint_probabilities: ArrayLike | None = None,
) -> pd.DataFrame:
    """As `semivariogram`, with the mean product of residuals in a column covariance.

    The first row pairs each unit with itself, and so holds the variance.
    """
    pairs = _Pairs(table, formula, coords, crs, probabilities, strata, joint_probabilities)
    binned, values = pairs.binned(bins, cutoff, "covariance"), pairs.residuals
    own = 0.0, 0.0, len(values), 0.0, np.average(values**2, weights=pairs.weights)
    return pd.concat([pd.DataFrame([own], columns=binned.columns), binned], ignore_index=True)


class _Pairs:
    def __init__(
        self,
        table: object,
        formula: str,
        coords: By,
        crs: Any,
        probabilities: str | None,
        strata: By,
        joint: ArrayLike | None,
    ) -> None:
        if (probabilities is None and strata is not None) or (probabilities and joint is not None):
            raise InputError("Give probabilities, with any strata, or else joint_probabilities.")
        rows = Table.of(table)
        data = observe(_as_formula(formula, rows), rows)
        coordinates, n = Coordinates.of(data.sample, coords, crs), len(data.response)
        self._points, self._globe = coordinates.points(data.sample), coordinates.globe
        response = data.response - data.offset
        trend = Trend.of(data.design, response, data.encoding.names)
        self.residuals = response - trend.mean(data.design)
        self._joint = None if joint is None else as_joint(joint, n)
        self._strata = [] if strata is None else labels.split(labels.strata(data.sample, strata)[0])
        self.weights: Floats = np.ones(n) if self._joint is None else 1 / np.diagonal(self._joint)
        if probabilities is not None:
            self.weights = 1 / data.sample.probabilities(probabilities)

    def binned(self, bins: int | ArrayLike, cutoff: float | None, name: str) -> pd.DataFrame:
        edges = _edges(bins, cutoff, diameter(self._points, self._globe) / 2 or 1.0)
        sums = self._sums(Binning(edges, name == "covariance", self._globe))
        used = sums[0] > 0
        pairs, mass, distances, terms = sums[:, used]
        limits = {"lower": edges[:-1][used], "upper": edges[1:][used]}
        means = {"distance": distances / mass, name: terms / mass}
        return pd.DataFrame({**limits, "pairs": pairs.astype(np.int64), **means})

    def _sums(self, binning: Binning) -> Floats:
        points, values, weights = self._points, self.residuals, self.weights
        if self._joint is not None:
            return binning.sums_by_matrix(points, values, 1 / self._joint)
        sums = binning.sums(points, values, weights)
        for rows in (rows for rows in self._strata if len(rows) > 1):
            # Drawn without replacement, two units of a stratum are less likely to meet.
            excess = (1 - 1 / weights[rows].sum()) / (1 - 1 / len(rows)) - 1
            sums[1:] += excess * binning.sums(points[rows], values[rows], weights[rows])[1:]
        return sums


def _as_formula(text: str, table: Table) -> str:
    """Return a whole formula for a column's name, or for an expression such as "log(area)"."""
    if not isinstance(text, str):
        return text
    if matches(text, table.names) or not set(text) & set("~(`+-*/^"):
        return f"`{text}` ~ 1"
    return text if "~" in text else f"{text} ~ 1"


def _edges(bins: int | ArrayLike, cutoff: float | None, default_cutoff: float) -> Floats:
    if isinstance(bins, Integral):
        last = (
            default_cutoff if cutoff is None else check_number("cutoff", cutoff, SMALLEST, LARGEST)
        )
        return np.linspace(0, last, check_integer("bins", bins, 1, 1000) + 1)
    edges = as_floats("bins", bins)
    if cutoff is not None:
        raise InputError("Give either the edges of the bins or a cutoff, not both.")
    if (
        edges.ndim != 1
        or not 2 <= len(edges) <= 1001
        or edges[0] < 0
        or np.any(np.diff(edges) <= 0)
    ):
        raise InputError("bins must be a count, or 2 to 1,001 edges that ascend from 0 or more.")
    return edges
