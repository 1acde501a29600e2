"""The estimates of a nested error regression by REML or ML."""

from dataclasses import dataclass
from functools import cached_property
from math import log

import numpy as np

from fpcore._types import Floats
from fpcore.smallarea.model_matrix import ModelMatrix
from fpcore.solvers.linear.nested_error import Fits, NestedDesign, PrasadRaoTerms
from fpcore.solvers.linear.trend import Trend


@dataclass(frozen=True, eq=False)
class Eblup:
    """The estimates of a nested error regression.

    The coefficients are those of the least squares residuals, on the trend's rotated design.
    """

    trend: Trend
    arrays: NestedDesign
    baseline: Floats  # each observation's offset and least squares trend
    response: Floats  # on the model's scale, less the baseline
    fit: Fits
    for_errors: Fits  # the same, with its area variance kept away from zero
    errors: PrasadRaoTerms
    tilt: float  # a, of equation 22 of Parker et al.
    tilt_se: float
    log_likelihood: float
    is_you_rao: bool
    uses_complement: bool  # whether the weights correct the predictions of a nonsample

    @classmethod
    def of(
        cls,
        y: Floats,
        design: ModelMatrix,
        adjustment: str | None,
        restricted: bool,
        tilt: tuple[float, float],
        first_release: bool,
    ) -> "Eblup":
        """Fit y, which is on the model's scale and has had the offset taken away.

        The first release evaluated the errors at the estimates, and had no complement.
        """
        x = design.observed
        trend = Trend.of(x, y, design.names).oriented()
        is_you_rao = adjustment == "you-rao"
        weights = design.sample.weights if is_you_rao else None
        arrays = NestedDesign(trend.rotate(x), design.sample.codes, weights, restricted)
        standardised = trend.columns(x, y)[:, -1:]
        fit = arrays.fit(standardised)
        unit = 0.0 if trend.exact else trend.spread
        fit = fit._replace(
            area_variance=unit**2 * fit.area_variance,
            unit_variance=unit**2 * fit.unit_variance,
            coefficients=unit * fit.coefficients,
            effects=unit * fit.effects,
        )
        freedom = len(y) - len(design.names) if restricted else len(y)
        log_likelihood = -fit.deviance.item() / 2 - freedom * log(trend.spread)
        if restricted:
            log_likelihood += float(np.log(np.abs(np.diagonal(trend.basis))).sum())
        for_errors = fit if first_release else arrays.away_from_zero(fit)
        fits_population = adjustment in ("you-rao", "pfeffermann-sverchkov")
        uses_complement = fits_population and not first_release and not trend.exact
        noise_factor = 1.0
        if is_you_rao and uses_complement:
            residuals = unit * standardised[:, 0] - arrays.design @ fit.coefficients[0]
            noise_factor = arrays.noise_factor(residuals, design.sample.weights)
        return cls(
            trend=trend,
            arrays=arrays,
            baseline=design.observed_offset + trend.mean(x),
            response=unit * standardised,
            fit=fit,
            for_errors=for_errors,
            errors=arrays.errors(for_errors, None, noise_factor),
            tilt=tilt[0],
            tilt_se=tilt[1],
            log_likelihood=np.inf if trend.exact else log_likelihood,
            is_you_rao=is_you_rao,
            uses_complement=uses_complement,
        )

    @property
    def area_variance(self) -> float:
        return self.fit.area_variance.item()

    @property
    def error_variance(self) -> float:
        """Return the area variance at which the errors are evaluated."""
        return self.for_errors.area_variance.item()

    @property
    def unit_variance(self) -> float:
        return self.fit.unit_variance.item()

    @cached_property
    def population_variance(self) -> float:
        """Return the unit variance of the population, which may not be that of the sample."""
        return self.population_variances(self.fit, self.response).item()

    @property
    def shift_variance(self) -> float:
        """Return the variance of Pfeffermann and Sverchkov's estimated shift, a σ²."""
        through_tilt = self.unit_variance * self.tilt_se
        through_variance = self.tilt * self.errors.unit_variance_se
        return through_tilt**2 + through_variance**2

    def population_variances(self, fits: Fits, responses: Floats) -> Floats:
        """Return the unit variance of the population under each fit of those responses."""
        if not self.uses_complement:
            return fits.unit_variance
        return fits.unit_variance * self.arrays.dispersions(self.residuals(fits, responses))

    def residuals(self, fits: Fits, responses: Floats) -> Floats:
        """Return y − Xβ, of shape (observations, fits)."""
        return responses - self.arrays.design @ fits.coefficients.T
