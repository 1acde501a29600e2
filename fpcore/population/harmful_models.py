"""Signs that a model makes the difference estimator worse than the design alone would be.

That estimator is unbiased under any model. But a model whose predictions run far beyond the data,
as one of a logarithm can, gives it a large variance, of which a sample may show little.
"""

import numpy as np

from fpcore._types import Floats
from fpcore.errors import warn
from fpcore.population.design_errors import DesignErrors
from fpcore.population.evidence import SampleEvidence
from fpcore.population.matched_design import MatchedDesign
from fpcore.population.weighted_units import WeightedRows

_LEAST_TO_JUDGE = 20  # sampled units
_MOST_ERROR_RATIO = 2.0  # of the model's errors to the response's own standard deviation
_MOST_DISTANCE = 4.0  # from the design's own mean, in its standard errors
_REMEDY = "Use the design alone, or another formula, transform or shift."


def warn_of_harm(
    evidence: SampleEvidence, design: MatchedDesign, sample: WeightedRows, mean: float
) -> None:
    """Warn if the model predicts the sample badly, or takes the `mean` far from the design's.

    That mean is the corrected one of all domains together, under the weights of `sample`.
    """
    weights = design.weights * sample.weights
    y = evidence.observed
    if weights.min() < 0 or np.count_nonzero(weights) < _LEAST_TO_JUDGE:
        return
    if not np.ptp(y[weights > 0]):
        return

    shares = weights / weights.sum()
    deviations = y - shares @ y
    errors = evidence.errors(evidence.left_out(design))
    errors = errors - shares @ errors  # A common error is harmless, for the correction removes it.
    sd = np.sqrt(shares @ deviations**2)
    ratio = np.sqrt(shares @ errors**2) / sd
    if ratio > _MOST_ERROR_RATIO:
        warn(
            f"The model's errors are {ratio:.3g} times as large as the response's own spread, so "
            f"this estimate is needlessly uncertain and may be out of range. {_REMEDY}"
        )
    elif _is_far(mean - shares @ y, design, sample, deviations):
        warn(
            f"The corrected mean, {mean:.4g}, is far from the sample's weighted mean, "
            f"{shares @ y:.4g}. Some unobserved units are unlike any in the sample, and this "
            f"answer rests on the model's predictions for them. Look at units(). {_REMEDY}"
        )


def _is_far(
    distance: float, design: MatchedDesign, sample: WeightedRows, deviations: Floats
) -> bool:
    """Return whether a distance from the weighted mean exceeds what sampling would explain."""
    weights = design.weights * sample.weights
    in_total = (distance * weights.sum() / _MOST_DISTANCE) ** 2
    if in_total <= np.sum((weights * deviations) ** 2):  # This is the variance without clusters.
        return False
    whole = WeightedRows(sample.weights, np.zeros(len(weights), dtype=np.intp), 1)
    return bool(in_total > DesignErrors(design, whole, deviations[:, np.newaxis]).variances.item())
