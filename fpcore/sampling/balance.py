"""A measure of how evenly a sample is spread over its frame."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from fpcore._types import Floats, Integers
from fpcore.design.aligned import in_row_order, label_positions
from fpcore.design.structure import positive
from fpcore.errors import InputError
from fpcore.kernels.neighbors import NeighborSearch
from fpcore.sampling.allocation import inclusion_probabilities
from fpcore.sampling.docstrings import sampler_parameters
from fpcore.sampling.sample import Sample
from fpcore.tables.coordinates import Coordinates
from fpcore.tables.labels import By
from fpcore.tables.table import Table

_MOST_TIES = 4  # A unit is shared among up to this many sites that are equally near.
_ROUNDING = 1e-9  # Distances that differ by less than this share are equal.


@sampler_parameters
def spatial_balance(
    frame: object,
    sample: Sample | ArrayLike,
    coords: By = None,
    *,
    size: str | None = None,
    crs: Any = None,
) -> float:
    """Measure how evenly a sample is spread, by the index of Stevens and Olsen (2004).

    Each unit gives its inclusion probability to the nearest chosen site. The index is the mean of
    (v − 1)² over the sites, where v is what a site receives.

    Parameters
    ----------
    {frame}
    sample : Sample, array_like or pandas.Index
        A `Sample`, positions in the frame, an Index of its labels, or a true-or-false mask.
    {coords}
    size : str, optional
        The column to which the inclusion probabilities are proportional. By default they are equal.
        A `Sample` has its points_drawn_from.
    {crs}

    Returns
    -------
    float
        The index. Lower is better, and zero is perfect balance.

    Examples
    --------
    >>> import fpcore as fp
    >>> fp.sampling.spatial_balance({"x": [0, 1, 2, 3]}, [0, 1], "x")
    0.25
    """
    table = Table.of(frame, "the frame")
    coordinates = Coordinates.of(table, coords, crs)
    points = coordinates.points(table)
    if isinstance(sample, Sample):
        rows = _positions(table, sample.rows)
        probabilities = sample.frame_probabilities
        points = _in_order_drawn(points, table, coordinates, sample)
    else:
        rows = _positions(table, sample)
        sizes = positive(table, 1 if size is None else size, "sizes")
        probabilities = inclusion_probabilities(sizes, len(rows))

    nearest = NeighborSearch(points[rows]).nearest(points, _MOST_TIES)
    distances = np.linalg.norm(points[rows][nearest] - points[:, None], axis=2)
    is_nearest = distances <= distances.min(axis=1, keepdims=True) * (1 + _ROUNDING)
    shares = is_nearest * (probabilities / is_nearest.sum(axis=1))[:, None]
    received = np.bincount(nearest.ravel(), shares.ravel(), len(rows))
    return float(np.mean((received - 1) ** 2))


def _positions(frame: Table, chosen: Any) -> Integers:
    """Return the positions in the frame that positions, index labels or a mask stand for."""
    rows = np.asarray(chosen)
    if rows.dtype.kind == "b":
        mask = np.asarray(in_row_order(frame, chosen, "sample"))
        if mask.shape == (len(frame),):
            rows = np.flatnonzero(mask)
    elif isinstance(chosen, pd.Index) and frame.index().is_unique:
        found = frame.index().get_indexer(chosen)
        if np.all(found >= 0):
            rows = found
    if (
        rows.dtype.kind not in "iu"
        or rows.ndim != 1
        or not len(rows)
        or not np.isin(rows, frame.rows).all()
        or len(np.unique(rows)) < len(rows)
    ):
        raise InputError("The sample must be one or more different positions in the frame.")
    return rows


def _in_order_drawn(
    points: Floats, frame: Table, coordinates: Coordinates, sample: Sample
) -> Floats:
    """Return the frame's points in the order of the frame that the sample was drawn from."""
    drawn_from = sample._frame
    if len(drawn_from) != len(frame):
        raise InputError("The sample was drawn from another frame.")
    if coordinates.names and all(drawn_from.has(name) for name in coordinates.names):
        # The same places in any order are the same frame, whatever became of its index.
        points_drawn_from = coordinates.points(drawn_from)
        if np.array_equal(points_drawn_from, points):
            return points_drawn_from
        if np.array_equal(
            points_drawn_from[np.lexsort(points_drawn_from.T)], points[np.lexsort(points.T)]
        ):
            return points_drawn_from
    return points[label_positions(drawn_from, frame.index(), "the frame given")]
