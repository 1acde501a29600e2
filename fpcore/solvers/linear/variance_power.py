"""Ordinary least squares with a variance that is a power of the mean (Weaver 1996, section 1.5)."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fpcore._types import Booleans, Floats, Integers
from fpcore.errors import InputError
from fpcore.predictive.distributions import ConditionalDraws, UnitDistributions
from fpcore.predictive.predictor import Draw
from fpcore.solvers.left_out import (
    INESTIMABLE,
    Clusters,
    DeletedTrend,
    LeftOutErrors,
    LeftOutMemo,
    gather,
)
from fpcore.solvers.left_out_covariance import least_squares_covariances
from fpcore.solvers.linear.gls import LinearFit, LinearPredictor
from fpcore.solvers.linear.trend import Trend

LARGEST_POWER = 4.0

# A power of a mean near 0 would claim certainty, and a power of a negative mean does not exist. So
# the variance function treats any mean below this share of the mean absolute fitted value as
# equal to that floor.
_FLOOR = 0.01
# Standardised residuals are lowered by this much, so that a unit which is predicted to tie with a
# threshold counts as at or below it in spite of rounding.
_TIE_BREAK = 1e-11
# A residual below this share of the largest is a rounding error, whose logarithm means nothing.
_NEGLIGIBLE_RESIDUAL = 1e-9
# Log means whose sum of squares is below this are all equal, and so cannot show a power.
_NO_VARIATION = 1e-20


class VarianceFunction(NamedTuple):
    """A unit of mean m has the variance typical_sd² × (m / typical mean)^power."""

    typical_sd: float
    power: float


@dataclass(frozen=True, eq=False)
class PowerFit:
    """A least squares trend, and the variance function that its residuals show."""

    trend: Trend
    orthonormal_design: Floats  # of shape (n, p)
    fitted: Floats  # of shape (n,), with any offset
    residuals: Floats  # of shape (n,)
    given_power: float | None  # None if the power is estimated
    has_empirical_errors: bool  # whether errors are distributed as the standardised residuals

    @classmethod
    def of(
        cls,
        design: Floats,
        response: Floats,
        *,
        names: list[str],
        power: float | None,
        has_empirical_errors: bool,
        offset: Floats | float = 0.0,
    ) -> "PowerFit":
        """Fit a response of shape (n,) to a design of shape (n, p), whose columns have `names`."""
        trend = Trend.of(design, response - offset, names)
        n, p = design.shape
        if n == p:
            raise InputError(
                f"{n} observations for {p} coefficients leave none for the variance. "
                "Observe more units, or simplify the formula."
            )
        fitted = trend.mean(design) + offset
        return cls(
            trend=trend,
            orthonormal_design=trend.rotate(design),
            fitted=fitted,
            residuals=np.zeros(n) if trend.exact else response - fitted,
            given_power=power,
            has_empirical_errors=has_empirical_errors,
        )

    @cached_property
    def floor(self) -> float:
        """Return the lowest mean at which the variance function is evaluated."""
        return _FLOOR * float(np.abs(self.fitted).mean()) or 1.0

    @cached_property
    def typical_mean(self) -> float:
        """Return the geometric mean of the fitted values, by which means are made unitless."""
        return float(np.exp(np.log(np.maximum(self.fitted, self.floor)).mean()))

    @cached_property
    def variance_function(self) -> VarianceFunction:
        """Return the variance function that is estimated from the sample."""
        typical_sd, power = self._estimate_variance_function(self.fitted, self.residuals)
        return VarianceFunction(typical_sd.item(), power.item())

    @cached_property
    def covariance_root(self) -> Floats:
        """Return L such that L L' is Var(β̂) = (X'X)⁻¹ X'VX (X'X)⁻¹, with V the fitted variances."""
        scaled = self.orthonormal_design * self.sd(self.fitted)[:, np.newaxis]
        return np.asarray(self.trend.basis @ np.transpose(np.linalg.qr(scaled, mode="r")))

    def sd(self, mean: Floats) -> Floats:
        """Return the standard deviations of units that have these means."""
        typical_sd, power = self.variance_function
        return typical_sd * self._relative_sd(mean, power)

    def distributions(self, mean: Floats) -> UnitDistributions:
        """Return the distributions of units that have these means, taking the fit as the truth."""
        if not self.has_empirical_errors or self.trend.exact:
            return UnitDistributions(mean, self.sd(mean))
        standardized = self._standardize(self.residuals, self.sd(self.fitted))
        return UnitDistributions(mean, self.sd(mean), standardized)

    def left_out_distributions(self, clusters: Integers | None) -> UnitDistributions:
        """Return each observation's distribution, fitted to the other units or clusters.

        The variance function and any standardised residuals are those of the whole sample.
        """
        errors, variances = self._left_out_memo.errors(clusters, self._left_out_errors)
        mean = self.fitted + (self.residuals - errors)
        return self.distributions(self.fitted)._replace(mean=mean, sd=np.sqrt(variances))

    @cached_property
    def _left_out_memo(self) -> LeftOutMemo:
        return LeftOutMemo()

    def _left_out_errors(self, clusters: Clusters | None) -> LeftOutErrors:
        """Return the deleted residuals and their variances, or NaN where there are none.

        The deleted prediction of unit i is z_i'X'y over the others, where z_i is its gain. So its
        variance is z_i'X'VXz_i, less the terms of the units that were left out.
        """
        x = self.orthonormal_design
        v = self.sd(self.fitted) ** 2
        errors: Floats
        gains: Floats
        if clusters is None:
            leverages = np.einsum("np,np->n", x, x)
            inflation = 1 / np.where(leverages > 1 - INESTIMABLE, np.nan, 1 - leverages)
            errors = inflation * self.residuals
            gains = inflation[:, np.newaxis] * x
            own_terms = v * (inflation * leverages) ** 2
        else:
            trend = DeletedTrend(clusters, weighted=x, gaps=x, design=x)
            errors = trend.errors(LeftOutErrors(self.residuals, v)).errors
            gains = trend.gains
            own_terms = _within_cluster_terms(clusters, gains, np.sqrt(v)[:, np.newaxis] * x)
        all_terms = np.einsum("np,np->n", gains @ (x.T * v @ x), gains)
        # A unit's own variance is taken at its fitted value. Its deleted prediction falls as its
        # error rises, so a variance taken there would bias every sum of standardised errors.
        return LeftOutErrors(errors, v + np.maximum(all_terms - own_terms, 0))

    def bootstrap(
        self, design: Floats, predicted: Floats, count: int, rng: np.random.Generator
    ) -> UnitDistributions:
        """Refit `count` simulated samples, and return the distributions of some rows under each.

        The rows have a `design` of shape (rows, p) and the means `predicted`. The result's arrays
        have the shape (count, rows).
        """
        typical_sd, power = self.variance_function
        of_sample = self.distributions(self.fitted)
        sd = of_sample.sd
        standardized = of_sample.residuals
        shape = (count, len(sd))
        if standardized is None:
            errors = sd * rng.standard_normal(shape)
        else:
            errors = sd * rng.choice(standardized - standardized.mean(), shape)

        # Least squares on an orthonormal design is a projection.
        coefficient_errors = errors @ self.orthonormal_design
        fitted_errors = coefficient_errors @ self.orthonormal_design.T
        refitted = self.fitted + fitted_errors
        residuals = errors - fitted_errors
        typical_sds, powers = self._estimate_variance_function(refitted, residuals)

        pooled_residuals = None
        if standardized is not None:
            refitted_sd = typical_sds * self._relative_sd(refitted, powers)
            pooled_residuals = self._standardize(residuals, refitted_sd).ravel()
        elif typical_sd > 0:
            # With normal errors, each refit's error is a pivot: the truth is taken to differ from
            # the estimate as the estimate differs from the refit.
            coefficient_errors = -coefficient_errors * typical_sd / typical_sds
            typical_sds = typical_sd**2 / typical_sds
            powers = np.clip(2 * power - powers, 0, LARGEST_POWER)
        mean = predicted + coefficient_errors @ self.trend.rotate(design).T
        sd = typical_sds * self._relative_sd(mean, powers)
        return UnitDistributions(mean, sd, pooled_residuals)

    def _relative_sd(self, mean: Floats, power: Floats | float) -> Floats:
        """Return the standard deviations at these means, divided by that at the typical mean."""
        if self.given_power == 0:
            return np.ones(mean.shape)
        return np.asarray((np.maximum(mean, self.floor) / self.typical_mean) ** (power / 2))

    def _estimate_variance_function(
        self, fitted: Floats, residuals: Floats
    ) -> tuple[Floats, Floats]:
        """Estimate the typical standard deviation and the power of one or more samples.

        The arguments have the shape (..., n), and each result has the shape (..., 1).
        """
        fitted = fitted[..., self._informs_variance]
        residuals = residuals[..., self._informs_variance]
        if self.given_power is None:
            power = _estimate_power(np.maximum(fitted, self.floor), np.abs(residuals))
        else:
            power = np.full((*fitted.shape[:-1], 1), float(self.given_power))
        scaled = residuals / self._relative_sd(fitted, power)
        mean_square = np.mean(scaled**2, axis=-1, keepdims=True)
        n, p = self.orthonormal_design.shape
        return np.sqrt(mean_square * n / (n - p)), power

    @cached_property
    def _informs_variance(self) -> Booleans:
        """Mark the units that estimate the variance: those above the floor, if they are most."""
        is_above = self.fitted >= self.floor
        if self.given_power == 0 or is_above.mean() < 0.5:
            return np.ones_like(is_above)
        return is_above

    def _standardize(self, residuals: Floats, sd: Floats) -> Floats:
        """Return the standardised residuals of the units that estimate the variance."""
        standardized = residuals / np.where(sd > 0, sd, np.inf) - _TIE_BREAK
        return np.asarray(standardized)[..., self._informs_variance]


def _within_cluster_terms(clusters: Clusters, gains: Floats, rows: Floats) -> Floats:
    """Return each unit's Σ (gain_i'row_j)² over the units j of its cluster."""
    terms = np.empty(len(gains))
    for batch in clusters.batches():
        own = gather(rows, batch)
        if batch.shape[1] > rows.shape[1]:
            # The triangular factor has the same sums of squares in fewer rows.
            own = np.asarray(np.linalg.qr(own, mode="r"))
        products = gains[batch] @ own.swapaxes(1, 2)
        terms[batch[batch >= 0]] = np.square(products).sum(axis=2)[batch >= 0]
    return terms


def _estimate_power(means: Floats, absolute_residuals: Floats) -> Floats:
    """Return the least squares slope of log squared residuals on log means, along the last axis."""
    largest = absolute_residuals.max(axis=-1, keepdims=True)
    is_used = absolute_residuals > _NEGLIGIBLE_RESIDUAL * largest
    count = np.maximum(is_used.sum(axis=-1, keepdims=True), 1)
    x = np.log(means)
    y = 2 * np.log(np.where(is_used, absolute_residuals, 1))
    x_mean = np.sum(is_used * x, axis=-1, keepdims=True) / count
    x = is_used * (x - x_mean)
    sxy = np.sum(x * y, axis=-1, keepdims=True)
    sxx = np.sum(x * x, axis=-1, keepdims=True)
    slope = sxy / np.where(sxx > _NO_VARIATION, sxx, np.inf)
    return np.asarray(np.clip(slope, 0, LARGEST_POWER))


class PowerPredictor:
    """The `Predictor` of unobserved rows under a `PowerFit`.

    The rows have a `design` of shape (rows, p), an `offset`, and `counts` of units.
    """

    def __init__(self, fit: PowerFit, design: Floats, offset: Floats, counts: Floats) -> None:
        self._fit = fit
        self._design = design
        self._distributions = fit.distributions(fit.trend.mean(design) + offset)
        # The variances are already in the response's units, so the scale is a known 1.
        linear_fit = LinearFit(
            coefficients=fit.trend.coefficients,
            root=fit.covariance_root,
            scale=1.0,
            design=fit.orthonormal_design,
            residuals=fit.residuals,
            freedom=None,
        )
        self._linear = LinearPredictor(
            fit=linear_fit,
            mean=self._distributions.mean,
            adjusted_design=design,
            conditional_covariance=self._distributions.sd**2,
            counts=counts,
            sample=self.sample_distributions(),
            left_out=fit.left_out_distributions,
        )

    def totals(self, weights: Floats, domains: Integers, size: int) -> tuple[Floats, Floats]:
        """Return each domain's predicted weighted total, and its mean squared error."""
        return self._linear.totals(weights, domains, size)

    def total_covariance(self, weights: Floats, domains: Integers, size: int) -> Floats:
        """Return the covariance of the errors of the domains' totals, of shape (size, size)."""
        return self._linear.total_covariance(weights, domains, size)

    def simulator(self, neighbors: int) -> Draw:
        """Return a function that simulates all rows with normal errors."""
        return self._linear.simulator(neighbors)

    def distributions(self) -> UnitDistributions:
        """Return each row's distribution, taking the fitted parameters as the truth."""
        return self._distributions

    def residual_sd(self) -> Floats:
        """Return each row's standard deviation about the trend."""
        return self._distributions.sd

    def sample_distributions(self) -> UnitDistributions:
        """Return the fitted distributions of the observed units."""
        return self._fit.distributions(self._fit.fitted)

    def left_out_distributions(self, clusters: Integers | None = None) -> UnitDistributions:
        """Return each observed unit's distribution, given the other units or clusters."""
        return self._fit.left_out_distributions(clusters)

    def left_out_covariances(self, columns: Floats) -> Floats:
        """Return the covariance of the leave-one-out errors times columns of shape (n, k)."""
        fit = self._fit
        return least_squares_covariances(fit.orthonormal_design, fit.sd(fit.fitted), columns)

    @property
    def estimates_variance_power(self) -> bool:
        """Whether the power of the mean in the variance function was estimated."""
        return self._fit.given_power is None

    def conditional_draws(
        self, rows: Integers, batches: Sequence[int], rng: np.random.Generator
    ) -> ConditionalDraws:
        """Yield the distributions of `rows` under each batch of bootstrapped parameters."""
        design = self._design[rows]
        predicted = self._distributions.mean[rows]
        return (self._fit.bootstrap(design, predicted, count, rng) for count in batches)
