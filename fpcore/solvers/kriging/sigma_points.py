"""Prediction errors that allow for an estimated covariance, by the delta method at sigma points.

Sigma points lie one standard error to either side of the estimated parameters, along each principal
axis of their errors. Half the sum of a quantity's squared changes at them estimates its variance.
"""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from fpcore._types import Floats
from fpcore.covariance import Covariance
from fpcore.kernels.vecchia import SingularError
from fpcore.solvers.base import System
from fpcore.solvers.kriging.curvature import Deviances, local_quadratic
from fpcore.solvers.kriging.likelihood import Criterion, Evaluation
from fpcore.solvers.kriging.objective import Objective
from fpcore.solvers.kriging.parameterization import parameterize

# The deviance may rise this much at a sigma point. A quadratic one does at two standard errors.
_MOST_RISE = 4.0
_BISECTIONS = 12
_UNIFORM_PRECISION = 12  # A uniform distribution of width 1 has variance 1/12.
_TINY = 1e-300  # This keeps the ratio of two variances of zero at 1.


def covariances_at_sigma_points(
    system: System, template: Covariance, estimate: Covariance
) -> list[Evaluation]:
    """Return the REML criterion at the sigma points of a template's free parameters."""
    parameterization = parameterize(system, template)
    if not parameterization.names:
        return []
    criterion = Criterion(system, restricted=True, profiled=parameterization.profiled)
    objective = Objective.of(criterion, parameterization)
    x = parameterization.coordinates(estimate)
    lower = parameterization.lower
    upper = parameterization.upper
    # A variance has no upper limit, so it is given a width of a few times its estimate.
    widths = np.where(np.isfinite(upper), upper - lower, 1 + 4 * np.abs(x))
    widths[np.equal(parameterization.names, "range")] = parameterization.longest_log_range + 1
    evaluations = []
    for point in sigma_points(objective.values, x, lower, upper, widths):
        with suppress(SingularError):
            evaluations.append(objective.evaluation(point))
    return evaluations


def sigma_points(
    deviances: Deviances, x: Floats, lower: Floats, upper: Floats, widths: Floats
) -> Floats:
    """Return the sigma points (2k, k) around the k estimates x, within the limits.

    The information is half the Hessian of the deviance. Where the data say little, a parameter has
    the spread of a uniform distribution with these `widths`.

    Near a limit the deviance is far from quadratic: with a repeated site it soars as the nugget
    nears zero. A point that the data rule out is drawn back towards x until they allow it.
    """
    hessian = local_quadratic(deviances, x, lower, upper).hessian
    curvatures, axes = np.linalg.eigh(hessian * np.outer(widths, widths))
    precisions = np.maximum(curvatures, 0) / 2 + _UNIFORM_PRECISION
    steps = (axes / np.sqrt(precisions)).T * widths
    points: Floats = np.clip(np.concatenate([x + steps, x - steps]), lower, upper)

    values = deviances(np.vstack([x, points]))
    highest = values[0] + _MOST_RISE
    ruled_out = values[1:] > highest
    if ruled_out.any():
        points[ruled_out] = _drawn_back(deviances, x, points[ruled_out], highest)
    return points


def _drawn_back(deviances: Deviances, x: Floats, points: Floats, highest: float) -> Floats:
    """Return the places between x and each point at which the deviance reaches `highest`."""
    allowed = np.tile(x, (len(points), 1))
    for _ in range(_BISECTIONS):
        middle = (allowed + points) / 2
        is_allowed = (deviances(middle) <= highest)[:, np.newaxis]
        allowed = np.where(is_allowed, middle, allowed)
        points = np.where(is_allowed, points, middle)
    return allowed


def adjusted_variances(
    predictions: Floats,
    variances: Floats,
    at_sigma_points: Sequence[tuple[Floats, Floats]],
    scale_freedom: float,
) -> tuple[Floats, Floats]:
    """Return mean squared errors that allow for estimated parameters, and their degrees of freedom.

    `at_sigma_points` holds the predictions and their plug-in variances at each sigma point, and
    `scale_freedom` is the degrees of freedom of the variances' common factor.

    The variance that the parameters give a prediction counts twice: once as error, and once for the
    bias of the plug-in variance (Prasad and Rao 1990). Satterthwaite's degrees of freedom are 2
    over the variance of the logarithm of the plug-in variance.
    """
    from_parameters = np.zeros(len(predictions))
    variance_of_log = np.full(len(predictions), 2 / scale_freedom + 1e-12)
    for moved_predictions, moved_variances in at_sigma_points:
        from_parameters += (moved_predictions - predictions) ** 2 / 2
        ratios = (np.maximum(moved_variances, 0) + _TINY) / (np.maximum(variances, 0) + _TINY)
        variance_of_log += np.log(ratios) ** 2 / 2
    return variances + 2 * from_parameters, np.maximum(2 / variance_of_log, 1)
