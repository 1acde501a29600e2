"""The empirical semivariogram (Matheron's estimator)."""

from collections.abc import Sequence
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from fpcore._types import Floats
from fpcore.covariance import LARGEST, SMALLEST
from fpcore.errors import InputError, check_integer, check_number
from fpcore.kernels._inputs import as_floats
from fpcore.kernels._variogram import binned_pairs, diameter
from fpcore.solvers.trend import Trend
from fpcore.tables.coordinates import Coordinates
from fpcore.tables.formula import observe
from fpcore.tables.table import Table


def semivariogram(
    table: object,
    formula: str,
    coords: str | Sequence[str] | None = None,
    *,
    bins: int | ArrayLike = 15,
    cutoff: float | None = None,
    crs: Any = None,
) -> pd.DataFrame:
    """Half the mean squared difference between observed units, by their distance.

    `formula` is a column's name, or a formula whose least squares residuals are used. `bins` is
    the edges, or a number of equal bins up to `cutoff`, which defaults to half the diagonal of the
    box around the units. A bin is (lower, upper], and one from 0 also holds coincident units. The
    result has a row for each bin with pairs: lower, upper, pairs, distance and semivariance.
    """
    rows = Table.of(table)
    if isinstance(formula, str) and "~" not in formula:
        formula = f"`{formula}` ~ 1"
    data = observe(formula, rows)
    coordinates = Coordinates.of(data.sample, coords, crs)
    points = coordinates.points(data.sample)
    trend = Trend.of(data.design, data.response, data.encoding.names)
    edges = _edges(bins, cutoff, diameter(points, coordinates.globe) / 2 or 1.0)
    residuals = data.response - trend.mean(data.design)
    pairs, distances, squares = binned_pairs(points, residuals, edges, coordinates.globe)
    used = pairs > 0
    return pd.DataFrame(
        {
            "lower": edges[:-1][used],
            "upper": edges[1:][used],
            "pairs": pairs[used].astype(np.int64),
            "distance": distances[used] / pairs[used],
            "semivariance": squares[used] / (2 * pairs[used]),
        }
    )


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
