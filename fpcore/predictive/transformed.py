"""A predictor of the response, from a linear model's predictor of its transform.

A total's mean squared error has three parts. The linear one is the inner predictor's own, for the
weights E g′(η), where g is the inverse transform. The rest of the Hermite expansion is the second.
The third comes from the estimated variance, on which the mean of g(η) depends.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from fpcore._types import Floats, Integers
from fpcore.errors import InputError
from fpcore.estimate import Results
from fpcore.intervals import normal_quantile
from fpcore.predictive.distributions import ConditionalDraws, UnitDistributions
from fpcore.predictive.expansion import Expansion, Remainders
from fpcore.predictive.left_out_covariance import left_out_covariances
from fpcore.predictive.prediction_errors import PredictionErrors
from fpcore.predictive.predictor import Draw, Predictor
from fpcore.predictive.quadrature import empirical_rule
from fpcore.predictive.response import BoxCox

_LARGEST_PREDICTION = 1e100  # Sums of squares of such numbers are still finite.
_LEAST_BEND = 1e-8  # A total whose bend times standard error is below this is normal.


@dataclass(frozen=True, eq=False)
class TransformedDraws:
    """What every predictor under a transform shares: its units' distributions, and their draws."""

    inner: Predictor  # of the transform of the response
    transform: BoxCox
    counts: Floats

    def distributions(self) -> UnitDistributions:
        """Return the predictive distribution of one unit of each row."""
        return self._predictive

    def sample_distributions(self) -> UnitDistributions:
        """Return each observed unit's distribution, as the model would have predicted it."""
        return self.inner.sample_distributions()._replace(transform=self.transform)

    def left_out_distributions(self, clusters: Integers | None = None) -> UnitDistributions:
        """Return each observed unit's distribution, given the other units or clusters."""
        return self.inner.left_out_distributions(clusters)._replace(transform=self.transform)

    def left_out_covariances(self, columns: Floats) -> Floats | None:
        """Return the covariance of the transform's leave-one-out errors, times columns."""
        return left_out_covariances(self.inner, columns)

    def residual_sd(self) -> Floats:
        """Return each row's standard deviation about the trend, on the model's scale."""
        return self.inner.residual_sd()

    def conditional_draws(
        self, rows: Integers, batches: Sequence[int], rng: np.random.Generator
    ) -> ConditionalDraws:
        """Draw the parameters and any field, and yield the distributions of `rows` given those."""
        drawn = self.inner.conditional_draws(rows, batches, rng)
        return (batch._replace(transform=self.transform) for batch in drawn)

    def simulator(self, neighbors: int) -> Draw:
        """Return a function that simulates the response of all rows, given the sample."""
        # A row of several units gets their mean, and the inverse transform of a mean is not one.
        if self.counts.max(initial=0) > 1:
            raise InputError("Under a transform, simulate() needs a row for each unit.")
        simulate = self.inner.simulator(neighbors)
        return lambda count, rng: self.transform.to_data(simulate(count, rng))

    @cached_property
    def _predictive(self) -> UnitDistributions:
        distributions = self.inner.distributions()
        self._require_finite(distributions.mean, distributions.sd)
        return distributions._replace(transform=self.transform)

    def _require_finite(self, mean: Floats, sd: Floats) -> None:
        """Refuse predictions on the model's scale whose inverse transform would overflow."""
        highest = np.array([(mean + sd**2).max(initial=0)])
        if self.transform.to_data(highest).item() > _LARGEST_PREDICTION:
            raise InputError(
                "A prediction overflows when it is transformed back to the response's units. Check "
                "the covariates and any offset for a wrong unit or a code such as -9999, and that "
                "the sample is large enough to estimate the model's variances."
            )

    def _floor(self, weights: Floats, domains: Integers, size: int, totals: Floats) -> Floats:
        """Return the least value that each domain's limits may take, given its estimated total.

        Where no observation is negative, neither is a total with positive weights.
        """
        least = -self.transform.shift * np.bincount(domains, self.counts * weights, size)
        if self.transform.is_nonnegative:
            least = np.maximum(least, np.minimum(totals, 0))
        return np.where(np.bincount(domains, weights < 0, size) > 0, -np.inf, least)


