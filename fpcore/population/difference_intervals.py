"""Intervals for the difference estimates of shares, quantiles and standard deviations.

Each rests on the design's variance for the residuals h(y) − E h(y) of some function h. The model's
own variance is its floor, which matters in a small domain and in a thin tail.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from fpcore._types import Booleans, Floats
from fpcore.estimate import Results
from fpcore.intervals import inverse_sizes_of, wilson_interval, woodruff_interval
from fpcore.population.design_errors import DesignErrors
from fpcore.population.difference import DifferenceDistribution
from fpcore.population.difference_totals import skewed_interval
from fpcore.population.matched_design import MatchedDesign
from fpcore.population.quantities import Quantiles, Quantity, Shares
from fpcore.population.weighted_units import WeightedRows
from fpcore.predictive.distributions import UnitDistributions


class ModelShares(NamedTuple):
    """The model's own shares and their variances, of shape (domains, k)."""

    shares: Floats
    variances: Floats


class _ShareErrors(NamedTuple):
    """What an interval needs to know of estimated shares. Arrays have the shape (domains, k)."""

    shares: Floats
    variances: Floats
    inverse_sizes: Floats  # 1 over the size of a simple random sample that would be as precise
    critical: Floats  # the quantile of Student's t
    errors: DesignErrors


@dataclass(frozen=True, eq=False, kw_only=True)
class DifferenceIntervals:
    """Gives the errors of a corrected distribution, for one weighting and division of the units."""

    distribution: DifferenceDistribution
    design: MatchedDesign
    sample: WeightedRows  # The weights are shares of each domain's, and 0 in a complete domain.
    response: Floats
    left_out: UnitDistributions  # each observed unit's distribution, given the others
    is_complete: Booleans  # whether each domain has no unobserved unit
    model_shares: Callable[[Floats], ModelShares]  # at thresholds of shape (domains, k)
    model_variance: Callable[[Quantity], Floats]  # of any quantity, by simulation
    level: float

    def of(self, quantity: Quantity) -> tuple[Results, DesignErrors]:
        """Return a quantity's estimates and intervals, and the design's errors behind them."""
        if isinstance(quantity, Shares):
            return self._shares(quantity)
        if isinstance(quantity, Quantiles):
            return self._quantiles(quantity)
        return self._standard_deviation(quantity)

    def _shares(self, quantity: Shares) -> tuple[Results, DesignErrors]:
        """Return the shares, with Wilson's intervals at their effective sample sizes."""
        found = self._share_errors(self.distribution.by_domain(quantity.at))
        results = wilson_interval(
            found.shares, found.variances, found.inverse_sizes, found.critical
        )
        # A domain without a sample may lie wholly to either side. No share varies by more than ½.
        is_unsampled = ((found.errors.sample_sizes == 0) & ~self.is_complete)[:, np.newaxis]
        is_unsampled = is_unsampled & (results.se > 0)
        results = results._replace(
            se=np.minimum(results.se, 0.5),
            lower=np.where(is_unsampled, 0.0, results.lower),
            upper=np.where(is_unsampled, 1.0, results.upper),
        )
        return results, found.errors

    def _quantiles(self, quantity: Quantiles) -> tuple[Results, DesignErrors]:
        """Return the quantiles, with Woodruff's intervals."""
        shares = quantity.shares
        quantiles = self.distribution.quantile(shares)[0]
        found = self._share_errors(quantiles)

        def invert(wanted: Floats) -> Floats:
            # The model's tails have no end, so a limit stops at a hundredth of the tail's share.
            within = np.clip(wanted, shares / 100, 1 - (1 - shares) / 100)
            limits = self.distribution.quantile(within)[0]
            if np.any(within != wanted):
                # The corrected CDF may reach 0 or 1 at a small sample's extreme, which is no bound.
                by_model = self.distribution.model.quantile(within)[0]
                limits = np.where(wanted < within, np.minimum(limits, by_model), limits)
                limits = np.where(wanted > within, np.maximum(limits, by_model), limits)
            return np.asarray(limits)

        share_errors = np.sqrt(shares * (1 - shares) * found.inverse_sizes)
        results = woodruff_interval(quantiles, shares, share_errors, invert, found.critical)
        return results, found.errors

    def _standard_deviation(self, quantity: Quantity) -> tuple[Results, DesignErrors]:
        """Return the standard deviation, with the roots of the limits for the variance.

        The variance is a mean of squares, whose residuals are skewed even for a normal response.
        """
        sd = self.distribution.standard_deviation()[0]
        means = self.distribution.means()[self.sample.domains]
        predicted, spread = self.left_out.moments()
        residuals = (self.response - means) ** 2 - (predicted - means) ** 2 - spread**2
        errors = DesignErrors(self.design, self.sample, residuals[:, np.newaxis])

        # A standard deviation s with the error e has a square with the error (s + e)² − s².
        model_se = np.sqrt(self.model_variance(quantity))
        variances = errors.floored((2 * sd * model_se + model_se**2) ** 2)
        is_unsampled = (errors.sample_sizes == 0) & ~self.is_complete
        variances[is_unsampled] += np.average(residuals**2)
        squares = skewed_interval(sd**2, variances, errors, self.level)
        results = Results(
            estimate=sd,
            se=squares.se / np.maximum(2 * sd, np.sqrt(squares.se) + 1e-300),
            lower=np.sqrt(np.maximum(squares.lower, 0)),
            upper=np.sqrt(squares.upper),
        )
        return results, errors

    def _share_errors(self, at: Floats) -> _ShareErrors:
        """Return the errors of the corrected shares at each domain's thresholds."""
        sample = self.sample
        shares = self.distribution.cdf(at)[0]
        thresholds = at[sample.domains]
        is_below = self.response[:, np.newaxis] <= thresholds
        errors = DesignErrors(self.design, sample, is_below - self.left_out.cdf(thresholds))

        # A variance rests on the units on the rarer side of the threshold, and a sample that is
        # all on one side shows none. The width must then come from the sample's size.
        below = errors.counts(is_below)
        rarer = np.minimum(below, errors.sample_sizes[:, np.newaxis] - below)
        least_inverse_sizes = (rarer == 0) * errors.inverse_kish_sizes(self.is_complete)
        freedom = errors.effective_freedom
        critical = special.stdtrit(np.where(rarer > 0, freedom, np.inf), 0.5 + self.level / 2)

        # A wrong model may misplace the share, so its variance counts by its effective size.
        model = self.model_shares(at)
        model_inverse_sizes = inverse_sizes_of(model.shares, model.variances)
        shrinkage = critical**2 * np.maximum(model_inverse_sizes, least_inverse_sizes)
        centres = (shares + shrinkage / 2) / (1 + shrinkage)
        floors = np.minimum(model.variances, model_inverse_sizes * centres * (1 - centres))
        variances = errors.floored(floors, np.minimum(freedom, 2 * rarer))
        inverse_sizes = np.maximum(inverse_sizes_of(shares, variances), least_inverse_sizes)
        return _ShareErrors(shares, variances, inverse_sizes, critical, errors)
