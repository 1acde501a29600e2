"""Checks of callers' arrays, which turn them into what the compiled core takes."""

import numpy as np
from numpy.typing import ArrayLike

from fpcore._types import Floats, Seed
from fpcore.errors import LARGEST, InputError, name_rows
from fpcore.runtime.machine import memory_limit

# The compiled core numbers rows with 32-bit integers.
MOST_ROWS = 2**31 - 2
# This is the mean radius of the WGS 84 ellipsoid, in km.
EARTH_RADIUS = 6371.0088


def as_floats(name: str, values: ArrayLike) -> Floats:
    """Return the values as a contiguous array of finite doubles, with at least one dimension.

    Anything else raises an `InputError` that names the argument `name`, and the rows at fault.
    """
    try:
        if np.ma.is_masked(values):
            raise ValueError("some are masked")
        array = np.asarray(values)
        if array.dtype.kind not in "biufO":
            raise ValueError(f"they are of type {array.dtype}")
        if array.ndim and (len(array) > MOST_ROWS or 8 * array.size > memory_limit()):
            raise ValueError(
                f"it has the shape {array.shape}. At most {MOST_ROWS:,} rows are possible, "
                "and they must fit in memory"
            )
        with np.errstate(all="ignore"):
            array = np.ascontiguousarray(array, dtype=np.float64)
    except (TypeError, ValueError, OverflowError) as error:
        raise InputError(f"{name} must be an array of real numbers: {error}.") from None
    if array.size and not -LARGEST <= array.min() <= array.max() <= LARGEST:
        is_valid = (np.abs(array) <= LARGEST).reshape(len(array), -1).all(axis=1)
        raise InputError(
            f"{name} is missing, infinite or beyond ±{LARGEST:g} in "
            f"{name_rows(np.flatnonzero(~is_valid))}. Give each row finite values."
        )
    return array


def as_generator(rng: Seed) -> np.random.Generator:
    """Return the random generator for a seed, or the given generator itself."""
    try:
        return np.random.default_rng(rng)
    except (TypeError, ValueError):
        raise InputError(f"rng must be a seed of 0 or more, or a Generator, not {rng!r}.") from None


def as_vector(name: str, values: ArrayLike, size: int) -> Floats:
    """Return the values as finite doubles of shape (size,), one for each point."""
    vector = as_floats(name, values)
    if vector.shape != (size,):
        raise InputError(f"{name} must have shape ({size},), one per point, not {vector.shape}.")
    return vector


def as_joint(matrix: ArrayLike, n: int) -> Floats:
    """Return a checked matrix (n, n) of joint inclusion probabilities.

    Its diagonal holds the units' own inclusion probabilities, which no joint probability can
    exceed.
    """
    joint = as_floats("joint_probabilities", matrix)
    if joint.shape != (n, n) or not np.allclose(joint, joint.T, rtol=1e-9, atol=0):
        raise InputError(f"joint_probabilities must be a symmetric {n} × {n} matrix.")
    largest_possible = np.minimum(np.diag(joint), 1) * (1 + 1e-9)  # The margin is for rounding.
    if np.any((joint <= 0) | (joint > largest_possible)):
        raise InputError(
            "Each of the joint_probabilities must be positive, and no more than its two units' own "
            "probabilities, which go on the diagonal."
        )
    return joint


def as_points(name: str, values: ArrayLike, globe: bool, like: Floats | None = None) -> Floats:
    """Return checked points of shape (n, 1 to 3), with as many coordinates as `like` has.

    On the globe, longitudes and latitudes become points on a sphere in three dimensions, in km.
    """
    points = as_floats(name, values)
    if points.ndim == 1:
        points = points[:, np.newaxis]
    if points.ndim != 2 or not 1 <= points.shape[1] <= 3:
        raise InputError(f"{name} must have shape (n, 1), (n, 2) or (n, 3), not {points.shape}.")
    if globe:
        points = _on_sphere(name, points)
    if like is not None and points.shape[1] != like.shape[1]:
        raise InputError(
            f"{name} has {points.shape[1]} coordinates per point, and the other points have "
            f"{like.shape[1]}. Give all of them the same."
        )
    return points


def _on_sphere(name: str, degrees: Floats) -> Floats:
    """Return the Cartesian coordinates (n, 3), in km, of longitudes and latitudes (n, 2)."""
    if degrees.shape[1] != 2:
        raise InputError(f"On the globe, {name} must be two columns: longitude and latitude.")
    outside = np.flatnonzero((np.abs(degrees) > (360, 90)).any(axis=1))
    if len(outside):
        raise InputError(
            f"{name} is not a longitude and a latitude in {name_rows(outside)}. "
            "Give degrees, with the longitude first."
        )
    # These forms give one place exactly one point, even at ±180° and at the poles.
    longitude = np.radians(degrees[:, 0] % 360)
    distance_from_axis = EARTH_RADIUS * np.sin(np.radians(90 - np.abs(degrees[:, 1])))
    height = EARTH_RADIUS * np.sin(np.radians(degrees[:, 1]))
    x = distance_from_axis * np.cos(longitude)
    y = distance_from_axis * np.sin(longitude)
    return np.column_stack([x, y, height])