class Stratum(NamedTuple):
    """The rows and the observations that share one fit, whose errors are independent of others'."""

    rows: Integers | slice
    observed: Integers | slice
    errors: Callable[[], PredictionErrors]  # This is slow, and is called only if it is needed.
    leverages: Callable[[], Floats]  # the observations' shares in the estimated trend


class TotalMoments(NamedTuple):
    """What is known of each domain's unobserved total."""

    estimate: Floats  # close to unbiased over samples
    mean: Floats  # given the sample, which is a little more because the trend is uncertain
    variance: Floats
    bend: Floats  # T″ / T′², as all units move together. It is 1 / total for an exponential.


@dataclass(frozen=True, eq=False)
class TransformedPredictor(TransformedDraws):
    """A `Predictor` on the data's scale, around a linear predictor of the transform."""

    strata: Sequence[Stratum]

    def distributions(self) -> UnitDistributions:
        """Return each row's predictive distribution, whose mean allows for the estimated trend."""
        excess = np.zeros(len(self.counts))
        for stratum, errors in zip(self.strata, self._errors, strict=True):
            excess[stratum.rows] = errors.excess
        return _with_excess(self._predictive, excess)

    def left_out_distributions(self, clusters: Integers | None = None) -> UnitDistributions:
        """Return each observed unit's distribution, given the other units or clusters.

        When one unit is left out, the excess is twice its leverage times its error's variance.
        That serves for clusters too, whose own excess is a little more.
        """
        distributions = super().left_out_distributions(clusters)
        leverages = np.zeros(len(distributions.mean))
        for stratum in self.strata:
            leverages[stratum.observed] = stratum.leverages()
        return _with_excess(distributions, 2 * leverages * distributions.sd**2)

    def predictions(self, level: float) -> Results:
        """Predict a new unit of each row. The limits are those of its transform, carried back."""
        mean = self._predictive.mean
        margins = normal_quantile(level) * self._sd
        to_data = self.transform.to_data
        se = np.sqrt(self._expansion.variance)
        return Results(self._means, se, to_data(mean - margins), to_data(mean + margins))

    def totals(self, weights: Floats, domains: Integers, size: int) -> tuple[Floats, Floats]:
        """Return each domain's predicted weighted total, and its mean squared error."""
        moments = self.total_moments(weights, domains, size)
        return moments.estimate, moments.variance

    def total_results(self, weights: Floats, domains: Integers, size: int, level: float) -> Results:
        """Return each domain's weighted total, with an interval that respects its skew."""
        moments = self.total_moments(weights, domains, size)
        return self.skewed_interval(moments, normal_quantile(level), weights, domains)

    def total_covariance(self, weights: Floats, domains: Integers, size: int) -> Floats:
        """Return the covariance matrix (size, size) of the errors of the domains' totals."""
        covariance = self.inner.total_covariance(weights * self._slopes, domains, size)
        for stratum, remainders in zip(self.strata, self._remainders, strict=True):
            rows = stratum.rows
            covariance = covariance + remainders.covariance(weights[rows], domains[rows], size)
        changes = self._changes_with_variance(weights, domains, size)
        return np.asarray(covariance + changes.T @ changes)

    def total_moments(self, weights: Floats, domains: Integers, size: int) -> TotalMoments:
        """Return the estimate of each domain's weighted total, and the shape of its error."""
        _, variance = self.inner.totals(weights * self._slopes, domains, size)
        for stratum, remainders in zip(self.strata, self._remainders, strict=True):
            rows = stratum.rows
            variance = variance + remainders.variances(weights[rows], domains[rows], size)
        from_variance = np.sum(self._changes_with_variance(weights, domains, size) ** 2, axis=0)

        masses = self.counts * weights
        sd = np.where(self._sd > 0, self._sd, np.inf)
        second_derivatives = np.sqrt(2) * self._expansion.coefficients[1] / sd / sd
        slope = np.bincount(domains, np.abs(masses) * self._slopes, size)
        slope = np.where(slope > 0, slope, np.inf)
        bend = np.bincount(domains, masses * second_derivatives, size) / slope / slope
        mean = np.bincount(domains, masses * self._expansion.mean, size) + bend * from_variance / 2
        estimate = np.bincount(domains, masses * self._means, size).astype(float)
        return TotalMoments(estimate, mean, np.maximum(variance + from_variance, 0), bend)

    def skewed_interval(
        self, moments: TotalMoments, critical: Floats | float, weights: Floats, domains: Integers
    ) -> Results:
        """Return the limits of the shifted lognormal distribution that has the totals' moments.

        Under the logarithm with positive weights, this is the lognormal approximation to a sum of
        Fenton (1960). Without a bend it is the estimate ± `critical` standard errors.
        """
        se = np.sqrt(moments.variance)
        skew = moments.bend * se
        skew = np.where(np.abs(skew) < _LEAST_BEND, _LEAST_BEND, skew)
        tau = np.sign(skew) * np.sqrt(np.log1p(skew**2))
        lower, upper = (
            moments.mean + se * np.expm1(side * critical * tau - tau**2 / 2) / skew
            for side in (-1, 1)
        )
        estimate = moments.estimate
        lower = np.maximum(lower, self._floor(weights, domains, len(se), estimate))
        return Results(estimate, se, np.minimum(lower, estimate), np.maximum(upper, estimate))

    @cached_property
    def _errors(self) -> list[PredictionErrors]:
        return [stratum.errors() for stratum in self.strata]

    @cached_property
    def _means(self) -> Floats:
        """The prediction of a unit of each row, on the data's scale."""
        return self.distributions().moments()[0]

    @cached_property
    def _sd(self) -> Floats:
        """The standard deviation of each row's whole error, on the model's scale."""
        sd = self._predictive.sd.copy()
        for stratum, errors in zip(self.strata, self._errors, strict=True):
            sd[stratum.rows] = errors.whole_sd(sd[stratum.rows])
        self._require_finite(self._predictive.mean, sd)
        return sd

    @cached_property
    def _expansion(self) -> Expansion:
        """The expansion of each row's response in its whole error."""
        transform = self.transform
        mean = self._predictive.mean
        residuals = self._predictive.residuals
        if residuals is None and transform.power == 0:
            expansion = Expansion.of_exponential(mean + np.log(transform.unit), self._sd)
            return expansion._replace(mean=expansion.mean - transform.shift)
        rule = transform.normal_rule() if residuals is None else empirical_rule(residuals)
        return Expansion.of(transform.to_data, mean, self._sd, rule)

    @cached_property
    def _slopes(self) -> Floats:
        """The slope of each row's response on its error, which is E g′(η) if that is normal."""
        return np.asarray(
            self._expansion.coefficients[0] / np.where(self._sd > 0, self._sd, np.inf)
        )

    @cached_property
    def _remainders(self) -> list[Remainders]:
        """Each stratum's terms beyond the linear one."""
        mean, variance, coefficients = self._expansion
        found = []
        for stratum, errors in zip(self.strata, self._errors, strict=True):
            rows = stratum.rows
            counts = self.counts[rows]
            remainders = Remainders(
                expansion=Expansion(mean[rows], variance[rows], coefficients[:, rows]),
                counts=counts,
                order=np.arange(len(counts)) if errors.order is None else errors.order,
                correlations=partial(errors.whole_correlations, self._sd[rows]),
            )
            found.append(remainders)
        return found

    def _changes_with_variance(self, weights: Floats, domains: Integers, size: int) -> Floats:
        """Return how the totals move with a standard error of each stratum's estimated variance.

        A unit's mean has the derivative c₂ / √2 in the log variance, whose estimate has the
        variance 2 / freedom. With empirical errors, the residuals' whole shape is estimated, and
        not just their variance. The result has the shape (strata, domains).
        """
        changes = self._expansion.coefficients[1]
        if self._predictive.residuals is not None:
            changes = np.sign(changes) * np.sqrt(self._expansion.remainder)
        changes = self.counts * weights * changes
        by_stratum = [
            np.bincount(domains[stratum.rows], changes[stratum.rows], size) / errors.freedom**0.5
            for stratum, errors in zip(self.strata, self._errors, strict=True)
        ]
        return np.array(by_stratum)


def _with_excess(distributions: UnitDistributions, excess: Floats) -> UnitDistributions:
    """Return the distributions, with the variance that the response's means must shed."""
    if distributions.residuals is not None:
        # Residuals vary less than errors do, which already sheds some of it.
        excess = excess - distributions.sd**2 * (1 - distributions.residuals.var())
    return distributions._replace(excess=np.where(distributions.sd > 0, excess, 0.0))
