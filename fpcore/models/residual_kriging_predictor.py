"""A regression plus its kriged, rescaled residuals as the predictor of a nonsample."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from fpcore._types import Booleans, Floats, Integers
from fpcore.models.kriging_predictor import KrigingPredictor
from fpcore.predictive.distributions import ConditionalDraws, UnitDistributions
from fpcore.predictive.predictor import Draw, Predictor


@dataclass(frozen=True, eq=False)
class ResidualKrigingPredictor:
    """The `Predictor` of y = the regression's mean + scale × z, where z is a spatial field.

    The predictions come from `kriged`, which treats the regression as known. Their errors come from
    `joint`, which estimates the regression's coefficients again together with the field. As `joint`
    is the best linear unbiased predictor, another linear unbiased predictor's mean squared error is
    that of `joint` plus the expected square of their difference.
    """

    regression: Predictor  # the regression, for the unobserved rows
    on_sample: Predictor  # the regression, with the observed units as its rows
    kriged: KrigingPredictor
    joint: KrigingPredictor
    is_scaled: bool
    left_out: Callable[[Integers | None], UnitDistributions]  # from the fit, which keeps them

    def totals(self, weights: Floats, domains: Integers, size: int) -> tuple[Floats, Floats]:
        """Return each domain's predicted weighted total, and its mean squared error."""
        mean, scale = mean_and_scale(self.regression, self.is_scaled)
        kriged, _ = self.kriged.totals(weights * scale, domains, size)
        joint, variances = self.joint.totals(weights * scale, domains, size)
        trend = np.bincount(domains, self.kriged.counts * weights * mean, size)
        return trend + kriged, variances + (kriged - joint) ** 2

    def total_covariance(self, weights: Floats, domains: Integers, size: int) -> Floats:
        """Return the mean products of the errors of the domains' totals, of shape (size, size)."""
        _, scale = mean_and_scale(self.regression, self.is_scaled)
        covariance = self.joint.total_covariance(weights * scale, domains, size)
        kriged, _ = self.kriged.totals(weights * scale, domains, size)
        joint, _ = self.joint.totals(weights * scale, domains, size)
        return np.asarray(covariance + np.outer(kriged - joint, kriged - joint))

    def simulator(self, neighbors: int) -> Draw:
        """Return a function that simulates all rows from the joint fit."""
        mean, scale = mean_and_scale(self.regression, self.is_scaled)
        simulate = self.joint.simulator(neighbors)
        return lambda count, rng: mean + scale * simulate(count, rng)

    def distributions(self) -> UnitDistributions:
        """Return each row's predictive distribution, treating the regression as known."""
        mean, scale = mean_and_scale(self.regression, self.is_scaled)
        z = self.kriged.distributions()
        return UnitDistributions(mean + scale * z.mean, scale * z.sd)

    def residual_sd(self) -> Floats:
        """Return each row's standard deviation about its stratum's regression."""
        return self.regression.residual_sd()

    def sample_distributions(self) -> UnitDistributions:
        """Return each observed unit's distribution, with its residual kriged from the others."""
        mean, scale = mean_and_scale(self.on_sample, self.is_scaled)
        z = self.kriged.sample_distributions()
        kriged = is_kriged(scale)
        z_mean = np.zeros(len(mean))
        z_mean[kriged] = z.mean
        z_sd = np.zeros(len(mean))
        z_sd[kriged] = z.sd
        return UnitDistributions(mean + scale * z_mean, scale * z_sd)

    def left_out_distributions(self, clusters: Integers | None = None) -> UnitDistributions:
        """Return each observed unit's distribution, with both stages fitted to the others."""
        return self.left_out(clusters)

    def conditional_draws(
        self, rows: Integers, batches: Sequence[int], rng: np.random.Generator
    ) -> ConditionalDraws:
        """Draw the field and the variance functions, and yield the distributions of `rows`."""
        mean, scale = mean_and_scale(self.regression, self.is_scaled)
        mean = mean[rows]
        scale = scale[rows]
        predicted_z, _ = self.joint.process.predict(
            self.joint.points[rows], self.joint.design[rows]
        )
        fitted_sd = self.on_sample.distributions().sd
        kriged = np.flatnonzero(is_kriged(fitted_sd))

        # Two copies of one generator give the rows and the sample the same drawn regressions.
        regression_rng = np.random.default_rng(rng.integers(2**63))
        fields = self.joint.conditional_draws(rows, batches, rng)
        on_rows = self.regression.conditional_draws(rows, batches, copy.deepcopy(regression_rng))
        on_sample = self.on_sample.conditional_draws(kriged, batches, regression_rng)
        for z, at_rows, at_sample in zip(fields, on_rows, on_sample, strict=True):
            drawn_scale = scale
            if self.is_scaled:
                # The field's draws already vary the overall scale, so that part is divided out.
                variance_ratios = (at_sample.sd / fitted_sd[kriged]) ** 2
                overall = np.sqrt(np.mean(variance_ratios, axis=1, keepdims=True))
                drawn_scale = at_rows.sd / overall
            drawn_mean = mean + scale * predicted_z + drawn_scale * (z.mean - predicted_z)
            yield UnitDistributions(drawn_mean, drawn_scale * z.sd)


def mean_and_scale(regression: Predictor, is_scaled: bool) -> tuple[Floats, Floats]:
    """Return the regression's mean for each row, and the scale that divides the row's residual."""
    fitted = regression.distributions()
    scale = fitted.sd if is_scaled else np.ones(len(fitted.mean))
    return fitted.mean, scale


def is_kriged(scale: Floats) -> Booleans:
    """Mark the observed units whose residuals are kriged.

    The units of a stratum that fits exactly are left out, unless every stratum does.
    """
    return (scale > 0) | ~scale.any()
