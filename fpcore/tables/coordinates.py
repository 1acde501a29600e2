"""Where a table's units are."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from pandas.api.types import is_list_like

from fpcore._types import Floats
from fpcore.errors import InputError, warn
from fpcore.kernels._inputs import as_points
from fpcore.tables.table import Table

PLANAR = "planar"

_LONGITUDE = re.compile(r"(^|[\W_]|decimal)(lon|long|lng|longitude)($|[\W_\d])", re.IGNORECASE)
_LATITUDE = re.compile(r"(^|[\W_]|decimal)(lat|latitude)($|[\W_\d])", re.IGNORECASE)
_COMMON_GEOGRAPHIC = {"4326", "epsg:4326", "4269", "epsg:4269", "ogc:crs84", "wgs84"}


@dataclass(frozen=True)
class Coordinates:
    """Reads points from the columns `names`, or if there are none from a table's geometry."""

    names: tuple[str, ...]
    crs: Any
    globe: bool

    @classmethod
    def of(cls, table: Table, coords: str | Sequence[str] | None, crs: Any) -> "Coordinates":
        geometry = _geometry(table)
        names: tuple[Any, ...] = (
            () if coords is None else tuple(coords) if is_list_like(coords) else (coords,)
        )
        if geometry is not None and names == (geometry.name,):
            names = ()
        if not names and geometry is None:
            raise InputError("Name the coordinate columns, as in coords=('x', 'y').")
        if len(names) > 3 or len(set(names)) < len(names):
            raise InputError(f"coords must name 1 to 3 different columns, not {coords!r}.")
        if crs is None and geometry is not None and _repeats_geometry(table, names):
            crs = geometry.crs

        globe = _is_geographic(crs)
        if globe and len(names) not in (0, 2):
            raise InputError("A geographic crs needs two coords: longitude and latitude.")
        if globe and _are_degrees(names[::-1]):
            names = names[::-1]
        if crs is None and (_are_degrees(names) or _are_degrees(names[::-1])):
            warn(
                f"Columns {names[0]!r} and {names[1]!r} look like longitude and latitude, but are "
                "taken as planar. Pass crs='EPSG:4326' for distances in km on the globe, or "
                f"crs={PLANAR!r} if this is meant."
            )
        return cls(names, crs, globe)

    def points(self, table: Table) -> Floats:
        if self.names:
            values = np.column_stack([table.numbers(name) for name in self.names])
        else:
            values = _geometry_points(table, self.crs)
        if self.globe:
            table.refuse(
                np.asarray((np.abs(values) > (360, 90)).any(axis=1)),
                f"The coordinates {self.names or ''} are not degrees of longitude and latitude",
                "Put the longitude first, or give the crs that they are in.",
            )
        return as_points("coords", values, self.globe)


def _are_degrees(names: tuple[str, ...]) -> bool:
    return len(names) == 2 and bool(
        _LONGITUDE.search(str(names[0])) and _LATITUDE.search(str(names[1]))
    )


def _is_geographic(crs: Any) -> bool:
    if crs is None or _is_planar(crs):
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


def _is_planar(crs: Any) -> bool:
    return isinstance(crs, str) and crs == PLANAR


def _geometry(table: Table) -> Any:
    """A GeoDataFrame's active geometry, or None."""
    if getattr(type(table.native), "active_geometry_name", None) is None:
        return None
    return table.native.geometry if table.native.active_geometry_name in table.names else None


def _repeats_geometry(table: Table, names: tuple[str, ...]) -> bool:
    """Whether the coordinates are in the geometry's CRS: columns beside it need not be."""
    if len(names) != 2:
        return not names
    box = _geometry(table).iloc[table.rows].bounds.to_numpy()
    values = np.column_stack([table.numbers(name) for name in names])
    slack = 1e-6 * np.abs(values)
    pairs = (values, slack), (values[:, ::-1], slack[:, ::-1])
    return any(not np.any((v < box[:, :2] - s) | (v > box[:, 2:] + s)) for v, s in pairs)


def _geometry_points(table: Table, crs: Any) -> Floats:
    if (geometry := _geometry(table)) is None:
        raise InputError(f"The fit took its points from a geometry, and {table.role} has none.")
    geometry = geometry.iloc[table.rows]
    table.refuse(
        ((geometry.geom_type != "Point") | geometry.is_empty).to_numpy(),
        "The geometry is not a point",
        "Give each unit one point, such as its centroid.",
    )
    if crs is not None and not _is_planar(crs) and geometry.crs is not None:
        geometry = geometry.to_crs(crs)
    values = np.column_stack([geometry.x, geometry.y])
    table.refuse(~np.isfinite(values).all(axis=1), "The point is not finite", "Correct it.")
    return values
