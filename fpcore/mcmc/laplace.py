"""The Laplace approximation of a posterior, from which a sampler starts."""

from collections.abc import Callable

import numpy as np
from scipy import optimize

from fpcore._types import Floats
from fpcore.mcmc.metropolis import REACH

_DIFFERENCE_STEP = 0.02
_LARGEST_COST = 1e10  # This stands for a density of zero, since the optimiser needs finite values.
_CURVATURE_LIMITS = 0.2, 1e8  # These keep a flat or a sharp direction usable by a proposal.


def laplace(log_density: Callable[[Floats], float], start: Floats) -> tuple[Floats, Floats]:
    """Return the mode, of shape (k,), and a square root (k, k) of the inverse Hessian there.

    Both are rough, because the sampler goes on to tune itself.
    """
    at_start = log_density(start)

    def cost(x: Floats) -> float:
        return min(at_start - log_density(x), _LARGEST_COST)

    bounds = optimize.Bounds(start - REACH, start + REACH)
    options = {"eps": 1e-5, "ftol": 1e-5, "maxiter": 40}
    found = optimize.minimize(cost, start, method="L-BFGS-B", bounds=bounds, options=options)  # type: ignore[call-overload]
    curvatures, directions = np.linalg.eigh(_hessian(cost, found.x, found.fun))
    return found.x, directions / np.sqrt(np.clip(curvatures, *_CURVATURE_LIMITS))


def _hessian(cost: Callable[[Floats], float], mode: Floats, at_mode: float) -> Floats:
    """Return the Hessian of the cost at the mode, by central differences."""
    k = len(mode)
    steps = _DIFFERENCE_STEP * np.eye(k)

    def second_derivative(step: Floats) -> float:
        return float(cost(mode + step) + cost(mode - step) - 2 * at_mode) / _DIFFERENCE_STEP**2

    hessian = np.empty((k, k))
    for i in range(k):
        hessian[i, i] = second_derivative(steps[i])
        for j in range(i):
            along_both = second_derivative(steps[i] + steps[j])
            hessian[i, j] = (along_both - hessian[i, i] - hessian[j, j]) / 2
            hessian[j, i] = hessian[i, j]
    return hessian
