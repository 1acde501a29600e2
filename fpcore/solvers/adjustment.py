"""Intervals that allow for a small sample, for skew, and for an estimated covariance."""

from collections.abc import Callable, Sequence
from typing import Literal, NamedTuple

import numpy as np
from scipy import special

from fpcore._types import Floats
from fpcore.solvers.curvature import shape_at

Interval = Literal["standard", "normal", "adjusted"]
INTERVALS = "standard", "normal", "adjusted"

_MOST_RISE = 4.0  # of the deviance at a sigma point, which is its rise at two standard errors
_BISECTIONS = 12


class Skew(NamedTuple):
    """Over the cube of the standard error."""

    third: Floats  # the error's third cumulant
    coupling: Floats  # its covariance with the estimated variance


def adjusted_parts(
    values: Floats, variances: Floats, freedom: Floats, skew: Skew, level: float
) -> list[Floats]:
    """Student's interval, widened on one side by Hall's (1992) transformation.

    T + a T² + a² T³ / 3 + b has no skew to first order. A sample that misses a tail understates the
    skew too, so the other side is not shortened.
    """
    se, t = np.sqrt(np.maximum(variances, 0)), special.stdtrit(freedom, 0.5 + level / 2)
    a, b = (3 * skew.coupling - skew.third) / 6, skew.third / 6
    arms = []
    for side in (1, -1):
        root = np.cbrt(1 + 3 * a * (side * t - b))
        arms.append(np.maximum(3 * (t - side * b) / (root**2 + root + 1), t))
    return [values, se, values - arms[0] * se, values + arms[1] * se]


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


def skew_of_prediction(residuals: Floats, observed: Floats, fractions: Floats) -> Skew:
    """As for simple random samples of so many units, with the skewness of these residuals."""
    n, gaps = len(residuals), residuals - residuals.mean()
    skewness = np.mean(gaps**3) / (np.mean(gaps**2) ** 1.5 + 1e-300)
    size = np.maximum(np.maximum(observed, 1) * (1 - fractions), (1 - 2 * fractions) ** 2 + 1e-300)
    return Skew(skewness * (1 - 2 * fractions) / np.sqrt(size), skewness * np.sqrt(size) / n)
