"""The empirical semivariogram and covariogram, weighted as in Weaver (1996, equation 7)."""

from collections.abc import Sequence
from numbers import Integral

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from fpcore._docstrings import shared_parameters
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

_MOST_BINS = 1000


@shared_parameters
def semivariogram(
    table: object,
    formula: str,
    coords: str | Sequence[str] | None = None,
    *,
    bins: int | ArrayLike = 15,
    cutoff: float | None = None,
    crs: object = None,
    probabilities: str | None = None,
    strata: By = None,
    joint_probabilities: ArrayLike | None = None,
) -> pd.DataFrame:
    """Estimate the semivariance of the observed units in bins of distance.

    A bin's semivariance is Σ wᵢⱼ (eᵢ − eⱼ)² / (2 Σ wᵢⱼ) over its pairs, where e are the residuals.
    The weights w are 1, or inverse joint inclusion probabilities (Weaver 1996, equation 7).

    Parameters
    ----------
    {table}
    formula : str
        A column's name, an expression such as ``"log(area)"``, or a formula whose least squares
        residuals are used. Rows without a response are left out.
    {coords}
    bins : int or array_like, default 15
        The number of equal bins up to `cutoff`, or their edges. A bin is (lower, upper], and one
        that starts at 0 also holds pairs of coincident units.
    cutoff : float, optional
        The longest distance, by default half the diagonal of the box around the units.
    {crs}
    probabilities : str, optional
        The column of inclusion probabilities. Each pair is then weighted by the inverse of its
        joint inclusion probability, as under simple random sampling within `strata`.
    strata : str or sequence of str, optional
        The columns that define the design's strata. They need `probabilities`.
    joint_probabilities : array_like, optional
        The joint inclusion probabilities of the n observed rows, of shape (n, n), in place of
        `probabilities`.

    Returns
    -------
    pandas.DataFrame
        A row for each bin that has pairs, with the columns `lower`, `upper`, `pairs`, `distance`
        (the pairs' mean distance) and `semivariance`.

    Examples
    --------
    >>> import fpcore as fp
    >>> transect = {"x": [0, 1, 2, 3, 4], "depth": [1, 2, 4, 3, 5]}
    >>> fp.semivariogram(transect, "depth", "x", bins=[0, 1, 2]).round(2)
       lower  upper  pairs  distance  semivariance
    0    0.0    1.0      4       1.0          1.25
    1    1.0    2.0      3       2.0          1.83
    """
    pairs = _Pairs(
        table,
        formula,
        coords=coords,
        crs=crs,
        probabilities=probabilities,
        strata=strata,
        joint=joint_probabilities,
    )
    return pairs.binned(bins, cutoff, "semivariance")


@shared_parameters
def covariogram(
    table: object,
    formula: str,
    coords: str | Sequence[str] | None = None,
    *,
    bins: int | ArrayLike = 15,
    cutoff: float | None = None,
    crs: object = None,
    probabilities: str | None = None,
    strata: By = None,
    joint_probabilities: ArrayLike | None = None,
) -> pd.DataFrame:
    """Estimate the covariance of the observed units in bins of distance.

    A bin's covariance is Σ wᵢⱼ eᵢ eⱼ / Σ wᵢⱼ over its pairs, where e are the residuals. The weights
    w are 1, or inverse joint inclusion probabilities (Weaver 1996, equation 7). The first row pairs
    each unit with itself, and so holds the variance.

    Parameters
    ----------
    {table}
    formula : str
        A column's name, an expression such as ``"log(area)"``, or a formula whose least squares
        residuals are used. Rows without a response are left out.
    {coords}
    bins : int or array_like, default 15
        The number of equal bins up to `cutoff`, or their edges. A bin is (lower, upper], and one
        that starts at 0 also holds pairs of coincident units.
    cutoff : float, optional
        The longest distance, by default half the diagonal of the box around the units.
    {crs}
    probabilities : str, optional
        The column of inclusion probabilities. Each pair is then weighted by the inverse of its
        joint inclusion probability, as under simple random sampling within `strata`.
    strata : str or sequence of str, optional
        The columns that define the design's strata. They need `probabilities`.
    joint_probabilities : array_like, optional
        The joint inclusion probabilities of the n observed rows, of shape (n, n), in place of
        `probabilities`.

    Returns
    -------
    pandas.DataFrame
        A row for each bin that has pairs, with the columns `lower`, `upper`, `pairs`, `distance`
        (the pairs' mean distance) and `covariance`.

    Examples
    --------
    >>> import fpcore as fp
    >>> transect = {"x": [0, 1, 2, 3, 4], "depth": [1, 2, 4, 3, 5]}
    >>> fp.covariogram(transect, "depth", "x", bins=[0, 1, 2]).round(2)
       lower  upper  pairs  distance  covariance
    0    0.0    0.0      5       0.0        2.00
    1    0.0    1.0      4       1.0        0.25
    2    1.0    2.0      3       2.0        0.00
    """
    pairs = _Pairs(
        table,
        formula,
        coords=coords,
        crs=crs,
        probabilities=probabilities,
        strata=strata,
        joint=joint_probabilities,
    )
    binned = pairs.binned(bins, cutoff, "covariance")
    lag_zero = {
        "lower": 0.0,
        "upper": 0.0,
        "pairs": len(pairs.residuals),
        "distance": 0.0,
        "covariance": np.average(pairs.residuals**2, weights=pairs.weights),
    }
    return pd.concat([pd.DataFrame([lag_zero]), binned], ignore_index=True)


