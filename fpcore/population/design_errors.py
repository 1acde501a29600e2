"""The sampling error of a difference estimate, from the design and the model's residuals.

The estimate errs by Σ w e over the sample minus Σ e over the population, where e is a unit's
residual. So its variance is the design's own variance for the total of the residuals.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import special

from fpcore._types import Booleans, Floats, Integers
from fpcore.design.base import Members
from fpcore.design.skew import StratifiedMoment, skew_of
from fpcore.design.totals import DomainEstimates
from fpcore.intervals import Skew
from fpcore.population.matched_design import MatchedDesign
from fpcore.population.weighted_units import WeightedRows

# The model's variance counts as ruled out beyond this confidence limit for the design's.
_CONFIDENCE = 0.95


@dataclass(frozen=True, eq=False)
class DesignErrors:
    """The errors of each domain's weighted total of residuals. Results are (domains, k) arrays."""

    design: MatchedDesign
    sample: WeightedRows
    residuals: Floats  # (observed units, k)

    @property
    def variances(self) -> Floats:
        """The design's variances. One that its formula makes negative is 0."""
        return np.nan_to_num(self._totals.variances)

    @property
    def description(self) -> str:
        """What `Estimate.method` says of the weights, and of a design's variance estimator."""
        if self.design.is_assumed:
            return self.design.description
        return f"{self.design.description}, {self._totals.method}"

    @cached_property
    def sample_sizes(self) -> Integers:
        """The number of units with a weight in each domain."""
        return self._members.counts()

    def counts(self, flags: Booleans) -> Floats:
        """Return how many of each domain's units with a weight have each column's flag set."""
        return self._members.sums(flags[self._counted].astype(float))

    @cached_property
    def degrees_of_freedom(self) -> Integers:
        """Each domain's sampled clusters or units, less its strata."""
        return self.design.totals.degrees_of_freedom(self._members)

    @cached_property
    def effective_freedom(self) -> Floats:
        """The degrees of freedom, lowered where a few large residuals decide a variance.

        A variance v = Σ z² has the variance Σ z⁴ − v² / n. Satterthwaite's (1946) degrees of
        freedom are 2 v² over that, which for normal residuals is about n.
        """
        stage = self.design.totals.structure.stages[0]
        corrections = np.ones(len(stage.groups)) if stage.fractions is None else 1 - stage.fractions
        random_count = max(int(np.count_nonzero(corrections)), 1)
        scale = np.abs(self._values).max(axis=0, initial=0) * self.design.totals.weights.mean()
        values = self._values / np.where(scale > 0, scale, 1)

        def moment(power: int, factors: Floats) -> Floats:
            totals = replace(self.design.totals, variance=StratifiedMoment(stage, power, factors))
            return totals.totals(values, self._members).variances

        squared_variances = moment(2, corrections) ** 2
        spread = moment(4, corrections**2) - squared_variances / random_count
        freedom = np.divide(
            2 * squared_variances, spread, np.full(spread.shape, np.inf), where=spread > 0
        )
        return np.asarray(np.minimum(freedom, self.degrees_of_freedom[:, np.newaxis]))

    def floored(self, model_variances: Floats, freedom: Floats | None = None) -> Floats:
        """Return the design's variances, raised to the model's as far as the sample allows.

        A small domain's variance is too uncertain to be trusted below the model's. In a large one
        the design may well beat the model, so the floor stops at the upper confidence limit of the
        design's variance. If the design is only assumed, the model's variance always counts.
        """
        variances = self.variances
        if self.design.is_assumed:
            return np.maximum(variances, model_variances)
        freedom = self.effective_freedom if freedom is None else freedom
        least_ratios = special.chdtri(np.maximum(freedom, 1), _CONFIDENCE) / np.maximum(freedom, 1)
        limits = np.where((variances > 0) & (freedom > 1), variances / least_ratios, np.inf)
        return np.maximum(variances, np.minimum(model_variances, limits))

    def inverse_kish_sizes(self, is_complete: Booleans) -> Floats:
        """Return 1 over Kish's effective size of each domain's sample, of shape (domains, 1).

        It is 1 for a domain without a sample, and 0 for one that is completely observed.
        """
        sample = self.sample
        weights = self.design.weights
        squares = sample.totals(sample.weights * weights * np.maximum(weights - 1, 0))
        squared_sums = sample.totals(weights) ** 2
        inverse = np.divide(squares, squared_sums, np.ones(sample.size), where=squared_sums > 0)
        return np.where(is_complete, 0.0, inverse)[:, np.newaxis]

    def skew(self) -> Skew:
        """Return the skew of each domain's estimate, for residuals of one column."""
        return skew_of(self.design.totals, self._values, None, self._members)

    def covariance(self) -> Floats:
        """Return the covariance matrix of all the totals, with the domains varying slowest."""
        return self.design.totals.covariance(self._values, self._members)

    @cached_property
    def _totals(self) -> DomainEstimates:
        return self.design.totals.totals(self._values, self._members)

    @cached_property
    def _counted(self) -> Integers:
        """The observed units that have a weight both in the design and in the question."""
        return np.flatnonzero((self.design.weights != 0) & (self.sample.weights != 0))

    @cached_property
    def _members(self) -> Members:
        counted = self._counted
        return Members(self.design.rows[counted], self.sample.domains[counted], self.sample.size)

    @cached_property
    def _values(self) -> Floats:
        """The residuals times the question's weights, for each of the members."""
        factors = self.design.scale * self.sample.weights[self._counted, np.newaxis]
        return np.asarray(factors * self.residuals[self._counted])
