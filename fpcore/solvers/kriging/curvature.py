"""The local shape of a criterion, from one batch of its values."""

from collections.abc import Callable
from functools import cache
from itertools import combinations
from typing import NamedTuple

import numpy as np

from fpcore._types import Floats

_STEP = 2e-3


class Shape(NamedTuple):
    value: float
    gradient: Floats
    hessian: Floats


def shape_at(
    criterion: Callable[[Floats], Floats], x: Floats, lower: Floats, upper: Floats
) -> Shape:
    """By central differences, about a point moved just inside the limits."""
    (steps, weights), k = _stencil(len(x)), len(x)
    centre = np.minimum(np.maximum(x, lower + 1.5 * _STEP), upper - 1.5 * _STEP)
    points = centre + steps
    points[0] = x
    values = criterion(points)
    if values.max() == np.inf:
        return Shape(float(values[0]), np.zeros(k), np.eye(k))
    slopes = weights @ (values - values[1])
    hessian = slopes[k:].reshape(k, k)
    return Shape(float(values[0]), slopes[:k] + hessian @ (x - centre), hessian)


@cache
def _stencil(k: int) -> tuple[Floats, Floats]:
    """Steps, of which the first is spare, and the weights of the quadratic through the others."""
    axes = list(np.eye(k))
    arms = np.array(axes + [a + b for a, b in combinations(axes, 2)])
    steps = np.concatenate([np.zeros((2, k)), arms, -arms])
    terms = np.column_stack(
        [steps, np.einsum("si,sj->sij", steps, steps).reshape(len(steps), -1) / 2]
    )
    return _STEP * steps, np.linalg.pinv(terms) / np.repeat([_STEP, _STEP**2], [k, k * k])[
        :, np.newaxis
    ]
