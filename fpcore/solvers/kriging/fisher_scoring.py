"""Fisher scoring within bounds, with secant corrections to the information.

Throughout, x is a vector of a `Parameterization`'s coordinates.
"""

from collections import deque
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from fpcore._progress import progress
from fpcore._types import Floats
from fpcore.kernels.vecchia import SingularError
from fpcore.solvers.kriging.likelihood import Criterion, Evaluation
from fpcore.solvers.kriging.parameterization import Parameterization

_MOST_ITERATIONS = 100
_MOST_BACKTRACKS = 12
_TOLERANCE = 1e-9  # A decrease of this much for each observation is not worth another step.
_STALLED = 2e-5  # Steps that gain less than this are on a flat ridge.
_MOST_STALLS = 3  # So many of them in a row count as convergence.
_NEGLIGIBLE = 1e-3  # Rounding errors may hide a decrease this small from a line search.
_LONG_STEP = 0.02  # A step is long if it predicts this decrease for each observation.
_ARMIJO = 1e-4  # A step must achieve this share of the decrease that its slope predicts.
_DAMPING = 0.9  # A secant may remove at most this share of the curvature along its step.


class Optimum(NamedTuple):
    """Where a descent ended, and the criterion there."""

    x: Floats
    evaluation: Evaluation
    converged: bool


class _Secant(NamedTuple):
    """A step that was taken, and the change that it made in the gradient."""

    step: Floats
    change: Floats


def descend(criterion: Criterion, parameterization: Parameterization, x: Floats) -> Optimum:
    """Return the local minimum of the criterion that Fisher scoring reaches from x."""
    here = criterion(parameterization.covariance(x), parameterization.free)
    gradient, hessian = derivatives(criterion, parameterization, x, here)
    secants: deque[_Secant] = deque(maxlen=len(x))
    stalls = 0
    for _ in progress(iter(range(_MOST_ITERATIONS)), "Fitting"):
        low = np.maximum(parameterization.lower - x, -parameterization.longest_steps)
        high = np.minimum(parameterization.upper - x, parameterization.longest_steps)
        step = _bounded_step(gradient, _with_secants(hessian, secants), low, high)
        decrease = -float(gradient @ step)
        if decrease < _TOLERANCE * here.terms.n:
            return Optimum(x, here, converged=True)

        found = _line_search(
            criterion, parameterization, x=x, step=step, value=here.value, decrease=decrease
        )
        if found is None:
            if not secants:
                return Optimum(x, here, converged=decrease < _NEGLIGIBLE)
            secants.clear()  # They may have misled the step, so it is tried without them.
            continue
        moved, there = found
        stalls = stalls + 1 if here.value - there.value < _STALLED else 0
        if stalls == _MOST_STALLS:
            return Optimum(moved, there, converged=True)

        new_gradient, hessian = derivatives(criterion, parameterization, moved, there)
        secants.append(_Secant(moved - x, new_gradient - gradient))
        if decrease > _LONG_STEP * there.terms.n:
            secants.clear()  # So long a step says little about the curvature at its end.
        x = moved
        here = there
        gradient = new_gradient
    return Optimum(x, here, converged=False)


def derivatives(
    criterion: Criterion, parameterization: Parameterization, x: Floats, at: Evaluation
) -> tuple[Floats, Floats]:
    """Return the gradient and the expected Hessian by the coordinates, from the evaluation at x."""
    gradient, hessian = criterion.derivatives(at)
    jacobian = parameterization.jacobian(x, at.kernel)
    return gradient @ jacobian, jacobian.T @ hessian @ jacobian


def _with_secants(hessian: Floats, secants: Iterable[_Secant]) -> Floats:
    """Return the expected Hessian after a BFGS update for each secant.

    Under a wrong model the expected Hessian is not the true one, and alone converges only linearly.
    """
    for step, change in secants:
        expected_change = hessian @ step
        curvature = step @ expected_change
        if curvature > 0:
            # Powell's damping keeps the matrix positive definite where the criterion is concave.
            shortfall = curvature - step @ change
            if shortfall > _DAMPING * curvature:
                weight = _DAMPING * curvature / shortfall
                change = expected_change + weight * (change - expected_change)
            hessian = hessian - np.outer(expected_change, expected_change) / curvature
            hessian += np.outer(change, change) / (step @ change)
    return hessian


def _bounded_step(gradient: Floats, hessian: Floats, low: Floats, high: Floats) -> Floats:
    """Return the step s between `low` and `high` that minimises gradient's + ½ s' hessian s."""
    # The Hessian is scaled to a unit diagonal. The floors keep it positive definite.
    unit = 1 / np.sqrt(np.maximum(np.diagonal(hessian), 1e-8))
    curvatures, axes = np.linalg.eigh(hessian * np.outer(unit, unit))
    roots = np.sqrt(np.maximum(curvatures, 1e-10))
    target = -(gradient * unit) @ axes / roots
    newton_step: Floats = unit * (axes @ (target / roots))
    if np.all((low <= newton_step) & (newton_step <= high)):
        return newton_step

    # With the Hessian's square root as the matrix, this is least squares within bounds.
    from scipy.optimize import lsq_linear

    fit = lsq_linear((axes * roots).T, target, (low / unit, high / unit), method="bvls", tol=1e-14)
    # A coordinate that reaches a bound is put exactly on it, so that a variance can be zero.
    return np.select([fit.active_mask < 0, fit.active_mask > 0], [low, high], unit * fit.x)


def _line_search(
    criterion: Criterion,
    parameterization: Parameterization,
    *,
    x: Floats,
    step: Floats,
    value: float,
    decrease: float,
) -> tuple[Floats, Evaluation] | None:
    """Backtrack along a step until Armijo's condition holds, and return that point, or None.

    The criterion is `value` at x, and its slope predicts a fall of `decrease` over the whole step.
    """
    length = 1.0
    for _ in range(_MOST_BACKTRACKS):
        moved = np.clip(x + length * step, parameterization.lower, parameterization.upper)
        try:
            there = criterion(parameterization.covariance(moved), parameterization.free)
        except SingularError:
            length /= 4
            continue
        if there.value < value - _ARMIJO * length * decrease:
            return moved, there
        # The next trial is the minimum of the parabola through both points, within safe limits.
        above_tangent = there.value - value + length * decrease
        length *= min(max(length * decrease / (2 * above_tangent), 0.1), 0.5)
    return None
