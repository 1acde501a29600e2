"""Choosing the Box-Cox transform of a nested error regression."""

import numpy as np

from fpcore.predictive.response import BoxCox
from fpcore.predictive.transform_choice import CEILING, best_power
from fpcore.smallarea.model_matrix import ModelMatrix
from fpcore.solvers.linear.nested_error import NestedDesign
from fpcore.solvers.linear.trend import Trend

FIRST_RELEASE_POWERS = 0.0, 2.0


def box_cox(matrix: ModelMatrix, power: float, shift: float) -> BoxCox:
    """Return the transform of that power, scaled and truncated to suit the sample."""
    if power == 0:
        return BoxCox(0.0, shift)
    shifted = matrix.sample.data.response + shift
    # An offset is on the scale of the transform of y + shift itself, so that must not be rescaled.
    unit = 1.0 if matrix.observed_offset.any() else float(np.exp(np.mean(np.log(shifted))))
    ceiling = CEILING * float(shifted.max()) if power < 0 else np.inf
    return BoxCox(power, shift, unit, ceiling)


def estimate_power(matrix: ModelMatrix, shift: float, bounds: tuple[float, float]) -> float:
    """Return the power that maximises the restricted likelihood (Box and Cox 1964)."""
    y = matrix.sample.data.response
    if not np.ptp(y) and bounds != FIRST_RELEASE_POWERS:
        return 1.0  # Every power fits a constant.
    x = matrix.observed
    offset = matrix.observed_offset
    rotated = Trend.of(x, y, matrix.names).rotate(x)
    arrays = NestedDesign(rotated, matrix.sample.codes, None, True)  # unweighted, by REML
    geometric_mean = np.exp(np.mean(np.log(y + shift)))

    def deviance(power: float) -> float:
        transform = box_cox(matrix, power, shift)
        # This factor makes the Jacobian the same for every power.
        factor = (geometric_mean / transform.unit) ** -power
        values = factor * (transform.to_model(y) - offset)
        return float(arrays.fit(values[:, np.newaxis]).deviance.item())

    return best_power(deviance, bounds, tolerance=1e-4)
