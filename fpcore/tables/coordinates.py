"""Where a table's units are."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from pandas.api.types import is_list_like

from fpcore._types import Floats
from fpcore.errors import InputError, require, warn
from fpcore.kernels.inputs import as_points
from fpcore.tables.sentinels import warn_of_sentinels
from fpcore.tables.table import Table

PLANAR = "planar"

_LONGITUDE = re.compile(r"(^|[\W_]|decimal)(lon|long|lng|longitude)($|[\W_\d])", re.IGNORECASE)
_LATITUDE = re.compile(r"(^|[\W_]|decimal)(lat|latitude)($|[\W_\d])", re.IGNORECASE)
_COMMON_GEOGRAPHIC = {"4326", "epsg:4326", "4269", "epsg:4269", "ogc:crs84", "wgs84"}
_MOST_DEGREES = (720, 90)  # A longitude may have been unwrapped once round the globe.
_ROWS_COMPARED = 1000  # to tell whether columns repeat a geometry


@dataclass(frozen=True)
class Coordinates:
    """Reads points from the columns `names`, or if there are none from a table's geometry.

    `crs` is the reference system of the points, if it is known. Another table that declares a
    different one is reprojected to it.
    """

    names: tuple[str, ...]
    crs: Any
    globe: bool

    @classmethod
    def of(cls, table: Table, coords: str | Sequence[str] | None, crs: Any) -> "Coordinates":
        """Decide how to read points from the sample, given a model's `coords` and `crs`."""
        geometry = _geometry(table)
        names: tuple[Any, ...] = ()
        if coords is not None:
            names = tuple(coords) if is_list_like(coords) else (coords,)
        if geometry is not None and names == (geometry.name,):
            names = ()
        if not names and geometry is None:
            raise InputError("Name the coordinate columns, as in coords=('x', 'y').")
        if len(names) > 3 or len(set(names)) < len(names):
            raise InputError(f"coords must name 1 to 3 different columns, not {coords!r}.")
        if not names:
            _warn_of_heights(table)
        warn_of_sentinels(table, list(names))

        is_planar = isinstance(crs, str) and crs == PLANAR
        if crs is None or is_planar:
            crs = _declared_crs(table, names)
        globe = not is_planar and _is_geographic(crs)
        if globe and len(names) not in (0, 2):
            raise InputError("A geographic crs needs two coords: longitude and latitude.")
        if globe and _are_degrees(names[::-1]):
            names = names[::-1]
        if crs is None and not is_planar and (_are_degrees(names) or _are_degrees(names[::-1])):
            warn(
                f"Columns {names[0]!r} and {names[1]!r} look like longitude and latitude, but are "
                "taken as planar. Pass crs='EPSG:4326' for distances in km on the globe, or "
                f"crs={PLANAR!r} if this is meant."
            )
        return cls(names, crs, globe)

    def points(self, table: Table) -> Floats:
        """Return the rows' points. Those on the globe get three coordinates, in km."""
        values = self._columns(table) if self.names else _centroids(table, self.crs, self.globe)
        if self.globe:
            table.refuse(
                np.asarray((np.abs(values) > _MOST_DEGREES).any(axis=1)),
                f"The coordinates {self.names or ''} are not degrees of longitude and latitude",
                "Put the longitude first, or give the crs that they are in.",
            )
            values[:, 0] = np.fmod(values[:, 0], 360)
        return as_points("coords", values, self.globe)

    def _columns(self, table: Table) -> Floats:
        """Return the coordinate columns, reprojected if they repeat a geometry in another CRS."""
        values = np.empty((len(table), len(self.names)))
        for axis, name in enumerate(self.names):
            values[:, axis] = table.numbers(name)
        geometry = _geometry(table)
        if self.crs is None or geometry is None or geometry.crs in (None, self.crs):
            return values
        axes = _axes_of_geometry(table, self.names)
        if axes is not None:
            transformer = require("pyproj", "geo").Transformer
            project = transformer.from_crs(geometry.crs, self.crs, always_xy=True).transform
            projected = np.column_stack(project(*values[:, axes].T))
            values[:, (0, 1) if self.globe else axes] = _finite(table, projected)
        return values


def _are_degrees(names: tuple[str, ...]) -> bool:
    return len(names) == 2 and bool(
        _LONGITUDE.search(str(names[0])) and _LATITUDE.search(str(names[1]))
    )


