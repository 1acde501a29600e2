"""A check of a model's overall mean against the survey regression estimate.

That direct estimate is noisy, but it is nearly unbiased under the design. So a model that lies far
from it has not removed the bias of an informative sample, whatever its own standard error says.
"""

from dataclasses import dataclass
from math import sqrt

import numpy as np

from fpcore._types import Floats
from fpcore.errors import warn
from fpcore.population.units import Units
from fpcore.smallarea.sample import AreaSample

_MOST_ERRORS_APART = 4
# A model within so many standard errors of the plain weighted mean is not examined further.
_CLOSE = 1.5
# The weights describe the population if their sum is within so many standard errors of its size.
_MOST_ERRORS_IN_SIZE = 3


@dataclass(frozen=True, eq=False)
class DirectCheck:
    """A weighted sample, and the population whose size its weights sum to."""

    sample: AreaSample
    units: Units

    @classmethod
    def of(cls, sample: AreaSample, units: Units) -> "DirectCheck | None":
        """Return the check, or None if the weights do not expand the sample to this population."""
        weights = sample.weights
        if not units.counts.any() or not np.ptp(sample.data.response):
            return None
        size = len(weights) + units.counts.sum()
        size_se = sqrt(max(float(weights @ (weights - 1)), 0))  # as under Poisson sampling
        if abs(weights.sum() - size) > _MOST_ERRORS_IN_SIZE * size_se:
            return None
        return cls(sample, units)

    def warn_if_far(self, total: float) -> None:
        """Warn if the mean that a model's overall total implies is far from the direct one."""
        y = self.sample.data.response
        mean = total / (len(y) + self.units.counts.sum())
        if abs(self._shares @ (y - mean)) <= _CLOSE * self._standard_error(y - mean, mean):
            return

        adjusted, leverages = self._adjusted_response()
        direct = float(self._shares @ adjusted)
        errors = (adjusted - mean) / np.sqrt(np.maximum(1 - leverages, 1e-9))
        se = self._standard_error(errors, mean)
        if len(self.sample.area_codes(self.units.nonsample)[1]):
            # Some areas are unsampled, so the areas may have been selected as clusters.
            by_area = np.bincount(self.sample.codes, self._shares * errors)
            se = max(se, float(np.hypot.reduce(by_area)))
        # The second term keeps rounding from drawing the warning where the regression is exact.
        if abs(direct - mean) > _MOST_ERRORS_APART * se + 1e-6 * np.ptp(y):
            warn(
                f"The model puts the population's mean at {mean:.6g}, but the survey regression "
                f"estimate is {direct:.6g}, more than {_MOST_ERRORS_APART} design standard errors "
                "away. The model may not have removed the bias of the sampling, and its intervals "
                "do not allow for that. Compare PseudoLikelihood or adjustment='you-rao', add the "
                "design's variables to the formula, or check that the weights are this "
                "population's."
            )

    @property
    def _shares(self) -> Floats:
        """The weights, scaled to sum to 1."""
        return np.asarray(self.sample.weights / self.sample.weights.sum())

    def _standard_error(self, errors: Floats, mean: float) -> float:
        """Return the standard error of a weighted mean, as if units were drawn with replacement.

        The `errors` are taken about the model's `mean`, as in a score test, so that a small or
        skewed sample does not understate it.
        """
        shares = self._shares
        se = float(np.hypot.reduce(shares * errors))
        response_model = self.sample.response_model
        if response_model.is_normal:
            return se
        # A few cases say little of a rare outcome's spread, so the model's own is the least.
        variance = response_model.variance_function(np.array([mean])).item()
        return max(se, sqrt(max(variance, 0) * (shares @ shares)))

    def _adjusted_response(self) -> tuple[Floats, Floats]:
        """Return y − (x − X̄)'b for each observation, and its leverage in that regression.

        X̄ is the population's mean of the formula's columns, and b comes from weighted least
        squares. The weighted mean of the result is the survey regression estimate.
        """
        data = self.sample.data
        shares = self._shares
        counts = self.units.counts
        totals = data.design.sum(axis=0) + counts @ data.encoding.design(self.units.nonsample)
        population_means = totals / (len(shares) + counts.sum())

        roots = np.sqrt(shares)
        centred = roots[:, np.newaxis] * (data.design - shares @ data.design)
        # Rounding is all that is left of a constant column, and it must not get a slope.
        lengths = np.where(np.ptp(data.design, axis=0) > 0, np.linalg.norm(centred, axis=0), np.inf)
        inverse = np.linalg.pinv(centred / lengths, 1e-8) / lengths[:, np.newaxis]
        slopes = inverse @ (roots * (data.response - shares @ data.response))
        leverages = shares + np.einsum("ij,ji->i", centred, inverse)
        return data.response - (data.design - population_means) @ slopes, leverages