class _Pairs:
    """The pairs of observed units, with the units' residuals and design weights."""

    def __init__(
        self,
        table: object,
        formula: str,
        *,
        coords: By,
        crs: object,
        probabilities: str | None,
        strata: By,
        joint: ArrayLike | None,
    ) -> None:
        if (probabilities is None and strata is not None) or (probabilities and joint is not None):
            raise InputError("Give probabilities, with any strata, or else joint_probabilities.")
        rows = Table.of(table)
        data = observe(_as_formula(formula, rows), rows)
        coordinates = Coordinates.of(data.sample, coords, crs)
        self._points = coordinates.points(data.sample)
        self._globe = coordinates.globe

        response = data.response - data.offset
        trend = Trend.of(data.design, response, data.encoding.names)
        self.residuals = response - trend.mean(data.design)

        self._joint = None if joint is None else as_joint(joint, len(response))
        self._rows_by_stratum = []
        if strata is not None:
            codes, _ = labels.strata(data.sample, strata)
            self._rows_by_stratum = labels.split(codes)
        self.weights: Floats = np.ones(len(response))
        if probabilities is not None:
            self.weights = 1 / data.sample.probabilities(probabilities)
        elif self._joint is not None:
            self.weights = 1 / np.diagonal(self._joint)

    def binned(self, bins: int | ArrayLike, cutoff: float | None, name: str) -> pd.DataFrame:
        """Return the table of the "semivariance" or the "covariance" in each bin that has pairs."""
        default_cutoff = diameter(self._points, self._globe) / 2 or 1.0
        edges = _edges(bins, cutoff, default_cutoff)
        sums = self._sums(Binning(edges, name == "covariance", self._globe))
        has_pairs = sums[0] > 0
        pairs, weights, distances, terms = sums[:, has_pairs]
        columns = {
            "lower": edges[:-1][has_pairs],
            "upper": edges[1:][has_pairs],
            "pairs": pairs.astype(np.int64),
            "distance": distances / weights,
            name: terms / weights,
        }
        return pd.DataFrame(columns)

    def _sums(self, binning: Binning) -> Floats:
        """Return each bin's pairs, weight, weighted distance and weighted term, as (4, bins)."""
        if self._joint is not None:
            return binning.sums_by_matrix(self._points, self.residuals, 1 / self._joint)
        sums = binning.sums(self._points, self.residuals, self.weights)
        for rows in self._rows_by_stratum:
            if len(rows) < 2:
                continue
            # When n of N units are drawn without replacement, a pair's weight is the product of
            # its units' weights times (1 − 1/N) / (1 − 1/n). The sums so far have the product.
            weights = self.weights[rows]
            excess = (1 - 1 / weights.sum()) / (1 - 1 / len(rows)) - 1
            within = binning.sums(self._points[rows], self.residuals[rows], weights)
            sums[1:] += excess * within[1:]
        return sums


def _as_formula(text: str, table: Table) -> str:
    """Return a whole formula for a column's name, or for an expression such as "log(area)"."""
    if not isinstance(text, str):
        return text
    if matches(text, table.names) or not set(text) & set("~(`+-*/^"):
        return f"`{text}` ~ 1"
    return text if "~" in text else f"{text} ~ 1"


def _edges(bins: int | ArrayLike, cutoff: float | None, default_cutoff: float) -> Floats:
    """Return the edges of the bins, from their number or from the edges that the user gave."""
    if isinstance(bins, Integral):
        last = default_cutoff
        if cutoff is not None:
            last = check_number("cutoff", cutoff, SMALLEST, LARGEST)
        return np.linspace(0, last, check_integer("bins", bins, 1, _MOST_BINS) + 1)
    edges = as_floats("bins", bins)
    if cutoff is not None:
        raise InputError("Give either the edges of the bins or a cutoff, not both.")
    has_valid_shape = edges.ndim == 1 and 2 <= len(edges) <= _MOST_BINS + 1
    if not has_valid_shape or edges[0] < 0 or np.any(np.diff(edges) <= 0):
        raise InputError("bins must be a count, or 2 to 1,001 edges that ascend from 0 or more.")
    return edges
