"""Spatially balanced samples, and a measure of balance."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from fpcore._types import Booleans, Floats, Integers, Seed
from fpcore.design.aligned import in_row_order, label_positions
from fpcore.design.structure import positive
from fpcore.errors import LARGEST, InputError, check_number
from fpcore.kernels import neighbors
from fpcore.kernels.inputs import as_generator
from fpcore.kernels.kernel import Space, Taper
from fpcore.kernels.neighbors import NeighborSearch, bounds
from fpcore.sampling import tessellation as _tessellation
from fpcore.sampling.allocation import Plan, SampleSize, inclusion_probabilities
from fpcore.sampling.sample import Sample
from fpcore.tables.coordinates import PLANAR, Coordinates
from fpcore.tables.labels import By
from fpcore.tables.table import Table

_MOST_TIES = 4


def grts(
    frame: object,
    n: SampleSize,
    coords: By = None,
    *,
    size: str | None = None,
    strata: By = None,
    replacements: SampleSize = 0,
    legacy: str | None = None,
    min_distance: float = 0,
    crs: Any = None,
    rng: Seed = None,
) -> Sample:
    """A generalized random tessellation stratified sample (Stevens and Olsen 2004).

    Each stratum gets `replacements` further sites, or as many as it has left. A mapping gives each
    stratum its own number. `legacy` names a column that is true for sites that must be among the n;
    their probability is 1. `min_distance` holds within each stratum, and is the one option under
    which the stated probabilities are not exact: see docs/sampling.md.
    """
    plan, generator = Plan.of(frame, n, strata, size), as_generator(rng)
    coordinates = Coordinates.of(plan.frame, coords, crs)
    points = coordinates.points(plan.frame)
    if apart := check_number("min_distance", min_distance, 0, LARGEST):
        apart = Taper(apart).reach(Space.around(points, coordinates.globe))
    probabilities = (
        plan.probabilities() if legacy is None else _with_legacy(plan, _flags(plan.frame, legacy))
    )

    extras = plan.replacement_counts(replacements)
    base, spare = [], []
    for k, (members, count) in enumerate(zip(plan.members, plan.counts, strict=True)):
        extra = extras[k]
        where, chances, sizes = (
            plan.within(values, k) for values in (points, probabilities, plan.sizes)
        )
        chosen = members[_tessellation.draw(where, chances, sizes, count, extra, apart, generator)]
        base.append(chosen[:count])
        spare.append(chosen[count:])
    options = _local_design(coordinates, strata)
    return Sample(np.concatenate(base), probabilities, plan.frame, options, np.concatenate(spare))


def local_pivotal(
    frame: object,
    n: SampleSize,
    coords: By = None,
    *,
    size: str | None = None,
    strata: By = None,
    crs: Any = None,
    rng: Seed = None,
) -> Sample:
    """The first local pivotal method of Grafström, Lundström and Schelin (2012)."""
    plan, generator = Plan.of(frame, n, strata, size), as_generator(rng)
    coordinates = Coordinates.of(plan.frame, coords, crs)
    points, probabilities = coordinates.points(plan.frame), plan.probabilities()
    chosen = np.zeros(len(points), dtype=bool)
    for k, members in enumerate(plan.members):
        where = plan.within(points, k)
        low, extent = bounds(where)
        # A tiny jitter breaks the ties of grids and of shared locations at random.
        where = where - low + generator.random(where.shape) * (1e-11 * extent.max() or 1)
        chances, uniforms = plan.within(probabilities, k), generator.random(len(members))
        chosen[members] = neighbors.local_pivotal(where, chances, uniforms)
    return Sample(
        np.flatnonzero(chosen), probabilities, plan.frame, _local_design(coordinates, strata)
    )


def spatial_balance(
    frame: object,
    sample: Sample | ArrayLike,
    coords: By = None,
    *,
    size: str | None = None,
    crs: Any = None,
) -> float:
    """The mean of (v − 1)², where v sums the probabilities of the units nearest to a chosen site.

    Zero is perfect balance. `sample` is a `Sample`, positions in the frame, a pandas Index of its
    labels, or a true-or-false mask. Except for a `Sample`, the probabilities are taken as equal, or
    as proportional to `size`.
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

    near = NeighborSearch(points[rows]).nearest(points, _MOST_TIES)
    distances = np.linalg.norm(points[rows][near] - points[:, None], axis=2)
    tied = distances <= distances.min(axis=1, keepdims=True) * (1 + 1e-9)
    shares = tied * (probabilities / tied.sum(axis=1))[:, None]
    return float(np.mean((np.bincount(near.ravel(), shares.ravel(), len(rows)) - 1) ** 2))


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
        own = coordinates.points(drawn_from)
        if np.array_equal(own, points):
            return own
        if np.array_equal(own[np.lexsort(own.T)], points[np.lexsort(points.T)]):
            return own
    return points[label_positions(drawn_from, frame.index(), "the frame given")]


def _local_design(coordinates: Coordinates, strata: By) -> dict[str, Any]:
    crs = PLANAR if coordinates.crs is None else coordinates.crs
    return {"strata": strata, "variance": "local", "coords": coordinates.names or None, "crs": crs}


def _flags(frame: Table, name: str) -> Booleans:
    values = frame.numbers(name)
    frame.refuse(
        (values != 0) & (values != 1),
        f"Column {name!r} is neither true nor false",
        "Mark legacy sites with 1.",
    )
    return np.asarray(values == 1)


def _with_legacy(plan: Plan, legacy: Booleans) -> Floats:
    probabilities = np.ones(len(legacy))
    for name, members, count in zip(plan.names, plan.members, plan.counts, strict=True):
        rest = members[~legacy[members]]
        left = count - (len(members) - len(rest))
        if len(rest) and left < 1:
            where = "" if name is None else f" of stratum {name!r}"
            raise InputError(
                f"The legacy sites{where} fill all of n = {count}, which includes them. Raise n."
            )
        probabilities[rest] = inclusion_probabilities(plan.sizes[rest], left)
    return probabilities
