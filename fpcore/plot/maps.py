"""Units where they lie. Many are first gathered into pixels."""

from typing import Any

import numpy as np

from fpcore._types import Floats
from fpcore.errors import InputError, check_choice
from fpcore.plot.axes import ACCENT, FAINT, axes, text
from fpcore.population.in_memory import InMemoryPopulation
from fpcore.sampling import Sample
from fpcore.tables.coordinates import Coordinates
from fpcore.tables.labels import By
from fpcore.tables.table import Table

_MOST_MARKERS = 20_000
_MOST_PIXELS = 600  # along the longer side
_NAMES = {
    "mean": "Prediction",
    "sd": "Standard error",
    "exceedance": "Chance of a value above {:g}",
}
_COLOURS = {"sd": "magma", "se": "magma", "exceedance": "YlOrRd"}


def sample(sample: Sample, coords: By = None, *, ax: Any = None) -> Any:
    """The chosen units over their frame. A spatial sample knows its `coords`."""
    if not isinstance(sample, Sample):
        raise InputError(f"Expected a Sample from fp.sampling, not a {type(sample).__name__}.")
    points, names = _plane([sample._frame], coords or sample._options.get("coords"))
    ax = _mapped(ax, names)
    if len(points) > _MOST_MARKERS:
        _pixels(ax, points, np.ones(len(points)), cmap="Greys", vmin=0, vmax=4)
    else:
        ax.scatter(*points.T, s=6, color=FAINT, linewidths=0, label="Frame")
    size = float(np.clip(4000 / len(sample), 2, 20))
    ax.scatter(*points[sample.rows].T, s=size, color=ACCENT, linewidths=0, label="Sample")
    if len(sample.replacements):
        spare = points[sample.replacements].T
        ax.scatter(*spare, s=size, facecolors="none", edgecolors=ACCENT, label="Replacements")
    ax.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=3, frameon=False)
    return ax


def map(
    source: Any,
    value: str = "mean",
    coords: By = None,
    *,
    above: float | None = None,
    ax: Any = None,
) -> Any:
    """A population's "mean", "sd" or "exceedance" of `above` at each unit, or a table's column."""
    if isinstance(source, InMemoryPopulation):
        check_choice("value", value, _NAMES)
        if (value == "exceedance") == (above is None):
            raise InputError("above= goes with value='exceedance'.")
        units, label = source._units, _NAMES[value].format(above)
        points, names = _plane([units.sample, units.nonsample], coords)
        values = source.units(above=above)[value].to_numpy()[
            np.argsort(np.argsort(units.positions))
        ]
    else:
        table, label = Table.of(source), text(value)
        (points, names), values = _plane([table], coords), table.as_numbers(table.column(value))
    if not (known := ~np.isnan(values)).any():
        raise InputError(f"Column {value!r} has no values to map.")
    ax = _mapped(ax, names)
    style = {"cmap": _COLOURS.get(value, "viridis")} | (
        {"vmin": 0, "vmax": 1} if above is not None else {}
    )
    if known.sum() > _MOST_MARKERS:
        drawn = _pixels(ax, points[known], values[known], **style)
    else:
        size = float(np.clip(30_000 / len(points), 2, 40))
        drawn = ax.scatter(*points[known].T, c=values[known], s=size, linewidths=0, **style)
    ax.figure.colorbar(drawn, cax=ax.inset_axes((1.03, 0, 0.035, 1)), label=label)
    return ax


def _plane(tables: list[Table], coords: By) -> tuple[Floats, tuple[str, ...]]:
    where = Coordinates.of(tables[0], coords, "planar")
    points = np.concatenate(
        [where.points(table) for table in tables if len(table)] or [np.empty((0, 0))]
    )
    if points.shape[1] < 2:
        raise InputError("A map needs some units with two coordinates.")
    return points[:, :2], where.names or ("x", "y")


def _mapped(ax: Any, names: tuple[str, ...]) -> Any:
    ax = axes(ax, height=4.8)
    ax.set(aspect="equal", xlabel=text(names[0]), ylabel=text(names[1]))
    return ax


def _pixels(ax: Any, points: Floats, values: Floats, **style: Any) -> Any:
    """The mean in each pixel. They are large enough that few within the region are empty."""
    low, extent = points.min(axis=0), np.ptp(points, axis=0)
    longest = extent.max() or 1.0
    side = max(np.sqrt(12 * extent.prod() / len(points)), longest / _MOST_PIXELS)
    extent = np.maximum(extent, side)
    across = np.round(extent / side).astype(np.intp)
    columns, rows = np.minimum((points - low) / extent * across, across - 1).astype(np.intp).T
    shape = across[1], across[0]
    sums, counts = (
        np.bincount(rows * shape[1] + columns, v, np.prod(shape)) for v in (values, None)
    )
    image = np.divide(sums, counts, np.full(len(sums), np.nan), where=counts > 0).reshape(shape)
    box = low[0], low[0] + extent[0], low[1], low[1] + extent[1]
    return ax.imshow(image, origin="lower", extent=box, interpolation="nearest", **style)
