"""The estimates of a nested error regression by REML or ML."""

from dataclasses import dataclass
from functools import cached_property
from math import log
from typing import Literal

import numpy as np

from fpcore._types import Floats
from fpcore.smallarea.model_matrix import ModelMatrix
from fpcore.smallarea.weight_model import weight_slope
from fpcore.solvers.linear.nested_error import Fits, NestedDesign, PrasadRaoTerms
from fpcore.solvers.linear.trend import Trend

Adjustment = Literal["you-rao", "augmented", "pfeffermann-sverchkov"]


@dataclass(frozen=True, eq=False)
class Eblup:
    """The estimates that give the empirical best linear unbiased predictor, and its errors.

    The coefficients are those of the least squares residuals, on the trend's rotated design.
    """

    trend: Trend
    arrays: NestedDesign
    baseline: Floats  # each observation's offset and least squares trend
    response: Floats  # on the model's scale, less the baseline
    fit: Fits
    for_errors: Fits  # the same, with its area variance kept away from zero
    errors: PrasadRaoTerms
    weight_slope: float  # Pfeffermann and Sverchkov's slope a of the log weight on y, or 0
    weight_slope_se: float
    log_likelihood: float
    is_you_rao: bool
    uses_complement: bool  # whether the weights correct the predictions of a nonsample

    @classmethod
    def of(
        cls,
        matrix: ModelMatrix,
        adjustment: Adjustment | None,
        *,
        restricted: bool,
        first_release: bool,
    ) -> "Eblup":
        """Fit the sample by REML if `restricted`, and otherwise by ML.

        The first release evaluated the errors at the estimates, and had no complement.
        """
        y = matrix.sample.on_model_scale - matrix.observed_offset
        slope = 0.0
        slope_se = 0.0
        if adjustment == "pfeffermann-sverchkov":
            slope, slope_se = weight_slope(matrix.sample, y)

        x = matrix.observed
        trend = Trend.of(x, y, matrix.names).oriented()
        is_you_rao = adjustment == "you-rao"
        weights = matrix.sample.weights if is_you_rao else None
        arrays = NestedDesign(trend.rotate(x), matrix.sample.codes, weights, restricted)
        standardised = trend.columns(x, y)[:, -1:]
        fit = arrays.fit(standardised)
        # The search ran on residuals of variance 1, so the estimates go back to the model's scale.
        scale = 0.0 if trend.exact else trend.spread
        fit = fit._replace(
            area_variance=scale**2 * fit.area_variance,
            unit_variance=scale**2 * fit.unit_variance,
            coefficients=scale * fit.coefficients,
            effects=scale * fit.effects,
        )

        degrees_of_freedom = len(y) - len(matrix.names) if restricted else len(y)
        log_likelihood = -fit.deviance.item() / 2 - degrees_of_freedom * log(trend.spread)
        if restricted:
            log_likelihood += float(np.log(np.abs(np.diagonal(trend.basis))).sum())

        for_errors = fit if first_release else arrays.away_from_zero(fit)
        fits_population = adjustment in ("you-rao", "pfeffermann-sverchkov")
        uses_complement = fits_population and not first_release and not trend.exact
        noise_factor = 1.0
        if is_you_rao and uses_complement:
            residuals = scale * standardised[:, 0] - arrays.design @ fit.coefficients[0]
            noise_factor = arrays.noise_factor(residuals, matrix.sample.weights)
        return cls(
            trend=trend,
            arrays=arrays,
            baseline=matrix.observed_offset + trend.mean(x),
            response=scale * standardised,
            fit=fit,
            for_errors=for_errors,
            errors=arrays.errors(for_errors, None, noise_factor),
            weight_slope=slope,
            weight_slope_se=slope_se,
            log_likelihood=np.inf if trend.exact else log_likelihood,
            is_you_rao=is_you_rao,
            uses_complement=uses_complement,
        )

    @property
    def area_variance(self) -> float:
        """The estimated variance of the area effects."""
        return self.fit.area_variance.item()

    @property
    def area_variance_for_errors(self) -> float:
        """The area variance at which the errors are evaluated."""
        return self.for_errors.area_variance.item()

    @property
    def unit_variance(self) -> float:
        """The estimated variance of a sampled unit's error."""
        return self.fit.unit_variance.item()

    @cached_property
    def population_variance(self) -> float:
        """The unit variance of the population, which may not be that of the sample."""
        return self.population_variances(self.fit, self.response).item()

    @property
    def shift(self) -> float:
        """Pfeffermann and Sverchkov's shift of the unobserved units, a σ²."""
        return self.weight_slope * self.unit_variance

    @property
    def shift_variance(self) -> float:
        """The variance of the estimated `shift`, by the delta method."""
        through_slope = self.unit_variance * self.weight_slope_se
        through_variance = self.weight_slope * self.errors.unit_variance_se
        return through_slope**2 + through_variance**2

    def population_variances(self, fits: Fits, responses: Floats) -> Floats:
        """Return the unit variance of the population under each fit of those responses."""
        if not self.uses_complement:
            return fits.unit_variance
        return fits.unit_variance * self.arrays.dispersions(self.residuals(fits, responses))

    def residuals(self, fits: Fits, responses: Floats) -> Floats:
        """Return y − Xβ, of shape (observations, fits)."""
        return responses - self.arrays.design @ fits.coefficients.T
