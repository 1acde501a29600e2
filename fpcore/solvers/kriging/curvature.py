"""The gradient and the Hessian of a criterion by finite differences, from one batch of values."""

from collections.abc import Callable
from functools import cache
from itertools import combinations
from typing import NamedTuple

import numpy as np

from fpcore._types import Floats

# A function from points of shape (m, k) to the criterion's m values, which may be infinite.
Deviances = Callable[[Floats], Floats]

_STEP = 2e-3


class LocalQuadratic(NamedTuple):
    """A function's value and its first two derivatives at a point."""

    value: float
    gradient: Floats
    hessian: Floats


def local_quadratic(
    deviances: Deviances, x: Floats, lower: Floats, upper: Floats
) -> LocalQuadratic:
    """Return the value, the gradient and the Hessian at x, by central differences.

    Next to a limit, the differences are taken about a point just inside it. If any value is
    infinite, the gradient is zero and the Hessian is the identity.
    """
    k = len(x)
    steps, weights = _stencil(k)
    centre = np.minimum(np.maximum(x, lower + 1.5 * _STEP), upper - 1.5 * _STEP)
    points = centre + steps
    points[0] = x
    values = deviances(points)
    if values.max() == np.inf:
        return LocalQuadratic(float(values[0]), np.zeros(k), np.eye(k))
    derivatives = weights @ (values - values[1])
    hessian = derivatives[k:].reshape(k, k)
    gradient = derivatives[:k] + hessian @ (x - centre)
    return LocalQuadratic(float(values[0]), gradient, hessian)


@cache
def _stencil(k: int) -> tuple[Floats, Floats]:
    """Return m steps in k dimensions, and the weights (k + k², m) that give the derivatives.

    The weights take differences from the centre to the gradient and then the flattened Hessian.
    Step 0 has no weight, and is left for the caller's own point. Step 1 is the centre.
    """
    axes = list(np.eye(k))
    diagonals = [a + b for a, b in combinations(axes, 2)]
    arms = np.array(axes + diagonals)
    steps = np.concatenate([np.zeros((2, k)), arms, -arms])
    squares = np.einsum("si,sj->sij", steps, steps).reshape(len(steps), -1)
    taylor_terms = np.column_stack([steps, squares / 2])
    step_powers = np.repeat([_STEP, _STEP**2], [k, k * k])
    return _STEP * steps, np.linalg.pinv(taylor_terms) / step_powers[:, np.newaxis]
