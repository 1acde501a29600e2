"""Maps of samples and of predictions. Units too many for markers are averaged into pixels."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from fpcore._types import Floats
from fpcore.errors import InputError, check_choice
from fpcore.plot.axes import ACCENT, FAINT, axes, text
from fpcore.population import Population
from fpcore.population.in_memory import InMemoryPopulation
from fpcore.sampling import Sample
from fpcore.tables.coordinates import Coordinates
from fpcore.tables.labels import By
from fpcore.tables.table import Table

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_MARKERS = 20_000
_MOST_PIXELS = 600  # along the longer side
_UNITS_PER_PIXEL = 12  # With so many on average, few pixels within the region are empty.
_LABELS = {
    "mean": "Prediction",
    "sd": "Standard error",
    "exceedance": "Chance of a value above {:g}",
}
_COLOUR_MAPS = {"sd": "magma", "se": "magma", "exceedance": "YlOrRd"}


class _Locations(NamedTuple):
    """The units' first two coordinates, of shape (units, 2), and the coordinates' names."""

    points: Floats
    names: tuple[str, ...]


def sample(sample: Sample, coords: By = None, *, ax: Axes | None = None) -> Axes:
    """Map the sampled units, and any replacement sites, over their sampling frame.

    Parameters
    ----------
    sample : Sample
        A sample from `fp.sampling`.
    coords : sequence of str, optional
        The frame's coordinate columns. A spatial sample or a GeoDataFrame needs none.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.
    """
    if not isinstance(sample, Sample):
        raise InputError(f"Expected a Sample from fp.sampling, not a {type(sample).__name__}.")
    points, names = _locations([sample._frame], coords or sample._options.get("coords"))
    panel = _map_axes(ax, names)
    x, y = points.T
    if len(points) > _MOST_MARKERS:
        _draw_pixels(panel, points, np.ones(len(points)), cmap="Greys", vmin=0, vmax=4)
    else:
        panel.scatter(x, y, s=6, color=FAINT, linewidths=0, label="Frame")
    size = float(np.clip(4000 / len(sample), 2, 20))
    rows = sample.rows
    panel.scatter(x[rows], y[rows], s=size, color=ACCENT, linewidths=0, label="Sample")
    if len(sample.replacements):
        rows = sample.replacements
        panel.scatter(
            x[rows], y[rows], s=size, facecolors="none", edgecolors=ACCENT, label="Replacements"
        )
    panel.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=3, frameon=False)
    return panel


def map(
    source: object,
    value: str = "mean",
    coords: By = None,
    *,
    above: float | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Map a population's prediction at each unit, or a column of a table.

    Parameters
    ----------
    source : Population or DataFrame
        A population that is held in memory, or any table with coordinates.
    value : str, default "mean"
        For a population, ``"mean"`` maps the predictions, ``"sd"`` their standard errors, and
        ``"exceedance"`` the probability of a value above `above`. For a table, it names a column.
    coords : sequence of str, optional
        The coordinate columns. A GeoDataFrame needs none.
    above : float, optional
        The threshold for ``"exceedance"``.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.
    """
    if isinstance(source, InMemoryPopulation):
        check_choice("value", value, _LABELS)
        if (value == "exceedance") == (above is None):
            raise InputError("above= goes with value='exceedance'.")
        label = _LABELS[value].format(above)
        units = source._units
        points, names = _locations([units.sample, units.nonsample], coords)
        # The points list the sample first, but `units()` follows the order of the frame.
        ranks_in_frame = np.argsort(np.argsort(units.positions))
        values = source.units(above=above)[value].to_numpy()[ranks_in_frame]
    elif isinstance(source, Population):
        raise InputError(
            "A population that is read in parts cannot be mapped, because its units are never all "
            "in memory. Map fit.population(nonsample=table) for a table of some of its rows."
        )
    else:
        label = text(value)
        table = Table.of(source)
        points, names = _locations([table], coords)
        values = table.as_numbers(table.column(value))
    is_known = ~np.isnan(values)
    if not is_known.any():
        raise InputError(f"Column {value!r} has no values to map.")

    panel = _map_axes(ax, names)
    style: dict[str, Any] = {"cmap": _COLOUR_MAPS.get(value, "viridis")}
    if above is not None:
        style |= {"vmin": 0, "vmax": 1}
    if is_known.sum() > _MOST_MARKERS:
        drawn = _draw_pixels(panel, points[is_known], values[is_known], **style)
    else:
        x, y = points[is_known].T
        size = float(np.clip(30_000 / len(points), 2, 40))
        drawn = panel.scatter(x, y, c=values[is_known], s=size, linewidths=0, **style)
    panel.figure.colorbar(drawn, cax=panel.inset_axes((1.03, 0, 0.035, 1)), label=label)
    return panel


def _locations(tables: list[Table], coords: By) -> _Locations:
    """Return the unprojected locations of the rows of each table in turn."""
    coordinates = Coordinates.of(tables[0], coords, "planar")
    parts = [coordinates.points(table) for table in tables if len(table)]
    if not parts or parts[0].shape[1] < 2:
        raise InputError("A map needs some units with two coordinates.")
    return _Locations(np.concatenate(parts)[:, :2], coordinates.names or ("x", "y"))


def _map_axes(ax: Axes | None, names: tuple[str, ...]) -> Axes:
    """Return axes with equal scales, labelled by the coordinates' names."""
    panel: Axes = axes(ax, height=4.8)
    panel.set(aspect="equal", xlabel=text(names[0]), ylabel=text(names[1]))
    return panel


def _draw_pixels(ax: Axes, points: Floats, values: Floats, **style: Any) -> Any:
    """Draw the mean of the values in each pixel of a grid, and return matplotlib's image."""
    corner = points.min(axis=0)
    extent = np.ptp(points, axis=0)
    smallest_side = (extent.max() or 1.0) / _MOST_PIXELS
    side = max(np.sqrt(_UNITS_PER_PIXEL * extent.prod() / len(points)), smallest_side)
    extent = np.maximum(extent, side)
    grid = np.round(extent / side).astype(np.intp)
    width, height = grid

    columns, rows = np.minimum((points - corner) / extent * grid, grid - 1).astype(np.intp).T
    pixels = rows * width + columns
    sums = np.bincount(pixels, values, width * height)
    counts = np.bincount(pixels, minlength=width * height)
    means = np.divide(sums, counts, np.full(len(sums), np.nan), where=counts > 0)

    left, bottom = corner
    right, top = corner + extent
    return ax.imshow(
        means.reshape(height, width),
        origin="lower",
        extent=(left, right, bottom, top),
        interpolation="nearest",
        **style,
    )
