"""Fisher scoring within bounds, with secant corrections to the information."""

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
_MOST_HALVINGS = 12
_TOLERANCE = 1e-9  # the decrease per observation that is not worth another step
_STALLED = 2e-5
_NEGLIGIBLE = 1e-3  # the decrease that rounding error may hide from a line search


class Optimum(NamedTuple):
    x: Floats
    evaluation: Evaluation
    converged: bool


def descend(criterion: Criterion, chart: Parameterization, x: Floats) -> Optimum:
    """The local minimum below x."""
    here = criterion(chart.covariance(x), chart.free)
    gradient, hessian = derivatives(criterion, chart, x, here)
    secants: deque[tuple[Floats, Floats]] = deque(maxlen=len(x))
    stalls = 0
    for _ in progress(iter(range(_MOST_ITERATIONS)), "Fitting"):
        low = np.maximum(chart.lower - x, -chart.longest_steps)
        high = np.minimum(chart.upper - x, chart.longest_steps)
        step = _bounded_step(gradient, _corrected(hessian, secants), low, high)
        promise = -float(gradient @ step)
        if promise < _TOLERANCE * here.terms.n:
            return Optimum(x, here, True)

        if (found := _line_search(criterion, chart, x, step, here.value, promise)) is None:
            if not secants:
                return Optimum(x, here, promise < _NEGLIGIBLE)
            secants.clear()
            continue
        stalls = stalls + 1 if here.value - found[1].value < _STALLED else 0
        moved, here = found
        if stalls == 3:  # on a flat ridge
            return Optimum(moved, here, True)
        new_gradient, hessian = derivatives(criterion, chart, moved, here)
        secants.append((moved - x, new_gradient - gradient))
        if promise > 0.02 * here.terms.n:  # so long a step says little about the curvature here
            secants.clear()
        x, gradient = moved, new_gradient
    return Optimum(x, here, False)


def derivatives(
    criterion: Criterion, chart: Parameterization, x: Floats, at: Evaluation
) -> tuple[Floats, Floats]:
    gradient, hessian = criterion.derivatives(at)
    jacobian = chart.jacobian(x, at.kernel)
    return gradient @ jacobian, jacobian.T @ hessian @ jacobian


def _corrected(hessian: Floats, secants: Iterable[tuple[Floats, Floats]]) -> Floats:
    """BFGS updates. Under a wrong model, the information alone converges only linearly."""
    for step, change in secants:
        expected = hessian @ step
        curvature = step @ expected
        if curvature > 0:
            # Powell's damping keeps the matrix positive where the criterion is concave.
            shortfall = curvature - step @ change
            if shortfall > 0.9 * curvature:
                change = expected + 0.9 * curvature / shortfall * (change - expected)
            hessian = hessian - np.outer(expected, expected) / curvature
            hessian += np.outer(change, change) / (step @ change)
    return hessian


def _bounded_step(gradient: Floats, hessian: Floats, low: Floats, high: Floats) -> Floats:
    """Minimises the quadratic model within a box."""
    unit = 1 / np.sqrt(np.maximum(np.diagonal(hessian), 1e-8))
    curvatures, axes = np.linalg.eigh(hessian * np.outer(unit, unit))
    roots = np.sqrt(np.maximum(curvatures, 1e-10))
    target = -(gradient * unit) @ axes / roots
    step: Floats = unit * (axes @ (target / roots))
    if np.all((low <= step) & (step <= high)):
        return step
    from scipy.optimize import lsq_linear

    fit = lsq_linear((axes * roots).T, target, (low / unit, high / unit), method="bvls", tol=1e-14)
    return np.select([fit.active_mask < 0, fit.active_mask > 0], [low, high], unit * fit.x)


def _line_search(
    criterion: Criterion,
    chart: Parameterization,
    x: Floats,
    step: Floats,
    value: float,
    promise: float,
) -> tuple[Floats, Evaluation] | None:
    length = 1.0
    for _ in range(_MOST_HALVINGS):
        moved = np.clip(x + length * step, chart.lower, chart.upper)
        try:
            there = criterion(chart.covariance(moved), chart.free)
        except SingularError:
            length /= 4
            continue
        if there.value < value - 1e-4 * length * promise:
            return moved, there
        excess = there.value - value + length * promise  # the minimum of the parabola through both
        length *= min(max(length * promise / (2 * excess), 0.1), 0.5)
    return None
