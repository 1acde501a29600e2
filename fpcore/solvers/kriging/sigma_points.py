"""Intervals that allow for a small sample, for skew, and for an estimated covariance."""

from collections.abc import Callable, Sequence

import numpy as np

from fpcore._types import Floats
from fpcore.solvers.kriging.curvature import shape_at

_MOST_RISE = 4.0  # of the deviance at a sigma point, which is its rise at two standard errors
_BISECTIONS = 12


def sigma_points(
    deviances: Callable[[Floats], Floats], x: Floats, lower: Floats, upper: Floats, sides: Floats
) -> Floats:
    """A standard error to either side of x along each axis of its error, within the limits.

    Where the data say little, a parameter has the spread of a uniform law with these `sides`.

    Near a limit the deviance is far from quadratic: with a repeated site it soars as the nugget
    nears zero. A point that the data rule out is drawn back towards x until they allow it.
    """
    curvatures, axes = np.linalg.eigh(
        shape_at(deviances, x, lower, upper).hessian * np.outer(sides, sides)
    )
    steps = (axes / np.sqrt(np.maximum(curvatures, 0) / 2 + 12)).T * sides
    points: Floats = np.clip(np.concatenate([x + steps, x - steps]), lower, upper)
    values = deviances(np.vstack([x, points]))
    highest = values[0] + _MOST_RISE
    ruled_out = values[1:] > highest
    if ruled_out.any():
        points[ruled_out] = _drawn_back(deviances, x, points[ruled_out], highest)
    return points


def _drawn_back(
    deviances: Callable[[Floats], Floats], x: Floats, points: Floats, highest: float
) -> Floats:
    """Return the places between x and each point at which the deviance reaches `highest`."""
    allowed = np.tile(x, (len(points), 1))
    for _ in range(_BISECTIONS):
        middle = (allowed + points) / 2
        is_allowed = (deviances(middle) <= highest)[:, np.newaxis]
        allowed = np.where(is_allowed, middle, allowed)
        points = np.where(is_allowed, points, middle)
    return allowed


def with_estimation(
    values: Floats, variances: Floats, others: Sequence[tuple[Floats, Floats]], freedom: float
) -> tuple[Floats, Floats]:
    """Variances and their degrees of freedom, from the predictions and variances at sigma points.

    The predictions' spread counts twice: as error, and for the bias of the plug-in variance (Prasad
    and Rao 1990). The variances' spread gives Satterthwaite's degrees of freedom.
    """
    spread, unsure = np.zeros(len(values)), np.full(len(values), 2 / freedom + 1e-12)
    for value, variance in others:
        spread += (value - values) ** 2 / 2
        unsure += (
            np.log((np.maximum(variance, 0) + 1e-300) / (np.maximum(variances, 0) + 1e-300)) ** 2
            / 2
        )
    return variances + 2 * spread, np.maximum(2 / unsure, 1)
