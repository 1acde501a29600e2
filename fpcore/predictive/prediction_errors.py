"""What a linear model knows of its prediction errors, beyond their variances."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fpcore._types import Floats, Integers
from fpcore.predictive.expansion import Correlations


@dataclass(frozen=True, eq=False, kw_only=True)
class PredictionErrors:
    """The parts of the rows' prediction errors, which a nonlinear function of the units needs.

    An error is the sum of two independent parts: that of the estimated trend, and that which would
    remain if the trend were known. The second includes the unit's own noise.
    """

    loadings: Floats  # (rows, p): the trend's part, as a combination of standard normal variables
    # The variance of the prediction plus that of its distribution, less that of the unit itself.
    # It is 0 if the trend is known. Otherwise it biases the mean of any function that bends.
    excess: Floats
    freedom: float  # the degrees of freedom of the variances' common factor
    is_trend_omitted: bool = False  # whether the predictor's distributions take the trend as known
    # The rest describe a spatial field, and are left out if the units' errors are independent.
    nugget: float | None = None
    order: Integers | None = None  # of the rows, such that near ones are together
    correlations: Correlations | None = None  # of different rows' errors, if the trend were known

    @cached_property
    def trend_variances(self) -> Floats:
        """The variance of the trend's part of each row's error."""
        return np.asarray(np.einsum("np,np->n", self.loadings, self.loadings))

    def whole_sd(self, sd: Floats) -> Floats:
        """Return the standard deviations of the whole errors, given those of the distributions."""
        return np.sqrt(sd**2 + self.trend_variances) if self.is_trend_omitted else sd

    def whole_correlations(self, sd: Floats, left: Integers, right: Integers) -> Floats:
        """Return the correlations of the whole errors of pairs of different units.

        `sd` holds all rows' `whole_sd`. A pair may be two units of one row.
        """
        covariances = np.einsum("np,np->n", self.loadings[left], self.loadings[right])
        if self.correlations is not None and self.nugget is not None:
            left_variances, right_variances = (
                np.maximum(sd[rows] ** 2 - self.trend_variances[rows], 0) for rows in (left, right)
            )
            of_field = np.maximum(left_variances - self.nugget, 0)
            apart = left != right
            scales = np.sqrt(left_variances * right_variances)[apart]
            of_field[apart] = scales * self.correlations(left[apart], right[apart])
            covariances = covariances + of_field
        products = sd[left] * sd[right]
        return np.asarray(np.clip(covariances / np.where(products > 0, products, np.inf), -1, 1))