def _is_geographic(crs: Any) -> bool:
    """Return whether a reference system is in degrees. The common ones need no pyproj."""
    if crs is None:
        return False
    if str(crs).lower() in _COMMON_GEOGRAPHIC:
        return True
    try:
        import pyproj
    except ImportError:
        raise InputError(
            f"Reading crs={crs!r} needs pyproj. Install it, or pass 'EPSG:4326' or {PLANAR!r}."
        ) from None
    try:
        return bool(pyproj.CRS.from_user_input(crs).is_geographic)
    except pyproj.exceptions.CRSError:
        raise InputError(f"crs={crs!r} is unknown. Give one like 'EPSG:4326'.") from None


def _geometry(table: Table) -> Any:
    """Return a GeoDataFrame's active geometry, for all of its rows, or None."""
    if getattr(table.source.kind, "active_geometry_name", None) is None:
        return None
    return table.native.geometry if table.native.active_geometry_name in table.names else None


def _declared_crs(table: Table, names: tuple[str, ...]) -> Any:
    """Return the geometry's CRS if the coordinates are in it. Columns beside it need not be."""
    geometry = _geometry(table)
    if geometry is None or geometry.crs is None:
        return None
    if len(names) == 3 and geometry.crs.is_geographic:
        return None  # Points on the globe cannot have a third coordinate.
    return geometry.crs if not names or _axes_of_geometry(table, names) else None


def _axes_of_geometry(table: Table, names: tuple[str, ...]) -> tuple[int, int] | None:
    """Return which of the first two columns repeats the geometry's x, and which its y."""
    if len(names) < 2:
        return None
    some = table.take(np.arange(0, len(table), len(table) // _ROWS_COMPARED + 1))
    box = _geometry(table).iloc[some.rows].bounds.to_numpy()
    values = np.column_stack([some.numbers(name) for name in names[:2]])
    for axes in ((0, 1), (1, 0)):
        own = values[:, axes]
        slack = 1e-6 * np.abs(own)
        if not np.any((own < box[:, :2] - slack) | (own > box[:, 2:] + slack)):
            return axes
    return None


def _warn_of_heights(table: Table) -> None:
    geometry = _geometry(table).iloc[table.rows]
    if not geometry.has_z.any():
        return
    heights = require("shapely", "geo").get_coordinates(geometry.array, include_z=True)[:, 2]
    if np.nanmin(heights) < np.nanmax(heights):
        warn(
            "The geometry's third coordinate is not used, so distances are horizontal. To use it, "
            "put x, y and z in columns and name them in coords. To say that it is not wanted, "
            "drop it with geometry.force_2d()."
        )


def _centroids(table: Table, crs: Any, globe: bool) -> Floats:
    """Return the centroid of each row's geometry in the `crs`. A point is its own centroid."""
    geometry = _geometry(table)
    if geometry is None:
        raise InputError(f"The fit took its points from a geometry, and {table.role} has none.")
    geometry = geometry.iloc[table.rows]
    table.refuse(
        (geometry.isna() | geometry.is_empty).to_numpy(),
        "The geometry is missing or empty",
        "Give each unit a point, line or polygon.",
    )
    if crs is not None and geometry.crs is not None:
        geometry = geometry.to_crs(crs)
    shapely = require("shapely", "geo")
    shapes = np.array(geometry.array, dtype=object)
    if globe:
        # A shape that is cut at the date line is joined up by counting longitudes from 0 to 360.
        box = shapely.bounds(shapes)
        is_cut = box[:, 2] - box[:, 0] > 180
        shapes[is_cut] = shapely.transform(shapes[is_cut], _eastward)
    extended = shapely.get_type_id(shapes) != shapely.GeometryType.POINT
    shapes[extended] = shapely.centroid(shapes[extended])
    return _finite(table, np.column_stack([shapely.get_x(shapes), shapely.get_y(shapes)]))


def _eastward(degrees: Floats) -> Floats:
    return np.column_stack([degrees[:, 0] % 360, degrees[:, 1]])


def _finite(table: Table, points: Floats) -> Floats:
    table.refuse(
        np.asarray(~np.isfinite(points).all(axis=1)), "The point is not finite", "Correct it."
    )
    return points
